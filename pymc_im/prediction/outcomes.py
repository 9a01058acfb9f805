"""A new outcome's distribution: its graphs, its scale, where it can lie, and its normal score.

An atom's probability is spread evenly over a unit interval, and so is each simulated value there.
The score is then standard normal for counts too. An interval keeps each atom that it touches.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from scipy.special import expit, log_expit, logit, logsumexp, ndtri_exp

from pymc_im.arrays import TINY, Array, bisect
from pymc_im.compiler.graphs import rebuild, without_compiler
from pymc_im.prediction.rows import RowPrograms
from pymc_im.upstream.private import CheckParameterValue

PRECISE_SCORE = 6.0  # above this a cdf has rounded to one, so the density is summed instead
LOG_STEP = 0.35  # of that sum, in the logarithm of the distance, which is right to 0.1%
DISTANCES = np.exp(np.arange(np.log(1e-4), np.log(1e4), LOG_STEP))  # in spreads
EXACT_COUNTS = 24  # counts are summed one by one up to this distance
COUNT_GROWTH = 1.25  # the factor by which the steps then grow
MOST_MISSED = 0.1  # a total whose logarithm is further from zero has missed a distant peak

Terms = Callable[[Array, Array], Array]
"""Takes natural values, and the row of the batch that each belongs to."""

FAR_APART = 50  # masses whose logarithms differ by this leave the total no part
POINTS = 32  # at which a support is tried, since it may move with the parameters
REACH = 0.1, 10  # their coordinates' distance from the estimate, in multiples of their size
FAR = 1e15  # a value this large stands for infinity
HALVINGS = 100  # which find an edge from there
BEYOND = 1e-9, 1, 1e3  # distances by which an edge at zero or one is crossed
SPREAD_QUANTILES = 0.16, 0.84  # two standard deviations of a normal distribution lie between
UNDERFLOW = -600  # a log-density that ends below this has only underflowed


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


def outcome_graphs(rv: Any, value: Any, shape: tuple[int, ...]) -> list[Any]:
    """Return every element's log-density at one `value`, and its log-cdf if PyMC knows that."""
    spread = pt.alloc(value, *shape) if shape else value
    with without_compiler():
        graphs = [pm.logp(rv, spread, warn_rvs=False)]
        with suppress(NotImplementedError, TypeError, ValueError):
            graphs.append(pm.logcdf(rv, spread, warn_rvs=False))

    def unchecked(node: Apply, inputs: list[Any]) -> list[Any] | None:
        # A check reads all rows, and would let a bad one spoil the others.
        return inputs[:1] if isinstance(node.op, CheckParameterValue) else None

    return rebuild(graphs, {}, unchecked)


class Outcome:
    """Learns what it needs from `draws` at the estimate `z`, and by trial around there."""

    def __init__(
        self, programs: RowPrograms, data: Sequence[Array], places: Array, z: Array, draws: Array
    ) -> None:
        rng = np.random.default_rng(0)
        sizes = np.r_[0, np.geomspace(*REACH, POINTS - 1)][:, None] * (1 + np.abs(z))
        points = (z + sizes * rng.normal(size=(POINTS, len(z)))).repeat(len(places), axis=0)
        data = [np.broadcast_to(array, (len(points), *array.shape[1:])) for array in data]
        self._programs, self._inside = programs, draws[0].astype(float)
        self._arguments = programs.arguments(points, data, np.tile(places, POINTS))
        self._effects = rng.normal(size=(len(points), programs.effects))
        self.scale = self._scale(draws)
        low, high = np.quantile(
            self.scale.drawn(draws.astype(float), rng), SPREAD_QUANTILES, axis=0
        )
        self._spreads = np.where(high > low, (high - low) / 2, 1.0)

    def scores(
        self, arguments: Sequence[Array], effects: Array, rows: Array, values: Array
    ) -> Array:
        def terms(output: int, natural: Array, owners: Array) -> Array:
            if np.array_equal(owners, np.arange(len(rows))):
                return self._programs(output, arguments, effects, natural)
            return self._programs(output, [a[owners] for a in arguments], effects[owners], natural)

        log_cdf = partial(terms, 1) if self._programs.count > 1 else None
        return Scorer(self.scale, partial(terms, 0), log_cdf)(values, self._spreads[rows])

    @cached_property
    def edges(self) -> list[Array]:
        """The least and the greatest value of each row."""
        found, is_count = [], self.scale is Scale.COUNT

        def allows(values: Array) -> Array:
            return self._allows(np.round(values) if is_count else values)

        for side in (-1, 1):
            inner, outer = self._inside, np.full(len(self._inside), side * FAR)
            is_open = self._allows(outer)
            inner, outer = bisect(allows, inner, outer, 0 if is_open.all() else HALVINGS)
            if is_count:
                # The two have met at a half, which may round either way.
                outer = np.round(outer - side / 2) + 0.0
            is_open |= self._highest(np.round(inner) if is_count else inner) < UNDERFLOW
            found.append(np.where(is_open, side * np.inf, outer))
        return found

    def _scale(self, draws: Array) -> Scale:
        if draws.dtype.kind != "f":
            return Scale.COUNT
        if draws.min() < 0 or any(self._allows(-gap).any() for gap in BEYOND):
            return Scale.LINEAR
        if np.any(draws == 0) and self._allows(0.0).all():
            return Scale.ATOM_AT_ZERO
        is_share = draws.max() <= 1 and not any(self._allows(1 + gap).any() for gap in BEYOND)
        return Scale.LOGIT if is_share else Scale.LOG

    def _allows(self, values: Array | float) -> Array:
        return self._highest(values) > -np.inf

    def _highest(self, values: Array | float) -> Array:
        values = np.tile(np.broadcast_to(values, len(self._inside)), POINTS).astype(float)
        terms = self._programs(0, self._arguments, self._effects, values)
        return np.fmax.reduce(terms.reshape(POINTS, -1), initial=-np.inf)
