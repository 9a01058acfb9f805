"""The time of a check over that of the fit, and of a comparison against pbkrtest's."""

import shutil
import subprocess
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pymc as pm
from local_data import table
from timing import CORES, fit, median_seconds, show

import pymc_im as pim

REPLICATES = 2000
OPTIONS = {"cores": CORES, "progressbar": False}


def against_the_fit():
    rows = []
    for name, build in {**cases.SIX, **cases.HIERARCHICAL}.items():
        model = build()
        idata, base = fit(model), median_seconds(partial(fit, model))
        rows.append(
            [
                name,
                base,
                median_seconds(partial(pim.check_model, idata, model=model, **OPTIONS)) / base,
            ]
        )
    show("check_model", ["Model", "Fit (s)", "Check ÷ fit"], rows)


def split_plot(*factors):
    beets = table("beets")
    columns = pd.get_dummies(beets[list(factors)].astype(str), drop_first=True, dtype=float)
    design, plots = (
        np.c_[np.ones(len(beets)), columns],
        (2 * beets.block + beets.harvest).factorize()[0],
    )
    with pm.Model() as model:
        effects = pm.Normal("plot", 0, pm.HalfFlat("tau"), shape=6)
        mean = design @ pm.Flat("b", shape=design.shape[1]) + effects[plots]
        pm.Normal("sugar", mean, pm.HalfFlat("sigma"), observed=beets.sugar)
    return model


def against_pbkrtest():
    def ours():
        pair = split_plot("block", "sowing"), split_plot("block", "sowing", "harvest")
        return pim.compare_models(*pair, replicates=REPLICATES, random_seed=0, **OPTIONS)

    if not shutil.which("Rscript"):
        print("Skipping pbkrtest: install r-cran-pbkrtest.")
        return
    script = Path(__file__).with_name("pbkrtest.R")
    run = subprocess.run(
        ["Rscript", script, str(REPLICATES)], capture_output=True, text=True, check=True
    )
    (theirs, p_value), seconds = map(float, run.stdout.split()), median_seconds(ours)
    rows = [
        ["compare_models", seconds, 1, float(ours()["p_value"])],
        ["PBmodcomp", theirs, theirs / seconds, p_value],
    ]
    show("The harvest effect in the beets", ["", "Seconds", "Ratio", "p-value"], rows)
