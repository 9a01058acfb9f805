"""Listed data sets, and their exact contours, against enumeration in SciPy."""

from itertools import product

import models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import xlogy
from support import binomial_contour, fit

import pymc_im as pim
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.queries.fitted import Access

GRID = np.linspace(1e-6, 1 - 1e-6, 2001)


def listing_for(model):
    with Access(model).opened(fit(model, replicates=0, var_names=[])) as fitted:
        return fitted.fit.listing, fitted.estimate


def tosses():
    pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=np.arange(40) % 5 == 0)
    return 41


def two_arms():
    arm = np.arange(24) % 2
    pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=2)[arm], observed=np.arange(24) % 3 == 0)
    return 13**2


def rows_of_votes():
    pm.Multinomial("y", [3, 4], pm.Dirichlet("p", np.ones(3)), observed=[[1, 1, 1], [2, 1, 1]])
    return 8 * 9 // 2


def categories():
    pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=[0, 1, 2, 2, 1, 0])
    return 7 * 8 // 2


@pytest.mark.parametrize("build", [tosses, two_arms, rows_of_votes, categories])
@quiet_numerics()
def test_data_sets_with_one_sufficient_statistic_make_one_class(build):
    with pm.Model() as model:
        count = build()
    listing, estimate = listing_for(model)
    assert 0.7 * count < len(listing) <= count
    assert listing.evaluated(estimate.mle[None])[1].sum() == pytest.approx(1, abs=1e-7)


def continuous():
    pm.Normal("y", pm.Flat("mean"), 1, observed=[1.0, 2.0])


def too_many():
    pm.Poisson("y", pm.HalfFlat("rates", shape=6), observed=[20, 30, 25, 40, 22, 31])


def with_a_normal_latent():
    logit = pm.Flat("a") + pm.HalfFlat("sd") * pm.Normal("z", shape=3)
    pm.Binomial("y", 4, logit_p=logit, observed=[0, 2, 4])


@pytest.mark.parametrize("build", [continuous, too_many, with_a_normal_latent])
def test_other_models_are_not_listed(build):
    with pm.Model() as model:
        build()
    assert listing_for(model)[0] is None


@pytest.mark.parametrize(("successes", "trials"), [(0, 9), (3, 15), (11, 12), (20, 60)])
def test_a_binomials_contour_has_its_jumps_and_is_never_under_them(successes, trials):
    model, points = models.binomial(successes, trials), GRID[1:-1:7]
    idata, exact = fit(model), binomial_contour(successes, trials, points)
    marginal = pim.marginal(idata, "p")
    stored = np.interp(points, marginal["value"], marginal["contour"])
    assert np.all(stored > 0.99 * exact - 1e-4)
    assert np.mean(np.abs(stored - exact)) < 2e-3
    np.testing.assert_allclose(pim.contour(idata, {"p": points}, model=model), exact, atol=2e-3)
    assert pim.summary(idata).equals(pim.summary(fit(model, random_seed=2)))


def difference_p_values(y, trials, difference):
    """Return the plug-in p-value and its supremum over all nuisance values."""
    counts = np.array(list(product(*(range(n + 1) for n in trials))))
    second = max(-difference, 0) + (1 - abs(difference)) * GRID
    logs = stats.binom.logpmf(counts[:, None], trials, np.c_[second + difference, second]).sum(2)
    drops = stats.binom.logpmf(counts, trials, counts / trials).sum(axis=1) - logs.max(axis=1)
    own = np.flatnonzero((counts == y).all(axis=1))[0]
    chances = np.exp(logs[drops > drops[own] - 1e-4]).sum(axis=0)
    return chances[np.argmax(logs[own])], chances.max()


@pytest.mark.parametrize("seed", range(4))
def test_a_difference_lies_between_the_plug_in_and_the_whole_supremum(seed):
    rng = np.random.default_rng(seed)
    trials = rng.integers(3, 13, 2)
    y, trials = (rng.binomial(trials, rng.random(2)), trials) if seed else ([3, 0], np.full(2, 10))
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Deterministic("difference", p[0] - p[1])
        pm.Binomial("y", trials, p, observed=y)
    idata, gaps = fit(model, var_names=["difference"]), []
    for null in np.r_[0, rng.uniform(-0.9, 0.9, 20)]:
        least, most = difference_p_values(y, trials, null)
        found = pim.p_value(idata, "difference", null)["p_value"].item()
        assert found > 0.98 * least - 1e-4
        gaps.append(found - 1.02 * most)
    # A null just past a jump may still get its height.
    assert np.sort(gaps)[-2] < 3e-3


