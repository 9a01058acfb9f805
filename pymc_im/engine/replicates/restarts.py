"""More starts for replicates, whose likelihood may peak far from where they were simulated.

A missed peak would make a replicate's statistic too small. So each is read at points that are
plausible for the observed data, and gets starts at the best of them and at two random jumps.

A start shows a need if it is high for its distance from the peak. The neediest are climbed first, a
quarter at a time, until the later half of such a round finds no other peak.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pymc_im.arrays import Array, spread_out
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.search import affordable
from pymc_im.engine.optimisers.base import SHORT_RUN, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs

CANDIDATES = 16  # known points at which each replicate's likelihood is read
CANDIDATES_AMONG_PEAKS = 128  # the same where the data have several peaks
CLIMBED = 2  # the best of them, from which it is climbed
JUMP = 4.0  # standard deviations to two further starts
SAME_HILL = 2.0  # a candidate this close to an earlier start would lead to the same peak
LAST_RESORT = 1e9  # lowers its height, so that it is taken only if all are that close
FAR = 3.0  # standard deviations past which distances count little, or a ridge would get all starts
SAME_PEAK = 0.3  # a climb this close to the known peak, in standard deviations, has found that one
HIGHER_PEAK = 0.05  # a restart that gains this has found another peak, and not the last digits
FEWEST_CLIMBS = 600  # in a round, so that finding nothing in half of them is evidence
SCOUTING = 1e-2  # the tolerance of heights that only rank the starts


@dataclass(frozen=True)
class Restarts:
    estimate: Estimate
    candidates: Array
    signs: tuple[int, ...] = (1, -1)

    @classmethod
    def few(cls, estimate: Estimate) -> "Restarts":
        """The origin and one jump: enough for a pilot, where the data's own surface is plain."""
        return cls(estimate, estimate.chart.from_z(np.zeros((1, estimate.dimension))), (1,))

    @classmethod
    def around(cls, estimate: Estimate) -> "Restarts":
        """Choose the peaks and the origin, then the known points that lie furthest apart."""
        most = CANDIDATES_AMONG_PEAKS if len(estimate.lower_peaks) else CANDIDATES
        count = affordable(estimate.problem, most, CANDIDATES // 2)
        origin = estimate.chart.from_z(np.zeros((1, estimate.dimension)))
        chosen = np.r_[[estimate.mle], origin, estimate.lower_peaks[: count // 2]]
        points = np.r_[chosen, estimate.known_points]
        return cls(
            estimate, points[spread_out(_places(estimate, points), count, given=len(chosen))]
        )

    def improve(
        self,
        surface: Surface,
        best: Optimum,
        starts: Array,
        rows: Array,
        tolerance: float,
        all_of_them: bool = True,
    ) -> None:
        """Climb these rows of `best` again, and keep the proper maxima that are higher."""
        others, heights = self._starts(surface.fork(rows), best.points[rows], starts[rows])
        gaps = np.sum(((others - best.points[rows]) @ self.estimate.whitener.T) ** 2, axis=2)
        steepness = np.where(
            best.status[rows] == Status.CONVERGED, (best.values[rows] - heights) / gaps, -np.inf
        )
        order = np.argsort(steepness, axis=None, kind="stable")
        size = len(order) if all_of_them else max(len(rows), FEWEST_CLIMBS)
        for first in range(0, len(order), size):
            which, own = np.unravel_index(order[first : first + size], heights.shape)
            found = self._climb(surface, best, rows[own], others[which, own], tolerance)
            if not found[len(found) // 2 :].any():
                break

    def _starts(self, surface: Surface, peaks: Array, starts: Array) -> tuple[Array, Array]:
        """Return several further starts for each data set, and their heights."""
        estimate, count = self.estimate, len(peaks)
        surface, each = surface.with_tolerance(SCOUTING), np.arange(count)
        read = np.stack([surface.value(np.tile(c, (count, 1))) for c in self.candidates], 1)
        whitened = estimate.whitened(self.candidates)
        others, heights, merit = [peaks], [], read
        for _ in range(min(CLIMBED, len(self.candidates))):
            gaps = cdist(estimate.whitened(others[-1]), whitened)
            merit = np.where(gaps < SAME_HILL, merit - LAST_RESORT, merit)
            chosen = np.argmax(merit, axis=1)
            others.append(self.candidates[chosen])
            heights.append(read[each, chosen])
        jumps = np.random.default_rng(0).normal(size=(count, estimate.dimension))
        jumps = (
            JUMP * jumps / np.linalg.norm(jumps, axis=1, keepdims=True) @ estimate.covariance_root.T
        )
        for sign in self.signs:
            others.append(surface.box.clip(starts + sign * jumps))
            heights.append(surface.value(others[-1]))
        return np.array(others[1:]), np.array(heights)

    def _climb(
        self, surface: Surface, best: Optimum, rows: Array, starts: Array, tolerance: float
    ) -> Array:
        """Climb data set `rows[i]` from `starts[i]`, and mark those that find another peak."""
        estimate, known = self.estimate, best.take(rows)

        def is_back(points: Array, values: Array, own: Array) -> Array:
            gaps = np.linalg.norm((points - known.points[own]) @ estimate.whitener.T, axis=1)
            is_below = (values < known.values[own]) & (known.status[own] == Status.CONVERGED)
            return is_below & (gaps < SAME_PEAK)

        limit = SHORT_RUN.evaluations(estimate.dimension)
        run = bfgs(
            surface.fork(rows), starts, estimate.covariance, tolerance, limit, is_futile=is_back
        )
        # A regular maximum is wanted, however high a spike is.
        floors = np.where(known.status == Status.SPIKE, -np.inf, known.values)
        gains = np.where(run.status == Status.CONVERGED, run.values - floors, -np.inf)
        taken = np.argsort(gains, kind="stable")[np.count_nonzero(gains < 0) :]
        # Where a data set has several, the last is the highest.
        best.put(rows[taken], run.take(taken))
        return gains > HIGHER_PEAK


def _places(estimate: Estimate, points: Array) -> Array:
    """Whiten points, and draw in those that lie far along a ridge."""
    whitened = estimate.whitened(points)
    far = FAR + np.abs(estimate.whitened(estimate.lower_peaks)).max(axis=0, initial=0)
    return far * np.arctan(whitened / far)
