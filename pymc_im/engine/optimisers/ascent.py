"""Climb until a maximum has been checked.

A row is `CONVERGED` only if all of these hold at its last point:

1. Under a Hessian measured there, neither Newton's prediction nor a run of BFGS gains anything.
2. No point along an axis of that Hessian is higher, which rules out a saddle.
3. No point far along a flat direction is higher. That frees a scale that is stuck near zero, where
   the slope in its logarithm vanishes.
4. The value is not rounding noise, and is not on the way to infinity.

As in Fischer and Lewis (2021), steps use the Hessian within a trust region, so they follow ridges.
A row that stalls under its own Hessian is on a kink or a support boundary, and only then is a
simplex used.
"""

import numpy as np

from pymc_im.arrays import Array, in_batches
from pymc_im.engine.optimisers import spikes
from pymc_im.engine.optimisers.base import LONG_RUN, NEWTON_RUN, Box, Objective, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.optimisers.curvature import measured_axes, spanning_axes
from pymc_im.engine.optimisers.simplex import SIMPLEX_DIMENSIONS, polish_by_simplex

TOLERANCE = 4e-6  # what a climb on a plateau leaves, well before cancellation takes over
ROUNDS = 8  # each measures the Hessian anew; a climb that needs more is reported as unchecked
SETTLED = 1e-4  # a round that gains less ends a climb
NEGLIGIBLE = 2e-3  # the most that may be left: a 90% end moves by 0.001 standard errors
LONGEST_LOG = 10.0  # where nothing bends, an axis in a logarithm ends here; differences span 1%
LONGEST_MULTIPLE = 30.0  # any other ends at this multiple of its size; differences span 3%
FLAT_SHARE = 0.2  # an axis over this share of its greatest length is flat
LOG_SCAN = 1.5 * np.arange(1, 17)  # the places tried along a flat logarithm
MULTIPLE_SCAN = np.array([*np.arange(1, 9) / 8, 1.25, 1.5, 2, 4, 10, 30, 100, 1000])  # other axes
PROBE = 0.3  # standard deviations out, at which each axis is probed
PATIENCE = 30  # a row that could not reach its floor in so many rounds like its last is given up
FAR_BELOW = 15  # a row this far below the top has a contour under 1e-7, and the loosest tolerances
SHORT_SHARE = FLAT_SHARE / 10  # across a kink the curvature seems huge, and an axis this short
KINK_DROP = PROBE**2 / 40  # a probe along it then falls a twentieth as far as it should
SCAN_NOISE = SETTLED / 10  # a scan trusts heights with less noise, well below the gain sought
SCAN_NUMBERS = 2**20  # in the places that are scanned at a time, which bounds the memory
RELATIVE_NOISE = 1e-9  # a huge value may have this relative error and be no spike


def maximise(
    objective: Objective,
    starts: Array,
    metric: Array,
    tolerance: float,
    rows: Array | None = None,
    first: tuple[Array, Array] | None = None,
) -> Optimum:
    """Run `bfgs`, with the same arguments, and hand only the rows that fail to `ascend`."""
    count, dimension = starts.shape
    rows = np.arange(count) if rows is None else rows
    limit = LONG_RUN.evaluations(dimension)
    best = bfgs(objective, starts, metric, tolerance, limit, rows=rows, first=first)
    again = np.flatnonzero((best.status != Status.CONVERGED) & np.isfinite(best.values))
    if again.size:
        axes = spanning_axes(np.broadcast_to(metric, (count, dimension, dimension))[again])
        best.put(again, ascend(objective, best.points[again], axes, rows=rows[again]))
    return best


