"""Calibration studies: the IM and the posterior over data sets simulated at a known truth."""

import inspect
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.bayes.nuts import NUTS_KEYWORDS, Nuts, NutsSettings
from pymc_im.bayes.posterior import checked_hypotheses
from pymc_im.bayes.study import Hypothesis, Record, Study
from pymc_im.concerns.fitting import FAILED_SHARE, model_concerns
from pymc_im.engine.calibration.marginals import TAILS
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.observed.estimation import require_identified
from pymc_im.engine.replicates.workers import Workers, quiet_numerics
from pymc_im.errors import ModelError, listed, logger, warn
from pymc_im.expressions.features import Features
from pymc_im.expressions.hypotheses import Reader
from pymc_im.expressions.points import points_to_coordinates
from pymc_im.expressions.selection import select
from pymc_im.fit import fit_im
from pymc_im.likelihoods.build import with_adjustments
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.likelihoods.summed.caps import require_room
from pymc_im.model.space import EDGE
from pymc_im.progress.bar import progress_bar
from pymc_im.queries.fitted import Access
from pymc_im.queries.hypotheses import Claim
from pymc_im.result.containers import group
from pymc_im.result.saved import Saved
from pymc_im.settings import (
    Settings,
    compile_options,
    ignored_keywords,
    one_of,
    resources_from,
    whole,
)

MOST_DATASETS = 10**6  # each keeps a record in memory
ROUNDING = 1e-12  # an end this close to a truth on the support's edge, relatively, covers it
MOST_TASKS = 200  # in a study, since an executor is sent the model with each


