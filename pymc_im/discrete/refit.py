"""Simulate data sets, and refit each over all cells."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pymc_im.arrays import Array, finite_or_zero, joined
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import CellFeature, Constraint
from pymc_im.discrete.ladders import Ladder
from pymc_im.discrete.plans import Guides, Plan
from pymc_im.discrete.search import Part, Search
from pymc_im.engine.core.problem import Data
from pymc_im.engine.optimisers.base import Optimum, Status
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
# Most climbs stop with this little to gain, and are made in full if this near a tie, relatively.
ROUGH, NEAR_TIE = 8e-3, 1e-2
# It climbs in every cell up to so many terms in all cells. Beyond, the last multiple stands for
# that.
THOROUGH_NUMBERS = 5000
Planned = tuple[Plan, Data]


@dataclass(frozen=True, kw_only=True)
class CellRefitter(Refitter):
    """A request's target is a number among the `features`."""

    features: tuple[CellFeature, ...] = ()

    @property
    def cells(self) -> Cells:
        return cast(Cells, self.estimate)

    def piloted(self) -> "CellRefitter":
        """Return the refitter with the least optimism that misses next to nothing."""
        cells, count = self.cells, len(self._guides.points)
        size = int(np.clip(PILOT_CLIMBS // count, *PILOT_SIZES))
        rows = np.unique([np.argmin(np.abs(cells.statistics - t)) for t in PILOT_STATISTICS])
        seeds = np.random.SeedSequence(0).spawn(len(rows))
        requests = [
            Request(cells.branches.points[k], size, s) for k, s in zip(rows, seeds, strict=True)
        ]

        def with_optimism(optimism: float) -> tuple[CellRefitter, Array]:
            other = replace(self, strategy=Strategy(optimism=optimism))
            vars(other).update(_guides=self._guides)
            return other, Outcome.join(other.run(copy.deepcopy(requests))[0]).statistics

        is_large = count > FEW_CELLS and count * cells.problem.cost.row_size > THOROUGH_NUMBERS
        thorough, best = with_optimism(OPTIMISMS[-1] if is_large else np.inf)
        for optimism in OPTIMISMS if count > FEW_CELLS else ():
            other, found = with_optimism(optimism)
            if np.sum(np.maximum(finite_or_zero(best - found), 0)) <= MISSED * len(best):
                return other
        return thorough

    def kind(self, request: Request) -> Hashable:
        return request.target, request.is_exact

    def run(self, requests: list[Request]) -> tuple[list[Outcome], int]:
        cells, first = self.cells, requests[0]
        outcomes = [Outcome.failed(request.size, request, cells.dimension) for request in requests]
        drawn = {k: own for k, request in enumerate(requests) if (own := self._simulate(request))}
        if not drawn:
            return outcomes, 0
        feature = None if first.target is None else self.features[first.target]
        sets, sizes = (
            self._planned(list(drawn.values())),
            [len(own.raw[0]) for own in drawn.values()],
        )
        statistics, maxima, scores = self._maximised(
            sets, feature, TOLERANCE if first.is_exact else ROUGH
        )
        observed, cuts = (
            np.repeat([requests[k].observed for k in drawn], sizes),
            np.cumsum(sizes)[:-1],
        )
        near = (np.abs(statistics - observed) < NEAR_TIE * (1 + observed)) & (observed > 0)
        if near.any() and cells.problem.traits.may_tie and not first.is_exact:
            again = [
                (plan, tuple(a[own] for a in raw))
                for (plan, raw), own in zip(sets, np.split(near, cuts), strict=True)
            ]
            statistics[near], maxima[near], _ = self._maximised(again, feature, TOLERANCE)
        signs, count = np.ones(len(statistics)), len(statistics)
        if feature is not None:
            truths = feature.function(np.array([own.point for own in drawn.values()])).repeat(sizes)
            moves = feature.function(maxima) - truths
            signs[moves < 0], statistics[(moves == 0) & np.isfinite(statistics)] = -1, 0
        scores = finite_or_zero(scores * cells.free @ cells.axes)[
            :, : cells.dimension * bool(feature)
        ]
        whole = Outcome(statistics, signs, scores, np.empty((count, 0)), np.zeros(count, bool))
        for (k, own), start in zip(drawn.items(), [0, *cuts], strict=True):
            outcomes[k] = whole.take(start + own.copies)
        return outcomes, count * (1 + bool(feature))

    def refitted(self, sets: list[Drawn], tolerance: float) -> tuple[Batch, Array, Array]:
        statistics, maxima, _ = self._maximised(self._planned(sets), None, ROUGH)
        return Batch.of(self.cells, sets), statistics, maxima

    @cached_property
    def _guides(self) -> Guides:
        return Guides(self.cells)

    def _planned(self, sets: list[Drawn]) -> list[Planned]:
        surface, firsts = (
            self.cells.surface,
            joined([tuple(a[:1] for a in own.raw) for own in sets]),
        )
        points = np.array([own.point for own in sets])
        scores = surface.on(firsts).with_gradient(points)[1]
        return [
            (Plan(self._guides, own.point, own.raw, score), own.raw)
            for own, score in zip(sets, scores, strict=True)
        ]

    def _maximised(
        self, sets: list[Planned], feature: CellFeature | None, tolerance: float
    ) -> Data:
        """Return the statistics, the free maxima, and the scores at the true points."""
        size, held = max(SCREENED_NUMBERS // self._guides.points.size, 1), 0
        batches: list[list[Planned]] = [[]]
        for plan, raw in sets:
            for first in range(0, len(raw[0]), size):
                piece = tuple(array[first : first + size] for array in raw)
                if (held := held + len(piece[0])) > size:
                    held = len(piece[0])
                    batches.append([])
                batches[-1].append((plan, piece))
        return joined([self._one_batch(batch, feature, tolerance) for batch in batches])

    def _one_batch(
        self, sets: list[Planned], feature: CellFeature | None, tolerance: float
    ) -> Data:
        sizes, raw = [len(own[0]) for _, own in sets], joined([own for _, own in sets])
        surface = self.cells.surface.on(raw)
        truths, metric = (
            np.repeat(x, sizes, axis=0)
            for x in zip(*((p.point, p.metric) for p, _ in sets), strict=True)
        )
        guides, optimism, parts = self._guides, self.strategy.optimism, list[Part]()
        ceilings = np.broadcast_to(
            guides.centres.ceilings(raw, optimism) if guides.centres else np.inf,
            (len(guides.points), len(truths)),
        )
        for (plan, own), end in zip(sets, np.cumsum(sizes), strict=True):
            rows = np.arange(end - len(own[0]), end)
            screens = plan.screens(surface, rows, own, np.isinf(optimism))
            parts += [Part(rows, screen, ceilings[:, rows[0] : end]) for screen in screens]
        search = Search(surface, parts, metric, optimism, Ladder.all_of(self.cells))
        heights, scores = surface.with_gradient(truths)
        best = Optimum(
            truths.copy(), heights.copy(), np.full(len(truths), Status.EXHAUSTED, np.int8)
        )
        if feature is not None:
            search.raise_to_maximum(best, Constraint(feature, truths, tolerance), False)
            heights = best.values.copy()
        is_peak = feature is not None and feature.target is None
        search.raise_to_maximum(best, Constraint(tolerance=tolerance), is_peak)
        gains, is_sound = (
            best.values - heights,
            (best.status == Status.CONVERGED) & np.isfinite(best.values),
        )
        return (
            np.where(is_sound, 2 * np.where(gains > TIE / 10, gains, 0), np.inf),
            best.points,
            scores,
        )
