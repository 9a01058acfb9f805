"""The one nuisance rule: simulate a statistic at its least favourable plausible nuisance value.

Validity needs the supremum of the p-value over the nuisance parameters, and each tail has its own.

1. Simulate a *pool* from a mixture of the constrained estimate and other plausible values, the
   candidates. Reweight it to each by their densities. With no density, each has only its own.
2. Measure by how much each candidate's tail leads the mixture's. Pools of nearby hypotheses have
   like candidates, and share their evidence.
3. Lean from the mixture to the leader as the evidence grows. The greatest of several noisy values
   would be biased, and a sudden choice would make the result jump with the seed.
4. Draw any further replicates mostly at the leader.

The constrained estimate is a candidate, so the result is below the plug-in only by Monte Carlo
error. A sample's length says how many plain replicates it is worth, with the noise of step 3.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_im.arrays import TINY, Array
from pymc_im.engine.calibration.null import CHANCE_TIES, DesignPoint
from pymc_im.engine.calibration.samples import Sample, even_quantiles, measure
from pymc_im.engine.core.p_values import ALL_SIDES, tie_margin, towards
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.simulation import Procedure

LEAST_WIDTH = 1e-3  # of the smoothing, in the root
SPAN = 0.5, 0.96  # the quantiles of a distribution's upper half
FEWEST_BEYOND = 20  # replicates, to tell tails apart; a pool with fewer is judged further in
FAILED_ROOT = 1e3  # a finite stand-in for a failed refit
NO_SPREAD = 1e-4  # merits that vary less are constant
SLIGHT = 0.1  # a smaller leaning is none, so that most pivots keep their whole pool
NEAR_PIVOT = 5  # past this gain, a true lead over its error falls as the gain to the power 3/2
SHARP_SHARE = 0.65  # of the variance of a lead in the smooth merit shows in the p-value
MOST_DOUBT = 5  # times the other noise: a lead's own variance may rest on one replicate
TILT = 4  # a sure leader is given so many times the mixture's replicates
MOST_ROUNDS = 3  # for a hypothesis that stands alone
TOP_UP = 1.5  # times what a sample lacks, since not all of a pool counts for its leader


@dataclass(frozen=True)
class Search:
    """One hypothesis. The tails on these `sides` count; at the observed `root`, or else at `alpha`.

    Its replicates are drawn with what is known of a distribution `like` its own.
    """

    request: Request
    alpha: float
    root: float = np.nan
    sides: tuple[int, ...] = ()
    like: "NullSample | None" = None

    @property
    def tilted(self) -> Request:
        mixture = self.request.mixture
        if mixture is None or self.like is None:
            return self.request
        choices, shares = self.like.choices, mixture.shares.copy()
        for side in self.like.pool.telling_sides:
            leader, leaning, _ = choices.get(side, Choice())
            wanted = round(TILT * leaning * mixture.shares.sum())
            shares[leader] = max(shares[leader], wanted)
        return replace(self.request, mixture=replace(mixture, shares=shares))

    @property
    def gain(self) -> float:
        """That of control variates, for `measure`. They cannot be reweighted to a leader."""
        if self.like is None:
            return 0.0
        return np.nan if self.like.leaning > 1 / 2 else self.like.pool.sample.gain


class Choice(NamedTuple):
    """The `leaning` is the leader's weight. A `doubt` is a variance, in that of a lead."""

    leader: int = 0
    leaning: float = 0.0
    doubt: float = 0.0


@dataclass(frozen=True)
class Pool:
    search: Search
    sample: Sample

    @cached_property
    def weights(self) -> Array:
        weights = self.sample.replicates.weights
        return weights / (weights.sum(axis=0) + TINY)

    @cached_property
    def _bounded(self) -> dict[int, Array]:
        roots = self.sample.roots
        return {side: np.minimum(towards(roots, side), FAILED_ROOT) for side in self.search.sides}

    @cached_property
    def telling_sides(self) -> list[int]:
        """Leave out a tail that is opposite to the observed root."""
        sides, root = self.search.sides, self.search.root
        if len(sides) < len(ALL_SIDES):
            return list(sides)
        return [0, 1 if root >= np.median(self._bounded[1]) else -1]

    def _merits(self, side: int) -> Array:
        """Return whether each root is in the tail, smoothed for less noise, and standardised."""
        usual, cut = self._bounded[side], float(towards(np.array(self.search.root), side))
        sizes = np.minimum(towards(self.sample.replicates.roots, side), FAILED_ROOT)
        if np.isnan(cut) or side not in self.telling_sides:
            cut = np.quantile(usual, 1 - self.search.alpha)
        if np.count_nonzero(np.abs(usual - cut) < tie_margin(cut)) > CHANCE_TIES:
            # Smoothing would count an atom just short of the data's.
            merits = (sizes > cut - tie_margin(cut)).astype(float)
        else:
            rarest = min(FEWEST_BEYOND / len(sizes), 1 - SPAN[1])
            middle, far, last = np.quantile(usual, [*SPAN, 1 - rarest])
            width = OPTIONS.tail_width * (far - middle) + LEAST_WIDTH
            merits = expit((sizes - np.clip(cut, middle, last)) / width)
        return (merits - merits.mean()) / max(merits.std(), NO_SPREAD)

    @cached_property
    def leads(self) -> dict[int, Array]:
        """For each side, the candidates' leads over the untilted mixture, and their variances."""
        if not self.weights.size or (mixture := self.search.request.mixture) is None:
            return {}
        shifts = self.weights - (self.weights @ mixture.shares / mixture.shares.sum())[:, None]
        found, least = {}, np.sum(shifts**2, axis=0) + NO_SPREAD / len(shifts)
        for side in self.search.sides:
            merits = self._merits(side)
            found[side] = np.array([merits @ shifts, (least + merits**2 @ shifts**2) / 2])
        return found

    def refutes(self, side: int, shared: Choice, own: Choice) -> bool:
        """Whether this pool's `own` leader is clearly ahead of one chosen with its neighbours."""
        leads, variances = self.leads[side][:, [shared.leader, own.leader]]
        return bool(leads[1] - leads[0] > OPTIONS.evidence * np.sqrt(variances.sum()))

    def roots(self, side: int, choice: Choice) -> Array:
        usual, (leader, leaning, doubt) = self.sample.roots, choice
        if not leaning or side not in self.leads:
            return usual
        own, raw = leaning * self.weights[:, leader], self.sample.replicates.roots
        variance = own @ own + (1 - leaning**2) / len(usual)
        variance += min(SHARP_SHARE * doubt * self.leads[side][1, leader], MOST_DOUBT * variance)
        weights = np.r_[np.full(len(usual), (1 - leaning) / len(usual)), own]
        return even_quantiles(np.r_[usual, raw], weights, math.ceil(1 / variance), side)


