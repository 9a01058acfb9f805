"""Measure a graph's rounding error, by changing the last bits of each inexact operation.

Cancellation can leave a value that is wrong and yet steady under any small change of the inputs, as
in ``1 - exp(-x)`` for a tiny x. Two runs that round in opposite ways show it, as in stochastic
arithmetic.
"""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import Elemwise

from pymc_im.compiler.rules.base import Function
from pymc_im.upstream.names import Ops, op_name

# These are exact on the data and on whole numbers, which a check may compare.
EXACT = (
    Ops.Switch,
    Ops.Cast,
    Ops.Identity,
    Ops.Second,
    Ops.Neg,
    Ops.Abs,
    Ops.Sign,
    Ops.Clip,
    Ops.Floor,
    Ops.Ceil,
    Ops.Maximum,
    Ops.Minimum,
    Ops.Add,
    Ops.Sub,
    Ops.Mul,
)
MOST_BITS = 30  # last bits that each result loses, at most
STRIDE = 12  # nearby steps lose different numbers of bits, or terms that cancel would hide it
LAST_BIT = 2.0**-52  # of a double, relatively
MAGNIFICATION = 15  # the two runs differ by about this many times the true rounding error
_PATTERN = np.random.default_rng(0).integers(MOST_BITS + 1, size=1021)


def perturbed(function: Function, node: Apply, number: int, way: int) -> Function:
    """Return step `number` with its results lowered by some bits: by `way`, these or the rest."""
    op, output = node.op, node.outputs[0]
    inexact = isinstance(op, Elemwise) and op_name(op.scalar_op) not in EXACT
    if not inexact or len(node.outputs) > 1 or not output.dtype.startswith("float"):
        return function

    def run(*arguments: Any) -> Any:
        result = function(*arguments)
        # The pattern follows the last axis, so that a row's place in its batch plays no part.
        places = np.arange(np.shape(result)[-1]) if output.ndim else 0
        bits = (_PATTERN.take(places, mode="wrap") + STRIDE * number) % (MOST_BITS + 1)
        return result * (1 - LAST_BIT * (MOST_BITS - bits if way else bits))

    return run


def rounding_error(plain: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the error of `plain`, from the two perturbed runs.

    They can agree by chance, but are then both far from it.
    """
    return np.fmax(np.abs(first - second), np.abs((first + second) / 2 - plain)) / MAGNIFICATION
