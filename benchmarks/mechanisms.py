"""What the dear mechanisms buy: each with and without. Name sections to run only those.

`special_paths.py` times those that only save CPU time.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from unittest import mock

import cases
import numpy as np
import pymc as pm
from faults.designs import DESIGNS
from faults.trials import build, generated
from timing import CORES, be_quiet, fit, seconds, show

import pymc_im as pim
from pymc_im.engine.calibration import design, null
from pymc_im.engine.geometry import surface
from pymc_im.engine.observed.tracing import refinement, tracer
from pymc_im.inference import supremum

models, SEEDS, EXACT_SIZE = cases.models, range(4), 20_000
BLENDED = {
    "O-rings": models.orings,
    "meta-analysis": models.meta_analysis,
    "gamma, n = 3": lambda: models.gamma([0.4, 1.1, 3.0]),
}


def penalised_mean(**weights):
    with pm.Model() as model:
        pim.Penalty("penalty", mean := pm.Flat("mean"), **weights)
        pm.Normal("y", mean, 1, observed=[1.2])
    return model


def contour_errors(builders, without, grid=None):
    """The joint contour's root mean square error at some draws, and the data sets that it took."""
    for name, builder in builders.items():
        model, errors = builder(), []
        idata = fit(model, draws=8, var_names=[])
        points = grid or {rv.name: idata["posterior"][rv.name].to_numpy() for rv in model.free_RVs}
        exact = pim.contour(idata, points, exact=True, replicates=EXACT_SIZE, model=model)
        for patch in (nullcontext(), without):
            with patch:
                fits = [fit(model, seed, draws=1, var_names=[], cores=1) for seed in SEEDS]
            found = np.array([pim.contour(own, points, model=model) for own in fits])
            errors.append(np.sqrt(np.mean((found - exact) ** 2)))
            errors.append(np.mean([own["im"]["simulated_datasets"] for own in fits]))
        yield name, *errors


def point_by_point():
    def at_ends(profile, *rest):
        return profile, (yield from design._close_in_on_ends(profile, *rest))

    builders = {"ridge": lambda: penalised_mean(l2=3), "lasso": lambda: penalised_mean(l1=2)}
    rows = contour_errors(
        builders,
        mock.patch.object(design, "_point_by_point", at_ends),
        {"mean": np.linspace(-1.05, 2.95, 21)},
    )
    show(
        "Point by point: the contour's error",
        ["model", "with", "data sets", "without", "data sets"],
        rows,
    )


def kriging():
    def interpolating(points, _):
        return np.array([1 / len(point.statistics) for point in points])

    rows = contour_errors(BLENDED, mock.patch.object(null, "_nugget", interpolating))
    show(
        "A fitted nugget: the contour's error",
        ["model", "with", "data sets", "interpolating", "data sets"],
        rows,
    )


def polish():
    rows = []
    for name, builder in BLENDED.items():
        with builder() as model:
            idata, found = fit(model), []
            claims = [
                side * rv > side * end
                for rv in model.free_RVs
                for level in (0.8, 0.95, 0.99)
                for side, end in zip(
                    (-1, 1), pim.interval(idata, rv.name, ci_prob=level), strict=True
                )
            ]
            without = mock.patch.object(supremum, "POLISH_STEPS", ())
            for patch in (nullcontext(), without):
                with patch:
                    found.append(np.array([pim.possibility(idata, claim) for claim in claims]))
        worst = np.argmax(found[0] - found[1])
        rows.append([name, found[0][worst], found[1][worst]])
    show("Random polish: the possibility that it moves most", ["model", "with", "without"], rows)


def threads():
    model, times = cases.simulated_logistic(100_000, 5), []
    for patch in [nullcontext(), mock.patch.object(surface, "LONG_ROW", np.inf)] * 3:
        with patch:
            times.append(seconds(fit, model, replicates=0, draws=100))
    ours, alone = np.reshape(times, (-1, 2)).min(axis=0)
    show("Threads", ["model", "with, s", "without ÷ with"], [["n = 100,000", ours, alone / ours]])


def no_fits(_, path, *rest):
    return tracer.Job(path, np.empty(0), np.empty((0, 0)), np.empty(0))


RULES = {
    "lower bounds from other profiles": (tracer.Tracer, "_contradicted", no_fits),
    "starts from neighbours": (tracer.Tracer, "_from_neighbours", no_fits),
    "further starts at the ends": (tracer.Tracer, "_ends", lambda *_: []),
    "further starts beyond the ends": (tracer.Tracer, "_beyond", lambda *_: np.empty(0)),
    "ridges through infinity": (tracer, "wrapped", lambda _: []),
    "plateaus sealed": (tracer, "seal", lambda _: None),
    "nodes at kinks": (refinement, "_has_kink", lambda *_: False),
    "nodes at the usual ends": (refinement, "_usual_ends", lambda *_: np.empty(0)),
}
# An end has moved if it has by this share of the interval's width, or of its own size.
MOVED = 0.02


def ends_by_rule(name, seed):
    """Return for each rule whether, without it, some end moves inwards, and some outwards."""
    model, found = build(generated(name, seed)[0])[0], []
    for rule in (None, *RULES.values()):
        with mock.patch.object(*rule) if rule else nullcontext():
            try:
                table = pim.summary(fit(model, replicates=0, draws=1, cores=1))
            except pim.ModelError:
                return np.zeros((len(RULES), 2), bool)
        found.append(table[["lower", "upper"]].to_numpy() * [-1, 1])
    ends, others = found[0], np.array(found[1:])
    widths = ends.sum(axis=1, keepdims=True)
    allowed = MOVED * np.where(np.isinf(widths), np.abs(np.nan_to_num(ends, posinf=0)), widths)
    return np.array([others < ends - allowed, others > ends + allowed]).any(axis=(2, 3)).T


def tracing(seeds=(30_001,)):
    jobs = [(name, seed) for seed in seeds for name in DESIGNS]
    with ProcessPoolExecutor(CORES) as pool:
        counts = np.sum(list(pool.map(ends_by_rule, *zip(*jobs, strict=True))), axis=0)
    rows = [[rule, *own] for rule, own in zip(RULES, counts, strict=True)]
    show(f"Tracing {len(jobs)} data sets, without a rule", ["rule", "narrower", "wider"], rows)


if __name__ == "__main__":
    be_quiet()
    warnings.simplefilter("ignore", pim.IMWarning)
    sections = {f.__name__: f for f in (point_by_point, kriging, polish, threads, tracing)}
    for section in sys.argv[1:] or sections:
        sections[section]()
