"""Where the refits start in each cell."""

import numpy as np
from scipy.spatial import KDTree

from pymc_im.arrays import Array
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.lattice import cells_of
from pymc_im.discrete.screening import Centres, Screened, SharedTerms
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.information import LOG_SPREAD
from pymc_im.engine.optimisers.rays import find_crossing

EASED = 0.25  # a start leaves a plateau for where the observed log-likelihood is lower by this
CLOSE = 3.0  # standard deviations from a cell's own start, within which nothing is measured again


class Guides:
    """A start and a metric in each cell, from the nearest in which the data have a peak."""

    def __init__(self, cells: Cells) -> None:
        points = cells_of(cells.problem, cells.coarse, cells.mle)
        spikes = set(map(tuple, cells.spikes[:, cells.columns].tolist()))
        points = points[[tuple(cell) not in spikes for cell in points[:, cells.columns].tolist()]]
        highest = np.unique(cells.branches.points[:, cells.columns], axis=0, return_index=True)[1]
        known = cells.branches.points[highest]
        nearest = KDTree(known[:, cells.columns]).query(points[:, cells.columns])[1]
        used, nearest = np.unique(nearest, return_inverse=True)
        starts = _eased(cells, known[used])
        axes = cells.axes_at(starts)[nearest]
        self.cells, self.metrics = cells, axes @ axes.mT
        self.points = np.where(cells.free, starts[nearest], points)
        self.shared = SharedTerms.found(cells, self.points)
        self.centres = Centres.chosen(self.shared) if self.shared else None


class Plan:
    """What the refits of all data sets from one point share. `score` is that of one of them."""

    def __init__(self, guides: Guides, point: Array, raw: Data, score: Array) -> None:
        cells, self.guides, self.point = guides.cells, guides, point
        distances = np.abs(guides.points - point)[:, cells.columns].sum(axis=1)
        guide, self.metric = (
            array[np.argmin(distances)] for array in (guides.points, guides.metrics)
        )
        # A parameter with no effect in the true cell may be anywhere, and says nothing of others.
        self.start = np.where(cells.free & (score == 0), guide, point)
        reach = np.where(cells.surface.logarithmic, 1, CLOSE * np.sqrt(np.diag(self.metric)))
        is_close = not distances.min() and np.all(np.abs(self.start - guide) <= reach)
        if not is_close and np.isfinite(cells.surface.value(self.start[None])[0]):
            self.start = _eased(cells, self.start[None])[0]
            axes = cells.axes_at(self.start[None])[0]
            self.metric = axes @ axes.T
        self._units = np.sqrt(np.diag(self.metric)) + ~cells.free
        self._starts = guides.points + cells.free * (self.start - guide)
        if guides.shared is not None:
            self._shared_metric = guides.shared.metric(raw, self.start, self._units)

    def screens(
        self, surface: Surface, rows: Array, raw: Data, is_thorough: bool
    ) -> list[Screened]:
        """Screen these rows of a surface, which are the data sets `raw`."""
        shared, screens = self.guides.shared, []
        if shared is not None:
            screens.append(shared.screened(raw, self.start, self._shared_metric, self._units))
        if shared is None or is_thorough:
            screens.append(Screened.evaluated(surface, rows, self._starts, self.guides.metrics))
        return screens


def _eased(cells: Cells, points: Array) -> Array:
    """Move each logarithm that is on a plateau to its brink, since no climb can leave a plateau."""
    surface, home = cells.surface, np.nan_to_num(cells.problem.coordinates.starts[-1])
    deviations = np.linalg.norm(cells.axes_at(points), axis=2)
    row, column = np.nonzero((deviations > LOG_SPREAD) & surface.logarithmic & (points != home))
    if not row.size:
        return points
    ways = np.eye(len(home))[column] * (home - points[row])
    heights = surface.value(points)[row]

    def excess(shares: Array, rows: Array) -> Array:
        drops = heights[rows] - surface.value(points[row[rows]] + shares[:, None] * ways[rows])
        return np.log(np.abs(drops) / EASED) / 2

    shares = find_crossing(excess, np.full(len(row), 1 / 2), longest=1.0, tolerance=EASED)[0]
    moved = points.copy()
    moved[row, column] += shares * ways[np.arange(len(row)), column]
    return np.where(np.isfinite(surface.value(moved))[:, None], moved, points)
