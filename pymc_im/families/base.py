"""What every family provides to the fit and to the queries."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.calibration.bootstrap import ParametricBootstrap
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.calibration.null import NullDistribution
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import DIFFERENCE_STEP, Surface
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.maxima import PRECISE, KnownMaxima
from pymc_im.engine.observed.survey import Survey
from pymc_im.engine.optimisers.ascent import maximise
from pymc_im.engine.optimisers.base import Box, Objective
from pymc_im.engine.replicates.simulation import Procedure

State = dict[str, tuple[tuple[str, ...], Any]]
"""Arrays to save, by name, each with the names of its axes."""


class NaturalScale(Protocol):
    """Converts between rows of the problem's coordinates and named parameters."""

    def natural(self, z: Array) -> dict[str, Array]: ...

    def coordinates(self, point: Mapping[str, Array]) -> Array: ...


@dataclass(frozen=True)
class Tuning:
    """What a family is tuned with. `line` is set when there is a single coordinate.

    If the contour `is_listed`, the family only places the draws, and needs no margin.
    """

    estimate: Estimate
    scale: NaturalScale
    alpha: float
    replicates: int
    seed: np.random.SeedSequence
    line: ParametricBootstrap | None
    is_listed: bool = False


@dataclass(frozen=True, kw_only=True)
class _Potential(Surface):
    """An objective of the coordinates of `own_chart`, as a surface on any chart."""

    objective: Objective
    own_chart: Chart

    def value(self, points: Array, rows: Array | None = None) -> Array:
        if self.chart is not self.own_chart:
            points = self.own_chart.from_z(points)
        return self.objective.value(points)

    def rounding_error(self, points: Array, rows: Array | None = None) -> Array:
        return np.zeros(len(points))

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        if self.chart is self.own_chart:
            return self.objective.with_gradient(points)
        points = self.own_chart.from_z(points)
        values, gradients = self.objective.with_gradient(points)
        lower, upper = self.own_chart.bounds
        inside = (points > lower) & (points < upper)
        return values, gradients * inside / self.own_chart.to_z_with_slope(points)[1]


class Approximation(ABC):
    """A tuned family, in working coordinates. `state` is all that `Family.restore` needs."""

    estimate: Estimate
    state: State
    concerns: tuple[str, ...] = ()
    follows_potential = True  # the contour is a function of `potential` alone
    # Along a single coordinate, monotone features reuse these: the null distribution, and some
    # positions with `Marginal.tails` at them.
    line_null: NullDistribution | None = None
    line_tails: tuple[Array, Array] | None = None

    @abstractmethod
    def contour(self, points: Array) -> Array: ...

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return independent draws, and which of them were capped on their way to infinity."""

    @abstractmethod
    def value(self, points: Array, rows: Array | None = None) -> Array:
        """Return a function on the scale of a log-density that rises and falls with the contour."""

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        steps = DIFFERENCE_STEP * self.estimate.scale
        ends = points[:, None] + np.stack([np.diag(steps), -np.diag(steps)])[:, None]
        ahead, behind = self.value(ends.reshape(-1, len(steps))).reshape(ends.shape[:3])
        return self.value(points), (ahead - behind) / (2 * steps)

    @property
    def box(self) -> Box:
        return self.estimate.box

    @property
    def potential(self) -> Objective:
        """`value` with its gradient, or the likelihood where that is the same."""
        return self

    @cached_property
    def landscape(self) -> Estimate:
        """The estimate of a problem whose log-likelihood is `potential`."""
        estimate = self.estimate
        if self.potential is estimate.surface:
            return estimate
        problem, chart = estimate.problem, estimate.chart
        surface = _Potential(
            problem, chart, penalised=False, objective=self.potential, own_chart=chart
        )
        peak = maximise(surface, estimate.mle[None], estimate.covariance, PRECISE)
        nowhere = np.empty((0, estimate.dimension))
        maxima = KnownMaxima.known(surface.unbounded(), chart.to_z(peak.points), nowhere, nowhere)
        moved = replace(estimate, mle=peak.points[0], max_log_likelihood=peak.values[0])
        return replace(moved, surface=surface, lower_peaks=nowhere, survey=Survey(maxima))


class Family(ABC):
    """A way to approximate the contour. Subclass `ScaledFamily` to add one."""

    name: ClassVar[str]
    known: ClassVar[dict[str, type["Family"]]] = {}

    def __init_subclass__(cls, abstract: bool = False) -> None:
        if not abstract:
            cls.name = vars(cls).get("name", cls.__name__)
            Family.known[cls.name] = cls

    @abstractmethod
    def tune(self, tuning: Tuning) -> Procedure[Approximation]: ...

    @abstractmethod
    def restore(self, estimate: Estimate, scale: NaturalScale, state: State) -> Approximation: ...

    def marginal(self, profile: Marginal, alpha: float, tuned: bool) -> Marginal:
        """Return the family's version of a calibrated profile contour."""
        return profile

    def options(self) -> dict[str, Any]:
        """Return the constructor's arguments that a saved result needs to rebuild the family."""
        return {}


def resolve_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in Family.known:
        return Family.known[family]()
    raise ValueError(
        f"`family` must be one of {', '.join(map(repr, sorted(Family.known)))} or an object from "
        f"pim.families, not {family!r}."
    )
