"""Array helpers that every layer shares."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

Array = np.ndarray
TINY = 1e-300  # added to a divisor that may be zero
SQUARABLE = 1e50  # values are clipped to this, so that sums of their cubes stay finite
OFF_THE_EDGE = 3  # the logarithm or logit to which a start on an edge moves, to have a slope


def finite_or_zero(values: Array) -> Array:
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


def dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijk,ik->ij", matrices, vectors)


def joined(batches: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    if len(batches) == 1:
        return batches[0]
    return tuple(map(np.concatenate, zip(*batches, strict=True)))


def in_batches(count: int, size: int, most: int) -> list[Array]:
    """Split `count` rows of `size` numbers each, so that a batch holds about `most` or fewer."""
    return np.array_split(np.arange(count), max(min(count, 1 + count * size // most), 1))


class Table:
    """For a dataclass whose fields are all arrays with a row for each item."""

    def take(self, rows: Array) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))

    def put(self, rows: Array, other: Self) -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = new

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*joined([tuple(vars(part).values()) for part in parts]))


def unit_vectors(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), TINY)


def spread_out(places: Array, most: int, least_gap: float = 0.0, given: int = 1) -> Array:
    """Choose the first `given` places, and then always the one furthest from all those chosen."""
    chosen = list(range(given))
    gaps = np.linalg.norm(places[:, None] - places[:given], axis=2).min(axis=1)
    while len(chosen) < most and gaps.max() > least_gap:
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return np.array(chosen)


def evenly(count: int, most: int) -> Array:
    """Return up to `most` evenly spaced numbers below `count`, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def bisect(
    is_inside: Callable[[Array], Array], inside: Array, outside: Array, halvings: int
) -> tuple[Array, Array]:
    """Narrow brackets around where a condition ends, and return their two sides."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        holds = is_inside(middle)
        inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
    return inside, outside
