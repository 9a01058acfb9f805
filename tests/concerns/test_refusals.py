"""Models and arguments that get an error or a warning that names the cause."""

import logging
import re

import models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import fit, quick

import pymc_im as pim

X, Y = models.regression_data(12)
GROUP = np.arange(12) % 3
COUNTS = np.array([3, 0, 2, 5, 1, 4, 2, 7, 3, 1, 0, 6])


def normal(mean, y=Y):
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def with_potential():
    normal(mu := pm.Normal("mu"))
    pm.Potential("tilt", -(mu**2))


REFUSED = {
    "one value": (lambda: normal(pm.Normal("mu"), [1.3]), "unbounded.*sigma"),
    "equal values": (lambda: normal(pm.Normal("mu"), [2.0] * 5), "unbounded.*sigma"),
    "equal zeros": (lambda: normal(pm.Normal("mu"), [0.0] * 5), "unbounded.*sigma"),
    "perfect line": (lambda: normal(pm.Normal("a") + pm.Normal("b") * X, 0.3 + 1.7 * X), "unbounded.*sigma"),
    "equal gamma": (lambda: pm.Gamma("y", pm.HalfNormal("a"), pm.HalfNormal("b"), observed=[2.5] * 6), "unbounded"),
    "negative count": (lambda: pm.Poisson("y", pm.HalfNormal("mu"), observed=[1, -2, 3]), "y are outside its support: the value -2 at index 1"),
    "fraction": (lambda: pm.Poisson("y", pm.HalfNormal("mu"), observed=[1, 1.5, 3]), "y is discrete.*1.5"),
    "fraction in Data": (lambda: pm.Poisson("y", pm.HalfNormal("mu"), observed=pm.Data("d", [1, 2.5])), "y is discrete.*2.5"),
    "too many successes": (lambda: pm.Binomial("y", 3, pm.Beta("p", 1, 1), observed=4), "y are outside its support"),
    "infinite outcome": (lambda: normal(pm.Normal("mu"), [1, np.inf, 2]), "data of y hold NaN or infinite"),
    "nan covariate": (lambda: normal(pm.Normal("b") * np.r_[X[:-1], np.nan]), "NaN or infinite values, in row 11"),
    "infinite covariate": (lambda: normal(pm.Normal("b") * pm.Data("x", np.r_[np.inf, X[1:]])), "input x holds NaN or infinite"),
    "infinite covariate in a logit": (lambda: pm.Bernoulli("y", logit_p=pm.Normal("b") * np.r_[np.inf, X[1:]], observed=Y > -9), "NaN or infinite"),
    "no rows": (lambda: normal(pm.Normal("mu"), np.empty(0)), "y has no rows"),
    "nothing observed": (lambda: pm.Normal("mu"), "no observed variable"),
    "nothing free": (lambda: pm.Normal("y", observed=Y), "no free variable"),
    "potential": (with_potential, "Potential tilt"),
    "no simulator": (lambda: pm.CustomDist("y", pm.Normal("mu"), logp=lambda v, mu: -((v - mu) ** 2), observed=Y), "y has no simulator"),
    "no logp": (lambda: pm.CustomDist("y", pm.Normal("mu"), random=lambda mu, rng, size: rng.normal(mu, 1, size), observed=Y), "log-density of y"),
    "minibatch": (lambda: pm.Normal("y", pm.Normal("mu"), observed=pm.Minibatch(Y, batch_size=4), total_size=12), "y uses pm.Minibatch"),
    "a column of outcomes": (lambda: normal(pm.Normal("b") * X, Y[:, None]), r"shape \(12, 1\).*ravel"),
    "a column in Data": (lambda: normal(pm.Normal("b") * pm.Data("x", X), pm.Data("d", Y[:, None])), r"shape \(12, 1\).*ravel"),
    "simulator": (lambda: pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, 1, size), params=[pm.Normal("mu")], observed=Y), "pm.Simulator, which has no likelihood"),
    "frequency weights": (lambda: pm.Potential("w", COUNTS * pm.logp(pm.Normal.dist(pm.Normal("mu")), Y)), "frequency weights, repeat each row"),
    "too many parameters": (lambda: normal(pm.Normal("b", shape=10**10).sum()), "10,000,000,001 parameters, most of them in b"),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_refused(case):
    build, message = REFUSED[case]
    with pm.Model() as model:
        build()
    with pytest.raises(pim.ModelError, match=message):
        quick(model)


def custom(logp, random):
    pm.CustomDist("y", pm.Normal("mu"), logp=logp, random=random, observed=Y)


def normal_logp(value, mu):
    return pm.logp(pm.Normal.dist(mu, 2), value)


def censored(limits):
    pm.Censored("y", pm.Normal.dist(pm.Normal("mu"), 2), lower=None, upper=limits, observed=Y)


