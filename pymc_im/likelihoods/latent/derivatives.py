"""The joint density and its derivatives in the latents, as batched functions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array, Table, in_batches
from pymc_im.compiler.density import widest
from pymc_im.compiler.graphs import depends_on
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.rules.averages import with_mean_outers
from pymc_im.engine.core.problem import Data
from pymc_im.likelihoods.latent.colouring import Colouring
from pymc_im.likelihoods.latent.elimination import Totals
from pymc_im.likelihoods.latent.joint import JointGraphs

# Up to this many seeds are written into the graphs, where they share all other work. More run as
# a longer batch, since each copy takes time to link.
MOST_UNROLLED = 4
LEAST_BY_ROW = 30_000  # numbers in a step for one row's seeds, which repay a call for each row
SEEDED_NUMBERS = 2**18  # the most in such a step, which bounds the memory


@dataclass(frozen=True)
class Batch:
    """Rows of the hoisted work of the parameters, and of prepared data sets."""

    hoisted: Sequence[Array]
    data: Data

    def take(self, rows: Array) -> "Batch":
        if np.array_equal(rows, np.arange(len(self.data[0]))):
            return self
        return Batch(
            [a.take(rows, axis=0) for a in self.hoisted],
            tuple(a.take(rows, axis=0) for a in self.data),
        )


class JointFunction:
    """Some groups of outputs of the joint graphs, of a batch, u, and any vectors v and w."""

    def __init__(self, graphs: JointGraphs, fixed: Mapping[Variable, Any], *groups: str) -> None:
        outputs = [output for group in groups for output in graphs.group(group)]
        self.used = [bool(depends_on(outputs, [v])) for v in graphs.density.inputs]
        self.program = batched_program(graphs.density.inputs, outputs, fixed)
        self.split = graphs.latents.split

    def __call__(
        self, batch: Batch, u: Array, v: Array | None = None, w: Array | None = None
    ) -> list[Array]:
        """If `v` has several rows for each of `u`, they follow one another."""
        parts = self.split(u)
        directions = [part for x in (v, w) for part in (parts if x is None else self.split(x))]
        count, first = len(u if v is None else v), len(batch.hoisted) + len(parts)
        arguments = [*batch.hoisted, *parts, *directions, *batch.data]
        for index in range(len(arguments)) if count > len(u) else ():
            if self.used[index] and not first <= index < first + len(directions):
                arguments[index] = arguments[index].repeat(count // len(u), axis=0)
        return self.program.run(count, *arguments)


class RowFunction:
    """One group of outputs, for a single row of a batch and many vectors v and w.

    The row's own work is then done once, and its matrices are not copied for each vector. Over the
    vectors, only the mean of ``third order`` is right.
    """

    def __init__(self, graphs: JointGraphs, fixed: Mapping[Variable, Any], group: str) -> None:
        inputs, (v, w), self._split = graphs.density.inputs, graphs.vectors, graphs.latents.split
        outputs = with_mean_outers(graphs.group(group), v, w)
        self._program = Program(inputs, outputs, fixed, [x in (*v, *w) for x in inputs])
        self._width = max(widest(v, graphs.group("curvature")), graphs.latents.size)

    def __call__(
        self, batch: Batch, row: int, u: Array, v: Array, w: Array
    ) -> Iterator[list[Array]]:
        """Yield the outputs for a few of the vectors at a time."""
        own = [*(array[row, ...] for array in batch.hoisted), *self._split(u[row])]
        data = [array[row, ...] for array in batch.data]
        for rows in in_batches(len(v), self._width, SEEDED_NUMBERS):
            vectors = *self._split(v[rows]), *self._split(w[rows])
            yield self._program.run(len(rows), *own, *vectors, *data)


@dataclass
class Expansion(Table):
    """The joint density at `u`, its gradient there, and the listed entries of minus its Hessian."""

    u: Array
    height: Array
    score: Array
    curvature: Array


class Derivatives:
    """Each method takes a batch, and a row of the latents' coordinates `u` for each of its rows."""

    def __init__(self, graphs: JointGraphs, fixed: Mapping[Variable, Any]) -> None:
        self._join, link = graphs.latents.join, partial(JointFunction, graphs, fixed)
        self.value, self._score = link("value"), link("value", "score")
        self._curvature, self._third_order = link("curvature"), link("third order")
        self.gradient = link("value", "gradient")
        self._graphs, self._fixed = graphs, fixed

    def is_by_row(self, seeds: int) -> bool:
        return seeds * max(self._graphs.seed_size, self._graphs.latents.size) >= LEAST_BY_ROW

    @cached_property
    def _row_curvature(self) -> RowFunction:
        return RowFunction(self._graphs, self._fixed, "curvature")

    @cached_property
    def _row_third_order(self) -> RowFunction:
        return RowFunction(self._graphs, self._fixed, "third order")

    def height(self, batch: Batch, u: Array) -> Array:
        return self.value(batch, u)[0]

    def height_and_score(self, batch: Batch, u: Array) -> tuple[Array, Array]:
        height, *score = self._score(batch, u)
        return np.array(height), self._join(score)

    def products(self, batch: Batch, u: Array, seeds: Array) -> Array:
        """Return minus the Hessian times each seed, with shape (row, seed, latent)."""
        if self.is_by_row(len(seeds)):
            rows = (self._row_curvature(batch, row, u, seeds, seeds) for row in range(len(u)))
            products = np.concatenate([self._join(parts) for row in rows for parts in row])
        else:
            products = self._join(self._curvature(batch, u, np.tile(seeds, (len(u), 1))))
        return products.reshape(len(u), len(seeds), -1)


