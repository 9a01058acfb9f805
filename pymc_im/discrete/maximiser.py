"""Refit simulated data sets over all cells, from a planned start in each."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from pymc_im.arrays import Array, finite_or_zero, joined
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import CellConstraint, Restriction
from pymc_im.discrete.lattice import cells_of
from pymc_im.discrete.screening import Centres, Screened, SharedTerms
from pymc_im.discrete.search import GeometricGrid, Part, Search
from pymc_im.engine.core.p_values import TIE
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.information import LOG_SPREAD
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.batch import Batch, Drawn, parts_of
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE, Maximiser, Refits, Strategy
from pymc_im.engine.replicates.requests import Replicates, requests_at
from pymc_im.engine.replicates.simulation import run_task
from pymc_im.engine.replicates.statistic import LikelihoodRatio

EASED = 0.25  # a start leaves a plateau for where the observed log-likelihood is lower by this
CLOSE = 3.0  # standard deviations from a cell's own start, within which nothing is measured again
SCREENED_NUMBERS = 2**19  # slopes in a screen at most, which then stay in the CPU's cache
FEW_CELLS = 6  # with this few, all are climbed
BOUND_FACTORS = 1.4, 2.0, 4.0, 10.0  # the multiples of the predicted gain that the pilot tries
PILOT_CLIMBS = 6000  # pairs of a data set and a cell that it climbs, about
PILOT_SIZES = 6, 100  # its least and most data sets
PILOT_STATISTICS = 0.0, 3.0, 7.0  # it simulates in the branches nearest these
ROUGH = 8e-3  # most climbs stop with this little left to gain
THOROUGH_NUMBERS = 5000  # terms in all cells, beyond which it does not climb in every one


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


class EnumeratedMaximiser(Maximiser):
    estimate: Cells

    def piloted(self) -> "EnumeratedMaximiser":
        """Return the maximiser with the least bound factor that misses next to nothing."""
        cells, count = self.estimate, len(self._guides.points)
        size = int(np.clip(PILOT_CLIMBS // count, *PILOT_SIZES))
        rows = np.unique([np.argmin(np.abs(cells.statistics - t)) for t in PILOT_STATISTICS])
        requests = requests_at(cells.branches.points[rows], size, np.random.SeedSequence(0))

        def with_factor(bound_factor: float) -> tuple[EnumeratedMaximiser, Array]:
            other = copy.copy(self)
            other.strategy = Strategy(bound_factor=bound_factor)
            outcomes = run_task(LikelihoodRatio(other), copy.deepcopy(requests))[0]
            return other, Replicates.join(outcomes).statistics

        is_large = count > FEW_CELLS and count * cells.problem.cost.row_size > THOROUGH_NUMBERS
        thorough, best = with_factor(BOUND_FACTORS[-1] if is_large else np.inf)
        for bound_factor in BOUND_FACTORS if count > FEW_CELLS else ():
            other, found = with_factor(bound_factor)
            if np.sum(np.maximum(finite_or_zero(best - found), 0)) <= OPTIONS.missed * len(best):
                return other
        return thorough

    def __call__(
        self,
        sets: Sequence[Drawn],
        constraints: Sequence[Constraint | None] = (),
        observed: Array | float = np.nan,
        tolerance: float = np.inf,
        is_exact: bool = False,
    ) -> Refits:
        batch, parts = Batch.of(self.estimate, sets), parts_of(sets)
        constraint = cast(CellConstraint | None, constraints[0] if constraints else None)
        plans = [
            Plan(self._guides, own.point, own.raw, batch.first[1][part.start])
            for own, part in zip(sets, parts, strict=True)
        ]
        owners = np.repeat(np.array(plans), list(map(len, sets)))
        raw = joined([own.raw for own in sets])
        statistics, maxima = np.empty(len(owners)), np.empty(batch.starts.shape)

        def fit(rows: Array, precision: float) -> None:
            size = max(SCREENED_NUMBERS // self._guides.points.size, 1)
            for own in (rows[first : first + size] for first in range(0, len(rows), size)):
                data = tuple(array[own] for array in raw)
                found = self._one_batch(batch.take(own), owners[own], data, constraint, precision)
                statistics[own], maxima[own] = found

        tolerance = FULL_TOLERANCE if is_exact else min(tolerance, ROUGH)
        fit(np.arange(len(owners)), tolerance)
        if tolerance > FULL_TOLERANCE:
            fit(np.flatnonzero(self.may_tie(statistics, observed) & (observed > 0)), FULL_TOLERANCE)
        if constraint is not None:
            is_true = constraint.function(maxima) == constraint.function(batch.starts)
            statistics[is_true & np.isfinite(statistics)] = 0
        return Refits(batch, statistics, maxima)

    @cached_property
    def _guides(self) -> Guides:
        return Guides(self.estimate)

    def _one_batch(
        self,
        batch: Batch,
        plans: Array,
        raw: Data,
        constraint: CellConstraint | None,
        tolerance: float,
    ) -> tuple[Array, Array]:
        """Each data set has the plan of the point that it was simulated at."""
        guides, bound_factor, parts = self._guides, self.strategy.bound_factor, list[Part]()
        ceilings = guides.centres.ceilings(raw, bound_factor) if guides.centres else np.inf
        ceilings = np.broadcast_to(ceilings, (len(guides.points), len(plans)))
        for plan in dict.fromkeys(plans):
            rows = np.flatnonzero(plans == plan)
            own = tuple(array[rows] for array in raw)
            screens = plan.screens(batch.surface, rows, own, np.isinf(bound_factor))
            parts += [Part(rows, screen, ceilings[:, rows]) for screen in screens]
        metric, heights = np.array([plan.metric for plan in plans]), batch.first[0]
        search = Search(
            batch.surface, parts, metric, bound_factor, GeometricGrid.all_of(self.estimate)
        )
        best = Optimum.alike(batch.starts.copy(), heights.copy(), Status.EXHAUSTED)
        if constraint is not None:
            search.raise_to_maximum(best, Restriction(constraint, batch.starts, tolerance), False)
            heights = best.values.copy()
        is_peak = constraint is not None and constraint.is_discrete
        search.raise_to_maximum(best, Restriction(tolerance=tolerance), is_peak)
        gains = np.where(best.values - heights > TIE / 10, best.values - heights, 0)
        is_sound = (best.status == Status.CONVERGED) & np.isfinite(best.values)
        return np.where(is_sound, 2 * gains, np.inf), best.points
