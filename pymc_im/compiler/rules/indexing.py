"""Reading, setting and incrementing at indices, for a batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_im.compiler.rules.base import Rule, aligned, spread
from pymc_im.compiler.rules.layout import empty, flattened
from pymc_im.upstream.names import WRITES, Ops, op_name


def index_tuple(op: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """Fill the op's pattern of indices and slices with the values of its inputs."""
    remaining = iter(values)

    def fill(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(fill(entry.start), fill(entry.stop), fill(entry.step))
        return None if entry is None else next(remaining)

    pattern = getattr(op, "idx_list", None)
    return tuple(values) if pattern is None else tuple(map(fill, pattern))


def has_batched_mask(node: Apply, flags: list[bool]) -> bool:
    first = 2 if op_name(node.op) in WRITES else 1
    return any(
        flag and v.type.dtype == "bool"
        for v, flag in zip(node.inputs[first:], flags[first:], strict=True)
    )


def _contents(indices: Sequence[Any]) -> list[Any]:
    return [(i.shape, i.dtype, i.tobytes()) if isinstance(i, np.ndarray) else i for i in indices]


@dataclass(frozen=True)
class _Places:
    """The flat `places` that some indices pick from each row of a batch."""

    shape: tuple[int, ...]
    indices: list[Any]
    places: np.ndarray

    def are_for(self, batch: np.ndarray, indices: Sequence[Any]) -> bool:
        return batch.shape[1:] == self.shape and _contents(indices) == self.indices

    @cached_property
    def _matrix(self) -> Any:
        """Has a row for each element, with a one for each pick of it."""
        picks, size = self.places.ravel(), math.prod(self.shape)
        entries = np.ones(len(picks)), (picks, np.arange(len(picks)))
        return sparse.csr_array(entries, (size, len(picks)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add each row's values up by their places."""
        return np.ascontiguousarray((self._matrix @ values.T).T).reshape(len(values), *self.shape)


def indexing_rule(node: Apply, flags: list[bool]) -> Rule:
    op, name = node.op, op_name(node.op)
    first = 2 if name in WRITES else 1
    varying, masked = any(flags[first:]), has_batched_mask(node, flags)
    direct = masked or name in (Ops.Subtensor, Ops.IncSubtensor) and not varying

    def view(indices: Sequence[Any]) -> Any:
        return indices[0] if masked else (slice(None), *index_tuple(op, indices))

    def located(batch: np.ndarray, indices: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the batch's memory, and the positions in it that the indices pick."""
        memory, positions, spacing = flattened(batch)
        places = _places(op, positions, indices, flags[first:])
        starts = spacing * np.arange(len(batch))
        return memory, places + aligned(starts, places.ndim - varying)

    latest: list[_Places] = []

    def shared(batch: np.ndarray, indices: Sequence[Any]) -> _Places:
        """Indices are mostly constants, so what follows from them is kept while they stay."""
        known = latest[:]
        if not known or not known[0].are_for(batch, indices):
            positions = np.arange(math.prod(batch.shape[1:])).reshape(batch.shape[1:])
            places = _places(op, positions, indices, flags[first:])
            latest[:] = known = [_Places(batch.shape[1:], _contents(indices), places)]
        return known[0]

    def read(count: int, base: np.ndarray, *indices: Any) -> np.ndarray:
        if not flags[0] and not direct:
            return _places(op, np.asarray(base), indices, flags[first:])
        base = base if flags[0] else spread(base, count)
        if direct:
            return base[view(indices)]
        if not varying:
            return base.reshape(count, -1).take(shared(base, indices).places, axis=1)
        memory, where = located(base, indices)
        return memory.take(where)

    def write(count: int, base: np.ndarray, values: Any, *indices: Any) -> np.ndarray:
        sums_repeats = not (op.set_instead_of_inc or direct or getattr(op, "ignore_duplicates", 0))
        whole = base if flags[0] else np.asarray(base)[None]
        if sums_repeats and flags[1] and not varying and whole.dtype == values.dtype == float:
            places = shared(whole, indices)
            if values.shape[1:] == places.places.shape and places.places.size:
                return whole + places.sums(values.reshape(count, -1))
        result = empty((count, *whole.shape[1:]), whole.dtype)
        result[...] = whole
        target, where = (result, view(indices)) if direct else located(result, indices)
        if flags[1] and not masked:
            values = aligned(values, (result[where] if direct else where).ndim - 1)
        if op.set_instead_of_inc:
            target[where] = values
        elif sums_repeats:
            weights = np.broadcast_to(values, where.shape).ravel()
            sums = np.bincount(where.ravel(), weights, target.size)
            target += sums.astype(target.dtype, copy=False)
        else:
            target[where] += values
        return result

    return Rule(write if name in WRITES else read, needs_count=True)


def _places(
    op: Any, positions: np.ndarray, indices: Sequence[Any], flags: list[bool]
) -> np.ndarray:
    """Return the entries of `positions` that the indices pick, with a batch axis if any has one."""
    if not any(flags):
        return np.asarray(positions[index_tuple(op, indices)])
    flagged = [
        (i, flag) for i, flag in zip(indices, flags, strict=True) if isinstance(i, np.ndarray)
    ]
    # A mask of any shape picks a vector.
    ndim = max(1 if i.dtype == bool else i.ndim - flag for i, flag in flagged)
    index = index_tuple(
        op, [aligned(i, ndim) if flag else i for i, flag in zip(indices, flags, strict=True)]
    )
    arrays = [
        k for k, entry in enumerate(index) if entry is not None and not isinstance(entry, slice)
    ]
    # NumPy puts the indexed axes in place if they are adjacent, and first if not.
    adjacent = arrays[-1] - arrays[0] + 1 == len(arrays)
    return np.moveaxis(positions[index], arrays[0] if adjacent else 0, 0)
