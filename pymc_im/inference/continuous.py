"""The observed fit where all parameters are continuous."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.estimation import find_estimate
from pymc_im.engine.observed.identification import is_identified
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.observed.profile import TracedProfile
from pymc_im.engine.observed.regions import Regions, constrained_maxima
from pymc_im.engine.replicates.continuous import ContinuousMaximiser
from pymc_im.engine.replicates.listing import Listing, listing_of
from pymc_im.engine.replicates.maximiser import Maximiser, Strategy
from pymc_im.engine.replicates.outcomes import TooMany
from pymc_im.engine.replicates.pilot import pilot_strategy
from pymc_im.engine.replicates.simulation import Procedure, stream
from pymc_im.families.base import Approximation, Family, NaturalScale, State, Tuning
from pymc_im.inference.equalities import possibility_of_equalities
from pymc_im.inference.expectations import choquet_integral
from pymc_im.inference.front import ObservedFit, Simulate
from pymc_im.inference.marginals import (
    calibrated_marginal,
    exact_marginal,
    from_the_only_coordinate,
    profile_bootstrap,
    unidentified,
)
from pymc_im.inference.poles import Compressed, without_pole
from pymc_im.inference.projection import joint_marginal, pair_contour
from pymc_im.inference.verified import joint_possibility
from pymc_im.settings import Settings

DRAWS_SHARE = 4  # a joint contour that only serves the draws has so many times fewer replicates


class ContinuousFit(ObservedFit):
    serves_batches = True

    @classmethod
    def find(cls, problem: Problem, starts: Sequence[Array] = ()) -> Self:
        return cls(*find_estimate(problem, starts))

    @classmethod
    def restored(
        cls, saved: Estimate, family: Family, scale: NaturalScale, state: State
    ) -> tuple[Self, Approximation]:
        return cls(saved), family.restore(saved, scale, state)

    def listed(self, constraint: Constraint | None, root: float) -> Listing | None:
        maximiser = ContinuousMaximiser(self.estimate, self.strategy)
        return listing_of(maximiser, root, constraint=constraint)

    def maximiser(self, strategy: Strategy) -> Maximiser:
        return ContinuousMaximiser(self.estimate, strategy)

    def piloted(self, alpha: float) -> Maximiser:
        return self.maximiser(pilot_strategy(self.estimate, alpha))

    def constraint(self, feature: Feature) -> Constraint:
        return without_pole(self.estimate, feature)

    def tuned(
        self,
        settings: Settings,
        scale: NaturalScale,
        constraints: list[Constraint],
        simulate: Simulate,
    ) -> tuple[Approximation, list[Marginal]]:
        estimate, seed, line = self.estimate, stream(settings.seed, "joint"), None
        if estimate.dimension == 1:
            # With no nuisance, the profile IM of the coordinate itself is the joint one.
            axis = Constraint.coordinate(estimate.chart, 0, estimate.scale[0])
            line = profile_bootstrap(estimate, axis, 0, settings, seed)
        replicates = settings.replicates
        if is_listed := self.is_exact(settings):
            replicates = -(-replicates // DRAWS_SHARE)
        tuning = Tuning(estimate, scale, settings.alpha, replicates, seed, line, is_listed)
        if line is not None:
            (joint,) = simulate([settings.family.tune(tuning)], [line.constraint])
            return joint, simulate(self.marginals(constraints, settings, joint), constraints)
        procedures = [settings.family.tune(tuning), *self.marginals(constraints, settings, None)]
        joint, *marginals = simulate(procedures, constraints)
        return joint, marginals

    def marginals(
        self, constraints: Sequence[Constraint], settings: Settings, joint: Approximation | None
    ) -> list[Procedure[Marginal]]:
        estimate = self.estimate
        known = [
            is_identified(estimate.problem, constraint.features[0]) for constraint in constraints
        ]
        moving = [
            k for k, constraint in enumerate(constraints) if constraint.moving.size and known[k]
        ]
        traced = estimate.survey.paths([constraints[k].features[0] for k in moving])
        paths = dict(zip(moving, traced, strict=True))

        def procedure(index: int, constraint: Constraint) -> Procedure[Marginal]:
            marginal, feature = (yield from as_traced(index, constraint)), constraint.features[0]
            return feature.expanded(marginal) if isinstance(feature, Compressed) else marginal

        def as_traced(index: int, constraint: Constraint) -> Procedure[Marginal]:
            if not known[index]:
                return unidentified(estimate, constraint.features[0])
            if not constraint.moving.size:
                return Marginal.constant(float(constraint.values(estimate.mle[None])[0, 0]))
            profile = TracedProfile(estimate, paths[index])
            if test := self.exact_test(constraint, settings):
                with suppress(TooMany):
                    return exact_marginal(profile, test, settings)
            shared = from_the_only_coordinate(joint, profile, settings)
            return shared or (yield from calibrated_marginal(profile, constraint, index, settings))

        return [procedure(index, constraint) for index, constraint in enumerate(constraints)]

    def constrained_maxima(
        self, features: Sequence[Feature], values: Array
    ) -> tuple[Constraint, Array, Array]:
        constraint = constraint_on(self.estimate, *features)
        return constraint, *constrained_maxima(Regions(self.estimate, constraint, values, values))

    joint_marginal = staticmethod(joint_marginal)
    pair = staticmethod(pair_contour)
    possibility = staticmethod(joint_possibility)
    equalities = possibility_of_equalities
    expectation = staticmethod(choquet_integral)
