"""The default `fit_im` against `pm.sample`, with a warm and with an empty compile cache."""

import os
import subprocess
import sys
import tempfile

import cases
import numpy as np
from timing import be_quiet, fit, geometric_mean, sample, seconds, show

import pymc_im as pim

METHODS = {
    "im": fit,
    "pymc": sample,
    "nutpie": lambda model, seed=0: sample(model, seed, "nutpie"),
}
HEADER = ["model", "`fit_im`, s", "NUTS, s", "nutpie, s", "÷ NUTS", "÷ nutpie"]


def with_ratios(name, times):
    return [name, *times, times[0] / times[1], times[0] / times[2]]


def mean_row(rows):
    return ["geometric mean", "", "", "", *(geometric_mean([r[k] for r in rows]) for k in (4, 5))]


def compare(models, repeats, replicates):
    """Time each method on a newly built model, in turn, after one run that fills the cache."""
    rows = []
    for name, build in models.items():
        times = [
            [seconds(run, build(), seed) for run in METHODS.values()] for seed in range(repeats + 1)
        ]
        model = build()
        checked = pim.check(fit(model), replicates=replicates, model=model)
        errors = np.abs(checked["approximate"] - checked["exact"])
        rows.append(
            [
                *with_ratios(name, np.median(times[1:], axis=0)),
                float(errors.mean()),
                float(errors.max()),
            ]
        )
    return rows


def warm():
    rows = compare(cases.SIX, 3, 4000)
    show("Warm cache", [*HEADER, "mean error", "largest error"], [*rows, [*mean_row(rows), "", ""]])


def hierarchical():
    models = {name: cases.HIERARCHICAL[name] for name in ("sleepstudy", "cbpp")}
    show("Hierarchical models", [*HEADER, "mean error", "largest error"], compare(models, 1, 1000))


def cold():
    rows = []
    for name in cases.SIX:
        times = []
        for method in ("im", "pymc"):
            with tempfile.TemporaryDirectory() as cache:
                empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
                command = [sys.executable, __file__, name, method]
                printed = subprocess.check_output(command, env={**os.environ, **empty}, text=True)
                times.append(float(printed.split()[-1]))
        rows.append([name, *times, times[0] / times[1]])
    mean = ["geometric mean", "", "", geometric_mean([row[3] for row in rows])]
    show("Empty cache, new process", [*HEADER[:3], HEADER[4]], [*rows, mean])


if __name__ == "__main__":
    be_quiet()
    # Building is timed too, since it can be the first thing to need the compiler.
    print(seconds(lambda: METHODS[sys.argv[2]](cases.SIX[sys.argv[1]]())))
