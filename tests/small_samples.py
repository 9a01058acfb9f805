"""Models whose null distributions depend on a nuisance, each with the features to ask for."""

import everyday
import numpy as np
import pymc as pm
import pytensor.tensor as pt


def background(events=1):
    """A count on a background that was measured as 3 ± 0.8."""
    with pm.Model() as model:
        level = pm.HalfFlat("background")
        pm.Poisson("count", pm.HalfFlat("signal") + level, observed=[events])
        pm.Normal("measured", level, 0.8, observed=[3.0])
    return model, ["signal"]


def two_means(sizes=(2, 10)):
    group = np.repeat([0, 1], sizes)
    y = np.random.default_rng(3).normal(group, 1 + group)
    with pm.Model() as model:
        mean, sd = pm.Flat("mean", shape=2), pm.HalfFlat("sd", shape=2)
        pm.Deterministic("difference", mean[0] - mean[1])
        pm.Normal("y", mean[group], sd[group], observed=y)
    return model, ["difference"]


def three_studies():
    with pm.Model() as model:
        effects = pm.Flat("mean") + pm.HalfFlat("sd") * pm.Normal("z", shape=3)
        pm.Normal("y", effects, [0.2, 0.3, 0.4], observed=[0.2, 0.9, 0.5])
    return model, ["mean"]


def four_clusters():
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(4), 5)
    y = rng.normal(cluster % 2 + rng.normal(size=4)[cluster])
    with pm.Model() as model:
        effects = pm.HalfFlat("sd") * pm.Normal("z", shape=4)
        mean = pm.Flat("a") + pm.Flat("effect") * (cluster % 2) + effects[cluster]
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=y)
    return model, ["effect", "sd"]


def short_series():
    y = np.cumsum(np.random.default_rng(2).normal(size=20))
    with pm.Model() as model:
        rho, start = pt.stack([pm.Flat("a"), pm.Flat("rho")]), pm.Normal.dist(0, 3)
        pm.AR("y", rho, pm.HalfFlat("sigma"), constant=True, init_dist=start, observed=y)
    return model, ["rho"]


def overdispersed():
    y = np.random.default_rng(0).negative_binomial(1.5, 0.2, 15)
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=pm.HalfFlat("mean"), alpha=pm.HalfFlat("size"), observed=y)
    return model, ["mean", "size"]


def sparse_logistic():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(25, 2))
    with pm.Model() as model:
        logit = pm.Flat("a") + x @ pm.Flat("b", shape=2)
        pm.Bernoulli("y", logit_p=logit, observed=rng.logistic(size=25) < x.sum(axis=1) - 1)
    return model, ["b"]


def five_lifetimes():
    with pm.Model() as model:
        shape, rate = pm.HalfFlat("shape"), pm.HalfFlat("rate")
        pm.Deterministic("mean", shape / rate)
        pm.Gamma("y", shape, rate, observed=[2.1, 0.7, 3.3, 1.4, 5.0])
    return model, ["shape", "mean"]


def saturation():
    dose = np.array([0.5, 1, 2, 3, 5, 8, 12])
    y = np.random.default_rng(5).normal(10 * dose / (4 + dose), 0.6)
    with pm.Model() as model:
        curve = pm.HalfFlat("top") * dose / (pm.HalfFlat("half") + dose)
        pm.Normal("y", curve, pm.HalfFlat("sigma"), observed=y)
    return model, ["top", "half"]


def bacteria():
    return everyday.bacteria(), None


MODELS = [
    background,
    two_means,
    three_studies,
    four_clusters,
    short_series,
    overdispersed,
    sparse_logistic,
    five_lifetimes,
    saturation,
    bacteria,
]
