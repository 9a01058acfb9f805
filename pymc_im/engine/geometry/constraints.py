"""Features of the parameters as the optimisers see them, with their structure learnt from values.

If a feature's gradient has one direction at every probe, its level sets are parallel planes, and
fixing it is a linear constraint. That holds for any monotone function of a linear combination.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import DIFFERENCE_STEP, Surface

LEAST_SHARE = 1e-8  # of the coordinate, which keeps a step above rounding far out on a ridge

Feature = Callable[[Array], Array]
"""Maps rows of ``z`` to one number each."""
FEATURE_PROBES = 24  # points at which a feature is probed
PROBE_RADII = 0.5, 4  # their range, in standard deviations
ORDINARY_PROBES = 8  # near the origin, where no feature has saturated
RANGE_PROBES = 200  # for a feature's range
RANGE_DECADES = -1, 1.7  # those lie from a tenth to fifty units away
BESIDE_ZERO = 1e-9  # and their copies this close to zero
VANISHED = 30, 60  # or, in a logarithm, this far below it
SHARED_BY = 4  # a feature saturates if so many probes share an extreme
SATURATED = 1e-9  # the share of its spread within which they do
ROUNDING = 1e-14  # the relative error of a value
DIGITS = 12  # to which a bound such as 1 is right
MEDIAN_PROBE = 1.5  # is about this many standard deviations out in a feature
TELLING = 1e6  # a gradient shows a direction if it is this far above its noise
PARALLEL = 1e-5  # two directions this close are the same
HUGE_OFFSET = 1e8  # a feature this large may be lost in its own rounding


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
        features, steps = (partial(_coordinate, index),), DIFFERENCE_STEP * spread * unit[0]
        return cls(features, chart, steps, np.array([index]), np.array([spread]), unit)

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
        if self.normals is not None:
            return np.broadcast_to(self.normals, (len(points), *self.normals.shape))
        return self.linearised(points)[1]

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """Return the values, and their gradients by differences, from one evaluation."""
        count, dimension = points.shape
        steps = np.maximum(self.steps, LEAST_SHARE * np.abs(points))
        nudges = np.eye(dimension)[self.moving] * steps[:, None]
        ends = np.clip(points[:, None] + np.stack([nudges, -nudges]), *self.chart.bounds)
        values = self.values(np.r_[points, ends.reshape(-1, dimension)])
        ahead, behind = values[count:].reshape(*ends.shape[:3], len(self.features))
        width = (ends[0] - ends[1]).sum(axis=2, keepdims=True)
        jacobian = np.zeros((count, len(self.features), dimension))
        jacobian[:, :, self.moving] = ((ahead - behind) / width).transpose(0, 2, 1)
        return values[:count], jacobian


def _coordinate(index: int, z: Array) -> Array:
    return z[:, index]


def probe_moves(count: int, dimension: int) -> Array:
    """Return fixed moves in standard deviations, short and long."""
    whitened = np.random.default_rng(0).normal(size=(count, dimension))
    whitened /= np.abs(whitened).max(axis=1, keepdims=True)
    return whitened * np.linspace(*PROBE_RADII, count)[:, None]


def feature_range(constraint: Constraint, points: Array, logs: Array | bool = False) -> Array:
    """Return the least and greatest values of a feature that saturates; else, infinities."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(RANGE_PROBES, points.shape[1]))
    noise *= 10 ** rng.uniform(*RANGE_DECADES, noise.shape)
    bases = points[rng.integers(len(points), size=RANGE_PROBES)]
    probes = np.r_[points, noise, bases + noise, BESIDE_ZERO * noise]
    if np.any(logs):
        # A length such as √(x² + s²) vanishes only where x and the scale s do together.
        vanished = np.where(logs, -rng.uniform(*VANISHED, noise.shape), BESIDE_ZERO * noise)
        # A difference of two probabilities is at its ends only where both are on their edges.
        # The other coordinates are shuffled, since copies of one value would look like a bound.
        far = np.sign(noise) * rng.uniform(*VANISHED, noise.shape)
        corners = np.where(logs, far, rng.permuted(noise, axis=0))
        probes = np.r_[probes, vanished, corners]
    values = constraint.values(probes)[:, 0]
    values = np.sort(values[~np.isnan(values)])
    ends, nearly = values[[0, -1]], values[[SHARED_BY - 1, -SHARED_BY]]
    saturates = np.abs(ends - nearly) < SATURATED * constraint.spread[0] + ROUNDING * np.abs(ends)
    size = np.abs(np.nan_to_num(ends[saturates])).max(initial=constraint.spread[0])
    return np.where(saturates, np.round(ends, DIGITS - int(np.log10(size))), [-np.inf, np.inf])