@dataclass(frozen=True)
class NullSample:
    """Signed roots that stand for the least favourable distribution, by side; 0 is unsigned."""

    pool: Pool
    choices: Mapping[int, Choice] = field(default_factory=dict)
    earlier: tuple[Pool, ...] = ()

    @cached_property
    def roots(self) -> dict[int, Array]:
        pools = (*self.earlier, self.pool)
        return {
            side: np.concatenate(
                [own.roots(side, self.choices.get(side, Choice())) for own in pools]
            )
            for side in ALL_SIDES
        }

    @property
    def statistics(self) -> Array:
        return self.roots[0] ** 2

    @property
    def leaning(self) -> float:
        return max([0, *(self.choices.get(k, Choice()).leaning for k in self.pool.telling_sides)])

    def at(
        self, position: Array, observed: float, sign: float = 1.0, pointwise: bool = False
    ) -> DesignPoint:
        return DesignPoint(position, self.statistics, observed, pointwise, self.roots, sign, self)


def pooled(estimate: Estimate, searches: Sequence[Search], freedom: int) -> Procedure[list[Pool]]:
    """Step 1. A likelihood ratio's `freedom` allows control variates."""
    requests, gains = [own.tilted for own in searches], [own.gain for own in searches]
    samples = yield from measure(estimate, requests, freedom, gains)
    return [Pool(replace(a, like=None), b) for a, b in zip(searches, samples, strict=True)]


def chosen(pools: Sequence[Pool], closeness: Array) -> dict[int, Choice]:
    """Steps 2 and 3, where each pool's evidence counts by its `closeness`."""
    found, marks = {}, [bool(pool.leads) for pool in pools]
    pools, closeness = [pool for pool in pools if pool.leads], closeness[marks]
    if not pools:
        return {}
    # A likelihood so near a quadratic that controls gain much has a statistic near a pivot.
    gains = [max(pool.sample.gain / NEAR_PIVOT, 1) for pool in pools]
    prior = OPTIONS.evidence**2 / 2 + 3 * np.average(np.log(gains), weights=closeness + TINY)
    for side in pools[0].leads:
        leads, variances = np.stack([pool.leads[side] for pool in pools], axis=1)
        weights = closeness[:, None] / variances + TINY
        weights /= weights.sum(axis=0)
        lead, error = np.sum(weights * leads, 0), np.sqrt(np.sum(weights**2 * variances, 0))
        score = max(np.max(lead / error), 0)
        odds = expit(score**2 / 2 - prior)
        if (leaning := (odds - SLIGHT) / (1 - SLIGHT)) > 0:
            slope = leaning + score**2 * odds * (1 - odds) / (1 - SLIGHT)
            # The delta method gives the noise of the leaning itself.
            found[side] = Choice(int(np.argmax(lead - error)), leaning, slope**2 - leaning**2)
    return found


def least_favourable(
    estimate: Estimate, searches: Sequence[Search], freedom: int = 0, enough: float = 1.0
) -> Procedure[list[NullSample]]:
    """Return a sample for each search alone, that is worth this share of what it asks for."""
    samples, live = dict[int, NullSample](), dict(enumerate(searches))
    for _ in range(MOST_ROUNDS):
        pools = yield from pooled(estimate, list(live.values()), freedom)
        for k, pool in zip(list(live), pools, strict=True):
            earlier = (*samples[k].earlier, samples[k].pool) if k in samples else ()
            choices = chosen([*earlier, pool], np.ones(len(earlier) + 1))
            samples[k], request = NullSample(pool, choices, earlier), searches[k].request
            worth = min(len(samples[k].roots[side]) for side in pool.telling_sides or [0])
            size = math.ceil(max(TOP_UP * (request.size - worth), request.size / 2))
            live[k] = replace(live[k], request=replace(request, size=size), like=samples[k])
            if worth >= enough * request.size or not choices:
                del live[k]
    return list(samples.values())
