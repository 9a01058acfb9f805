"""Calibrate a variable that may depend on latents or on new data."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.prediction.ends import EndpointSolver
from pymc_im.engine.prediction.limits import limits, marginals
from pymc_im.engine.prediction.predictands import Centres
from pymc_im.engine.prediction.rows import Effort, RowDistributions
from pymc_im.errors import ModelError, warn
from pymc_im.expressions.features import Element
from pymc_im.inference.curves import curve_marginals
from pymc_im.model.observations import with_gaps
from pymc_im.prediction.identified import identified_rows
from pymc_im.prediction.inputs import Inputs, require_predictable
from pymc_im.prediction.new_data import NewData
from pymc_im.prediction.predictands import ModelPredictands
from pymc_im.prediction.scenario import Scenario, scenario_of
from pymc_im.queries.contours import DEFAULT_REPLICATES
from pymc_im.queries.fitted import Fitted


def scenario_at(
    fitted: Fitted, name: str, variable: Variable, data: NewData, new: Collection[Variable] = ()
) -> Scenario:
    space, estimate = fitted.linked.space, fitted.estimate
    natural = space.natural(estimate.z[None])
    gapped = with_gaps(data.model, name)
    target = variable if gapped is None else gapped.whole
    require_predictable(fitted.linked, name, target, bool(gapped))
    inputs = Inputs(name, target, fitted.linked.roles, data, new)
    point = {block.rv: natural[block.name][0] for block in space.blocks}
    scenario = scenario_of(inputs, point)
    for concern in inputs.concerns(point, bool(scenario.continued)):
        warn(concern)
    return scenario


@dataclass(frozen=True)
class Rows:
    """The elements of a scenario's variable at these flat `places`."""

    fitted: Fitted
    name: str
    scenario: Scenario
    places: Array

    def limits(self, level: float, tails: str, together: bool) -> tuple[Array, Array]:
        """Return the estimates, the lower and the upper ends, and then which ends are doubtful."""
        if not self._is_identified.all():
            return self._with_unidentified(level, tails, together)
        if not self.fitted.fit.serves_batches:
            return self._one_by_one(level, tails, together and len(self.places) > 1)
        centres, together = self._centres, together and len(self.places) > 1
        if not self._predictands.is_random:
            together &= len(centres.numbers) > 1
            if not together and 0 < len(centres.numbers) <= OPTIONS.sampled_rows:
                return self._from_profiles(level, tails)
            for element in (
                self._elements(centres.numbers) if self._predictands.is_piecewise else ()
            ):
                element.require_continuous(self.fitted.estimate)
        found = limits(self._nulls(level, together), level, tails)
        table = self._predictands.natural(np.r_[[centres.estimates], found.ends])
        # A link that ignores its input makes nothing of an infinite one.
        return np.where(np.isnan(table), table[0], table), found.doubtful

    @cached_property
    def _is_identified(self) -> Array:
        return identified_rows(self.fitted.linked, self.scenario)[self.places]

    def _whole_range(self) -> Array:
        """Return an arbitrary estimate of each row, and the ends of its support."""
        known = self._is_identified
        warn(
            f"The data do not identify {np.count_nonzero(~known):,} of the {len(known):,} elements "
            f"of {self.name}, as for a level that was never seen. Those get their whole support."
        )
        ends = np.outer([-np.inf, np.inf], np.ones(len(known)))
        return self._predictands.natural(np.r_[[self._centres.estimates], ends])

    def _with_unidentified(self, level: float, tails: str, together: bool) -> tuple[Array, Array]:
        table, known = self._whole_range(), self._is_identified
        doubtful = np.zeros(table[1:].shape, bool)
        if known.any():
            others = replace(self, places=self.places[known])
            table[:, known], doubtful[:, known] = others.limits(level, tails, together)
        return table, doubtful

    def _one_by_one(self, level: float, tails: str, together: bool) -> tuple[Array, Array]:
        """With discrete parameters, each distinct row has a profile of its own."""
        if together:
            raise ValueError(
                "With discrete parameters there is no simultaneous band. Leave `simultaneous` out."
            )
        elements = self._elements(np.arange(len(self.places)))
        values = elements[0].expression(self.fitted.probes).reshape(len(self.fitted.probes), -1)
        _, rows, entries = np.unique(values[:, self.places], True, True, axis=1)
        fitted, distinct = self.fitted, [elements[k] for k in rows]
        constraints: list[Any] = list(map(fitted.fit.constraint, distinct))
        if len(rows) <= OPTIONS.sampled_rows or any(own.is_discrete for own in constraints):
            table, doubts = _ends(fitted.profiles(distinct, tails), level)
        else:
            distinct[0].require_continuous(fitted.estimate)
            cells: Any = fitted.estimate
            found = curve_marginals(cells, constraints, fitted.settings, fitted.simulate)
            tables, marks = zip(
                *(
                    _ends([m.with_tails(tails) for m in own], level)
                    for own in zip(*found, strict=True)
                ),
                strict=True,
            )
            table, doubts = np.max(tables, axis=0), np.any(marks, axis=0)
            table[1] = np.min(tables, axis=0)[1]
        return table[:, entries.ravel()], doubts[:, entries.ravel()]

    def marginals(self, tails: str) -> list[Marginal]:
        if not (known := self._is_identified).all():
            others = iter(
                replace(self, places=self.places[known]).marginals(tails) if known.any() else ()
            )
            rows = zip(known, self._whole_range().T, strict=True)
            return [
                next(others) if own else Marginal.unidentified(row[1:], row[0]) for own, row in rows
            ]
        found = marginals(self._nulls(self.fitted.settings.alpha, False), tails)
        columns = [np.r_[m.mle, m.limits, m.mle - m.se, m.mle + m.se, m.values] for m in found]
        table = self._predictands.natural(np.array(columns).T).T
        return [
            replace(m, mle=row[0], limits=row[1:3], se=(row[4] - row[3]) / 2, values=row[5:])
            for m, row in zip(found, table, strict=True)
        ]

    @cached_property
    def _predictands(self) -> ModelPredictands:
        fitted, estimate = self.fitted, self.fitted.estimate
        model, z = fitted.features.model, estimate.z
        return ModelPredictands(self.name, model, fitted.linked, self.scenario, self.places, z)

    @cached_property
    def _centres(self) -> Centres:
        centres = Centres.of(self.fitted.estimate, self._predictands)
        if (undefined := np.flatnonzero(~np.isfinite(centres.estimates))).size:
            raise ModelError(
                f"{self.name} is not finite at the estimate in {len(undefined):,} of its rows, the "
                f"first being row {undefined[0]}. Check that the data keep it in range."
            )
        return centres

    def _nulls(self, level: float, together: bool) -> RowDistributions:
        fitted, settings = self.fitted, self.fitted.settings
        # A band has no large-sample distribution that could be looked up.
        replicates = settings.replicates or DEFAULT_REPLICATES * together
        supremum = settings.nuisance == "sup"
        effort = Effort(level, replicates, supremum, settings.seed, fitted.maximiser, fitted.run)
        return RowDistributions(
            EndpointSolver(fitted.estimate, self._predictands, self._centres), effort, together
        )

    def _elements(self, rows: Array) -> list[Element]:
        expression = self.fitted.features.expression(self.scenario.variable)
        return [Element(expression, place, self.name) for place in self.places[rows]]

    def _from_profiles(self, level: float, tails: str) -> tuple[Array, Array]:
        """A few functions of the parameters each get a marginal of their own."""
        centres = self._centres
        found = self.fitted.profiles(self._elements(centres.numbers), tails)
        table, doubts = (array[:, centres.entries] for array in _ends(found, level))
        varies, known = centres.entries >= 0, self._predictands.natural(centres.estimates[None])
        return np.where(varies, table, known), doubts & varies


def _ends(marginals: list[Marginal], level: float) -> tuple[Array, Array]:
    table = np.array([[m.mle, *m.interval(level)] for m in marginals]).T
    return table, np.array(
        [[end in m.unverified(level) for m in marginals] for end in ("lower", "upper")]
    )
