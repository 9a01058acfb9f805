"""Costly models: where a fit's time and evaluations go, beside one plain climb to the maximum."""

import time
from collections import Counter
from unittest import mock

import cases
import numpy as np
from scipy import optimize
from timing import fit, show
from whole_fit import against_nutpie, limited

from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.engine.stages import Stage, Watcher
from pymc_im.likelihoods.build import link_model
from pymc_im.model.starts import starting_points

MODELS = {build.__name__: build for build in cases.heavy_models.MODELS}


class Stopwatch(Watcher):
    """Counts the seconds of each stage, and the evaluations that this process makes in it."""

    def __init__(self):
        self.seconds, self.rows = Counter(), Counter()
        self.stage, self.since = Stage.GRAPHS, time.perf_counter()

    def expect(self, *_):
        pass

    def began(self, stage):
        now = time.perf_counter()
        self.seconds[self.stage] += now - self.since
        self.stage, self.since = stage, now

    def evaluated(self, rows):
        self.rows[self.stage] += rows


@quiet_numerics()
def plain_climb(model):
    """Return the seconds and evaluations of L-BFGS-B, on our likelihood and from our start."""
    linked = link_model(model)
    problem, start = linked.problem, np.nan_to_num(starting_points(model, linked.space, None)[0])

    def descent(z):
        value, gradient = problem.likelihood.with_gradient(z[None], problem.observed)
        return -value[0], -gradient[0]

    descent(start)
    began = time.perf_counter()
    count = optimize.minimize(descent, start, jac=True, method="L-BFGS-B").nfev
    return time.perf_counter() - began, count


def stages(replicates):
    """A fit with replicates runs on one core, so that all its evaluations are counted."""
    rows = []
    for name, build in MODELS.items():
        climb, count = plain_climb(build())
        model, watch, cores = build(), Stopwatch(), 1 if replicates else 2
        with mock.patch("pymc_im.fit.Forecast", return_value=watch):
            idata, total = limited(fit, model, replicates=replicates, cores=cores)
        watch.began(None)
        cells = [f"{watch.seconds[stage]:.1f} ({watch.rows[stage]:,})" for stage in Stage]
        total = f"over {total}" if idata is None else total
        rows.append([name, f"{climb:.2f} ({count})", total, *cells])
    header = ["model", "one climb", "whole fit", *(stage.name.lower() for stage in Stage)]
    show(f"Seconds (and evaluations) at replicates={replicates}", header, rows)


def whole():
    against_nutpie("Costly models", MODELS, 1)
