"""The summary table, of a fit or of a study."""

import re
from collections.abc import Mapping
from concurrent.futures import Executor
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_im.expressions.selection import VarNames
from pymc_im.queries.choice import Choice, at_coords
from pymc_im.queries.far_tails import resolved
from pymc_im.queries.fitted import Access
from pymc_im.queries.lookup import labelled_marginals
from pymc_im.queries.marginals import level_of, warn_of_ends
from pymc_im.queries.p_values import finite_null, tests_of
from pymc_im.result.saved import Saved
from pymc_im.settings import RandomSeed

ARVIZ_KEYWORDS = {
    "hdi_prob": " These intervals are no HDIs: give their coverage as `ci_prob`.",
    "ci_kind": " Choose the kind of interval with `tails`.",
}


def summary(
    idata: Any,
    var_names: VarNames = None,
    *,
    ci_prob: float | None = None,
    tails: str = "likelihood",
    null: float | None = None,
    mc_error: bool = False,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    round_to: int | str | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    model: Any = None,
    **unknown: Any,
) -> pd.DataFrame:
    """Tabulate estimates and calibrated intervals.

    Each interval is a cut of that row's profile IM. It covers the true value with probability
    `ci_prob` or more, up to Monte Carlo error and the treatment of nuisance parameters. The
    intervals hold one at a time, not all together. Those of latents, such as the effects of single
    groups, cover on average over the effects' distribution, and not for each fixed effect.

    Parameters
    ----------
    idata
        A result of `fit_im`, or of `calibrate`.
    var_names : list of str, optional
        Variables or row labels, also of latents. By default, all whose marginals the fit stored.
        A name that starts with ``~`` is left out.
    ci_prob : float, optional
        The coverage. By default, ``1 - alpha`` of the fit, where the calibration is closest. One
        above about 0.997 needs the model.
    tails : {"likelihood", "equal", "upper", "lower"}
        ``"likelihood"`` cuts the likelihood ratio, and bounds only the total chance of a miss.
        ``"equal"`` misses equally often on each side, and is shorter where the estimate is biased.
        ``"upper"`` and ``"lower"`` give one-sided limits, with the other end at the support's edge.
    null : float, optional
        A value to test in every row, as `p_value` does. The test matches `tails`, so ``"lower"``
        asks whether the feature is greater. This adds the columns ``p_value`` and ``is_bound``.
    mc_error : bool
        Whether to add ``lower_mc_error`` and ``upper_mc_error``: about how far each end would move
        with another seed, as a standard error. They are NaN for a result saved before format 3.
    filter_vars : {"like", "regex"}, optional
        Read `var_names` as parts of the stored variables' names, or as regular expressions.
    coords : dict, optional
        The labels to keep, by dimension.
    round_to : int or str, optional
        The number of decimals, or of significant digits as in ``"3g"``. By default, all are kept.
    random_seed : int or numpy.random.Generator, optional
        For marginals that were not stored. By default the seed comes from the fit.
    cores, executor
        As for `fit_im`.
    model : pymc.Model, optional
        Needed only for marginals that were not stored, for very small levels and p-values, and
        for `tails` before format 4.

    Returns
    -------
    pandas.DataFrame
        The columns ``mle``, ``se``, ``lower`` and ``upper``, with ArviZ's row labels. For a study:
        ``coverage``, its ``mc_error`` and the ``median_width``, by parameter and method.
    """
    for key in unknown:
        raise TypeError(f"Unexpected keyword argument {key!r}.{ARVIZ_KEYWORDS.get(key, '')}")
    if isinstance(idata, xr.Dataset) and "covered" in idata:
        if any(given is not None for given in (ci_prob, coords, null)) or tails != "likelihood":
            raise ValueError(
                "A study's intervals are fixed, so `ci_prob`, `tails`, `null` and `coords` do not "
                "apply. Give `alpha` and `tails` to pim.calibrate, and choose rows with "
                "`var_names`."
            )
        return _rounded(_of_study(idata, var_names, filter_vars), round_to)
    saved = Saved(idata)
    level, null = level_of(saved, ci_prob), None if null is None else finite_null(null)
    access = Access(model, random_seed, cores, executor)
    known = [(entry.label, entry.variable) for entry in saved.marginals]
    choice = Choice.of(var_names, filter_vars, known)
    rows = labelled_marginals(saved, choice.names, access, tails)
    rows = at_coords([row for row in rows if choice.keeps(row.label, row.variable)], coords, idata)
    pairs = [(row.label, row.marginal) for row in rows]
    tests = [] if null is None else tests_of(idata, pairs, null, tails, access)
    rough = [k for k, row in enumerate(rows) if level < row.marginal.resolution]
    for k, far in zip(
        rough, resolved(idata, [pairs[k] for k in rough], tails, access), strict=True
    ):
        pairs[k] = rows[k].label, far
    warn_of_ends(pairs, level, saved)
    table = pd.DataFrame(
        [(own.mle, own.se, *own.interval(level)) for _, own in pairs],
        index=[row.label for row in rows],
        columns=["mle", "se", "lower", "upper"],
        dtype=float,
    )
    if mc_error:
        errors = np.reshape([own.end_errors(level) for _, own in pairs], (-1, 2))
        table["lower_mc_error"], table["upper_mc_error"] = errors.T
    if null is not None:
        table["p_value"] = [test.p_value for test in tests]
        table["is_bound"] = [test.is_bound for test in tests]
    table.attrs = {
        "ci_prob": 1 - level,
        "tails": tails,
        "validity": saved.attrs["validity"],
        "warnings": saved.warnings,
    }
    return _rounded(table, round_to)


def _of_study(study: xr.Dataset, var_names: VarNames, filter_vars: str | None) -> pd.DataFrame:
    study = study.expand_dims([dim for dim in ("parameter", "method") if dim not in study.dims])
    known = [(str(label), str(label).partition("[")[0]) for label in study["parameter"].to_numpy()]
    choice = Choice.of(var_names, filter_vars, known)
    study = study.isel(parameter=choice.among(known))
    coverage = study["covered"].mean("dataset")
    columns = {
        "coverage": coverage,
        "mc_error": (coverage * (1 - coverage) / study.sizes["dataset"]) ** (1 / 2),
        "median_width": study["width"].median("dataset"),
    }
    table = pd.DataFrame(
        {k: v.transpose("parameter", "method").to_series() for k, v in columns.items()}
    )
    table.attrs = {"ci_prob": 1 - study.attrs["alpha"]}
    return table


def _rounded(table: pd.DataFrame, round_to: Any) -> pd.DataFrame:
    if round_to is None or round_to in ("none", "None"):
        return table
    if isinstance(round_to, Integral):
        return table.round(round_to)
    if isinstance(round_to, str) and re.fullmatch(r"[1-9]\d?g", round_to):
        return table.map(lambda value: type(value)(float(format(value, f".{round_to}"))))
    raise ValueError(
        f'`round_to` must be an integer, "none", or digits such as "3g", not {round_to!r}.'
    )
