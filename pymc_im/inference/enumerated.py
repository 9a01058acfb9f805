"""The observed fit where some parameters are discrete."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from pymc_im.arrays import Array
from pymc_im.discrete.cells import Cells, find_cells
from pymc_im.discrete.envelope import Envelope
from pymc_im.discrete.features import TRIED_CELLS, CellConstraint
from pymc_im.discrete.joint import CellApproximation, tuned
from pymc_im.discrete.maximiser import EnumeratedMaximiser
from pymc_im.discrete.regions import cell_possibility, cell_surface, joint_cell_marginal
from pymc_im.discrete.steps import Steps, calibrated
from pymc_im.engine.calibration.marginals import Marginal, StepMarginal
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.logic import Formula
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.probing import COMPARED_AT, probe_points
from pymc_im.engine.replicates.maximiser import Maximiser, Strategy
from pymc_im.engine.replicates.simulation import Procedure, stream
from pymc_im.errors import ModelError, listed
from pymc_im.families.base import Approximation, Family, NaturalScale, State
from pymc_im.families.likelihood import Likelihood, restored_null
from pymc_im.inference.front import IM, Bound, Integrand, ObservedFit, PairContour, Simulate
from pymc_im.inference.marginals import calibrated_marginal, profile_bootstrap
from pymc_im.settings import Settings

DIED_AWAY = 2e-3  # a marginal whose grid ends with a higher contour does not close on that side


class EnumeratedFit(ObservedFit):
    estimate: Cells
    serves_batches = False

    @classmethod
    def find(cls, problem: Problem, starts: Sequence[Array] = ()) -> Self:
        return cls(*find_cells(problem, starts))

    @classmethod
    def restored(
        cls, saved: Estimate, family: Family, scale: NaturalScale, state: State
    ) -> tuple[Self, Approximation]:
        """Find the branches again. The saved estimate and its axes stay: they place the design."""
        cells = find_cells(saved.problem, [saved.mle])[0]
        cells = replace(cells, mle=saved.mle, covariance_root=saved.covariance_root)
        return cls(cells), CellApproximation(cells, restored_null(state, cells.dimension), state)

    def maximiser(self, strategy: Strategy) -> EnumeratedMaximiser:
        return EnumeratedMaximiser(self.estimate, strategy)

    def piloted(self, alpha: float) -> Maximiser:
        return self.maximiser(Strategy()).piloted()

    def constraint(self, feature: Feature) -> CellConstraint:
        return CellConstraint.probed(self.estimate, feature)

    @property
    def probe_points(self) -> Array:
        """Two features may differ in a single cell."""
        cells = self.estimate
        count = int(np.clip(len(cells.statistics), COMPARED_AT, TRIED_CELLS))
        places = np.resize(cells.branches.points, (count, cells.dimension))
        return np.where(cells.free, probe_points(cells, count), places)

    def tuned(
        self,
        settings: Settings,
        scale: NaturalScale,
        constraints: list[Constraint],
        simulate: Simulate,
    ) -> tuple[Approximation, list[Marginal]]:
        cells = self.estimate
        if not isinstance(settings.family, Likelihood):
            raise ModelError(
                f"The {settings.family.name} family has no place for the discrete parameter "
                f"{listed(cells.problem.labels[k] for k in cells.columns)}. Use "
                'family="likelihood".'
            )
        tuning = tuned(cells, settings.alpha, settings.replicates, stream(settings.seed, "joint"))
        joint, *marginals = simulate(
            [tuning, *self.marginals(constraints, settings, None)], constraints
        )
        return joint, marginals

    def marginals(
        self, constraints: Sequence[Any], settings: Settings, joint: Approximation | None
    ) -> list[Procedure[Marginal]]:
        return [
            self._marginal(constraint, index, settings)
            for index, constraint in enumerate(constraints)
        ]

    def _marginal(
        self, constraint: CellConstraint, index: int, settings: Settings
    ) -> Procedure[Marginal]:
        cells, alpha = self.estimate, settings.alpha
        if not constraint.is_discrete:
            profile = Envelope(cells, constraint)
            return (yield from calibrated_marginal(profile, constraint, index, settings))
        steps = Steps.of(cells, constraint)
        table = wilks = steps.large_sample()
        if settings.replicates and len(steps.values) > 1:
            sampler = profile_bootstrap(
                cells, constraint, index, settings, stream(settings.seed, "marginal")
            )
            table = yield from calibrated(steps, sampler, settings.replicates)
        return replace(steps.marginal(table, alpha), wilks=steps.marginal(wilks, alpha))

    def constrained_maxima(
        self, features: Sequence[Feature], values: Array
    ) -> tuple[Constraint, Array, Array]:
        if len(features) > 1:
            raise ValueError(
                "With discrete parameters, `exact` points need a single feature. Leave it out."
            )
        if (constraint := self.constraint(features[0])).is_discrete:
            steps = Steps.of(self.estimate, constraint)
            nearest = np.argmin(np.abs(np.clip(values, *steps.runs.T) - values), axis=1)
            return constraint, steps.points[nearest], steps.statistics[nearest]
        profile = Envelope(self.estimate, constraint)
        levels = np.interp(values[:, 0], profile.values_and_limits()[0], profile.levels)
        return constraint, *profile.solve(levels)

    def joint_marginal(self, approximation: Any, feature: Feature, alpha: float) -> Marginal:
        return joint_cell_marginal(approximation, self.constraint(feature), alpha)

    def pair(self, im: IM, features: Sequence[Feature], method: str) -> PairContour:
        joint = cast(CellApproximation, im.approximation)
        grids, contour, discrete = cell_surface(joint, features, im.settings.alpha)
        xi = float(np.median(joint.state["xi"][1]))
        return PairContour(grids, contour, xi, None, {"method": "joint", "discrete": discrete})

    def possibility(
        self, approximation: Any, features: Sequence[Feature], formula: Formula
    ) -> Bound:
        return Bound(*cell_possibility(approximation, features, formula))

    def expectation(self, im: IM, integrand: Integrand, side: int) -> Bound:
        return Bound(_from_marginal(integrand.joint_marginal(), side))


def _from_marginal(marginal: Marginal, side: int) -> float:
    """Integrate on the marginal's own grid."""
    values, contour = side * marginal.values[::side], marginal.contour[::side]
    beyond = np.maximum.accumulate(contour[::-1])[::-1]
    if np.isinf(marginal.limits[::side][1]) and beyond[-1] > DIED_AWAY:
        return side * np.inf
    kept = (values >= side * marginal.mle) & np.isfinite(values)
    values, beyond = np.r_[side * marginal.mle, values[kept]], np.r_[1, beyond[kept]]
    heights = beyond[1:] if isinstance(marginal, StepMarginal) else (beyond[1:] + beyond[:-1]) / 2
    return float(marginal.mle + side * np.diff(values) @ heights)
