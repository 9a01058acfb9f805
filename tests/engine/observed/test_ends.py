"""Ridges, separate pieces and false alarms, against closed forms and limiting models."""

from contextlib import nullcontext

import models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from support import assert_near, ends, fit

import pymc_im as pim
from pymc_im.engine.optimisers import simplex

CUT = stats.chi2.ppf(0.9, 1)
ORDERED = pm.distributions.transforms.ordered


def two_means(values):
    with pm.Model() as model:
        pm.Normal("y", pt.stack([pm.Flat("a"), pm.Flat("b")]), 1, observed=values)
    return model


def test_a_ratio_with_a_weak_denominator_has_fiellers_two_rays():
    model = two_means([4.0, 0.8])
    idata = fit(model, replicates=0)
    left, right = np.sort(np.roots([0.8**2 - CUT, -2 * 4 * 0.8, 4**2 - CUT]))
    pieces = pim.region(idata, model["a"] / model["b"], model=model)
    assert np.ravel(pieces) == pytest.approx([-np.inf, left, right, np.inf], rel=5e-3)
    assert pim.interval(idata, model["a"] / model["b"], model=model) == (-np.inf, np.inf)


def test_so_has_a_reciprocal():
    model = two_means([4.0, 0.8])
    pieces = pim.region(fit(model, replicates=0), 1 / model["b"], model=model)
    expected = [-np.inf, 1 / (0.8 - CUT**0.5), 1 / (0.8 + CUT**0.5), np.inf]
    assert np.ravel(pieces) == pytest.approx(expected, rel=1e-2)


def test_a_single_piece_is_the_interval_and_needs_no_model():
    idata = fit(models.normal_mean([0.4, 1.1]), replicates=0)
    assert pim.region(idata, "mu", ci_prob=0.8) == [pim.interval(idata, "mu", ci_prob=0.8)]


def test_two_peaks_in_two_dimensions_are_both_calibrated_and_drawn():

    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Normal("y", pt.stack([a**2, 0.15 * a, b]), 1, observed=[25.0, 0.6, 0.0])
    idata = fit(model, draws=1000, var_names=["a"])
    assert [np.sign(piece).tolist() for piece in pim.region(idata, "a")] == [[-1, -1], [1, 1]]
    assert 0.05 < float((idata["posterior"]["a"] < 0).mean()) < 0.5
    points = {"a": [-5.0, -5.1, 5.1, 4.85], "b": [0.0, 1.0, 1.0, 0.3]}
    exact = pim.contour(idata, points, exact=True, replicates=4000, model=model)
    assert_near(pim.contour(idata, points, model=model), exact, 4000, 1000)


@pytest.mark.parametrize("link", [pm.math.invprobit, lambda eta: 1 - pt.exp(-pt.exp(eta))])
@pytest.mark.parametrize("all_respond", [False, True])
def test_a_separated_group_leaves_the_limiting_model(link, all_respond):
    x, y = np.linspace(-1, 1, 8), np.array([1, 0, 2, 1, 3, 2, 4, 3])
    flag = np.r_[np.zeros(8), 1, 1, 1]
    with pm.Model() as limiting:
        pm.Binomial("y", 4, link(pm.Flat("a") + pm.Flat("b") * x), observed=y)
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("b") * np.r_[x, 0, 1, -1] + pm.Flat("c") * flag
        pm.Binomial("y", 4, link(eta), observed=np.r_[y, [4 * all_respond] * 3])
    with pytest.warns(pim.IMWarning, match="estimate of c is infinite"):
        idata = fit(model, replicates=0)
    assert np.isinf(ends(idata, "c")[int(all_respond)])
    expected = pim.summary(fit(limiting, replicates=0))[["lower", "upper"]]
    np.testing.assert_allclose(
        pim.summary(idata).loc[["a", "b"], ["lower", "upper"]], expected, atol=2e-3
    )


@pytest.mark.slow
def test_an_unused_bottom_level_is_a_ridge_in_two_coordinates():
    x = np.linspace(-2, 2, 30)
    y = np.digitize(x + np.random.default_rng(1).logistic(size=30), [-1, 1])

    def build(extra):
        with pm.Model() as model:
            cuts = pm.Normal("c", np.arange(2 + extra), transform=ORDERED)
            pm.OrderedLogistic("y", pm.Flat("b") * x, cuts, observed=y + extra, compute_p=False)
        return model

    with pytest.warns(pim.IMWarning, match=r"estimate of c\[0\] is infinite"):
        rows = pim.summary(fit(build(1), replicates=0))[["lower", "upper"]].to_numpy()
    assert rows[0, 0] == -np.inf
    np.testing.assert_allclose(
        rows[1:], pim.summary(fit(build(0), replicates=0))[["lower", "upper"]], atol=5e-3
    )


