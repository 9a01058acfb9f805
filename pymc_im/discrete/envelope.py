"""The observed profile of a continuous feature: the lowest of its profiles in all branches."""

from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array
from pymc_im.discrete.bounded import penalised_maxima, spreads
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import CellConstraint, Restriction
from pymc_im.discrete.search import GeometricGrid
from pymc_im.engine.geometry.constraints import Constraint, feature_range
from pymc_im.engine.geometry.penalised import WithinBounds
from pymc_im.engine.observed.probing import COMPARED_AT, probe_points
from pymc_im.engine.observed.profile import GRID_SIZE, Profile, grid_through
from pymc_im.engine.observed.tracing.path import MAX_ROOT
from pymc_im.engine.optimisers.base import Optimum, Status

STEP = 0.35  # the change of a branch's root at which a step aims
LONGEST_STEP = 0.9  # one that changes it by more is taken again
SHRINK = 0.5  # the least factor from one step to the next
GROW = 3.0  # the greatest such factor
RETREAT = 4.0  # a step that is taken again is this many times shorter
PENALTY_WIDTH = 0.3  # the width of the penalty, as a share of its step
MOST_STEPS = 60  # a side is open after so many
FURTHEST = 1e5  # spreads out, at which a side is open
LARGEST_LOG = 40.0  # a side is open at this size of a logarithm
AT_BOUNDARY = 1e-5  # a step that has shrunk to this share of its first has met a support boundary
MOST_NODES = 3000  # of the branches, by which the grid is placed
WIGGLE = 1e-3  # the share of the root's ups and downs that positions follow, to stay in order
DRIFT = 0.05  # a level that moves this share of its spread at a geometric grid's end runs off


@dataclass(frozen=True)
class Branch:
    """Nodes in order of level. `roots` are signed, and measured from the branch's own peak.

    Each side `is_open` if the root stays low beyond it, and `is_doubtful` if a fit failed there.
    """

    statistic: float
    levels: Array
    roots: Array
    points: Array
    is_open: Array
    is_doubtful: Array

    def at(self, levels: Array) -> Array:
        """Return the statistic against the highest maximum of all."""
        left, right = np.where(self.is_open, self.roots[[0, -1]], np.inf)
        return self.statistic + np.interp(levels, self.levels, self.roots, left, right) ** 2

    def between(self, levels: Array) -> Array:
        return np.stack([np.interp(levels, self.levels, c) for c in self.points.T], axis=1)


def traced(cells: Cells, constraint: CellConstraint, max_root: float) -> list[Branch]:
    """Follow every plausible branch to both sides, all in one batch."""
    kept = cells.statistics < max_root**2
    peaks, statistics = cells.branches.points[kept], cells.statistics[kept]
    if constraint.follows_cell and any(axis.is_threshold for axis in cells.lattice):
        # The feature may change along a threshold's run, though the likelihood does not.
        ends = np.where(np.isfinite(ends := cells.corners(peaks)), ends, peaks)
        peaks = np.concatenate(peaks + (1 - 1e-9) * (ends - peaks))
        statistics = np.tile(statistics, 2)
    usable = np.isfinite(constraint.levels(peaks)[:, 0])
    peaks, statistics = peaks[usable], statistics[usable]
    walk = _Walk(cells, constraint, peaks, np.sqrt(max_root**2 - statistics))
    for _ in range(MOST_STEPS):
        if walk.live.size:
            walk.advance()
    walk.is_open[walk.live] = True
    count, branches = len(peaks), []
    for k, statistic in enumerate(statistics):
        nodes, sides = [*walk.nodes[k][:0:-1], *walk.nodes[count + k]], [k, count + k]
        levels, roots, points = map(np.array, zip(*nodes, strict=True))
        branches.append(
            Branch(statistic, levels, roots, points, walk.is_open[sides], walk.is_doubtful[sides])
        )
    return branches


