"""The paper's Algorithm 2: stretch each axis until the ellipsoid covers the exact cut."""

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.replicates.simulation import Procedure, exact_contour
from pymc_im.families.base import Tuning
from pymc_im.families.schedule import Schedule, Tuned

JUMP_WIDTH = 0.004  # where the contour jumps past alpha, a bracket this narrow is the answer
REVERSALS = 4  # changes of the residual's sign that show such a jump
WIDEST = 1e3  # an axis that needs a larger ξ is unbounded
INSIDE = 1e-9  # keeps a level off 0 and 1, where its radius is not finite or zero


def tune_boundary(tuning: Tuning, axes: Array, schedule: Schedule) -> Procedure[Tuned]:
    """Solve, for each column of `axes`: the larger exact contour at its two ends equals alpha."""
    estimate, alpha, dimension = tuning.estimate, tuning.alpha, tuning.estimate.dimension
    radius = np.sqrt(chdtri(dimension, alpha))
    error = np.sqrt(alpha * (1 - alpha) / tuning.replicates)
    xi, residual = np.full(dimension, float(schedule.start)), np.zeros(dimension)
    reversals, hits = np.zeros(dimension), np.zeros(dimension)
    live = np.arange(dimension)
    xis, residuals = [], []
    for iteration in range(1, schedule.max_iterations + 1):
        ends = radius * (axes * xi).T[live]
        points = estimate.mle + np.concatenate([ends, -ends])
        observed = np.where(estimate.box.contains(points), estimate.statistic(points), np.inf)
        contour, _ = yield from exact_contour(points, observed, tuning.replicates, tuning.seed)
        level = contour.reshape(2, -1).max(axis=0)
        reversals[live] += (level - alpha) * residual[live] < 0
        residual[live] = level - alpha
        xis.append(xi.copy())
        residuals.append(residual.copy())

        near = np.abs(level - alpha) <= 2 * error
        hits[live] += near
        if schedule.steps is None:
            factor = radius / np.sqrt(chdtri(dimension, np.clip(level, INSIDE, 1 - INSIDE)))
            gain = 1 / np.maximum(1 + reversals[live], hits[live])
            move = xi[live] * (np.clip(factor, 1 / 2, 2) ** gain - 1)
        else:
            move = np.maximum(schedule.steps(iteration) * (level - alpha), -xi[live] / 2)
        xi[live] = np.minimum(xi[live] + move, WIDEST)
        if schedule.tolerance is not None:
            live = live[:0] if np.abs(move).max() < schedule.tolerance else live
        else:
            at_jump = (reversals[live] >= REVERSALS) & (
                np.abs(move) < JUMP_WIDTH * xi[live] * (1 + reversals[live] / REVERSALS)
            )
            live = live[~((near & (hits[live] >= 2)) | at_jump)]
        if not live.size or np.any(xi >= WIDEST):
            break
    return Tuned(xi, xis, residuals, not live.size)
