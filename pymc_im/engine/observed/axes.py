"""Axes at a point that need not be a peak: the shape of a trust region."""

from dataclasses import replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.information import exact_covariance, unit_lengths
from pymc_im.engine.optimisers.ascent import longest_axes
from pymc_im.engine.optimisers.curvature import measured_axes

LOG_SPREAD = 1.5  # a scattered start moves a logarithm about this far, and no flat axis is longer
KINK_FACTOR = 10  # differences across a kink give axes this many times too short, or worse
FREE_LOG = 4 * LOG_SPREAD  # a logarithm with this standard error is on a plateau, however curved


def trust_axes(surface: Surface, point: Array) -> Array:
    """Return axes that whiten the curvature at a point, and are of moderate length where flat."""
    units, here = coordinate_units(surface, point), point[None]
    longest = longest_axes(surface.box, here, units)
    axes = measured_axes(
        surface, surface.box, here, np.diag(units)[None], longest, np.zeros(1, int)
    )
    if is_peak(surface, point, axes[0]):
        return axes[0]
    moderate = np.where(surface.logarithmic, LOG_SPREAD, np.abs(here) + units)
    kinked = np.linalg.norm(axes[0], axis=1) < units / KINK_FACTOR
    if kinked.any() or surface.problem.traits.has_kinks:
        return np.diag(units)
    return measured_axes(surface, surface.box, here, axes, moderate, np.zeros(1, int))[0]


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