class Seeded(Derivatives):
    """Adds the derivatives that need the whole Hessian, which `colouring` reads."""

    def __init__(
        self,
        graphs: JointGraphs,
        fixed: Mapping[Variable, Any],
        colouring: Colouring,
        totals: Totals,
    ) -> None:
        super().__init__(graphs, fixed)
        self.colouring, self._split = colouring, graphs.latents.split
        self._from_totals = colouring.entries(totals.times(colouring.seeds)[None])
        self.is_unrolled = len(colouring.seeds) <= MOST_UNROLLED
        if self.is_unrolled:
            self._expansion, self._traces = (
                batched_program(inputs, outputs, fixed)
                for inputs, outputs in graphs.unrolled(colouring.seeds)
            )

    def expansion(self, batch: Batch, u: Array) -> Expansion:
        if self.is_unrolled:
            height, *parts = self._expansion(*batch.hoisted, *self._split(u), *batch.data)
            vectors = self._join(parts).reshape(len(u), -1, u.shape[1])
            height, score, products = np.array(height), vectors[:, 0], vectors[:, 1:]
        else:
            height, score = self.height_and_score(batch, u)
            products = self.products(batch, u, self.colouring.seeds)
        entries = self.colouring.entries(products)
        if self._from_totals.any():
            entries -= self._from_totals
        return Expansion(u, height, score, entries)

    def traces(self, batch: Batch, u: Array, matrices: Array) -> list[Array]:
        """Return the gradient of tr(matrix @ curvature), in the smooth hoisted values and in u."""
        weights, seeds = self.colouring.trace_weights(matrices), self.colouring.seeds
        if self.is_unrolled:
            parts = [part for own in weights.swapaxes(0, 1) for part in self._split(own)]
            return self._traces(*batch.hoisted, *self._split(u), *parts, *batch.data)
        if self.is_by_row(len(seeds)):
            rows = (self._row_third_order(batch, k, u, seeds, w) for k, w in enumerate(weights))
            totals = ([sum(map(_total, parts)) for parts in zip(*row, strict=True)] for row in rows)
            return list(map(np.array, zip(*totals, strict=True)))
        found = self._third_order(
            batch, u, np.tile(seeds, (len(u), 1)), weights.reshape(-1, u.shape[1])
        )
        return [np.einsum("ij...->i...", t.reshape(len(u), -1, *t.shape[1:])) for t in found]


def _total(batch: Array) -> Array:
    # What is the same for all rows is not stored for each.
    return batch[0] * len(batch) if batch.strides[0] == 0 else batch.sum(axis=0)
