"""Coverage and width of 90% intervals over 1,000 data sets. Name designs to run only those."""

import sys

import cases
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from timing import CORES, be_quiet, show

import pymc_im as pim

DATASETS = 1000
COVARIATE = np.linspace(-1.5, 1.5, 20)


def gamma():
    with cases.models.gamma(np.arange(1.0, 11)) as model:
        pm.Deterministic("mean", model["shape"] * model["scale"])
    return model, {"shape": 3, "scale": 2}, ["shape", "mean"]


def logistic():
    return cases.logistic(np.c_[np.ones(20), COVARIATE], np.arange(20) % 2), {"b": [0.3, 1]}, ["b"]


def negative_binomial():
    with pm.Model() as model:
        mean, size = pt.exp(pm.Normal("log_mean", 0, 10)), pm.HalfNormal("size", 10)
        pm.NegativeBinomial("y", mu=mean, alpha=size, observed=np.arange(20) % 7)
    return model, {"log_mean": np.log(5), "size": 2}, ["log_mean", "size"]


def two_means():
    group = np.repeat([0, 1], [3, 20])
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 10, shape=2), pm.HalfNormal("sd", 10, shape=2)
        pm.Deterministic("difference", mean[0] - mean[1])
        pm.Normal("y", mean[group], sd[group], observed=np.zeros(23))
    return model, {"mean": [0, 0], "sd": np.sqrt([5, 1])}, ["difference"]


def dyestuff():
    truth = {"intercept": 1527.5, "sd_batch": 37.26, "sigma": 49.51}
    return cases.HIERARCHICAL["Dyestuff"](), truth, ["intercept"]


def early_growth():
    time = np.arange(1.0, 11)
    with pm.Model() as model:
        mean = pm.HalfNormal("asymptote", 20) * -pt.expm1(-pm.HalfNormal("rate", 1) * time)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=time)
    return model, {"asymptote": 10, "rate": 0.04, "sigma": 0.2}, ["asymptote"]


def four_clusters():
    cluster = np.repeat(np.arange(4), 5)
    with pm.Model() as model:
        effects = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=4)
        mean = pm.Normal("a", 0, 10) + pm.Normal("effect", 0, 10) * (cluster % 2) + effects[cluster]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.zeros(20))
    return model, {"a": 0, "effect": 1, "sd": 1, "sigma": 1}, ["effect"]


def three_studies():
    with pm.Model() as model:
        effects = pm.Normal("mean", 0, 10) + pm.HalfNormal("sd", 2) * pm.Normal("z", shape=3)
        pm.Normal("y", effects, [0.2, 0.3, 0.4], observed=np.zeros(3))
    return model, {"mean": 0.5, "sd": 0.5}, ["mean"]


def autoregression():
    with pm.Model() as model:
        rho, start = pt.stack([pm.Normal("a"), pm.Normal("rho")]), pm.Normal.dist(0, 3)
        pm.AR(
            "y", rho, pm.HalfNormal("sigma"), constant=True, init_dist=start, observed=np.zeros(20)
        )
    return model, {"a": 0, "rho": 0.95, "sigma": 1}, ["rho"]


def quick_autoregression():
    return autoregression()


def lasso(count=50):
    """The paper's Example 8. Only the joint contour is studied."""
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=count)
        pim.Penalty("lasso", theta, l1=np.sqrt(np.log(count)))
        pm.Normal("x", theta, 1, observed=np.zeros(count))
    return model, {"theta": 5.0 * (np.arange(count) < count // 10)}, []


def change_point(late=1.0):
    model = cases.discrete_models.change_point(np.ones(40, int))
    return model, {"k": 15, "early": 3, "late": late}, ["k", "early", "late"]


def faint_change():
    return change_point(2.0)


def occupancy():
    return cases.summed_models.occupancy(sites=30, visits=3), {"psi": 0.6, "p": 0.35}, ["psi", "p"]


TEXTBOOK = gamma, logistic, negative_binomial, two_means, dyestuff
AWKWARD = early_growth, four_clusters, three_studies, autoregression, quick_autoregression, lasso
DISCRETE = change_point, faint_change, occupancy
DESIGNS = {design.__name__: design for design in TEXTBOOK + AWKWARD + DISCRETE}
# Fewer replicates keep the slowest designs to minutes. They also weaken the search over nuisance
# values, on which the autoregression depends, so it is run both ways.
QUICK = early_growth, four_clusters, three_studies, quick_autoregression, lasso, *DISCRETE


def replicates_of(name):
    return 200 if DESIGNS[name] in QUICK else 2000


def run(name):
    model, truth, wanted = DESIGNS[name]()
    options = {"random_seed": 0, "cores": CORES, "progressbar": False, "target_accept": 0.9}
    options["bayes"] = DESIGNS[name] in TEXTBOOK
    options["replicates"] = replicates_of(name)
    study = pim.calibrate(truth, datasets=DATASETS, var_names=wanted, model=model, **options)
    covered, width = study["covered"].mean("dataset").T, study["width"].median("dataset").T
    rows = [
        [
            str(label),
            *(
                f"{100 * c:.1f}% ({w:.3g})"
                for c, w in zip(shares.values, widths.values, strict=True)
            ),
        ]
        for label, shares, widths in zip(study["parameter"].values, covered, width, strict=True)
    ]
    show(f"{name}: coverage (median width)", ["feature", *study["method"].values], rows)
    counts = [int((study["failure"][:, 0] != "").sum()), int((study["divergences"] > 0).sum())]
    show(f"{name}: failures", ["IM failed", "NUTS diverged"], [counts])


if __name__ == "__main__":
    be_quiet()
    for name in sys.argv[1:] or DESIGNS:
        run(name)
