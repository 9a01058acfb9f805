"""The paper's two stochastic-approximation algorithms for ξ, and their settings."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.special import chdtri, gammaln

from pymc_im.arrays import Array
from pymc_im.engine.core.p_values import exceedances
from pymc_im.engine.replicates.requests import requests_at
from pymc_im.engine.replicates.simulation import Procedure, exact_contour
from pymc_im.families.base import State, Tuning

DRAWS_PER_ITERATION = 250  # which measure the mass to 0.02
FEWEST_DRAWS = 20  # however few `replicates` there are
EXCEEDANCES = 20  # that each draw's replicates should have on the cut's edge
FACTORS = 0.3, 3  # the range of the spread's change, far from the root
CORRECTION = 0.25  # what a count of none is taken for
SETTLED_ERRORS = 1.5  # Monte Carlo errors within which the mean residual ends the search
JUMP_WIDTH = 0.004  # where the contour jumps past alpha, a bracket this narrow is the answer
REVERSALS = 4  # changes of the residual's sign that show such a jump
WIDEST = 1e3  # an axis that needs a larger ξ is unbounded
INSIDE = 1e-9  # keeps a level off 0 and 1, where its radius is not finite or zero


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How ξ is updated.

    Parameters
    ----------
    start : float
        The first ξ.
    steps : callable, optional
        The step size for iteration t = 1, 2, ...; the paper's is ``lambda t: 2 / (1 + t)``.
        By default, steps follow the slope that a Gaussian contour would have.
    tolerance : float, optional
        Stop when ξ moves by less than this; the paper's is 0.005. That rule can stop far from
        the root, so by default tuning runs until the residual is within Monte Carlo error.
    max_iterations : int
        Give up, with a warning, after this many iterations.
    """

    start: float = 1.0
    steps: Callable[[int], float] | None = None
    tolerance: float | None = None
    max_iterations: int = 100

    def __post_init__(self) -> None:
        if not 0 < self.start < np.inf:
            raise ValueError(f"`start` must be a positive number, not {self.start!r}.")
        if self.steps is not None and not callable(self.steps):
            raise TypeError(
                "`steps` must be a function of the iteration, such as `lambda t: 2 / (1 + t)`."
            )
        if self.tolerance is not None and not self.tolerance > 0:
            raise ValueError(f"`tolerance` must be positive, not {self.tolerance!r}.")
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise ValueError(
                f"`max_iterations` must be a positive integer, not {self.max_iterations!r}."
            )


@dataclass(frozen=True)
class Tuned:
    """The final ξ, and each iteration's ξ and residual."""

    xi: Array
    xis: list[Array]
    residuals: list[Array]
    converged: bool

    @property
    def state(self) -> State:
        shape = (len(self.xis), len(self.xi))
        return {
            "xi": (("axis",), self.xi),
            "xi_history": (("iteration", "axis"), np.reshape(self.xis, shape)),
            "residual_history": (("iteration", "axis"), np.reshape(self.residuals, shape)),
        }

    @property
    def concerns(self) -> tuple[str, ...]:
        if self.converged:
            return ()
        return (
            f"The tuning of xi did not converge in {len(self.xis)} iterations (largest residual "
            f"{np.abs(self.residuals[-1]).max():.3f}), so the joint contour is not calibrated. "
            'Raise the family\'s `max_iterations`, or use family="likelihood".',
        )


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
            factor = np.clip(np.sqrt(chdtri(dimension, share) / cut), *FACTORS)
            move = xi * (factor ** (1 / power) - 1)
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
            narrow = JUMP_WIDTH * xi[live] * (1 + reversals[live] / REVERSALS)
            at_jump = (reversals[live] >= REVERSALS) & (np.abs(move) < narrow)
            live = live[~((near & (hits[live] >= 2)) | at_jump)]
        if not live.size or np.any(xi >= WIDEST):
            break
    return Tuned(xi, xis, residuals, not live.size)
