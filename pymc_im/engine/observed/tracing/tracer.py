"""Trace several profiles together, until nothing contradicts them.

Each round fits, in one batch, whatever these ask for:

1. New nodes, where a path is still plausible at its end, or is too coarse.
2. Witnesses. Any known point shows that each profile is at least that high at the point's level.
   So a ridge or a peak that one path has found reaches all the others.
3. Neighbours, as starts for a node that failed or that may lie on another branch.
4. When those are quiet, challenges: independent starts near the ends of the usual intervals, and at
   levels beyond the last plausible node.
"""

from collections.abc import Sequence

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.observed.starts import affordable, scattered
from pymc_im.engine.observed.terrain import Terrain
from pymc_im.engine.observed.tracing.fits import Job, solve
from pymc_im.engine.observed.tracing.guesses import best_on_level, grown, starts_at
from pymc_im.engine.observed.tracing.path import NEAR_THE_TOP, SAME_HEIGHT, WIDEST_STEP, Path
from pymc_im.engine.observed.tracing.refinement import give_up, looseness, wanted
from pymc_im.engine.observed.tracing.sides import NEARLY_LEVEL, fence, is_open, seal, wrapped
from pymc_im.engine.optimisers.base import Optimum, Status

MOST_ROUNDS = 40  # most paths need under ten
CHALLENGE_EVERY = 20  # rounds, after which a path that is never quiet still gets further starts
CONTRADICTION = 0.04  # a known point contradicts a path if its root is lower by this
MOST_WITNESSES = 12  # such points in a round, since a few often settle the rest
CHALLENGED = (1.6,)  # the roots at which each side gets further starts
RUGGED_CHALLENGED = 0.7, 1.3, 1.6, 1.9, 2.4, 3.2  # those on a rugged surface
CHALLENGERS = 3  # starts at each, at most
RUGGED_CHALLENGERS = 6  # the same on a rugged surface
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
BRANCH_DEPTH = 1.3  # these tests loosen this much further out in the tail than others do
BRANCH_LOOSENING = 3  # the power by which they then loosen


