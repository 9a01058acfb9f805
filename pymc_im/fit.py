"""`fit_im`, the counterpart of `pm.sample`."""

import inspect
import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm

from pymc_im.arrays import Array
from pymc_im.concerns.fitting import fit_concerns, model_concerns
from pymc_im.concerns.ranges import range_concerns
from pymc_im.engine.geometry.sharing import threads
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.simulation import stream
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.engine.stages import Stage, watched_by
from pymc_im.errors import listed, logger, warn
from pymc_im.expressions.features import Expression, Features
from pymc_im.expressions.selection import Selection, VarNames, select
from pymc_im.families.base import Family
from pymc_im.inference.fitting import Inference, draw, infer
from pymc_im.likelihoods.build import with_adjustments
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.labels import names
from pymc_im.model.starts import InitialValues
from pymc_im.progress.bar import progress_bar
from pymc_im.progress.forecast import Forecast
from pymc_im.result.assemble import assemble
from pymc_im.result.containers import dimension_concerns
from pymc_im.result.saved import StoredMarginal, contour_group, im_group
from pymc_im.settings import (
    RandomSeed,
    Settings,
    compile_options,
    ignored_keywords,
    resources_from,
    whole,
)


def fit_im(
    draws: int = 1000,
    *,
    chains: int | None = 4,
    alpha: float = 0.1,
    family: str | Family = "likelihood",
    replicates: int = 2000,
    nuisance: str = "sup",
    var_names: VarNames = None,
    initvals: InitialValues = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    model: Any = None,
    **sample_kwargs: Any,
) -> Any:
    """Fit a possibilistic inferential model (IM): prior-free inference, calibrated by simulation.

    Priors are ignored, except for their support. If the model is right, the exact contour at
    the true parameter is at most α with probability at most α, at any sample size. The fit
    approximates that contour; `check` measures how closely.

    Parameters
    ----------
    draws, chains : int
        The shape of the draws. They are independent, so chains only serve ArviZ.
    alpha : float
        The level at which the approximation is tuned most closely. Intervals default to
        ``1 - alpha``.
    family : {"likelihood", "gaussian", "dirichlet"} or pymc_im.families.Family
        The form of the approximation.
    replicates : int
        The Monte Carlo precision, as data sets simulated for one contour value. Fewer are used
        where they are as precise. Zero gives the large-sample answer (ξ = 1), which is not
        calibrated.
    nuisance : {"sup", "plugin"}
        Whether a profile marginal is calibrated at the least favourable nuisance value that the
        data leave plausible, or at the constrained estimate.
    var_names : list of str, optional
        The variables to store and to find marginals for. Parameters are always stored. By
        default, parameters and small Deterministics get marginals, up to 30 scalars.
    initvals : dict or list of dict, optional
        Starting values for the search for the maximum.
    random_seed : int or numpy.random.Generator, optional
        One seed gives one result, for any `cores` or `executor`.
    cores : int, optional
        The number of worker processes. By default, the number of CPUs, up to 4.
    executor : concurrent.futures.Executor, optional
        Runs the simulations, such as Dask's ``client.get_executor()``.
    progressbar : bool
        Whether to show the stage and the time left.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    **sample_kwargs
        `pm.sample`'s other keywords. ``idata_kwargs``, ``compile_kwargs``, ``backend`` and
        ``quiet`` are honoured. Those that concern MCMC are ignored, with a log line.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The container that `pm.sample` returns, with the groups ``posterior`` (draws from the
        approximation, which are no posterior), ``mle``, ``contour``, ``im`` and the data.

    Raises
    ------
    ModelError
        If the model cannot be fitted.

    Warns
    -----
    IMWarning
        If the result needs care.
    """
    ignored = ignored_keywords(sample_kwargs, list(inspect.signature(fit_im).parameters))
    shape = (4 if chains is None else whole("chains", chains, 1), whole("draws", draws, 1))
    settings = Settings.checked(alpha, family, replicates, nuisance, random_seed)
    resources, options = resources_from(cores, executor), compile_options(sample_kwargs)
    cores, total = resources.cores, math.prod(shape)
    quiet, idata_kwargs = bool(sample_kwargs.get("quiet")), sample_kwargs.get("idata_kwargs") or {}
    model = pm.modelcontext(model)

    dims = {**model.named_vars_to_dims, **(idata_kwargs.get("dims") or {})}
    naming = list(dimension_concerns(dims))

    attempts: list[LinkedModel] = []

    def fitted(linked: LinkedModel) -> tuple[Features, Selection, Inference]:
        linked.require_faithful(linked.probes)
        features = Features(model, linked)
        selection = select(features, var_names, total)
        if not (quiet or attempts):
            _log_plan(linked, settings, selection, ignored)
        attempts.append(linked)
        problem, count = linked.problem, len(selection.marginals)
        work = problem.likelihood.work(linked.probes[0], problem.observed)
        forecast.expect(work, problem.dimension, count, settings.replicates, total, cores)
        with threads(cores):
            inference = infer(
                linked.settled, linked.space, selection.marginals, settings, resources
            )
        linked.require_faithful(inference.estimate.z[None])
        return features, selection, inference

    bar = progress_bar(Stage.GRAPHS.value, bool(progressbar) and not quiet)
    with bar as show, watched_by(forecast := Forecast(show, quiet)), quiet_numerics():
        features, selection, inference = with_adjustments(fitted, model, initvals, options)
        linked = features.linked
        concerns = [*naming, *model_concerns(model, linked)]
        estimate = inference.estimate
        points, capped, latents = draw(
            inference.approximation, linked.draw_latents, total, settings.seed, cores
        )
        marginals = list(zip(selection.marginals, inference.marginals, strict=True))
        concerns += fit_concerns(inference, linked)
        concerns += range_concerns(estimate, linked, marginals, settings.alpha, capped)

        rng = np.random.default_rng(stream(settings.seed, "states"))
        z = estimate.chart.to_z(points)
        # Latents were drawn given these very parameters.
        z = z if latents.size else linked.space.scattered(z, rng)
        values = {name: expression(z) for name, expression in selection.stored.items()}
        states = linked.draw_states(z, latents, linked.outcomes, rng)
        values |= {n: features.given_latents(n, z, latents, states) for n in selection.conditional}
        if idata_kwargs.get("include_transformed"):
            values.update(linked.transformed_values(model, z))
        entries = [StoredMarginal(e.label, e.variable, e.index, m) for e, m in marginals]
        groups = {
            "contour": contour_group(entries),
            "im": im_group(inference, linked, settings, concerns),
        }
        mle = {
            name: _estimate_of(expression, estimate)
            for name, expression in selection.stored.items()
        }
    for concern in concerns:
        warn(concern)
    draws_by_chain = {name: np.array(v).reshape(shape + v.shape[1:]) for name, v in values.items()}
    observed = {str(rv.name): value for rv, value in linked.observed_values.items()}
    return assemble(
        model, draws_by_chain, selection.conditional, mle, observed, groups, idata_kwargs
    )


