"""A log-likelihood that is one compiled graph of the parameters and the data."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.density import Density
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.rounding import rounding_error
from pymc_im.compiler.tally import tallied
from pymc_im.engine.core.problem import Data, DataSets, LogLikelihood
from pymc_im.engine.cost import BLOCK_SIZE, Work
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.isolation import isolating_errors

WIDE_STEP = 6  # blocks shrink for a step, as on a covariance, over this many times the data's size


class GraphLikelihood(LogLikelihood):
    """`linking` holds the fixed inputs of its programs, and may also say how to run them."""

    def __init__(
        self,
        data: ModelData,
        density: Density,
        row_size: int,
        linking: Mapping[Variable, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.data, self.space, self.density = data, data.space, density
        self.row_size, self.linking, self.errors = row_size, linking, list[str]()
        self._is_native = bool(options)
        self._prepare = batched_program(*density.prepare, data.fixed)
        self._value = density.link([0], linking, options)
        self._gradient = density.link(range(len(density.outputs)), linking, options)

    @property
    def block_size(self) -> int:
        return int(BLOCK_SIZE * min(1, WIDE_STEP * self.row_size / self.density.widest))

    def prepare(self, raw: Data, latents: Data = ()) -> DataSets:
        return DataSets(in_blocks(self._prepare, raw, self.row_size), np.arange(len(raw[0])))

    @isolating_errors
    def value(self, z: Array, data: DataSets) -> Array:
        return self._value(*self.space.split(z), *data.arrays)[0]

    @isolating_errors
    def with_gradient(self, z: Array, data: DataSets) -> tuple[Array, Array]:
        value, *gradient = self._gradient(*self.space.split(z), *data.arrays)
        return value, self.space.join(gradient)

    @isolating_errors
    def rounding_error(self, z: Array, data: DataSets) -> Array:
        arguments = *self.space.split(z), *data.arrays
        return rounding_error(*(run(*arguments)[0] for run in self._perturbed))

    @cached_property
    def _perturbed(self) -> list[Program]:
        density = self.density
        program = batched_program(density.inputs, density.outputs[:1], self.linking)
        return [program, *(program.perturbed(way) for way in (0, 1))]

    def work(self, z: Array, data: DataSets) -> Work:
        if self._is_native:
            # A backend's work cannot be seen, so the interpreter's stands for it.
            interpreted = GraphLikelihood(self.data, self.density, self.row_size, self.linking, {})
            return interpreted.work(z, data)
        return counted_work(self, self.data.compiled.has_gradient, z, data)

    def by_element(self, raw: Data) -> Callable[[Array], Array] | None:
        if self.data.roles.hidden:
            return None
        prepare, terms = self._by_element
        data = prepare(*raw)

        def at(z: Array) -> Array:
            found = [x.reshape(len(x), -1) for x in terms(*self.space.split(z), *data)]
            return found[0] if len(found) == 1 else np.concatenate(found, axis=1)

        return at

    @cached_property
    def _by_element(self) -> tuple[Program, Program]:
        density = self.data.compiled.by_element
        return batched_program(*density.prepare, self.data.fixed), density.link_at_one_point(
            self.data.fixed
        )


def in_blocks(prepare: Program, raw: Data, row_size: int) -> Data:
    """Prepare data sets a few at a time, which bounds the memory of the temporaries."""
    count, step = len(raw[0]), max(1, 2 * BLOCK_SIZE // row_size)
    prepared: list[Array] = []
    for first in range(0, count, step):
        parts = prepare(*(array[first : first + step] for array in raw))
        prepared = prepared or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(prepared, parts, strict=True):
            whole[first : first + step] = part
    return tuple(prepared)


def counted_work(likelihood: LogLikelihood, has_gradient: bool, z: Array, data: DataSets) -> Work:
    evaluate = likelihood.with_gradient if has_gradient else likelihood.value
    # The first call also links the program.
    evaluate(z[None], data)
    with tallied() as tally:
        evaluate(z[None], data)
    return Work(tally.calls, tally.numbers * (1 if has_gradient else 1 + 2 * len(z)))
