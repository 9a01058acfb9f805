"""What the optimisers take and return."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_im.arrays import Array


class Status(IntEnum):
    CONVERGED = 0
    BOUNDARY = 1  # still rising where the likelihood drops to zero
    STALLED = 2
    EXHAUSTED = 3
    INVALID = 4  # not finite at the start
    SPIKE = 5  # on the way to infinity
    NOISY = 6  # where rounding error swamps the value


@dataclass(frozen=True)
class Box:
    """Bounds, the longest step in each coordinate, and the weights of an L1 penalty."""

    lower: Array
    upper: Array
    reach: Array
    l1: Array | None = None

    @cached_property
    def restricted(self) -> Array:
        """The coordinates that can come to rest on a bound or at zero."""
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        return np.flatnonzero(bounded if self.l1 is None else bounded | (self.l1 > 0))

    @cached_property
    def limited(self) -> Array:
        """The coordinates whose steps have a greatest length."""
        return np.flatnonzero(np.isfinite(self.reach))

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper) if self.restricted.size else points

    def contains(self, points: Array) -> Array:
        return np.all((points >= self.lower) & (points <= self.upper), axis=-1)

    def on_bound(self, points: Array) -> Array:
        """Mark each coordinate that rests on one of its bounds."""
        return (points <= self.lower) | (points >= self.upper)

    def orthant(self, points: Array, gradients: Array) -> tuple[Array, Array, Array]:
        """Return bounds within which the penalty is linear, and the full gradient there."""
        if self.l1 is None:
            return self.lower, self.upper, gradients
        side = np.where(np.where(points == 0, gradients, points) >= 0, 1.0, -1.0) * (self.l1 > 0)
        lower, upper = np.where(side > 0, 0.0, self.lower), np.where(side < 0, 0.0, self.upper)
        return lower, upper, gradients - side * self.l1


class Objective(Protocol):
    @property
    def box(self) -> Box: ...

    def value(self, points: Array, rows: Array | None = None) -> Array: ...

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]: ...


@dataclass
class Optimum:
    """The best point found for each row, its value, and how the search ended."""

    points: Array
    values: Array
    status: Array

    @classmethod
    def alike(cls, points: Array, values: Array, status: Status) -> "Optimum":
        return cls(points, values, np.full(len(points), status, np.int8))

    def take(self, rows: Array) -> "Optimum":
        return Optimum(self.points[rows], self.values[rows], self.status[rows])

    def put(self, rows: Array, other: "Optimum") -> None:
        self.points[rows], self.values[rows] = other.points, other.values
        self.status[rows] = other.status

    @classmethod
    def join(cls, parts: Sequence["Optimum"]) -> "Optimum":
        columns = zip(*((p.points, p.values, p.status) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def improve(self, rows: Array, other: "Optimum") -> None:
        """Take the results of `other`, which ran on `rows`, wherever they are no worse."""
        better = other.values >= self.values[rows]
        self.put(rows[better], other.take(better))

    def highest_first(self, margin: float) -> "Optimum":
        """Within `margin` of the top the earliest row wins, and not the luckiest rounding."""
        level = np.minimum(self.values, self.values.max(initial=-np.inf) - margin)
        return self.take(np.argsort(-level, kind="stable"))


@dataclass(frozen=True)
class Budget:
    """Evaluations for a quasi-Newton run, which needs some for each coordinate."""

    fixed: int
    per_coordinate: int

    def evaluations(self, dimension: int) -> int:
        return self.fixed + self.per_coordinate * dimension


NEWTON_RUN = Budget(30, 2)  # from a measured Hessian
SHORT_RUN = Budget(30, 5)  # from a fair guess at it
LONG_RUN = Budget(100, 30)  # across kinks
