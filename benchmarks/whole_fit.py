"""The default `fit_im` against `pm.sample`, with a warm and with an empty compile cache."""

import os
import signal
import subprocess
import sys
import tempfile
import time

import cases
import numpy as np
import pymc as pm
from timing import be_quiet, fit, geometric_mean, sample, seconds, show

import pymc_im as pim
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.queries.exact_marginals import exact_marginal
from pymc_im.queries.fitted import Access, Fitted

ALL = {**cases.SIX, **cases.EVERYDAY}
METHODS = {"im": fit, "pymc": sample}
# The models for which `fit_im` makes machine code, and so has a cache to fill.
COMPILED = ("Indometh", "epidemic")
# A run is stopped after this many seconds. Its ratio, and the mean, are then bounds.
LIMIT = 60


def brute_force(idata, model):
    """Return the contour at the first interval's ends, simulated there with no shortcut."""
    label, row = next(pim.summary(idata).iterrows())
    with quiet_numerics():
        fitted = Fitted(idata, Access(model))
        ends = row[["lower", "upper"]].to_numpy(float)[:, None]
        contour = exact_marginal(fitted, [fitted.features.scalar(label)], ends, "profile")[0]
    return "{:.3f}, {:.3f}".format(*contour)


def limited(function, *arguments, **options):
    """Return a result and its seconds; after `LIMIT`, no result."""
    # Unlike an error, an interrupt is never taken for a failed evaluation.
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    began = time.perf_counter()
    signal.alarm(LIMIT)
    try:
        return function(*arguments, **options), time.perf_counter() - began
    # PyMC's sampler turns an interrupt into other errors.
    except (KeyboardInterrupt, Exception):
        if time.perf_counter() - began < LIMIT - 1:
            raise
        return None, LIMIT
    finally:
        signal.alarm(0)


def against_nutpie(title, models, repeats):
    """Time both on a newly built model, in turn, after a run that fills the compile cache."""
    rows = []
    for name, build in models.items():
        pm.sample(5, tune=5, model=build(), nuts_sampler="nutpie", progressbar=False)
        if name in COMPILED:
            fit(build(), draws=1, replicates=0)
        times = []
        for seed in range(repeats):
            idata, ours = limited(fit, model := build(), seed)
            times.append([ours, seconds(sample, build(), seed, "nutpie")])
        ours, theirs = np.median(times, axis=0)
        details = ["", "not finished"]
        if idata is not None:
            details = [int(idata["im"]["simulated_datasets"]), brute_force(idata, model)]
        rows.append([name, ours, theirs, ours / theirs, *details])
        print(*rows[-1], file=sys.stderr)
    mean = ["geometric mean", "", "", geometric_mean([row[3] for row in rows]), "", ""]
    header = ["model", "`fit_im`, s", "nutpie, s", "÷ nutpie", "data sets", "contour at the ends"]
    show(title, header, [*rows, mean])


def warm():
    against_nutpie("Six small models", cases.SIX, 3)


def everyday():
    against_nutpie("Everyday models", cases.EVERYDAY, 1)


def change_point():
    """NUTS cannot run alone here, so `pm.sample` adds Metropolis steps. It runs once unmeasured."""
    build = cases.discrete_models.coal
    sample(build())
    times = [[seconds(fit, build(), k), seconds(sample, build(), k)] for k in range(5)]
    ours, theirs = np.median(times, axis=0)
    show(
        "Coal change point",
        ["`fit_im`, s", "`pm.sample`, s", "ratio"],
        [[ours, theirs, ours / theirs]],
    )


def cold():
    rows = []
    for name in ALL:
        times = []
        for method in ("im", "pymc"):
            with tempfile.TemporaryDirectory() as cache:
                empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
                command = [sys.executable, __file__, name, method]
                printed = subprocess.check_output(command, env={**os.environ, **empty}, text=True)
                times.append(float(printed.split()[-1]))
        rows.append([name, *times, times[0] / times[1]])
        print(*rows[-1], file=sys.stderr)
    mean = ["geometric mean", "", "", geometric_mean([row[3] for row in rows])]
    show("Empty cache, new process", ["model", "`fit_im`, s", "NUTS, s", "÷ NUTS"], [*rows, mean])


if __name__ == "__main__":
    be_quiet()
    # Building is timed too, since it can be the first thing to need the compiler.
    print(min(limited(lambda: METHODS[sys.argv[2]](ALL[sys.argv[1]]()))[1], LIMIT))
