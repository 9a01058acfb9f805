"""Bartlett's approximation to a null distribution, from a few replicates with control variates.

Where the likelihood is close to quadratic, the signed root of the statistic is normal, with a mean
and a variance that are not quite 0 and 1. With several degrees of freedom there is no sign, and the
statistic is a χ² times its Bartlett factor; a maximum on an edge then takes one away. Regression on
the controls gives those moments.

It is believed only if the controls explain much of the variance, which shows that the likelihood is
near quadratic, and nothing else speaks against it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import chdtr, chdtri, ndtr, ndtri

from pymc_im.arrays import TINY, Array
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Replicates, collisions

FEWEST = 12  # replicates, for a rough variance
LEVEL = 0.1  # precision is matched here, about where plain replicates pin a scale down best
KNOTS = np.linspace(-5, 5, 41)  # the probits at which a χ²'s root is found, being near linear

MOST_COLLISIONS = 0.01  # of all pairs tie: a lattice whose steps near an end are 0.004
CONTROL_ERRORS = 4.5  # the control's mean is within so many standard errors of zero
MOST_TESTED = 5000  # Shapiro and Wilk's p-value is known up to this size


@dataclass(frozen=True)
class BartlettApproximation:
    """A distribution with this `mean`. It has a sign if `freedom` is 1, and its root a `shift`.

    Attributes
    ----------
    unexplained
        The variance that the controls leave, as a share of the shape's own.
    gain
        How many plain replicates one of these is worth.
    """

    freedom: float
    mean: float
    shift: float
    unexplained: float
    gain: float

    @property
    def is_believed(self) -> bool:
        return self.unexplained < OPTIONS.most_unexplained

    @property
    def spread(self) -> float:
        return math.sqrt((self.mean - self.shift**2) / self.freedom)

    def roots(self, count: int) -> Array:
        """Return evenly spaced quantiles of the root."""
        roots = ndtri((np.arange(count) + 1 / 2) / count)
        if self.freedom > 1:
            roots = np.interp(roots, KNOTS, np.sqrt(chdtri(self.freedom, ndtr(-KNOTS))))
        return self.shift + self.spread * roots

    def fits(self, outcome: Replicates) -> bool:
        """Whether replicates pass a test of the shape, which Kolmogorov's is too weak for."""
        if self.freedom == 1:
            return bool(stats.shapiro(outcome.roots[:MOST_TESTED]).pvalue > OPTIONS.shape_level)
        # There is no free spread here, so that is tested too.
        probits = ndtri(chdtr(self.freedom, outcome.statistics[:MOST_TESTED] / self.spread**2))
        probits = np.clip(probits, *KNOTS[[0, -1]])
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
        k: np.c_[outcome.statistics, outcome.roots * (freedom == 1), outcome.controls]
        for k, outcome in enumerate(outcomes)
        if has_sound_controls(outcome, freedom) and _is_smooth(outcome, freedom)
    }
    fits: list[BartlettApproximation | None] = [None] * len(outcomes)
    if not tables:
        return fits
    centred = np.concatenate([table - table.mean(axis=0) for table in tables.values()])
    slopes = np.linalg.lstsq(centred[:, 2:], centred[:, :2])[0]
    moments = {}
    for k, table in tables.items():
        squares, roots = (table[:, :2] - table[:, 2:] @ slopes).T
        mean, shift, own = squares.mean(), roots.mean(), _freedom(outcomes[k], freedom)
        if mean > shift**2:
            left = np.var(squares - 2 * shift * roots, ddof=2) / (mean - shift**2) ** 2
            moments[k] = own, mean, shift, own / 2 * left
    # A small sample that has missed the residuals' tail is not to be believed against the others.
    typical = stats.gmean([left + TINY for *_, left in moments.values()] or [1])
    for k, (own, mean, shift, left) in moments.items():
        unexplained = max(left, typical)
        gain = _efficiency(own) / (OPTIONS.safety * unexplained)
        fit = BartlettApproximation(own, mean, shift, unexplained, gain)
        fits[k] = fit if fit.fits(outcomes[k]) else None
    return fits


def has_sound_controls(outcome: Replicates, freedom: int) -> bool:
    """Whether the even control has a mean of zero, and none has failed."""
    even = outcome.controls[:, 0]
    if len(even) < FEWEST or not np.isfinite(outcome.controls).all():
        return False
    return bool(
        abs(even.mean()) < CONTROL_ERRORS * np.sqrt(max(even.var(), 2 * freedom) / len(even))
    )


def _is_smooth(outcome: Replicates, freedom: int) -> bool:
    """Whether replicates show no failure or atom, nor edges that leave one degree of freedom."""
    most_ties = MOST_COLLISIONS * math.comb(len(outcome.statistics), 2)
    return bool(
        np.isfinite(outcome.statistics).all()
        and collisions(outcome.statistics) <= most_ties
        and (outcome.edges.mean() <= OPTIONS.most_on_edge or _freedom(outcome, freedom) > 1)
    )


def _freedom(outcome: Replicates, freedom: int) -> float:
    """Return that of the scaled χ² with the mean and variance of the mixture that edges make."""
    left = freedom - outcome.edges
    return max(2 * left.mean() ** 2 / (2 * left.mean() + left.var() + TINY), 1)


def _efficiency(freedom: float) -> float:
    """Return the variance of a χ²'s scale as read from a quantile, over that from the mean."""
    cut = chdtri(freedom, LEVEL)
    return float(LEVEL * (1 - LEVEL) / (cut * stats.chi2.pdf(cut, freedom)) ** 2 * freedom / 2)
