"""Choose where to simulate the joint likelihood ratio, and on what scale.

A point's *position* is its whitened direction from the nearest peak, times its root statistic.

1. Put a design point at each end of each axis of the large-sample cut, and on each lower peak.
2. If the estimate is regular and the distributions agree, pool them, and stop.
3. If not, spread more design points over all directions and levels, and blend the distributions.

Under a penalty, T is larger wherever that pulls, so it is `pivoted`. An increasing map at each
point leaves the contour as it is, so a rough model of that pull is enough; simulation does the
rest.
"""

import numpy as np
from scipy.special import chdtri, gammainc, gammaincc, gammaincinv, ndtri

from pymc_im.arrays import Array, unit_vectors
from pymc_im.engine.calibration.design import MOST_PEAKS
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution, can_pool
from pymc_im.engine.calibration.samples import measure
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import requests_at
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Tuning

DRAW_CAP = 30.0  # a draw or a design point stops at this many times its large-sample distance
PEAK_SPACING = 30.0  # between the positions of separate peaks, so that each is blended alone
FEWEST_REPLICATES = 40  # at each end of an axis, for the test of agreement
MOST_DESIGN_POINTS = 64  # design points in step 3
BLENDING_BUDGETS = 2, 4  # multiples of `replicates` that they share, in two stages
LOWEST_LEVEL = 0.005  # of the contour at one of them
LEVEL_RANGE = 0.85  # that their levels span
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
QUANTILES = 24  # of a standard normal, over which moments are taken
NOISE = ndtri((np.arange(QUANTILES) + 1 / 2) / QUANTILES)
NOISE /= NOISE.std()
FLOOR = 0.05  # degrees of freedom added, since a strong penalty leaves a statistic of zero
UNDERFLOW = 1e-250  # past this tail probability, the map goes on linearly
PAST_UNDERFLOW = 1200  # from where it does, which is above the χ² value there


def joint_design(tuning: Tuning) -> Procedure[tuple[list[DesignPoint], bool]]:
    """Return the design points, and whether their distributions can be pooled."""
    dimension, replicates = tuning.estimate.dimension, tuning.replicates
    if not replicates:
        return [], True
    axes = np.concatenate([np.eye(dimension), -np.eye(dimension)])
    size = max(-(-replicates // dimension), min(FEWEST_REPLICATES, replicates))
    design = yield from _simulate(tuning, axes, np.full(len(axes), tuning.alpha), size)
    lower_peaks = design_peaks(tuning.estimate)[1:]
    if len(lower_peaks):
        design += yield from _simulate_at(tuning, lower_peaks, -(-replicates // 2))
    if can_pool(design) and tuning.estimate.regular:
        return design, True
    count = min(OPTIONS.points_per_coordinate * dimension, MOST_DESIGN_POINTS)
    levels = spread_levels(count)
    is_gentle = (
        tuning.estimate.regular and not len(lower_peaks) and not any(a.local for a in design)
    )
    for budget in BLENDING_BUDGETS if is_gentle else [sum(BLENDING_BUDGETS)]:
        size = -(-budget * replicates // count)
        design += yield from _simulate(tuning, _spread_directions(count, dimension), levels, size)
        if _worth(design, dimension) >= replicates:
            break
    return design, False


def _worth(design: list[DesignPoint], dimension: int) -> float:
    """Return how many replicates the blend rests on, at a typical design point."""
    null = NullDistribution.from_design(design, dimension, pool=False)
    return float(np.median(null.worth(np.array([point.position for point in design]))))


def spread_levels(count: int) -> Array:
    return LEVEL_RANGE * ((np.arange(count) + 1 / 2) / count) ** OPTIONS.level_power + LOWEST_LEVEL


def design_peaks(estimate: Estimate) -> Array:
    """Return the estimate, and the lower peaks that get distributions of their own."""
    return np.r_[[estimate.mle], estimate.lower_peaks[: MOST_PEAKS - 1]]


def joint_positions(estimate: Estimate, peaks: Array, points: Array, statistics: Array) -> Array:
    """Place points by their whitened direction and their root statistic, from the nearest peak."""
    if len(peaks) == 1:
        return unit_vectors(estimate.whitened(points)) * np.sqrt(statistics)[:, None]
    moves = (points[:, None] - peaks) @ estimate.whitener.T
    nearest = np.argmin(np.linalg.norm(moves, axis=2), axis=1)
    radii = np.sqrt(np.maximum(statistics - pivot_at(estimate, peaks)[nearest], 0))
    positions = unit_vectors(moves[np.arange(len(points)), nearest]) * radii[:, None]
    positions[:, 0] += PEAK_SPACING * nearest
    return positions


def _spread_directions(count: int, dimension: int) -> Array:
    """Return directions of which any run covers the sphere evenly."""
    if dimension == 2:
        angles = GOLDEN_ANGLE * np.arange(count)
        return np.c_[np.cos(angles), np.sin(angles)]
    half = unit_vectors(np.random.default_rng(0).normal(size=(-(-count // 2), dimension)))
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:count]


def _simulate(
    tuning: Tuning, whitened: Array, levels: Array, size: int
) -> Procedure[list[DesignPoint]]:
    """Simulate where each ray reaches the large-sample cut at its level."""
    estimate = tuning.estimate
    directions, cuts = estimate.rays(whitened), chdtri(estimate.dimension, levels)

    def excess(lengths: Array, rows: Array) -> Array:
        return (
            np.log(pivot_at(estimate, estimate.along(directions[rows], lengths)) / cuts[rows]) / 2
        )

    lengths = find_crossing(excess, np.sqrt(cuts), longest=DRAW_CAP * np.sqrt(cuts.max()))[0]
    return (yield from _simulate_at(tuning, estimate.along(directions, lengths), size))


def _simulate_at(tuning: Tuning, points: Array, size: int) -> Procedure[list[DesignPoint]]:
    estimate = tuning.estimate
    observed = estimate.statistic(points)
    points, observed = points[np.isfinite(observed)], observed[np.isfinite(observed)]
    requests = requests_at(points, size, tuning.seed, observed=observed)
    outcomes = yield from measure(estimate, requests, estimate.dimension)
    samples = [
        pivoted(estimate, p[None], o.roots**2) for p, o in zip(points, outcomes, strict=True)
    ]
    observed = pivoted(estimate, points, observed)
    positions = joint_positions(estimate, design_peaks(estimate), points, observed)
    return list(map(DesignPoint, positions, samples, observed))


def pivot_at(estimate: Estimate, points: Array) -> Array:
    return pivoted(estimate, points, estimate.statistic(points))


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
