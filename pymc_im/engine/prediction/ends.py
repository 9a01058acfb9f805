"""Follow the observed profiles of many predictands outwards, each to a root of its own.

Only a checked fit shows that a value is outside. Each end is then checked against the
plausible points of the survey, which brings in other peaks and ridges.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array, Table, in_batches, spread_out
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.geometry.surface import CAP_STRAIN
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.prediction.held import HeldPredictand
from pymc_im.engine.prediction.predictands import Centres, Predictands, best_values

CLOSE = 0.005  # from a root this close, a step along the slope leaves a quarter of the gap at most
GROWTH = 8.0  # a step goes at most so many times the way so far
OPEN = 1e7  # standard errors, after which a side is open
INSIDE_BRACKET = 0.05  # the share of a bracket that a step keeps from its ends
RETREAT = 3.0  # a step that fails is this many times shorter
NARROW = 1e-4  # a bracket of this share of the way holds a jump
NEAR_JUMP = 200  # a step of so many such brackets is short
FAR_OUTSIDE = 1.0  # a fit whose root is this much too large may be on another branch
MOST_STEPS = 90  # enough to go all the way out and then to close in on a support boundary
LEAST_PENALTY_WIDTH = 0.01  # as a share of the way, so that a ridge is followed
PLAUSIBLE_POINTS = 24  # plausible points against which the ends are checked
CHECKING_ROUNDS = 3  # rounds of that, at most


@dataclass
class Endpoints(Table):
    """How far each profile has been followed: that of an entry of `Centres`, to one of its sides.

    `lengths` are distances from the best value, infinite on an open side. `slopes` are those of
    the `roots` there. `doubtful` marks a side that went on past a fit that could not be checked.
    """

    entries: Array
    sides: Array
    lengths: Array
    roots: Array
    slopes: Array
    points: Array
    doubtful: Array

    def offsets(self, wanted: Array) -> Array:
        """Return the signed distances at which the roots are those `wanted`, or stop short."""
        gaps = wanted - self.roots
        return self.sides * (self.lengths + np.where(np.abs(gaps) < CLOSE, gaps / self.slopes, 0))


@dataclass(frozen=True)
class _Bracket:
    """For each end, the furthest fit inside, and the length of the nearest one outside.

    `leaps` say from how far that was reached, and `longest` is the longest step to try.
    """

    inner: Endpoints
    units: Array
    outer: Array
    leaps: Array
    longest: Array

    @classmethod
    def of(cls, centre: Endpoints, last: Endpoints, wanted: Array) -> "_Bracket":
        units, inside = 1 / centre.slopes, last.roots <= wanted
        centre.put(inside, last.take(inside))
        outer = np.where(inside, np.inf, last.lengths)
        return cls(centre, units, outer, outer.copy(), np.full(len(units), np.inf))

    def trial(self, rows: Array, proposals: Array) -> Array:
        low, is_closed = self.inner.lengths[rows], np.isfinite(self.outer[rows])
        room = np.minimum(self.outer[rows] - low, GROWTH * (low + self.units[rows]))
        steps = proposals - low
        margin = INSIDE_BRACKET * room * is_closed
        astray = ~((steps > 0) & (steps < room)) & is_closed
        steps = np.where(astray, room / 2, np.clip(steps, margin, room - margin))
        return low + np.minimum(steps, self.longest[rows])

    def narrowed(self, rows: Array, found: Endpoints, wanted: Array) -> Endpoints:
        """Take in new fits, and return those to go on from."""
        steps, lost = found.lengths - self.inner.lengths[rows], np.isinf(found.roots)
        # A start with no likelihood says nothing of the value, so the step is only shortened.
        grown = np.fmax(self.longest[rows], RETREAT / 2 * steps)
        self.longest[rows] = np.where(lost, steps / RETREAT, grown)
        inside, beyond = found.roots <= wanted, ~lost & (found.roots > wanted)
        self.outer[rows[beyond]], self.leaps[rows[beyond]] = found.lengths[beyond], steps[beyond]
        self.inner.put(rows[inside], found.take(inside))
        kept = found.take(np.arange(len(rows)))
        kept.put(lost, self.inner.take(rows[lost]))
        return kept

    def unfinished(self, rows: Array, last: Endpoints) -> Array:
        """Write the ends that are open, stuck or on a jump to `last`, and return the other rows."""
        low = self.inner.lengths[rows]
        narrow = NARROW * (low + self.units[rows])
        closed, stuck = self.outer[rows] - low < narrow, self.longest[rows] < narrow
        last.put(rows[closed], self.inner.take(rows[closed]))
        # A leap may have landed on another branch, so a jump counts only if seen from close by.
        stale = closed & (self.leaps[rows] > NEAR_JUMP * narrow)
        self.outer[rows[stale]], self.longest[rows[stale]] = np.inf, NEAR_JUMP / 2 * narrow[stale]
        last.lengths[rows[stuck]], last.doubtful[rows[stuck]] = self.outer[rows[stuck]], True
        is_open = low > OPEN * self.units[rows]
        last.lengths[rows[is_open]] = np.inf
        return rows[~(closed & ~stale | stuck | is_open)]


@dataclass(frozen=True)
class EndpointSolver:
    estimate: Estimate
    predictands: Predictands
    centres: Centres

    def begun(self, entries: Array, sides: Array) -> Endpoints:
        lengths, roots = np.zeros((2, len(entries)))
        points = np.tile(self.estimate.mle, (len(entries), 1))
        slopes = 1 / self.centres.units[entries]
        return Endpoints(
            entries, sides, lengths, roots, slopes, points, np.zeros(len(entries), bool)
        )

    def reach(self, front: Endpoints, wanted: Array, close: float = CLOSE) -> Endpoints:
        """Go on, or back, until each root is `close` to the one `wanted`."""
        front = front.take(np.arange(len(wanted)))
        size = self.estimate.dimension**2 + self.estimate.problem.cost.row_size
        for part in in_batches(len(wanted), size, BATCH_NUMBERS):
            rows = part
            for _ in range(CHECKING_ROUNDS):
                if not rows.size:
                    break
                front.put(rows, self._followed(front.take(rows), wanted[rows], close))
                rows = rows[np.isfinite(front.lengths[rows])]
                rows = self._refuted(front, rows, wanted[rows], close)
            front.put(rows, self._followed(front.take(rows), wanted[rows], close))
            if self.estimate.problem.traits.has_caps:
                self._open_at_caps(front, part, wanted[part])
        return front

    def _open_at_caps(self, front: Endpoints, rows: Array, wanted: Array) -> None:
        """Open the sides whose end may be due to a sum that stops too soon."""
        ended = np.isfinite(front.lengths[rows])
        further = np.sqrt(wanted[ended] ** 2 + CAP_STRAIN)
        points = self._followed(front.take(rows[ended]), further, CLOSE).points
        short = rows[ended][self.estimate.surface.is_cut_short(points)]
        front.lengths[short], front.doubtful[short] = np.inf, True

    def _followed(self, last: Endpoints, wanted: Array, close: float) -> Endpoints:
        """Take secant steps from the `last` fits, within a bracket once there is one."""
        # A side that was open to one root may end at a lower one.
        again = np.flatnonzero(np.isinf(last.lengths) & (last.roots > wanted))
        last.put(again, self.begun(last.entries[again], last.sides[again]))
        bracket = _Bracket.of(self.begun(last.entries, last.sides), last, wanted)
        live = np.flatnonzero(np.isfinite(last.lengths) & ~(np.abs(last.roots - wanted) < close))
        for _ in range(MOST_STEPS):
            if not live.size:
                return last
            own, inner = last.take(live), bracket.inner.take(live)
            lengths = bracket.trial(live, own.lengths + (wanted[live] - own.roots) / own.slopes)
            # A fit far outside may be on another branch, which is no start for one further in.
            is_far = own.roots > wanted[live] + FAR_OUTSIDE
            own.points[is_far] = inner.points[is_far]
            found, is_checked = self._fitted(own, lengths)
            unchecked = np.isfinite(found.roots) & (found.roots > wanted[live]) & ~is_checked
            found.doubtful |= unchecked
            found.roots[unchecked] = inner.roots[unchecked]
            last.put(live, bracket.narrowed(live, found, wanted[live]))
            live = bracket.unfinished(live[~(np.abs(found.roots - wanted[live]) < close)], last)
        last.lengths[live], last.doubtful[live] = bracket.outer[live], True
        return last

    def _fitted(self, before: Endpoints, lengths: Array) -> tuple[Endpoints, Array]:
        """Fit at these lengths, from the points `before`. Also say which fits were checked."""
        estimate, centres, entries = self.estimate, self.centres, before.entries
        values = centres.values[entries] + before.sides * lengths
        softness = (LEAST_PENALTY_WIDTH * lengths * (not self.predictands.is_noisy)) ** 2
        held = HeldPredictand.observed(
            estimate, self.predictands, centres.numbers[entries], values, softness
        )
        fits = held.fits(before.points, estimate.covariance)
        roots = np.sqrt(2 * np.maximum(estimate.max_log_likelihood - fits.heights, 0))
        slopes = (roots - before.roots) / (lengths - before.lengths)
        slopes = np.where(
            fits.converged & (slopes > 0) & np.isfinite(slopes), slopes, before.slopes / GROWTH
        )
        found = Endpoints(
            entries, before.sides, lengths, roots, slopes, fits.points, before.doubtful
        )
        return found, fits.converged

    @cached_property
    def _plausible_points(self) -> tuple[Array, Array]:
        """The other peaks, and the ends of the coordinates' profiles, with their statistics."""
        estimate = self.estimate
        points = np.r_[[estimate.mle], estimate.lower_peaks, estimate.known_points]
        statistics = estimate.statistic(points)
        return points[np.isfinite(statistics)], statistics[np.isfinite(statistics)]

    def _refuted(self, front: Endpoints, rows: Array, wanted: Array, close: float) -> Array:
        """Move on the rows whose end a plausible point refutes, and return them."""
        if not rows.size:
            return rows
        own, centres, (points, statistics) = front.take(rows), self.centres, self._plausible_points
        chosen = _far_apart(points @ self.estimate.whitener.T, statistics < wanted.max() ** 2)
        points, room = points[chosen], wanted**2 - statistics[chosen, None]
        numbers, origins = centres.numbers[own.entries], centres.values[own.entries]
        tiled = (np.tile(a, (len(points), 1)) for a in (numbers, origins + own.sides * own.lengths))
        z = self.estimate.chart.to_z(points)[:, None]
        residuals, variances = (a[:, 0] for a in self.predictands.of_observed(z, *tiled))
        margins = np.sqrt(variances * np.maximum(room, 0)) - own.sides * residuals
        margins = np.where((room > 0) & ~np.isnan(margins), margins, -np.inf)
        tried = np.flatnonzero((margins.max(axis=0) > 0) | (not self.estimate.survey.is_plain))
        if not tried.size:
            return tried
        own = replace(own, points=points[margins.argmax(axis=0)]).take(tried)
        spreads = centres.units[own.entries]
        best = best_values(
            self.estimate, self.predictands, own.points, numbers[tried], origins[tried], spreads
        )
        found = self._fitted(own, np.fmax(own.sides * (best - origins[tried]), own.lengths))[0]
        found.slopes = 1 / spreads
        ceiling = np.where(found.lengths > own.lengths, wanted[tried], own.roots - close)
        refuted = found.roots < np.minimum(ceiling, wanted[tried] - close)
        front.put(rows[tried[refuted]], found.take(refuted))
        return rows[tried[refuted]]


def _far_apart(places: Array, allowed: Array) -> Array:
    """Choose the first of the places, and allowed ones that are spread as widely as can be."""
    allowed = np.r_[0, np.flatnonzero(allowed)]
    return allowed[spread_out(places[allowed], PLAUSIBLE_POINTS)]
