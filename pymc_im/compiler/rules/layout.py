"""Lay out a batch with a short last axis, such as categories or components, one column at a time.

NumPy's inner loop follows the axis that is contiguous in memory, and is slow if that is short.
The arrays keep their shapes: only their strides differ.
"""

import math
from typing import Any

import numpy as np

from pymc_im.compiler.rules.base import Function

SHORT_AXIS = 12  # columns of a narrow table, at most
TALLER = 3  # a narrow table has this many times as many rows
FEWEST_NUMBERS = 2000  # for fewer, rearranging costs more than it saves


def _is_narrow(shape: tuple[Any, ...]) -> bool:
    if len(shape) <= 2 or not 1 < shape[-1] <= min(SHORT_AXIS, shape[-2] // TALLER):
        return False
    return math.prod(shape) >= FEWEST_NUMBERS


def _last_first(array: np.ndarray) -> np.ndarray:
    return array.transpose(-1, *range(array.ndim - 1))


def _first_last(array: np.ndarray) -> np.ndarray:
    return array.transpose(*range(1, array.ndim), 0)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    if _is_narrow(shape):
        return _first_last(np.empty((shape[-1], *shape[:-1]), dtype))
    return np.empty(shape, dtype)


def by_columns(function: Function, shape: tuple[int | None, ...]) -> Function:
    """Return an elementwise function that works on, and returns, narrow batches by column."""
    if len(shape) < 2 or shape[-1] and shape[-2] and not _is_narrow((FEWEST_NUMBERS, *shape[-2:])):
        return function

    def run(*arguments: Any) -> Any:
        shape = np.broadcast(*arguments).shape
        if not _is_narrow(shape):
            return function(*arguments)
        padded = (np.array(argument, copy=None, ndmin=len(shape)) for argument in arguments)
        return _first_last(function(*(np.ascontiguousarray(_last_first(a)) for a in padded)))

    return run


def flattened(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a batch's memory, where the first row's elements lie in it, and the rows' spacing.

    The memory is a view for an array from `empty`, and may be a copy for others.
    """
    shape, size = batch.shape[1:], math.prod(batch.shape[1:])
    if not (_is_narrow(batch.shape) and _last_first(batch).flags.c_contiguous):
        return batch.reshape(-1), np.arange(size).reshape(shape), size
    column = size // shape[-1]
    positions = np.arange(column)[:, None] + column * len(batch) * np.arange(shape[-1])
    return _last_first(batch).reshape(-1), positions.reshape(shape), column
