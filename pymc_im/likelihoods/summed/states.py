"""Draw a model's discrete latents: given the data, or afresh to see whether they reach a cap."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array, in_batches
from pymc_im.compiler.graphs import guard_parameters
from pymc_im.compiler.program import Program, batched_program
from pymc_im.engine.core.problem import Data, SimulationError
from pymc_im.likelihoods.compiled import CompiledModel
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.model.space import Space

CAPPED_COUNTS = 0.2  # at the cap in a mean data set; the sum then lacks 0.1 of log-likelihood
CAP_DRAWS = 64  # over which that mean is taken
TABLE_NUMBERS = 2**22  # in the widest table of a batch of draws, at most


class States:
    """`parameters` are always a point's or a batch's coordinates, split into blocks."""

    def __init__(self, compiled: CompiledModel, fixed: Mapping[Variable, Any]) -> None:
        self._compiled, self._fixed = compiled, fixed

    def drawn(
        self, parameters: Sequence[Array], u: Array, raw: Data, rng: np.random.Generator
    ) -> list[Array]:
        """Draw for each row, given the continuous latents `u` and the data."""
        summation, joint, count = self._compiled.summation, self._compiled.joint, len(parameters[0])
        if summation is None:
            return []
        data = [np.broadcast_to(array, (count, *array.shape[1:])) for array in raw]
        arguments = [*parameters, *(joint.latents.split(u) if joint else ()), *data]
        parts = in_batches(count, self._compiled.density.widest, TABLE_NUMBERS)
        states = [summation.drawn(self._tables(*(a[k] for a in arguments)), rng) for k in parts]
        return summation.split(np.concatenate(states))

    def reach_caps(self, space: Space, z: Array) -> Array:
        if not self._compiled.discrete.capped:
            return np.zeros(len(z), bool)
        return np.array([self._reach_caps(space.split(point)) for point in z], bool)

    def _reach_caps(self, parameters: Sequence[Array]) -> bool:
        try:
            drawn = self._counts(parameters, [], CAP_DRAWS, np.random.default_rng(0))
        except SimulationError:
            return True
        caps = self._compiled.discrete.capped.values()
        reached = sum(np.count_nonzero(x >= cap) for x, cap in zip(drawn, caps, strict=True))
        return bool(reached > CAPPED_COUNTS * CAP_DRAWS)

    @cached_property
    def _tables(self) -> Program:
        compiled = self._compiled
        assert compiled.summation is not None
        latents = compiled.joint.latents.inputs if compiled.joint else ()
        tables = guard_parameters([step.values for step in compiled.summation.steps])
        inputs = [*compiled.space.inputs, *latents, *compiled.outcomes.values()]
        return batched_program(inputs, tables, self._fixed)

    @cached_property
    def _counts(self) -> GraphSampler:
        compiled = self._compiled
        draws = compiled.drawing(list(compiled.discrete.capped))
        return GraphSampler(compiled.space.inputs, [], draws, self._fixed)
