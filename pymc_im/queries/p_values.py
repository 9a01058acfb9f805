"""`p_value`: the test of one feature, read from the contour that gives its intervals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.expressions.features import FeatureLike
from pymc_im.queries.far_tails import resolved
from pymc_im.queries.fitted import Access
from pymc_im.queries.lookup import one_marginal
from pymc_im.settings import RandomSeed, one_of

ONE_SIDED = {"less": "upper", "greater": "lower"}  # the limit that each alternative rests on
ROUNDING = 1e-9  # the relative error of an interpolated level


class Test(NamedTuple):
    p_value: float
    monte_carlo_error: float
    is_bound: bool


def p_value(
    idata: Any,
    feature: FeatureLike,
    null: float | tuple[float, float] = 0,
    *,
    alternative: str = "two-sided",
    tails: str = "likelihood",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = False,
    model: Any = None,
) -> xr.Dataset:
    """Test a value of one feature of the parameters.

    If the null hypothesis is true, the p-value is at most α with probability at most α, up to
    Monte Carlo error and the treatment of nuisance parameters. It is at most α exactly when the
    matching `interval` at 1 - α leaves the null out. The feature must be chosen before the data
    are seen; for one that they suggested, use `possibility`.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    feature : str or expression
        As for `interval`.
    null : float, or a pair for an equivalence test
        The value to test, or the margins.
    alternative : {"two-sided", "less", "greater", "equivalent"}
        What a small p-value shows: that the feature differs from `null`, is below it, is above it,
        or lies between the margins. The matching intervals have these `tails`, ``"upper"``,
        ``"lower"``, and both of those.
    tails : {"likelihood", "equal"}
        For a two-sided test, as for `summary`. ``"equal"`` doubles the lesser one-sided p-value.
    random_seed : int or numpy.random.Generator, optional
        For what the fit did not store. By default the seed comes from the fit.
    cores, executor, progressbar
        As for `fit_im`.
    model : pymc.Model, optional
        Needed for a feature that the fit did not store, and for a p-value below about 0.003.

    Returns
    -------
    xarray.Dataset
        The scalars ``estimate``, ``p_value``, its ``monte_carlo_error``, and ``is_bound``, which is
        true where the p-value is only an upper bound.
    """
    one_of("alternative", alternative, "two-sided", *ONE_SIDED, "equivalent")
    one_of("tails", tails, "likelihood", "equal")
    if alternative == "equivalent":
        wanted = dict(zip(("lower", "upper"), _margins(null), strict=True))
    else:
        wanted = {ONE_SIDED.get(alternative, tails): finite_null(null)}
    access, tests = Access(model, random_seed, cores, executor, progressbar), []
    for kind, value in wanted.items():
        label, marginal = one_marginal(idata, feature, "profile", access, kind)
        tests += tests_of(idata, [(feature, marginal)], value, kind, access)
    attrs = {"feature": label, "null": null, "alternative": alternative, "tails": tails}
    return xr.Dataset({"estimate": marginal.mle, **max(tests)._asdict()}, attrs=attrs)


def tests_of(
    idata: Any,
    rows: Sequence[tuple[FeatureLike, Marginal]],
    null: float,
    tails: str,
    access: Access,
) -> list[Test]:
    """Test one value of several features, whose marginals have these `tails`."""
    tests = [_tested(marginal, null, tails) for _, marginal in rows]
    small = [k for k, (_, own) in enumerate(rows) if 0 < tests[k].p_value <= own.resolution]
    for k, far in zip(small, resolved(idata, [rows[k] for k in small], tails, access), strict=True):
        tests[k] = _tested(far, null, tails)
    return tests


def _tested(marginal: Marginal, null: float, tails: str) -> Test:
    # No value is refuted on the side where a one-sided interval has no limit.
    null = {"lower": min(null, marginal.limits[1]), "upper": max(null, marginal.limits[0])}.get(
        tails, null
    )
    level, is_doubtful = marginal.least_level(null)
    is_possible = marginal.limits[0] <= null <= marginal.limits[1]
    if is_possible and level <= marginal.resolution * (1 + ROUNDING):
        return Test(marginal.resolution, 0.0, True)
    # The far approximation counts an opposite tail, which an edge of the support does not have.
    is_doubtful |= bool(marginal.floor and null in marginal.limits)
    return Test(level, float(np.interp(null, marginal.values, marginal.error)), is_doubtful)


def finite_null(null: Any) -> float:
    if isinstance(null, bool) or not isinstance(null, Real) or not np.isfinite(float(null)):
        raise ValueError(
            f"`null` must be one finite number, not {null!r}. A pair of margins needs "
            '`alternative="equivalent"`.'
        )
    return float(null)


def _margins(null: Any) -> list[float]:
    margins = list(map(finite_null, null)) if np.shape(null) == (2,) else []
    if not margins or margins[0] >= margins[1]:
        raise ValueError(
            f"An equivalence test needs `null=(lower, upper)`, in that order, not {null!r}."
        )
    return margins
