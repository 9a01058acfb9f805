"""Trace several profiles together, until nothing contradicts them.

Each round fits, in one batch, whatever these ask for:

1. New nodes, where a path is still plausible at its end, or is too coarse.
2. Lower bounds. Any known point shows that each profile is at least that high at its level.
   So a ridge or a peak that one path has found reaches all the others.
3. Neighbours, as starts for a node that failed or that may lie on another branch.
4. When those are quiet, independent starts near the ends of the usual intervals, and at
   levels beyond the last plausible node.

Where evaluations are costly, fits are *brief* (`fits.py`), and nodes may be further apart.
"""

from collections.abc import Sequence

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.search import affordable, scattered
from pymc_im.engine.observed.tracing.fits import Job, best_on_level, grown, solve, starts_at
from pymc_im.engine.observed.tracing.path import NEAR_THE_TOP, SAME_HEIGHT, WIDEST_STEP, Path
from pymc_im.engine.observed.tracing.refinement import give_up, looseness, wanted
from pymc_im.engine.observed.tracing.sides import (
    NEARLY_LEVEL,
    is_open,
    limit_tracing,
    seal,
    wrapped,
)
from pymc_im.engine.optimisers.base import Optimum, Status

MOST_ROUNDS = 40  # most paths need under ten
MULTISTART_EVERY = 20  # rounds, after which a path that is never quiet still gets further starts
CONTRADICTION = 0.04  # a known point contradicts a path if its root is lower by this
MOST_CONTRADICTIONS = 12  # such points in a round, since a few often settle the rest
MULTISTART_ROOTS = (1.6,)  # the roots at which each side gets further starts
RUGGED_ROOTS = 0.7, 1.3, 1.6, 1.9, 2.4, 3.2  # those on a rugged surface
STARTS = 3  # starts at each, at most
RUGGED_STARTS = 6  # the same on a rugged surface
SCREENED = 4  # each start is the best of so many
USUAL_LEVELS = 20  # about this many levels get starts at once, and share what is affordable
BEYOND = np.array([0.5, 2, 8, 100])  # levels past the last node, in its distance from the peak
LOG_BEYOND = np.array([1.5, 4, 8])  # the same as steps in a logarithm
DENSER_ON_A_LINE = 40  # times as many with one coordinate, where a level costs one evaluation
NEARER_ON_A_LINE = 10  # they then start this many times nearer
IRRELEVANT = 15.0  # a node this far past the greatest root is not worth checking
STEEPEST = 4.0  # the root's greatest change for each spread, along one branch
GREATEST_RISE = 2.5 * WIDEST_STEP  # its greatest change over a gap
SWERVE = 0.5  # standard deviations off its course, at which a point may have changed branch
BRANCH_REACH = 1.3  # these tests loosen this much further out in the tail than others do
BRANCH_LOOSENING = 3  # the power by which they then loosen


