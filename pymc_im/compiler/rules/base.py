"""Types and helpers for the rules that turn nodes into functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.type import TensorType

from pymc_im.compiler.tally import NUMBERS_PER_ROW_CALL, count_numbers

Function = Callable[..., Any]
Link = Callable[..., Any]
"""Builds a `Program` for an inner graph."""


@dataclass(frozen=True)
class Rule:
    """A node's function on a batch. If `needs_count`, its first argument is the batch size."""

    function: Function
    needs_count: bool = False
    batched: bool = True


class Ragged(ValueError):  # noqa: N818 (mostly a signal to run row by row)
    """The rows of a batch have turned out to need different shapes."""


def is_array(variable: Variable) -> bool:
    is_sparse = hasattr(variable.type, "format")
    return isinstance(variable.type, TensorType | ScalarType) and not is_sparse


def is_builtin(op: Any) -> bool:
    """Whether an operation's name says what it does. A user's class may have any name."""
    return type(op).__module__.startswith(("pytensor.", "pymc."))


def spread(value: Any, count: int) -> np.ndarray:
    """Give an unbatched value a batch axis, without copying it."""
    return np.broadcast_to(value, (count, *np.shape(value)))


def row_by_row(
    single: Function,
    flags: Sequence[bool],
    outputs: Sequence[Variable],
    count: int,
    *arguments: Any,
) -> list[Any]:
    """Run a function that has no batched form on each row in turn. It returns all its outputs."""
    count_numbers(count * NUMBERS_PER_ROW_CALL)
    if not count:
        return [np.empty((0, *(n or 0 for n in output.type.shape))) for output in outputs]
    flagged = list(zip(arguments, flags, strict=True))
    rows = [single(*(np.array(a[i]) if flag else a for a, flag in flagged)) for i in range(count)]
    columns = list(zip(zip(*rows, strict=True), map(is_array, outputs), strict=True))
    if any(len(set(map(np.shape, column))) > 1 for column, stacks in columns if stacks):
        raise Ragged("its shape changes with the parameters")
    return [np.array(column) if stacks else column[-1] for column, stacks in columns]


def aligned(batch: np.ndarray, ndim: int) -> np.ndarray:
    """Insert axes after the batch axis, so that each row has `ndim` of them."""
    return batch.reshape(batch.shape[:1] + (1,) * (ndim + 1 - batch.ndim) + batch.shape[1:])


def unpacked(node: Apply, outputs: Sequence[Any]) -> Any:
    """Return outputs as a node's function must: bare if there is only one."""
    return outputs if len(node.outputs) > 1 else outputs[0]