WARNED = {
    "outcome as input": (lambda: pm.Poisson("y", pt.exp(pm.Normal("b") * COUNTS / 7.0), observed=COUNTS), "repeats the observed values of y"),
    "lagged outcome": (lambda: normal(pm.Normal("b") * Y[:-1], Y[1:]), "repeats the observed values of y"),
    "lag in a matrix": (lambda: normal(pm.Data("X", np.c_[X[2:], Y[:-2]]) @ pm.Normal("b", shape=2), Y[2:]), "input X repeats"),
    "limits from the outcome": (lambda: censored(np.where(GROUP == 0, Y, np.inf)), "limits of y.*RandomCensored"),
    "limits beside the outcome": (lambda: censored(np.where(GROUP == 0, Y, Y + 1)), "limits of y"),
    "shifted simulator": (lambda: custom(normal_logp, lambda mu, rng, size: rng.normal(mu + 0.2, 2, size)), "simulator of y disagrees.*mu"),
    "wide simulator": (lambda: custom(normal_logp, lambda mu, rng, size: rng.normal(mu, 3, size)), "simulator of y disagrees"),
    "weights": (lambda: custom(lambda v, mu: (1 + GROUP) * normal_logp(v, mu), lambda mu, rng, size: rng.normal(mu, 2, size)), "disagrees.*frequency weights, repeat"),
}  # fmt: skip


@pytest.mark.parametrize("case", WARNED)
def test_warned(case):
    build, message = WARNED[case]
    with pm.Model() as model:
        build()
    with pytest.warns(pim.IMWarning) as caught:
        idata = quick(model)
    assert caught.pop(pim.IMWarning).filename.endswith("support.py")
    assert re.search(message, idata["im"].attrs["warnings"])


def test_limits_fixed_by_design_are_not_mistaken_for_the_outcome():
    limits = np.where(GROUP == 0, 1.0, 3.0)
    with pm.Model() as model:
        pm.Censored(
            "y",
            pm.Normal.dist(pm.Normal("mu"), 2),
            lower=None,
            upper=limits,
            observed=np.minimum(Y, limits),
        )
    assert quick(model)["im"].attrs["warnings"] == "[]"


def test_taking_the_shape_from_the_data_is_not_reusing_the_outcome():
    with pm.Model() as model:
        outcome = pm.Data("outcome", Y)
        pm.Normal("y", pm.Normal("mu") * pt.ones(outcome.shape), observed=outcome)
    assert quick(model)["im"].attrs["warnings"] == "[]"


def test_an_unused_variable_is_left_out():
    with pm.Model() as model:
        normal(pm.Normal("mu"))
        pm.Deterministic("twice", 2 * pm.Poisson("spare", 3))
    with pytest.warns(pim.IMWarning, match="spare feeds no likelihood"):
        idata = quick(model)
    assert set(idata["posterior"].data_vars) == {"mu", "sigma"}


def test_failed_refits_are_counted_conservatively_and_reported():
    def random(mu, rng, size):
        return rng.normal(mu, 2, size) + (np.nan if rng.random() < 0.05 else 0)

    with pm.Model() as model:
        custom(normal_logp, random)
    with pytest.warns(pim.IMWarning, match="refits of simulated y failed"):
        idata = fit(model, replicates=1000)
        far = pim.contour(idata, {"mu": 50.0}, exact=True, model=model)
    assert far == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 1000))


def test_tuning_that_does_not_converge_is_reported():
    with pytest.warns(pim.IMWarning, match="did not converge in 1 iterations"):
        quick(models.normal_mean(Y), family=pim.families.Gaussian(start=5, max_iterations=1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"alpha": 1.5}, ValueError, "alpha"),
        ({"draws": 0}, ValueError, "draws"),
        ({"chains": 1.5}, TypeError, "chains"),
        ({"replicates": -1}, ValueError, "replicates"),
        ({"replicates": 5}, ValueError, "cannot resolve"),
        ({"family": "gausian"}, ValueError, "'gaussian'"),
        ({"nuisance": "max"}, ValueError, "'sup' or 'plugin'"),
        ({"replicate": 10}, TypeError, "Did you mean 'replicates'"),
        ({"var_names": ["nu"]}, KeyError, "'nu' is unknown. Choose from mu"),
        ({"initvals": {"nu": 1}}, ValueError, "'nu'"),
        ({"initvals": {"mu": [1, 2]}}, ValueError, "shape"),
        ({"random_seed": "a"}, TypeError, "random_seed"),
        ({"executor": 3}, TypeError, "get_executor"),
        ({"backend": "fortran"}, ValueError, "backend"),
        ({"draws": 10**12}, pim.ModelError, "limit is 500,000,000"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        fit(models.normal_mean(Y), **options)


def test_a_huge_deterministic_is_not_stored_by_default(caplog):
    with pm.Model() as model:
        normal(mu := pm.Normal("mu"))
        pm.Deterministic("per_row", mu * np.linspace(0, 1, 200_000))
    with caplog.at_level(logging.INFO, "pymc"):
        idata = fit(model, draws=2000, replicates=0)
    assert "per_row" not in idata["posterior"]
    assert "Not stored, being too large: per_row" in caplog.text
