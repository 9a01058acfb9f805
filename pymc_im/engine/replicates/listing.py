"""Every data set that a model can give, where they are few, with its exact probability.

A listing is believed only if its probabilities sum to one at points all over the plausible region.
That shows the outcomes to be discrete, and none to be missing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg
from scipy.special import softmax

from pymc_im.arrays import (
    TINY,
    Array,
    evenly,
    finite_or_zero,
    in_batches,
    joined,
    times,
    unit_vectors,
)
from pymc_im.engine.core.problem import Data, SimulationError
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.batch import Drawn
from pymc_im.engine.replicates.continuous import ContinuousMaximiser
from pymc_im.engine.replicates.outcomes import MOST_CLASSES, SAME_RATIO, Lister, TooMany
from pymc_im.engine.replicates.requests import collisions

MOST_NUMBERS = 1000  # in a data set, since each is changed in turn
TRIAL_SIZE = 200  # simulated data sets, whose repeats show whether a listing could be short
USUAL_SHARE = 0.1  # of the classes, at most, make up the bulk of one distribution
TELLING = 3  # points whose likelihood ratios tell classes apart
PROBES = 16  # points on the profiles, and as many on a far cut, at which classes must be visible
USUAL_ROOT = 5.0  # the root of that cut: past a profile's end, by a nuisance's reach
UNLISTED = 1e-3  # a class is left out if it has this share of a χ² tail there, or less
COMPLETE = 1e-4  # the probabilities must sum to one within this
MOST_FAILED = 0.01  # if refits fail with more probability, a simulation takes over, and warns
TOLERANCE = 1e-8  # of a refit: a count of zero has its maximum at infinity, and ties must show
SAME_ROOT = 1e-4  # an outcome does not matter if a change of it moves the root by less
SAME_SCORE = 1e-5  # efficient scores agree within this, as the information is known to that
ROUNDING = 1e-11  # of the largest singular value, below which a table has no further rank

Heights = Callable[[Data], Array]
"""Gives each data set's log-likelihoods at some points of another model."""


@dataclass(frozen=True)
class Listing:
    """A data set of each class, and the log of how many times its probability the class has.

    It serves up to the observed `root`. The log-likelihoods of all classes are `mixing` times
    those of the `skeleton`, and `offsets`. In an exponential family that is a few classes.
    With a `constraint` it is partial: outcomes that do not matter to it are fixed.
    """

    maximiser: ContinuousMaximiser
    raw: Data
    repeats: Array
    root: float
    probes: Array
    skeleton: Array
    mixing: Array | None = None
    offsets: Array | float = 0.0
    constraint: Constraint | None = None

    def __len__(self) -> int:
        return len(self.repeats)

    @cached_property
    def _surface(self) -> Surface:
        return replace(self.maximiser.estimate.surface, penalised=False).on(self.raw)

    def evaluated(self, points: Array) -> tuple[Array, Array]:
        """Return the log-likelihoods and the probabilities, with a row for each point."""
        found = table_of(self._surface, self.skeleton, points)
        if self.constraint:
            return found, softmax(found + self.repeats, axis=1)
        if self.mixing is None:
            return found, np.exp(found + self.repeats)
        found = found @ self.mixing + self.offsets
        chances = np.exp(found + self.repeats)
        if (rows := np.flatnonzero(~(chances.sum(axis=1) < 1 + COMPLETE**2))).size:
            found[rows] = table_of(self._surface, np.arange(len(self)), points[rows])
            chances[rows] = np.exp(found[rows] + self.repeats)
        return found, chances

    def batches(self, classes: Array, starts: Array) -> Iterator[Drawn]:
        size = self.maximiser.estimate.problem.cost.row_size + starts.shape[1] ** 2
        for rows in in_batches(len(classes), size, BATCH_NUMBERS):
            raw = tuple(array[classes[rows]] for array in self.raw)
            yield Drawn(starts[rows], raw, (), np.arange(len(rows)))

    def in_full(self) -> Iterator[Drawn]:
        """Yield all classes, each with the probe at which it is likeliest."""
        likeliest = np.argmax(self.evaluated(self.probes)[0], axis=0)
        return self.batches(np.arange(len(self)), self.probes[likeliest])

    @cached_property
    def maxima(self) -> tuple[Array, Array]:
        """The heights and the places of the free maxima. A failure is infinitely high."""
        refits = (self.maximiser([drawn], is_exact=True) for drawn in self.in_full())
        heights, places = joined([(own.heights, own.maxima) for own in refits])
        return np.nan_to_num(heights, nan=np.inf, posinf=np.inf), places

    def roots(self, constraint: Constraint, classes: Array, starts: Array) -> Array:
        """Return the signed roots of some classes, each for the level of its own start."""
        if not len(classes):
            return np.empty(0)
        held = partial(self.maximiser.constrained_heights, constraint=constraint)
        tops, places = (array[classes] for array in self.maxima)
        drops = tops - np.concatenate(list(map(held, self.batches(classes, starts))))
        is_below = constraint.levels(places)[:, 0] < constraint.levels(starts)[:, 0]
        return np.where(is_below, -1, 1) * np.sqrt(2 * np.maximum(drops, 0))