class _Walk:
    """Row k goes down from peak k, and the row as many further on goes up."""

    def __init__(
        self, cells: Cells, constraint: Constraint, peaks: Array, max_roots: Array
    ) -> None:
        self.cells, self.constraint, self.max_roots = cells, constraint, np.tile(max_roots, 2)
        self.points, self.axes = np.tile(peaks, (2, 1)), np.tile(cells.axes_at(peaks), (2, 1, 1))
        self.tops, self.sides = cells.surface.value(self.points), np.repeat([-1, 1], len(peaks))
        self.levels, self.roots = constraint.levels(self.points)[:, 0], np.zeros(len(self.points))
        self.origins = self.levels.copy()
        self.first = STEP * spreads(constraint, self.points, self.axes)[:, 0]
        self.steps, self.live = self.first.copy(), np.flatnonzero(self.first > 0)
        self.is_open, self.is_doubtful = np.zeros((2, len(self.points)), bool)
        self.nodes = [
            [(level, 0.0, point)]
            for level, point in zip(self.levels, self.points.copy(), strict=True)
        ]

    def advance(self) -> None:
        live, surface, sides = self.live, self.cells.surface, self.sides[self.live]
        wanted = (self.levels[live] + sides * self.steps[live])[:, None]
        widths = PENALTY_WIDTH * self.steps[live, None]
        objective = WithinBounds(surface, self.constraint, wanted, wanted, widths)
        found = penalised_maxima(objective, self.points[live], self.axes[live])
        levels = self.constraint.levels(found.points)[:, 0]
        roots = np.sqrt(2 * np.maximum(self.tops[live] - surface.value(found.points), 0))
        rises, moved = np.abs(roots - self.roots[live]), sides * (levels - self.levels[live]) > 0
        is_short = self.steps[live] < AT_BOUNDARY * self.first[live]
        is_sound = found.status == Status.CONVERGED
        taken = is_sound & moved & (rises < LONGEST_STEP)
        factors = np.clip(STEP / rises, SHRINK, GROW)
        self.steps[live] *= np.where(taken, factors, 1 / RETREAT)
        rows = live[taken]
        self.points[rows] = found.points[taken]
        self.levels[rows] = levels[taken]
        self.roots[rows] = roots[taken]
        for row in rows.tolist():
            self.nodes[row].append(
                (self.levels[row], self.sides[row] * self.roots[row], self.points[row].copy())
            )
        size = np.maximum(self.first[live], self.constraint.spread[0]) + np.abs(self.origins[live])
        is_far = np.abs(self.levels[live] - self.origins[live]) > FURTHEST * size
        is_far |= np.any(np.abs(self.points[live] * surface.logarithmic) > LARGEST_LOG, axis=1)
        is_deep, is_stuck = self.roots[live] > self.max_roots[live], is_short & ~taken
        # A failed fit is no evidence against what lies beyond it. A support boundary is.
        is_lost = is_stuck & ~is_sound & (found.status != Status.BOUNDARY)
        self.is_open[live], self.is_doubtful[live] = (is_far | is_lost) & ~is_deep, is_lost
        self.live = live[~(is_far | is_deep | is_stuck)]


