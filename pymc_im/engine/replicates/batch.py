"""Replicates that are refitted together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from pymc_im.arrays import SQUARABLE, TINY, Array, finite_or_zero, joined
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.constrained import tangent_metric
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.estimate import Estimate

LEAST_INFORMATION = 1e-3  # as a share of the observed one, which keeps first steps finite

MOST_HASHED = 100  # integer data sets up to this size may repeat
HASH_RANGE = 2**62  # of the random weights that tell them apart


@dataclass(frozen=True)
class Drawn:
    """The distinct data sets simulated at one point, and which of them each replicate is.

    Data sets that were listed have a `point` each, at which they are likely.

    `hidden` holds any true latents, and `truths` the true values of what is to be predicted.
    """

    point: Array
    raw: Data
    hidden: Data
    copies: Array
    truths: Array | None = None

    @classmethod
    def at(cls, estimate: Estimate, point: Array, size: int, rng: np.random.Generator) -> "Drawn":
        z = estimate.chart.to_z(point)
        return cls(point, *estimate.problem.simulate.with_latents(z, size, rng), np.arange(size))

    @classmethod
    def at_each(
        cls, estimate: Estimate, points: Array, sizes: list[int], rng: np.random.Generator
    ) -> list["Drawn"]:
        z = estimate.chart.to_z(points).repeat(sizes, axis=0)
        raw = estimate.problem.simulate(z, len(z), rng)
        parts = zip(*(np.split(array, np.cumsum(sizes)[:-1]) for array in raw), strict=True)
        return [
            cls(x, own, (), np.arange(len(own[0]))) for x, own in zip(points, parts, strict=True)
        ]

    def __len__(self) -> int:
        return len(self.raw[0])

    def distinct(self, row_size: int) -> "Drawn":
        """Keep one of each integer data set that repeats."""
        if row_size > MOST_HASHED or any(array.dtype.kind == "f" for array in self.raw):
            return self
        flat = np.concatenate([array.reshape(len(self), -1) for array in self.raw], axis=1)
        weights = np.random.default_rng(0).integers(HASH_RANGE, size=flat.shape[1])
        _, kept, copies = np.unique(flat.astype(np.int64) @ weights, True, True)
        raw, hidden = (tuple(array[kept] for array in part) for part in (self.raw, self.hidden))
        return Drawn(self.point, raw, hidden, copies)


def parts_of(sets: Sequence[Drawn]) -> list[slice]:
    """Return the rows that each has in a batch of them all."""
    return [slice(*pair) for pair in pairwise([0, *accumulate(map(len, sets))])]


@dataclass(frozen=True)
class Batch:
    """Data sets, each with its start, its metric, and its value and gradient there.

    `within` is the metric of each one's constrained climb, which stays in its range. That is zero
    for the joint statistic. A `curved` constraint has to be solved for at each step, and serves
    all.
    """

    surface: Surface
    starts: Array
    metric: Array
    first: tuple[Array, Array]
    within: Array
    curved: Constraint | None = None

    @classmethod
    def of(cls, estimate: Estimate, sets: Sequence[Drawn], tolerance: float = 0.0) -> "Batch":
        """Start each data set where it was simulated. `first` may be as rough as `tolerance`."""
        sizes = list(map(len, sets))
        shapes = ((size, estimate.dimension) for size in sizes)
        starts = np.concatenate(list(map(np.broadcast_to, (own.point for own in sets), shapes)))
        raw, hidden = joined([own.raw for own in sets]), joined([own.hidden for own in sets])
        surface = estimate.surface.on(raw, hidden)
        first = (surface.with_tolerance(tolerance) if tolerance else surface).with_gradient(starts)
        scores = zip(np.split(first[1], np.cumsum(sizes)[:-1]), sets, strict=True)
        metrics = [
            estimate.covariance
            if own.point.ndim > 1
            else replicate_metric(estimate, part[own.copies])
            for part, own in scores
        ]
        metric = np.repeat(metrics, sizes, axis=0)
        return cls(surface, starts, metric, first, np.zeros(metric.shape))

    def constrained(
        self, constraints: Sequence[Constraint | None], parts: Sequence[slice]
    ) -> "Batch":
        """Give each part a constraint. They must all be flat or missing, or all be the same."""
        if constraints[0] is not None and constraints[0].normals is None:
            return replace(self, curved=constraints[0])
        within = self.within.copy()
        for constraint, part in zip(constraints, parts, strict=True):
            if constraint is not None:
                within[part] = tangent_metric(
                    self.metric[part][:1], constraint.jacobian(self.starts[:1])
                )
        return replace(self, within=within)

    def take(self, rows: Array) -> "Batch":
        first = self.first[0][rows], self.first[1][rows]
        surface, starts, metric = self.surface.fork(rows), self.starts[rows], self.metric[rows]
        return Batch(surface, starts, metric, first, self.within[rows], self.curved)

    def fork(self) -> "Batch":
        return replace(self, surface=self.surface.fork())


def replicate_metric(estimate: Estimate, gradients: Array) -> Array:
    """Return the inverse information, from the scores of replicates at their common start."""
    values, vectors = np.linalg.eigh(
        _score_variance(finite_or_zero(gradients @ estimate.covariance_root))
    )
    root = estimate.covariance_root @ vectors / np.sqrt(np.maximum(values, LEAST_INFORMATION))
    return root @ root.T


def _score_variance(scores: Array) -> Array:
    """Estimate the whitened information, shrunk to the observed one as its noise warrants."""
    count, identity = len(scores), np.eye(scores.shape[1])
    scores = np.clip(scores, -SQUARABLE, SQUARABLE)
    information = scores.T @ scores / count
    noise = (np.trace(information) ** 2 + np.sum(information**2)) / count
    share = np.clip(noise / (np.sum((information - identity) ** 2) + TINY), LEAST_INFORMATION, 1)
    return (1 - share) * information + share * identity
