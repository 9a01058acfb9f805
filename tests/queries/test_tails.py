"""Equal tails and one-sided limits, against exact intervals."""

from pathlib import Path

import arviz as az
import models
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUIET, assert_near, fit

import pymc_im as pim
from pymc_im.queries.exact_marginals import exact_marginal
from pymc_im.queries.fitted import Access, Fitted

SAVED = Path(__file__).parents[1] / "saved"


def test_a_biased_scale_gets_the_chi_square_interval():
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 2))
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu", shape=(12, 1)), pm.HalfFlat("sigma"), observed=y)
    idata, squares = fit(model, var_names=["sigma"]), np.sum(np.diff(y) ** 2) / 2

    def below(tails):
        return stats.chi2.sf(squares / np.square(pim.interval(idata, "sigma", tails=tails)), 12)

    assert_near(below("equal"), [0.05, 0.95], 4000)
    assert_near(below("lower"), [0.1, 1], 4000)
    assert pim.interval(idata, "sigma")[0] < 0.7 * pim.interval(idata, "sigma", tails="equal")[0]


@pytest.mark.parametrize(("successes", "trials"), [(3, 10), (0, 12)])
def test_a_binomial_matches_clopper_and_pearson(successes, trials):
    with pm.Model() as model:
        p = pm.Uniform("p")
        pm.Deterministic("q", 1 - p)
        pm.Binomial("y", trials, p, observed=successes)
    table = pim.summary(fit(model), tails="equal")
    lower, upper = table.loc["p", ["lower", "upper"]]
    assert_near(stats.binom.cdf(successes, trials, upper), 0.05, 32_000)
    assert_near(stats.binom.sf(successes - 1, trials, lower), 0.05 if successes else 1, 32_000)
    np.testing.assert_allclose(table.loc["q", ["upper", "lower"]], [1 - lower, 1 - upper], 0, 1e-3)


def test_a_count_of_zero_has_the_textbook_limit():
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=0)
    idata = fit(model)
    lower, upper = pim.interval(idata, "rate", tails="upper")
    assert lower == 0
    assert_near(np.exp(-upper), 0.1, 32_000)
    assert pim.region(idata, "rate", tails="lower") == [(0, np.inf)]


@pytest.mark.parametrize("family", ["likelihood", "gaussian"])
def test_one_sided_limits_of_a_slope_are_students(family):
    x, y = models.regression_data(8)
    model, line = models.regression(x, y), stats.linregress(x, y)
    idata = fit(model, family=family)
    for tails, expected in {"upper": [0, 0.8], "lower": [0.2, 1], "equal": [0.1, 0.9]}.items():
        ends = np.array(pim.interval(idata, "b", tails=tails, ci_prob=0.8))
        assert_near(stats.t.cdf((ends - line.slope) / line.stderr, 6), expected, 4000)
    fitted, values = Fitted(idata, Access(model)), line.slope + line.stderr * np.array([-1, 2])
    exact = exact_marginal(
        fitted, [fitted.features.scalar("b")], values[:, None], "profile", "upper"
    )
    assert_near(exact[0], stats.t.sf([-1, 2], 6), 2000)


def test_an_old_result_answers_when_given_the_model():
    from result.test_saved_format import CASES, VALUES

    idata = az.from_netcdf(SAVED / "1_gaussian.nc")
    with pytest.raises(TypeError, match="format 1.*Pass `model=`"):
        pim.summary(idata, tails="equal")
    model = CASES["gaussian"][0]()
    old = pim.summary(idata, tails="equal", mc_error=True, model=model)
    new = pim.summary(fit(models.gamma(VALUES)), tails="equal", mc_error=True)
    for end in ("lower", "upper"):
        error = np.hypot(old[f"{end}_mc_error"], new[f"{end}_mc_error"])
        assert np.all(np.abs(old[end] - new[end]) < 4 * error)


def test_a_study_of_one_sided_limits():
    model = models.normal_mean(np.zeros(4))
    study = pim.calibrate(
        {"mu": 1}, datasets=3, bayes=False, tails="upper", replicates=0, model=model, **QUIET
    )
    assert np.isneginf(study["lower"]).all()
    np.testing.assert_allclose(study["upper"][:, 0], study["upper"][:, 2], atol=1e-3)


def test_tails_need_one_feature_and_its_profile(both):
    model, idata, _ = both
    label = pim.summary(idata).index[0]
    with pytest.raises(ValueError, match="no sign"):
        pim.interval(idata, label, tails="equal", method="joint", model=model)
    with pytest.raises(ValueError, match="'upper' or 'lower'"):
        pim.summary(idata, tails="both")
