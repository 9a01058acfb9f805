"""Curvature of an objective, from differences of its gradient along whitened axes.

Axes are the columns of a matrix, each one standard deviation long. Fewer axes than coordinates
confine all moves to their span.
"""

import numpy as np

from pymc_im.engine.optimise import Box, Objective
from pymc_im.engine.problem import Array, finite_or_zero
from pymc_im.engine.rays import cross
from pymc_im.engine.surface import Surface

# Differences span this share of a standard deviation.
STEP = 1e-3
# A pass changes an axis's length by at most this factor, since a step of the wrong size says
# little. Six passes then span any units.
GREATEST_CHANGE, PASSES = 1e3, 6
# Axes are good enough once every curvature along them is within this factor of one.
WHITE_ENOUGH = 10.0


def measured_axes(
    objective: Objective, box: Box, points: Array, axes: Array, longest: Array, rows: Array
) -> Array:
    """Return axes with the same span that whiten the Hessian at each point, whatever its signs.

    Where nothing bends, they end at `longest` in each coordinate: a trust region.
    """
    axes, live = np.array(axes), np.arange(len(points))
    gradients = objective.with_gradient(points, rows)[1]
    for _ in range(PASSES if axes.shape[2] else 0):
        own = axes[live]
        information = _information(objective, box, points[live], gradients[live], own, rows[live])
        values, vectors = np.linalg.eigh(information)
        shares = finite_or_zero(own / longest[live, :, None]).clip(-1e6, 1e6)
        stiffness = (vectors * np.abs(values)[:, None]) @ vectors.mT + shares.mT @ shares
        values, vectors = np.linalg.eigh(stiffness)
        lengths = np.clip(np.abs(values) ** -0.5, 1 / GREATEST_CHANGE, GREATEST_CHANGE)
        axes[live] = own @ vectors * lengths[:, None]
        live = live[(values[:, 0] < 1 / WHITE_ENOUGH) | (values[:, -1] > WHITE_ENOUGH)]
        if not live.size:
            break
    return axes


def _information(
    objective: Objective, box: Box, points: Array, gradients: Array, axes: Array, rows: Array
) -> Array:
    """Return minus the Hessian along the axes. One that is blocked both ways counts as stiff."""
    count, _, rank = axes.shape
    information, blocked = np.zeros((count, rank, rank)), np.ones((count, rank), bool)
    for step in (STEP, -STEP):
        owner, axis = np.nonzero(blocked)
        if not owner.size:
            break
        moved = points[owner] + step * axes[owner, :, axis]
        values, beside = objective.with_gradient(moved, rows[owner])
        change = np.zeros((count, rank, points.shape[1]))
        change[owner, axis] = (gradients[owner] - beside) / step
        change = change @ axes
        usable = np.isfinite(values) & np.isfinite(change[owner, axis]).all(axis=1)
        usable &= box.contains(moved) | (step < 0)
        owner, axis = owner[usable], axis[usable]
        information[owner, axis], blocked[owner, axis] = change[owner, axis], False
    information = np.clip(information + information.mT, -1e14, 1e14) / 2
    return information + GREATEST_CHANGE * blocked[:, :, None] * np.eye(rank)


def unit_lengths(surface: Surface, point: Array) -> Array:
    """Return how far each coordinate must move, both ways, to bend the surface by one.

    It is infinite where no move does.
    """
    units, top = np.eye(len(point)), surface.value(point[None])

    def excess(lengths: Array, rows: Array) -> Array:
        moves = lengths[:, None] * units[rows]
        ahead, behind = np.split(surface.value(point + np.r_[moves, -moves]), 2)
        # Against a wall, the open side speaks for both.
        bend = np.where(
            np.isfinite(ahead + behind), 2 * top - ahead - behind, top - np.maximum(ahead, behind)
        )
        return np.log(np.abs(bend)) / 2

    lengths, capped = cross(excess, 0.1 * np.abs(point) + 1e-3, longest=1e12, tolerance=0.3)
    return np.where(capped, np.inf, lengths)


def exact_covariance(surface: Surface, point: Array, axes: Array) -> Array | None:
    """Return the inverse observed information, or None where the surface is not quadratic."""
    for _ in range(PASSES):
        information = _central_information(surface, point, axes, STEP)
        if not np.isfinite(information).all():
            return None
        values, vectors = np.linalg.eigh(information)
        axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))
        if np.all((values > 0.5) & (values < 2)):
            wider = _central_information(surface, point, axes, 8 * STEP)
            return axes @ axes.T if np.abs(wider - np.eye(len(point))).max() < 0.1 else None
    return None


def _central_information(surface: Surface, point: Array, axes: Array, step: float) -> Array:
    points = point + step * np.concatenate([-axes.T, axes.T])
    values, gradients = surface.with_gradient(points)
    if not np.isfinite(values).all() or not surface.box.contains(points).all():
        return np.full(axes.shape, np.nan)
    behind, ahead = np.split(gradients @ axes, 2)
    information = (behind - ahead) / (2 * step)
    return (information + information.T) / 2


def square_root(covariance: Array) -> Array:
    """Return the upper triangular ``axes`` with ``axes @ axes.T == covariance``.

    Unlike eigenvectors, it varies smoothly and follows a change of units.
    """
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    root = (vectors * np.sqrt(np.maximum(values, 1e-15)))[::-1]
    upper = np.linalg.qr(root.T, mode="r")
    return spread[:, None] * (upper * np.sign(np.diag(upper))[:, None]).T[::-1, ::-1]


def spanning_axes(metrics: Array) -> Array:
    """Return axes that span the range of each metric."""
    spread = np.sqrt(np.abs(np.einsum("ijj->ij", metrics)))
    unit = np.where(spread > 0, spread, 1.0)
    scaled = finite_or_zero(metrics / unit[:, :, None] / unit[:, None, :])
    variances, vectors = np.linalg.eigh(scaled)
    rank = int((variances > 1e-13).sum(axis=1).max())
    roots = spread[:, :, None] * vectors * np.sqrt(np.abs(variances))[:, None, :]
    return roots[:, :, metrics.shape[1] - rank :]


def gradient_is_right(surface: Surface, point: Array, axes: Array) -> bool:
    """Compare the gradient with differences of the value, at points around `point`."""
    rng = np.random.default_rng(0)
    places, directions = (rng.normal(size=(9, len(point))) @ axes.T for _ in range(2))
    places = point + places / np.sqrt(len(point))
    ends = np.concatenate([places + 1e-4 * directions, places - 1e-4 * directions])
    ahead, behind = np.split(surface.value(ends), 2)
    numeric = (ahead - behind) / 2e-4
    # A difference that is lost in the rounding of a huge value shows nothing.
    usable = np.isfinite(numeric) & (1e-9 * np.abs(ahead) < 1 + np.abs(numeric))
    stated = np.sum(surface.with_gradient(places)[1] * directions, axis=1)
    agrees = np.abs(stated - numeric) < 0.01 * (np.abs(numeric) + 1)
    # A kink can fall between the ends of one difference, but not of most.
    return not usable.any() or bool(agrees[usable].mean() > 0.6)