class Tracer:
    """`top` follows the highest node, unless the likelihood is unbounded."""

    def __init__(self, maxima: KnownMaxima, paths: Sequence[Path], max_root: float) -> None:
        self.maxima = maxima
        self.surface = maxima.surface
        self.paths = paths
        self.max_root = max_root
        self.top, self.rugged = maxima.top, maxima.rugged
        self.rng = np.random.default_rng(0)
        self._heard: set[tuple[int, float]] = set()

    def run(self) -> None:
        paths = [path for path in self.paths if path.max_root < self.max_root]
        for path in paths:
            path.max_root = self.max_root
        for number in range(1, 1 + MOST_ROUNDS * bool(paths)):
            known = self._plausible_points()
            jobs = [self._new(path) for path in paths]
            jobs += [self._contradicted(path, known) for path in paths]
            jobs += [self._from_neighbours(path) for path in paths]
            if not any(len(job.levels) for job in jobs) or number % MULTISTART_EVERY == 0:
                jobs += [self._multistart(path, known.points) for path in paths]
            jobs = [job for job in jobs if len(job.levels)]
            if not jobs:
                break
            for job, found in zip(jobs, solve(self.maxima, jobs), strict=True):
                self._record(job, found)
        for path in paths:
            give_up(path, self.top, self.maxima.is_brief)

    def _floors(self, root: float, heights: Array) -> Array:
        return np.maximum(self.top - root**2 / 2, heights)

    def _record(self, job: Job, found: Optimum) -> None:
        kept = np.ones(len(job.levels), bool)
        if self.maxima.unbounded:
            found.status[self.maxima.touches_boundary(found)] = Status.SPIKE
        if job.is_multistart:
            kept = found.values > job.floors
            kept[kept] = ~self.maxima.belongs_to_tied_peak(found.points[kept])
            kept &= ~np.isin(found.status, (Status.SPIKE, Status.NOISY))
            if self.maxima.unbounded:
                kept &= found.status == Status.CONVERGED
            self.rugged |= bool(np.any(found.values[kept] > job.floors[kept] + NEARLY_LEVEL))
        elif self.maxima.is_brief:
            # Any fit that beats a checked one shows a second branch.
            is_decisive = job.floors > self.top - RUGGED_ROOTS[-1] ** 2 / 2
            self.rugged |= bool(np.any(is_decisive & (found.values > job.floors + NEARLY_LEVEL)))
        job.path.record(job.levels[kept], found.take(kept))
        seal(job.path)
        if self.maxima.unbounded:
            limit_tracing(job.path, self.maxima.peaks)
        else:
            self.top = max(self.top, job.path.nodes.values.max())

    def _new(self, path: Path) -> Job:
        levels = wanted(path, self.top, self.max_root, self.maxima.is_brief)
        floors = self._floors(self.max_root + IRRELEVANT, np.full(len(levels), -np.inf))
        starts = starts_at(self.maxima, path, levels, self.rng)
        return Job(path, levels, starts, floors)

    def _plausible_points(self) -> Optimum:
        """Return all plausible points, with those at which ridges come back from infinity."""
        known = [self.maxima.known_points, *(path.nodes for path in self.paths)]
        mirrored = np.array([point for path in self.paths for point in wrapped(path)])
        if len(mirrored) and not len(self.maxima.tied_peaks):
            known.append(Optimum.alike(mirrored, self.surface.value(mirrored), Status.EXHAUSTED))
        seen = Optimum.join(known)
        seen = seen.take(seen.values > self.top - self.max_root**2 / 2)
        return seen.take(seen.status == Status.CONVERGED) if self.maxima.unbounded else seen

    def _contradicted(self, path: Path, known: Optimum) -> Job:
        """Return a fit from the known point that contradicts each gap between nodes the most."""
        levels = path.constraint.levels(known.points)[:, 0]
        roots = np.minimum(path.roots(self.top), self.max_root + IRRELEVANT)
        shown = np.maximum(np.sqrt(2 * np.maximum(self.top - known.values, 0)), NEAR_THE_TOP)
        excess = (np.interp(levels, path.levels, roots) - shown) / looseness(shown, self.max_root)
        excess[~np.isfinite(levels) | (levels != np.clip(levels, *path.limits))] = 0
        chosen: dict[int, int] = {}
        for row in np.argsort(-excess)[: np.count_nonzero(excess > CONTRADICTION)]:
            if (id(path), levels[row]) not in self._heard:
                chosen.setdefault(int(np.searchsorted(path.levels, levels[row])), row)
        rows = np.array(list(chosen.values())[:MOST_CONTRADICTIONS], int)
        self._heard.update((id(path), level) for level in levels[rows])
        return Job(path, levels[rows], known.points[rows], np.full(len(rows), -np.inf))

    def _from_neighbours(self, path: Path) -> Job:
        """Start nodes from their neighbours, where the two may be on different branches."""
        nodes, roots = path.nodes, path.roots(self.top)
        together, checked = self._on_one_branch(path), path.checked[:-1] & path.checked[1:]
        # A change of branch on a surface that seemed plain calls for more starts.
        switches = checked & ~together & (np.maximum(roots[:-1], roots[1:]) < RUGGED_ROOTS[-1])
        self.rugged |= bool(self.maxima.regular and switches.any() and not self.maxima.is_brief)
        fresh = path.fresh[:-1] | path.fresh[1:]
        left = np.flatnonzero(~(together & checked) & fresh & ~self._on_a_line(path))
        path.fresh[:] = False
        ends, sources = np.r_[left, left + 1], np.r_[left + 1, left]
        ends, sources = (rows[roots[sources] < self.max_root] for rows in (ends, sources))
        scaled = grown(path, nodes.points[sources], path.levels[sources], path.levels[ends])
        guesses = np.stack([nodes.points[sources], scaled], axis=1)
        starts = best_on_level(self.maxima, path, path.levels[ends], guesses)
        to_beat = np.where(path.checked[ends], nodes.values[ends] + SAME_HEIGHT, -np.inf)
        floors = self._floors(self.max_root + IRRELEVANT, to_beat)
        return Job(path, path.levels[ends], starts, floors).feasible()

    def _on_one_branch(self, path: Path) -> Array:
        """Mark the gaps across which the constrained maximum seems to move continuously."""
        roots = path.roots(self.top)
        rises, steps = np.abs(np.diff(roots)), np.diff(path.levels) / path.spread
        moves = np.diff(path.nodes.points, axis=0) @ self.maxima.whitener.T
        slack = looseness(roots[:-1] / BRANCH_REACH, self.max_root) ** BRANCH_LOOSENING
        # The point moves about as far as the level and the statistic do,
        together = np.linalg.norm(moves, axis=1) < (2 * (steps + rises) + SWERVE) * slack
        # and keeps the course that it has on one side or the other.
        turns = np.linalg.norm(np.diff(moves / steps[:, None], axis=0), axis=1)
        together &= ~(np.fmin(np.r_[np.nan, turns], np.r_[turns, np.nan]) * steps > SWERVE * slack)
        return together & (rises < np.minimum(GREATEST_RISE, STEEPEST * steps + CONTRADICTION))

    def _on_a_line(self, path: Path) -> np.bool:
        """Whether each level is a single point, so that there is nothing to maximise."""
        return np.bool(self.surface.problem.dimension == 1 and path.constraint.normals is not None)

    def _multistart(self, path: Path, plausible: Array) -> Job:
        ends = [node for node in self._ends(path) if path.levels[node] not in path.restarted]
        beyond = [level for level in self._beyond(path) if level not in path.restarted]
        levels = np.r_[path.levels[ends], beyond]
        path.restarted.update(levels)
        to_beat = np.r_[path.nodes.values[ends] + SAME_HEIGHT, np.full(len(beyond), -np.inf)]

        most = 1 if self._on_a_line(path) else RUGGED_STARTS if self.rugged else STARTS
        count = min(
            most, affordable(self.surface.problem, USUAL_LEVELS * most, 1) // USUAL_LEVELS + 1
        )
        levels, floors = levels.repeat(count), self._floors(self.max_root, to_beat).repeat(count)
        centres = np.r_[self.maxima.peaks[:1], plausible]
        guesses = scattered(
            self.surface, centres, self.maxima.axes, len(levels) * SCREENED, self.rng
        )
        guesses = guesses.reshape(len(levels), SCREENED, centres.shape[1])
        if count > 1:
            # One start at each level comes from another profile.
            others = self.rng.integers(len(centres), size=guesses[::count].shape[:2])
            guesses[::count] = centres[others]
        starts = best_on_level(self.maxima, path, levels, guesses)
        return Job(path, levels, starts, floors, is_multistart=True).feasible()

    def _ends(self, path: Path) -> list[int]:
        """Return the nodes just outside the intervals that get further starts."""
        roots, nodes = path.roots(self.top), set()
        cheap = affordable(self.surface.problem, 2 * USUAL_LEVELS, 1) == 2 * USUAL_LEVELS
        restarted = RUGGED_ROOTS if self.rugged and cheap else MULTISTART_ROOTS
        for root in () if self._on_a_line(path) else restarted:
            inside = np.flatnonzero(roots <= root)
            if inside.size:
                nodes |= {max(inside[0] - 1, 0), min(inside[-1] + 1, len(roots) - 1)}
        return sorted(nodes)

    def _beyond(self, path: Path) -> Array:
        """Return levels past each closed end, unless a spike or tied peak may be there."""
        plausible = path.levels[path.roots(self.top) < self.max_root]
        if self.maxima.unbounded or len(self.maxima.tied_peaks) or not plausible.size:
            return np.empty(0)
        steps = LOG_BEYOND if path.is_log else BEYOND
        budget = affordable(
            self.surface.problem, len(BEYOND) * USUAL_LEVELS // 2, USUAL_LEVELS // 2
        )
        steps = steps[: 2 * budget // USUAL_LEVELS + self.rugged]
        if self._on_a_line(path):
            steps = np.geomspace(
                steps[0] / NEARER_ON_A_LINE, steps[-1], DENSER_ON_A_LINE * len(steps)
            )
        levels = [np.empty(0)]
        for sign, end in ((-1, plausible[0]), (1, plausible[-1])):
            if not is_open(path, sign, NEARLY_LEVEL):
                distance = 1 if path.is_log else max(abs(end - path.origin), path.spread)
                levels.append(end + sign * distance * steps)
        return np.clip(np.concatenate(levels), *path.limits)
