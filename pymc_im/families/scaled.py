"""The protocol through which a user adds a family: a distribution with one scale, ξ."""

from abc import abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtrc, chdtri

from pymc_im.arrays import Array
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.algorithms import Schedule, Tuned, tune_mass
from pymc_im.families.base import Approximation, Family, NaturalScale, State, Tuning

TRANSFORM_DRAWS = 100_000  # from which the probability-to-possibility transform is estimated
# It is tabulated at these levels, down to one with 20 draws below it.
LEVELS = np.r_[np.geomspace(2e-4, 0.02, 12, endpoint=False), np.linspace(0.02, 1, 60)]
MOST_REDRAWS = 100  # of draws outside the support, which serves if a tenth are inside


@dataclass(frozen=True)
class FitSummary:
    """What a `ScaledFamily` is built around.

    Attributes
    ----------
    mle : dict of str to ndarray
        The estimate of each parameter, on its natural scale.
    covariance : ndarray
        The inverse observed information on that scale, over the entries of `mle`, flattened
        and in order.
    """

    mle: dict[str, Array]
    covariance: Array


@dataclass(frozen=True)
class ScaledFamily(Schedule, Family, abstract=True):
    """Base class for a family of distributions on the parameters' natural scale.

    Define `draw` and `log_density`. The paper's Algorithm 1 then tunes ξ until the distribution
    puts ``1 - alpha`` of its mass on the exact cut, and the contour is its
    probability-to-possibility transform. That mass is the only guarantee: use `check` for the
    rest. Marginals stay those of the profile IM. To read a saved result, define the class again.

    Attributes
    ----------
    power : float
        The standard deviation grows roughly like ``xi ** power``: 1 for a scale, -0.5 for a
        precision.
    """

    power: ClassVar[float] = 1.0

    @abstractmethod
    def draw(
        self, fit: FitSummary, xi: float, size: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return `size` draws of each parameter, along a leading axis."""

    @abstractmethod
    def log_density(self, fit: FitSummary, xi: float, point: dict[str, Array]) -> Array:
        """Return the log-density, up to a constant, of points along a leading axis."""

    def tune(self, tuning: Tuning) -> Procedure[Approximation]:
        def draw(xi: float, count: int, rng: np.random.Generator) -> Array:
            return _Transform(
                self, tuning.estimate, tuning.scale, {"xi": (("axis",), [xi])}
            ).sample(count, rng)

        tuned = Tuned(np.ones(1), [], [], True)
        if tuning.replicates:
            tuned = yield from tune_mass(tuning, draw, self.power, self)
        approximation = self.restore(tuning.estimate, tuning.scale, tuned.state)
        approximation.concerns = tuned.concerns
        return approximation

    def restore(self, estimate: Estimate, scale: NaturalScale, state: State) -> Approximation:
        return _Transform(self, estimate, scale, state)

    def options(self) -> dict[str, Any]:
        """Return the fields that a dataclass subclass adds. Override this for other arguments."""
        return {
            field.name: getattr(self, field.name) for field in fields(self)[len(fields(Schedule)) :]
        }


class _Transform(Approximation):
    """The probability-to-possibility transform of a `ScaledFamily` at one ξ."""

    def __init__(
        self, family: ScaledFamily, estimate: Estimate, scale: NaturalScale, state: State
    ) -> None:
        self.family, self.estimate, self.scale, self.state = family, estimate, scale, state
        self.xi = float(state["xi"][1][0])
        slopes = estimate.slopes(self._flat)
        z = estimate.chart.to_z_limit(estimate.mle[None])
        self.fit = FitSummary(
            {name: value[0] for name, value in scale.natural(z).items()}, slopes.T @ slopes
        )

    def _natural(self, points: Array) -> dict[str, Array]:
        return self.scale.natural(self.estimate.chart.to_z(points))

    def _flat(self, points: Array) -> Array:
        return np.concatenate(
            [v.reshape(len(points), -1) for v in self._natural(points).values()], axis=1
        )

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws in working coordinates, with NaN for those outside the support."""
        point = self.family.draw(self.fit, self.xi, count, rng)
        for name, estimate in self.fit.mle.items():
            if np.shape(point.get(name, ())) != (count, *estimate.shape):
                raise ValueError(
                    f"{self.family.name}.draw must return {name} with shape "
                    f"{(count, *estimate.shape)}."
                )
        return self.estimate.chart.from_z(self.scale.coordinates(point))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = self.sample(count, rng)
        for _ in range(MOST_REDRAWS):
            outside = np.isnan(points).any(axis=1)
            if not outside.any():
                return points, outside
            points[outside] = self.sample(int(outside.sum()), rng)
        raise ValueError(
            f"{self.family.name}.draw puts nearly all its draws outside the parameters' support."
        )

    def value(self, points: Array, rows: Array | None = None) -> Array:
        heights = self.family.log_density(self.fit, self.xi, self._natural(points))
        return np.where(np.isnan(heights), -np.inf, heights)

    @cached_property
    def _radii(self) -> tuple[Array, Array]:
        """Quantiles of the log-density, and the chi-square value at each one's level."""
        point = self.family.draw(self.fit, self.xi, TRANSFORM_DRAWS, np.random.default_rng(0))
        heights = np.quantile(self.family.log_density(self.fit, self.xi, point), LEVELS)
        return heights, chdtri(self.estimate.dimension, LEVELS)

    def contour(self, points: Array) -> Array:
        heights, (known, squares) = self.value(points), self._radii
        return chdtrc(
            self.estimate.dimension,
            np.interp(heights, known, squares) + 2 * np.maximum(known[0] - heights, 0),
        )
