"""`predict`: intervals for new observations, curves and groups."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_im.concerns.ranges import unverified_ends
from pymc_im.engine.calibration.marginals import TAILS
from pymc_im.errors import listed, warn
from pymc_im.expressions.selection import VarNames, name_list
from pymc_im.model.labels import names
from pymc_im.prediction.reading import read_new_data, suggestion
from pymc_im.prediction.scenario import Scenario
from pymc_im.queries.backdrop import with_backdrop
from pymc_im.queries.fitted import Access, Fitted
from pymc_im.queries.marginals import level_of
from pymc_im.queries.rows import Rows, scenario_at
from pymc_im.result.containers import labelled
from pymc_im.result.saved import Saved
from pymc_im.settings import RandomSeed, one_of


def predict(
    idata: Any,
    var_name: str | Variable,
    *,
    data: Any = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    tails: str = "likelihood",
    simultaneous: bool = False,
    new: VarNames = (),
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    model: Any = None,
) -> xr.Dataset:
    """Compute calibrated intervals for new observations, a curve, or the effects of groups.

    If the model is right, also at the new data, each interval holds the true value with
    probability `ci_prob` or more, up to Monte Carlo error and the treatment of nuisance
    parameters. That probability is over the fitted data, any latents and the new observation
    together. So an interval for a group covers on average over the effects, and not for each one.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    var_name : str
        An observed variable, for a new observation in each row or the forecast of a series; a
        Deterministic; or a latent.
    data, coords : dict, optional
        What one would pass to `pm.set_data`, or a table with a column for each input. Labels are
        matched, and an index may name its groups. The model is not changed, and the outcome is
        resized. For a series or a latent process, give the further steps, with or without the
        fitted ones before them.
    ci_prob : float, optional
        The coverage. By default, ``1 - alpha`` of the fit.
    tails : {"likelihood", "equal", "upper", "lower"}
        As for `summary`.
    simultaneous : bool
        Whether the intervals hold for all rows at once.
    new : list of str, optional
        The latents that are drawn afresh, for groups not yet seen. Any other stands for the fitted
        groups.
    random_seed : int or numpy.random.Generator, optional
        By default the seed comes from the fit.
    cores, executor, progressbar
        As for `fit_im`.
    model : pymc.Model, optional
        The fitted model, with the fitted data. By default, that of the enclosing ``with`` block.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``lower`` and ``upper`` over the variable's dims. A new observation's estimate
        is its median. The ends for a count are counts, and belong to the interval.

    Warns
    -----
    IMWarning
        If an end could not be verified, and was moved outwards.
    """
    saved, together = Saved(idata), bool(simultaneous)
    level, tails = level_of(saved, ci_prob), one_of("tails", tails, *TAILS)
    with Access(model, random_seed, cores, executor, progressbar).opened(idata) as fitted:
        model = fitted.features.model
        name, afresh = _name(model, var_name), _afresh(fitted, new)
        given = read_new_data(model, fitted.linked.roles, data, coords, afresh)
        scenario = scenario_at(fitted, name, model[name], given, afresh)
        frame = _frame(name, scenario)
        places = frame.to_numpy()
        rows = Rows(fitted, name, scenario, places.ravel())
        table, doubtful = rows.limits(level, tails, together)
        columns = zip(("estimate", "lower", "upper"), table, strict=True)
        prediction = xr.Dataset(
            {key: frame.copy(data=column.reshape(places.shape)) for key, column in columns},
            attrs={
                "variable": name,
                "ci_prob": 1 - level,
                "tails": tails,
                "simultaneous": int(together),
                "validity": saved.attrs["validity"],
            },
        )
        prediction = with_backdrop(prediction, fitted, name, given)
    if doubtful.any():
        warn(unverified_ends(f"{doubtful.sum():,} of the ends of {name}"))
    return prediction


def _frame(name: str, scenario: Scenario) -> xr.DataArray:
    """Return the flat places that are asked for, by the variable's dims or the new data's."""
    shape, given = scenario.shapes[scenario.variable], scenario.data
    asked: Any = *(slice(first, None) for first in scenario.first), ...
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)[asked]
    model, dims = given.model, given.dims(given.model[name])
    fitting = [dim for dim, length in given.lengths.items() if (length,) == places.shape]
    # Labels of the fitted rows or groups would misname new ones.
    renewed = [*given.changed, *(v for v in scenario.fresh.values() if v in model.free_RVs)]
    stale = {dim for v in renewed for dim in given.dims(v)[:1]}
    labels = {dim: own for dim, own in model.coords.items() if dim not in stale}
    own = dims if any(dims) else fitting[:1]
    frame = labelled({name: places}, {}, {name: own}, {**labels, **given.labels})[name]
    for dim, chosen in given.chosen.items():
        if dim in frame.dims:
            every: Any = given.labels.get(dim, given.old_labels(dim))
            frame = frame.isel({dim: every.get_indexer(chosen)}).assign_coords(
                {dim: chosen.to_numpy()}
            )
    return frame


def _name(model: Any, var_name: Any) -> str:
    name = getattr(var_name, "name", var_name)
    known = [str(v.name) for v in (*model.observed_RVs, *model.deterministics, *model.free_RVs)]
    if not isinstance(name, str):
        raise TypeError(
            f"`var_name` must be the name of one variable, not {var_name!r}. Choose from "
            f"{listed(known)}, or name an expression with pm.Deterministic."
        )
    if name not in known:
        raise KeyError(f"The model has no {name!r} to predict. {suggestion(name, known)}")
    return name


def _afresh(fitted: Fitted, new: VarNames) -> list[Variable]:
    roles, wanted = fitted.linked.roles, name_list(new) or ()
    known = {str(rv.name): rv for rv in (*roles.hidden, *roles.unused)}
    if unknown := [name for name in wanted if name not in known]:
        choices = f"Choose from {names(known.values())}." if known else "This model has none."
        raise ValueError(
            f"`new` names {listed(unknown)}, but only a latent can be drawn afresh. {choices}"
        )
    return [known[name] for name in wanted]
