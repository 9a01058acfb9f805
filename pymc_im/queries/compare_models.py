"""`compare_models`: the calibrated likelihood-ratio test between two models."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.checking.comparison import linked_models, piloted_comparison
from pymc_im.concerns.fitting import model_concerns, refit_concerns
from pymc_im.engine.calibration.halving import SuccessiveHalving
from pymc_im.engine.core.p_values import monte_carlo_p_value, tie_margin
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
        estimate, root = comparison.estimate, float(np.sign(statistic) * np.sqrt(abs(statistic)))
        sampler = SuccessiveHalving(estimate, ALPHA, size, supremum, seed, 1, observed=root)
        simulation = Simulation(resources)
        ((sample,),) = simulation.run(comparison, [sampler.sample([estimate.mle[None]], size)])
    gains = sample.kept * np.abs(sample.kept)
    p_value = monte_carlo_p_value(gains, statistic, tie_margin(statistic, TIE))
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
