"""What a fit and its queries can ask of the observed likelihood, whatever its parameters are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.logic import (
    FALSE,
    NEGATIVE,
    POSITIVE,
    TRUE,
    ZERO,
    Formula,
    Sign,
    clauses,
    signs_in,
    substituted,
)
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.identification import is_identified, whole_range
from pymc_im.engine.observed.probing import COMPARED_AT, probe_points
from pymc_im.engine.replicates.maximiser import Maximiser, Strategy
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Approximation, Family, NaturalScale, State
from pymc_im.settings import Settings

Simulate = Callable[[Sequence[Procedure[Any]], Sequence[Constraint]], list[Any]]
"""Runs procedures against the likelihood ratios of some constraints."""


class IM(NamedTuple):
    approximation: Approximation
    settings: Settings
    simulate: Simulate


class Integrand(NamedTuple):
    """A feature, and two ways to read it.

    `pieces` gives the differences that it compares, and its smooth parts with their conditions.
    """

    feature: Feature
    pieces: Callable[[], tuple[Sequence[Feature], Sequence[tuple[Formula, Feature]]]]
    joint_marginal: Callable[[], Marginal]


class Bound(NamedTuple):
    """A possibility or an expectation. If it `is_doubtful`, it is only an outer bound."""

    value: float
    is_doubtful: bool = False
    is_extrapolated: bool = False


class PairContour(NamedTuple):
    """The `contour` over the two `grids`, and the constrained maxima at its `points`, if known."""

    grids: list[Array]
    contour: Array
    xi: float
    points: Array | None
    attrs: dict[str, Any]


@dataclass
class ObservedFit(ABC):
    """`ContinuousFit` climbs in all parameters, and `EnumeratedFit` lists some."""

    estimate: Estimate
    converged: bool = True
    # Whether the ends of many profiles can be followed in one batch, as a band needs.
    serves_batches: ClassVar[bool]

    @classmethod
    @abstractmethod
    def find(cls, problem: Problem, starts: Sequence[Array] = ()) -> Self: ...

    @classmethod
    @abstractmethod
    def restored(
        cls, saved: Estimate, family: Family, scale: NaturalScale, state: State
    ) -> tuple[Self, Approximation]: ...

    @abstractmethod
    def maximiser(self, strategy: Strategy) -> Maximiser: ...

    @abstractmethod
    def piloted(self, alpha: float) -> Maximiser:
        """Return a maximiser that takes as much care as a few trial refits show to be needed."""

    @abstractmethod
    def constraint(self, feature: Feature) -> Constraint: ...

    @property
    def probe_points(self) -> Array:
        """Points by whose values two features can be told apart."""
        return probe_points(self.estimate, COMPARED_AT)

    @abstractmethod
    def tuned(
        self,
        settings: Settings,
        scale: NaturalScale,
        constraints: list[Constraint],
        simulate: Simulate,
    ) -> tuple[Approximation, list[Marginal]]:
        """Return the joint contour, and each constraint's marginal."""

    @abstractmethod
    def marginals(
        self, constraints: Sequence[Constraint], settings: Settings, joint: Approximation | None
    ) -> list[Procedure[Marginal]]:
        """Return a procedure for each profile marginal. `joint` may save simulation."""

    @abstractmethod
    def constrained_maxima(
        self, features: Sequence[Feature], values: Array
    ) -> tuple[Constraint, Array, Array]:
        """Return the highest point at each row of the features' values, and its statistic."""

    @abstractmethod
    def joint_marginal(
        self, approximation: Approximation, feature: Feature, alpha: float
    ) -> Marginal:
        """Maximise the joint contour at each value of a feature."""

    @abstractmethod
    def pair(self, im: IM, features: Sequence[Feature], method: str) -> PairContour | None:
        """Return the marginal of two features; None if they do not vary independently."""

    @abstractmethod
    def possibility(
        self, approximation: Approximation, features: Sequence[Feature], formula: Formula
    ) -> Bound:
        """Maximise the joint contour over a formula in the signs of the features."""

    def equalities(self, im: IM, features: Sequence[Feature], formula: Formula) -> Bound:
        """Test that several features are zero. Without a profile test, the joint one is valid."""
        return identified_possibility(self, im.approximation, features, formula)

    @abstractmethod
    def expectation(self, im: IM, integrand: Integrand, side: int) -> Bound:
        """Return the upper expectation, or for the `side` -1 the lower; NaN if there is none."""


def identified_possibility(
    fit: ObservedFit, joint: Approximation, features: Sequence[Feature], formula: Formula
) -> Bound:
    """Grant every sign that a feature's range allows, if the data do not identify that feature."""
    problem = fit.estimate.problem
    kept = [k for k, feature in enumerate(features) if is_identified(problem, feature)]
    rule: dict[int, dict[int, Formula]] = {}
    for sign in signs_in(formula):
        if sign.feature in kept:
            new: Formula = Sign(kept.index(sign.feature), sign.allowed)
        else:
            lower, upper = whole_range(problem, features[sign.feature])
            possible = (
                NEGATIVE * (lower < 0) + ZERO * (lower <= 0 <= upper) + POSITIVE * (upper > 0)
            )
            new = TRUE if possible & sign.allowed else FALSE
        rule.setdefault(sign.feature, {})[sign.allowed] = new
    if not signs_in(formula := substituted(formula, rule)):
        return Bound(float(bool(clauses(formula))))
    return fit.possibility(joint, [features[k] for k in kept], formula)
