"""A model with its data and its problem: what a fit and the queries work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_im.arrays import Array, in_batches
from pymc_im.engine.core.problem import Data, DataSets, Problem
from pymc_im.likelihoods.adjustments import Adjustments
from pymc_im.likelihoods.bootstrap import settled
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.fidelity import Reference, require_agreement
from pymc_im.likelihoods.latent.laplace import LaplaceLikelihood
from pymc_im.likelihoods.simulator import ModelSimulator
from pymc_im.likelihoods.summed.states import States

PROBE_WIDTH = 0.3  # evaluators are compared this close to the start, relative to its size
WIDEST_PROBE = 3  # the largest size that counts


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
        noise = np.random.default_rng(0).normal(0, PROBE_WIDTH, self.problem.dimension)
        start = np.nan_to_num(self.problem.coordinates.starts[0])
        sizes = np.where(self.space.logarithmic, 1, np.minimum(np.abs(start) + 1 / 2, WIDEST_PROBE))
        return start + np.outer([0, 1, -1], noise * sizes)

    def with_coordinates(self, **changes: Any) -> "LinkedModel":
        coordinates = replace(self.problem.coordinates, **changes)
        return replace(self, problem=replace(self.problem, coordinates=coordinates))

    def with_outcomes(self, outcomes: Data) -> "LinkedModel":
        """Return the same model for another data set, given as a batch of one."""
        data = ModelData(self.compiled, self.space, self.fixed, outcomes)
        simulator, likelihood = replace(self.simulator, data=data), self.problem.likelihood
        explain = partial(data.explain_impossible, likelihood.errors, self.problem.cost.row_size)
        problem = replace(self.problem, outcomes=outcomes, observed=likelihood.prepare(outcomes))
        problem = replace(problem, simulate=simulator, explain_impossible=explain)
        return replace(self, outcomes=outcomes, simulator=simulator, problem=problem)

    def settled(self, starts: Sequence[Array]) -> Problem:
        """Return the problem to fit. A loss's needs its minimiser, sought also from `starts`."""
        return settled(self.problem, self, starts) if self.roles.losses else self.problem

    def require_faithful(self, points: Array) -> None:
        """Check what we evaluate against PyMC's own graphs, at these points."""
        name, size = f"the likelihood of {self.data_names}", self.problem.cost.row_size
        for reference in self.references:
            reference = reference._replace(given={**self.fixed, **reference.given})
            require_agreement(reference, name, self.space, points, size)

    def draw_latents(self, z: Array, observed: DataSets, rng: np.random.Generator) -> Array:
        """Draw the continuous latents' coordinates, given the data and each row of `z`."""
        if self.laplace is None:
            return np.empty((len(z), 0))
        if self.adjustments.on_grid:
            observed = self.laplace.prepare(self.outcomes)
        parts = in_batches(len(z), self.problem.cost.row_size, self.problem.cost.block_size)
        return np.concatenate([self.laplace.draw(z[rows], observed, rng) for rows in parts])

    def draw_states(self, z: Array, u: Array, raw: Data, rng: np.random.Generator) -> list[Array]:
        """Draw the discrete latents given each row of `z`, of the other latents and of the data."""
        return self._states.drawn(self.space.split(z), u, raw, rng)

    @cached_property
    def _states(self) -> States:
        return States(self.compiled, self.fixed)
