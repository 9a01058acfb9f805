"""The statistic of a prediction: simulate data with the predictands, and test their true values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array, finite_or_zero, in_batches, joined, times
from pymc_im.engine.core.problem import Data
from pymc_im.engine.cost import BATCH_NUMBERS, BLOCK_SIZE
from pymc_im.engine.prediction.held import HeldPredictand
from pymc_im.engine.prediction.predictands import Predictands, nudged, slopes_of
from pymc_im.engine.replicates.batch import Batch, Drawn, parts_of
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE
from pymc_im.engine.replicates.requests import Replicates, Request
from pymc_im.engine.replicates.statistic import Statistic

LOOSEST_TOLERANCE = 2e-3  # the two climbs are separate here, so their errors do not cancel


@dataclass(frozen=True)
class Prediction(Statistic):
    """A request's `variant` is one of `row_sets`, whose rows its replicates take in turn.

    If the rows are `together`, a replicate's root is the largest over them: in size, or towards
    `side` if that is not zero. A statistic that is sure to be below the request's `observed` one
    may be replaced by a bound.
    """

    predictands: Predictands
    row_sets: tuple[Array, ...]
    together: bool = False
    side: int = 0

    def simulate(self, request: Request, rng: np.random.Generator) -> Drawn:
        z = self.estimate.chart.to_z(request.point)
        raw, hidden, truths = self.predictands.simulate(z, request.size, rng)
        return Drawn(request.point, raw, hidden, np.arange(request.size), truths)

    @property
    def has_density(self) -> bool:
        # The statistic depends on the true values too, which change with the parameters.
        return False

    @property
    def capacity(self) -> int:
        """A random row has a true value in each replicate."""
        rows = self.predictands.count if self.predictands.is_random else 1
        return min(super().capacity, max(BATCH_NUMBERS // rows, 1))

    def fits(self, request: Request) -> int:
        return 2 + self.together

    def evaluate(self, requests: Sequence[Request], sets: Sequence[Drawn]) -> list[Replicates]:
        tolerance = min(self.maximiser.strategy.tolerance, LOOSEST_TOLERANCE)
        batch, joint, maxima = self.maximiser(sets, tolerance=tolerance)
        sizes, parts = list(map(len, sets)), parts_of(sets)
        data = self.predictands.prepare(joined([own.raw for own in sets]))
        choices, truths = [], []
        for request, part, drawn in zip(requests, parts, sets, strict=True):
            every = np.asarray(drawn.truths)
            rows, read = self.row_sets[request.variant or 0], tuple(array[part] for array in data)
            if self.together:
                choices.append(self._likeliest(batch, part, maxima[part], read, rows, every))
            else:
                choices.append(np.resize(rows, (1, request.size)))
            truths.append(every[np.arange(len(every)), choices[-1]])
        # No function of the parameters has a larger statistic than the joint one.
        floors = np.repeat([request.observed for request in requests], sizes)
        is_low = (joint < floors) & (not self.predictands.is_random)
        roots = np.where(is_low, (self.side or 1) * np.sqrt(joint), np.nan)
        chosen, values = np.concatenate(choices, axis=1), np.concatenate(truths, axis=1)
        for turn, numbers in enumerate(chosen):
            rows = np.flatnonzero(~is_low & ((numbers != chosen[0]) | (not turn)))
            if not rows.size:
                continue
            own, tops = batch.take(rows), batch.first[0][rows] + joint[rows] / 2
            is_rough = tolerance > FULL_TOLERANCE
            surface = own.surface.with_tolerance(tolerance) if is_rough else own.surface
            read, softness = tuple(array[rows] for array in data), np.zeros(len(rows))
            targets = numbers[rows], values[turn, rows]
            held = HeldPredictand(
                surface, self.estimate, self.predictands, read, *targets, tops, softness
            )
            # A fit that stops short only enlarges the statistic.
            fits = held.fits(own.starts, own.metric, tolerance)
            found = fits.signs * np.sqrt(2 * np.maximum(tops - fits.heights, 0))
            kept = self._towards_side(roots[rows]) > self._towards_side(found)
            roots[rows] = np.where(kept, roots[rows], found)
        return [Replicates.signed(roots[part] * np.abs(roots[part])) for part in parts]

    def _towards_side(self, roots: Array) -> Array:
        """A failed refit counts on both sides."""
        return np.where(np.isinf(roots) | (not self.side), np.abs(roots), self.side * roots)

    def _likeliest(
        self, batch: Batch, part: slice, maxima: Array, data: Data, rows: Array, truths: Array
    ) -> Array:
        """Return two rows for each replicate, one of which should have the largest root."""
        predictands, chart, first = self.predictands, self.estimate.chart, [part.start]
        numbers = np.broadcast_to(rows, (len(maxima), len(rows)))
        z, steps = nudged(self.estimate, batch.starts[first])
        # The slopes of one replicate serve for all.
        beside = predictands.residuals(
            z, tuple(a[:1] for a in data), numbers[:1], truths[:1, rows]
        )[0]
        slopes, metric = finite_or_zero(slopes_of(beside, steps)[0]), batch.metric[first[0]]
        reach = np.sum(slopes @ metric * slopes, axis=1)

        def sizes_of(residuals: Array, variances: Array | float = 0.0) -> Array:
            roots = residuals / -np.sqrt(variances + reach)
            return np.fmax(self._towards_side(roots), -np.inf)

        if predictands.is_random:
            found = predictands.residuals(
                chart.to_z(maxima)[:, None], data, numbers, truths[:, rows]
            )
            return rows[np.argsort(-sizes_of(found[0][:, 0], found[1][:, 0]), axis=1)[:, :2]].T
        # Along a curve neighbours are much alike, so Wald's test and the score test each pick one.
        by_score = finite_or_zero(times(batch.metric[part], batch.first[1][part]))
        moves = np.r_[maxima - batch.starts[part], by_score]
        blocks = in_batches(len(moves), len(rows), BLOCK_SIZE)
        best = [np.argmax(sizes_of(moves[own] @ slopes.T), axis=1) for own in blocks]
        return rows[np.concatenate(best)].reshape(2, -1)
