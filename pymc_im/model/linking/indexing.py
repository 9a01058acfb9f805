"""Reading, setting and incrementing at indices, for a batch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_im.model.linking.rules import Rule, aligned, spread

READS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
WRITES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
# Adding into at most this many places is quickest as a matrix product.
FEW_TARGETS = 32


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
    first = 2 if type(node.op).__name__ in WRITES else 1
    return any(
        flag and v.type.dtype == "bool"
        for v, flag in zip(node.inputs[first:], flags[first:], strict=True)
    )


def indexing_rule(node: Apply, flags: list[bool]) -> Rule:
    op, name = node.op, type(node.op).__name__
    first = 2 if name in WRITES else 1
    varying, masked = any(flags[first:]), has_batched_mask(node, flags)
    basic = not name.startswith("Advanced") and not varying

    def read(count: int, base: np.ndarray, *indices: Any) -> np.ndarray:
        base = base if flags[0] else spread(base, count)
        if basic or masked:
            return base[indices[0] if masked else (slice(None), *index_tuple(op, indices))]
        places = _places(op, base.shape[1:], indices, flags[first:])
        if not varying:
            return base.reshape(count, -1).take(places, axis=1)
        return base.reshape(count, -1)[
            np.arange(count).reshape(-1, *(1,) * (places.ndim - 1)), places
        ]

    def write(count: int, base: np.ndarray, values: Any, *indices: Any) -> np.ndarray:
        result = np.array(base if flags[0] else spread(base, count), order="C")
        where: Any
        if basic or masked:
            target, where = (
                result,
                indices[0] if masked else (slice(None), *index_tuple(op, indices)),
            )
            values = aligned(values, result[where].ndim - 1) if flags[1] and not masked else values
        else:
            places = _places(op, result.shape[1:], indices, flags[first:])
            ndim, size = places.ndim - varying, math.prod(result.shape[1:])
            adds = not op.set_instead_of_inc and not getattr(op, "ignore_duplicates", False)
            if (
                adds
                and not varying
                and size <= min(FEW_TARGETS, count)
                and flags[1]
                and values.shape[1:] == places.shape
            ):
                sums = values.reshape(count, -1) @ (
                    1.0 * (places.reshape(-1, 1) == np.arange(size))
                )
                if result.dtype == float and np.isfinite(sums).all():
                    return result + sums.reshape(result.shape)
            starts = size * np.arange(count).reshape(-1, *(1,) * ndim)
            target, where = result.reshape(-1), places + starts
            values = aligned(values, ndim) if flags[1] else values
        if op.set_instead_of_inc:
            target[where] = values
        elif basic or masked or getattr(op, "ignore_duplicates", False):
            target[where] += values
        else:
            sums = np.bincount(
                where.ravel(), np.broadcast_to(values, where.shape).ravel(), target.size
            )
            target += sums.astype(target.dtype, copy=False)
        return result

    return Rule(write if name in WRITES else read, needs_count=True)


def _places(
    op: Any, shape: tuple[int, ...], indices: Sequence[Any], flags: list[bool]
) -> np.ndarray:
    """Return the flat positions that the indices pick, with a batch axis if any index has one."""
    positions = np.arange(math.prod(shape)).reshape(shape)
    if not any(flags):
        return np.asarray(positions[index_tuple(op, indices)])
    ndim = max(
        np.ndim(i) - flag
        for i, flag in zip(indices, flags, strict=True)
        if isinstance(i, np.ndarray)
    )
    index = index_tuple(
        op, [aligned(i, ndim) if flag else i for i, flag in zip(indices, flags, strict=True)]
    )
    arrays = [
        k for k, entry in enumerate(index) if entry is not None and not isinstance(entry, slice)
    ]
    # NumPy puts the indexed axes in place if they are adjacent, and first if not.
    adjacent = arrays[-1] - arrays[0] + 1 == len(arrays)
    return np.moveaxis(positions[index], arrays[0] if adjacent else 0, 0)
