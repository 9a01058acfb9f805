"""A replicate's maximum over all cells.

1. Bound each cell's maximum by its height, plus a multiple of the gain that Newton's step predicts.
2. Climb in the likeliest cell.
3. Take that step in the others whose bound is higher, bound them again, and climb in those left.
4. On a geometric grid, halve the gaps beside the best grid value for as long as that gains
   anything.

A pilot chooses the multiple, the *bound factor*, against climbs in every cell.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_im.arrays import Array, dot, finite_or_zero, times
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import Restriction, keep_higher
from pymc_im.discrete.lattice import Axis
from pymc_im.discrete.screening import SLACK, Screened, allowance
from pymc_im.engine.core.p_values import TIE
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.optimisers.base import Optimum, Status

LEVEL = 2e-3  # gaps are halved until both sides of the best value are within this of it
UNMOVED = 1e-9  # a start that a constraint moves by no more than this keeps its screen


@dataclass(frozen=True)
class GeometricGrid:
    """Refines along one axis. `guide` holds observed maxima along it, which show how θ follows."""

    axis: Axis
    guide: Array

    @classmethod
    def all_of(cls, cells: Cells) -> list["GeometricGrid"]:
        points = cells.branches.points
        grids = []
        for axis in (axis for axis in cells.coarse if axis.is_geometric):
            highest = points[np.unique(points[:, axis.index], return_index=True)[1]]
            follows = cells.free | (np.arange(cells.dimension) == axis.index)
            grids.append(cls(axis, highest * follows))
        return grids

    def refine(
        self, surface: Surface, restriction: Restriction, metric: Array, best: Optimum
    ) -> None:
        index, grid = self.axis.index, self.axis.values
        live, values = np.flatnonzero(np.isfinite(best.values)), best.points[:, index]
        beside = np.searchsorted(grid, values, "left") - 1, np.searchsorted(grid, values, "right")
        gaps = grid[np.clip(beside, 0, len(grid) - 1)]
        while (live := live[np.abs(gaps[:, live] - best.points[live, index]).max(axis=0) > 1]).size:
            here, before, rows = best.points[live, index], best.values[live], np.tile(live, 2)
            middles = here + np.trunc((gaps[:, live] - here) / 2)
            trials = best.points[rows] + self._shift(np.tile(here, 2), middles.ravel())
            metrics = metric[rows]
            trials, admitted = restriction.admitted(surface, rows, trials, metrics)
            tried = np.flatnonzero(
                admitted & surface.problem.coordinates.allows(trials) & (middles != here).ravel()
            )
            heights = np.full(len(rows), -np.inf)
            if tried.size:
                found = restriction.climbed(surface, rows[tried], trials[tried], metrics[tried])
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


@dataclass(frozen=True)
class Part:
    """A screen of some `rows` from one point. `ceilings` are other bounds on the cells' maxima."""

    rows: Array
    screened: Screened
    ceilings: Array


