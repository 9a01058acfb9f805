"""Exact p-values, where the data sets can be listed. No seed plays a part.

At one value of a feature, every class is refitted, and the probabilities of those at least as
extreme as the data are summed at each plausible nuisance value. Along a profile, the contour jumps
wherever a class's root crosses the data's:

1. Refit all classes at a few nodes. Halve the gaps, and refit only those that may cross in them.
2. Interpolate the roots, which places the jumps, and put a grid point on each side of the largest.
3. Any other class that shows counts from the grid point before it crosses, so no jump is cut off.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from pymc_im.arrays import TINY, Array, evenly, finite_or_zero
from pymc_im.engine.calibration.plausible import PlausibleSet
from pymc_im.engine.core.p_values import ALL_SIDES, towards
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.profile import Profile
from pymc_im.engine.observed.tracing.path import WIDEST_STEP
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.listing import PROBES, SAME_SCORE, TELLING, Listing, listing_of
from pymc_im.engine.replicates.outcomes import TooMany

TIE = 5e-3  # roots tie within this, which is above the error of their interpolation at a kink
SAME_ROOT = 2e-3  # two refits of one root agree within this
FAR = 50.0  # the margin of a class that failed, or is too rare to be refitted
NODES = 49  # on a profile: about 0.15 apart in the root
HALVINGS = 2  # of the gaps between the first nodes
WORTH_HALVING = 3000  # fewer refits cost less than the calls of further batches
BEND = 0.1  # a margin may stray from a straight line by this share of a gap's length
UNFITTED = 1e-4  # classes are not refitted while together they have this share of a χ² tail
WORTH_MERGING = 500  # from so many classes, those that a feature cannot tell apart are merged
NUDGE = 1e-5  # of the differences that give the scores, in standard errors
TRIED_MEMBERS = 5  # of each such group, whose roots must agree
UNCONFIRMED = 0.01  # but for groups of this probability, since a climb may stop short
NO_SLOPE = 1e-6  # of the groups' probabilities, in all, for each standard error of a nuisance
MOST_MISSED = 5e-4  # of the probability may be unlisted at a candidate, and count in its favour
WIDENINGS = 2  # of a listing that misses more
MOST_JUMPS = 100  # with grid points of their own
SMALL_JUMP = 2e-3  # one of this share of the contour needs none
SMOOTH_JUMP = 0.01  # up to this share of a χ² tail, a line through jumps is as good as they are
BESIDE = 1e-7  # those points are this far from it, in the root
PLATEAU = 1e-3  # the length of a step of the grid along which the root does not change
CANDIDATES = 24  # about so many nuisance values share the lines


@dataclass(frozen=True)
class ExactTest:
    """The test of a constraint, at its constrained estimates."""

    listing: Listing
    plausible: PlausibleSet
    alpha: float
    supremum: bool

    def candidates(self, points: Array) -> Array:
        lines = min(self.plausible.dimension, OPTIONS.free_lines)
        if not (self.supremum and lines):
            return points[:, None]
        count, cut = CANDIDATES // (2 * lines), chdtri(1, self.alpha * OPTIONS.exact_share)
        return self.plausible.around(points, cut, lines, np.arange(1, count + 1) / count)

    def at(self, points: Array, turns: int = WIDENINGS) -> "_Nodes":
        """List more if these points make other data sets likely, or raise `TooMany`."""
        classes, members = self._alike
        candidates = points[:, None] if self._is_pivot else self.candidates(points)
        chances = np.empty((*candidates.shape[:2], len(classes)))
        starts = np.empty((len(points), len(classes), points.shape[1]))
        for k, own in enumerate(candidates):
            heights, each = self.listing.evaluated(own)
            chances[k], starts[k] = each @ members, own[np.argmax(heights[:, classes], axis=0)]
        missed = _unlisted(chances)
        if missed.max() < MOST_MISSED:
            return _Nodes(self, classes, chances, starts)
        own, worst = self.listing, np.argmax(missed, axis=1)
        further = candidates[np.arange(len(points)), worst][missed.max(axis=1) > MOST_MISSED / 2]
        further = np.r_[own.probes, further[evenly(len(further), PROBES)]]
        if not turns or not (wider := listing_of(own.maximiser, own.root, further=further)):
            raise TooMany
        return replace(self, listing=wider).at(points, turns - 1)

    def p_values(self, points: Array, observed: Array) -> Array:
        """Return the p-value of each observed root, for each of `ALL_SIDES`."""
        nodes = self.at(points)
        roots = nodes.roots(_matters(nodes.chances, observed))
        return greatest_chance(_margins(roots, observed) >= 0, nodes.chances)

    @cached_property
    def _is_pivot(self) -> bool:
        """Whether no nuisance moves the groups' probabilities, as for one cell of a multinomial."""
        (classes, members), constraint = self._alike, self.plausible.constraint
        if constraint is None or len(classes) == len(self.listing):
            return False
        for point in self.listing.probes[:TELLING]:
            scores, chances, normal = _scores(self.listing, constraint, point)
            slopes = scores * chances @ members
            aside = slopes - np.outer(normal, normal @ slopes) / (normal @ normal)
            if not np.abs(aside).sum() < NO_SLOPE:
                return False
        return True

    @cached_property
    def _alike(self) -> tuple[Array, sparse.csr_array]:
        """Return a class of each group that the feature cannot tell apart, and who is in which.

        A feature that rests on one count has a group for each value of it. Its efficient score
        proposes the groups, and the roots of a few members of each must confirm them.
        """
        count, constraint = len(self.listing), self.plausible.constraint
        alone = np.arange(count), sparse.eye_array(count, format="csr")
        if constraint is None or len(constraint.features) > 1 or count < WORTH_MERGING:
            return alone
        scores, chances = _efficient_scores(self.listing, constraint)
        ordered = np.sort(scores)
        owners = np.searchsorted(ordered[1:][~(np.diff(ordered) < SAME_SCORE)], scores, "right")
        distances = np.linalg.norm(self.plausible.estimate.whitened(self.listing.maxima[1]), axis=1)
        sizes, order = np.bincount(owners), np.lexsort([distances, owners])
        if TRIED_MEMBERS * len(sizes) > count:
            return alone
        # The inner half of each group is tried, since the others' maxima may lie at infinity.
        ranks = np.linspace(0, np.minimum(sizes - 1, (sizes + 1) // 2), TRIED_MEMBERS).astype(int)
        tried = order[np.cumsum(sizes) - sizes + ranks]
        starts = np.tile(self.listing.probes[0], (tried.size, 1))
        roots = self.listing.roots(constraint, tried.ravel(), starts).reshape(tried.shape)
        differs = ~(np.median(np.abs(roots[1:] - roots[0]), axis=0) < SAME_ROOT)
        if np.sum(chances[differs[owners]]) > UNCONFIRMED:
            return alone
        return tried[0], sparse.csr_array((np.ones(count), (alone[0], owners)))


def _scores(listing: Listing, constraint: Constraint, point: Array) -> tuple[Array, Array, Array]:
    """Return the classes' scores and probabilities, and the feature's gradient, along the axes."""
    axes = listing.maximiser.estimate.covariance_root
    ahead, behind = (listing.evaluated(point + sign * NUDGE * axes.T)[0] for sign in (1, -1))
    normal = constraint.jacobian(point[None])[0, 0] @ axes
    return (ahead - behind) / (2 * NUDGE), listing.evaluated(point[None])[1][0], normal


def _efficient_scores(listing: Listing, constraint: Constraint) -> tuple[Array, Array]:
    """Return each class's, standardised, and its probability, at a point with nothing special."""
    scores, chances, normal = _scores(listing, constraint, listing.probes[0])
    information = scores * chances @ scores.T
    direction = np.linalg.lstsq(finite_or_zero(information), finite_or_zero(normal))[0]
    return direction @ scores / np.sqrt(direction @ normal), chances


@dataclass(frozen=True)
class _Nodes:
    """Some classes' probabilities, by node and nuisance value, and where each is likeliest."""

    test: ExactTest
    classes: Array
    chances: Array
    starts: Array

    def roots(self, wanted: Array) -> Array:
        """Return the classes' roots at each node; infinite where not `wanted`."""
        roots, constraint = np.full(wanted.shape, np.inf), self.test.plausible.constraint
        assert constraint is not None
        classes = self.classes[np.nonzero(wanted)[1]]
        roots[wanted] = self.test.listing.roots(constraint, classes, self.starts[wanted])
        return roots


def greatest_chance(counted: Array, chances: Array) -> Array:
    """Return the greatest probability of the classes that are counted, and of those not listed."""
    found = np.einsum("...ic,ijc->...ij", counted, chances) + _unlisted(chances)
    return np.minimum(found.max(axis=-1), 1)


def _matters(chances: Array, observed: Array) -> Array:
    """Mark the classes that are worth a refit at each point."""
    greatest = chances.max(axis=1)
    order = np.argsort(greatest, axis=1)
    below = np.cumsum(np.take_along_axis(greatest, order, axis=1), axis=1)
    enough = below > UNFITTED * chdtrc(1, observed**2)[:, None]
    return np.take_along_axis(enough, np.argsort(order, axis=1), axis=1)


def _margins(roots: Array, observed: Array) -> Array:
    """Return by how much each class is more extreme than the data, by side, point and class."""
    gaps = [towards(roots, side) - towards(observed, side)[:, None] for side in ALL_SIDES]
    return np.minimum(np.array(gaps) + TIE, FAR)


def _unlisted(chances: Array) -> Array:
    return np.maximum(1 - chances.sum(axis=2), 0)


def _points_at(profile: Profile, nodes: Array) -> tuple[Array, Array]:
    """Return the constrained estimates at these grid points, and their signed roots."""
    levels, shown, estimate = profile.levels[nodes], profile.roots[nodes], profile.estimate
    points, statistics = profile.solve(levels)
    missed = ~np.isfinite(statistics)
    points[missed] = estimate.chart.from_z(profile.between(levels))[missed]
    roots = np.minimum(np.sqrt(statistics), shown + BEND) * np.sign(profile.signed_roots[nodes])
    # Across a gap, a profile holds the root of the plausible end, and so its node must stand in.
    # A point at the other end makes other data sets likely, and nothing can be interpolated to it.
    is_own = (np.sqrt(estimate.statistic(points)) < shown + WIDEST_STEP) | (nodes == profile.centre)
    own = np.flatnonzero(is_own)
    nearest = own[np.abs(nodes[:, None] - nodes[own]).argmin(axis=1)]
    return points[nearest], roots[nearest]


@dataclass(frozen=True)
class ExactProfile:
    """The classes' `roots` and `chances` at some nodes, which lie at `places` along a profile."""

    places: Array
    observed: Array
    roots: Array
    chances: Array

    @staticmethod
    def lengths(profile: Profile) -> Array:
        """Return the places of a profile's own grid."""
        return profile.positions + PLATEAU * np.arange(len(profile.levels))

    @classmethod
    def along(cls, profile: Profile, test: ExactTest) -> "ExactProfile":
        is_cheap = len(test.listing) < WORTH_MERGING and not test.plausible.dimension
        count = len(profile.levels)
        nodes = np.union1d(evenly(count, count if is_cheap else NODES), profile.centre)
        points, observed = _points_at(profile, nodes)
        places, at = cls.lengths(profile)[nodes], test.at(points)
        chances, wanted = at.chances, _matters(at.chances, observed)
        roots, known = np.empty(wanted.shape), np.empty(0, int)
        for stride in 2 ** np.arange(HALVINGS * (wanted.sum() > WORTH_HALVING), -1, -1):
            new = np.setdiff1d(np.r_[0 : len(nodes) : stride, len(nodes) - 1], known)
            doubtful = np.zeros(wanted.shape, bool)
            doubtful[new] = True
            if known.size:
                coarse = cls(places[known], observed[known], roots[known], chances[known])
                doubtful[new], roots[new] = (
                    coarse._may_cross(places[new]),
                    coarse._roots(places[new]),
                )
            roots = np.where(doubtful, at.roots(doubtful & wanted), roots)
            known = np.union1d(known, new)
        return cls(places, observed, roots, chances)

    def _cells(self, places: Array) -> tuple[Array, Array]:
        """Return the node before each place, and the share of the way to the next."""
        cells = np.clip(np.searchsorted(self.places, places) - 1, 0, len(self.places) - 2)
        return cells, ((places - self.places[cells]) / np.diff(self.places)[cells])[:, None]

    def _roots(self, places: Array) -> Array:
        cells, shares = self._cells(places)
        found = (1 - shares) * self.roots[cells] + shares * self.roots[cells + 1]
        return np.where(np.isfinite(found), found, np.inf)

    @cached_property
    def _margins(self) -> Array:
        return _margins(self.roots, self.observed)

    def _may_cross(self, places: Array) -> Array:
        cells = self._cells(places)[0]
        ends = np.array([self._margins[:, cells], self._margins[:, cells + 1]])
        bend = BEND * np.diff(self.places)[cells, None] + 2 * TIE
        crosses = (ends.min(axis=0) < bend) & (ends.max(axis=0) > -bend)
        # Across the estimate the data's unsigned root has a corner, as any class's has at its own.
        turns = (self.observed[cells] * self.observed[cells + 1] < 0)[:, None]
        return crosses.any(axis=0) | turns | np.any(ends == FAR, axis=(0, 1))

    def contours(self, grid: Array) -> tuple[Array, Array]:
        """Return the grid with the jumps, and on it each side's contour and the unlisted mass."""
        jumps = self._jumps()
        places = np.unique(np.r_[grid, jumps - BESIDE, jumps + BESIDE].clip(grid[0], grid[-1]))
        cells, shares = self._cells(places)
        table, is_joined = np.empty((len(ALL_SIDES) + 1, len(places))), np.diff(places) > 3 * BESIDE
        own = (1 - shares) * self._margins[:, cells] + shares * self._margins[:, cells + 1] >= 0
        counted = own.copy()
        shows = self.chances.max(axis=1) > SMOOTH_JUMP * chdtrc(1, self.observed**2)[:, None]
        spreads = is_joined[:, None] & (shows[cells[1:]] | shows[cells[1:] + 1])
        counted[:, 1:] |= own[:, :-1] & spreads
        counted[:, :-1] |= own[:, 1:] & spreads
        # The probability of a fixed set in one tail is close to linear on the probit scale.
        is_upper = self.roots[cells] > 0
        counted = np.array([counted[0] & is_upper, counted[0] & ~is_upper, *counted[1:]])
        for cell in np.unique(cells):
            rows, chances = cells == cell, self.chances[cell : cell + 2]
            before, after = ndtri(np.clip(counted[:, rows] @ chances.mT[:, None], TINY, 1) / 2)
            upper, lower, *sides = 2 * ndtr(before + shares[rows] * (after - before))
            unlisted = _unlisted(chances).max(axis=0)
            table[:-1, rows] = np.minimum(np.max([upper + lower, *sides] + unlisted, axis=2), 1)
            table[-1, rows] = unlisted.max()
        return places, table

    def _jumps(self) -> Array:
        """Return the places of the crossings that change a contour most."""
        counted = self._margins >= 0
        sides, cells, classes = np.nonzero(counted[:, 1:] != counted[:, :-1])
        before, after = (self._margins[sides, cells + step, classes] for step in (0, 1))
        places = self.places[cells] + np.diff(self.places)[cells] * before / (before - after)
        greatest = self.chances.max(axis=1)
        contours = np.einsum("sic,ic->si", counted, greatest)
        sizes = greatest[cells, classes] / (contours[sides, cells] + OPTIONS.visible_peak)
        order = np.argsort(-sizes)[:MOST_JUMPS]
        return places[order[sizes[order] > SMALL_JUMP]]
