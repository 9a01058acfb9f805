"""What each special path gains: the CPU time of a default fit without it, over that with it.

A path stays only if it gains 5% on some model. Name paths to measure only those.
"""

import multiprocessing
import sys
import time
from unittest import mock

import cases
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special
from timing import be_quiet, fit, show

from pymc_im.compiler import arithmetic, density, program
from pymc_im.compiler.rules import elementwise, layout
from pymc_im.discrete import screening
from pymc_im.engine.calibration import samples
from pymc_im.engine.observed import search
from pymc_im.engine.replicates import batch, pilot, workers
from pymc_im.likelihoods import build, compiled, plain
from pymc_im.likelihoods.latent import conditional, derivatives, elimination, joint, laplace

# The machine's own speed can change by half, so any smaller gain is timed again.
REPEATS, PLAIN_GAIN = 3, 1.5
LOGISTIC, NEGATIVE_BINOMIAL = "logistic, n = 1,000, d = 10", "crabs negative binomial"


def censored_gamma():
    with pm.Model() as model:
        gamma = pm.Gamma.dist(pm.HalfNormal("shape", 5), pm.HalfNormal("rate", 5))
        y = np.minimum(np.random.default_rng(0).gamma(3, size=20), 4)
        pm.Censored("y", gamma, None, 4, observed=y)
    return model


def long_change_point():
    return cases.discrete_models.change_point(
        np.random.default_rng(0).poisson(np.repeat([3, 2.4], 250))
    )


def long_loop():
    with pm.Model() as model:
        options = {"n_steps": 900, "non_sequences": pm.HalfNormal("k"), "return_updates": False}
        path = pytensor.scan(lambda x, k: x - k * x / 1000, outputs_info=pt.ones(()), **options)
        pm.Normal("y", path[[299, 599, 899]], 0.05, observed=[0.75, 0.52, 0.43])
    return model


MODELS = {
    "coal": cases.discrete_models.coal,
    "change point, n = 500": long_change_point,
    "a loop of 900 steps": long_loop,
    **cases.SIX,
    **cases.HIERARCHICAL,
    "lynx": cases.EVERYDAY["lynx"],
    "faithful": cases.EVERYDAY["faithful"],
    **{name: cases.EVERYDAY[name] for name in ("Theoph", "topo", "grouseticks")},
    "censored gamma": censored_gamma,
    "solar cycle": cases.heavy_models.solar_cycle,
    "areas": cases.heavy_models.areas,
    "1,600 areas": lambda: cases.heavy_models.areas(40),
    "one binomial": lambda: cases.models.binomial(3, 15),
    "logistic, n = 100,000, d = 5": lambda: cases.simulated_logistic(100_000, 5),
}
LONG = list(MODELS)[-1]
FEWER_REPLICATES = {LONG: 20, "sleepstudy": 300, "faithful": 300, "censored gamma": 0}
FEWER_REPLICATES |= {
    "Theoph": 0,
    "solar cycle": 0,
    "areas": 0,
    "1,600 areas": 0,
    "grouseticks": 300,
    "topo": 300,
    "coal": 300,
    "change point, n = 500": 200,
    "a loop of 900 steps": 200,
}


def replaced(owner, name, value):
    return lambda: mock.patch.object(owner, name, value)


def rules(**plain):
    return lambda: mock.patch.dict(elementwise._BY_NAME, plain)


def nothing(*_):
    return None


def keeping_temporaries(steps, memory, execute=program._execute):
    execute([(*step[:3], []) for step in steps], memory)


