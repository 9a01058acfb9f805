"""`check_model`: does the model fit its data?"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.checking.replicates import Checker
from pymc_im.checking.statistics import BUILT_IN
from pymc_im.checking.table import tabulated
from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.simulation import served, stream
from pymc_im.errors import listed
from pymc_im.queries.fitted import Access
from pymc_im.settings import MOST_REPLICATES, RandomSeed, whole

REPLICATES = 1000  # by default
MOST_NUMBERS = 10**6  # in all of them, so large data get fewer
FEWEST = 200  # enough for an overall p-value of 0.025


def check_model(
    idata: Any,
    statistics: Mapping[str, Callable[[Any], Any]] | None = None,
    *,
    replicates: int | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    model: Any = None,
) -> xr.Dataset:
    """Test whether the model fits its data, by quantile residuals and refitted replicates.

    If the model is right, each p-value is at most α with probability about α or less. That is
    exact where the statistic's distribution is the same at all parameters, as in normal regression.
    Elsewhere it is a parametric bootstrap at the estimate. A small p-value refutes the model, and
    with it every guarantee of the fit. A large one proves nothing.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    statistics : dict, optional
        Further statistics by name. Each is a function of one data set's outcomes: an array, or with
        several observed variables a dict of them. Its p-value is two-sided.
    replicates : int, optional
        By default 1,000, and down to 200 for data of over 1,000 rows.
    random_seed : int or numpy.random.Generator, optional
        By default the seed comes from the fit.
    cores, executor, progressbar
        As for `fit_im`.
    model : pymc.Model, optional
        The fitted model. By default, that of the enclosing ``with`` block.

    Returns
    -------
    xarray.Dataset
        ``p_value`` over ``statistic``: ``"overall"``, ``"shape"``, ``"dispersion"``,
        ``"outliers"``, ``"trend"``, ``"zeros"`` for counts, and the user's. Each ``row`` has its
        ``residual``, on the normal scale, and its ``variable``. Printed, it says what looks wrong.
        The rest is for `plot_model_check`.
    """
    own = _checked(statistics)
    if replicates is not None:
        replicates = whole("replicates", replicates, 1, MOST_REPLICATES)
    with Access(model, random_seed, cores, executor, progressbar).opened(idata) as fitted:
        checker = Checker.of(fitted.maximiser, fitted.linked, own)
        seed = stream(fitted.settings.seed, "model check")
        observed, residuals = checker.observed(np.random.default_rng(seed.spawn(1)[0]))
        if undefined := [name for name in own if np.isnan(observed.statistics[name, ""][0])]:
            raise ValueError(f"The statistic {listed(undefined)} is NaN for the data. Mend it.")
        rows = sum(one.values.size for one in residuals)
        size = replicates or int(np.clip(MOST_NUMBERS // rows, FEWEST, REPLICATES))
        checker = replace(checker, width=observed.table.shape[1])
        (outcome,) = fitted.run(checker, [served(Request(fitted.estimate.mle, size, seed))])
        failed = np.isinf(outcome.statistics)
        findings = observed.followed_by(outcome.summaries[~failed])
        result = tabulated(checker, findings, residuals, int(failed.sum()))
    return result.assign_attrs(replicates=size)


def _checked(statistics: Any) -> dict[str, Callable[[Any], Any]]:
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise TypeError('`statistics` must be a dict of names and functions: {"largest": np.max}.')
    if taken := [name for name in statistics if name in ("overall", *BUILT_IN)]:
        raise ValueError(
            f"The name {listed(taken)} is that of a built-in statistic. Choose another."
        )
    return {str(name): function for name, function in statistics.items()}
