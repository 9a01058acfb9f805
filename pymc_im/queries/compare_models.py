"""`compare_models`: the calibrated likelihood-ratio test between two models."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.concerns.fitting import model_concerns, refit_concerns
from pymc_im.discrete.cells import Cells, any_estimate
from pymc_im.discrete.refit import OPTIMISMS, CellRefitter
from pymc_im.engine.calibration.racing import RacingSampler
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.estimation import require_identified
from pymc_im.engine.replicates.comparison import ComparisonRefitter, Layout
from pymc_im.engine.replicates.pilot import pilot_strategy
from pymc_im.engine.replicates.refit import Refitter, Strategy
from pymc_im.engine.replicates.simulation import Simulation, stream
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.engine.stages import Stage, watcher
from pymc_im.errors import ModelError, warn
from pymc_im.likelihoods.build import faithfully
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.starts import InitialValues
from pymc_im.progress.replicates import replicate_bar
from pymc_im.settings import MOST_REPLICATES, RandomSeed, one_of, resources_from, seed_from, whole

# Nuisance values are searched as for a fit at this level, where p-values decide most.
ALPHA = 0.05
# Statistics tie within this, relatively. A climb may stop that short of an edge.
TIE = 1e-3
# Beyond this statistic, the alternative's survey of the data may not have come near the null.
FAR_APART = 20


def compare_models(
    null: Any,
    alternative: Any,
    *,
    replicates: int = 2000,
    nuisance: str = "sup",
    initvals: InitialValues = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Test one model against another of the same data, by their calibrated likelihood ratio.

    If `null` is right, the p-value is at most α with probability at most α, up to Monte Carlo
    error and the treatment of nuisance parameters. The models need not be nested, and `null` may
    lie on an edge of `alternative`, as where a variance is zero. A small p-value refutes `null`.
    It does not show that `alternative` is right, and a large one is no evidence for `null`.

    Parameters
    ----------
    null, alternative : pymc.Model
        Their priors are ignored. They must observe the same values, under any names.
    replicates : int
        About how many data sets from `null` the p-value rests on.
    nuisance : {"sup", "plugin"}
        Whether those come from the least favourable plausible parameter of `null`, or from its
        estimate, which is the parametric bootstrap.
    initvals : dict, optional
        Starting values, each for whichever model has that variable.
    random_seed, cores, executor, progressbar
        As for `fit_im`.

    Returns
    -------
    xarray.Dataset
        The scalars ``statistic``, which is twice the gain in the maximum log-likelihood,
        ``p_value`` and its ``monte_carlo_error``.

    Raises
    ------
    ModelError
        If the models have different data, or one cannot be fitted.
    """
    size, supremum = (
        whole("replicates", replicates, 1, MOST_REPLICATES),
        one_of("nuisance", nuisance, "sup", "plugin") == "sup",
    )
    seed, resources = stream(seed_from(random_seed), "comparison"), resources_from(cores, executor)
    models = {"null": null, "alternative": alternative}
    with replicate_bar(progressbar), quiet_numerics():
        starts = _own_starts(models, initvals)
        ours, theirs = (_linked(name, model, starts[name]) for name, model in models.items())
        layout = _layout(ours, theirs)
        own, other = _piloted(ours), _estimate("alternative", theirs)
        estimate = own.estimate
        statistic = 2 * (other.maximum - estimate.maximum)
        try:
            home = other if statistic < FAR_APART else _near_null(estimate, other, theirs, layout)
            refitter = ComparisonRefitter.piloted(own, *_thorough_and_plain(home), layout)
        except SimulationError as error:
            raise ModelError(
                f"No data can be simulated at the estimate of `null` ({error}). Simplify it."
            ) from error
        root = float(np.sign(statistic) * np.sqrt(abs(statistic)))
        sampler = RacingSampler(estimate, ALPHA, size, supremum, seed, 1, observed=root)
        simulation = Simulation(refitter, resources)
        ((sample,),) = simulation.run([sampler.sample([estimate.centre[None]], size)])
    gains = sample.roots[0] * np.abs(sample.roots[0])
    p_value = (1 + np.sum(gains >= statistic - TIE * (1 + abs(statistic)))) / (1 + len(gains))
    concerns = (
        *model_concerns(null, ours),
        *model_concerns(alternative, theirs),
        *refit_concerns(simulation, theirs),
    )
    for concern in dict.fromkeys(concerns):
        warn(concern)
    noise = np.sqrt(p_value * (1 - p_value) / len(gains))
    return xr.Dataset(
        {"statistic": statistic, "p_value": p_value, "monte_carlo_error": noise},
        attrs={"replicates": len(gains), "nuisance": nuisance},
    )


