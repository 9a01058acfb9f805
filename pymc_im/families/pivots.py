"""Rescale a penalised statistic, point by point, so that it is nearly a pivot.

Shrinkage makes the statistic larger wherever the penalty pulls. An increasing map at each point
leaves the contour as it is, so a rough model of that pull is enough; simulation does the rest.
"""

import numpy as np
from scipy.special import chdtri, gammainc, gammaincc, gammaincinv, ndtri

from pymc_im.arrays import Array
from pymc_im.engine.observed.estimate import Estimate

QUANTILES = 24  # of a standard normal, over which moments are taken
NOISE = ndtri((np.arange(QUANTILES) + 1 / 2) / QUANTILES)
NOISE /= NOISE.std()
FLOOR = 0.05  # degrees of freedom added, since a strong penalty leaves a statistic of zero
UNDERFLOW = 1e-250  # past this tail probability, the map goes on linearly
PAST_UNDERFLOW = 1200  # from where it does, which is above the χ² value there


def pivoted(estimate: Estimate, points: Array, statistics: Array) -> Array:
    """Map each point's statistic to the chi-square scale. One point may have many."""
    penalty = estimate.problem.penalty
    if penalty is None:
        return statistics
    mean, variance = np.zeros((2, len(points)))
    z, slope = estimate.chart.to_z_with_slope(points)
    scale = np.broadcast_to(estimate.scale * slope, z.shape)
    ridge = np.maximum(penalty.stiffness - penalty.l1**2 / 2, 0)
    # Each coordinate is modelled alone, as a normal mean in its own standard deviations.
    for j in range(estimate.dimension):
        theta, l1 = (z[:, j] / scale[:, j])[:, None], penalty.l1[j] * scale[:, [j]]
        l2 = ridge[j] * scale[:, [j]] ** 2
        x = theta + NOISE
        least = x**2 - np.maximum(np.abs(x) - l1, 0) ** 2 / (1 + l2)
        modelled = NOISE**2 + 2 * l1 * np.abs(theta) + l2 * theta**2 - least
        mean, variance = mean + modelled.mean(axis=1), variance + modelled.var(axis=1)
    mean, variance = mean + FLOOR, variance + 2 * FLOOR
    shape, x = mean**2 / variance, statistics * mean / variance
    tail, head = gammaincc(shape, x), gammainc(shape, x)
    upper = np.where(
        tail > UNDERFLOW, chdtri(estimate.dimension, tail), PAST_UNDERFLOW + estimate.dimension + x
    )
    return np.where(head < 1 / 2, 2 * gammaincinv(estimate.dimension / 2, head), upper)
