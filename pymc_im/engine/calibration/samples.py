"""Sample a null distribution as precisely as asked, with as few refits as will do.

1. Simulate a first few replicates at each point, with control variates.
2. Where Bartlett's approximation holds, simulate as many more as its residual variance asks for.
3. Where not, weigh the replicates so that their controls have a mean of zero, which needs no law
   and saves less. If the controls have failed, or would save nothing, simulate all plainly.

The distribution is handed on as a sample of its quantiles, as long as the plain sample that it is
worth. So it is pooled, tested and blended like any other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.calibration.bartlett import (
    FEWEST,
    LEVEL,
    BartlettApproximation,
    bartlett_approximations,
    has_sound_controls,
)
from pymc_im.engine.calibration.null import CHANCE_TIES
from pymc_im.engine.core.p_values import towards
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Replicates, Request, nearly_ties
from pymc_im.engine.replicates.simulation import Procedure

FIRST_NUMBERS = 2**23  # the work of the first look, at most: about 0.1 s
SECOND_SHARE = 3  # a fit in doubt is judged again on a third of `size`, which it needs anyway
HOPELESS = 1.0  # with this much of its variance unexplained, it gets no second look
OVERSHOOT = 1.15  # a top-up aims this factor higher, so that it is mostly the last
MOST_WORTH = 4  # times `size`: beyond it, the error of the approximation's shape would count
WORTHWHILE = 12  # the first look costs a round, so plain replicates must cost so many calls' worth
FITTING_NUMBERS = 2e5  # a request with less work in one evaluation costs less than fitting its law
WEIGHTED_GAIN = 1.5  # plain replicates that a weighted one is worth, on hierarchical models
FEWEST_WEIGHTED = 100  # with fewer, the weights add as much noise as they take away
MOST_NEAR = 0.04  # of replicates by the data's statistic; a smooth law has about 0.01 there
NEAR_ENOUGH = 0.85  # of `size`: a sample without a law that is worth this much is not topped up


@dataclass(frozen=True)
class Sample:
    """A distribution, as a sample of the statistic's signed root, and the `replicates` behind it.

    `gain` says how many plain replicates each was worth under Bartlett's approximation. It is zero
    if that was not tried, and `WEIGHTED_GAIN` if it was refused.
    """

    roots: Array
    replicates: Replicates
    gain: float = 0.0


def measure(
    estimate: Estimate, requests: list[Request], freedom: int, gains: Sequence[float] = ()
) -> Procedure[list[Sample]]:
    """Serve requests of one constraint, whose statistic has `freedom` degrees of freedom.

    With none, it is no likelihood ratio, and has no controls. The `gains` of distributions like
    theirs tell how many replicates to begin with, which saves a round. NaN asks for plain ones.
    """
    if not requests:
        return []
    if not freedom or not _is_worthwhile(estimate, requests):
        return [Sample(outcome.roots, outcome) for outcome in (yield requests)]
    first = min(requests[0].size // OPTIONS.first_share, FIRST_NUMBERS // estimate.refit_work)
    looks = [_Looks(request, freedom, estimate.problem.traits.may_tie) for request in requests]
    steps = {
        k: looks[k].first(max(first, FEWEST), gains[k] if gains else 0) for k in range(len(looks))
    }
    samples, outcomes = dict[int, Sample](), dict[int, Replicates]()
    while steps:
        for k, new in zip(steps, (yield list(steps.values())), strict=True):
            is_afresh = steps[k] is requests[k]
            outcomes[k] = new if is_afresh or k not in outcomes else _joined(outcomes[k], new)
            if not steps[k].has_controls:
                samples[k] = Sample(
                    outcomes[k].roots, outcomes[k], 0 if is_afresh else WEIGHTED_GAIN
                )
        live, steps = [k for k in steps if k not in samples], {}
        fits = bartlett_approximations([outcomes[k] for k in live], freedom)
        for k, fit in zip(live, fits, strict=True):
            if isinstance(step := looks[k].next(outcomes[k], fit), Sample):
                samples[k] = step
            else:
                steps[k] = step
    return [samples[k] for k in range(len(requests))]


@dataclass(frozen=True)
class _Looks:
    """Decides what to simulate for a `request` of plain replicates, and when that is enough."""

    request: Request
    freedom: int
    may_tie: bool

    def first(self, count: int, gain: float) -> Request:
        if np.isnan(gain):
            return self.request
        if 0 < gain <= WEIGHTED_GAIN:
            return self._for_weights(self.request.size / SECOND_SHARE)
        return self._for_law(max(count, self._wanted / gain if gain else 0))

    def next(self, outcome: Replicates, fit: BartlettApproximation | None) -> Sample | Request:
        have, size = len(outcome.statistics), self.request.size
        if fit and fit.is_believed and have * fit.gain >= size:
            worth = math.ceil(min(have * fit.gain, MOST_WORTH * size))
            return Sample(fit.roots(worth), outcome, fit.gain)
        if fit and fit.unexplained < HOPELESS:
            total = self._wanted / fit.gain if fit.is_believed else size // SECOND_SHARE
            if have < total < size:
                return self._for_law(total - have)
        if self._may_hide_ties(outcome):
            return self.request
        is_sound = has_sound_controls(outcome, self.freedom)
        roots = _weighted_roots(outcome) if is_sound else outcome.roots
        if len(roots) >= NEAR_ENOUGH * size:
            return Sample(roots, outcome, WEIGHTED_GAIN)
        total = size // WEIGHTED_GAIN
        if is_sound and have < total and total >= FEWEST_WEIGHTED:
            return self._for_weights(total - have)
        return replace(self.request, size=size - have)

    def _may_hide_ties(self, outcome: Replicates) -> bool:
        """Whether many replicates lie by the data's statistic. Rough refits would not tie."""
        is_near = nearly_ties(outcome.statistics, self.request.observed)
        return self.may_tie and is_near.sum() > max(MOST_NEAR * len(is_near), CHANCE_TIES)

    @property
    def _wanted(self) -> float:
        return OVERSHOOT * self.request.size

    def _for_weights(self, count: float) -> Request:
        return replace(self.request, size=math.ceil(count), has_controls=True)

    def _for_law(self, count: float) -> Request:
        # A smooth law has no use for ties. One with an atom at the data is begun afresh.
        return replace(self._for_weights(count), observed=np.nan)


