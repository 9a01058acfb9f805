"""The plain method, with SciPy and no shortcut. The engine is tested against it.

Equations are those of Cella and Martin, "Computationally efficient variational-like approximations
of possibilistic inferential models". With R the relative likelihood, we use T = -2 log R, so large
values are extreme. An interval, a prediction and a comparison are all `calibrated_p_value`, and
differ only in their statistic.

Each fit is one climb, so this is for continuous parameters and a smooth likelihood with one peak.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from pymc_im.arrays import Array
from pymc_im.engine.core.p_values import monte_carlo_p_value
from pymc_im.engine.core.problem import Data, Problem

Feature = Callable[[Array], float]
"""A function of one point."""


def calibrated_p_value(
    observed: float, replicate: Callable[[Array], float], null: Sequence[Array], size: int
) -> float:
    """Return the greatest Monte Carlo p-value over the points of a `null` hypothesis.

    `replicate` simulates one data set at a point, and returns its statistic. At one point this is
    equation (7), and the supremum is the formula after (15). If `null` holds the truth, the result
    is at most α with probability at most α: that is validity, (4).
    """

    def statistic(z: Array) -> float:
        try:
            return replicate(z)
        except ArithmeticError:
            # A replicate that cannot be simulated or fitted is no evidence against the hypothesis.
            return np.inf

    samples = (np.array([statistic(z) for _ in range(size)]) for z in null)
    return max(monte_carlo_p_value(sample, observed) for sample in samples)


def contour(problem: Problem, z: Array, size: int, rng: np.random.Generator) -> float:
    """The joint contour, (2). The points where it exceeds α are the confidence region, (5)."""

    def statistic(data: Data) -> float:
        height = log_likelihood(problem, data)
        return 2 * (maximum(height, z) - height(z))

    return _test(problem, statistic, [z], size, rng)


def profile_contour(
    problem: Problem, feature: Feature, null: Sequence[Array], size: int, rng: np.random.Generator
) -> float:
    """The contour of one value of a feature, by the profile relative likelihood, (15).

    `null` is a grid of points at which the feature has that value, and the nuisance parameters
    vary. The values whose contour exceeds α are the feature's confidence set.
    """
    start, value = null[0], feature(null[0])

    def statistic(data: Data) -> float:
        height = log_likelihood(problem, data)
        return 2 * (maximum(height, start) - maximum(height, start, lambda z: feature(z) - value))

    return _test(problem, statistic, null, size, rng)


def prediction_contour(
    problem: Problem,
    score: Callable[[Array, float], float],
    draw: Callable[[Array], float],
    value: float,
    grid: Sequence[Array],
    size: int,
    rng: np.random.Generator,
) -> float:
    """The contour of one `value` of a new observation. This goes beyond the paper.

    `draw` simulates that observation at a point, and `score` maps it to a standard normal there.
    Every parameter is a nuisance, so the `grid` covers them all.
    """

    def statistic(data: Data, new: float) -> float:
        height = log_likelihood(problem, data)
        with_new = maximum(lambda z: height(z) - score(z, new) ** 2 / 2, grid[0])
        return 2 * (maximum(height, grid[0]) - with_new)

    def replicate(z: Array) -> float:
        return statistic(problem.simulate(z, 1, rng), draw(z))

    return calibrated_p_value(statistic(problem.outcomes, value), replicate, grid, size)


def comparison_p_value(
    null: Problem, alternative: Problem, grid: Sequence[Array], size: int, rng: np.random.Generator
) -> float:
    """The p-value of one model against another. The `grid` covers the parameters of `null`."""

    def statistic(data: Data) -> float:
        theirs = maximum(log_likelihood(alternative, data), alternative.coordinates.starts[0])
        return 2 * (theirs - maximum(log_likelihood(null, data), grid[0]))

    return _test(null, statistic, grid, size, rng)


def log_likelihood(problem: Problem, data: Data) -> Callable[[Array], float]:
    """Return that of one data set, less any penalty, as a function of one point."""
    prepared, penalty = problem.likelihood.prepare(data), problem.penalty

    def height(z: Array) -> float:
        value = problem.likelihood.value(z[None], prepared)[0]
        if penalty is not None:
            value -= penalty.l1 @ abs(z) + (penalty.smooth(z[None])[0][0] if penalty.smooth else 0)
        return value if np.isfinite(value) else -np.inf

    return height


def maximum(height: Callable[[Array], float], start: Array, zero: Feature | None = None) -> float:
    """Maximise a function with one smooth peak, over all points or those where `zero` is zero."""
    constraints = [] if zero is None else [{"type": "eq", "fun": zero}]
    found = optimize.minimize(lambda z: -height(z), start, method="SLSQP", constraints=constraints)
    if not found.success:
        raise ArithmeticError(f"SciPy found no maximum: {found.message}")
    return -found.fun


def _test(
    problem: Problem,
    statistic: Callable[[Data], float],
    null: Sequence[Array],
    size: int,
    rng: np.random.Generator,
) -> float:
    def replicate(z: Array) -> float:
        return statistic(problem.simulate(z, 1, rng))

    return calibrated_p_value(statistic(problem.outcomes), replicate, null, size)
