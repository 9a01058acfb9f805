"""Simulate data sets from one model, and refit each under that one and under another.

All climbs are made in full, since the two models' errors do not cancel.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import Data
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.observed.probing import has_walls
from pymc_im.engine.replicates.batch import Batch, Drawn
from pymc_im.engine.replicates.full import TOLERANCE
from pymc_im.engine.replicates.pilot import MISSED
from pymc_im.engine.replicates.refit import Refitter
from pymc_im.engine.replicates.requests import Outcome, Request
from pymc_im.engine.replicates.restarts import HIGHER_PEAK

# So many replicates show where the other model's climbs should start, and whether one is enough.
PILOT_SIZE, FEWEST = 100, 8
# Its start is chosen among the maxima of so many of them.
CANDIDATES = 16
# A finite stand-in for a likelihood of zero, since infinity marks a failure.
IMPOSSIBLE = 1e12


@dataclass(frozen=True)
class Layout:
    """For each array of the other model's data set: which of ours it is, its shape and its type."""

    sources: tuple[int, ...]
    like: Data

    def __call__(self, raw: Data) -> Data:
        pairs = zip(self.sources, self.like, strict=True)
        return tuple(raw[k].reshape(-1, *x.shape[1:]).astype(x.dtype, copy=False) for k, x in pairs)


@dataclass(frozen=True, kw_only=True)
class ComparisonRefitter(Refitter):
    """A root's square is twice the `other` model's gain, and it is negative for a loss."""

    own: Refitter
    other: Refitter
    layout: Layout
    start: Array
    has_fixed_support: bool

    @classmethod
    def piloted(
        cls, own: Refitter, thorough: Refitter, plain: Refitter, layout: Layout
    ) -> "ComparisonRefitter":
        """Start the other model where it fits our replicates best, and be `thorough` if need be."""
        null, alternative = own.estimate, plain.estimate
        problem, rng = null.surface.problem, np.random.default_rng(0)
        size = int(
            np.clip(BATCH_NUMBERS // alternative.surface.problem.cost.row_size, FEWEST, PILOT_SIZE)
        )
        raw = layout(problem.simulate(null.surface.chart.to_z(null.centre), size, rng))
        batch, best, maxima = _heights(
            thorough, [Drawn(alternative.centre, raw, (), np.arange(size))]
        )
        candidates = maxima[np.argsort(~np.isfinite(best), kind="stable")[:CANDIDATES]]
        merits = [np.median(batch.surface.value(np.tile(point, (size, 1)))) for point in candidates]
        start = candidates[np.argmax(merits)]
        gains = best - _heights(plain, [Drawn(start, raw, (), np.arange(size))])[1]
        gains = gains[np.isfinite(gains)]
        is_rugged = len(alternative.lower_peaks) > 0
        needed = is_rugged or 2 * gains[gains > HIGHER_PEAK].sum() > MISSED * len(gains)
        return cls(
            null,
            (),
            own.strategy,
            own=own,
            other=thorough if needed else plain,
            layout=layout,
            start=start,
            has_fixed_support=not has_walls(alternative),
        )

    def kind(self, request: Request) -> Hashable:
        return None

    def run(self, requests: list[Request]) -> tuple[list[Outcome], int]:
        outcomes = [Outcome.failed(r.size, r, self.estimate.dimension) for r in requests]
        drawn = {k: own for k, request in enumerate(requests) if (own := self._simulate(request))}
        if not drawn:
            return outcomes, 0
        batch, joint, _ = self.own.refitted(list(drawn.values()), TOLERANCE)
        sets = [Drawn(self.start, self.layout(own.raw), (), own.copies) for own in drawn.values()]
        ours, (others, theirs, _) = batch.first[0] + joint / 2, _heights(self.other, sets)
        if self.has_fixed_support:
            # Data outside it, such as a negative value for a gamma, are no failure of the refit.
            theirs = np.where(np.isneginf(others.first[0]), -IMPOSSIBLE, theirs)
        gains = np.where(np.isinf(ours) | np.isinf(theirs), np.inf, 2 * (theirs - ours))
        ends = np.cumsum([len(own.raw[0]) for own in drawn.values()])
        for (k, own), part in zip(drawn.items(), np.split(gains, ends[:-1]), strict=True):
            signs = np.where(part < 0, -1.0, 1.0)[own.copies]
            outcomes[k] = replace(outcomes[k], statistics=np.abs(part)[own.copies], signs=signs)
        return outcomes, 2 * len(gains)


def _heights(refitter: Refitter, sets: list[Drawn]) -> tuple[Batch, Array, Array]:
    """Return the batch, and the heights and places of its maxima. A failure is infinitely high."""
    batch, joint, maxima = refitter.refitted(sets, TOLERANCE)
    return batch, np.where(np.isinf(joint), np.inf, batch.first[0] + joint / 2), maxima
