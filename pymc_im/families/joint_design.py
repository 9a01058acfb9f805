"""Choose where to simulate the joint likelihood ratio, and on what scale.

A point's *position* is its whitened direction from the nearest peak, times its root statistic.

1. Put a design point where each coordinate goes furthest in a wide cut, and on each lower peak.
2. If the estimate is regular and the distributions agree, pool them. A large sample stops here.
3. Spread more design points over all directions and levels. Unless they agree too, blend them.
4. Check the blend against each design point's exact distribution, leaving that one out. Add points
   near the worst, until it lacks little or the budget ends. Then raise it by what it lacks.

Under a penalty, T is larger wherever that pulls, so it is `pivoted`. An increasing map at each
point leaves the contour as it is, so a rough model of that pull is enough; simulation does the
rest.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, gammainc, gammaincc, gammaincinv, ndtr, ndtri
from scipy.stats import rankdata

from pymc_im.arrays import TINY, Array, bisect, unit_vectors
from pymc_im.engine.calibration.design import LARGEST_ROOT, MOST_PEAKS
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution, can_pool
from pymc_im.engine.calibration.samples import measure
from pymc_im.engine.calibration.steadiness import USUAL_REPLICATES, spare_replicates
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
ROUND_BUDGET = 2  # the multiple of `replicates` that they share, as do those of each check
CHEAP_ROUNDS = 4  # with so many to spare, a small sample's axes are not taken to speak for all
FEWEST_IN_ALL = 2000  # replicates in step 3 of a very cheap model, or step 4 could see no gap
FEWEST_CHECKED = 8  # design points, for the spread of their gaps
CHECKED_PROBITS = -1.0, 2.5  # the check compares distributions mostly in their upper halves
MOST_CHECKS = 5  # rounds of step 4; each gains less than the last
SLIGHT_RISE = 0.1  # probits, or 0.02 at a level of 0.1: a round would take back only a part of it
NEARBY = 0.35  # the spread of the directions around one of the worst, in radians
DEVIATIONS = 2.5  # the blend's error is taken to reach this many times its spread
MOST_DOUBT = 3.0  # with very few replicates, that spread is taken about 1.5 of its errors higher
CLEAR_ERRORS = 2.5  # a single gap counts by what it has beyond so many of its errors
OUTER_SHARE = 5  # step 1 is at the χ² cut of alpha over this, about where a heavy tail has alpha
HALVINGS = 12  # which find the radius of a cut to 0.015
LOWEST_LEVEL = 0.005  # of the contour at one of them
LEVEL_RANGE = 0.85  # that their levels span
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
QUANTILES = 24  # of a standard normal, over which moments are taken
NOISE = ndtri((np.arange(QUANTILES) + 1 / 2) / QUANTILES)
NOISE /= NOISE.std()
FLOOR = 0.05  # degrees of freedom added, since a strong penalty leaves a statistic of zero
UNDERFLOW = 1e-250  # past this tail probability, the map goes on linearly
PAST_UNDERFLOW = 1200  # from where it does, which is above the χ² value there


def joint_design(tuning: Tuning) -> Procedure[tuple[list[DesignPoint], NullDistribution]]:
    estimate, replicates = tuning.estimate, tuning.replicates
    dimension, rng = estimate.dimension, np.random.default_rng(0)
    if not replicates:
        return [], NullDistribution.chi_square(dimension)
    cut = chdtri(dimension, tuning.alpha / OUTER_SHARE)
    if 2 * dimension > MOST_DESIGN_POINTS:
        axes = _spread_directions(MOST_DESIGN_POINTS, dimension, rng)
    else:
        # Along these each coordinate goes furthest, and a distribution mostly follows one of them.
        axes = unit_vectors(np.r_[estimate.covariance_root, -estimate.covariance_root])
    size = max(-(-ROUND_BUDGET * replicates // len(axes)), min(FEWEST_REPLICATES, replicates))
    design = yield from _simulate(tuning, axes, np.full(len(axes), cut), size)
    if len(lower_peaks := design_peaks(estimate)[1:]):
        design += yield from _simulate_at(tuning, lower_peaks, -(-replicates // 2))
    spare = spare_replicates(estimate, replicates) / (ROUND_BUDGET * replicates)
    may_pool = can_pool(design) and estimate.regular
    if may_pool and (spare < CHEAP_ROUNDS or estimate.has_many_outcomes):
        return design, NullDistribution.from_design(design, dimension, pool=True)
    count = min(OPTIONS.points_per_coordinate * dimension, MOST_DESIGN_POINTS)
    total = max(ROUND_BUDGET * replicates, FEWEST_IN_ALL * (spare >= 2 * CHEAP_ROUNDS))
    cuts, size = chdtri(dimension, spread_levels(count)), -(-total // count)
    design += yield from _simulate(tuning, _spread_directions(count, dimension, rng), cuts, size)
    if tuning.is_listed:
        return design, NullDistribution.from_design(
            design, dimension, may_pool and can_pool(design)
        )
    if may_pool and can_pool(design):
        null = NullDistribution.from_design(design, dimension, pool=True)
        if _shortfall(design, null)[0] < OPTIONS.joint_shortfall:
            return design, raised(design, null, replicates)
    return (yield from _checked(tuning, design, count // 2, min(int(spare), MOST_CHECKS), rng))


def _checked(
    tuning: Tuning, design: list[DesignPoint], count: int, rounds: int, rng: np.random.Generator
) -> Procedure[tuple[list[DesignPoint], NullDistribution]]:
    """Step 4, with `count` new design points in each of at most so many `rounds`."""
    estimate, size = tuning.estimate, -(-ROUND_BUDGET * tuning.replicates // count)
    for turn in range(rounds + 1):
        null = NullDistribution.from_design(design, estimate.dimension, pool=False)
        lack, gaps = _shortfall(design, null)
        if lack < OPTIONS.joint_shortfall + SLIGHT_RISE or turn == rounds:
            break
        worst = [design[k].position for k in np.argsort(-gaps)[: count // 4].repeat(2)]
        directions = _spread_directions(count, estimate.dimension, rng)
        aims = unit_vectors(np.array(worst)) + NEARBY * directions[: len(worst)]
        directions[: len(worst)] = unit_vectors(aims)
        cuts = _fitted_cuts(estimate, null, directions, tuning.alpha)
        design = design + (yield from _simulate(tuning, directions, cuts, size))
    return design, raised(design, null, tuning.replicates)


def raised(design: list[DesignPoint], null: NullDistribution, replicates: int) -> NullDistribution:
    """Raise a blend by what it may lack of the exact contour, or few replicates may have hidden."""
    doubt = MOST_DOUBT * scarcity(replicates, null.freedom)
    rise = _shortfall(design, null, doubt)[0] - OPTIONS.joint_shortfall
    return replace(null, table=ndtr(ndtri(null.table) + rise)) if rise > 0 else null


def scarcity(replicates: int, dimension: int) -> float:
    """Return the share of the usual replicates that a joint design lacks, if there is one."""
    return max(1 - replicates / USUAL_REPLICATES, 0) * (replicates > 0 and dimension > 1)


def _shortfall(
    design: list[DesignPoint], null: NullDistribution, doubt: float = 0
) -> tuple[float, Array]:
    """Return how far the blend may be under the exact contour, and is at each design point.

    Both are probits. Each design point is compared with the blend of all the others.
    """
    sizes = np.array([len(point.statistics) for point in design])
    if len(design) < FEWEST_CHECKED:
        return 0.0, np.zeros(len(design))
    ranks = rankdata(np.concatenate([point.statistics for point in design]))
    probits = np.clip(ndtri(ranks / (len(ranks) + 1)), *CHECKED_PROBITS)
    means = np.add.reduceat(probits / (probits.std() + TINY), np.cumsum(sizes) - sizes) / sizes
    gaps = means - (null.left_out_weights() @ means if not null.pooled else means.mean())
    # Their own noise explains some of the gaps, and by chance a little more.
    excess = np.mean(gaps**2) - np.mean(1 / sizes) * (1 + (1 - doubt) / np.sqrt(len(gaps)))
    clear = np.max(gaps - CLEAR_ERRORS / np.sqrt(sizes))
    return float(max(DEVIATIONS * np.sqrt(max(excess, 0)), clear)), gaps


def _fitted_cuts(
    estimate: Estimate, null: NullDistribution, whitened: Array, level: float
) -> Array:
    """Return the statistic at which the blend has this level, in each direction."""
    units = unit_vectors(estimate.rays(whitened) @ estimate.whitener.T)
    inside, outside = np.zeros(len(units)), np.full(len(units), LARGEST_ROOT)

    def is_inside(roots: Array) -> Array:
        return null.survival(units * roots[:, None], roots**2) > level

    return bisect(is_inside, inside, outside, HALVINGS)[1] ** 2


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


def _spread_directions(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return directions of which any run covers the sphere evenly."""
    if dimension == 2:
        angles = GOLDEN_ANGLE * np.arange(count) + rng.uniform(0, 2 * np.pi)
        return np.c_[np.cos(angles), np.sin(angles)]
    half = unit_vectors(rng.normal(size=(-(-count // 2), dimension)))
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:count]


def _simulate(
    tuning: Tuning, whitened: Array, cuts: Array, size: int
) -> Procedure[list[DesignPoint]]:
    """Simulate where each ray reaches its value of the statistic."""
    estimate = tuning.estimate
    directions = estimate.rays(whitened)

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
