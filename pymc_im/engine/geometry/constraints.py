"""Features of the parameters as the optimisers see them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import DIFFERENCE_STEP

LEAST_SHARE = 1e-8  # of the coordinate, which keeps a step above rounding far out on a ridge

Feature = Callable[[Array], Array]
"""Maps rows of ``z`` to one number each."""


@dataclass(frozen=True)
class Constraint:
    """One or more features, as functions of working coordinates.

    Attributes
    ----------
    normals
        Set where the level sets are hyperplanes. A level is then ``normals @ point``, and no
        equation needs solving. Otherwise it is the features' own value.
    moving
        The coordinates on which the features depend.
    spread
        A typical change of each level over one standard deviation.
    """

    features: tuple[Feature, ...]
    chart: Chart
    steps: Array
    moving: Array
    spread: Array
    normals: Array | None = None

    @classmethod
    def coordinate(cls, chart: Chart, index: int, spread: float) -> "Constraint":
        unit = np.eye(len(chart.kind))[[index]]
        feature = (partial(_coordinate, index),)
        return cls(
            feature,
            chart,
            DIFFERENCE_STEP * spread * unit[0],
            np.array([index]),
            np.array([spread]),
            unit,
        )

    @property
    def axis(self) -> int | None:
        """The coordinate of which a single feature is a function, if there is one."""
        single = self.normals is not None and np.count_nonzero(self.normals) == 1
        return int(np.flatnonzero(self.normals)[0]) if single else None  # type: ignore[arg-type]

    @property
    def rank(self) -> int:
        """How many continuous coordinates are lost by fixing the features."""
        return len(self.features)

    @property
    def sign(self) -> int:
        """For a function of one coordinate, whether it rises with it."""
        assert self.normals is not None
        return int(self.normals.sum())

    def values(self, points: Array) -> Array:
        z = self.chart.to_z(points)
        return np.stack([feature(z) for feature in self.features], axis=1)

    def levels(self, points: Array) -> Array:
        return self.values(points) if self.normals is None else points @ self.normals.T

    def jacobian(self, points: Array) -> Array:
        """Return the gradients of the levels, with shape (row, feature, coordinate)."""
        count, dimension = points.shape
        if self.normals is not None:
            return np.broadcast_to(self.normals, (count, *self.normals.shape))
        steps = np.maximum(self.steps, LEAST_SHARE * np.abs(points))
        nudges = np.eye(dimension)[self.moving] * steps[:, None]
        ends = np.clip(points[:, None] + np.stack([nudges, -nudges]), *self.chart.bounds)
        ahead, behind = self.values(ends.reshape(-1, dimension)).reshape(
            *ends.shape[:3], len(self.features)
        )
        width = (ends[0] - ends[1]).sum(axis=2, keepdims=True)
        jacobian = np.zeros((count, len(self.features), dimension))
        jacobian[:, :, self.moving] = ((ahead - behind) / width).transpose(0, 2, 1)
        return jacobian


def _coordinate(index: int, z: Array) -> Array:
    return z[:, index]