class Tracer:
    """`top` follows the highest node, unless the likelihood is unbounded."""

    def __init__(self, terrain: Terrain, paths: Sequence[Path], depth: float) -> None:
        self.terrain, self.surface, self.paths, self.depth = terrain, terrain.surface, paths, depth
        self.top, self.rugged = terrain.top, terrain.rugged
        self.rng = np.random.default_rng(0)
        self._heard: set[tuple[int, float]] = set()

    def run(self) -> None:
        paths = [path for path in self.paths if path.depth < self.depth]
        for path in paths:
            path.depth = self.depth
        for number in range(1, 1 + MOST_ROUNDS * bool(paths)):
            witnesses = self._witnesses()
            jobs = [self._new(path) for path in paths]
            jobs += [self._contradicted(path, witnesses) for path in paths]
            jobs += [self._from_neighbours(path) for path in paths]
            if not any(len(job.levels) for job in jobs) or number % CHALLENGE_EVERY == 0:
                jobs += [self._challenge(path, witnesses.points) for path in paths]
            jobs = [job for job in jobs if len(job.levels)]
            if not jobs:
                break
            for job, found in zip(jobs, solve(self.terrain, jobs), strict=True):
                self._record(job, found)
        for path in paths:
            give_up(path, self.top)

    def _floors(self, root: float, heights: Array) -> Array:
        return np.maximum(self.top - root**2 / 2, heights)

    def _record(self, job: Job, found: Optimum) -> None:
        kept = np.ones(len(job.levels), bool)
        if self.terrain.unbounded:
            found.status[self.terrain.touches_wall(found)] = Status.SPIKE
        if job.is_challenge:
            kept = (found.values > job.floors) & ~self.terrain.belongs_to_tied_peak(found.points)
            kept &= ~np.isin(found.status, (Status.SPIKE, Status.NOISY))
            if self.terrain.unbounded:
                kept &= found.status == Status.CONVERGED
            self.rugged |= bool(np.any(found.values[kept] > job.floors[kept] + NEARLY_LEVEL))
        job.path.record(job.levels[kept], found.take(kept))
        seal(job.path)
        if self.terrain.unbounded:
            fence(job.path, self.terrain.peaks)
        else:
            self.top = max(self.top, job.path.nodes.values.max())

    def _new(self, path: Path) -> Job:
        levels = wanted(path, self.top, self.depth)
        floors = self._floors(self.depth + IRRELEVANT, np.full(len(levels), -np.inf))
        return Job(path, levels, starts_at(self.terrain, path, levels, self.rng), floors)

    def _witnesses(self) -> Optimum:
        """Return all plausible points, with those at which ridges come back from infinity."""
        known = [self.terrain.known_points, *(path.nodes for path in self.paths)]
        mirrored = np.array([point for path in self.paths for point in wrapped(path)])
        if len(mirrored) and not len(self.terrain.tied_peaks):
            unchecked = np.full(len(mirrored), Status.EXHAUSTED, np.int8)
            known.append(Optimum(mirrored, self.surface.value(mirrored), unchecked))
        seen = Optimum.join(known)
        seen = seen.take(seen.values > self.top - self.depth**2 / 2)
        return seen.take(seen.status == Status.CONVERGED) if self.terrain.unbounded else seen

    def _contradicted(self, path: Path, witnesses: Optimum) -> Job:
        """Return a fit from the witness that contradicts each gap between nodes the most."""
        levels = path.target.levels(witnesses.points)[:, 0]
        roots = np.minimum(path.roots(self.top), self.depth + IRRELEVANT)
        shown = np.maximum(np.sqrt(2 * np.maximum(self.top - witnesses.values, 0)), NEAR_THE_TOP)
        excess = (np.interp(levels, path.levels, roots) - shown) / looseness(shown, self.depth)
        excess[~np.isfinite(levels) | (levels != np.clip(levels, *path.fences))] = 0
        chosen: dict[int, int] = {}
        for row in np.argsort(-excess)[: np.count_nonzero(excess > CONTRADICTION)]:
            if (id(path), levels[row]) not in self._heard:
                chosen.setdefault(int(np.searchsorted(path.levels, levels[row])), row)
        rows = np.array(list(chosen.values())[:MOST_WITNESSES], int)
        self._heard.update((id(path), level) for level in levels[rows])
        return Job(path, levels[rows], witnesses.points[rows], np.full(len(rows), -np.inf))

    def _from_neighbours(self, path: Path) -> Job:
        """Start nodes from their neighbours, where the two may be on different branches."""
        nodes, roots = path.nodes, path.roots(self.top)
        together, checked = self._on_one_branch(path), path.checked[:-1] & path.checked[1:]
        # A change of branch on a surface that seemed plain calls for more challenges.
        switches = checked & ~together & (np.maximum(roots[:-1], roots[1:]) < RUGGED_CHALLENGED[-1])
        self.rugged |= bool(self.terrain.regular and switches.any())
        fresh = path.fresh[:-1] | path.fresh[1:]
        left = np.flatnonzero(~(together & checked) & fresh & ~self._on_a_line(path))
        path.fresh[:] = False
        ends, sources = np.r_[left, left + 1], np.r_[left + 1, left]
        ends, sources = (rows[roots[sources] < self.depth] for rows in (ends, sources))
        scaled = grown(path, nodes.points[sources], path.levels[sources], path.levels[ends])
        guesses = np.stack([nodes.points[sources], scaled], axis=1)
        starts = best_on_level(self.terrain, path, path.levels[ends], guesses)
        to_beat = np.where(path.checked[ends], nodes.values[ends] + SAME_HEIGHT, -np.inf)
        floors = self._floors(self.depth + IRRELEVANT, to_beat)
        return Job(path, path.levels[ends], starts, floors).feasible()

    def _on_one_branch(self, path: Path) -> Array:
        """Mark the gaps across which the constrained maximum seems to move continuously."""
        roots = path.roots(self.top)
        rises, steps = np.abs(np.diff(roots)), np.diff(path.levels) / path.spread
        moves = np.diff(path.nodes.points, axis=0) @ self.terrain.whitener.T
        slack = looseness(roots[:-1] / BRANCH_DEPTH, self.depth) ** BRANCH_LOOSENING
        # The point moves about as far as the level and the statistic do,
        together = np.linalg.norm(moves, axis=1) < (2 * (steps + rises) + SWERVE) * slack
        # and keeps the course that it has on one side or the other.
        turns = np.linalg.norm(np.diff(moves / steps[:, None], axis=0), axis=1)
        together &= ~(np.fmin(np.r_[np.nan, turns], np.r_[turns, np.nan]) * steps > SWERVE * slack)
        return together & (rises < np.minimum(GREATEST_RISE, STEEPEST * steps + CONTRADICTION))

    def _on_a_line(self, path: Path) -> np.bool:
        """Whether each level is a single point, so that there is nothing to maximise."""
        return np.bool(self.surface.problem.dimension == 1 and path.target.normals is not None)

    def _challenge(self, path: Path, plausible: Array) -> Job:
        ends = [node for node in self._ends(path) if path.levels[node] not in path.challenged]
        beyond = [level for level in self._beyond(path) if level not in path.challenged]
        levels = np.r_[path.levels[ends], beyond]
        path.challenged.update(levels)
        to_beat = np.r_[path.nodes.values[ends] + SAME_HEIGHT, np.full(len(beyond), -np.inf)]

        most = 1 if self._on_a_line(path) else RUGGED_CHALLENGERS if self.rugged else CHALLENGERS
        count = min(
            most, affordable(self.surface.problem, USUAL_LEVELS * most, 1) // USUAL_LEVELS + 1
        )
        levels, floors = levels.repeat(count), self._floors(self.depth, to_beat).repeat(count)
        centres = np.r_[self.terrain.peaks[:1], plausible]
        guesses = scattered(
            self.surface, centres, self.terrain.axes, len(levels) * SCREENED, self.rng
        )
        guesses = guesses.reshape(len(levels), SCREENED, centres.shape[1])
        if count > 1:
            # One start at each level comes from another profile.
            guesses[::count] = centres[
                self.rng.integers(len(centres), size=guesses[::count].shape[:2])
            ]
        starts = best_on_level(self.terrain, path, levels, guesses)
        return Job(path, levels, starts, floors, is_challenge=True).feasible()

    def _ends(self, path: Path) -> list[int]:
        """Return the nodes just outside the intervals that are challenged."""
        roots, nodes = path.roots(self.top), set()
        cheap = affordable(self.surface.problem, 2 * USUAL_LEVELS, 1) == 2 * USUAL_LEVELS
        challenged = RUGGED_CHALLENGED if self.rugged and cheap else CHALLENGED
        for root in () if self._on_a_line(path) else challenged:
            inside = np.flatnonzero(roots <= root)
            if inside.size:
                nodes |= {max(inside[0] - 1, 0), min(inside[-1] + 1, len(roots) - 1)}
        return sorted(nodes)

    def _beyond(self, path: Path) -> Array:
        """Return levels past each closed end, unless a spike or tied peak may be there."""
        plausible = path.levels[path.roots(self.top) < self.depth]
        if self.terrain.unbounded or len(self.terrain.tied_peaks) or not plausible.size:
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
        return np.clip(np.concatenate(levels), *path.fences)
