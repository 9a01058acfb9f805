"""One simulation and refit on one core: against SciPy, iminuit, lme4 and the floor."""

import shutil
import subprocess
from pathlib import Path

import cases
import numpy as np
import pytensor
from iminuit import Minuit
from scipy.optimize import minimize
from scipy.special import chdtri
from timing import fit, geometric_mean, median_seconds, show

from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.simulation import run_task
from pymc_im.engine.replicates.statistic import LikelihoodRatio
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.queries.fitted import Access, Fitted


def opened(model):
    return Fitted(fit(model, draws=1, var_names=[], replicates=200), Access(model))


def ours(fitted, size, observed=np.nan):
    """Seconds for a refit with its simulation: as in a fit, or with no `observed`, in full."""
    ratio = LikelihoodRatio(fitted.maximiser)

    def run():
        seed = np.random.SeedSequence(0)
        point, is_exact = fitted.estimate.mle, bool(np.isnan(observed))
        run_task(ratio, [Request(point, size, seed, observed=observed, is_exact=is_exact)])

    return median_seconds(run, 7) / size


def peers(fitted, size=60):
    """Seconds for ours as in a fit, ours in full, SciPy, iminuit and the floor.

    The peers call the same log-likelihood and gradient, compiled by PyTensor for one data set.
    They start at the simulating point too, and are given their data sets at our batched cost.
    """
    problem, density, surface = (
        fitted.problem,
        fitted.linked.compiled.density,
        fitted.estimate.surface,
    )
    compiled = pytensor.function(
        [*density.inputs, *fitted.linked.fixed],
        density.outputs,
        on_unused_input="ignore",
        trust_input=True,
    )
    start, rng = surface.chart.to_z(fitted.estimate.mle), np.random.default_rng(0)
    data = problem.likelihood.prepare(problem.simulate(start, size, rng)).arrays
    rows = [
        [np.array(a[i]) for a in data] + list(fitted.linked.fixed.values()) for i in range(size)
    ]

    def cost(z, row):
        value, *gradient = compiled(*fitted.linked.space.split(np.array(z)), *row)
        return -float(value), -np.concatenate(gradient, axis=None)

    def by_scipy(row):
        return minimize(cost, start, (row,), "BFGS", jac=True).fun

    def by_minuit(row):
        minuit = Minuit(lambda z: cost(z, row)[0], start, grad=lambda z: cost(z, row)[1])
        minuit.errordef, minuit.strategy, minuit.errors = 0.5, 0, fitted.estimate.scale
        return minuit.migrad().fval

    by_scipy(rows[0])
    batch = max(200, min(2000, 2**20 // problem.cost.row_size))
    simulation = (
        median_seconds(lambda: problem.likelihood.prepare(problem.simulate(start, batch, rng)))
        / batch
    )
    replicates = surface.on(problem.simulate(start, batch, rng))
    points = (
        fitted.estimate.mle
        + 1e-3 * rng.normal(size=(batch, len(start))) @ fitted.estimate.covariance_root.T
    )
    floor = simulation + median_seconds(lambda: replicates.with_gradient(points), 7) / batch
    loops = [median_seconds(lambda f=f: list(map(f, rows))) / size for f in (by_scipy, by_minuit)]
    cut = chdtri(len(start), 0.1)
    return (
        ours(fitted, batch, cut),
        ours(fitted, batch),
        *(loop + simulation for loop in loops),
        floor,
    )


def against_loops():
    times = {}
    for name, build in cases.SIX.items():
        with quiet_numerics():
            times[name] = 1e6 * np.array(peers(opened(build())))
    times["geometric mean"] = np.apply_along_axis(geometric_mean, 0, list(times.values()))
    rows = []
    for name, (rough, full, scipy, minuit, floor) in times.items():
        both = np.array([rough, full])
        cells = [f"{a:.0f} ({b:.0f})" for a, b in (both, scipy / both, minuit / both)]
        rows.append([name, *cells, "{:.1f} ({:.1f})".format(*(both / floor))])
    header = ["model", "ours, µs", "SciPy ÷ ours", "iminuit ÷ ours", "ours ÷ floor"]
    show("One refit, as in a fit (and in full)", header, rows)


def against_lme4():
    if not shutil.which("Rscript"):
        print("\nSkipping lme4: install R and lme4 (on Debian, r-cran-lme4).")
        return
    printed = subprocess.check_output(["Rscript", Path(__file__).with_name("lme4.R")], text=True)
    rows = []
    with quiet_numerics():
        for (name, build), theirs in zip(cases.HIERARCHICAL.items(), printed.split(), strict=True):
            own = ours(opened(build()), 1000)
            rows.append([name, 1e6 * own, 1e6 * float(theirs), float(theirs) / own])
    show("One refit, hierarchical", ["model", "ours, µs", "lme4, µs", "lme4 ÷ ours"], rows)


def by_groups():
    rng, rows = np.random.default_rng(0), []
    for groups in (100, 1000):
        group = np.arange(5 * groups) // 5
        y = rng.normal(size=groups)[group] + rng.normal(size=len(group))
        model = cases.models.one_way(group, y, centred=False)
        with quiet_numerics():
            own = 1e6 * ours(opened(model), 200)
        rows.append([groups, own, own / rows[0][1] if rows else 1])
    show("One refit, by number of groups", ["groups of five", "µs", "ratio"], rows)