def _own_starts(models: dict[str, Any], initvals: Any) -> dict[str, Any]:
    for name, model in models.items():
        if not hasattr(model, "free_RVs"):
            raise TypeError(
                f"`{name}` must be a PyMC model, not {type(model).__name__}. Pass the models "
                "themselves, and not their results."
            )
    if not isinstance(initvals, dict):
        return dict.fromkeys(models, initvals)
    named = {getattr(key, "name", key): value for key, value in initvals.items()}
    shared = {key for model in models.values() for key in model.named_vars}
    # A name that neither has goes to both, to be refused there.
    return {
        name: {k: x for k, x in named.items() if k in model.named_vars or k not in shared}
        for name, model in models.items()
    }


def _linked(name: str, model: Any, initvals: InitialValues) -> LinkedModel:
    def checked(linked: LinkedModel) -> LinkedModel:
        linked.require_faithful(linked.probes)
        require_identified(linked.problem)
        return linked

    try:
        linked = faithfully(checked, model, initvals)
    except ModelError as error:
        raise ModelError(f"In `{name}`: {error}") from error
    if linked.roles.losses:
        raise ModelError(
            f"`{name}` has a pim.Loss, and so no distribution of the data to compare. Test its "
            'parameters with pim.possibility(..., method="profile").'
        )
    return linked


def _estimate(name: str, linked: LinkedModel, starts: Sequence[Array] = ()) -> Estimate:
    try:
        estimate, converged = any_estimate(linked.problem, starts)
    except ModelError as error:
        raise ModelError(f"In `{name}`: {error}") from error
    if not converged:
        warn(
            f"The search for the maximum of `{name}` did not converge, so the p-value may be "
            "wrong. Pass `initvals` near the maximum, or reparametrise the model."
        )
    return estimate


def _piloted(linked: LinkedModel) -> Refitter:
    """Find the null's estimate; again, if its pilot comes on a higher point."""
    estimate = _estimate("null", linked)
    watcher().began(Stage.PILOT)
    if isinstance(estimate, Cells):
        return CellRefitter(estimate).piloted()
    strategy = pilot_strategy(estimate, ALPHA)
    if estimate.higher_points:
        estimate, strategy = _estimate("null", linked, estimate.higher_points), Strategy(True)
    return Refitter(estimate, (), strategy)


def _thorough_and_plain(estimate: Estimate) -> tuple[Refitter, Refitter]:
    if isinstance(estimate, Cells):
        thorough, plain = (
            CellRefitter(estimate, (), Strategy(optimism=x)) for x in (np.inf, OPTIMISMS[1])
        )
        return thorough, plain
    return Refitter(estimate, (), Strategy(True)), Refitter(estimate, (), Strategy(False))


def _near_null(null: Estimate, observed: Estimate, linked: LinkedModel, layout: Layout) -> Estimate:
    """Survey the alternative on one of the null's data sets, which shows the edges near those.

    Past an edge with no bound, as a negative binomial's at the Poisson, climbs meet rounding noise.
    """
    z = null.surface.chart.to_z(null.centre)
    raw = layout(null.surface.problem.simulate(z, 1, np.random.default_rng(0)))
    try:
        return any_estimate(linked.with_outcomes(raw).problem, [observed.z])[0]
    except ModelError:
        return observed


def _layout(ours: LinkedModel, theirs: LinkedModel) -> Layout:
    """Match each array of data by its values, and by its name where that is the same."""
    unmatched, sources = dict(enumerate(ours.data_values.items())), []
    for variable, values in theirs.data_values.items():
        equal = [k for k, (_, x) in unmatched.items() if np.array_equal(x.ravel(), values.ravel())]
        if not equal:
            break
        sources.append(max(equal, key=lambda k: unmatched[k][0].name == variable.name))
        own, own_values = unmatched.pop(sources[-1])
        if (own_values.dtype.kind == "f") != (values.dtype.kind == "f"):
            raise ModelError(
                f"One model takes {own.name} as discrete and the other as continuous, and a "
                "probability cannot be compared with a density. Use two of one kind."
            )
    if unmatched or len(sources) < len(theirs.outcomes):
        raise ModelError(
            f"The models have different data: `null` observes {ours.data_names}, and `alternative` "
            f"{theirs.data_names}. They must hold the same values in the same order, with the same "
            "rows missing and any random censoring alike. To compare scales, keep the outcome and "
            "change its distribution, as to pm.LogNormal."
        )
    return Layout(tuple(sources), tuple(array[:0] for array in theirs.outcomes))
