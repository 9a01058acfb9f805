"""Statistics of one variable's residuals, each with an entry for every data set."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc, log_ndtr
from scipy.stats import rankdata

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.checking.residuals import Residuals

BUILT_IN = "shape", "dispersion", "outliers", "trend", "zeros"
TWO_SIDED = "dispersion", "zeros"
DEGREE = 3  # of a trend's polynomial in the ranks: a bend and a twist
DEGENERATE = 1e-9  # a direction with less variance is rounding, as with few groups
FIT = "the fit"


def anderson_darling(scores: Array) -> Array:
    ordered, count = np.sort(scores, axis=1), scores.shape[1]
    terms = log_ndtr(ordered) + log_ndtr(-ordered[:, ::-1])
    return -count - terms @ (2 * np.arange(count) + 1) / count


def places_of(values: Array) -> Array:
    """Return ranks along the last axis, between -1 and 1. Ties share theirs."""
    return (2 * rankdata(values, axis=-1) - 1) / values.shape[-1] - 1


def curve_through(places: Array, scores: Array, degree: int = DEGREE) -> tuple[Array, Array]:
    """Return each data set's Legendre coefficients, and the sum of squares that they explain."""
    basis = np.polynomial.legendre.legvander(places, degree)
    products = (scores[:, None] @ basis)[:, 0]
    inverse = np.linalg.pinv(basis.mT @ basis, DEGENERATE, hermitian=True)
    coefficients = (inverse @ products[..., None])[..., 0]
    by_the_mean = scores.sum(axis=1) ** 2 / scores.shape[1]
    return coefficients, np.sum(coefficients * products, axis=1) - by_the_mean


def trends(residuals: Residuals, inputs: Mapping[str, Array]) -> dict[tuple[str, str], Array]:
    """Return the evidence for a trend in the level and in the spread, along each input."""
    level, spread = (
        finite_or_zero((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True))
        for x in (residuals.middle, np.abs(residuals.middle))
    )
    found = {}
    for name, places in {**inputs, FIT: places_of(residuals.fits)}.items():
        for kind, scores, degree in (("level", level, DEGREE), ("spread", spread, 1)):
            explained = np.maximum(curve_through(places, scores, degree)[1], 0)
            # Where the large-sample tail underflows, it goes on at about its slope.
            found[kind, name] = np.minimum(-np.log(chdtrc(degree, explained)), explained)
    return found


def built_in(residuals: Residuals, inputs: Mapping[str, Array]) -> dict[str, Array]:
    """Each varies by about one between data sets. All but `TWO_SIDED` are large for a poor fit."""
    middle = residuals.middle
    found = {
        "shape": anderson_darling(residuals.randomised),
        "dispersion": (np.mean(middle**2, axis=1) - 1) * np.sqrt(middle.shape[1] / 2),
        "outliers": np.abs(middle).max(axis=1) ** 2,
        "trend": np.max(list(trends(residuals, inputs).values()), axis=0),
    }
    if (chances := residuals.zeros) is not None:
        variance = np.sum(chances * (1 - chances), axis=1)
        excess = np.sum((residuals.values == 0) - chances, axis=1)
        found["zeros"] = excess / np.sqrt(variance + TINY)
    return found
