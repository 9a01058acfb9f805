"""What a fit and its queries can ask of the observed likelihood, whatever its parameters are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from pymc_im.arrays import Array
from pymc_im.engine.calibration.exact import ExactTest
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.calibration.plausible import PlausibleSet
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
from pymc_im.engine.replicates.listing import USUAL_ROOT, Listing
from pymc_im.engine.replicates.maximiser import THOROUGH, Maximiser, Strategy
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Approximation, Family, NaturalScale, State
from pymc_im.families.likelihood import Likelihood
from pymc_im.families.listed import ListedContour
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
    strategy: Strategy = THOROUGH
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

    @cached_property
    def listing(self) -> Listing | None:
        """All the data sets that the model can give, if they are few."""
        return self.listed(None, USUAL_ROOT)

    def listed(self, constraint: Constraint | None, root: float) -> Listing | None:
        """List them out to this root; for a `constraint`, only as far as they matter to it."""
        return None

    def exact_test(
        self, constraint: Constraint, settings: Settings, root: float = USUAL_ROOT
    ) -> ExactTest | None:
        if not settings.replicates:
            return None
        whole = self.listing and (self.listing if root == USUAL_ROOT else self.listed(None, root))
        if not (listing := whole or self.listed(constraint, root)):
            return None
        plausible, supremum = PlausibleSet(self.estimate, constraint), settings.nuisance == "sup"
        return ExactTest(listing, plausible, settings.alpha, supremum)

    def is_exact(self, settings: Settings) -> bool:
        """Whether the joint contour comes from the listing."""
        is_default = isinstance(settings.family, Likelihood) and settings.replicates > 0
        return is_default and self.listing is not None

    def sharpened(self, joint: Approximation) -> Approximation:
        return ListedContour(joint, lambda: self.listing)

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