def calibrate(
    truth: Any,
    hypotheses: Mapping[str, Any] | None = None,
    *,
    datasets: int = 500,
    bayes: bool = True,
    method: str = "joint",
    tails: str = "likelihood",
    model: Any = None,
    **fit_kwargs: Any,
) -> xr.Dataset:
    """Measure how the IM and the posterior behave over data sets simulated at a known truth.

    The design is the model's; its observed values play no part. A calibrated method has
    ``covered`` true in at least ``1 - alpha`` of the data sets, and a ``contour`` that is at most
    α in at most a share α of them. Every data set is in the result. One whose fit failed has a
    ``failure`` message; what could not be computed is NaN, and counts as not covered.

    Parameters
    ----------
    truth : dict, or a result of `fit_im`
        The value of each parameter, on its natural scale. For a result, the study is at its
        estimate, and with its settings and marginals unless `fit_kwargs` give others.
    hypotheses : dict, optional
        Hypotheses by name, as for `possibility`.
    datasets : int
        How many data sets to simulate.
    bayes : bool
        Whether to sample each posterior too, by NUTS, under the model's priors.
    method : {"joint", "profile"}
        How the `hypotheses` are tested, as for `possibility`.
    tails : {"likelihood", "equal", "upper", "lower"}
        As for `summary`, and for profile tests. One-sided limits are one-sided for every method.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    **fit_kwargs
        The keywords of `fit_im`, among them ``random_seed``, ``cores`` and ``executor``. One seed
        gives one result wherever the work runs. ``draws`` (1000), ``chains`` (2), ``tune``,
        ``target_accept`` and ``nuts_sampler`` (nutpie if it is installed) go to NUTS.

    Returns
    -------
    xarray.Dataset
        ``contour`` (dataset) at the truth; ``possibility`` and ``posterior_probability``
        (dataset, hypothesis), and whether each hypothesis ``holds``; ``covered``, ``width``,
        ``lower`` and ``upper`` (dataset, method, parameter) for the methods ``im``, ``wilks``,
        ``wald`` and ``bayes``; ``failure`` (dataset, method) and ``divergences`` (dataset).
        `summary` tabulates it. Select a method with ``.sel(procedure="im")``: xarray's `sel` has
        a ``method`` keyword of its own, so ``.sel(method="im")`` silently returns every method.

    Warns
    -----
    IMWarning
        If any fit failed or diverged.
    """
    defaults = {k: p.default for k, p in inspect.signature(fit_im).parameters.items()}
    if group(truth, "im") is not None:
        truth, fit_kwargs = _as_fitted(truth, fit_kwargs, model)
    extra = {key: value for key, value in fit_kwargs.items() if key not in defaults}
    ignored = [key for key in ignored_keywords(extra, list(defaults)) if key not in NUTS_KEYWORDS]
    options, quiet = {**defaults, **fit_kwargs}, fit_kwargs.get("quiet")
    settings = Settings.checked(
        *(options[k] for k in ("alpha", "family", "replicates", "nuisance", "random_seed"))
    )
    cores = resources_from(options["cores"], options["executor"]).cores
    one_of("method", method, "joint", "profile")
    one_of("tails", tails, *TAILS)
    datasets = whole("datasets", datasets, 1, MOST_DATASETS)
    hypotheses, model = checked_hypotheses(hypotheses or {}), pm.modelcontext(model)
    nuts_settings = (
        NutsSettings.checked(fit_kwargs, bool(model.discrete_value_vars)) if bayes else None
    )
    if ignored and not quiet:
        logger.info("Ignoring the MCMC arguments %s.", listed(ignored))

    def checked(linked: LinkedModel) -> tuple[LinkedModel, Array]:
        z = _true_coordinates(linked, truth, model)
        require_room(linked, z)
        simulated = linked.with_outcomes(linked.problem.simulate(z, 1, np.random.default_rng(0)))
        require_identified(simulated.problem)
        linked.require_faithful(np.r_[linked.probes, [z]])
        return linked.with_coordinates(is_identified=True), z

    with quiet_numerics():
        linked, z = with_adjustments(checked, model, options["initvals"], compile_options(extra))
        features = Features(model, linked)
        elements = select(features, options["var_names"], 1).marginals
        claims = [_read(features, own, method, tails) for own in hypotheses.values()]
        shapes = {block.name: block.shape for block in linked.space.blocks}
        nuts = Nuts(model, linked.data_values, shapes, nuts_settings) if nuts_settings else None
        stated = points_to_coordinates(linked.space.whole, truth, model)[0][0]
        study = Study(linked, z, elements, claims, settings, nuts, tails, method)
        concerns = list(model_concerns(model, linked))
        if study.nuts is not None and options["executor"] is None:
            study.nuts.compile()
        tasks = np.array_split(np.arange(datasets), min(datasets, MOST_TASKS))
        finished: dict[int, list[Record]] = {}
        shown, began = bool(options["progressbar"]) and not quiet, time.monotonic()
        with (
            progress_bar(f"Fitting {datasets:,} data sets", shown) as show,
            Workers(study, cores, options["executor"]) as workers,
        ):
            for index, batch in workers.map(Study.run, tasks):
                finished[index] = batch
                done = sum(map(len, finished.values()))
                left = (time.monotonic() - began) * (datasets - done) / done
                show(f"Fitted {done:,} of {datasets:,} data sets", left)
        records = [record for index in range(len(tasks)) for record in finished[index]]
        result = _tabulate(study, stated, records, list(hypotheses))
    for concern in (*concerns, *_study_concerns(records)):
        warn(concern)
    return result


