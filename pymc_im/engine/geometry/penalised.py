"""Hold features at values, or within bounds, by a quadratic penalty.

Wherever such a climb ends, it is an exact maximum at the features' values there, and the penalty's
pull is the profile's slope. No equation is solved, so a level set may be curved, in parts or empty.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.optimisers.base import Box

WIDEST_SHARE = 0.17  # of the profile's own scale, for a penalty: T is then 0.1% too low at most
LEAST_ROOT = 0.3  # near the peak, that scale counts from this root statistic
STIFFENINGS = 4  # times that a slack penalty is narrowed, at most
NARROWING = 0.03, 0.5  # the range of the factor each time


@dataclass(frozen=True)
class Penalised(ABC):
    """An objective: the surface, less half the sum of the squared violations."""

    surface: Surface

    @property
    def box(self) -> Box:
        return self.surface.box

    def with_tolerance(self, tolerance: float) -> Self:
        return replace(self, surface=self.surface.with_tolerance(tolerance))

    @abstractmethod
    def violation(self, points: Array, rows: Array) -> Array:
        """Return how far each constraint is from being met, in widths of its penalty."""

    @abstractmethod
    def linearised(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """Return the violations, and their gradients, with axes (row, constraint, coordinate)."""

    def value(self, points: Array, rows: Array | None = None) -> Array:
        assert rows is not None
        return _less(self.surface.value(points, rows), self.violation(points, rows))

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        assert rows is not None
        return self.from_linearised(points, rows, *self.linearised(points, rows))

    def from_linearised(
        self, points: Array, rows: Array, violation: Array, normals: Array
    ) -> tuple[Array, Array]:
        values, gradients = self.surface.with_gradient(points, rows)
        pulls = np.where(violation[..., None] != 0, violation[..., None] * normals, 0)
        return _less(values, violation), gradients - pulls.sum(axis=1)

    def rounding_error(self, points: Array, rows: Array) -> Array:
        return self.surface.rounding_error(points, rows)


def _less(values: Array, violation: Array) -> Array:
    values = values - np.sum(violation**2, axis=1) / 2
    return np.where(np.isnan(values), -np.inf, values)


@dataclass(frozen=True)
class WithinBounds(Penalised):
    """Each row has its own bounds on the constraint's levels, and its own `widths`."""

    constraint: Constraint
    lower: Array
    upper: Array
    widths: Array

    def violation(self, points: Array, rows: Array) -> Array:
        excess = beyond(self.constraint.levels(points), self.lower[rows], self.upper[rows])
        return excess / self.widths[rows]

    def linearised(self, points: Array, rows: Array) -> tuple[Array, Array]:
        normals = self.constraint.jacobian(points) / self.widths[rows, :, None]
        return self.violation(points, rows), normals


def beyond(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far values are beyond their bounds. With no bounds, even NaN is within them."""
    is_met = (values >= lower) & (values <= upper) | np.isinf(lower) & np.isinf(upper)
    return np.where(is_met, 0.0, values - np.clip(values, lower, upper))


def narrowing(violation: Array, drops: Array) -> tuple[Array, Array]:
    """Mark the slack penalties, at these drops from the maximum, and give their widths' factors."""
    allowed = WIDEST_SHARE * (LEAST_ROOT + np.sqrt(2 * np.fmax(drops, 0)))
    return violation > allowed, np.clip(allowed / 2 / violation, *NARROWING)
