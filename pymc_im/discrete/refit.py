"""Simulate data sets, and refit each over all cells."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import CellFeature, Constraint
from pymc_im.discrete.lattice import cells_of
from pymc_im.discrete.screening import Centres, Screened, SharedTerms
from pymc_im.discrete.search import Ladder, Search, keep_higher
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.axes import LOG_SPREAD
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.problem import Data, joined
from pymc_im.engine.replicates.batch import Batch, Drawn
from pymc_im.engine.replicates.full import TOLERANCE
from pymc_im.engine.replicates.p_values import TIE
from pymc_im.engine.replicates.refit import Refitter, Strategy
from pymc_im.engine.replicates.requests import Outcome, Request

# A screen holds at most so many slopes, which then stay in the CPU's cache.
SCREENED_NUMBERS = 2**19
# With this few cells, all are climbed.
FEW_CELLS = 6
# The pilot tries these multiples of the predicted gain. A count of zero gains twice its prediction.
OPTIMISMS = 1.4, 2.0, 4.0, 10.0
# It climbs about so many pairs of a data set and a cell, for these least and most data sets.
PILOT_CLIMBS, PILOT_SIZES = 6000, (6, 100)
# It simulates in the branches nearest these statistics, and lets the mean of T fall by this.
PILOT_STATISTICS, MISSED = (0.0, 3.0, 7.0), 0.01
# A start leaves a plateau for where the observed log-likelihood is lower by this.
EASED = 0.25
# Most climbs stop with this little to gain, and are made in full if this near a tie, relatively.
ROUGH, NEAR_TIE = 8e-3, 1e-2
# It climbs in every cell up to so many terms in all cells. Beyond, the last multiple stands for
# that.
THOROUGH_NUMBERS = 5000


@dataclass(frozen=True, kw_only=True)
class CellRefitter(Refitter):
    """A request's target is a number among the `features`."""

    features: tuple[CellFeature, ...] = ()

    @property
    def cells(self) -> Cells:
        return cast(Cells, self.estimate)

    def piloted(self) -> "CellRefitter":
        """Return the refitter with the least optimism that misses next to nothing."""
        cells, count = self.cells, len(self._guides[0])
        size = int(np.clip(PILOT_CLIMBS // count, *PILOT_SIZES))
        rows = np.unique([np.argmin(np.abs(cells.statistics - t)) for t in PILOT_STATISTICS])
        seeds = np.random.SeedSequence(0).spawn(len(rows))
        requests = [
            Request(cells.branches.points[k], size, s) for k, s in zip(rows, seeds, strict=True)
        ]

        def with_optimism(optimism: float) -> tuple[CellRefitter, Array]:
            other = replace(self, strategy=Strategy(optimism=optimism))
            vars(other).update(_guides=self._guides, _shared=self._shared, _centres=self._centres)
            return other, Outcome.join(other.run(copy.deepcopy(requests))[0]).statistics

        is_large = count > FEW_CELLS and count * cells.surface.problem.row_size > THOROUGH_NUMBERS
        thorough, best = with_optimism(OPTIMISMS[-1] if is_large else np.inf)
        for optimism in OPTIMISMS if count > FEW_CELLS else ():
            other, found = with_optimism(optimism)
            if np.sum(np.maximum(finite_or_zero(best - found), 0)) <= MISSED * len(best):
                return other
        return thorough

    def kind(self, request: Request) -> Hashable:
        return None

    def run(self, requests: list[Request]) -> tuple[list[Outcome], int]:
        outcomes, count = [], 0
        for request in requests:
            if (drawn := self._simulate(request)) is None:
                outcomes.append(Outcome.failed(request.size, request, self.cells.dimension))
                continue
            feature = None if request.target is None else self.features[request.target]
            outcome = self._outcome(drawn, feature, None if request.is_exact else request.observed)
            outcomes.append(outcome[0].take(drawn.copies))
            count += len(drawn.raw[0]) * (1 + (feature is not None))
        return outcomes, count

    def refitted(self, sets: list[Drawn], tolerance: float) -> tuple[Batch, Array, Array]:
        outcomes, maxima = zip(*(self._outcome(drawn, None, np.nan) for drawn in sets), strict=True)
        statistics = Outcome.join(outcomes).statistics
        return Batch.of(self.cells, sets), statistics, np.concatenate(maxima)

    def _outcome(
        self, drawn: Drawn, feature: CellFeature | None, observed: float | None
    ) -> tuple[Outcome, Array]:
        """Fit in full only the data sets that may tie with the `observed`, or without one, all."""
        point, count = drawn.point, len(drawn.raw[0])
        plan = _Plan(self, point, drawn.raw, feature)
        statistics, maxima, scores = plan.refit(drawn.raw, TOLERANCE if observed is None else ROUGH)
        if observed is not None and self.cells.surface.problem.may_tie:
            near = np.flatnonzero(np.abs(statistics - observed) < NEAR_TIE * (1 + observed))
            if near.size and observed > 0:
                raw = tuple(array[near] for array in drawn.raw)
                statistics[near], maxima[near], _ = plan.refit(raw, TOLERANCE)
        signs = np.ones(count)
        if feature is not None:
            moves = feature.function(maxima) - feature.function(point[None])
            signs[moves < 0], statistics[(moves == 0) & np.isfinite(statistics)] = -1, 0
        scores = finite_or_zero(scores * self.cells.free @ self.cells.axes)[
            :, : len(point) * bool(feature)
        ]
        return Outcome(
            statistics, signs, scores, np.empty((count, 0)), np.zeros(count, bool)
        ), maxima

    @cached_property
    def _guides(self) -> tuple[Array, Array]:
        """A start and a metric in each cell, from the nearest in which the data have a peak."""
        cells = self.cells
        points = cells_of(cells.surface.problem, cells.coarse, cells.centre)
        spikes = set(map(tuple, cells.spikes[:, cells.columns].tolist()))
        points = points[[tuple(cell) not in spikes for cell in points[:, cells.columns].tolist()]]
        highest = np.unique(cells.branches.points[:, cells.columns], axis=0, return_index=True)[1]
        known = cells.branches.points[highest]
        nearest = KDTree(known[:, cells.columns]).query(points[:, cells.columns])[1]
        used, nearest = np.unique(nearest, return_inverse=True)
        starts = eased(cells, known[used])
        axes = cells.axes_at(starts)[nearest]
        return np.where(cells.free, starts[nearest], points), axes @ axes.mT

    @cached_property
    def _shared(self) -> SharedTerms | None:
        return SharedTerms.found(self.cells, self._guides[0])

    @cached_property
    def _centres(self) -> Centres | None:
        return Centres.chosen(self._shared) if self._shared else None


def eased(cells: Cells, points: Array) -> Array:
    """Move each logarithm that is on a plateau to its brink, since no climb can leave a plateau."""
    surface, home = cells.surface, np.nan_to_num(cells.surface.problem.starts[-1])
    deviations = np.linalg.norm(cells.axes_at(points), axis=2)
    row, column = np.nonzero(
        (deviations > LOG_SPREAD) & surface.problem.logarithmic & (points != home)
    )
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


class _Plan:
    """What the refits of all data sets from one point share."""

    def __init__(
        self, refitter: CellRefitter, point: Array, raw: Data, feature: CellFeature | None
    ) -> None:
        self.cells, self.point, self.shared = refitter.cells, point, refitter._shared
        self.optimism, self.held = refitter.strategy.optimism, Constraint(feature, point)
        self.ladders, cells = Ladder.all_of(refitter.cells), refitter.cells
        self.centres, (guides, self.metrics) = refitter._centres, refitter._guides
        nearest = np.argmin(np.abs(guides - point)[:, cells.columns].sum(axis=1))
        # A parameter that has no effect in the true cell may be anywhere, and is no guide to
        # others.
        some = cells.surface.on(cells.surface.problem.prepare(tuple(array[:1] for array in raw)))
        point = np.where(
            cells.free & (some.with_gradient(point[None])[1][0] == 0), guides[nearest], point
        )
        self.start, self.metric = point, self.metrics[nearest]
        self.units = np.sqrt(np.diag(self.metric)) + ~cells.free
        # Close to a cell's own start, nothing needs to be measured again.
        is_close = np.all(np.equal(point, guides[nearest])[cells.columns]) and np.all(
            np.abs(point - guides[nearest]) * cells.free
            < np.where(cells.surface.problem.logarithmic, 1, 3 * self.units)
        )
        if not is_close and np.isfinite(cells.surface.value(point[None])[0]):
            self.start = eased(cells, point[None])[0]
            axes = cells.axes_at(self.start[None])[0]
            self.metric, self.units = axes @ axes.T, np.linalg.norm(axes, axis=1) + ~cells.free
        self.starts = guides + cells.free * (self.start - guides[nearest])
        if self.shared is not None:
            self.shared_metric = self.shared.metric(raw, self.start, self.units)

    def refit(self, raw: Data, tolerance: float) -> tuple[Array, ...]:
        """Return the statistics, the free maxima, and the scores at the point."""
        size = max(SCREENED_NUMBERS // self.starts.size, 1)
        parts = (tuple(array[k : k + size] for array in raw) for k in range(0, len(raw[0]), size))
        return joined([self._refit(part, tolerance) for part in parts])

    def _refit(self, raw: Data, tolerance: float) -> tuple[Array, Array, Array]:
        surface = self.cells.surface.on(self.cells.surface.problem.prepare(raw))
        starts = np.tile(self.point, (len(raw[0]), 1))
        heights, scores = surface.with_gradient(starts)
        best = Optimum(starts, heights.copy(), np.full(len(starts), Status.EXHAUSTED, np.int8))
        screens = self._screens(surface, raw)
        ceilings = (
            self.centres.ceilings(raw, self.optimism)
            if self.centres
            else np.full((len(self.starts), 1), np.inf)
        )
        if self.held.feature is not None:
            self._search(surface, screens, ceilings, replace(self.held, tolerance=tolerance), best)
            heights = best.values.copy()
        self._search(surface, screens, ceilings, Constraint(tolerance=tolerance), best)
        is_sound = (best.status == Status.CONVERGED) & np.isfinite(best.values)
        gains = best.values - heights
        statistics = np.where(is_sound, 2 * np.where(gains > TIE / 10, gains, 0), np.inf)
        return statistics, best.points, scores

    def _screens(self, surface: Surface, raw: Data) -> list[Screened]:
        if self.shared is None:
            return [self._evaluated(surface, self.starts, self.metrics)]
        screens = [self.shared.screened(raw, self.start, self.shared_metric, self.units)]
        if np.isinf(self.optimism):
            screens.append(self._evaluated(surface, self.starts, self.metrics))
        return screens

    def _evaluated(self, surface: Surface, points: Array, metrics: Array) -> Screened:
        assert surface.data is not None
        count = len(surface.data[0])
        rows = np.tile(np.arange(count), len(points))
        heights, slopes = surface.with_gradient(points.repeat(count, axis=0), rows)
        slopes = finite_or_zero(slopes).reshape(len(points), count, points.shape[1]).mT
        return Screened(points, metrics, heights.reshape(len(points), count), slopes)

    def _search(
        self,
        surface: Surface,
        screens: list[Screened],
        ceilings: Array,
        constraint: Constraint,
        best: Optimum,
    ) -> None:
        """Raise `best` to the maximum under the constraint."""
        begun = best.take(np.arange(len(best.values)))
        # A point that is no peak must lose to a climb that merely confirms it.
        best.values -= TIE / 100 * (best.status != Status.CONVERGED)
        for screen in screens:
            points, admitted = constraint.admitted(surface, screen.points, screen.metric)
            own = Screened(*(array[admitted] for array in vars(screen).values()))
            if not np.allclose(points[admitted], own.points, rtol=0, atol=1e-9):
                own = self._evaluated(surface, points[admitted], own.metric)
            Search(surface, constraint, self.optimism, best).among(own, ceilings[admitted])
        # The true cell may lie between two rungs, and the screen may have failed in it.
        is_held = self.held.target is not None and constraint.feature is None
        rows = np.flatnonzero(
            (best.values <= begun.values) & (is_held | (begun.status != Status.CONVERGED))
            | bool(self.ladders)
        )
        if rows.size:
            metric = np.broadcast_to(self.metric, (len(rows), *self.metric.shape))
            keep_higher(best, rows, constraint.climbed(surface, rows, begun.points[rows], metric))
        for ladder in self.ladders:
            ladder.refine(surface, constraint, self.metric, best)
        best.values = np.maximum(best.values, begun.values)