def _estimate_of(expression: Expression, estimate: Estimate) -> Array:
    """Evaluate at the estimate: on the very edge of the support, unless that is infinite."""
    chart, centre = estimate.chart, estimate.mle[None]
    at_edge = expression(chart.to_z_limit(centre))[0]
    return np.where(np.isfinite(at_edge), at_edge, expression(chart.to_z(centre))[0])


def _log_plan(
    linked: LinkedModel, settings: Settings, selection: Selection, ignored: list[str]
) -> None:
    roles = linked.roles
    kind = (
        f"{settings.family.name} family" if settings.replicates else "not calibrated, large-sample"
    )
    logger.info("IM (%s, priors ignored): [%s]", kind, names(roles.parameters))
    remedy = "Ask for them with `var_names`."
    notes = {
        "Latent, so integrated out and drawn anew for each replicate: [%s]": roles.latent,
        "Latent, so summed out and drawn anew for each replicate: [%s]": roles.summed,
        "Calibrating %s by the bootstrap, which is valid only asymptotically.": roles.losses,
        "Ignoring the MCMC arguments %s.": ignored,
        "Missing outcomes are left out: %s.": roles.missing,
        f"No marginals, or not for all elements, of %s. {remedy}": selection.without_marginal,
        f"Not stored, being too large: %s. {remedy}": selection.not_stored,
    }
    for message, items in notes.items():
        if items:
            logger.info(message, listed(str(getattr(item, "name", item)) for item in items))