class Search:
    """The data sets of a batch, each with the point that it was simulated at, and its metric."""

    def __init__(
        self,
        surface: Surface,
        parts: list[Part],
        metric: Array,
        bound_factor: float,
        grids: list[GeometricGrid],
    ) -> None:
        self.surface, self.parts, self.metric = surface, parts, metric
        self.bound_factor, self.grids = bound_factor, grids

    def raise_to_maximum(self, best: Optimum, restriction: Restriction, is_peak: bool) -> None:
        """`best` holds admitted points, which may each be their own cell's peak already."""
        begun = best.take(np.arange(len(best.values)))
        is_settled = is_peak & (best.status == Status.CONVERGED)
        # A point that is no peak must lose to a climb that merely confirms it.
        best.values -= TIE / 100 * ~is_settled
        done = [begun.points[part.rows[0]] if is_peak else None for part in self.parts]
        bounded = list(filter(None, map(partial(self._bounded, restriction), self.parts, done)))
        for is_first in (True, False) if bounded else ():
            trials = zip(*(own.trials(best.values, is_first) for own in bounded), strict=True)
            self._try(best, restriction, *map(np.concatenate, trials))
        # The true cell may lie between two grid values, and the screen may have failed in it.
        rows = np.flatnonzero((best.values < begun.values) | bool(self.grids) & ~is_settled)
        if rows.size:
            found = restriction.climbed(self.surface, rows, begun.points[rows], self.metric[rows])
            keep_higher(best, rows, found)
        for grid in self.grids:
            grid.refine(self.surface, restriction, self.metric, best)
        best.values = np.maximum(best.values, begun.values)

    def _bounded(
        self, restriction: Restriction, part: Part, done: Array | None
    ) -> "_Bounded | None":
        """`done` is a point in a cell that needs no further climb."""
        screen, one = part.screened, np.full(len(part.screened.points), part.rows[0])
        points, admitted = restriction.admitted(self.surface, one, screen.points, screen.metric)
        if not admitted.any():
            return None
        if not admitted.all():
            screen = Screened(*(array[admitted] for array in vars(screen).values()))
        if np.abs(points[admitted] - screen.points).max() > UNMOVED:
            screen = Screened.evaluated(self.surface, part.rows, points[admitted], screen.metric)
        within = restriction.within(screen.points, screen.metric)
        steps, ceilings = within @ screen.slopes, part.ceilings[admitted]
        gains = np.einsum("cjr,cjr->cr", screen.slopes, steps) / 2
        likeliest = np.argmax(np.minimum(screen.heights + gains / 2, ceilings), axis=0)
        bounds = np.minimum(screen.heights + allowance(self.bound_factor, gains), ceilings)
        if done is not None:
            bounds[np.all((screen.points == done) | screen.metric.any(axis=1), axis=1)] = -np.inf
        return _Bounded(part.rows, screen, within, steps, bounds, likeliest)

    def _try(self, best: Optimum, restriction: Restriction, rows: Array, *trials: Array) -> None:
        if not rows.size:
            return
        surface, (starts, before, steps, metric, within) = self.surface, trials
        steps /= np.maximum(np.abs(steps / surface.box.reach).max(axis=1, keepdims=True), 1)
        points, arrived = starts + steps, np.ones(len(rows), bool)
        if restriction.constraint is not None and restriction.constraint.normals is None:
            points, arrived = restriction.admitted(surface, rows, points, metric)
        heights, slopes = surface.with_gradient(points, rows)
        if (fell := np.flatnonzero(~arrived | ~(heights >= before - SLACK))).size:
            points[fell] = starts[fell]
            heights[fell], slopes[fell] = surface.with_gradient(points[fell], rows[fell])
        floors = best.values.copy()
        np.maximum.at(floors, rows, heights)
        gains = finite_or_zero(dot(slopes, times(within, slopes))) / 2
        # Where the likelihood flattens, as towards a rate of zero, the old metric says too little.
        onwards = np.maximum(finite_or_zero(dot(slopes, points - starts)), 0)
        if (left := heights + onwards + allowance(self.bound_factor, gains) > floors[rows]).any():
            first = heights[left], slopes[left]
            found = restriction.climbed(surface, rows[left], points[left], metric[left], first)
            keep_higher(best, rows[left], found)


@dataclass(frozen=True)
class _Bounded:
    """A screen with Newton's steps, the bounds, and each data set's likeliest cell."""

    rows: Array
    screened: Screened
    within: Array
    steps: Array
    bounds: Array
    likeliest: Array

    def trials(self, floors: Array, is_first: bool) -> tuple[Array, ...]:
        """Return the pairs of a data set and a cell that may beat its floor, in two waves."""
        each, screened = np.arange(len(self.rows)), self.screened
        if is_first:
            own = np.flatnonzero(self.bounds[self.likeliest, each] > floors[self.rows])
            cell = self.likeliest[own]
            self.bounds[self.likeliest, each] = -np.inf
        else:
            cell, own = np.nonzero(self.bounds > floors[self.rows])
        starts = screened.points[cell], screened.heights[cell, own], self.steps[cell, :, own]
        return self.rows[own], *starts, screened.metric[cell], self.within[cell]
