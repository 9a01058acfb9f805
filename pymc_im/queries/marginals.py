"""Marginal contours, and their intervals and regions."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.concerns.ranges import end_concerns, level_concerns
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.observed.identification import is_identified
from pymc_im.errors import warn
from pymc_im.expressions.features import Element, FeatureLike
from pymc_im.queries.far_tails import resolved
from pymc_im.queries.fitted import Access, Fitted
from pymc_im.queries.lookup import one_marginal, require_method
from pymc_im.result.saved import Saved
from pymc_im.settings import RandomSeed, probability


def level_of(saved: Saved, ci_prob: float | None) -> float:
    """Return the contour's level at the ends of an interval with this coverage."""
    return saved.alpha if ci_prob is None else 1 - probability("ci_prob", ci_prob)


def marginal(
    idata: Any,
    feature: FeatureLike | tuple[FeatureLike, FeatureLike],
    *,
    method: str = "profile",
    tails: str = "likelihood",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    model: Any = None,
) -> xr.Dataset:
    """Compute the marginal contour of a feature, or of a pair of them.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    feature : str, expression, or a tuple of two
        A variable's name, a label as `summary` prints it, or a scalar PyTensor expression of
        the parameters. For one profile it may also use latents, and is then valid on average over
        their distribution.
    method : {"profile", "joint"}
        ``"profile"`` calibrates the feature's own profile likelihood, and is valid for a feature
        chosen in advance. ``"joint"`` maximises the joint contour; it is wider, and valid for all
        features at once.
    tails : {"likelihood", "equal", "upper", "lower"}
        As for `summary`. All but the first need a single feature and the profile method.
    random_seed : int or numpy.random.Generator, optional
        By default the seed comes from the fit.
    cores, executor
        As for `fit_im`.
    model : pymc.Model, optional
        Needed unless the fit stored this marginal and `feature` is its name.

    Returns
    -------
    xarray.Dataset
        ``contour`` over the coordinate ``value`` (``value_0`` and ``value_1`` for a pair), and
        ``xi``, the factor on the large-sample radius at the fit's `alpha`.
    """
    access = Access(model, random_seed, cores, executor)
    if isinstance(feature, tuple | list):
        if len(feature) != 2:
            raise ValueError(f"A marginal is of one feature or of a pair, not of {len(feature)}.")
        require_method(method, tails, is_pair=True)
        with access.opened(idata) as fitted:
            return pair_marginal(fitted, list(map(fitted.features.scalar, feature)), method)
    label, result = one_marginal(idata, feature, method, access, tails)
    values, where = np.unique(result.values, return_inverse=True)
    heights = np.zeros(len(values))
    np.maximum.at(heights, where, result.contour)
    return xr.Dataset(
        {"contour": ("value", heights), "xi": result.xi, "mle": result.mle},
        {"value": values},
        {"feature": label, "method": method, "tails": tails},
    )


def interval(
    idata: Any,
    feature: FeatureLike,
    *,
    ci_prob: float | None = None,
    method: str = "profile",
    tails: str = "likelihood",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    model: Any = None,
) -> tuple[float, float]:
    """Compute a calibrated interval for a feature of the parameters.

    The interval is the hull of the values whose marginal contour exceeds ``1 - ci_prob``. It
    covers the true value with probability `ci_prob` or more, up to the approximation's error.

    Parameters
    ----------
    idata, feature, method, tails, random_seed, cores, executor, model
        As for `marginal`, with a single feature.
    ci_prob : float, optional
        The coverage. By default, ``1 - alpha`` of the fit.

    Returns
    -------
    lower, upper : float
        An end that the data do not bound is the edge of the support, which may be infinite.
    """
    access = Access(model, random_seed, cores, executor)
    pieces = _cut(idata, feature, ci_prob, method, tails, access)
    return pieces[0][0], pieces[-1][1]


def region(
    idata: Any,
    feature: FeatureLike,
    *,
    ci_prob: float | None = None,
    method: str = "profile",
    tails: str = "likelihood",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    model: Any = None,
) -> list[tuple[float, float]]:
    """Compute a calibrated confidence set for a feature, which may come in separate pieces.

    The set holds the values whose marginal contour exceeds ``1 - ci_prob``. It covers the true
    value with probability `ci_prob` or more, up to the approximation's error. It has a piece for
    each separate peak, two rays for a ratio whose denominator may be zero, and runs of whole
    numbers for a discrete parameter.

    Parameters
    ----------
    idata, feature, ci_prob, method, tails, random_seed, cores, executor, model
        As for `interval`, which is the hull of this set.

    Returns
    -------
    list of (float, float)
        The lower and upper end of each piece, in increasing order.

    Warns
    -----
    IMWarning
        If an outer end could not be verified, and was moved outwards.
    """
    return _cut(idata, feature, ci_prob, method, tails, Access(model, random_seed, cores, executor))


def _cut(
    idata: Any, feature: FeatureLike, ci_prob: float | None, method: str, tails: str, access: Access
) -> list[tuple[float, float]]:
    saved = Saved(idata)
    level = level_of(saved, ci_prob)
    label, result = one_marginal(idata, feature, method, access, tails)
    if level < result.resolution and method == "profile":
        (result,) = resolved(idata, [(feature, result)], tails, access)
    warn_of_ends([(label, result)], level, saved)
    return result.region(level)


def warn_of_ends(marginals: list[tuple[str, Marginal]], level: float, saved: Saved) -> None:
    """Warn of doubtful ends, unless the fit has already done so in the same words."""
    for concern in (*end_concerns(marginals, level), *level_concerns(marginals, level)):
        if concern not in saved.warnings:
            warn(concern)


def pair_marginal(fitted: Fitted, elements: Sequence[Element], method: str) -> xr.Dataset:
    for element in elements:
        element.require_continuous(fitted.estimate)
        if not is_identified(fitted.problem, element):
            raise ValueError(
                f"The data do not identify {element.label}, so it has no surface. Ask for "
                "contrasts."
            )
    if (pair := fitted.fit.pair(fitted.im, elements, method)) is None:
        raise ValueError(
            f"{elements[0].label} and {elements[1].label} do not vary independently, so they have "
            "no surface. Ask for the marginal of one."
        )
    contour = pair.contour if pair.points is None else fitted.beyond_caps(pair.points, pair.contour)
    heights = ("value_0", "value_1"), contour.reshape(len(pair.grids[0]), -1)
    mle = "feature", [element(fitted.estimate.z[None])[0] for element in elements]
    labels = [element.label for element in elements]
    coords = {"value_0": pair.grids[0], "value_1": pair.grids[1], "feature": labels}
    return xr.Dataset({"contour": heights, "xi": pair.xi, "mle": mle}, coords, pair.attrs)
