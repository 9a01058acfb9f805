"""The statistic at full precision: two separate climbs, each checked if it stalls."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constrained import maximise_constrained
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.ascent import maximise
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.replicates.batch import Batch
from pymc_im.engine.replicates.p_values import TIE
from pymc_im.engine.replicates.restarts import Restarts

# A refit stops when it can gain less than this; `p_values.TIE` is well above the error.
TOLERANCE = 2e-6
# At a kink the predicted gain understates what is left.
KINK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class FullRefits:
    """With `restarts`, every free climb gets more starts, and not only one that meets a spike."""

    estimate: Estimate
    restarts: bool

    def statistics(self, batch: Batch, is_exact: bool) -> tuple[Array, Array]:
        """Return the statistics, and the free maxima."""
        free = self._free_maxima(batch.fork(), is_exact)
        failed, irregular = free.status != Status.CONVERGED, free.status == Status.SPIKE
        points, null = self._constrained_maxima(batch.fork())
        # A constrained maximum above the free one shows that the free climb missed a peak.
        rows = np.flatnonzero((null > free.values + TIE) & ~irregular)
        if rows.size:
            surface, metric = batch.surface.fork(rows), batch.metric[rows]
            further = maximise(
                surface, surface.box, points[rows], metric, tolerance=self._tolerance
            )
            failed[rows] |= further.status != Status.CONVERGED
            free.improve(rows, further)
        statistics = np.where(failed, np.inf, 2 * np.maximum(free.values - null, 0))
        return np.where(irregular, np.nan, statistics), free.points

    @property
    def _tolerance(self) -> float:
        return TOLERANCE if self.estimate.smooth else KINK_TOLERANCE

    @cached_property
    def further_starts(self) -> Restarts:
        return Restarts.around(self.estimate)

    def _climbed(self, batch: Batch, metric: Array) -> Optimum:
        surface = batch.surface
        return maximise(
            surface, surface.box, batch.starts, metric, tolerance=self._tolerance, first=batch.first
        )

    def _free_maxima(self, batch: Batch, is_exact: bool) -> Optimum:
        free = self._climbed(batch, batch.metric)
        if self.estimate.unbounded:
            # The tip of a spike is narrower than the rounding.
            free.status[free.status == Status.NOISY] = Status.SPIKE
        again = np.flatnonzero(self.restarts | (free.status == Status.SPIKE))
        if again.size:
            self.further_starts.improve(
                batch.surface, free, batch.starts, again, TOLERANCE, is_exact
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
                own.surface, own.curved, own.starts, own.metric, tolerance=self._tolerance
            )
        proper = ~np.isin(best.status, (Status.SPIKE, Status.NOISY))
        proper &= (best.status == Status.CONVERGED) | (not self.estimate.unbounded)
        points[rows], heights[rows[proper]] = (
            best.points,
            np.maximum(heights[rows], best.values)[proper],
        )
        return points, heights
