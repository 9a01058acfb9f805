"""Follow the observed profiles of many unknowns outwards, each to a root statistic of its own.

Only a checked fit shows that a value is outside. The points that the survey found plausible then
challenge each end, which brings in other peaks and ridges.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.surface import BATCH_NUMBERS
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.prediction.centres import Centres, best_values
from pymc_im.engine.prediction.held import Held
from pymc_im.engine.prediction.unknowns import Unknowns

# From a root this close, a step along the slope leaves about a tenth of the gap.
CLOSE = 0.02
# A step goes at most so many times the way so far, and a side is open after so many errors.
GROWTH, OPEN = 8.0, 1e7
# A step keeps this share of a bracket away from its ends, and one that fails shrinks by the factor.
INSIDE_BRACKET, RETREAT = 0.05, 3.0
# A bracket this narrow, in shares of the way, holds a jump.
NARROW = 1e-5
MOST_STEPS = 90  # enough to go all the way out and then to close in on a wall
# A spring is no narrower than this share of the way, or a ridge could not be followed.
LEAST_SPRING = 0.01
# So many plausible points challenge the ends, in so many rounds at most.
WITNESSES, CHALLENGES = 24, 3


@dataclass
class Front:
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

    def take(self, rows: Array) -> "Front":
        return Front(*(array[rows] for array in vars(self).values()))

    def put(self, rows: Array, other: "Front") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = new

    def offsets(self, wanted: Array) -> Array:
        """Return the signed distances at which the roots are those `wanted`, or stop short."""
        gaps = wanted - self.roots
        return self.sides * (self.lengths + np.where(np.abs(gaps) < CLOSE, gaps / self.slopes, 0))


@dataclass(frozen=True)
class Follower:
    estimate: Estimate
    unknowns: Unknowns
    centres: Centres

    def begun(self, entries: Array, sides: Array) -> Front:
        lengths, roots = np.zeros((2, len(entries)))
        points, slopes = (
            np.tile(self.estimate.centre, (len(entries), 1)),
            1 / self.centres.units[entries],
        )
        return Front(entries, sides, lengths, roots, slopes, points, np.zeros(len(entries), bool))

    def reach(self, front: Front, wanted: Array, close: float = CLOSE) -> Front:
        """Go on, or back, until each root is `close` to the one `wanted`."""
        front = front.take(np.arange(len(wanted)))
        size = self.estimate.dimension**2 + self.estimate.surface.problem.row_size
        for rows in np.array_split(np.arange(len(wanted)), 1 + len(wanted) * size // BATCH_NUMBERS):
            for _ in range(CHALLENGES):
                if not rows.size:
                    break
                front.put(rows, self._followed(front.take(rows), wanted[rows], close))
                rows = rows[np.isfinite(front.lengths[rows])]
                rows = self._challenged(front, rows, wanted[rows], close)
            front.put(rows, self._followed(front.take(rows), wanted[rows], close))
        return front

    def _followed(self, last: Front, wanted: Array, close: float) -> Front:
        """Take secant steps, within a bracket from `inner` to `outer` once there is one."""
        # A side that was open to one root may end at a lower one.
        again = np.flatnonzero(np.isinf(last.lengths) & (last.roots > wanted))
        last.put(again, self.begun(last.entries[again], last.sides[again]))
        inner, units = self.begun(last.entries, last.sides), self.centres.units[last.entries]
        inside = np.flatnonzero(last.roots <= wanted)
        inner.put(inside, last.take(inside))
        outer, longest = (
            np.where(last.roots > wanted, last.lengths, np.inf),
            np.full(len(units), np.inf),
        )
        live = np.flatnonzero(np.isfinite(last.lengths) & ~(np.abs(last.roots - wanted) < close))
        for _ in range(MOST_STEPS):
            if not live.size:
                return last
            low, own = inner.lengths[live], last.take(live)
            room = np.minimum(outer[live] - low, GROWTH * (low + units[live]))
            step = own.lengths + (wanted[live] - own.roots) / own.slopes - low
            margin = np.where(np.isinf(outer[live]), 0, INSIDE_BRACKET * room)
            astray = ~((step > 0) & (step < room)) & np.isfinite(outer[live])
            step = np.where(astray, room / 2, np.clip(step, margin, room - margin))
            step = np.minimum(step, longest[live])
            found, is_checked = self._fitted(own, low + step)

            # A start with no likelihood says nothing of the value, so the step is only shortened.
            lost = np.isinf(found.roots)
            longest[live] = np.where(
                lost, step / RETREAT, np.fmax(longest[live], RETREAT / 2 * step)
            )
            beyond = ~lost & (found.roots > wanted[live])
            found.doubtful |= beyond & ~is_checked
            found.roots = np.where(beyond & ~is_checked, inner.roots[live], found.roots)
            beyond &= is_checked
            outer[live[beyond]] = found.lengths[beyond]
            inner.put(live[~lost & ~beyond], found.take(~lost & ~beyond))
            last.put(live[~lost], found.take(~lost))
            last.put(live[lost], inner.take(live[lost]))

            arrived, low = np.abs(found.roots - wanted[live]) < close, inner.lengths[live]
            narrow = NARROW * (low + units[live])
            jumps, stuck = (~arrived & (gap < narrow) for gap in (outer[live] - low, longest[live]))
            last.put(live[jumps], inner.take(live[jumps]))
            stuck, is_open = live[stuck & ~jumps], low > OPEN * units[live]
            last.lengths[stuck], last.doubtful[stuck] = outer[stuck], True
            last.lengths[live[is_open]] = np.inf
            live = np.setdiff1d(live[~(arrived | jumps | is_open)], stuck)
        last.lengths[live], last.doubtful[live] = outer[live], True
        return last

    def _fitted(self, before: Front, lengths: Array) -> tuple[Front, Array]:
        """Fit at these lengths, from the points `before`. Also say which fits were checked."""
        estimate, centres, entries = self.estimate, self.centres, before.entries
        values = centres.values[entries] + before.sides * lengths
        softness = (LEAST_SPRING * lengths * (not self.unknowns.is_noisy)) ** 2
        held = Held.observed(estimate, self.unknowns, centres.numbers[entries], values, softness)
        fits = held.fits(before.points, estimate.covariance)
        roots = np.sqrt(2 * np.maximum(estimate.maximum - fits.heights, 0))
        slopes = (roots - before.roots) / (lengths - before.lengths)
        slopes = np.where(fits.converged & (slopes > 0), slopes, before.slopes / GROWTH)
        found = Front(entries, before.sides, lengths, roots, slopes, fits.points, before.doubtful)
        return found, fits.converged

    @cached_property
    def _witnesses(self) -> tuple[Array, Array]:
        """The other peaks, and the ends of the coordinates' profiles, with their statistics."""
        estimate = self.estimate
        points = np.r_[[estimate.centre], estimate.lower_peaks, estimate.known_points]
        statistics = estimate.statistic(points)
        return points[np.isfinite(statistics)], statistics[np.isfinite(statistics)]

    def _challenged(self, front: Front, rows: Array, wanted: Array, close: float) -> Array:
        """Move on the rows whose end a plausible point refutes, and return them."""
        if not rows.size:
            return rows
        own, centres, (points, statistics) = front.take(rows), self.centres, self._witnesses
        chosen = _far_apart(points @ self.estimate.whitener.T, statistics < wanted.max() ** 2)
        points, room = points[chosen], wanted**2 - statistics[chosen, None]
        numbers, origins = centres.numbers[own.entries], centres.values[own.entries]
        tiled = (np.tile(a, (len(points), 1)) for a in (numbers, origins + own.sides * own.lengths))
        z = self.estimate.surface.chart.to_z(points)[:, None]
        residuals, variances = (a[:, 0] for a in self.unknowns.of_observed(z, *tiled))
        margins = np.sqrt(variances * np.maximum(room, 0)) - own.sides * residuals
        margins = np.where((room > 0) & ~np.isnan(margins), margins, -np.inf)
        tried = np.flatnonzero((margins.max(axis=0) > 0) | (not self.estimate.survey.is_plain))
        if not tried.size:
            return tried
        own = replace(own, points=points[margins.argmax(axis=0)]).take(tried)
        spreads = centres.units[own.entries]
        best = best_values(
            self.estimate, self.unknowns, own.points, numbers[tried], origins[tried], spreads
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
    return allowed[spread_out(places[allowed], WITNESSES)]


def spread_out(places: Array, most: int, least_gap: float = 0.0) -> Array:
    """Choose the first place, and then always the one furthest from all those chosen."""
    chosen, gaps = [0], np.linalg.norm(places - places[0], axis=1)
    while len(chosen) < most and gaps.max() > least_gap:
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return np.array(chosen)
