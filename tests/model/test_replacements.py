"""Idioms that cannot be simulated: the printed code must give the same likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import fit

import pymc_im as pim

RNG = np.random.default_rng(0)
X, EVENTS = RNG.normal(size=30), 3 * RNG.weibull(1.5, 30)
LIMITS = RNG.uniform(2, 6, 30)


def weibull():
    censored, values = EVENTS > LIMITS, np.minimum(EVENTS, LIMITS)
    shape, scale = pm.HalfNormal("shape"), pm.HalfNormal("scale")
    yield {"censored": censored, "values": values}
    pm.Weibull("y", shape, scale, observed=values[~censored])
    pm.Potential("rest", -((values[censored] / scale) ** shape))


def regression():
    censored, values = EVENTS > LIMITS, np.log(np.minimum(EVENTS, LIMITS))
    mu, sd = pm.Normal("a") + pm.Normal("b") * X, pm.HalfNormal("sd")
    yield {"censored": censored, "values": values, "mu": mu}
    pm.Normal("y", mu[~censored], sd, observed=values[~censored])
    pm.Potential("rest", pt.log1mexp(pm.logcdf(pm.Normal.dist(mu[censored], sd), values[censored])))


def split_inputs():
    censored, values = EVENTS > LIMITS, np.minimum(EVENTS, LIMITS)
    a, b = pm.Normal("a"), pm.Normal("b")
    yield {"censored": censored, "values": values, "lam": pt.exp(a + b * X)}
    pm.Exponential("y", pt.exp(a + b * X[~censored]), observed=values[~censored])
    pm.Potential("rest", -pt.exp(a + b * X[censored]) * values[censored])


def detection_limit():
    mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
    yield {"values": np.maximum(EVENTS, 1.5)}
    pm.LogNormal("y", mu, sd, observed=EVENTS[EVENTS > 1.5])
    pm.Potential("rest", np.sum(EVENTS <= 1.5) * pm.logcdf(pm.LogNormal.dist(mu, sd), 1.5))


def both_sides():
    mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
    yield {"values": np.clip(X, -0.5, 1)}
    pm.Normal("y", mu, sd, observed=X[(X > -0.5) & (X < 1)])
    pm.Potential("low", np.sum(X <= -0.5) * pm.logcdf(pm.Normal.dist(mu, sd), -0.5))
    pm.Potential("high", np.sum(X >= 1) * pt.log1mexp(pm.logcdf(pm.Normal.dist(mu, sd), 1)))


def rewritten(idiom, message):
    (call,) = (line.strip() for line in str(message).splitlines() if line.startswith("    "))
    with pm.Model() as model:
        names = next(idiom())
        exec(call, {"pm": pm, "pim": pim, **model.named_vars, **names})
    return model


def built(idiom):
    with pm.Model() as model:
        list(idiom())
    return model


def likelihood(model):
    point = {
        value.name: 0.3 + k / 10 + np.zeros(value.type.shape)
        for k, value in enumerate(model.value_vars)
    }
    return model.datalogp.eval(point, mode="FAST_COMPILE")


@pytest.mark.parametrize("idiom", [weibull, regression, split_inputs, detection_limit, both_sides])
def test_censoring_in_a_potential_is_given_its_call(idiom):
    with pytest.raises(pim.ModelError, match="-censored rows of y") as refusal:
        fit(model := built(idiom))
    assert likelihood(rewritten(idiom, refusal.value)) == pytest.approx(likelihood(model))


def imputed_beyond_a_limit():
    mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
    yield {"values": np.minimum(X, 0.5), "lower": None, "upper": 0.5}
    pm.Normal("y", mu, sd, observed=X[X < 0.5])
    beyond = pm.distributions.transforms.Interval(0.5, None)
    pm.Normal("high", mu, sd, shape=int(np.sum(X >= 0.5)), default_transform=beyond)


def test_rows_imputed_beyond_a_limit_are_given_their_call():
    with pytest.warns(pim.IMWarning, match="high looks like censored rows of y") as caught:
        fit(built(imputed_beyond_a_limit), replicates=0)
    mle = fit(rewritten(imputed_beyond_a_limit, caught[0].message), replicates=0)["mle"]
    expected = stats.norm.fit(stats.CensoredData.right_censored(np.minimum(X, 0.5), X >= 0.5))
    assert [float(mle["mu"]), float(mle["sd"])] == pytest.approx(expected, abs=1e-3)


def lagged():
    series = np.cumsum(X)
    a, rho, sd = pm.Normal("a"), pm.Normal("rho", shape=2), pm.HalfNormal("sd")
    yield {"series": series}
    pm.Normal("y", a + rho[0] * series[1:-1] + rho[1] * series[:-2], sd, observed=series[2:])


def test_a_lagged_outcome_is_given_its_autoregression():
    with pytest.warns(pim.IMWarning, match="pm.AR") as caught:
        before = fit(built(lagged), replicates=0)
    after = fit(rewritten(lagged, caught[0].message), replicates=50)
    np.testing.assert_allclose(after["mle"]["rho"], before["mle"]["rho"], atol=1e-5)


def test_interval_censoring_has_the_estimate_of_scipy():
    visits = np.where(np.random.default_rng(1).random((30, 4)) < 0.2, np.nan, [1.0, 2, 3, 5])
    lower = np.where(visits < EVENTS[:, None], visits, 0).max(axis=1)
    upper = np.where(visits >= EVENTS[:, None], visits, np.inf).min(axis=1)
    with pm.Model() as model:
        law = pm.Weibull.dist(pm.HalfNormal("shape"), pm.HalfNormal("scale"))
        with pytest.raises(ValueError, match="not two visits in a row"):
            pim.IntervalCensored("y", law, visits=[1, 2, 3, 5], lower=lower, upper=upper)
        pim.IntervalCensored("y", law, visits=visits, lower=lower, upper=upper)
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.interval_censored(lower, upper), floc=0
    )
    estimates = fit(model, replicates=100)["mle"]
    np.testing.assert_allclose([estimates["shape"], estimates["scale"]], [shape, scale], rtol=1e-3)
