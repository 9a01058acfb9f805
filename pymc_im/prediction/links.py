"""Split a monotone link, such as an inverse logit, from what it is applied to.

Intervals carry over through a link, and the inner scale has no saturated ends.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import descendants, operation, plain
from pymc_im.compiler.program import Program, batched_program
from pymc_im.upstream.names import UNCHANGING, Ops

CURVED = Ops.Exp, Ops.Expm1, Ops.Sigmoid, Ops.Softplus, Ops.Erf, Ops.Erfc, Ops.Tanh
ARITHMETIC = Ops.Add, Ops.Sub, Ops.Mul, Ops.Neg, Ops.TrueDiv, Ops.Reciprocal, Ops.Clip
# A division may have a pole, which shows at these values.
TRIED = np.sort(np.outer([-1, 1], np.geomspace(1e-2, 1e9, 45)), axis=None)


@dataclass(frozen=True)
class Link:
    """Maps arrays of one shape, after a leading axis. `signs` say which elements rise."""

    program: Program
    signs: Array

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.program(values)[0], float)


def peeled(
    variable: Any,
    shape: tuple[int, ...],
    random: Collection[Variable],
    outcomes: Collection[Variable],
) -> tuple[Any, Link]:
    """Return one of the `outcomes`, or the input of the deepest curved step, and its link."""
    moving, chain = descendants(random, [variable]), [variable]
    while operation(chain[-1]) in CURVED + UNCHANGING + ARITHMETIC:
        inputs = [v for v in chain[-1].owner.inputs if v in moving]
        if len(inputs) != 1 or _single_axes(inputs[0]) != _single_axes(chain[-1]):
            break
        chain.append(inputs[0])
    cuts = [inner for outer, inner in pairwise(chain) if operation(outer) in CURVED]
    stand_in = pt.tensor(dtype="float64", shape=shape)
    for inner in [*(v for v in chain[-1:] if v in outcomes), *reversed(cuts)]:
        program = batched_program([stand_in], plain([variable], {inner: stand_in}))
        values = np.asarray(program(np.multiply.outer(TRIED, np.ones(shape)))[0], float)
        rises, falls = (np.any(sign * np.diff(values, axis=0) > 0, axis=0) for sign in (1, -1))
        if not np.any(rises & falls):
            return inner, Link(program, np.where(falls, -1.0, 1.0))
    return variable, Link(batched_program([stand_in], [stand_in]), np.ones(shape))


def _single_axes(variable: Variable) -> list[bool]:
    return [length == 1 for length in variable.type.shape]
