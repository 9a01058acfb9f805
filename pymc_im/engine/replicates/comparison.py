"""Simulate data sets from one model, and refit each under that one and under another.

All climbs are made in full, since the two models' errors do not cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import Data
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.observed.probing import has_moving_support
from pymc_im.engine.replicates.batch import Drawn, parts_of
from pymc_im.engine.replicates.listing import table_of, telling_points
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE, Maximiser
from pymc_im.engine.replicates.pilot import misses_peaks
from pymc_im.engine.replicates.requests import Replicates, Request
from pymc_im.engine.replicates.statistic import Statistic

PILOT_SIZE = 100  # replicates that show where the other model should start, and if once is enough
FEWEST = 8  # such replicates, however large they are
CANDIDATES = 16  # of their maxima, among which that start is chosen
IMPOSSIBLE = 1e12  # a finite stand-in for a likelihood of zero, since infinity marks a failure


@dataclass(frozen=True)
class Layout:
    """For each array of the other model's data set: which of ours it is, its shape and its type."""

    sources: tuple[int, ...]
    like: Data

    def __call__(self, raw: Data) -> Data:
        pairs = zip(self.sources, self.like, strict=True)
        return tuple(raw[k].reshape(-1, *x.shape[1:]).astype(x.dtype, copy=False) for k, x in pairs)


@dataclass(frozen=True)
class Comparison(Statistic):
    """Twice the `other` model's gain in the maximum log-likelihood, which may be negative."""

    other: Maximiser
    layout: Layout
    start: Array
    has_fixed_support: bool

    @classmethod
    def piloted(
        cls, own: Maximiser, thorough: Maximiser, plain: Maximiser, layout: Layout
    ) -> "Comparison":
        """Start the other model where it fits our replicates best, and be `thorough` if need be."""
        null, alternative = own.estimate, plain.estimate
        size = int(np.clip(BATCH_NUMBERS // alternative.problem.cost.row_size, FEWEST, PILOT_SIZE))
        raw = layout(null.problem.simulate(null.z, size, np.random.default_rng(0)))
        drawn = Drawn(alternative.mle, raw, (), np.arange(size))
        best = thorough([drawn], tolerance=FULL_TOLERANCE)
        candidates = best.maxima[np.argsort(~np.isfinite(best.heights), kind="stable")[:CANDIDATES]]
        merits = [np.median(best.batch.surface.value(np.tile(c, (size, 1)))) for c in candidates]
        start = candidates[np.argmax(merits)]
        gains = (
            best.heights - plain([replace(drawn, point=start)], tolerance=FULL_TOLERANCE).heights
        )
        needed = len(alternative.lower_peaks) > 0 or misses_peaks(gains[np.isfinite(gains)])
        return cls(
            own, thorough if needed else plain, layout, start, not has_moving_support(alternative)
        )

    def evaluate(self, requests: Sequence[Request], sets: Sequence[Drawn]) -> list[Replicates]:
        ours = self.maximiser(sets, tolerance=FULL_TOLERANCE).heights
        others = [Drawn(self.start, self.layout(own.raw), (), own.copies) for own in sets]
        theirs = (refits := self.other(others, tolerance=FULL_TOLERANCE)).heights
        if self.has_fixed_support:
            # Data outside it, such as a negative value for a gamma, are no failure of the refit.
            theirs = np.where(np.isneginf(refits.batch.first[0]), -IMPOSSIBLE, theirs)
        gains = np.where(np.isinf(ours) | np.isinf(theirs), np.inf, 2 * (theirs - ours))
        return [Replicates.signed(gains[part]) for part in parts_of(sets)]

    def other_heights(self, raw: Data) -> Array:
        """Return the other model's log-likelihoods, at points that tell data sets apart for it."""
        estimate = self.other.estimate
        return table_of(
            estimate.surface.on(self.layout(raw)), np.arange(len(raw[0])), telling_points(estimate)
        ).T

    def fits(self, request: Request) -> int:
        return 2
