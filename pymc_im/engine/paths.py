"""The observed profile likelihood of one feature, traced outwards from the estimate."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_im.engine.estimate import Estimate
from pymc_im.engine.held import maximise_held
from pymc_im.engine.optimise import Optimum
from pymc_im.engine.problem import Array
from pymc_im.engine.targets import Target, cloud

# Nodes are added until the root statistic changes by less than this between neighbours,
WIDEST_STEP = 0.6
# and a cubic through them is this close to straight.
GREATEST_BEND = 0.015
# A side that is still plausible this many standard deviations out is unbounded.
HORIZON = 1e7
MOST_NODES = 240
# The root statistic to which a path is traced at first.
DEPTH = 5.2


class Path:
    """Nodes of the profile, sorted by `offsets`: levels less the estimate's, in spreads.

    `roots` holds the square root of the profile statistic, infinite where no point has the level.
    """

    def __init__(self, found: Estimate, target: Target, depth: float = DEPTH) -> None:
        self.found, self.target = found, target
        self.origin = float(target.levels(found.centre[None])[0, 0])
        self.offsets, self.roots, self.points = np.zeros(1), np.zeros(1), found.centre[None].copy()
        self.range = self._range()
        first = np.array([0.25, *np.arange(0.5, depth + 0.6, 0.5)])
        self._add(np.r_[-first, first])
        if len(found.rivals):
            self._add(self._offsets_of(found.rivals), found.rivals)
        self.deepen(depth)

    def deepen(self, depth: float) -> None:
        """Add nodes until each side reaches this root statistic, an edge or the horizon."""
        for _ in range(30):
            wanted = np.r_[self._extensions(depth), self._subdivisions(depth)]
            if len(self.offsets) < MOST_NODES and self._add(wanted):
                continue
            if not self._repair(depth):
                break

    def solve(self, offsets: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """Return the constrained maxima at these offsets and their statistics."""
        levels = (self.origin + offsets * self.target.spread[0])[:, None]
        inner = self._inner_neighbours(offsets)
        best = self._held(levels, self.between(offsets) if starts is None else starts)
        retry = np.flatnonzero(~np.isfinite(best.values))
        if retry.size and starts is None:
            best.improve(retry, self._held(levels[retry], self.points[inner[retry]]))
        if self.target.normals is None and starts is None and len(self.offsets) == 1:
            # A curved feature may have a better branch than the one through the estimate.
            seeds = cloud(self.found, 200)
            gaps = np.abs(self._offsets_of(seeds) - offsets[:, None])
            cost = np.nan_to_num(gaps + self.found.statistic(seeds) / 20, nan=np.inf)
            other = self._held(levels, seeds[np.argmin(cost, axis=1)])
            best.improve(np.arange(len(offsets)), other)
        return best.points, self.found.statistic(best.points, best.values)

    def between(self, offsets: Array) -> Array:
        """Interpolate the nodes' points; beyond the outermost, return that one."""
        known = np.isfinite(self.roots)
        return np.stack(
            [np.interp(offsets, self.offsets[known], c) for c in self.points[known].T], axis=1
        )

    def curve(self, count: int, depth: float) -> tuple[Array, Array]:
        """Return `count` offsets, dense where the profile changes, and the roots there."""
        plausible = np.flatnonzero(self.roots <= depth)
        nodes = np.arange(max(plausible[0] - 1, 0), min(plausible[-1] + 2, len(self.roots)))
        nodes = nodes[np.isfinite(self.roots[nodes])]
        offsets, roots = self.offsets[nodes], self.roots[nodes]
        if len(nodes) == 1:
            return np.zeros(count), np.zeros(count)
        length = np.r_[0, np.cumsum(np.abs(np.diff(np.minimum(roots, depth))) + 0.05)]
        grid = np.interp(np.linspace(0, length[-1], count - 1), length, offsets)
        grid = np.sort(np.r_[grid, 0.0])
        return grid, np.abs(PchipInterpolator(offsets, np.copysign(roots, offsets))(grid))

    def _held(self, levels: Array, starts: Array) -> Optimum:
        surface, metric = self.found.surface, self.found.covariance
        return maximise_held(surface, self.target, levels, starts, metric, tolerance=1e-9)

    def _offsets_of(self, points: Array) -> Array:
        return (self.target.levels(points)[:, 0] - self.origin) / self.target.spread[0]

    def _range(self) -> Array:
        """Return the least and greatest offsets worth trying."""
        normals, box = self.target.normals, self.found.surface.box
        if normals is None or np.count_nonzero(normals) > 1:
            return np.array([-HORIZON, HORIZON])
        j = np.flatnonzero(normals[0])[0]
        span = 60.0 if self.found.surface.problem.compressed[j] else np.inf
        ends = np.clip(
            [-span, span], box.lower[j] - self.found.centre[j], box.upper[j] - self.found.centre[j]
        )
        return np.clip(np.sort(ends * normals[0, j] / self.target.spread[0]), -HORIZON, HORIZON)

    def _inner_neighbours(self, offsets: Array) -> Array:
        known = np.flatnonzero(np.isfinite(self.roots))
        below = np.searchsorted(self.offsets[known], offsets, side="left") - 1
        above = np.searchsorted(self.offsets[known], offsets, side="right")
        return known[np.clip(np.where(offsets > 0, below, above), 0, len(known) - 1)]

    def _add(self, offsets: Array, starts: Array | None = None) -> bool:
        if starts is None:
            offsets = np.setdiff1d(np.clip(offsets, *self.range), self.offsets)
        else:
            new = ~np.isin(offsets, self.offsets)
            offsets, starts = offsets[new], starts[new]
        if not offsets.size:
            return False
        points, statistics = self.solve(offsets, starts)
        order = np.argsort(np.r_[self.offsets, offsets])
        self.offsets = np.r_[self.offsets, offsets][order]
        self.roots = np.r_[self.roots, np.sqrt(statistics)][order]
        self.points = np.concatenate([self.points, points])[order]
        return True

    def _extensions(self, depth: float) -> Array:
        wanted = []
        for end, other in ((0, -1), (-1, 0)):
            # A ratio that is unbounded on one side comes back from the other.
            wraps = (
                self._levelled_off(other)
                and self.roots[other] < depth
                and np.isfinite(self.roots[end])
            )
            if (self.roots[end] < depth or wraps) and not self._levelled_off(end):
                far = abs(self.offsets[end]) > 30 and self.target.normals is not None
                wanted.extend(
                    self.offsets[end] * np.array([3, 10, 30, 100] if far else [1.3, 1.8, 3])
                )
        return np.array(wanted)

    def _levelled_off(self, end: int) -> bool:
        """Whether a curved feature's profile has reached its asymptote, as a ratio's does."""
        earlier = np.interp(self.offsets[end] / 3, self.offsets, self.roots)
        return (
            self.target.normals is None
            and abs(self.offsets[end]) > 40
            and abs(self.roots[end] - earlier) < 0.02
        )

    def _subdivisions(self, depth: float) -> Array:
        left, right = self.offsets[:-1], self.offsets[1:]
        known = np.isfinite(self.roots)
        signed = np.copysign(self.roots, self.offsets)
        steep = ~(np.abs(np.diff(signed)) <= WIDEST_STEP)
        bent = np.zeros(len(left), bool)
        if known.sum() > 2:
            cubic = PchipInterpolator(self.offsets[known], signed[known])((left + right) / 2)
            bent = np.abs(cubic - (signed[:-1] + signed[1:]) / 2) > GREATEST_BEND
        narrowest = np.where(np.isinf(self.roots[:-1] + self.roots[1:]), 1e-5, 1e-4) * np.maximum(
            np.minimum(np.abs(left), np.abs(right)), 0.1
        )
        matters = (np.minimum(self.roots[:-1], self.roots[1:]) < depth) & (right - left > narrowest)
        very_steep = ~(np.abs(np.diff(signed)) <= 3 * WIDEST_STEP)
        shares = [(0.5, matters & (steep | bent))] + [
            (s, matters & very_steep) for s in (0.125, 0.25, 0.75, 0.875)
        ]
        return np.concatenate([(left + share * (right - left))[chosen] for share, chosen in shares])

    def _repair(self, depth: float) -> bool:
        """Restart every node from both its neighbours; say whether any improved."""
        if self.found.dimension == 1 and self.target.normals is not None:
            return False
        nodes = np.r_[np.arange(1, len(self.offsets)), np.arange(len(self.offsets) - 1)]
        sources = np.r_[np.arange(len(self.offsets) - 1), np.arange(1, len(self.offsets))]
        useful = (self.roots[sources] < depth) & (self.offsets[nodes] != 0)
        nodes, sources = nodes[useful], sources[useful]
        if not nodes.size:
            return False
        points, statistics = self.solve(self.offsets[nodes], self.points[sources])
        improved = False
        for node, point, root in zip(nodes, points, np.sqrt(statistics), strict=True):
            if root < self.roots[node]:
                improved |= root < min(self.roots[node] - 5e-3, depth + 1)
                self.points[node], self.roots[node] = point, root
        return improved