def listing_of(
    maximiser: ContinuousMaximiser,
    root: float = USUAL_ROOT,
    other: Heights | None = None,
    constraint: Constraint | None = None,
    further: Array | None = None,
) -> Listing | None:
    """List what is visible where the statistic is up to `root` squared; None if that is too much.

    Classes must also be alike under any `other` model. With a `constraint`, the listing is partial.
    It also holds what is visible at any `further` points.
    """
    estimate, problem = maximiser.estimate, maximiser.estimate.problem
    observed = np.concatenate([np.empty(0), *(array.ravel() for array in problem.outcomes)])
    is_small = 0 < len(observed) <= MOST_NUMBERS
    if (
        not (is_small and _are_whole([observed]) and problem.traits.is_density)
        or estimate.unbounded
    ):
        return None
    maximiser = replace(maximiser, strategy=replace(maximiser.strategy, tolerance=TOLERANCE))
    errors = list(problem.likelihood.errors)
    try:
        with suppress(TooMany, SimulationError):
            return _listed(maximiser, observed.astype(int), root, other, constraint, further)
        return None
    finally:
        # Values outside the support were tried on purpose.
        problem.likelihood.errors[:] = errors


def _listed(
    maximiser: ContinuousMaximiser,
    observed: Array,
    root: float,
    other: Heights | None,
    constraint: Constraint | None,
    further: Array | None,
) -> Listing:
    estimate, problem = maximiser.estimate, maximiser.estimate.problem
    rng = np.random.default_rng(0)
    if not _are_whole(problem.simulate(estimate.z, TELLING, rng)):
        raise TooMany
    plain, known = replace(estimate.surface, penalised=False), estimate.known_points
    known = np.r_[[estimate.mle], known[evenly(len(known), PROBES)]]
    telling = telling_points(estimate)

    def heights(points: Array, raw: Data) -> Array:
        found = table_of(plain.on(raw), np.arange(len(raw[0])), points).T
        return found if other is None else np.c_[found[:, :1], other(raw), found[:, 1:]]

    # One feature's classes differ only along its efficient direction.
    apart, closeness = telling, SAME_RATIO
    if constraint is not None:
        move = finite_or_zero(constraint.jacobian(telling[:1])[0].sum(axis=0)) @ estimate.covariance
        move /= np.linalg.norm(estimate.whitener @ move) + TINY
        apart, closeness = estimate.box.clip(telling[0] + np.outer([0, 1, 2], move)), SAME_SCORE
    trial = heights(apart, problem.simulate(estimate.z, TRIAL_SIZE, rng))
    pairs = collisions(trial[:, 1:].mean(axis=1) - trial[:, 0], closeness)
    if 2 * pairs * USUAL_SHARE * MOST_CLASSES < TRIAL_SIZE**2:
        raise TooMany
    directions = unit_vectors(rng.normal(size=(PROBES // 2, estimate.dimension)))
    probes = np.r_[
        telling, known, estimate.on_cut(np.r_[estimate.covariance_root, directions], root**2)
    ]
    probes = probes if further is None else np.r_[probes, further]
    probes = probes[np.isfinite(estimate.surface.value(probes))]
    unflat = partial(_as_outcomes, problem.outcomes)
    lister = Lister(
        observed,
        lambda rows: heights(np.r_[telling, probes], unflat(rows)),
        trial.shape[1],
        np.log(UNLISTED) - root**2 / 2,
    )

    def listed(rows: Array, repeats: Array) -> Listing:
        every = np.arange(len(rows))
        return Listing(maximiser, unflat(rows), repeats, root, probes, every, constraint=constraint)

    def matters(rows: Array) -> Array:
        assert constraint is not None
        marks = np.isfinite(heights(telling[:1], unflat(rows))[:, 0])
        own = listed(np.r_[[observed], rows[marks]], np.zeros(1 + marks.sum()))
        roots = own.roots(constraint, own.skeleton, np.tile(telling[0], (len(own), 1)))
        marks[marks] = ~(np.abs(roots[1:] - roots[0]) < SAME_ROOT)
        return marks

    shapes = [array.shape[1:] for array in problem.outcomes]
    listing = listed(
        *(lister.classes_of_part(shapes, matters) if constraint else lister.classes(shapes))
    )
    table, chances = listing.evaluated(probes)
    if not np.allclose(chances.sum(axis=1), 1, 0, COMPLETE):
        raise TooMany
    listing = listing if constraint else _factored(listing, table)
    if np.max(chances[:TELLING] @ np.isinf(listing.maxima[0])) > MOST_FAILED:
        raise TooMany
    return listing


def _are_whole(arrays: Sequence[Array]) -> bool:
    return all(np.array_equal(array, np.round(array)) for array in arrays)


def _factored(listing: Listing, table: Array) -> Listing:
    """Find a skeleton, if the table of log-likelihoods has few independent columns."""
    changes = table[1:] - table[0]
    if not np.isfinite(changes).all():
        return listing
    triangle, order = linalg.qr(changes, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > ROUNDING * abs(triangle[0, 0]))
    if not 0 < rank < len(changes) / 2:
        return listing
    skeleton = order[:rank]
    mixing = np.linalg.lstsq(changes[:, skeleton], changes)[0]
    offsets = table[0] - table[0, skeleton] @ mixing
    return replace(listing, skeleton=skeleton, mixing=mixing, offsets=offsets)


def telling_points(estimate: Estimate) -> Array:
    """Return a few plausible points that have nothing special."""
    known, rng = np.r_[[estimate.mle], estimate.known_points], np.random.default_rng(0)
    chosen = known[rng.integers(len(known), size=(TELLING, 2 * estimate.dimension + 1))]
    return times(chosen.mT, rng.dirichlet(np.ones(chosen.shape[1]), TELLING))


def table_of(surface: Surface, rows: Array, points: Array) -> Array:
    """Evaluate these data sets at each point."""
    found = np.empty((len(points), len(rows)))
    for own in in_batches(len(points), len(rows) * points.shape[1], BATCH_NUMBERS):
        values = surface.value(points[own].repeat(len(rows), axis=0), np.tile(rows, len(own)))
        found[own] = values.reshape(len(own), len(rows))
    return found


def _as_outcomes(like: Sequence[Array], rows: Array) -> Data:
    parts = np.split(rows, np.cumsum([array.size for array in like])[:-1], axis=1)
    pairs = zip(parts, like, strict=True)
    return tuple(part.reshape(-1, *array.shape[1:]).astype(array.dtype) for part, array in pairs)