def _as_fitted(
    idata: Any, given: dict[str, Any], model: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a result's estimate, and the keywords with which it was fitted."""
    with Access(model).opened(idata) as fitted:
        settings, saved, estimates = fitted.settings, Saved(idata), group(idata, "mle")
    if estimates is None:
        raise ValueError("The result has lost its `mle` group. Give the truth as a dict.")
    keywords = {
        key: getattr(settings, key) for key in ("alpha", "family", "replicates", "nuisance")
    }
    keywords |= {"random_seed": settings.seed, "var_names": [e.label for e in saved.marginals]}
    return {name: estimates[name].to_numpy() for name in saved.parameters}, keywords | given


def _true_coordinates(linked: LinkedModel, truth: Any, model: Any) -> Array:
    if linked.roles.losses:
        raise ModelError(
            "A model with pim.Loss has no distribution to simulate data sets from. Simulate them "
            "yourself, and call pim.fit_im on each."
        )
    z, batch = points_to_coordinates(linked.space, truth, model)
    if batch or np.isnan(z).any() or not linked.problem.coordinates.allows(z)[0]:
        raise ValueError("`truth` must be a single point, within the support of every parameter.")
    try:
        linked.problem.simulate(z[0], 1, np.random.default_rng(0))
    except SimulationError as error:
        raise ValueError(
            f"No data can be simulated at `truth` ({error}). Choose another."
        ) from error
    return z[0]


def _read(features: Features, hypothesis: Any, method: str, tails: str) -> Hypothesis:
    reader = Reader(features)
    formula = reader.hypothesis(hypothesis)
    return Hypothesis(
        features.expression(hypothesis),
        Claim(reader.subjects, reader.differences, formula, method, tails),
    )


def _tabulate(study: Study, truth: Array, records: list[Record], names: list[Any]) -> xr.Dataset:
    methods = ["im", "wilks", "wald"] + ["bayes"] * bool(study.nuts)
    on_edge = (np.abs(truth) == EDGE) & study.linked.space.whole.logarithmic
    z = np.where(on_edge, np.sign(truth) * np.inf, truth)[None]
    true_values = np.array([element(z)[0] for element in study.elements])
    missing = np.full((len(true_values), 2), np.nan)
    ends = np.array([[record.intervals.get(m, missing) for m in methods] for record in records])
    lower, upper = ends[..., 0], ends[..., 1]
    slack = ROUNDING * np.abs(true_values)
    failures = [
        [r.failures.get("bayes" if m == "bayes" else "im", "") for m in methods] for r in records
    ]
    by_interval, by_hypothesis = ("dataset", "method", "parameter"), ("dataset", "hypothesis")
    variables = {
        "contour": ("dataset", [record.contour for record in records]),
        "possibility": (by_hypothesis, [record.possibility for record in records]),
        "posterior_probability": (by_hypothesis, [r.posterior_probability for r in records]),
        "holds": ("hypothesis", np.array([h.expression(z).all() for h in study.hypotheses], bool)),
        "truth": ("parameter", true_values),
        "covered": (by_interval, (lower <= true_values + slack) & (true_values - slack <= upper)),
        "width": (by_interval, upper - lower),
        "lower": (by_interval, lower),
        "upper": (by_interval, upper),
        "failure": (("dataset", "method"), np.array(failures)),
        "divergences": ("dataset", [record.divergences for record in records]),
    }
    coords = {
        "dataset": np.arange(len(records)),
        "method": methods,
        "procedure": ("method", methods),
        "parameter": np.array([element.label for element in study.elements], str),
        "hypothesis": np.array([str(name) for name in names], str),
    }
    settings = study.settings
    attrs = {
        "alpha": settings.alpha,
        "family": settings.family.name,
        "replicates": settings.replicates,
        "tails": study.tails,
        "hypothesis_method": study.method,
    }
    sampler = study.nuts.settings.nuts_sampler if study.nuts else "none"
    return xr.Dataset(variables, coords, {**attrs, "nuts_sampler": sampler}).set_xindex("procedure")


def _study_concerns(records: list[Record]) -> Iterator[str]:
    def which(flags: list[Any]) -> str:
        numbers = np.flatnonzero(flags)
        return f"{len(numbers)} of {len(records)} data sets ({listed(map(str, numbers), 5)})"

    for method, name in (("im", "The IM's fit"), ("bayes", "NUTS")):
        messages = [record.failures.get(method, "") for record in records]
        if any(messages):
            commonest = Counter(filter(None, messages)).most_common(1)[0][0]
            yield (
                f"{name} failed on {which(list(map(bool, messages)))}. They are in the result, and "
                f"`failure` gives each reason. The commonest: {commonest}"
            )
    if any(doubtful := [record.failed_share > FAILED_SHARE for record in records]):
        yield (
            f"More than {FAILED_SHARE:.0%} of the refits failed on {which(doubtful)}, so their "
            "intervals are too wide. Simplify or rescale the model."
        )
    if any(unverified := [record.unverified for record in records]):
        yield (
            f"The end of an interval could not be verified on {which(unverified)}, and was moved "
            "outwards, so those are too wide. Rescale or reparametrise the model."
        )
    if any(diverged := [record.divergences > 0 for record in records]):
        yield (
            f"NUTS diverged on {which(diverged)}, so their posteriors may be wrong. They are in "
            "the result, with a count in `divergences`. Raise `target_accept`."
        )
