"""A replicate's maximum over all cells.

1. Bound each cell's maximum by its height, plus a multiple of the gain that Newton's step predicts.
2. Climb in the likeliest cell.
3. Take that step in the others whose bound is higher, bound them again, and climb in those left.
4. On a ladder, halve the gaps beside the best rung for as long as that gains anything.

A pilot chooses the multiple, the *optimism*, against climbs in every cell.
"""

from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array, dot, finite_or_zero, times
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import Constraint
from pymc_im.discrete.lattice import Axis
from pymc_im.discrete.screening import SLACK, Screened, allowance
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.optimisers.base import Optimum, Status

# Gaps are not halved any further once both sides of the best value are within this of it.
LEVEL = 2e-3


@dataclass(frozen=True)
class Search:
    """Raises `best`, which has a row for each of the surface's data sets."""

    surface: Surface
    constraint: Constraint
    optimism: float
    best: Optimum

    def among(self, screened: Screened, ceilings: Array | float) -> None:
        """`ceilings` are other bounds on each cell's maximum."""
        if not len(screened.points):
            return
        within = self.constraint.within(screened.points, screened.metric)
        steps = within @ screened.slopes
        gains, each = (
            np.einsum("cjr,cjr->cr", screened.slopes, steps) / 2,
            np.arange(steps.shape[2]),
        )
        likeliest = np.argmax(np.minimum(screened.heights + gains / 2, ceilings), axis=0)
        bounds = np.minimum(screened.heights + allowance(self.optimism, gains), ceilings)
        rows = np.flatnonzero(bounds[likeliest, each] > self.best.values)
        self._try(screened, within, steps, likeliest[rows], rows)
        bounds[likeliest, each] = -np.inf
        self._try(screened, within, steps, *np.nonzero(bounds > self.best.values))

    def _try(
        self, screened: Screened, within: Array, steps: Array, cell: Array, rows: Array
    ) -> None:
        if not rows.size:
            return
        surface, constraint, metric = self.surface, self.constraint, screened.metric[cell]
        steps = steps[cell, :, rows]
        steps /= np.maximum(np.abs(steps / surface.box.reach).max(axis=1, keepdims=True), 1)
        points, arrived = screened.points[cell] + steps, np.ones(len(rows), bool)
        if constraint.target is not None and constraint.target.normals is None:
            points, arrived = constraint.admitted(surface, points, metric)
        heights, slopes = surface.with_gradient(points, rows)
        if (
            fell := np.flatnonzero(~arrived | ~(heights >= screened.heights[cell, rows] - SLACK))
        ).size:
            points[fell] = screened.points[cell[fell]]
            heights[fell], slopes[fell] = surface.with_gradient(points[fell], rows[fell])
        floors = self.best.values.copy()
        np.maximum.at(floors, rows, heights)
        gains = finite_or_zero(dot(slopes, times(within[cell], slopes))) / 2
        # Where the likelihood flattens out, as towards a rate of zero, the old metric says too
        # little.
        onwards = np.maximum(finite_or_zero(dot(slopes, points - screened.points[cell])), 0)
        if (left := heights + onwards + allowance(self.optimism, gains) > floors[rows]).any():
            first = heights[left], slopes[left]
            found = constraint.climbed(surface, rows[left], points[left], metric[left], first)
            keep_higher(self.best, rows[left], found)


def keep_higher(best: Optimum, rows: Array, found: Optimum) -> None:
    """A row may come several times. Only regular maxima count, as for the data."""
    order = np.argsort(found.values)
    order = order[
        (found.status[order] < Status.INVALID) & (found.values > best.values[rows])[order]
    ]
    best.put(rows[order], found.take(order))


@dataclass(frozen=True)
class Ladder:
    """Refines along one axis. `guide` holds observed maxima along it, which show how θ follows."""

    axis: Axis
    guide: Array

    @classmethod
    def all_of(cls, cells: Cells) -> list["Ladder"]:
        points = cells.branches.points
        return [
            cls(
                axis,
                points[np.unique(points[:, axis.index], return_index=True)[1]]
                * (cells.free | (np.arange(cells.dimension) == axis.index)),
            )
            for axis in cells.coarse
            if axis.ladder
        ]

    def refine(
        self, surface: Surface, constraint: Constraint, metric: Array, best: Optimum
    ) -> None:
        index, rungs = self.axis.index, self.axis.values
        live, values = np.flatnonzero(np.isfinite(best.values)), best.points[:, index]
        beside = np.searchsorted(rungs, values, "left") - 1, np.searchsorted(rungs, values, "right")
        gaps = rungs[np.clip(beside, 0, len(rungs) - 1)]
        while (live := live[np.abs(gaps[:, live] - best.points[live, index]).max(axis=0) > 1]).size:
            here, before, rows = best.points[live, index], best.values[live], np.tile(live, 2)
            middles = here + np.trunc((gaps[:, live] - here) / 2)
            trials = best.points[rows] + self._shift(np.tile(here, 2), middles.ravel())
            metrics = np.broadcast_to(metric, (len(rows), *metric.shape))
            trials, admitted = constraint.admitted(surface, trials, metrics)
            tried = np.flatnonzero(
                admitted & surface.problem.allows(trials) & (middles != here).ravel()
            )
            heights = np.full(len(rows), -np.inf)
            if tried.size:
                found = constraint.climbed(surface, rows[tried], trials[tried], metrics[tried])
                heights[tried] = found.values
                keep_higher(best, rows[tried], found)
            now = best.points[live, index]
            narrowed = np.where(middles == here, gaps[:, live], middles)
            moved = np.where(now < here, [gaps[0, live], here], [here, gaps[1, live]])
            gaps[:, live] = np.where(now == here, narrowed, moved)
            is_level = (np.abs(heights.reshape(2, -1) - before) < LEVEL) | (middles == here)
            live = live[~is_level.all(axis=0) & admitted.reshape(2, -1).any(axis=0)]

    def _shift(self, old: Array, new: Array) -> Array:
        def at(values: Array) -> Array:
            scale = np.log1p(
                np.r_[self.guide[:, self.axis.index], values] - self.axis.discrete.lower
            )
            known, wanted = np.split(scale, [len(self.guide)])
            return np.stack([np.interp(wanted, known, column) for column in self.guide.T], axis=1)

        shift = at(new) - at(old)
        shift[:, self.axis.index] = new - old
        return shift