def _joined(old: Replicates, new: Replicates) -> Replicates:
    return Replicates.join([replace(old, controls=old.controls[:, : new.controls.shape[1]]), new])


def _weighted_roots(outcome: Replicates) -> Array:
    """Return evenly spaced quantiles under the regression's weights, which keeps any atoms."""
    count, controls = len(outcome.statistics), outcome.controls
    if count < FEWEST_WEIGHTED:
        return outcome.roots
    centred = controls - controls.mean(axis=0)
    inverse = np.linalg.pinv(centred)
    weights = np.maximum(1 / count - controls.mean(axis=0) @ inverse, 0)
    beyond = outcome.statistics >= np.quantile(outcome.statistics, 1 - LEVEL, method="lower")
    residuals = beyond - beyond.mean() - centred @ (inverse @ beyond)
    worth = math.floor(beyond.var() / (np.sum((weights * residuals) ** 2) + TINY))
    if not count < worth < MOST_WORTH * count:
        return outcome.roots
    return even_quantiles(outcome.roots, weights, worth)


def even_quantiles(roots: Array, weights: Array, count: int, side: int = 1) -> Array:
    """Return `count` of some weighted roots, evenly spaced in their distribution towards a side."""
    order, levels = np.argsort(towards(roots, side)), (np.arange(count) + 1 / 2) / count
    return roots[order[np.searchsorted(np.cumsum(weights[order]) / weights.sum(), levels)]]


def _is_worthwhile(estimate: Estimate, requests: list[Request]) -> bool:
    if not estimate.allows_controls or requests[0].size < SECOND_SHARE * FEWEST:
        return False
    work, size = estimate.work, requests[0].size
    is_large = size * work.numbers > FITTING_NUMBERS
    return is_large and work.of(len(requests) * size) > WORTHWHILE * work.of(0)
