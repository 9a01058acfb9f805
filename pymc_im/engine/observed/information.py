"""The curvature and the scale of the observed likelihood, at a peak or at any other point."""

from dataclasses import replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.optimisers.ascent import longest_axes
from pymc_im.engine.optimisers.curvature import PASSES, STEP, measured_axes
from pymc_im.engine.optimisers.rays import find_crossing

FIRST_SHARE = 0.1  # of a coordinate's size, for the first guess at its unit
FIRST_LENGTH = 1e-3  # added to that guess
LONGEST_UNIT = 1e12  # beyond it, a coordinate has none
UNIT_PRECISION = 0.3  # a unit is needed only roughly
FLATTEST_PASS = 1e-8  # a floor on the curvature: one pass stretches an axis 10,000 times at most
WIDER = 8  # the factor on the differences that test for a quadratic top
QUADRATIC = 0.1  # how closely they must agree, which a kink's do not
CHECKS = 9  # differences with which the gradient is compared
CHECK_STEP = 1e-4  # their length, in standard deviations
GRADIENT_ERROR = 0.01  # the share by which it may be off
MOST_CHECKS = 0.6  # the share that must agree, since a kink can fall inside one difference
LOST_IN_ROUNDING = 1e-9  # a difference under this share of a huge value shows nothing
LOG_SPREAD = 1.5  # a scattered start moves a logarithm about this far, and no flat axis is longer
KINK_FACTOR = 10  # differences across a kink give axes this many times too short, or worse
FREE_LOG = 4 * LOG_SPREAD  # a logarithm with this standard error is on a plateau, however curved


def unit_lengths(surface: Surface, point: Array) -> Array:
    """Return how far each coordinate must move, both ways, to bend the surface by one.

    It is infinite where no move does.
    """
    units, top = np.eye(len(point)), surface.value(point[None])

    def excess(lengths: Array, rows: Array) -> Array:
        moves = lengths[:, None] * units[rows]
        ahead, behind = np.split(surface.value(point + np.r_[moves, -moves]), 2)
        # Against a support boundary, the open side speaks for both.
        bend = np.where(
            np.isfinite(ahead + behind), 2 * top - ahead - behind, top - np.maximum(ahead, behind)
        )
        return np.log(np.abs(bend)) / 2

    guess = FIRST_SHARE * np.abs(point) + FIRST_LENGTH
    lengths, capped = find_crossing(excess, guess, longest=LONGEST_UNIT, tolerance=UNIT_PRECISION)
    return np.where(capped, np.inf, lengths)


def exact_covariance(surface: Surface, point: Array, axes: Array) -> Array | None:
    """Return the inverse observed information, or None where the surface is not quadratic."""
    for _ in range(PASSES):
        information = _central_information(surface, point, axes, STEP)
        if not np.isfinite(information).all():
            return None
        values, vectors = np.linalg.eigh(information)
        axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), FLATTEST_PASS))
        if np.all((values > 1 / 2) & (values < 2)):
            wider = _central_information(surface, point, axes, WIDER * STEP)
            return axes @ axes.T if np.abs(wider - np.eye(len(point))).max() < QUADRATIC else None
    return None


def _central_information(surface: Surface, point: Array, axes: Array, step: float) -> Array:
    points = point + step * np.concatenate([-axes.T, axes.T])
    values, gradients = surface.with_gradient(points)
    if not np.isfinite(values).all() or not surface.box.contains(points).all():
        return np.full(axes.shape, np.nan)
    behind, ahead = np.split(gradients @ axes, 2)
    information = (behind - ahead) / (2 * step)
    return (information + information.T) / 2


def gradient_is_right(surface: Surface, point: Array, axes: Array) -> bool:
    """Compare the gradient with differences of the value, at points around `point`."""
    rng = np.random.default_rng(0)
    places, directions = (rng.normal(size=(CHECKS, len(point))) @ axes.T for _ in range(2))
    places = point + places / np.sqrt(len(point))
    ends = np.concatenate([places + CHECK_STEP * directions, places - CHECK_STEP * directions])
    ahead, behind = np.split(surface.value(ends), 2)
    numeric = (ahead - behind) / (2 * CHECK_STEP)
    usable = np.isfinite(numeric) & (LOST_IN_ROUNDING * np.abs(ahead) < 1 + np.abs(numeric))
    stated = np.sum(surface.with_gradient(places)[1] * directions, axis=1)
    agrees = np.abs(stated - numeric) < GRADIENT_ERROR * (np.abs(numeric) + 1)
    return not usable.any() or bool(agrees[usable].mean() > MOST_CHECKS)


def trust_axes(surface: Surface, point: Array) -> Array:
    """Return axes that whiten the curvature at a point, and are of moderate length where flat."""
    units, here = coordinate_units(surface, point), point[None]
    longest = longest_axes(surface.box, here, units)
    axes = measured_axes(surface, here, np.diag(units)[None], longest, np.zeros(1, int))
    if is_peak(surface, point, axes[0]):
        return axes[0]
    moderate = np.where(surface.logarithmic, LOG_SPREAD, np.abs(here) + units)
    kinked = np.linalg.norm(axes[0], axis=1) < units / KINK_FACTOR
    if kinked.any() or surface.problem.traits.has_kinks:
        return np.diag(units)
    return measured_axes(surface, here, axes, moderate, np.zeros(1, int))[0]


def is_peak(surface: Surface, point: Array, axes: Array) -> bool:
    """Whether the surface is quadratic around a point, and no logarithm is all but free there."""
    covariance = exact_covariance(replace(surface, penalised=False), point, axes)
    if covariance is None:
        return False
    return bool(np.all(np.diag(covariance)[surface.logarithmic] < FREE_LOG**2))


def coordinate_units(surface: Surface, point: Array) -> Array:
    units = unit_lengths(surface, point)
    units = np.where(np.isfinite(units), units, 1 + np.abs(point))
    return np.where(surface.logarithmic, np.minimum(units, LOG_SPREAD), units)
