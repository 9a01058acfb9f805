"""The paper's studies that need a precise reference or a timing: `table` and `poisson`."""

import sys
from pathlib import Path

import cases
import numpy as np
import pymc as pm
from timing import CORES, be_quiet, fit, sample, seconds, show

import pymc_im as pim

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from brute_force import correlation_statistic  # noqa: E402
from correlation import correlation_model, simulate_pairs  # noqa: E402
from crabs import TRUTH, poisson_model, study_design  # noqa: E402

GRID = np.linspace(-0.99, 0.99, 100)


def precise_laws(rows, rng, size=100_000):
    """Sorted statistics at each grid point, from the two sums of squares that are sufficient."""
    nulls = []
    for rho in GRID:
        plus, minus = np.sqrt([[1 + rho], [1 - rho]] * rng.chisquare(rows, (2, size)) / rows / 2)
        pairs = np.stack([plus + minus, plus - minus], axis=-1)[:, None]
        nulls.append(np.sort(rows * correlation_statistic(pairs, rho)))
    return nulls


def table():
    rng, rows = np.random.default_rng(0), []
    for n in (10, 50, 100, 200):
        nulls, distances = precise_laws(n, rng), []
        with correlation_model(simulate_pairs(n, rng)) as model:
            for seed in range(100):
                pm.set_data({"pairs": (pairs := simulate_pairs(n, rng))})
                observed = [correlation_statistic(pairs, rho) for rho in GRID]
                truth = [
                    1 - np.searchsorted(law, t) / len(law)
                    for law, t in zip(nulls, observed, strict=True)
                ]
                fits = [
                    fit(model, seed, draws=1, family=family, var_names=[])
                    for family in ("gaussian", "likelihood")
                ]
                distances.append(
                    [np.trapezoid(np.abs(pim.contour(f, {"ρ": GRID}) - truth), GRID) for f in fits]
                )
        rows.append([n, *np.mean(distances, axis=0)])
    show("Table 1: mean L1 distance", ["n", "gaussian", "likelihood"], rows)


def poisson():
    crabs = cases.models.table("crabs")
    model, hypotheses = study_design(crabs)
    options, studies = {"random_seed": 0, "cores": CORES, "progressbar": False, "model": model}, []
    times = [
        seconds(
            lambda v=v: studies.append(pim.calibrate(TRUTH, hypotheses, var_names=v, **options))
        )
        for v in (None, [])
    ]
    levels = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75])
    rows = [
        [
            f"{name}, {label}",
            *np.mean(studies[0][key].sel(hypothesis=name).to_numpy()[:, None] <= levels, axis=0),
        ]
        for key, label in (("possibility", "IM"), ("posterior_probability", "Bayes"))
        for name in hypotheses
    ]
    show("Example 5: share of 500 data sets at or below α", ["hypothesis", *levels], rows)
    Path("output").mkdir(exist_ok=True)
    pim.plot_calibration(studies[0]).figure.savefig("output/calibration.png", dpi=110)

    chosen = crabs[["weight_kg", "width_cm"]].sample(25, random_state=0).to_numpy()
    design, rng = (chosen - chosen.mean(0)) / chosen.std(0), np.random.default_rng(0)
    counts = rng.poisson(np.exp(1 + design @ TRUTH["θ"][1:]), (11, 25))
    loops = [
        500 * np.mean([seconds(sample, poisson_model(design, y), 0, sampler) for y in counts][1:])
        for sampler in ("pymc", "nutpie")
    ]
    rows = [
        [name, t, t / loops[0], t / loops[1]]
        for name, t in zip(("default", "`var_names=[]`"), times, strict=True)
    ]
    show("Example 5: time", ["study", "seconds", "÷ 500 calls of NUTS", "÷ 500 of nutpie"], rows)


if __name__ == "__main__":
    be_quiet()
    for name in sys.argv[1:] or ("table", "poisson"):
        {"table": table, "poisson": poisson}[name]()
