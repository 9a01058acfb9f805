"""Models with redundant parameters, against twins in which the redundancy is removed by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import interpolate, stats
from support import QUIET, assert_no_nan, ends, fit, mc_error

import pymc_im as pim

RNG = np.random.default_rng(0)
GROUP, X = np.arange(24) % 3, np.linspace(0, 1, 24)
Y, COUNTS = RNG.normal(GROUP), RNG.poisson(5, 6)
BASIS = interpolate.BSpline.design_matrix(X, np.r_[[0] * 4, 0.5, [1] * 4], 3).toarray()


def levels(redundant):
    b = pm.Normal("b", shape=3 + redundant)
    means = b + pm.Normal("a") if redundant else b
    pm.Deterministic("known", b[1] - b[0])
    group = pm.Data("group", GROUP)
    pm.Normal("y", means[group], pm.HalfNormal("sd"), observed=Y, shape=group.shape)


def spline(redundant):
    curve = BASIS @ pm.Normal("b", shape=5) + (pm.Normal("a") if redundant else 0)
    pm.Deterministic("known", curve[7])
    pm.Normal("y", curve, pm.HalfNormal("sd"), observed=Y)


def softmax(redundant):
    b = pm.Normal("a", shape=3) if redundant else pt.concatenate([[0], pm.Normal("b", shape=2)])
    pm.Deterministic("known", b[2] - b[1])
    pm.Categorical("y", logit_p=b, observed=COUNTS % 3)


def product(redundant):
    rate = pm.HalfNormal("a") * (pm.Beta("p", 1, 1) ** 2 if redundant else 1)
    pm.Poisson("y", pm.Deterministic("known", rate), observed=COUNTS)


def small_sum(redundant):
    rate = pm.HalfNormal("a") + (pm.HalfNormal("b") if redundant else 0)
    pm.Poisson("y", pm.Deterministic("known", rate), observed=[2, 1])


def two_means(redundant):
    mean = pm.Deterministic("known", pm.Normal("a") + (pm.Normal("b") if redundant else 0))
    effects = pm.Normal("u", mean, pm.HalfNormal("sd"), shape=6)
    pm.Poisson("y", pt.exp(effects), observed=COUNTS)


def built(kind, redundant):
    with pm.Model() as model:
        kind(redundant)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("kind", [levels, spline, softmax, product, small_sum, two_means])
def test_what_is_identified_has_the_interval_of_the_twin(kind):
    with pytest.warns(pim.IMWarning, match="do not identify .*a"):
        idata = fit(built(kind, True), replicates=0)
    expected = ends(fit(built(kind, False), replicates=0), "known")
    np.testing.assert_allclose(ends(idata, "known"), expected, atol=0.005 * np.ptp(expected))
    own = pim.summary(idata, "a").iloc[0]
    assert (
        own["lower"] == (0 if kind in (product, small_sum) else -np.inf) and own["upper"] == np.inf
    )
    assert_no_nan(idata)


def test_contrasts_and_predictions_are_students():
    model = built(levels, True)
    with pytest.warns(pim.IMWarning, match=r"b\[3\]"):
        idata = fit(model)
    means, b = np.bincount(GROUP, Y) / 8, model["b"]
    sd = np.sqrt(np.sum((Y - means[GROUP]) ** 2) / 21)
    with pytest.warns(pim.IMWarning, match="1 of the 2 elements"):
        new = pim.predict(idata, "y", data={"group": [3, 1]}, model=model, **QUIET)
    assert new["lower"][0] == -np.inf and new["upper"][0] == np.inf
    for end, centre, error in (
        (pim.interval(idata, b[2] - b[0], model=model)[1], means[2] - means[0], sd / 2),
        (new["upper"][1], means[1], sd * np.sqrt(9 / 8)),
    ):
        assert 2 * stats.t.sf((end - centre) / error, 21) == pytest.approx(
            0.1, abs=4 * mc_error(0.1, 2000)
        )
    # With b[0] or a held at zero, these would look like the features that are stored.
    assert pim.interval(idata, b[1] + 0, model=model) == (-np.inf, np.inf)
    assert np.isfinite(pim.interval(idata, b[1] + model["a"], model=model)).all()
    with pytest.warns(pim.IMWarning, match="counts as possible"):
        assert pim.necessity(idata, b[2] > -100, model=model) == 0
    point = {"a": [0, 5], "b": np.r_[means, 0] + 0.2 - [[0], [5]], "sd": 1}
    assert np.ptp(pim.contour(idata, point, model=model)) < 1e-9
    assert idata["posterior"]["a"].std() > 0


def test_a_likelihood_that_is_flat_between_jumps_is_no_redundancy():
    with pm.Model() as model:
        above = pm.Normal("x", observed=X) > pm.Normal("threshold")
        pm.Normal("y", pm.math.switch(above, pm.Normal("a"), 0), 1, observed=Y)
    with pytest.raises(pim.ModelError, match="flat in a direction that involves threshold"):
        fit(model)
