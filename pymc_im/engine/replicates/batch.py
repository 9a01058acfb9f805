"""Replicates that are refitted together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array, joined
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.constrained import tangent_metric
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.geometry.targets import Target
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.metrics import replicate_metric


@dataclass(frozen=True)
class Drawn:
    """The distinct data sets simulated at one point, and which of them each replicate is."""

    point: Array
    raw: Data
    hidden: Data
    copies: Array


@dataclass(frozen=True)
class Batch:
    """Data sets, each with its start, its metric, and its value and gradient there.

    `within` is the metric of each one's constrained climb, which stays in its range. That is zero
    for the joint statistic. A `curved` target has to be solved for at each step, and serves all.
    """

    surface: Surface
    starts: Array
    metric: Array
    first: tuple[Array, Array]
    within: Array
    curved: Target | None = None

    @classmethod
    def of(cls, estimate: Estimate, sets: Sequence[Drawn]) -> "Batch":
        """Start each data set at the point that it was simulated at."""
        sizes = [len(own.raw[0]) for own in sets]
        starts = np.repeat([own.point for own in sets], sizes, axis=0)
        raw, hidden = joined([own.raw for own in sets]), joined([own.hidden for own in sets])
        surface = estimate.surface.on(raw, hidden)
        first = surface.with_gradient(starts)
        scores = zip(np.split(first[1], np.cumsum(sizes)[:-1]), sets, strict=True)
        metrics = [replicate_metric(estimate, part[own.copies]) for part, own in scores]
        metric = np.repeat(metrics, sizes, axis=0)
        return cls(surface, starts, metric, first, np.zeros(metric.shape))

    def constrained(self, targets: Sequence[Target | None], parts: Sequence[slice]) -> "Batch":
        """Give each part a target. They must all be flat or missing, or all be the same."""
        if targets[0] is not None and targets[0].normals is None:
            return replace(self, curved=targets[0])
        within = self.within.copy()
        for target, part in zip(targets, parts, strict=True):
            if target is not None:
                within[part] = tangent_metric(
                    self.metric[part][:1], target.jacobian(self.starts[:1])
                )
        return replace(self, within=within)

    def take(self, rows: Array) -> "Batch":
        first = self.first[0][rows], self.first[1][rows]
        return Batch(
            self.surface.fork(rows),
            self.starts[rows],
            self.metric[rows],
            first,
            self.within[rows],
            self.curved,
        )

    def fork(self) -> "Batch":
        return replace(self, surface=self.surface.fork())
