"""`check_model`: does the model fit its data?"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.checking.ranks import combined, envelope, p_values
from pymc_im.checking.replicates import GRID, Checker, Findings
from pymc_im.checking.residuals import Residuals
from pymc_im.checking.statistics import BUILT_IN, TWO_SIDED, places_of
from pymc_im.checking.verdict import Fault, ModelCheck, verdict
from pymc_im.concerns.fitting import refit_concerns
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.replicates.simulation import LONG_ROUND, Simulation, stream
from pymc_im.engine.replicates.workers import Workers, quiet_numerics
from pymc_im.engine.stages import Stage, watcher
from pymc_im.errors import ModelError, listed, warn
from pymc_im.progress.replicates import replicate_bar
from pymc_im.queries.fitted import Fitted
from pymc_im.settings import MOST_REPLICATES, RandomSeed, resources_from, whole

# By default there are so many replicates; for large data, as few as hold so many numbers, down to
# enough for an overall p-value of 0.025.
REPLICATES, MOST_NUMBERS, FEWEST = 1000, 10**6, 200
# A task has so many at most, so that two cores share the default, and holds this share of a batch.
TASK_SIZE, TASK_SHARE = 500, 8
# Our statistics tie within the refits' error, and the user's within this share of their range.
MARGIN, OWN_MARGIN = 0.01, 1e-9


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
    exact where the statistic's law is the same at all parameters, as in normal regression.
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
    own, resources = _checked(statistics), resources_from(cores, executor)
    if replicates is not None:
        replicates = whole("replicates", replicates, 1, MOST_REPLICATES)
    with replicate_bar(progressbar), quiet_numerics():
        fitted = Fitted.open(idata, model, random_seed, resources)
        if fitted.linked.roles.losses:
            raise ModelError(
                "A model with pim.Loss has no distribution of the data, so there is none to check. "
                "Plot its residuals against its inputs."
            )
        checker, seed = (
            Checker(fitted.linked, fitted.refitter(), own),
            stream(fitted.settings.seed, "model check"),
        )
        observed, residuals = checker.observed(np.random.default_rng(seed.spawn(1)[0]))
        if undefined := [name for name in own if np.isnan(observed.statistics[name, ""][0])]:
            raise ValueError(f"The statistic {listed(undefined)} is NaN for the data. Mend it.")
        rows = sum(one.values.size for one in residuals)
        size = replicates or int(np.clip(MOST_NUMBERS // rows, FEWEST, REPLICATES))
        parts, tally = _replicated(checker, size, seed, fitted)
        result = _tabulated(checker, [observed, *parts], residuals, tally.failed)
    for concern in refit_concerns(tally, fitted.linked):
        warn(concern)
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


def _replicated(
    checker: Checker, size: int, seed: np.random.SeedSequence, fitted: Fitted
) -> tuple[list[Findings], Simulation]:
    linked, resources, tally = (
        fitted.linked,
        fitted.resources,
        Simulation(checker.refitter, fitted.resources),
    )
    most = np.clip(
        BATCH_NUMBERS // (TASK_SHARE * linked.problem.cost.row_size + linked.problem.dimension**2),
        1,
        TASK_SIZE,
    )
    sizes = list(map(len, np.array_split(np.arange(size), -(-size // most))))
    tasks, found = list(zip(sizes, seed.spawn(len(sizes)), strict=True)), {}
    watcher().began(Stage.REFITS)
    with Workers(checker, resources.cores, resources.executor) as workers:
        is_long = fitted.estimate.work.of(size) > LONG_ROUND
        for index, (findings, failed, irregular) in workers.map(Checker.run, tasks, is_long):
            found[index] = findings
            tally.replicates, tally.failed = tally.replicates + sizes[index], tally.failed + failed
            tally.irregular += irregular
            watcher().served(size, tally.replicates)
    return [found[index] for index in sorted(found) if found[index] is not None], tally


def _tabulated(
    checker: Checker, parts: list[Findings], residuals: list[Residuals], failed: int
) -> ModelCheck:
    """The first of the `parts` is the data's."""
    table = {
        key: np.concatenate([part.statistics[key] for part in parts]) for key in parts[0].statistics
    }
    by_variable = {
        v.name: pair for v, *pair in zip(checker.variates, residuals, checker.inputs, strict=True)
    }
    found, faults = dict[str, Array](), {}
    for name in (
        name for name in (*BUILT_IN, *checker.own) if any(key[0] == name for key in table)
    ):
        columns = {variable: values for (key, variable), values in table.items() if key == name}
        each = {
            variable: p_values(
                x,
                failed,
                MARGIN if variable else OWN_MARGIN * np.abs(finite_or_zero(x)).max(),
                name in TWO_SIDED or not variable,
            )
            for variable, x in columns.items()
        }
        found[name], worst = (
            combined(list(each.values()), failed),
            min(each, key=lambda v: each[v][0]),
        )
        is_high = bool(columns[worst][0] > np.median(np.nan_to_num(columns[worst])))
        faults[name] = Fault(name, worst, is_high, *by_variable.get(worst, (None, {})))
    found = {"overall": combined(list(found.values()), failed), **found}
    own = {name: float(values[0]) for name, values in found.items()}
    quantiles, curves = (
        np.concatenate([getattr(p, key) for p in parts]) for key in ("quantiles", "curves")
    )
    scores = np.concatenate([own.randomised[0] for own in residuals])
    return ModelCheck(
        {
            "p_value": ("statistic", list(own.values())),
            "residual": ("row", scores),
            "fit_rank": (
                "row",
                np.concatenate([(1 + places_of(own.fits[0])) / 2 for own in residuals]),
            ),
            "quantile_envelope": (("bound", "expected"), envelope(quantiles)),
            "trend": ("place", curves[0]),
            "trend_envelope": (("bound", "place"), envelope(curves)),
        },
        {
            "statistic": list(own),
            "row": np.arange(len(scores)),
            "variable": (
                "row",
                np.repeat(list(by_variable), [own.values.size for own in residuals]),
            ),
            "bound": ["lower", "upper"],
            "expected": ndtri((checker.kept_ranks + 1 / 2) / len(scores)),
            "place": (1 + GRID) / 2,
        },
        {"verdict": verdict(own, faults)},
    )
