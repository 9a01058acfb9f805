"""Reference values and helpers that the tests share."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
from local_data import data_folder

import pymc_im as pim
from pymc_im.likelihoods.build import link_model

TESTS = Path(__file__).parent
# The environment of a child process that imports these helpers.
WITH_HELPERS = {**os.environ, "PYTHONPATH": str(TESTS)}
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@cache
def reference():
    return json.loads((data_folder() / "reference.json").read_text())


def fit(model, draws=100, **options):
    options = {"random_seed": 1, "progressbar": False, "cores": 1, "chains": 2, **options}
    return pim.fit_im(draws, model=model, **options)


def quick(model, **options):
    """A fit for tests of the estimate, which the number of replicates does not affect."""
    return fit(model, **{"replicates": 200, **options})


def mc_error(probability, *sizes):
    """The standard error of a difference of Monte Carlo proportions with these sample sizes."""
    level = np.clip(probability, 2 / min(sizes), 1 - 2 / min(sizes))
    return np.sqrt(level * (1 - level) * sum(1 / size for size in sizes))


def assert_near(estimate, truth, *sizes):
    """Assert that Monte Carlo proportions are within four standard errors of the truth."""
    gap = np.abs(np.asarray(estimate) - truth)
    assert np.all(gap <= 4 * mc_error(truth, *sizes) + 1 / min(sizes)), (estimate, truth)


def ends(idata, label, **options):
    return pim.summary(idata, **options).loc[label, ["lower", "upper"]].to_numpy(float)


def assert_no_nan(idata):
    for name in ("posterior", "mle", "contour", "im"):
        for variable in idata[name].data_vars.values():
            if variable.dtype.kind == "f":
                assert not np.isnan(variable).any(), (name, variable.name)
    assert all(np.isfinite(v).all() for v in idata["posterior"].data_vars.values())


def binomial_contour(successes, trials, p):
    """The exact contour, by summing over all outcomes."""
    from scipy.stats import binom

    counts, p = np.arange(trials + 1), np.atleast_1d(p)[:, None]
    ratio = binom.logpmf(counts, trials, p) - binom.logpmf(counts, trials, counts / trials)
    worse = ratio <= ratio[:, [successes]] + 1e-9
    return np.sum(binom.pmf(counts, trials, p) * worse, axis=1)


def work_at_zero(model, options=None):
    problem = link_model(model, options).problem
    return problem.likelihood.work(np.zeros(problem.dimension), problem.observed)
