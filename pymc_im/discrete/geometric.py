"""Find the best value between those of a geometric grid, by halving the gaps beside the best."""

from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import Restriction, keep_higher
from pymc_im.discrete.lattice import Axis
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.optimisers.base import Optimum

LEVEL = 2e-3  # gaps are halved until both sides of the best value are within this of it


@dataclass(frozen=True)
class GeometricGrid:
    """Refines along one axis. `guide` holds observed maxima along it, which show how θ follows."""

    axis: Axis
    guide: Array

    @classmethod
    def all_of(cls, cells: Cells) -> list["GeometricGrid"]:
        points = cells.branches.points
        return [
            cls(
                axis,
                points[np.unique(points[:, axis.index], return_index=True)[1]]
                * (cells.free | (np.arange(cells.dimension) == axis.index)),
            )
            for axis in cells.coarse
            if axis.is_geometric
        ]

    def refine(
        self, surface: Surface, restriction: Restriction, metric: Array, best: Optimum
    ) -> None:
        index, rungs = self.axis.index, self.axis.values
        live, values = np.flatnonzero(np.isfinite(best.values)), best.points[:, index]
        beside = np.searchsorted(rungs, values, "left") - 1, np.searchsorted(rungs, values, "right")
        gaps = rungs[np.clip(beside, 0, len(rungs) - 1)]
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
