"""The values that each discrete coordinate takes in an enumeration."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import Discrete, Problem
from pymc_im.engine.geometry.surface import observed_value
from pymc_im.errors import ModelError, listed

MOST_CELLS = 20_000  # since every replicate is screened in each
MOST_LISTED = 10**6  # cells before a constraint cuts some out
SHORT_RANGE = 64  # a size with more values, such as a binomial's N, goes on a geometric grid
GRID_VALUES = 41  # values on that grid at most, beyond which a log-factorial is all rounding
LOCAL_SHARE = 0.25  # a step that changes fewer of the terms moves a change point, and is no size's


@dataclass(frozen=True)
class Axis:
    """Each of the `values` has the same likelihood from its entry of `lows` to that of `highs`.

    If it `is_geometric`, the likelihood is smooth along the other values that lie in between.
    """

    discrete: Discrete
    values: Array
    lows: Array
    highs: Array
    is_geometric: bool = False

    @classmethod
    def at(cls, discrete: Discrete, values: Array, is_geometric: bool = False) -> "Axis":
        return cls(discrete, values, values, values, is_geometric)

    @property
    def index(self) -> int:
        return self.discrete.index

    @property
    def is_threshold(self) -> bool:
        return self.discrete.edges is not None

    def place(self, values: Array) -> Array:
        """Return the number of the run that holds each value, or of the last one below it."""
        return np.clip(np.searchsorted(self.lows, values, "right") - 1, 0, len(self.values) - 1)

    def in_full(self) -> "Axis":
        return Axis.at(self.discrete, np.arange(self.discrete.lower, self.discrete.upper + 1))


def find_axes(problem: Problem, point: Array) -> list[Axis]:
    """`point` has ordinary values, at which no two parameters are equal."""
    return [_axis(problem, discrete, point) for discrete in problem.coordinates.discrete]


def cells_of(problem: Problem, axes: Sequence[Axis], point: Array) -> Array:
    """Return `point` in each cell that the support allows, with the last axis running fastest."""
    count = math.prod(len(axis.values) for axis in axes)
    if count <= MOST_LISTED:
        points = np.tile(point, (count, 1))
        points[:, [a.index for a in axes]] = list(itertools.product(*(a.values for a in axes)))
        points = points[problem.coordinates.allows(points)]
        count = len(points)
    if count > MOST_CELLS:
        raise too_many(problem, f"{count:,}")
    return points


def too_many(problem: Problem, count: str) -> ModelError:
    labels = [problem.labels[discrete.index] for discrete in problem.coordinates.discrete]
    names = list(dict.fromkeys(label.partition("[")[0] for label in labels))
    return ModelError(
        f"The discrete parameter {listed(labels)} has {count} combinations of values, and the "
        f"limit is {MOST_CELLS:,}: each simulated data set is tried in all of them. Narrow the "
        "range in the prior, or use fewer. If these are labels or states, whose distribution is "
        f"part of the model, call pim.declare(latent={names!r})."
    )


def _axis(problem: Problem, discrete: Discrete, point: Array) -> Axis:
    lower, upper = discrete.lower, discrete.upper
    if discrete.edges is not None:
        lows, highs = np.r_[lower, discrete.edges], np.r_[discrete.edges, upper]
        # A run with no end is represented about one usual step beyond its start.
        step = np.median(np.diff(discrete.edges)) if len(discrete.edges) > 1 else 1.0
        middles = np.where(np.isinf(lows), highs - step, lows + step)
        middles = np.where(np.isfinite(highs - lows), (lows + highs) / 2, middles)
        return Axis(discrete, middles, lows, highs)
    if upper - lower < SHORT_RANGE:
        return Axis.at(discrete, np.arange(lower, upper + 1))
    changes = _Changes(problem, discrete.index, point)
    far = 2.0 ** (GRID_VALUES - 1)
    first, last = max(lower, -far), min(upper, far)
    # Beyond the data, all change points are one.
    first, last = changes.last_like(first, last), changes.last_like(last, first)
    first, last = min(first, last), max(first, last)
    step_counts = changes.share(np.floor((first + last) / 2), 1)
    if last - first < SHORT_RANGE or last - first <= MOST_CELLS and step_counts < LOCAL_SHARE:
        axis = Axis.at(discrete, np.arange(first, last + 1))
        return replace(axis, lows=np.r_[lower, axis.lows[1:]], highs=np.r_[axis.highs[:-1], upper])
    if np.isinf(lower):
        raise too_many(problem, "endless")
    grid = lower + np.r_[0, 2.0 ** np.arange(GRID_VALUES)]
    return Axis.at(discrete, np.unique(np.minimum(grid, upper)), is_geometric=True)


@dataclass(frozen=True)
class _Changes:
    """How the observed terms change with one coordinate."""

    problem: Problem
    index: int
    point: Array

    def terms(self, value: float) -> Array:
        point = np.where(np.arange(len(self.point)) == self.index, value, self.point)
        by_element = self.problem.likelihood.by_element(self.problem.outcomes)
        if by_element is None:
            return observed_value(self.problem, point[None])
        return by_element(point)[0]

    def share(self, value: float, step: float) -> float:
        """Impossible terms count as changed, since other data would tell them apart."""
        here, there = self.terms(value), self.terms(value + step)
        return float(np.mean((here != there) | ~np.isfinite(here)))

    def last_like(self, end: float, other: float) -> float:
        """Return the value furthest from `end`, towards `other`, that is no different from it."""
        same = end
        while abs(other - same) > 1:
            middle = np.floor((same + other) / 2)
            same, other = (same, middle) if self.share(end, middle - end) else (middle, other)
        return same
