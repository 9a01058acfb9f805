"""A traced profile, interpolated on a grid. Where the nodes leave doubt, it is the higher."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.geometry.surface import CAP_STRAIN
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.tracing.path import WIDEST_STEP, Path
from pymc_im.engine.observed.tracing.sides import evidence
from pymc_im.engine.optimisers.base import Status

COARSENING = 3.0  # the grid's spacing doubles every so far in the root, as the contour matters less
VALLEY = 0.1  # a peak of the profile is separate if a valley this deep, in the root, divides it
GRID_SIZE = 301  # values at which a marginal is stored
NODE_LENGTH = 0.03  # each node adds up to this to the grid's length, so a plateau gets points too
MOST_TURNS = GRID_SIZE // 6  # of the grid's points, for the profile's peaks and valleys
SAME_LEVEL = 1e-9  # a node this close to the estimate, in spreads, is the estimate's own
BESIDE = 1e-3  # a jump is placed this share of its gap from the less plausible end
SHORT_OF_END = 0.02  # the share of a side left out, since a plateau's end is absurdly far away
SHORTEST_SIDE = 0.1  # a shorter one has a contour above 0.9 throughout

HUGE = 1e300  # no end of a grid is infinite, so that it can be interpolated


class Profile(ABC):
    """A feature's observed `roots` on a grid of `levels`, which holds the estimate's at `centre`.

    `positions` measure the way along it in units of the root statistic, with the sign of the side.
    It is traced to the root `max_root`, and `doubtful` where no fit could be checked.
    """

    estimate: Estimate
    constraint: Constraint
    max_root: float
    origin: float
    centre: int
    levels: Array
    roots: Array
    positions: Array
    doubtful: Array

    @abstractmethod
    def extended(self, max_root: float) -> "Profile": ...

    @abstractmethod
    def between(self, levels: Array) -> Array:
        """Interpolate the constrained maxima, in the problem's coordinates."""

    @abstractmethod
    def solve(self, levels: Array) -> tuple[Array, Array]:
        """Return the constrained maxima in working coordinates, and their statistics."""

    @abstractmethod
    def values_and_limits(self) -> tuple[Array, Array]:
        """Return the feature on the grid, and what it tends to beyond each end."""

    @property
    def lower_peaks(self) -> Array:
        """The grid points at which the profile has a peak apart from the estimate's."""
        return np.empty(0, int)

    def delta_error(self) -> float:
        """Return the standard error by the delta method, or NaN where that has no meaning."""
        return np.nan

    @property
    def signed_roots(self) -> Array:
        """The roots, positive at the levels below the estimate's."""
        return np.where(self.levels < self.origin, self.roots, -self.roots)

    def within(self, positions: Array) -> Array:
        """Pull positions into the profile, dropping those on a side that has no length."""
        first, last = (
            end - np.clip(SHORT_OF_END * end, -SHORTEST_SIDE, SHORTEST_SIDE)
            for end in self.positions[[0, -1]]
        )
        positions = np.clip(positions, first, last)
        return np.unique(positions[np.abs(positions) > SHORTEST_SIDE])

    def _onto_planes(self, points: Array, levels: Array) -> Array:
        """Beyond the last node that has a point, the level itself must still be right."""
        if self.constraint.normals is None:
            return points
        normal = self.constraint.normals[0]
        return points + np.outer(levels - points @ normal, normal / (normal @ normal))


