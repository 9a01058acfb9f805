"""What procedures ask of the runner, and what they get back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from scipy.special import softmax

from pymc_im.arrays import Array, Table
from pymc_im.engine.core.p_values import TIE, tie_margin
from pymc_im.engine.options import OPTIONS


@dataclass(frozen=True)
class Mixture:
    """Points among which replicates are divided, in these whole `shares`."""

    points: Array
    shares: Array

    def weights(self, point: Array, size: int, heights: Array | None) -> Array:
        """Weigh replicates from one of the points, given their log-likelihoods at all of them.

        Where those are not known, a replicate counts only for its own point.
        """
        densities = np.tile(np.all(self.points == point, axis=1), (size, 1)).astype(float)
        if heights is not None:
            rows = np.isfinite(heights.max(axis=1))
            densities[rows] = softmax(heights[rows], axis=1)
        return densities / (densities @ self.shares / self.shares.sum())[:, None]


@dataclass(frozen=True)
class Request:
    """Replicates wanted at one point. `variant` numbers a constraint, or a set of rows to predict.

    If it `is_exact`, every replicate is refitted in full, and from nothing but its own data. If
    not, only those that may tie with the `observed` statistic are. A `mixture` takes the place of
    the point.
    """

    point: Array
    size: int
    seed: np.random.SeedSequence
    variant: int | None = None
    observed: float = np.nan
    has_controls: bool = False
    is_exact: bool = False
    mixture: Mixture | None = None


@dataclass(frozen=True)
class Replicates(Table):
    """A row for each replicate.

    Attributes
    ----------
    statistics
        A failed refit's is infinite, so it counts against rejecting any point. One with no regular
        maximum, only an infinite spike, has NaN: such data would have been refused.
    signs
        For one feature, the side of its true value on which the free maximum lies.
    weights
        The density at each point of the request's mixture, over that of the mixture.
    controls
        As from `control_variates`, if they were asked for.
    edges
        How many coordinates of the constraint are on a bound at the free maximum.
    summaries
        Any further statistics of the data set and its fit.
    """

    statistics: Array
    signs: Array
    weights: Array
    controls: Array
    edges: Array
    summaries: Array

    @property
    def roots(self) -> Array:
        return self.signs * np.sqrt(self.statistics)

    @classmethod
    def signed(cls, statistics: Array) -> "Replicates":
        """Return an outcome that holds only these statistics, which have their roots' signs."""
        none, signs = np.empty((len(statistics), 0)), np.where(statistics < 0, -1.0, 1.0)
        return cls(np.abs(statistics), signs, none, none, np.zeros(len(signs), int), none)

    def without_spikes(self) -> "Replicates":
        """Leave out the replicates that have no regular maximum; if all do, they have failed."""
        kept = ~np.isnan(self.statistics)
        if not kept.any():
            return replace(self, statistics=np.full(len(kept), np.inf))
        return self if kept.all() else self.take(kept)


def requests_at(
    points: Array,
    size: int | Array,
    seed: np.random.SeedSequence,
    variant: int | None = None,
    observed: Array | None = None,
    is_exact: bool = False,
) -> list[Request]:
    observed = np.full(len(points), np.nan) if observed is None else observed
    sizes = np.broadcast_to(size, len(points)).astype(int).tolist()
    rows = zip(points, sizes, seed.spawn(len(points)), observed, strict=True)
    return [
        Request(point, count, own, variant, statistic, is_exact=is_exact)
        for point, count, own, statistic in rows
    ]


def grouped(pieces: Sequence[Request]) -> list[list[int]]:
    """Return the numbers of the pieces that come from one mixture, and so share a seed."""
    return [list(own) for _, own in groupby(range(len(pieces)), lambda k: pieces[k].seed)]


def nearly_ties(statistics: Array, observed: Array | float) -> Array:
    """Mark the rough statistics that could tie with the observed one if refitted in full."""
    return np.abs(statistics - observed) < tie_margin(observed, OPTIONS.near_tie)


def tie_count(statistics: Array, observed: float) -> int:
    return int(np.count_nonzero(np.abs(statistics - observed) <= tie_margin(observed)))


def collisions(statistics: Array, closeness: float = TIE) -> int:
    """Count the pairs of statistics that tie."""
    ordered = np.sort(statistics)
    reached = np.searchsorted(ordered, ordered + tie_margin(ordered, closeness))
    return int(np.sum(reached - np.arange(len(ordered)) - 1))
