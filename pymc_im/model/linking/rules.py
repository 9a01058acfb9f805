"""Types and helpers for the rules that turn nodes into functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.type import TensorType

Function = Callable[..., Any]
Link = Callable[..., Any]
"""Builds a `Program` for an inner graph."""


@dataclass(frozen=True)
class Rule:
    """A node's function on a batch. If `needs_count`, its first argument is the batch size."""

    function: Function
    needs_count: bool = False
    batched: bool = True


def is_array(variable: Variable) -> bool:
    return isinstance(variable.type, TensorType | ScalarType)


def spread(value: Any, count: int) -> np.ndarray:
    """Give an unbatched value a batch axis, without copying it."""
    return np.broadcast_to(value, (count, *np.shape(value)))


def aligned(batch: np.ndarray, ndim: int) -> np.ndarray:
    """Insert axes after the batch axis, so that each row has `ndim` of them."""
    return batch.reshape(batch.shape[:1] + (1,) * (ndim + 1 - batch.ndim) + batch.shape[1:])


def unpacked(node: Apply, outputs: Sequence[Any]) -> Any:
    """Return outputs as a node's function must: bare if there is only one."""
    return outputs if len(node.outputs) > 1 else outputs[0]
