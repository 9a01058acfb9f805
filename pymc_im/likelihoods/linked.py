"""A model with its data and its problem: what a fit and the queries work on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import Data, DataSets, Problem
from pymc_im.likelihoods.adjustments import Adjustments
from pymc_im.likelihoods.bootstrap import settled
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.fidelity import require_agreement
from pymc_im.likelihoods.latent.laplace import LaplaceLikelihood
from pymc_im.likelihoods.simulator import ModelSimulator
from pymc_im.likelihoods.summed.states import States

PROBE_WIDTH = 0.3  # evaluators are compared this close to the start, relative to its size
WIDEST_PROBE = 3  # the largest size that counts


class Reference(NamedTuple):
    """Our values at a batch of points, and PyMC's own graph for them, with its other inputs."""

    ours: Callable[[Array], list[Array]]
    graph: Variable
    given: Mapping[Variable, Array]


@dataclass(frozen=True)
class LinkedModel(ModelData):
    """`laplace` is there for any continuous latents. `whole_labels` include pinned coordinates."""

    problem: Problem
    simulator: ModelSimulator
    laplace: LaplaceLikelihood | None
    references: list[Reference]
    adjustments: Adjustments
    whole_labels: list[str]

    @property
    def validity(self) -> str:
        """The guarantee that a result states."""
        if self.roles.limits:
            return "approximate: finite-sample given the censoring law, which is estimated"
        if self.roles.losses:
            return "asymptotic: calibrated by the bootstrap, so not guaranteed in small samples"
        return "finite-sample, up to the approximation's error"

    @property
    def probes(self) -> Array:
        """Points at which evaluators are compared: the first start, and two beside it."""
        noise = np.random.default_rng(0).normal(
            0, PROBE_WIDTH, (1, self.problem.dimension)
        ) * np.array([[0], [1], [-1]])
        start = np.nan_to_num(self.problem.coordinates.starts[0])
        return start + noise * np.where(
            self.space.logarithmic, 1, np.minimum(np.abs(start) + 1 / 2, WIDEST_PROBE)
        )

    def with_coordinates(self, **changes: Any) -> "LinkedModel":
        coordinates = replace(self.problem.coordinates, **changes)
        return replace(self, problem=replace(self.problem, coordinates=coordinates))

    def with_outcomes(self, outcomes: Data) -> "LinkedModel":
        """Return the same model for another data set, given as a batch of one."""
        data = ModelData(self.compiled, self.space, self.fixed, outcomes)
        simulator, likelihood = replace(self.simulator, data=data), self.problem.likelihood
        problem = replace(
            self.problem,
            simulate=simulator,
            outcomes=outcomes,
            observed=likelihood.prepare(outcomes),
            explain_impossible=partial(
                data.explain_impossible, likelihood.errors, self.problem.cost.row_size
            ),
        )
        return replace(self, outcomes=outcomes, simulator=simulator, problem=problem)

    def settled(self, starts: Sequence[Array]) -> Problem:
        """Return the problem to fit. A loss's needs its minimiser, sought also from `starts`."""
        return settled(self.problem, self, starts) if self.roles.losses else self.problem

    def require_faithful(self, points: Array) -> None:
        """Check what we evaluate against PyMC's own graphs, at these points."""
        name, size = f"the likelihood of {self.data_names}", self.problem.cost.row_size
        for ours, graph, given in self.references:
            arguments = partial(self._arguments, given)
            require_agreement(name, ours, graph, arguments, points, size)

    def draw_latents(self, z: Array, observed: DataSets, rng: np.random.Generator) -> Array:
        """Draw the continuous latents' coordinates, given the data and each row of `z`."""
        if self.laplace is None:
            return np.empty((len(z), 0))
        if self.adjustments.on_grid:
            observed = self.laplace.prepare(self.outcomes)
        cost = self.problem.cost
        pieces = min(len(z), 1 + len(z) * cost.row_size // cost.block_size)
        return np.concatenate(
            [self.laplace.draw(part, observed, rng) for part in np.array_split(z, pieces)]
        )

    def draw_states(self, z: Array, u: Array, raw: Data, rng: np.random.Generator) -> list[Array]:
        """Draw the discrete latents given each row of `z`, of the other latents and of the data."""
        return self._states.drawn(self.space.split(z), u, raw, rng)

    @cached_property
    def _states(self) -> States:
        return States(self.compiled, self.fixed)

    def _arguments(self, given: Mapping[Variable, Array], z: Array) -> dict[Variable, Any]:
        parameters = zip(self.space.inputs, self.space.split(z), strict=True)
        return {**self.fixed, **given, **dict(parameters)}