class TracedProfile(Profile):
    def __init__(self, estimate: Estimate, path: Path, max_root: float | None = None) -> None:
        self.estimate = estimate
        self.path = path
        self.constraint = path.constraint
        self.max_root = max_root = max_root or estimate.survey.maxima.max_root
        if not estimate.unbounded:
            highest = path.nodes.take(np.array([path.peak]))
            estimate.statistic(estimate.chart.from_z(highest.points), highest.values)
        self.origin = float(path.constraint.levels(self.estimate.z[None])[0, 0])
        levels, roots, doubtful = self._nodes()
        self.levels = grid_through(levels, roots, self.origin, max_root)
        self.roots = np.zeros(GRID_SIZE)
        if len(levels) > 1:
            signed = np.where(levels < self.origin, -roots, roots)
            self.roots = np.abs(PchipInterpolator(levels, signed)(self.levels))
        self.doubtful = np.interp(self.levels, levels, doubtful) > 0
        self.centre = int(np.searchsorted(self.levels, self.origin))
        if estimate.problem.traits.has_caps:
            self._level_beyond_caps()
        travelled = np.r_[0, np.cumsum(np.abs(np.diff(self.roots)))]
        self.positions = travelled - travelled[self.centre]

    @classmethod
    def of(
        cls, estimate: Estimate, feature: Feature, max_root: float | None = None
    ) -> "TracedProfile":
        return cls(estimate, estimate.survey.paths([feature], max_root)[0], max_root)

    def _nodes(self) -> tuple[Array, Array, Array]:
        """Return the levels that matter, the root statistic shown at each, and the doubts."""
        path = self.path
        roots, doubtful = evidence(path, self.estimate.max_log_likelihood, self.estimate.unbounded)
        others = np.abs(path.levels - self.origin) > SAME_LEVEL * path.spread
        others |= (roots > WIDEST_STEP) & (path.levels != self.origin)
        place = np.searchsorted(path.levels[others], self.origin)
        # An estimate on a limit is the last node of its side.
        own = doubtful[~others].any()
        levels, roots, doubtful = (
            np.insert(array[others], place, value)
            for array, value in ((path.levels, self.origin), (roots, 0.0), (doubtful, own))
        )
        plausible = np.flatnonzero(roots <= self.max_root)
        kept = np.arange(max(plausible[0] - 1, 0), min(plausible[-1] + 2, len(roots)))
        self.at_boundary = np.isinf(roots[kept[[0, -1]]])
        kept = kept[int(self.at_boundary[0]) : len(kept) - int(self.at_boundary[1])]
        levels = levels[kept]
        roots = np.minimum(roots[kept], 2 * self.max_root)
        doubtful = doubtful[kept]
        # Across a jump, or a gap that was never refined, the more plausible end holds.
        gaps = np.flatnonzero(np.abs(np.diff(roots)) > 2 * WIDEST_STEP)
        low, high = np.where(roots[gaps] < roots[gaps + 1], [gaps, gaps + 1], [gaps + 1, gaps])
        beside = levels[high] + BESIDE * (levels[low] - levels[high])
        levels, order = np.unique(np.r_[levels, beside], return_index=True)
        return levels, np.r_[roots, roots[low]][order], np.r_[doubtful, doubtful[low]][order]

    def _level_beyond_caps(self) -> None:
        """Keep the root from rising, from where on the likelihood is not the model's."""
        short = self.estimate.problem.coordinates.is_cut_short(self.between(self.levels))
        for side in (np.arange(self.centre, -1, -1), np.arange(self.centre, GRID_SIZE)):
            # An estimate that is itself cut short does not spoil a side that leaves the cap.
            around = np.logical_and.accumulate(short[side])
            if (beyond := side if around.all() else side[short[side] & ~around]).size:
                level = np.sqrt(max(self.roots[beyond].min() ** 2 - CAP_STRAIN, 0))
                own = side[self.roots[side] >= level]
                self.roots[own], self.doubtful[own] = level, True

    def extended(self, max_root: float) -> "TracedProfile":
        self.estimate.survey.extend([self.path], max_root)
        return TracedProfile(self.estimate, self.path, max_root)

    def between(self, levels: Array) -> Array:
        path, known = self.path, np.isfinite(self.path.nodes.values)
        columns = path.nodes.points[known].T
        points = np.stack([np.interp(levels, path.levels[known], c) for c in columns], axis=1)
        return self._onto_planes(points, levels)

    def solve(self, levels: Array) -> tuple[Array, Array]:
        best = self.estimate.survey.solve(self.path, levels)
        usable = np.isfinite(best.values) & ~np.isin(best.status, (Status.SPIKE, Status.NOISY))
        points = self.estimate.chart.from_z(
            np.where(usable[:, None], best.points, self.estimate.z[None])
        )
        return points, np.where(usable, self.estimate.statistic(points), np.inf)

    def values_and_limits(self) -> tuple[Array, Array]:
        points = self.between(self.levels)
        values = self._feature_values(points)
        ends = enumerate((0, -1))
        return values, np.array([self._limit(points[k], values[k], side) for side, k in ends])

    def delta_error(self) -> float:
        if not self.estimate.regular:
            return np.nan
        to_z = self.estimate.chart.to_z
        return float(
            np.linalg.norm(self.estimate.slopes(lambda x: self.constraint.values(to_z(x))))
        )

    def _feature_values(self, points: Array) -> Array:
        """Return the feature at each level, in increasing order."""
        constraint, estimate, centre = self.constraint, self.estimate, self.centre
        values = self.levels if constraint.normals is None else constraint.values(points)[:, 0]
        values = np.clip(values, -HUGE, HUGE)
        # A coordinate on its bound stands for the edge of the support itself.
        at_edge = constraint.features[0](estimate.chart.to_z_limit(estimate.mle[None]))[0]
        values[centre] = at_edge if np.isfinite(at_edge) else values[centre]
        values[centre:] = np.fmax.accumulate(values[centre:])
        values[centre::-1] = np.fmin.accumulate(values[centre::-1])
        return values

    def _limit(self, point: Array, value: float, side: int) -> float:
        """Return what the feature tends to beyond the outermost point of side 0 or 1."""
        constraint, bounds, sign = self.constraint, self.path.bounds, 2 * side - 1
        if self.at_boundary[side]:
            limit = value
        elif constraint.normals is None:
            limit = bounds[side]
        elif np.isfinite(bounds[side]):
            limit = float(constraint.values(self.between(bounds[[side]]))[0, 0])
        else:
            far = np.where(constraint.normals != 0, sign * constraint.normals * np.inf, point)
            limit = float(constraint.features[0](far)[0])
        return sign * np.inf if np.isnan(limit) else sign * max(sign * limit, sign * value)

    @property
    def lower_peaks(self) -> Array:
        padded, peaks = np.r_[np.inf, self.roots, np.inf], [self.centre]
        for node in np.flatnonzero(
            (self.roots < padded[:-2]) & (self.roots <= padded[2:])
        ).tolist():
            nearest = peaks[np.argmin(np.abs(np.array(peaks) - node))]
            way = self.roots[min(node, nearest) : max(node, nearest) + 1]
            peaks += [node] * bool(way.max() > self.roots[node] + VALLEY)
        return np.array(peaks[1:], int)


def grid_through(levels: Array, roots: Array, origin: float, max_root: float) -> Array:
    """Return levels that are dense where the profile changes, and hit its peaks and valleys."""
    if len(levels) == 1:
        return np.full(GRID_SIZE, origin)
    scaled = COARSENING * np.exp2(-np.minimum(roots, max_root) / COARSENING)
    length = np.r_[0, np.cumsum(np.abs(np.diff(scaled)) + min(NODE_LENGTH, 2 / len(levels)))]
    turns = np.flatnonzero(np.diff(roots[:-1]) * np.diff(roots[1:]) < 0) + 1
    fixed = np.r_[origin, levels[turns[np.argsort(roots[turns])[:MOST_TURNS]]]]
    even = np.interp(np.linspace(0, length[-1], GRID_SIZE - len(fixed)), length, levels)
    return np.sort(np.r_[even, fixed])
