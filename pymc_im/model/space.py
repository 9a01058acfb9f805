"""The parameters of a model, laid out as one flat vector of unconstrained coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import plain, without_compiler
from pymc_im.compiler.program import Program, batched_program
from pymc_im.model.supports import Support, Threshold, Whole

EDGE = 700  # the coordinate that stands for an edge of the support; its exponential is still finite
ROUND_TRIP = 1e-5  # a point in the support comes back this close, as a simplex typed to 5 digits


@dataclass(frozen=True)
class Block:
    """One variable: `z` is its symbolic coordinates and `value` its natural value from them."""

    rv: Variable
    shape: tuple[int, ...]
    support: Support
    z: Any
    value: Any
    place: slice

    @property
    def name(self) -> str:
        return str(self.rv.name)

    @property
    def is_enumerated(self) -> bool:
        return isinstance(self.support, Whole | Threshold)


class Space:
    """Converts between points on the natural scale and rows of coordinates."""

    def __init__(
        self, supports: Mapping[Variable, Support], shapes: Mapping[Variable, tuple[int, ...]]
    ) -> None:
        self._given = {rv: pt.tensor(dtype="float64", shape=shapes[rv]) for rv in supports}
        with without_compiler():
            self._forward = plain(
                [s.coordinates(self._given[rv]) for rv, s in supports.items()], self._given
            )
            forward = Program(list(self._given.values()), self._forward)
            samples = forward(*(np.ones(shapes[rv]) for rv in supports))
            self.blocks: list[Block] = []
            self.size = 0
            for (rv, support), sample in zip(supports.items(), samples, strict=True):
                z = pt.tensor(dtype="float64", shape=np.shape(sample))
                value = plain([support.natural(z)], self.values)[0]
                value = (
                    value if value.type.shape == shapes[rv] else pt.specify_shape(value, shapes[rv])
                )
                place = slice(self.size, self.size + np.size(sample))
                self.blocks.append(Block(rv, shapes[rv], support, z, value, place))
                self.size = place.stop

    @property
    def whole(self) -> "Space":
        """The space with no coordinate pinned."""
        return self

    def widened(self, z: Array) -> Array:
        """Turn this space's own rows into those of `whole`."""
        return z

    def narrowed(self, z: Array, fallback: Array | None = None) -> Array:
        """Turn rows of `whole` into this space's own."""
        return z

    def scattered(self, z: Array, rng: np.random.Generator) -> Array:
        """Do as `widened`, with any pinned coordinates at random values."""
        return z

    @property
    def inputs(self) -> list[Any]:
        return [block.z for block in self.blocks]

    @property
    def values(self) -> dict[Variable, Any]:
        return {block.rv: block.value for block in self.blocks}

    @property
    def logarithmic(self) -> Array:
        return np.concatenate([b.support.logarithmic(b.z.type.shape).ravel() for b in self.blocks])

    def split(self, z: Array) -> list[Array]:
        return [z[..., b.place].reshape(z.shape[:-1] + b.z.type.shape) for b in self.blocks]

    def by_input(self, z: Array) -> dict[Variable, Array]:
        return dict(zip(self.inputs, self.split(z), strict=True))

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    @cached_property
    def _to_natural(self) -> Program:
        return batched_program(self.inputs, [block.value for block in self.blocks])

    @cached_property
    def _to_coordinates(self) -> Program:
        return batched_program(list(self._given.values()), self._forward)

    def natural(self, z: Array) -> dict[str, Array]:
        values = self._to_natural(*self.split(z))
        return {block.name: value for block, value in zip(self.blocks, values, strict=True)}

    def coordinates(self, point: Mapping[str, Array], check: bool = True) -> Array:
        """Map a batch of points to coordinates, with NaN for those outside the support."""
        z = self.join(self._to_coordinates(*(point[block.name] for block in self.blocks)))
        z = np.where(np.isinf(z), np.sign(z) * EDGE, z)
        for name, value in self.natural(z).items() if check else ():
            slack = ROUND_TRIP * (value.dtype.kind == "f")
            kept = np.isclose(value, point[name], slack, slack) | np.isinf(point[name])
            z[~kept.reshape(len(z), -1).all(axis=1)] = np.nan
        return z
