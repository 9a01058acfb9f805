"""Curvature of an objective, from differences of its gradient along whitened axes.

Axes are the columns of a matrix, each one standard deviation long. Fewer axes than coordinates
confine all moves to their span.
"""

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.optimisers.base import Objective

STEP = 1e-3  # of the differences, in standard deviations
GREATEST_CHANGE = 1e3  # of an axis's length in a pass, since a step of the wrong size says little
PASSES = 6  # which then span any units
WHITE_ENOUGH = 10.0  # axes serve once every curvature along them is within this factor of one
STIFFEST = 1e14  # the greatest curvature that an eigendecomposition resolves beside one
FLATTEST = 1e-15  # the least variance that it does
IN_RANGE = 1e-13  # a smaller variance, among correlations, is the rounding of a constraint's zero


def measured_axes(
    objective: Objective, points: Array, axes: Array, longest: Array, rows: Array
) -> Array:
    """Return axes with the same span that whiten the Hessian at each point, whatever its signs.

    Where nothing bends, they end at `longest` in each coordinate: a trust region.
    """
    axes, live = np.array(axes), np.arange(len(points))
    gradients = objective.with_gradient(points, rows)[1]
    for _ in range(PASSES if axes.shape[2] else 0):
        own = axes[live]
        information = _information(objective, points[live], gradients[live], own, rows[live])
        values, vectors = np.linalg.eigh(information)
        most = GREATEST_CHANGE**2
        shares = finite_or_zero(own / longest[live, :, None]).clip(-most, most)
        stiffness = (vectors * np.abs(values)[:, None]) @ vectors.mT + shares.mT @ shares
        values, vectors = np.linalg.eigh(stiffness)
        lengths = np.clip(np.abs(values) ** -0.5, 1 / GREATEST_CHANGE, GREATEST_CHANGE)
        axes[live] = own @ vectors * lengths[:, None]
        live = live[(values[:, 0] < 1 / WHITE_ENOUGH) | (values[:, -1] > WHITE_ENOUGH)]
        if not live.size:
            break
    return axes


def _information(
    objective: Objective, points: Array, gradients: Array, axes: Array, rows: Array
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
        usable &= objective.box.contains(moved) | (step < 0)
        owner, axis = owner[usable], axis[usable]
        information[owner, axis], blocked[owner, axis] = change[owner, axis], False
    information = np.clip(information + information.mT, -STIFFEST, STIFFEST) / 2
    return information + GREATEST_CHANGE * blocked[:, :, None] * np.eye(rank)


def square_root(covariance: Array) -> Array:
    """Return the upper triangular ``axes`` with ``axes @ axes.T == covariance``.

    Unlike eigenvectors, it varies smoothly and follows a change of units.
    """
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    root = (vectors * np.sqrt(np.maximum(values, FLATTEST)))[::-1]
    upper = np.linalg.qr(root.T, mode="r")
    return spread[:, None] * (upper * np.sign(np.diag(upper))[:, None]).T[::-1, ::-1]


def spanning_axes(metrics: Array) -> Array:
    """Return axes that span the range of each metric."""
    spread = np.sqrt(np.abs(np.einsum("ijj->ij", metrics)))
    unit = np.where(spread > 0, spread, 1.0)
    scaled = finite_or_zero(metrics / unit[:, :, None] / unit[:, None, :])
    variances, vectors = np.linalg.eigh(scaled)
    rank = int((variances > IN_RANGE).sum(axis=1).max())
    roots = spread[:, :, None] * vectors * np.sqrt(np.abs(variances))[:, None, :]
    return roots[:, :, metrics.shape[1] - rank :]
