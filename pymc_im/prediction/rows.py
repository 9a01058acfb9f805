"""Evaluate one element of some graphs in each row of a batch, with the latents' part split off."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.density import gradient_of
from pymc_im.compiler.elements import elements, narrowest, with_known_shapes
from pymc_im.compiler.graphs import depends_on, descendants, rebuild
from pymc_im.compiler.program import Program, batched_program
from pymc_im.errors import ModelError
from pymc_im.likelihoods.latent.modes import Mode
from pymc_im.model.space import Space


@dataclass(frozen=True)
class Effects:
    """The normal distribution of the few numbers through which the latents act on a row."""

    mean: Array
    covariance: Array


@dataclass(frozen=True)
class RowGraphs:
    """`outputs` of one `shape`, of the coordinates in two spaces, some `data` and one `value`.

    `sample` holds a value for each of those inputs.
    """

    name: str
    outputs: Sequence[Variable]
    shape: tuple[int, ...]
    space: Space
    latents: Space | None
    data: Sequence[Variable]
    value: Variable
    sample: Mapping[Variable, Any]


class RowPrograms:
    """Programs of the `arguments`, the latents' effects, and a value."""

    def __init__(self, graphs: RowGraphs, fixed: Mapping[Variable, Any]) -> None:
        self._shape, self._space, self._latents = graphs.shape, graphs.space, graphs.latents
        value, u = graphs.value, graphs.latents.inputs if graphs.latents else []
        indices = [pt.tensor(dtype="int64", shape=(1,)) for _ in graphs.shape]
        sample = {**fixed, **graphs.sample, **{index: np.zeros(1, int) for index in indices}}
        outputs = graphs.outputs
        self.used = [k for k, v in enumerate(graphs.data) if depends_on(outputs, [v])]
        inputs = [*graphs.space.inputs, *(graphs.data[k] for k in self.used), *indices]
        outputs = elements(outputs, indices, [*inputs, *u, value])
        outputs = with_known_shapes(outputs, sample)
        self.count = len(outputs)
        self.width = max(map(np.size, Program([], [*descendants(inputs, outputs)], sample)()))

        cut = narrowest(outputs, u, [value], sample)
        ends = np.cumsum([0, *(int(np.prod(own)) for own in cut.values())]).tolist()
        self.effects, effects = ends[-1], pt.tensor(dtype="float64", shape=(ends[-1],))
        parts = zip(cut.items(), ends, ends[1:], strict=False)
        outputs = rebuild(outputs, {v: effects[a:b].reshape(own) for (v, own), a, b in parts})
        self._programs = [batched_program([*inputs, effects, value], [v], fixed) for v in outputs]
        if cut:
            flat = pt.concatenate([v.ravel() for v in cut])
            gradient = gradient_of((effects * flat).sum(), u)
            if gradient is None:
                raise ModelError(
                    f"{graphs.name} has no derivative in the latents, so their uncertainty cannot "
                    "be carried through it. Use operations that PyTensor can differentiate."
                )
            self._effects = batched_program([*inputs, *u, effects], [flat, *gradient], fixed)

    def arguments(self, z: Array, data: Sequence[Array], places: Array) -> list[Array]:
        """`data` are those that are `used`, and `places` are flat positions."""
        indices = np.unravel_index(places, self._shape) if self._shape else ()
        return [*self._space.split(z), *data, *(index[:, None] for index in indices)]

    def __call__(
        self, output: int, arguments: Sequence[Array], effects: Array, values: Array
    ) -> Array:
        return np.asarray(self._programs[output](*arguments, effects, values)[0], float)

    def effects_at(self, arguments: Sequence[Array], mode: Mode | None) -> Effects:
        count = len(arguments[0])
        if mode is None or self._latents is None or not self.effects:
            return Effects(np.empty((count, 0)), np.empty((count, 0, 0)))
        u, slopes = self._latents.split(mode.u), []
        for unit in np.eye(self.effects):
            mean, *gradient = self._effects(*arguments, *u, np.tile(unit, (count, 1)))
            slopes.append(self._latents.join(gradient))
        images = np.stack([mode.factored.solve(slope) for slope in slopes], axis=2)
        failed = 0 * mode.factored.log_determinant[:, None]
        return Effects(mean + failed, np.stack(slopes, axis=1) @ images)
