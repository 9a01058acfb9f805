"""Halve and double each of the calibration's options, and see how far the 90% ends move.

Every fit has one seed. A change in what is simulated still redraws some of the noise, so each group
also shows how far another seed moves the ends. Name options to try only those.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields
from functools import cache

import cases
import numpy as np
import pymc as pm
from mechanisms import penalised_mean
from scipy.special import ndtri
from snapshot import COUNTS
from timing import CORES, be_quiet, fit, show

import pymc_im as pim
from pymc_im.engine.options import OPTIONS

models, awkward = cases.models, cases.awkward_models


def decay():
    x = np.linspace(0.2, 3, 7)
    with pm.Model() as model:
        curve = pm.HalfFlat("height") * pm.math.exp(-pm.HalfFlat("rate") * pm.Data("x", x))
        y, shape = np.random.default_rng(0).gamma(3, 4 * np.exp(-x)), pm.HalfFlat("shape")
        mean = pm.Deterministic("curve", curve)
        pm.Gamma("y", shape, shape / mean, observed=y, shape=curve.shape)
    return model


def intervals(build, **options):
    def run(model, seed):
        table = pim.summary(fit(model, seed, cores=1, draws=1, **options))
        return table[["lower", "upper"]].to_numpy()

    return cache(build), run


def joint(build, name):
    def run(model, seed):
        idata = fit(model, seed, cores=1, draws=1, var_names=[])
        return np.array([pim.interval(idata, name, method="joint", model=model)])

    return cache(build), run


def predictions(name):
    def run(model, seed):
        idata, new = fit(model, seed, cores=1, draws=1, var_names=[]), {"x": np.linspace(0, 4, 12)}
        found = pim.predict(idata, name, data=new, model=model, cores=1, progressbar=False)
        return np.c_[found["lower"], found["upper"]]

    return cache(decay), run


META, BINOMIAL = intervals(models.meta_analysis), intervals(lambda: models.binomial(3, 15))
GAMMA = intervals(lambda: models.gamma([2.1, 0.7, 3.3, 1.4, 5.0]))
LOGISTIC = intervals(lambda: cases.simulated_logistic(300, 4))
LASSO, NEW_ROWS = intervals(lambda: penalised_mean(l1=2)), predictions("y")
# The cases that reach each run of options, by the first of them.
GROUPS = {
    "evidence": [META, intervals(models.gehan)],
    "cut_factor": [NEW_ROWS],
    "lines": [META, intervals(models.gehan)],
    "free_lines": [NEW_ROWS],
    "reach": [META, intervals(models.orings)],
    "visible_peak": [intervals(awkward.aliased_wave, replicates=500)],
    "guiding_share": [META, BINOMIAL],
    "ahead_factor": [intervals(awkward.unsaturated_enzyme, var_names=["K"], replicates=500), META],
    "steep_fall": [LASSO],
    "inner_root": [META, BINOMIAL],
    "disagreement": [META, GAMMA, BINOMIAL],
    "points_per_coordinate": [joint(models.meta_analysis, "mean")],
    "control_step": [LOGISTIC],
    "pilot_size": [LOGISTIC, META],
    "sampled_rows": [predictions("curve")],
    "negligible": [intervals(lambda: cases.discrete_models.change_point(COUNTS), var_names=["k"])],
    "unlike": [predictions("curve")],
}


def group_of(name):
    names = [field.name for field in fields(OPTIONS)]
    return next(own for own in names[names.index(name) :: -1] if own in GROUPS)


@cache
def usual(case, seed=0):
    return case[1](case[0](), seed)


def shift(case, ends):
    """The largest move of a finite end, in standard errors as the interval's width gives them."""
    own = usual(case)
    widths = np.diff(own, axis=1)
    errors = np.where(np.isfinite(widths), widths / 2, np.abs(own).min(axis=1, keepdims=True))
    with np.errstate(invalid="ignore"):
        return np.nanmax(np.where(own == ends, 0, np.abs(own - ends) / errors)) * ndtri(0.95)


def effects(name):
    value, group, found = getattr(OPTIONS, name), GROUPS[group_of(name)], []
    noise = max(shift(case, usual(case, seed)) for case in group for seed in (1, 2))
    for factor in (1 / 2, 2):
        # The options are frozen, and only this process sees the change.
        vars(OPTIONS)[name] = round(value * factor) if isinstance(value, int) else value * factor
        found.append(max(shift(case, case[1](case[0](), 0)) for case in group))
    vars(OPTIONS)[name] = value
    return name, value, *found, noise


if __name__ == "__main__":
    be_quiet()
    warnings.simplefilter("ignore", pim.IMWarning)
    with ProcessPoolExecutor(CORES) as pool:
        rows = pool.map(effects, sys.argv[1:] or [field.name for field in fields(OPTIONS)])
        show(
            "Ends moved, in standard errors",
            ["option", "value", "halved", "doubled", "seeds"],
            rows,
        )