def ascend(
    objective: Objective,
    starts: Array,
    axes: Array,
    *,
    rows: Array | None = None,
    floors: Array | None = None,
    top: float = -np.inf,
    least_crossed: float = -np.inf,
) -> Optimum:
    """Maximise from each start, within the span of its `axes`, which guess the curvature.

    A row that will not reach its entry of `floors` is left unchecked, as `EXHAUSTED`. A row far
    below `top` decides little, and is finished less precisely. One that stalls below
    `least_crossed` is left so, since a kink can take thousands of evaluations.
    """
    count = len(starts)
    rows = np.arange(count) if rows is None else rows
    floors = np.full(count, -np.inf) if floors is None else floors
    climb = _Climb(objective, starts, np.broadcast_to(axes, (count, *axes.shape[-2:])), rows)
    best, live = climb.best, np.flatnonzero(np.isfinite(climb.best.values))
    if not axes.shape[-1]:
        best.status[live] = Status.CONVERGED
        live = live[:0]
    for attempt in range(ROUNDS):
        if not live.size:
            break
        gain = climb.advance(live)
        slack = 1 + np.clip(top - best.values[live], 0, FAR_BELOW) ** 2
        hopeful = (best.values[live] + PATIENCE * gain > floors[live]) | (attempt < 1)
        best.status[live[~hopeful]] = Status.EXHAUSTED
        at_boundary = live[hopeful & (best.status[live] == Status.BOUNDARY)]
        climb.mark_poles(at_boundary)
        resting = hopeful & (gain < slack * (SETTLED if attempt < ROUNDS - 1 else NEGLIGIBLE))
        best.status[live[~resting & (best.status[live] != Status.SPIKE)]] = Status.EXHAUSTED
        hopeful &= best.status[live] != Status.SPIKE
        live = np.r_[live[hopeful & ~resting], climb.look_around(live[hopeful & resting])]
    wanted = np.isfinite(best.values) & (best.values > floors - 1)
    climb.mark_spikes(np.flatnonzero(wanted & (best.status != Status.SPIKE)))
    is_stalled = (best.status == Status.STALLED) & (best.values > least_crossed)
    climb.cross_kinks(np.flatnonzero(wanted & (is_stalled | (best.status == Status.BOUNDARY))))
    return best


def longest_axes(box: Box, points: Array, units: Array) -> Array:
    return np.where(
        np.isfinite(box.reach), LONGEST_LOG, LONGEST_MULTIPLE * (np.abs(points) + units)
    )