class Envelope(Profile):
    """A profile that has branches in place of a path."""

    constraint: CellConstraint

    def __init__(self, cells: Cells, feature: CellConstraint, max_root: float = MAX_ROOT) -> None:
        self.estimate = self.cells = cells
        self.constraint, self.max_root = feature, max_root
        self.origin = float(self.constraint.levels(cells.mle[None])[0, 0])
        self.branches = traced(cells, feature, max_root)
        self._bridges = list(self._across_gaps())
        nodes = np.unique(np.concatenate([b.levels for b in self.branches + self._bridges]))
        nodes = np.union1d(
            nodes[np.linspace(0, len(nodes) - 1, MOST_NODES).astype(int)], self.origin
        )
        roots = self._roots(nodes)[0]
        inside = np.flatnonzero(roots < max_root)
        kept = slice(max(inside[0] - 1, 0), inside[-1] + 2)
        self.levels = grid_through(nodes[kept], roots[kept], self.origin, max_root)
        self.roots, self.doubtful = self._roots(self.levels)
        self.centre = int(np.searchsorted(self.levels, self.origin))
        self.roots[self.centre], self.positions = 0.0, np.zeros(GRID_SIZE)
        for side, end in ((-1, -1), (1, GRID_SIZE)):
            way = np.arange(self.centre, end, side)
            outline = np.minimum.accumulate(self.roots[way][::-1])[::-1]
            wiggles = np.r_[0, np.cumsum(np.abs(np.diff(self.roots[way])))]
            self.positions[way] = side * (outline + WIGGLE * wiggles)

    def _across_gaps(self) -> list[Branch]:
        """Join the peaks of neighbouring grid values, to cover those of the values left out."""
        bridges, cells = [], self.cells
        for axis in (axis for axis in cells.lattice if axis.is_geometric):
            peaks = {}
            for branch in self.branches[::-1]:
                peak = branch.points[np.argmin(np.abs(branch.roots))]
                others = tuple(peak[k] for k in cells.columns if k != axis.index)
                peaks[others, int(axis.place(peak[axis.index]))] = branch.statistic, peak
            for (others, place), near in peaks.items():
                far = peaks.get((others, place + 1))
                if far is None or far[1][axis.index] - near[1][axis.index] <= 1:
                    continue
                statistics, points = map(np.array, zip(near, far, strict=True))
                levels = self.constraint.levels(points)[:, 0]
                is_last = place + 2 == len(axis.values) and axis.values[-1] < axis.discrete.upper
                spread = np.inf
                if is_last:
                    spread = spreads(self.constraint, points, cells.axes_at(points)).min()
                is_open = np.array([False, abs(levels[1] - levels[0]) > DRIFT * spread])
                order = np.argsort(levels)
                parts = levels, np.sqrt(statistics), points, is_open, np.zeros(2, bool)
                bridges.append(Branch(0.0, *(part[order] for part in parts)))
        return bridges

    def _lowest(self, levels: Array, branches: list[Branch]) -> tuple[Array, Array]:
        """Return the least statistic at each level, and the number of its branch."""
        least, owners = np.full(len(levels), np.inf), np.zeros(len(levels), int)
        for number, branch in enumerate(branches):
            own = branch.at(levels)
            least, owners = np.minimum(own, least), np.where(own < least, number, owners)
        return least, owners

    def _roots(self, levels: Array) -> tuple[Array, Array]:
        branches = self.branches + self._bridges
        least, owners = self._lowest(levels, branches)
        ends, doubts = (
            np.array(x)[owners]
            for x in zip(*((b.levels[[0, -1]], b.is_doubtful) for b in branches), strict=True)
        )
        doubtful = np.any(doubts & np.c_[levels <= ends[:, 0], levels >= ends[:, 1]], axis=1)
        return np.minimum(np.sqrt(least), 2 * self.max_root), doubtful

    def extended(self, max_root: float) -> "Envelope":
        return Envelope(self.cells, self.constraint, max_root)

    def between(self, levels: Array) -> Array:
        branches = self.branches + self._bridges
        owners = self._lowest(levels, branches)[1]
        points = np.empty((len(levels), self.cells.dimension))
        for owner in np.unique(owners):
            points[owners == owner] = branches[owner].between(levels[owners == owner])
        whole = [axis.index for axis in self.cells.lattice if not axis.is_threshold]
        points[:, whole] = np.round(points[:, whole])
        return self._onto_planes(points, levels)

    def solve(self, levels: Array) -> tuple[Array, Array]:
        cells, points = self.cells, self.between(levels)
        surface = cells.surface
        for point, axes in zip(points, cells.axes_at(points), strict=True):
            held, metric = Restriction(self.constraint, point[None].copy()), (axes @ axes.T)[None]
            best: Optimum = held.climbed(surface, np.zeros(1, int), point[None], metric)
            for grid in GeometricGrid.all_of(cells):
                grid.refine(surface, held, metric, best)
            point[:] = best.points[0]
        return points, cells.statistic(points)

    def values_and_limits(self) -> tuple[Array, Array]:
        points, constraint = self.between(self.levels), self.constraint
        values = self.levels if constraint.normals is None else constraint.values(points)[:, 0]
        limits = feature_range(constraint, probe_points(self.cells, COMPARED_AT))
        if constraint.normals is not None:
            far = np.where(
                constraint.normals != 0, [[-np.inf], [np.inf]] * constraint.normals, points[[0, -1]]
            )
            limits = np.where(
                np.isnan(ends := constraint.values(far)[:, 0]), [-np.inf, np.inf], ends
            )
        # A side that stops short, and is not open, has met a support boundary or the end of the
        # feature's range.
        beyond = self._lowest(np.array([-np.inf, np.inf]), self.branches + self._bridges)[0]
        limits = np.where(
            np.isinf(beyond) & (self.roots[[0, -1]] < self.max_root), values[[0, -1]], limits
        )
        values = np.fmax.accumulate(values)
        return values, np.array([min(limits[0], values[0]), max(limits[1], values[-1])])
