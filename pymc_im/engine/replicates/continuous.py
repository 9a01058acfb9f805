"""Refits where all parameters are continuous: roughly if the pilot allows, or else in full.

A full refit is two separate climbs, each checked if it stalls. In a rough one the constrained climb
goes first, and the free one goes on from its end, with what it has learnt of the curvature.
Whatever the first leaves is then left by both, or raises the statistic, so it can stop far sooner.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.p_values import TIE
from pymc_im.engine.geometry.constrained import maximise_constrained
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.optimisers.ascent import maximise
from pymc_im.engine.optimisers.base import SHORT_RUN, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.replicates.batch import Batch, Drawn, parts_of
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE, Maximiser, Refits
from pymc_im.engine.replicates.restarts import Restarts

FIRST_SHARE = 0.2  # of a rough tolerance, for the first evaluation, which the pilot makes in full
KINK_TOLERANCE = 1e-8  # at a kink, the predicted gain understates what is left


class ContinuousMaximiser(Maximiser):
    def __call__(
        self,
        sets: Sequence[Drawn],
        constraints: Sequence[Constraint | None] = (),
        observed: Array | float = np.nan,
        tolerance: float = np.inf,
        is_exact: bool = False,
    ) -> Refits:
        tolerance = min(tolerance, self.strategy.tolerance)
        is_rough = tolerance > FULL_TOLERANCE and not is_exact
        batch = Batch.of(self.estimate, sets, is_rough * FIRST_SHARE * tolerance)
        batch = batch.constrained(constraints, parts_of(sets)) if constraints else batch
        if not is_rough:
            return Refits(batch, *self._in_full(batch, is_exact))
        restarts = self.further_starts if self.strategy.restarts else None
        statistics, maxima = rough_statistics(batch, tolerance, restarts)
        rows = np.flatnonzero(self.may_tie(statistics, observed) | np.isinf(statistics))
        if rows.size:
            own = batch.take(rows)
            own = replace(own, first=own.surface.with_gradient(own.starts))
            statistics[rows], maxima[rows] = self._in_full(own, False)
        return Refits(batch, statistics, maxima)

    def constrained_heights(self, drawn: Drawn, constraint: Constraint) -> Array:
        """Return the maxima with the features as at each data set's own point."""
        batch = Batch.of(self.estimate, [drawn]).constrained([constraint], parts_of([drawn]))
        return self._constrained_maxima(batch)[1]

    def mixes(self, constraint: Constraint | None) -> bool:
        # Restarts depend on the whole batch, and one feature's result must not depend on another's.
        is_flat = (
            constraint is None or constraint.normals is not None and len(constraint.features) == 1
        )
        return is_flat and not (self.strategy.restarts or self.estimate.unbounded)

    def _in_full(self, batch: Batch, is_exact: bool) -> tuple[Array, Array]:
        """Return the statistics, and the free maxima."""
        free = self._free_maxima(batch.fork(), is_exact)
        failed, irregular = free.status != Status.CONVERGED, free.status == Status.SPIKE
        points, null = self._constrained_maxima(batch.fork())
        # A constrained maximum above the free one shows that the free climb missed a peak.
        rows = np.flatnonzero((null > free.values + TIE) & ~irregular)
        if rows.size:
            surface, metric = batch.surface.fork(rows), batch.metric[rows]
            further = maximise(surface, points[rows], metric, self._tolerance)
            failed[rows] |= further.status != Status.CONVERGED
            free.improve(rows, further)
        statistics = np.where(failed, np.inf, 2 * np.maximum(free.values - null, 0))
        return np.where(irregular, np.nan, statistics), free.points

    @property
    def _tolerance(self) -> float:
        return min(
            FULL_TOLERANCE if self.estimate.smooth else KINK_TOLERANCE, self.strategy.tolerance
        )

    @cached_property
    def further_starts(self) -> Restarts:
        return Restarts.around(self.estimate)

    def _climbed(self, batch: Batch, metric: Array) -> Optimum:
        surface = batch.surface
        return maximise(surface, batch.starts, metric, self._tolerance, first=batch.first)

    def _free_maxima(self, batch: Batch, is_exact: bool) -> Optimum:
        free = self._climbed(batch, batch.metric)
        if self.estimate.unbounded:
            # The tip of a spike is narrower than the rounding.
            free.status[free.status == Status.NOISY] = Status.SPIKE
        again = np.flatnonzero(self.strategy.restarts | (free.status == Status.SPIKE))
        if again.size:
            self.further_starts.improve(
                batch.surface, free, batch.starts, again, FULL_TOLERANCE, is_exact
            )
        return free

    def _constrained_maxima(self, batch: Batch) -> tuple[Array, Array]:
        """Return points and heights. A fit that stops short only enlarges the statistic."""
        points, heights = batch.starts.copy(), batch.first[0].copy()
        rows = np.flatnonzero(batch.within.any(axis=(1, 2)) | (batch.curved is not None))
        if not rows.size:
            return points, heights
        own = batch.take(rows)
        if own.curved is None:
            best = self._climbed(own, own.within)
        else:
            best = maximise_constrained(
                own.surface, own.curved, own.starts, own.metric, self._tolerance, own.first
            )
        proper = ~np.isin(best.status, (Status.SPIKE, Status.NOISY))
        proper &= (best.status == Status.CONVERGED) | (not self.estimate.unbounded)
        points[rows] = best.points
        heights[rows[proper]] = np.maximum(heights[rows], best.values)[proper]
        return points, heights


def rough_statistics(
    batch: Batch, tolerance: float, restarts: Restarts | None
) -> tuple[Array, Array]:
    """Return the statistics, infinite where a climb failed, and the free maxima."""
    surface = batch.surface.fork().with_tolerance(tolerance)
    points, metric, null, first = batch.starts, batch.metric, batch.first[0], batch.first
    limit, settled = SHORT_RUN.evaluations(points.shape[1]), np.ones(len(points), bool)
    if batch.curved is not None:
        held = maximise_constrained(surface, batch.curved, points, metric, tolerance, first)
        points, null, settled = held.points, held.values, held.status == Status.CONVERGED
        first = surface.with_gradient(points)
    elif batch.within.any():
        run = bfgs(surface, points, batch.within, tolerance, limit, first=first)
        points, null, settled = run.points, run.values, run.status == Status.CONVERGED
        first, metric = run.last, metric - batch.within + run.metric
    # On an edge the free climb could be stuck, as where a scale of zero hides a correlation's sign.
    afresh = (surface.box.on_bound(points) & (points != batch.starts)).any(axis=1)
    points[afresh], metric[afresh] = batch.starts[afresh], batch.metric[afresh]
    for own, original in zip(first, batch.first, strict=True):
        own[afresh] = original[afresh]
    free = bfgs(surface, points, metric, tolerance, limit, first=first)
    if restarts is not None:
        restarts.improve(surface, free, batch.starts, np.arange(len(points)), tolerance, False)
    settled &= free.status == Status.CONVERGED
    return np.where(settled, 2 * np.maximum(free.values - null, 0), np.inf), free.points