TIMES = np.arange(1.0, 9)
GROWTH = np.array([0.52, 0.95, 1.57, 1.93, 2.51, 2.88, 3.47, 3.86])


def growth(unit=1.0):
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Flat("A") * -pt.expm1(-pm.HalfFlat("k") * TIMES * unit), 0.1, observed=GROWTH
        )
    return model


def growth_height(a, k):
    return stats.norm.logpdf(GROWTH, a * -np.expm1(-k * TIMES), 0.1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_hypotheses_along_a_curved_ridge(unit):
    model = growth(unit)
    with pytest.warns(pim.IMWarning, match="do not bound A"):
        idata = fit(model, replicates=0)
    assert (ends(idata, "A")[1], ends(idata, "k")[0]) == (np.inf, 0)
    top, a, k = float(idata["im"]["max_log_likelihood"]), model["A"], model["k"] * unit
    line = stats.norm.logpdf(GROWTH, TIMES * (TIMES @ GROWTH) / (TIMES @ TIMES), 0.1).sum()
    at_line = stats.chi2.sf(2 * (top - line), 2)
    for far in (a > 1e9, a > 1e15, k < 1e-12):
        assert pim.possibility(idata, far, model=model) == pytest.approx(at_line, abs=3e-3)
    # On the ridge, both of these hold only between A = 500 and about 5,000.
    best = optimize.minimize_scalar(lambda k: -growth_height(500, k), (5e-4, 1e-3, 2e-3))
    both = pim.possibility(idata, (a > 500) & (k > 1e-4), model=model)
    assert both == pytest.approx(stats.chi2.sf(2 * (top + best.fun), 2), abs=3e-3)


@pytest.mark.filterwarnings("ignore::pymc_im.IMWarning")
@pytest.mark.parametrize(
    "build",
    [
        growth,
        lambda: models.logistic(np.arange(8), np.arange(8) > 3),
        lambda: models.gamma([1.0, 2.5, 0.4]),
    ],
)
def test_a_smooth_likelihood_needs_no_simplex(build, monkeypatch):
    searched = []
    original = simplex._nelder_mead
    monkeypatch.setattr(simplex, "_nelder_mead", lambda *a: searched.append(a) or original(*a))
    fit(build(), replicates=200)
    assert not searched


@pytest.mark.filterwarnings("ignore:Another seed")
@pytest.mark.parametrize("mirrored", [False, True])
def test_simulated_betas_stay_off_their_edges(mirrored):
    y = np.array([1e-9, 0.3, 2e-14, 1e-4, 0.02, 1e-12, 0.7, 3e-7])
    with pm.Model() as model:
        shapes = pm.HalfNormal("a"), 1.0
        pm.Beta("y", *(shapes[::-1] if mirrored else shapes), observed=1 - y if mirrored else y)
    with pytest.warns(pim.IMWarning, match="round to the edge") if mirrored else nullcontext():
        idata = fit(model)
    assert int(idata["im"]["failed_refits"]) == 0
    # Minus a log y is exponential, so a times its total is gamma.
    total = -np.log(y).sum()
    covered = np.diff(stats.gamma.cdf(ends(idata, "a") * total, len(y)))[0]
    assert covered > 0.9 - 4 * np.sqrt(0.09 / 2000)


def test_a_hypothesis_on_two_features_where_the_likelihood_is_far_from_quadratic():
    model = growth()
    with pytest.warns(pim.IMWarning, match="do not bound A"):
        idata = fit(model, replicates=0)
    # Each bound alone meets the ridge, and together they do not, so the maximum is at their corner.
    a = 60
    k = 1.015 * optimize.minimize_scalar(lambda k: -growth_height(a, k), (1e-3, 1e-2, 0.1)).x
    drop = float(idata["im"]["max_log_likelihood"]) - growth_height(a, k)
    found = pim.possibility(idata, (model["A"] > a) & (model["k"] > k), model=model)
    assert found == pytest.approx(stats.chi2.sf(2 * drop, 2), abs=3e-3)
