"""Sample a null distribution: by Bartlett's approximation from a few replicates, or else plainly.

Where the likelihood is close to quadratic, the signed root of the statistic is normal, with a mean
and a variance that are not quite 0 and 1. With several degrees of freedom there is no sign, and the
statistic is a χ² times its Bartlett factor. Regression on the controls gives those moments.

The distribution is handed on as a sample of its quantiles, as long as the plain sample that it is
worth. So it is pooled, tested and blended like any other.

1. Simulate a first few at each point, with control variates.
2. Fit the approximation. Keep to it only if the controls explain much of the variance, which shows
   that the likelihood is near quadratic, and nothing else speaks against it.
3. Simulate as many more as the residual variance asks for; or, without it, all `size`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import chdtr, chdtri, ndtr, ndtri

from pymc_im.arrays import TINY, Array
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Controls, Replicates, Request, collisions
from pymc_im.engine.replicates.simulation import Procedure

FEWEST = 12  # replicates, for a rough variance
LEVEL = 0.1  # precision is matched here, about where plain replicates pin a scale down best
PROBITS = np.linspace(-6, 6, 601)  # where a χ²'s quantiles are tabulated

MOST_COLLISIONS = 0.01  # of all pairs tie: a lattice whose steps near an end are 0.004
CONTROL_ERRORS = 4.5  # the control's mean is within so many standard errors of zero
MOST_TESTED = 5000  # Shapiro and Wilk's p-value is known up to this size
FIRST_NUMBERS = 2**23  # the work of the first look, at most: about 0.1 s
SECOND_SHARE = 3  # a fit in doubt is judged again on a third of `size`, which it needs anyway
HOPELESS = 1.0  # with this much of its variance unexplained, it gets no second look
LOOKS = 3  # a sample that is not precise enough after so many goes on without controls
OVERSHOOT = 1.15  # a top-up aims this factor higher, so that it is mostly the last
SLOPE_FACTOR = 1.3  # times as many are needed for slopes, which then point as well as plain ones do
MOST_WORTH = 4  # times `size`: beyond it, the error of the approximation's shape would count
WORTHWHILE = 12  # the first look costs a round, so plain replicates must cost so many calls' worth


@dataclass(frozen=True)
class BartlettApproximation:
    """A distribution with this `mean`, whose signed root has the mean `shift`.

    Attributes
    ----------
    coefficient
        That of the even control, in the regression of the statistic.
    unexplained
        The variance that the controls leave, as a share of the shape's own.
    worth
        How many plain replicates one of these is worth.
    """

    freedom: int
    mean: float
    shift: float
    coefficient: float
    unexplained: float
    worth: float

    @property
    def is_believed(self) -> bool:
        return self.unexplained < OPTIONS.most_unexplained

    @property
    def spread(self) -> float:
        return math.sqrt((self.mean - self.shift**2) / self.freedom)

    def roots(self, count: int) -> Array:
        """Return evenly spaced quantiles of the root, which has a sign only for one feature."""
        roots = ndtri((np.arange(count) + 1 / 2) / count)
        if self.freedom > 1:
            roots = np.interp(roots, PROBITS, _root_quantiles(self.freedom))
        return self.shift + self.spread * roots

    def slopes(self, outcome: Replicates) -> Array | None:
        """Return the gradient of the mean along the scores' axes, if its controls are there."""
        if outcome.controls.shape[1] <= 2:
            return None
        terms = (outcome.statistics - self.mean)[:, None] * outcome.scores
        return np.mean(terms - self.coefficient * outcome.controls[:, 2:], axis=0)

    def fits(self, outcome: Replicates) -> bool:
        """Whether replicates pass a test of the shape, which Kolmogorov's is too weak for."""
        if self.freedom == 1:
            return bool(stats.shapiro(outcome.roots[:MOST_TESTED]).pvalue > OPTIONS.shape_level)
        # There is no free spread here, so that is tested too.
        probits = ndtri(chdtr(self.freedom, outcome.statistics[:MOST_TESTED] / self.spread**2))
        probits = np.clip(probits, *PROBITS[[0, -1]])
        excess = (probits.var() - 1) * np.sqrt(len(probits) / 2)
        return bool(
            stats.shapiro(probits).pvalue > OPTIONS.shape_level
            and abs(excess) < -ndtri(OPTIONS.shape_level / 2)
        )


def bartlett_approximations(
    outcomes: list[Replicates], freedom: int
) -> list[BartlettApproximation | None]:
    """Fit one at each point. They share their regression, which few replicates would bias."""
    tables = {
        k: np.c_[outcome.statistics, outcome.roots * (freedom == 1), outcome.controls[:, :2]]
        for k, outcome in enumerate(outcomes)
        if _is_smooth(outcome, freedom)
    }
    fits: list[BartlettApproximation | None] = [None] * len(outcomes)
    if not tables:
        return fits
    centred = np.concatenate([table - table.mean(axis=0) for table in tables.values()])
    slopes = np.linalg.lstsq(centred[:, 2:], centred[:, :2])[0]
    moments = {}
    for k, table in tables.items():
        squares, roots = (table[:, :2] - table[:, 2:] @ slopes).T
        mean, shift = squares.mean(), roots.mean()
        if mean > shift**2:
            left = np.var(squares - 2 * shift * roots, ddof=2) / (mean - shift**2) ** 2
            moments[k] = mean, shift, freedom / 2 * left
    # A small sample that has missed the residuals' tail is not to be believed against the others.
    typical = stats.gmean([left + TINY for *_, left in moments.values()] or [1])
    for k, (mean, shift, left) in moments.items():
        unexplained = max(left, typical)
        worth = _efficiency(freedom) / (OPTIONS.safety * unexplained)
        fit = BartlettApproximation(freedom, mean, shift, slopes[0, 0], unexplained, worth)
        fits[k] = fit if fit.fits(outcomes[k]) else None
    return fits


def _is_smooth(outcome: Replicates, freedom: int) -> bool:
    """Whether replicates show no failure, boundary or atom, and a control of mean zero."""
    count = len(outcome.statistics)
    if count < FEWEST or not np.isfinite(np.c_[outcome.roots, outcome.controls]).all():
        return False
    even = outcome.controls[:, 0]
    error = np.sqrt(max(even.var(), 2 * freedom) / count)
    return bool(
        collisions(outcome.statistics) <= MOST_COLLISIONS * math.comb(count, 2)
        and outcome.on_edge.mean() <= OPTIONS.most_on_edge
        and abs(even.mean()) < CONTROL_ERRORS * error
    )


@cache
def _efficiency(freedom: int) -> float:
    """Return the variance of a χ²'s scale as read from a quantile, over that from the mean."""
    cut = chdtri(freedom, LEVEL)
    return float(LEVEL * (1 - LEVEL) / (cut * stats.chi2.pdf(cut, freedom)) ** 2 * freedom / 2)


@cache
def _root_quantiles(freedom: int) -> Array:
    """Return a χ²'s root at each of `PROBITS`. It is near linear in them, and slow to compute."""
    return np.sqrt(chdtri(freedom, ndtr(-PROBITS)))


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
    if not fit.is_believed:
        return size // SECOND_SHARE
    return math.ceil(OVERSHOOT * margin * size / fit.worth)


def _is_worthwhile(estimate: Estimate, requests: list[Request]) -> bool:
    if not estimate.allows_controls or requests[0].size < SECOND_SHARE * FEWEST:
        return False
    work = estimate.work
    return work.of(len(requests) * requests[0].size) > WORTHWHILE * work.of(0)
