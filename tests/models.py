"""Models of the reference data sets, and small synthetic ones."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from support import table


def crabs(prior_sd=10.0, negative_binomial=False):
    data = table("crabs")
    design = np.c_[np.ones(len(data)), data.weight_kg, data.width_cm]
    with pm.Model(coords={"term": ["intercept", "weight", "width"]}) as model:
        b = pm.Normal("b", 0, prior_sd, dims="term")
        mean = pt.exp(pm.Data("X", design) @ b)
        if negative_binomial:
            theta = pm.HalfNormal("theta", 5)
            pm.NegativeBinomial("y", mu=mean, alpha=theta, observed=data.satellites)
        else:
            pm.Poisson("y", mean, observed=data.satellites)
    return model


def chloracetic():
    data = table("chloracetic")
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 0, 10), pm.Normal("slope", 0, 50)
        eta = intercept + slope * data.dose.to_numpy()
        pm.Binomial("y", n=data.mice.to_numpy(), logit_p=eta, observed=data.deaths)
    return model


def logistic(x, y):
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 0, 10), pm.Normal("slope", 0, 10)
        pm.Bernoulli("y", logit_p=intercept + slope * np.asarray(x), observed=y)
    return model


def orings():
    data = table("orings")
    return logistic(data.temperature_f, data.any_damage)


def gamma(values, prior=pm.HalfNormal):
    with pm.Model() as model:
        shape, scale = prior("shape", 10), prior("scale", 10)
        pm.Gamma("y", alpha=shape, beta=1 / scale, observed=values)
    return model


def mice(**options):
    return gamma(table("mice_survival").weeks, **options)


def binomial(successes, trials):
    with pm.Model() as model:
        pm.Binomial("y", trials, pm.Beta("p", 1, 1), observed=successes)
    return model


def regression(x, y):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10)
        pm.Normal("y", a + b * x, pm.HalfNormal("sigma", 5), observed=y)
    return model


def regression_data(rows=8):
    rng = np.random.default_rng(3)
    x = np.linspace(-1, 2, rows)
    return x, 1 + 2 * x + rng.normal(size=rows)


def normal_mean(values, sigma=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), sigma, observed=values)
    return model


def correlation(pairs):
    with pm.Model() as model:
        rho = pm.Uniform("rho", -1, 1)
        pm.MvNormal("y", np.zeros(2), pt.stack([[1.0, rho], [rho, 1.0]]), observed=pairs)
    return model


def multinomial(counts):
    with pm.Model() as model:
        pm.Multinomial("y", sum(counts), pm.Dirichlet("p", np.ones(len(counts))), observed=counts)
    return model
