"""Sample the null distribution at some points, as precisely as `size` plain replicates would.

1. Simulate a first few at each point, with control variates.
2. Fit a Bartlett approximation to them (`bartlett.py`). Keep to it only if the controls explain
   much of the variance, which shows that the likelihood is near quadratic, and nothing else speaks
   against it.
3. Simulate as many more as the residual variance asks for; or, without such a distribution, all
   `size`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.calibration.bartlett import (
    FEWEST,
    BartlettApproximation,
    bartlett_approximations,
)
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Controls, Replicates, Request
from pymc_im.engine.replicates.simulation import Procedure

FIRST_NUMBERS = 2**23  # the work of the first look, at most: about 0.1 s
SECOND_SHARE = 3  # a fit in doubt is judged again on a third of `size`, which it needs anyway
HOPELESS = 1.0  # with this much of its variance unexplained, it gets no second look
LOOKS = 3  # a sample that is not precise enough after so many goes on without controls
OVERSHOOT = 1.15  # a top-up aims this factor higher, so that it is mostly the last
SLOPE_FACTOR = 1.3  # times as many are needed for slopes, which then point as well as plain ones do
MOST_WORTH = 4  # times `size`: beyond it, the error of the approximation's shape would count
WORTHWHILE = 12  # the first look costs a round, so plain replicates must cost so many calls' worth


@dataclass(frozen=True)
class Sample:
    """A distribution, as a sample of the statistic's signed root.

    `scores` are those of the replicates. For a Bartlett approximation, `slopes` may hold the
    gradient of its mean, along the same axes, and `needed` says how many replicates would do
    without those.
    """

    roots: Array
    scores: Array
    slopes: Array | None = None
    needed: int = 0

    @property
    def statistics(self) -> Array:
        return self.roots**2


def measure(
    estimate: Estimate,
    requests: list[Request],
    freedom: int,
    controls: Controls = Controls.MEAN,
    like: Sequence[Sample] = (),
) -> Procedure[list[Sample]]:
    """Serve requests of one size and constraint, whose statistic has `freedom` degrees of freedom.

    Distributions `like` theirs, one for each, tell how many replicates to begin with, which saves a
    round.
    """
    if not requests or not _is_worthwhile(estimate, requests):
        return [Sample(outcome.roots, outcome.scores) for outcome in (yield requests)]
    size, samples = requests[0].size, {}
    first = max(
        min(size // OPTIONS.first_share, FIRST_NUMBERS // max(estimate.work.numbers, 1)), FEWEST
    )
    firsts = [max(first, sample.needed) for sample in like] or [first] * len(requests)
    outcomes = yield [
        replace(r, size=n, controls=controls) for r, n in zip(requests, firsts, strict=True)
    ]
    live = dict(enumerate(outcomes))
    margin = SLOPE_FACTOR if controls == Controls.MEAN_AND_SLOPES else 1
    for look in range(1, LOOKS + 1):
        more, fits = {}, bartlett_approximations(list(live.values()), freedom)
        for (k, outcome), fit in zip(live.items(), fits, strict=True):
            have = len(outcome.statistics)
            if fit and fit.is_believed and have * fit.worth >= size * margin:
                worth = math.ceil(min(have * fit.worth, MOST_WORTH * size))
                needed = math.ceil(OVERSHOOT * size / fit.worth)
                samples[k] = Sample(fit.roots(worth), outcome.scores, fit.slopes(outcome), needed)
            elif look < LOOKS and have < (total := _next_look(fit, size, margin)) < size:
                more[k] = replace(requests[k], size=total - have, controls=controls)
            else:
                more[k] = replace(requests[k], size=size - have)
        if not more:
            break
        before, live = live, {}
        for (k, request), new in zip(more.items(), (yield list(more.values())), strict=True):
            if request.controls:
                live[k] = Replicates.join([before[k], new])
            else:
                roots = np.r_[before[k].roots, new.roots]
                samples[k] = Sample(roots, np.r_[before[k].scores, new.scores])
    return [samples[k] for k in range(len(requests))]


def _next_look(fit: BartlettApproximation | None, size: int, margin: float) -> int:
    """Return how many replicates with controls the distribution should have in all."""
    if fit is None or fit.unexplained > HOPELESS:
        return 0
    return (
        math.ceil(OVERSHOOT * margin * size / fit.worth)
        if fit.is_believed
        else size // SECOND_SHARE
    )


def _is_worthwhile(estimate: Estimate, requests: list[Request]) -> bool:
    if not estimate.allows_controls or requests[0].size < SECOND_SHARE * FEWEST:
        return False
    work = estimate.work
    return work.of(len(requests) * requests[0].size) > WORTHWHILE * work.of(0)