def test_a_comparison_tells_apart_what_only_the_alternative_does():
    trials, both = np.array([3, 20]), []
    for shape in ((), 2):
        with pm.Model() as model:
            pm.Binomial("y", trials, pm.Beta("p", 1, 1, shape=shape), observed=[1, 0])
        both.append(model)
    found = pim.compare_models(*both, progressbar=False, cores=1)
    least, most = difference_p_values([1, 0], trials, 0.0)
    assert least <= found["p_value"] <= most * 1.001
    assert found["monte_carlo_error"] == 0


def test_several_equalities_are_tested_exactly():
    y = np.array([6, 1, 1])
    with models.multinomial(y) as model:
        hypothesis = pt.eq(model["p"][:2], 1 / 3).all()
        found = pim.possibility(fit(None, var_names=[]), hypothesis, method="profile")
    counts = np.array([(a, b, 8 - a - b) for a in range(9) for b in range(9 - a)])
    counted = xlogy(counts, counts).sum(axis=1) > xlogy(y, y).sum() - 1e-9
    exact = stats.multinomial.pmf(counts[counted], 8, np.ones(3) / 3).sum()
    assert found == pytest.approx(exact, rel=1e-3)


def test_a_far_hypothesis_has_its_own_data_sets_listed():
    with pm.Model():
        rates = pm.HalfFlat("rates", shape=2)
        pm.Poisson("y", rates, observed=[0, 1])
        found = pim.possibility(fit(None), pt.eq(rates, 40).all(), method="profile")
    assert found < 1e-3


def test_a_ratio_after_no_events_has_a_lower_end():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Deterministic("ratio", p[0] / p[1])
        pm.Binomial("y", [6, 8], p, observed=[3, 0])
    with pytest.warns(pim.IMWarning, match="do not bound ratio"):
        idata = fit(model, var_names=["ratio"])
    least, most = difference_p_values([3, 0], np.array([6, 8]), 0.0)
    assert least <= pim.p_value(idata, "ratio", 1)["p_value"] < 1.1 * most


def test_a_prediction_after_no_events_is_bounded():
    with pm.Model():
        pm.Poisson("y", 10 * pm.HalfFlat("rate"), observed=[0])
        upper = pim.predict(fit(None), "y", progressbar=False)["upper"].item()
    # A miss needs no events and then more than `upper`, at any rate.
    means = np.linspace(0.01, 20, 200)
    assert upper <= 3 and np.max(np.exp(-means) * stats.poisson.sf(upper, means)) < 0.05


@pytest.mark.slow
def test_one_share_of_five_has_the_binomials_interval():
    y = np.array([2, 3, 4, 1, 5])
    table = pim.summary(fit(models.multinomial(y)))
    expected = [GRID[binomial_contour(count, 15, GRID) > 0.1][[0, -1]] for count in y]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=1e-3)


def test_a_limit_at_five_sigma_is_clopper_and_pearsons():
    with models.binomial(0, 800):
        _, upper = pim.interval(fit(None), "p", tails="upper", ci_prob=1 - 3e-7)
    assert upper == pytest.approx(stats.beta.isf(3e-7, 1, 800), rel=2e-3)


def test_one_group_among_many_has_its_own_exact_interval():
    y = np.array([3, 9, 0, 7, 5, 8, 6])
    with pm.Model() as model:
        pm.Binomial("y", 15, pm.Beta("p", 1, 1, shape=7), observed=y)
    table = pim.summary(fit(model, var_names=["p[0]", "p[2]"]), mc_error=True)
    expected = [GRID[binomial_contour(count, 15, GRID) > 0.1][[0, -1]] for count in (3, 0)]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=1e-3)
    assert np.all(table.filter(like="mc_error") < 1e-6)


@pytest.mark.parametrize(
    ("counts", "wanted"),
    [([2, 0], [-0.17, 0.53]), ([6, 4], [-0.53, 0.38]), ([9, 0], [0.61, 1])],
    ids=str,
)
def test_a_difference_of_risks_keeps_to_its_range(counts, wanted):
    """The ends are from the whole supremum, by enumeration on a grid of 0.01."""
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Deterministic("difference", p[0] - p[1])
        pm.Binomial("y", [9, 5], p, observed=counts)
    found = pim.interval(fit(model, 1, var_names=["difference"]), "difference")
    np.testing.assert_allclose(found, wanted, atol=0.01)
