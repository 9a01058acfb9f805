"""A model's declared penalties, in the form that the engine takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.density import gradient_of
from pymc_im.compiler.graphs import depends_on, plain
from pymc_im.compiler.program import Program, batched_program
from pymc_im.engine.core.problem import Penalty
from pymc_im.errors import ModelError
from pymc_im.model.labels import names
from pymc_im.model.space import Space

PROBES = 8  # points at which a penalised value is tested for being linear in the coordinates
LINEAR = 1e-10  # the relative error allowed there


class PenaltyGraphs:
    """All penalised values as one vector, with their weights."""

    def __init__(
        self, terms: Sequence[Variable], space: Space, given: Mapping[Variable, Any]
    ) -> None:
        inputs = [plain(term.owner.inputs, given) for term in terms]
        parts = [[pt.broadcast_to(x, pt.add(*three).shape) for x in three] for three in inputs]
        self.vectors = [
            pt.concatenate([part[k].ravel() for part in parts]) for k in range(len(parts[0]))
        ]
        if depends_on(self.vectors[1:], space.inputs, through_shapes=False):
            raise ModelError(
                f"The weights of the Penalty {names(terms)} depend on a parameter, which would "
                "escape the penalty by shrinking them. Give numbers, or write a hierarchical "
                "model."
            )
        values, _, l2 = self.vectors
        self.space, self.other_l1 = space, pt.dvector()
        cost = pt.sum(self.other_l1 * pt.abs(values) + l2 * values**2 / 2)
        gradient = gradient_of(cost, space.inputs)
        if gradient is None:
            raise ModelError(
                f"The Penalty {names(terms)} has no gradient. Penalise the parameters themselves."
            )
        self.outputs = [cost, *gradient]

    def bind(self, fixed: Mapping[Variable, Any]) -> tuple[Penalty, bool]:
        """Return the penalty, and whether it has kinks that do not lie along a coordinate."""
        space, size = self.space, self.space.size
        others = np.random.default_rng(0).normal(size=(PROBES, size))
        probes = np.concatenate([np.zeros((1, size)), np.eye(size), others])
        values, l1, l2 = batched_program(space.inputs, self.vectors, fixed)(*space.split(probes))
        if not np.all(np.isfinite(l1) & np.isfinite(l2) & (l1 >= 0) & (l2 >= 0)):
            raise ModelError(
                "The weights of a Penalty must be finite and not negative. Correct them."
            )
        slopes = values[1 : size + 1]
        linear = np.isclose(probes @ slopes, values, rtol=LINEAR, atol=0).all(axis=0)
        along_axis = linear & (np.count_nonzero(slopes, axis=0) == 1)
        other_l1 = np.where(along_axis, 0.0, l1[0])
        rest = None
        if other_l1.any() or l2.any():
            rest = _Rest(
                batched_program(space.inputs, self.outputs, {**fixed, self.other_l1: other_l1}),
                space,
            )
        stiffness = (slopes - values[0]) ** 2 @ (l1[0] ** 2 / 2 + l2[0])
        penalty = Penalty(np.abs(np.where(along_axis, slopes, 0)) @ l1[0], stiffness, rest)
        return penalty, bool(np.any(other_l1 * (values.min(axis=0) < 0)))


@dataclass(frozen=True)
class _Rest:
    program: Program
    space: Space

    def __call__(self, z: Array) -> tuple[Array, Array]:
        if not len(z):
            return np.empty(0), np.empty(z.shape)
        value, *gradient = self.program(*self.space.split(z))
        return value, self.space.join(gradient)