def probed_constraint(
    features: tuple[Feature, ...], surface: Surface, axes: Array, probes: Array, flat: bool = True
) -> Constraint:
    """Learn the features' structure at `probes`, the first of which is the estimate.

    Unless `flat`, the level sets are taken to be curved.
    """
    dimension, deviation = probes.shape[1], np.linalg.norm(axes, axis=1)
    steps = DIFFERENCE_STEP * np.minimum(deviation, 1 + np.abs(probes[0]))
    constraint = Constraint(
        features, surface.chart, steps, np.arange(dimension), np.ones(len(features))
    )
    change = np.abs(constraint.values(probes[1:]) - constraint.values(probes[:1]))
    spread = np.median(np.nan_to_num(change, nan=0, posinf=0), axis=0) / MEDIAN_PROBE
    values, slopes, noise = _slopes(constraint, surface, deviation, probes)
    moving = np.flatnonzero(slopes.any(axis=(0, 1)))
    constraint = replace(constraint, moving=moving, spread=np.where(spread > 0, spread, 1.0))

    direction = _common_direction(values, slopes, noise, moving) if flat else None
    if direction is None:
        return constraint
    normals = direction / deviation
    single = np.count_nonzero(normals, axis=1) == 1
    if surface.box.restricted.size and not single.all():
        return constraint
    normals = np.where(single[:, None], np.sign(normals), normals)
    return replace(constraint, normals=normals, spread=np.linalg.norm(normals @ axes, axis=1))


def _slopes(
    constraint: Constraint, surface: Surface, deviation: Array, probes: Array
) -> tuple[Array, Array, Array]:
    """Return values, gradients per standard deviation, and their noise, where all are finite."""
    shape = ORDINARY_PROBES, len(deviation)
    ordinary = surface.chart.from_z(np.random.default_rng(0).normal(size=shape))
    coarse = replace(constraint, steps=np.full(len(deviation), DIFFERENCE_STEP))
    values = constraint.values(np.r_[probes, ordinary])
    slopes = np.r_[constraint.jacobian(probes), coarse.jacobian(ordinary)] * deviation
    steps = np.repeat([constraint.steps, coarse.steps], [len(probes), len(ordinary)], axis=0)
    noise = ROUNDING * np.abs(values)[:, :, None] * deviation / steps[:, None]
    usable = np.isfinite(values).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
    values, slopes, noise = values[usable], slopes[usable], noise[usable]
    slopes = np.where(np.abs(slopes) > noise, slopes, 0.0)
    if slopes.any() or np.abs(values).max(initial=0) <= HUGE_OFFSET:
        return values, slopes, noise
    # An offset such as that in ``a - 1e15`` hides all but long steps.
    lengths = np.where(surface.logarithmic, np.log(HUGE_OFFSET) * 2, HUGE_OFFSET)
    slopes = finite_or_zero(replace(constraint, steps=lengths).jacobian(probes[:1]) * deviation)
    return values[:1], slopes, np.zeros(slopes.shape)


def _common_direction(values: Array, slopes: Array, noise: Array, moving: Array) -> Array | None:
    # Unlike a sum of squares, this does not overflow.
    size = np.hypot.reduce(np.abs(slopes), axis=2, keepdims=True)
    # With one coordinate, only the sign is in question. Otherwise noise must not blur it.
    floor = TELLING * np.hypot.reduce(noise[..., moving], axis=2, keepdims=True)
    directions = (slopes / size)[(size > (0 if len(moving) == 1 else floor)).all(axis=(1, 2))]
    has_plateau = np.any(values[(size == 0).any(axis=(1, 2))] != 0)
    if not len(directions) or has_plateau and len(moving) > 1:
        return None
    return None if np.abs(directions - directions[0]).max() > PARALLEL else directions[0]
