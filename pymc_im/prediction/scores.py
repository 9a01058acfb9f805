"""The normal score of an outcome's value: the normal quantile of its place in its distribution.

An atom's probability is spread evenly over a unit interval, and so is each simulated value there.
The score is then standard normal for counts too. An interval keeps each atom that it touches.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.special import expit, log_expit, logit, logsumexp, ndtri_exp

from pymc_im.arrays import TINY, Array

PRECISE_SCORE = 6.0  # above this a cdf has rounded to one, so the density is summed instead
LOG_STEP = 0.35  # of that sum, in the logarithm of the distance, which is right to 0.1%
DISTANCES = np.exp(np.arange(np.log(1e-4), np.log(1e4), LOG_STEP))  # in spreads
EXACT_COUNTS = 24  # counts are summed one by one up to this distance
COUNT_GROWTH = 1.25  # the factor by which the steps then grow
MOST_MISSED = 0.1  # a total whose logarithm is further from zero has missed a distant peak

Terms = Callable[[Array, Array], Array]
"""Takes natural values, and the row of the batch that each belongs to."""

FAR_APART = 50  # masses whose logarithms differ by this leave the total no part


class Scale(Enum):
    """How an outcome is put on a line with no ends."""

    LINEAR = auto()
    LOG = auto()
    LOGIT = auto()
    COUNT = auto()
    ATOM_AT_ZERO = auto()

    def natural(self, values: Array) -> Array:
        if self is Scale.ATOM_AT_ZERO:
            return np.maximum(values, 0)
        maps = {Scale.LOG: np.exp, Scale.LOGIT: expit, Scale.COUNT: np.floor}
        return maps[self](values) if self in maps else values

    def drawn(self, natural: Array, rng: np.random.Generator) -> Array:
        if self is Scale.COUNT:
            return natural + rng.random(natural.shape)
        if self is Scale.ATOM_AT_ZERO:
            return np.where(natural == 0, -rng.random(natural.shape), natural)
        if self is Scale.LOGIT:
            return logit(np.clip(natural, TINY, np.nextafter(1, 0)))
        return np.log(np.maximum(natural, TINY)) if self is Scale.LOG else natural

    def log_slope(self, values: Array) -> Array | float:
        if self is Scale.LOGIT:
            return log_expit(values) + log_expit(-values)
        return values if self is Scale.LOG else 0.0


@dataclass(frozen=True)
class Scorer:
    """Scores a batch of values. Without a `log_cdf`, the density is always summed."""

    scale: Scale
    log_density: Terms
    log_cdf: Terms | None

    def __call__(self, values: Array, spreads: Array) -> Array:
        scores = np.full(len(values), np.nan)
        if self.log_cdf is not None:
            scores = ndtri_exp(np.minimum(self._below(self.log_cdf, values), 0))
        rows = np.flatnonzero(~(np.isfinite(scores) & (scores < PRECISE_SCORE)))
        if rows.size:
            scores[rows] = self._summed(values[rows], spreads[rows], rows)
        return scores

    def _below(self, log_cdf: Terms, values: Array) -> Array:
        natural, rows = self.scale.natural(values), np.arange(len(values))
        through = log_cdf(natural, rows)
        if self.scale is Scale.COUNT:
            share, before = values - natural, log_cdf(natural - 1, rows)
            return np.logaddexp(np.log(share) + through, np.log1p(-share) + before)
        if self.scale is Scale.ATOM_AT_ZERO:
            return through + np.log1p(np.clip(values, -1, 0))
        return through

    def _summed(self, values: Array, spreads: Array, rows: Array) -> Array:
        scale, is_count = self.scale, self.scale is Scale.COUNT
        has_atoms = is_count or scale is Scale.ATOM_AT_ZERO
        distances = _count_distances(spreads.max()) if is_count else spreads[:, None] * DISTANCES
        weights = np.gradient(distances) if is_count else LOG_STEP * distances
        origins = scale.natural(values) if has_atoms else values
        places = origins[:, None] + np.array([-1, 1])[:, None, None] * distances
        owners = np.broadcast_to(rows[:, None], places.shape).ravel()
        terms = self.log_density((places if has_atoms else scale.natural(places)).ravel(), owners)
        terms = terms.reshape(places.shape) + scale.log_slope(places) + np.log(weights)
        below, above = logsumexp(np.where(terms < np.inf, terms, -np.inf), axis=2)
        if has_atoms:
            share = values - origins if is_count else np.clip(1 + values, 0, 1)
            atom = self.log_density(origins * is_count, rows)
            below = np.logaddexp(below, np.log(share) + atom)
            above = np.logaddexp(above, np.log1p(-share) + atom)
        # Dividing by the total joins the two sides. In a tail its error is the far side's alone.
        total = np.clip(np.logaddexp(below, above), -MOST_MISSED, MOST_MISSED)
        total /= np.cosh(np.minimum(np.abs(above - below), FAR_APART))
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above) - total)


def _count_distances(spread: float) -> Array:
    steps = np.log(DISTANCES[-1] * max(spread, 1) / EXACT_COUNTS) / np.log(COUNT_GROWTH)
    return np.r_[1:EXACT_COUNTS, np.round(EXACT_COUNTS * COUNT_GROWTH ** np.arange(steps))]