# How to switch each path off, and a model that takes it.
PATHS = {
    "tables by column": (replaced(layout, "SHORT_AXIS", 0), "faithful"),
    "long axis contiguous": (replaced(program, "LONG_AXIS", np.inf), LONG),
    "freed memory kept": (replaced(workers, "_keep_freed_memory", nothing), LOGISTIC),
    "temporaries freed": (replaced(program, "_execute", keeping_temporaries), NEGATIVE_BINOMIAL),
    "branches folded": (replaced(density, "fold_branches", list), LOGISTIC),
    "sure checks dropped": (replaced(density, "drop_sure_checks", list), LOGISTIC),
    "exponentials shared": (replaced(density, "share_exponentials", list), LOGISTIC),
    "counts tabulated": (rules(GammaLn=special.gammaln, Psi=special.digamma), NEGATIVE_BINOMIAL),
    "switch by lookup": (rules(Switch=np.where), LOGISTIC),
    "one-way switches": (replaced(elementwise, "FEWEST_GUARDED", np.inf), "grouseticks"),
    "maps in strips": (replaced(elimination, "STAGE_COST", 1e12), "1,600 areas"),
    "maps vectorised": (replaced(density, "maps_as_arrays", list), "lynx"),
    "repeats shared": (replaced(batch, "MOST_HASHED", 0), "one binomial"),
    "early stopping": (replaced(pilot, "ROUGH_TOLERANCES", ()), LOGISTIC),
    "seeds unrolled": (replaced(derivatives, "MOST_UNROLLED", 0), "cbpp"),
    "arithmetic factored": (replaced(arithmetic, "ARITHMETIC", ()), "Theoph"),
    "derivatives unguarded": (replaced(joint, "unguarded", lambda total: total), "Theoph"),
    "blocks of wide graphs": (replaced(plain, "WIDE_STEP", np.inf), "topo"),
    "modes from home": (replaced(laplace.LaplaceLikelihood, "warm_started", lambda _, own, *rest: own), "Theoph"),
    "no gradient by series": (replaced(compiled, "FEW_PARAMETERS", 0), "censored gamma"),
    "control variates": (replaced(samples, "WORTHWHILE", np.inf), LOGISTIC),
    "cells screened": (replaced(screening, "MOST_FORMS", 0), "coal"),
    "further centres": (replaced(screening, "MOST_CENTRES", 0), "change point, n = 500"),
    "loops on Numba": (replaced(build, "CALLS_WORTH_COMPILING", np.inf), "a loop of 900 steps"),
    "brief fits": (replaced(search, "COSTLY_WORK", np.inf), "Theoph"),
    "Gram products": (replaced(joint, "gram_products", lambda outputs, _: outputs), "solar cycle"),
    "sums kept apart": (replaced(conditional, "FEWEST_IN_TOTAL", np.inf), "areas"),
}  # fmt: skip


def cpu_seconds(job):
    """Time one fit in a process of its own, since the allocator remembers."""
    path, name = job
    if path:
        PATHS[path][0]().start()
    model = MODELS[name]()
    fit(cases.models.normal_mean([0.0]), cores=1, replicates=0)
    began = time.process_time()
    fit(model, cores=1, replicates=FEWER_REPLICATES.get(name, 2000))
    return time.process_time() - began


def run(paths):
    """Time each pair once, and repeat those of the paths whose gain is not yet plain."""
    pairs, best = [(path, PATHS[path][1]) for path in paths], {}

    def ratio(pair):
        return best[pair] / best["", pair[1]]

    open_pairs = pairs
    # One at a time, or a fit that happens to run alone would look quicker.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for _ in range(REPEATS):
            jobs = sorted(
                {*open_pairs, *(("", name) for _, name in open_pairs)}, key=lambda j: j[::-1]
            )
            for job, seconds in zip(jobs, pool.map(cpu_seconds, jobs, 1), strict=True):
                best[job] = min(seconds, best.get(job, np.inf))
            open_pairs = [pair for pair in pairs if ratio(pair) <= PLAIN_GAIN]
    rows = [[*pair, best["", pair[1]], ratio(pair)] for pair in pairs]
    show("Special paths", ["path", "model", "with it, s", "without ÷ with"], rows)


if __name__ == "__main__":
    be_quiet()
    run(sys.argv[1:] or list(PATHS))