class _Climb:
    """The state of `ascend`. Methods take the numbers of the rows to work on."""

    def __init__(self, objective: Objective, starts: Array, axes: Array, rows: Array) -> None:
        self.objective, self.box, self.rows = objective, objective.box, rows
        self.given, self.axes, self.units = axes, np.array(axes), np.linalg.norm(axes, axis=2)
        self.best = Optimum.alike(starts.copy(), objective.value(starts, rows), Status.INVALID)

    def advance(self, live: Array) -> Array:
        """Measure the Hessian, run BFGS from it, and return the gain."""
        points, rows = self.best.points[live], self.rows[live]
        longest = longest_axes(self.box, points, self.units[live])
        axes = measured_axes(self.objective, points, self.axes[live], longest, rows)
        self.axes[live] = axes
        first = self.objective.with_gradient(points, rows)
        gain = self._bfgs(live, axes, NEWTON_RUN.evaluations(axes.shape[2]), first)
        predicted = np.sum((first[1][:, None] @ axes) ** 2, axis=(1, 2)) / 2
        self.best.status[live[predicted < NEGLIGIBLE]] = Status.CONVERGED
        stuck = (self.best.status[live] == Status.EXHAUSTED) & (gain < SETTLED)
        self.best.status[live[stuck]] = Status.STALLED
        return gain

    def _bfgs(
        self, live: Array, axes: Array, evaluations: int, first: tuple[Array, Array] | None = None
    ) -> Array:
        best, rows, metric = self.best, self.rows[live], axes @ axes.mT
        run = bfgs(self.objective, best.points[live], metric, TOLERANCE, evaluations, rows, first)
        # BFGS adds the gain that it predicts, which is no evidence.
        run.values = self.objective.value(run.points, rows)
        gain = run.values - best.values[live]
        best.put(live, run)
        return gain

    def look_around(self, live: Array) -> Array:
        """Move to any higher point along an axis or a flat direction; return the rows moved."""
        if not live.size:
            return live
        best, before = self.best, self.best.values[live]
        points, axes = best.points[live], self.axes[live]
        longest = longest_axes(self.box, points, self.units[live])
        shares = np.nan_to_num(np.abs(axes) / longest[..., None])
        # A flat axis is probed no further than a curved one of ordinary length would be.
        moves = PROBE * axes.mT / np.maximum(shares.max(axis=1) / FLAT_SHARE, 1)[..., None]
        trials = self.box.clip(points[:, None] + np.concatenate([moves, -moves], axis=1))
        heights = self._heights(live, trials)
        drops = before[:, None] - np.add(*np.split(heights, 2, axis=1)) / 2
        kinked = (drops < KINK_DROP) & (shares.max(axis=1) < SHORT_SHARE)
        best.status[live[kinked.any(axis=1) & (not self.box.restricted.size)]] = Status.STALLED
        self._move(live, trials, heights)
        owners, coordinates = np.nonzero(np.linalg.norm(shares, axis=2) > FLAT_SHARE)
        if owners.size:
            for own in in_batches(len(owners), len(LOG_SCAN) * points.shape[1], SCAN_NUMBERS):
                directions = (axes @ axes.mT)[owners[own], coordinates[own]]
                self._scan(live[owners[own]], coordinates[own], directions)
        return live[best.values[live] > before]

    def _scan(self, live: Array, coordinates: Array, directions: Array) -> None:
        """Try places far along one coordinate in each row, with the others following."""
        points, each = self.best.points[live], np.arange(len(live))
        directions /= directions[each, coordinates, None]
        sizes = (np.abs(points) + self.units[live])[each, coordinates, None]
        is_log = np.isfinite(self.box.reach[coordinates, None])
        lengths = np.where(is_log, LOG_SCAN, sizes * MULTIPLE_SCAN)
        live, moves = np.tile(live, 2), lengths[..., None] * directions[:, None]
        trials = self.box.clip(self.best.points[live, None] + np.concatenate([moves, -moves]))
        heights = self._heights(live, trials)
        rose = np.flatnonzero(heights.max(axis=1) > self.best.values[live] + SETTLED)
        if rose.size:
            live, trials, heights = live[rose], trials[rose], heights[rose]
            # Past the first noisy place, cancellation can give any value, and steadily.
            rows = self.rows[live].repeat(trials.shape[1])
            errors = spikes.rounding_error(self.objective, trials.reshape(len(rows), -1), rows)
            noise = np.abs(self._heights(live, trials * (1 + spikes.FINE)) - heights)
            noisy = (noise > SCAN_NOISE) | (errors.reshape(heights.shape) > SCAN_NOISE)
            trusted = ~np.logical_or.accumulate(noisy, axis=1)
            self._move(live, trials, np.where(trusted, heights, -np.inf))

    def _heights(self, live: Array, trials: Array) -> Array:
        flat, rows = trials.reshape(-1, trials.shape[2]), self.rows[live].repeat(trials.shape[1])
        return self.objective.value(flat, rows).reshape(trials.shape[:2])

    def _move(self, live: Array, trials: Array, heights: Array) -> None:
        # The first trial that is about as high as any, so as not to run out along a plateau.
        choice = np.argmax(heights >= heights.max(axis=1, keepdims=True) - SETTLED / 2, axis=1)
        tops = heights[np.arange(len(live)), choice]
        order = np.argsort(tops)
        order = order[tops[order] > self.best.values[live[order]] + SETTLED / 2]
        higher = Optimum.alike(trials[order, choice[order]], tops[order], Status.EXHAUSTED)
        self.best.put(live[order], higher)

    def mark_poles(self, live: Array) -> None:
        if live.size:
            points, rows = self.best.points[live], self.rows[live]
            pole = spikes.has_pole(self.objective, points, self.given[live], rows)
            self.best.status[live[pole]] = Status.SPIKE

    def mark_spikes(self, live: Array) -> None:
        if not live.size:
            return
        objective, best, rows = self.objective, self.best, self.rows
        own = best.take(live)
        noise = spikes.sensitivity(objective, own.points, own.values, rows[live])
        errors = spikes.rounding_error(objective, own.points, rows[live])
        noise, cancelled = np.maximum(noise, errors), live[errors > spikes.NOISE]
        noisy = live[noise > spikes.NOISE + RELATIVE_NOISE * np.abs(own.values)]
        if noisy.size:
            needle = spikes.is_needle(
                objective, best.points[noisy], best.values[noisy], rows[noisy]
            )
            best.status[noisy] = np.where(
                needle & ~np.isin(noisy, cancelled), Status.SPIKE, Status.NOISY
            )
        # A climb keeps the luckiest rounding, which must not count as height.
        best.values[live] -= np.minimum(noise, spikes.NOISE)
        logs = np.isfinite(self.box.reach) & self.given[live].any(axis=2)
        rising = spikes.runs_to_overflow(objective, logs, own.points, noise, rows[live])
        best.status[live[rising]] = Status.SPIKE
        self.mark_poles(
            live[np.isin(best.status[live], (Status.STALLED, Status.BOUNDARY, Status.NOISY))]
        )

    def cross_kinks(self, live: Array) -> None:
        """Finish rows that are not smooth: by BFGS afresh, which copes with kinks, or a simplex."""
        best, rank, moving = self.best, self.axes.shape[2], live
        for _ in range(ROUNDS):
            if not moving.size:
                break
            gain = self._bfgs(moving, self.given[moving], LONG_RUN.evaluations(rank))
            moving = moving[gain > SETTLED]
        best.status[moving] = Status.EXHAUSTED
        left = live[best.status[live] != Status.CONVERGED]
        if 1 < rank <= SIMPLEX_DIMENSIONS:
            polish_by_simplex(self.objective, best, left, self.given[left].mT, self.rows)
        else:
            # On a line, a bracket that has closed is a maximum. In many dimensions, it is the most
            # that can be had.
            best.status[np.setdiff1d(left, moving)] = Status.CONVERGED
        self.mark_spikes(left)
