"""The paper's Algorithm 1: scale the family to put 1 - alpha of its mass on the exact cut."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, gammaln

from pymc_im.arrays import Array
from pymc_im.engine.core.p_values import exceedances
from pymc_im.engine.replicates.requests import requests_at
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Tuning
from pymc_im.families.schedule import Schedule, Tuned

DRAWS_PER_ITERATION = 250  # which measure the mass to 0.02
FEWEST_DRAWS = 20  # however few `replicates` there are
EXCEEDANCES = 20  # that each draw's replicates should have on the cut's edge
FACTORS = 0.3, 3  # the range of the spread's change, far from the root
CORRECTION = 0.25  # what a count of none is taken for
SETTLED_ERRORS = 1.5  # Monte Carlo errors within which the mean residual ends the search


def tune_mass(
    tuning: Tuning,
    draw: Callable[[float, int, np.random.Generator], Array],
    power: float,
    schedule: Schedule,
) -> Procedure[Tuned]:
    """Find the ξ whose draws fall in the cut with chance 1 - alpha.

    The family's standard deviation grows like ``xi ** power``. By default the search ends when
    the mean residual over the last `replicates` draws is within its Monte Carlo error.
    """
    alpha, dimension = tuning.alpha, tuning.estimate.dimension
    rng = np.random.default_rng(tuning.seed.spawn(1)[0])
    count = min(DRAWS_PER_ITERATION, max(tuning.replicates, FEWEST_DRAWS))
    window = max(-(-tuning.replicates // count), 2)
    cut = chdtri(dimension, alpha)
    # How fast a Gaussian's mass on the cut falls with the log of its standard deviation.
    slope = 2 * np.exp(dimension / 2 * np.log(cut / 2) - cut / 2 - gammaln(dimension / 2))
    error = np.sqrt(alpha * (1 - alpha) / count)
    xi, settled = float(schedule.start), 0
    xis, residuals = [], []
    for iteration in range(1, schedule.max_iterations + 1):
        inside = yield from _in_cut(tuning, draw(xi, count, rng))
        residual = inside.mean() - (1 - alpha)
        xis.append(np.array([xi]))
        residuals.append(np.array([residual]))
        settled += settled > 0 or abs(residual) < 2 * error
        if schedule.steps is not None:
            move = max(np.sign(power) * schedule.steps(iteration) * residual, -xi / 2)
        elif settled:
            move = xi * np.expm1(residual / slope / settled / power)
        else:
            share = np.clip(1 - inside.mean(), CORRECTION / count, 1 - CORRECTION / count)
            move = xi * (
                np.clip(np.sqrt(chdtri(dimension, share) / cut), *FACTORS) ** (1 / power) - 1
            )
        xi += move
        if schedule.tolerance is not None:
            done = abs(move) < schedule.tolerance
        else:
            drift = abs(np.mean(residuals[-window:]))
            done = settled >= window and drift < SETTLED_ERRORS * error / np.sqrt(window)
        if done:
            return Tuned(np.array([xi]), xis, residuals, True)
    return Tuned(np.array([xi]), xis, residuals, False)


def _in_cut(tuning: Tuning, points: Array) -> Procedure[Array]:
    """Decide by a Monte Carlo test whether each point's contour is above alpha.

    The test is exact, and a point stops simulating once it has enough exceedances to pass.
    """
    estimate = tuning.estimate
    total = round(EXCEEDANCES / tuning.alpha) - 1
    allowed = estimate.box.contains(points)
    observed = np.where(allowed, estimate.statistic(np.nan_to_num(points)), np.inf)
    counts = np.zeros(len(points))
    live = np.flatnonzero(np.isfinite(observed))
    first = min(2 * EXCEEDANCES, total - 1)
    for size in (first, total - first):
        outcomes = yield requests_at(points[live], size, tuning.seed, observed=observed[live])
        for row, outcome in zip(live, outcomes, strict=True):
            counts[row] += exceedances(outcome.statistics, observed[row])
        live = live[counts[live] < EXCEEDANCES]
    return counts >= EXCEEDANCES
