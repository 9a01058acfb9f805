"""Cost against the brute-force grid, and by cores, rows and parameters."""

import resource
import subprocess
import sys
import time
import tracemalloc
from functools import partial

import cases
import everyday
import numpy as np
import pymc as pm
from timing import be_quiet, fit, median_seconds, seconds, show

import pymc_im as pim
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.likelihoods.build import link_model


def exponential():
    with pm.Model() as model:
        pm.Exponential("y", pm.HalfFlat("rate"), observed=cases.models.table("mice_survival").weeks)
    return model


def against_grid():
    """Compare errors from a precise contour, on grids that span the fit's 0.001-cut."""
    rows = []
    for name, model, length in (
        ("exponential, d = 1", exponential(), 100),
        ("gamma, d = 2", cases.models.mice(), 30),
    ):
        pilot = fit(model)
        ranges = {rv.name: pim.interval(pilot, rv.name, ci_prob=0.999) for rv in model.free_RVs}
        axes = np.meshgrid(*(np.geomspace(*ends, length) for ends in ranges.values()))
        grid = dict(zip(ranges, axes, strict=True))

        def exact(size, seed, pilot=pilot, grid=grid, model=model):
            return pim.contour(
                pilot, grid, exact=True, replicates=size, random_seed=seed, model=model
            )

        truth, fits = exact(40_000, 100), [fit(model, seed) for seed in range(10)]
        own = np.mean([np.abs(pim.contour(idata, grid, model=model) - truth) for idata in fits])
        brute = np.mean([np.abs(exact(500, seed) - truth) for seed in range(3)])
        refits = np.mean([int(idata["im"]["refits"]) for idata in fits])
        rows.append([name, refits, 500 * truth.size / refits, own, brute])
    show(
        "Against the grid",
        ["model", "our refits", "grid's ÷ ours", "our mean error", "grid's mean error"],
        rows,
    )


def by_cores():
    rows = []
    for n in (6000, 12_000):
        one, two = (
            median_seconds(lambda n=n, c=c: fit(cases.simulated_logistic(n, 5), cores=c))
            for c in (1, 2)
        )
        rows.append([f"logistic, n = {n:,}, d = 5", one, two, one / two])
    show("Cores", ["model", "one core, s", "two, s", "ratio"], rows)


def by_size():
    rows = []
    for size in ((10_000, 5), (100_000, 5), (1000, 10), (1000, 100)):
        printed = subprocess.check_output([sys.executable, __file__, *map(str, size)], text=True)
        rows.append([*size, *map(float, printed.split()[-4:])])
    show(
        "Rows and parameters",
        ["n", "d", "seconds", "refits", "peak MB, parent", "peak MB, a worker"],
        rows,
    )


def by_steps():
    rows = []
    for steps in (500, 5000):
        walk, noise = np.random.default_rng(0).normal(0, [[30], [100]], (2, steps))
        rows.append([steps, seconds(fit, everyday.local_level(1000 + walk.cumsum() + noise))])
    show("A latent random walk", ["steps", "seconds"], [*rows, ["ratio", rows[1][1] / rows[0][1]]])


def by_areas():
    rows = [[side**2, seconds(fit, cases.heavy_models.areas(side))] for side in (6, 19)]
    show("A map", ["areas", "seconds"], [*rows, ["ratio", rows[1][1] / rows[0][1]]])


@quiet_numerics()
def by_dense_latents():
    """One evaluation of the likelihood with its gradient, under a latent Gaussian process."""
    rows = []
    for size in (50, 100, 200, 500):
        x = np.arange(size) / 5
        with pm.Model() as model:
            shape = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.HalfNormal("length"))
            f = pm.gp.Latent(cov_func=shape).prior("f", x[:, None])
            counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(x)))
            pm.Poisson("y", pm.math.exp(pm.Normal("level") + f), observed=counts)
        problem = link_model(model).problem
        evaluate = partial(problem.likelihood.with_gradient, np.zeros((1, 3)), problem.observed)
        took = median_seconds(evaluate)
        tracemalloc.start()
        evaluate()
        rows.append([size, 1000 * took, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
    show("Dense latents", ["latents", "ms", "MB"], rows)


if __name__ == "__main__":
    be_quiet()
    model = cases.simulated_logistic(*map(int, sys.argv[1:]))
    began = time.perf_counter()
    refits = int(fit(model)["im"]["refits"])
    peaks = [
        resource.getrusage(who).ru_maxrss / 1024
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    ]
    print(time.perf_counter() - began, refits, *peaks)
