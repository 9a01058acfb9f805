"""Maximise likelihoods, each with one predictand held at a value.

A little is added to each residual's variance, so that one with none becomes a penalty and needs no
equation solved. What that takes from the statistic is put back, to first order.
"""

from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import TINY, Array, dot, finite_or_zero, times
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.penalised import STIFFENINGS, Penalised, narrowing
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.ascent import ascend, maximise
from pymc_im.engine.optimisers.base import SHORT_RUN, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.optimisers.curvature import spanning_axes
from pymc_im.engine.prediction.predictands import Predictands, nudged, slopes_of

PENALTY_WIDTH = 0.12  # in standard errors; it is narrowed where the profile is steeper
STEEP = 100  # past this ratio of variances, a slope may hold only on an edge, as after no events
TOLERANCE = 1e-5  # what a fit to the observed data may leave, which differences can still resolve


@dataclass(frozen=True)
class Fits:
    """`heights` are log-likelihoods less ρ² / 2V. `signs` are positive where a value is too low."""

    points: Array
    heights: Array
    signs: Array
    converged: Array


@dataclass(frozen=True)
class HeldPredictand(Penalised):
    """Row i has the predictand `numbers[i]` at `values[i]`, on data set i.

    `tops` are the likelihoods' free maxima. `softness` is the variance added, which `fits` adapts.
    """

    estimate: Estimate
    predictands: Predictands
    data: Data
    numbers: Array
    values: Array
    tops: Array
    softness: Array

    @classmethod
    def observed(
        cls,
        estimate: Estimate,
        predictands: Predictands,
        numbers: Array,
        values: Array,
        softness: Array,
    ) -> "HeldPredictand":
        data = predictands.observed_copies(len(values))
        surface = estimate.surface.for_climbs(len(values))
        tops = np.full(len(values), estimate.max_log_likelihood)
        return cls(surface, estimate, predictands, data, numbers, values, tops, softness)

    def violation(self, points: Array, rows: Array) -> Array:
        residuals, variances = self._residuals(self.surface.chart.to_z(points)[:, None], rows)
        return residuals[:, 0] / np.sqrt(variances[:, 0] + self.softness[rows, None])

    def linearised(self, points: Array, rows: Array) -> tuple[Array, Array]:
        z, steps = nudged(self.estimate, points)
        return self._scores(rows, *self._residuals(z, rows), steps)

    def fits(self, starts: Array, metric: Array, tolerance: float | None = None) -> Fits:
        """Climb from a start for each row: roughly to a `tolerance`, or else with every check.

        `metric` is that of the likelihood alone.
        """
        count, dimension = starts.shape
        metric = np.broadcast_to(metric, (count, dimension, dimension))
        fits = Fits(starts.copy(), np.empty(count), np.empty(count), np.zeros(count, bool))
        rows = np.arange(count)
        for attempt in range(STIFFENINGS):
            best = self._climbed(fits.points[rows], metric[rows], rows, tolerance, not attempt)
            z = self.surface.chart.to_z(best.points)[:, None]
            residuals, variances = (a[:, 0, 0] for a in self._residuals(z, rows))
            widths = np.sqrt(self.softness[rows])
            stretch = finite_or_zero(np.abs(residuals) / (variances + widths**2) * widths)
            fits.points[rows], fits.heights[rows] = best.points, best.values - stretch**2 / 2
            fits.signs[rows] = np.where(residuals > 0, -1.0, 1.0)
            fits.converged[rows] = best.status == Status.CONVERGED
            slack, factors = narrowing(stretch, self.tops[rows] - fits.heights[rows])
            self.softness[rows] *= factors**2
            rows = rows[slack]
            if not rows.size:
                break
        return fits

    def _climbed(
        self, starts: Array, metric: Array, rows: Array, tolerance: float | None, is_first: bool
    ) -> Optimum:
        z, steps = nudged(self.estimate, starts)
        residuals, variances = self._residuals(z, rows)
        normals = finite_or_zero(slopes_of(residuals, steps)[:, 0])
        image = times(metric, normals)
        reach = dot(image, normals)
        if is_first:
            spreads, steep = reach.copy(), np.flatnonzero(reach > STEEP * variances[:, 0, 0])
            if self.predictands.is_noisy and steep.size:
                moves = image[steep] / np.sqrt(reach[steep, None])
                changes = self._beside(starts[steep], moves, rows[steep]) - residuals[steep, 0, 0]
                spreads[steep] = np.fmin(reach[steep], np.fmax(*changes**2))
            self.softness[:] = np.maximum(PENALTY_WIDTH**2 * spreads, self.softness) + TINY
        total = finite_or_zero(variances[:, 0, 0]) + self.softness[rows] + reach
        metric = metric - image[:, :, None] * (image / total[:, None])[:, None]
        if tolerance is None and not self.estimate.survey.is_plain:
            return ascend(
                self, starts, spanning_axes(metric), rows=rows, top=self.estimate.max_log_likelihood
            )
        first = self.from_linearised(starts, rows, *self._scores(rows, residuals, variances, steps))
        if tolerance is None:
            return maximise(self, starts, metric, TOLERANCE, rows=rows, first=first)
        limit = SHORT_RUN.evaluations(starts.shape[1])
        return bfgs(self, starts, metric, tolerance, limit, rows=rows, first=first)

    def _beside(self, points: Array, moves: Array, rows: Array) -> Array:
        """Return the residuals after these moves, and after their opposites."""
        z = self.surface.chart.to_z(self.surface.box.clip(points + np.array([moves, -moves])))
        return np.array([self._residuals(own[:, None], rows)[0][:, 0, 0] for own in z])

    def _residuals(self, z: Array, rows: Array) -> tuple[Array, Array]:
        data = tuple(array[rows] for array in self.data)
        return self.predictands.residuals(
            z, data, self.numbers[rows, None], self.values[rows, None]
        )

    def _scores(
        self, rows: Array, residuals: Array, variances: Array, steps: Array
    ) -> tuple[Array, Array]:
        # The score is close to linear where its square is steep.
        scores = residuals / np.sqrt(variances + self.softness[rows, None, None])
        return scores[:, 0], slopes_of(scores, steps)
