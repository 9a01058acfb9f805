"""`compare_models`: the calibrated likelihood-ratio test between two models."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.checking.comparison import linked_models, piloted_comparison
from pymc_im.concerns.fitting import model_concerns, refit_concerns
from pymc_im.engine.calibration.bootstrap import over_all_parameters
from pymc_im.engine.calibration.exact import ExactTest, greatest_chance
from pymc_im.engine.calibration.nuisance import Search
from pymc_im.engine.calibration.plausible import PlausibleSet
from pymc_im.engine.core.p_values import monte_carlo_p_value, tie_margin
from pymc_im.engine.replicates.comparison import Comparison
from pymc_im.engine.replicates.continuous import ContinuousMaximiser
from pymc_im.engine.replicates.listing import listing_of
from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.simulation import Simulation, stream
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.errors import warn
from pymc_im.model.starts import InitialValues
from pymc_im.progress.bar import replicate_bar
from pymc_im.settings import MOST_REPLICATES, RandomSeed, one_of, resources_from, seed_from, whole

ALPHA = 0.05  # nuisance values are searched as for a fit at this level, where p-values decide most
TIE = 1e-3  # statistics tie within this, relatively: a climb may stop that short of an edge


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
    size = whole("replicates", replicates, 1, MOST_REPLICATES)
    supremum = one_of("nuisance", nuisance, "sup", "plugin") == "sup"
    seed, resources = stream(seed_from(random_seed), "comparison"), resources_from(cores, executor)
    models = {"null": null, "alternative": alternative}
    with replicate_bar(progressbar), quiet_numerics():
        ours, theirs = linked_models(models, initvals)
        comparison, statistic = piloted_comparison(ours, theirs, ALPHA)
        simulation = Simulation(resources)
        p_value, count = _listed_p_value(comparison, statistic, supremum), 0
        if np.isnan(p_value):
            estimate, root = comparison.estimate, np.sign(statistic) * np.sqrt(abs(statistic))
            search = Search(Request(estimate.mle, size, seed), ALPHA, root, (1,))
            procedure = over_all_parameters(estimate, [search], [estimate.mle[None]], supremum)
            ((sample,),) = simulation.run(comparison, [procedure])
            gains, count = sample.roots[1] * np.abs(sample.roots[1]), len(sample.roots[1])
            p_value = monte_carlo_p_value(gains, statistic, tie_margin(statistic, TIE))
    concerns = (
        *model_concerns(null, ours),
        *model_concerns(alternative, theirs),
        *refit_concerns(simulation, theirs),
    )
    for concern in dict.fromkeys(concerns):
        warn(concern)
    noise = np.sqrt(p_value * (1 - p_value) / count) if count else 0.0
    return xr.Dataset(
        {"statistic": statistic, "p_value": p_value, "monte_carlo_error": noise},
        attrs={"replicates": count, "nuisance": nuisance},
    )


def _listed_p_value(comparison: Comparison, statistic: float, supremum: bool) -> float:
    """Return the exact p-value, or NaN if the data sets cannot be listed."""
    own, estimate = comparison.maximiser, comparison.estimate
    if not (isinstance(own, ContinuousMaximiser) and isinstance(comparison.other, type(own))):
        return np.nan
    if (listing := listing_of(own, other=comparison.other_heights)) is None:
        return np.nan
    test = ExactTest(listing, PlausibleSet(estimate), ALPHA, supremum)
    roots = np.concatenate([comparison.evaluate([], [own])[0].roots for own in listing.in_full()])
    counted = ~(roots * np.abs(roots) < statistic - tie_margin(statistic, TIE))
    chances = listing.evaluated(test.candidates(estimate.mle[None])[0])[1]
    return float(greatest_chance(counted[None], chances[None])[0])
