"""Timing and printing that the benchmarks share."""

import logging
import statistics
import time
import warnings
from itertools import chain

import numpy as np
import pymc as pm

import pymc_im as pim

CORES = 2


def be_quiet():
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="pytensor|pymc\\.|arviz|numba")


def seconds(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def median_seconds(function, repeats=3):
    return statistics.median(seconds(function) for _ in range(repeats))


def fit(model, seed=0, **options):
    options = {"cores": CORES, "progressbar": False, **options}
    return pim.fit_im(model=model, random_seed=seed, **options)


def sample(model, seed=0, sampler="pymc"):
    options = {"cores": CORES, "progressbar": False, "nuts_sampler": sampler}
    return pm.sample(model=model, random_seed=seed, **options)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def show(title, header, rows):
    """Print a Markdown table."""

    def cell(value):
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    print(f"\n## {title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(cell, row)), "|", flush=True)
