"""The elements of a scenario's variable, as the engine's predictands."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_im.arrays import Array
from pymc_im.compiler.elements import with_known_shapes
from pymc_im.compiler.graphs import depends_on, is_piecewise, is_random
from pymc_im.compiler.reference import BY_PYTENSOR
from pymc_im.engine.core.problem import Data, SimulationError
from pymc_im.engine.prediction.predictands import Predictands
from pymc_im.errors import ModelError, warn
from pymc_im.likelihoods.fidelity import (
    EvaluatorMismatch,
    Reference,
    mismatch_message,
    require_agreement,
)
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.likelihoods.shown import are_counts
from pymc_im.model.joint_axes import core_axes
from pymc_im.prediction.extension import Extension
from pymc_im.prediction.links import peeled
from pymc_im.prediction.outcomes import Outcome, Scale, outcome_graphs
from pymc_im.prediction.residuals import Residuals
from pymc_im.prediction.rows import RowGraphs, RowPrograms
from pymc_im.prediction.scenario import Scenario

DRAWS = 64  # at the estimate, which show an outcome's scale
DRAWN_NUMBERS = 500  # more are drawn until they hold so many numbers


class ModelPredictands(Predictands):
    """Row k is the element at the flat position `places[k]`, inside any link, made to rise."""

    def __init__(
        self,
        name: str,
        model: Any,
        linked: LinkedModel,
        scenario: Scenario,
        places: Array,
        z: Array,
    ) -> None:
        """`z` is the estimate."""
        roles, shape = linked.roles, scenario.shapes[scenario.variable]
        self._name, self._linked, self._places, self.count = name, linked, places, len(places)
        hidden = [*roles.latent, *scenario.fresh, *scenario.continued.values()]
        # A new latent is left to Laplace's method, which stays well scaled as its variance ends.
        outcomes = [
            rv
            for rv, original in scenario.fresh.items()
            if not core_axes(rv) and (original not in roles.latent or rv.type.dtype != "float64")
        ]
        random = [*hidden, *roles.parameters, *roles.observed]
        inner, self._link = peeled(scenario.variable, shape, random, outcomes)
        self._signs, self.is_noisy = self._link.signs.ravel()[places], inner in outcomes
        self.is_random = bool(depends_on([inner], hidden, False))
        extension = Extension(model, linked, scenario, inner, self.is_noisy)
        self._simulator = extension.simulator() if self.is_random else None
        graphs = self._graphs(extension, shape, z)
        # A function of the parameters keeps the observed values, as any feature does.
        fixed = linked.fixed if self.is_random else {**linked.fixed, **linked.data_inputs}
        programs = RowPrograms(graphs, fixed)
        self._residuals = Residuals(
            programs, extension.conditional, None, places, linked.problem.cost.row_size
        )
        self.observed = self.prepare(linked.outcomes)
        self.is_piecewise = is_piecewise(graphs.outputs, linked.space.inputs)
        if self.is_noisy:
            draws = self._at_estimate(z, max(DRAWS, DRAWN_NUMBERS // self.count))[1]
            draws = draws.astype(int) if are_counts(inner, draws) else draws
            outcome = Outcome(programs, self.observed[: len(programs.used)], places, z, draws)
            self._residuals = replace(self._residuals, outcome=outcome)
        elif self.is_random:
            self._require_continuous(z)
        else:
            self._check_evaluator(graphs, fixed, z)

    def residuals(self, z: Array, data: Data, rows: Array, values: Array) -> tuple[Array, Array]:
        signs = self._signs[rows]
        residuals, variances = self._residuals(z, data, rows, signs * values)
        return signs[:, None] * residuals, variances

    def prepare(self, raw: Data) -> Data:
        return self._residuals.prepare(raw)

    def simulate(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Data, Array]:
        if self._simulator is None:
            truths = np.broadcast_to(self._signs * self._values(z[None]), (size, self.count))
            return *self._linked.problem.simulate.with_latents(z, size, rng), truths
        raw, draws = self._drawn(z, size, rng)
        return raw, (), self._signs * self._scale.drawn(draws.astype(float), rng)

    def natural(self, values: Array) -> Array:
        """Put values, with a last axis over the rows, on the variable's own scale."""
        inner, outcome = self._scale.natural(self._signs * values), self._residuals.outcome
        if outcome is not None and np.isinf(values).any():
            inner = np.where(np.isinf(values), np.clip(inner, *outcome.edges), inner)
        whole = np.zeros((len(values), self._link.signs.size))
        whole[:, self._places] = inner
        outer = self._link(whole.reshape(len(values), *self._link.signs.shape))
        return outer.reshape(len(values), -1)[:, self._places]

    @property
    def _scale(self) -> Scale:
        return self._residuals.outcome.scale if self._residuals.outcome else Scale.LINEAR

    def _graphs(self, extension: Extension, shape: tuple[int, ...], z: Array) -> RowGraphs:
        space = self._linked.space
        data = self._linked.data_inputs
        value = pt.dscalar()
        graph = extension.graph()
        latents = extension.conditional.latents if extension.conditional else None
        sample = {**data, value: np.ones(()), **space.by_input(z)}
        if latents:
            sample |= latents.by_input(np.zeros(latents.size))
        outputs = (
            outcome_graphs(graph, value, shape) if self.is_noisy else [pt.cast(graph, "float64")]
        )
        outputs = with_known_shapes(outputs, {**self._linked.fixed, **sample})
        if any(map(is_random, ancestors(outputs))):
            raise ModelError(
                f"{self._name} depends on a random variable that is not in this model. Build it "
                "from the model's own, and give any new one a name."
            )
        varying = list(data) if self.is_random else []
        return RowGraphs(self._name, outputs, shape, space, latents, varying, value, sample)

    def _values(self, z: Array) -> Array:
        """Evaluate rows that are not random."""
        rows = np.tile(np.arange(self.count), (len(z), 1))
        return -self._residuals(z[:, None], (), rows, np.zeros(rows.shape))[0, :, 0]

    def _drawn(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Array]:
        assert self._simulator is not None
        raw, (draws,) = self._linked.simulator.together(self._simulator, z, size, rng)
        return raw, draws.reshape(size, -1)[:, self._places]

    def _at_estimate(self, z: Array, size: int) -> tuple[Data, Array]:
        try:
            return self._drawn(z, size, np.random.default_rng(0))
        except SimulationError as error:
            raise ModelError(
                f"{self._name} cannot be simulated at the estimate on these data ({error}). Check "
                "that they keep its parameters in range, such as a scale above zero."
            ) from error

    def _require_continuous(self, z: Array) -> None:
        """A row that the latents seem not to move must be known exactly."""
        (raw, draws), rows = self._at_estimate(z, DRAWS), np.tile(np.arange(self.count), (DRAWS, 1))
        found = self._residuals(
            np.tile(z, (DRAWS, 1, 1)), self.prepare(raw), rows, draws.astype(float)
        )
        residuals, variances = found[:, :, 0]
        is_known = np.isclose(draws - residuals, draws).all(axis=0)
        if draws.dtype.kind != "f" or np.any(np.all(variances == 0, axis=0) & ~is_known):
            raise ValueError(
                f"{self._name} jumps as the latents change, so it has no contour to follow. Use a "
                "continuous expression."
            )

    def _check_evaluator(self, graphs: RowGraphs, fixed: Any, z: Array) -> None:
        """Only rows that are not random need it, since the simulator gives the others' truth."""
        space, graph = self._linked.space, pt.as_tensor(graphs.outputs[0]).ravel()[self._places]

        reference = Reference(lambda z: [self._values(z)], graph, fixed)
        probes = np.r_[[z], self._linked.probes[1:2]]
        try:
            require_agreement(reference, self._name, space, probes, self.count)
        except EvaluatorMismatch:
            warn(mismatch_message(self._name))
            programs = RowPrograms(graphs, {**fixed, BY_PYTENSOR: 0.0})
            self._residuals = replace(self._residuals, programs=programs)
