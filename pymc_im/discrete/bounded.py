"""Maximise the observed likelihood with features kept within bounds, in many cells at once."""

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.discrete.cells import Cells
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.penalised import WithinBounds
from pymc_im.engine.optimisers.ascent import ascend, maximise
from pymc_im.engine.optimisers.base import Optimum
from pymc_im.engine.optimisers.curvature import spanning_axes
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE

MOST_CHECKED = 400  # climbs checked under their own Hessian, which costs ten times as much
WIDTHS = 1.0, 0.1, 0.01  # of the penalties in turn, in standard deviations


def penalised_maxima(objective: WithinBounds, starts: Array, axes: Array) -> Optimum:
    """`axes` whiten the likelihood alone. The values include the penalty."""
    violation, normals = objective.linearised(starts, np.arange(len(starts)))
    pulls = finite_or_zero(normals @ axes * (violation != 0)[..., None])
    stiffness = np.eye(axes.shape[2]) + pulls.mT @ pulls
    metric = axes @ np.linalg.pinv(stiffness, hermitian=True) @ axes.mT
    if len(starts) > MOST_CHECKED:
        return maximise(objective, starts, metric, FULL_TOLERANCE)
    return ascend(objective, starts, spanning_axes(metric))


def spreads(constraint: Constraint, points: Array, axes: Array) -> Array:
    """Return each level's change over one standard deviation, at each point."""
    return np.linalg.norm(finite_or_zero(constraint.jacobian(points) @ axes), axis=2)


def bounded_maxima(
    cells: Cells, constraint: Constraint, starts: Array, axes: Array, lower: Array, upper: Array
) -> Optimum:
    """Return points that all but meet the bounds. None that does is higher than the value."""
    units = spreads(constraint, starts, axes)
    units = np.where(units > 0, np.minimum(units, constraint.spread), constraint.spread)
    points = starts
    for width in WIDTHS:
        objective = WithinBounds(cells.surface, constraint, lower, upper, width * units)
        best = penalised_maxima(objective, points, axes)
        points = best.points
    return best
