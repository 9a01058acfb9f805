"""Penalties, losses and random censoring, against closed forms, R, scikit-learn and statsmodels."""

import arviz as az
import models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from local_data import table
from scipy import stats
from sklearn.linear_model import Lasso, LogisticRegression
from support import assert_near, ends, fit, quick, reference

import pymc_im as pim

# A penalty makes a contour flat in places, and an end there is unsteady.
pytestmark = pytest.mark.filterwarnings("ignore:Another seed")

X, Y = models.regression_data(40)
SAMPLE = np.random.default_rng(4).gamma(4, size=100)


def lasso_means(values, sigma=1.0, **weights):
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=len(values))
        pim.Penalty("penalty", theta, **weights)
        pm.Normal("y", theta, sigma, observed=values)
    return model


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def test_the_lasso_is_the_soft_threshold_with_the_unpenalised_information():
    values = np.r_[np.full(5, 5.0), np.zeros(45)] + 1.5 * np.random.default_rng(0).normal(size=50)
    idata = fit(lasso_means(values, 1.5, l1=0.8), replicates=0, var_names=["theta[0]", "theta[9]"])
    expected, estimate = soft(values, 0.8 * 1.5**2), idata["mle"]["theta"].to_numpy()
    np.testing.assert_allclose(estimate, expected, atol=1e-5)
    np.testing.assert_array_equal(estimate == 0, expected == 0)
    np.testing.assert_allclose(pim.summary(idata)["se"], 1.5, rtol=1e-4)


@pytest.mark.slow
def test_replicates_are_penalised_too():
    def statistic(data, theta):
        def cost(t):
            return np.sum((data - t) ** 2 / 2 + 1.2 * np.abs(t) + 0.5 * t**2 / 2, axis=-1)

        return 2 * (cost(theta) - cost(soft(data, 1.2) / 1.5))

    values, rng = np.array([2.5, 0.3, -1.0]), np.random.default_rng(0)
    points = np.array([[2, 0, 0], [1, 0.5, -1], [0, 0, 0], [3, 0, -0.2]])
    expected = [
        np.mean(statistic(p + rng.normal(size=(10**5, 3)), p) >= statistic(values, p))
        for p in points
    ]
    model = lasso_means(values, l1=1.2, l2=0.5)
    exact = pim.contour(quick(model), {"theta": points}, exact=True, replicates=5000, model=model)
    assert_near(exact, np.array(expected), 5000, 10**5)


@pytest.mark.parametrize(("value", "weight"), [(0.5, 2.0), (0.5, 15.0), (3.0, 2.0)])
def test_intervals_follow_a_law_that_drifts_under_the_penalty(value, weight):
    def statistic(x, theta):
        return (
            (x - theta) ** 2
            - (x - soft(x, weight)) ** 2
            + 2 * weight * (np.abs(theta) - np.abs(soft(x, weight)))
        )

    noise = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    for values in ([value], [value, 9.0]):
        idata = fit(lasso_means(values, l1=weight), var_names=["theta[0]"])
        for level in (0.1, 0.5):
            exact = [
                np.mean(statistic(t + noise, t) >= statistic(value, t))
                for t in ends(idata, "theta[0]", ci_prob=1 - level)
                if abs(t) > 0.01  # At zero the contour jumps.
            ]
            # Away from alpha, a value rests on a third of the replicates.
            assert_near(exact, level, 2000 if level == 0.1 else 667)


@pytest.mark.slow
def test_lasso_logistic_regression_matches_scikit_learn():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(80, 6))
    y = rng.random(80) < 1 / (1 + np.exp(-0.5 - design[:, :2] @ [1.5, -1]))
    with pm.Model() as model:
        b = pm.Flat("b", shape=7)
        pim.Penalty("lasso", b[1:], l1=4)
        pm.Bernoulli("y", logit_p=b[0] + design @ b[1:], observed=y)
    estimate = quick(model, var_names=["b[1]"])["mle"]["b"].to_numpy()
    other = LogisticRegression(C=1 / 4, l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5).fit(
        design, y
    )
    np.testing.assert_allclose(estimate, np.r_[other.intercept_, other.coef_[0]], atol=1e-5)
    assert np.array_equal(estimate[1:] == 0, other.coef_[0] == 0) and (estimate == 0).any()


@pytest.mark.slow
def test_a_penalty_identifies_more_columns_than_rows():
    rng = np.random.default_rng(2)
    design = rng.normal(size=(6, 9))
    y = 3 * design[:, 0] + rng.normal(size=6)
    with pm.Model() as model:
        b = pm.Flat("b", shape=9)
        pim.Penalty("lasso", b, l1=2)
        pm.Normal("y", design @ b, 1, observed=y)
    expected = Lasso(2 / 6, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(design, y).coef_
    np.testing.assert_allclose(quick(model, var_names=["b[0]"])["mle"]["b"], expected, atol=1e-4)


@pytest.mark.slow
def test_a_penalty_on_a_difference():
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=2)
        pim.Penalty("fused", theta[1] - theta[0], l1=1)
        pm.Normal("y", theta, 1, observed=[0.0, 1.0])
    np.testing.assert_allclose(quick(model)["mle"]["theta"], 0.5, atol=1e-3)


def quartile(values, unit=1.0):
    with pm.Model() as model:
        pim.Loss("loss", unit * pim.losses.quantile(values - pm.Flat("q"), 0.25))
    return model


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_the_quartiles_contour_is_the_direct_bootstraps(unit):
    def risk(data, q):
        return np.sum((data - q) * (0.25 - (data < q)), axis=-1)

    model = quartile(SAMPLE, unit)
    idata = fit(model, replicates=3000)
    estimate, grid = float(idata["mle"]["q"]), np.linspace(2.1, 3.2, 12)
    assert np.sort(SAMPLE)[24] - 1e-6 <= estimate <= np.sort(SAMPLE)[25] + 1e-6
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(-unit * risk(SAMPLE, estimate))
    resamples = np.sort(np.random.default_rng(0).choice(SAMPLE, (40_000, 100)), axis=1)
    statistics = risk(resamples, estimate) - risk(resamples, resamples[:, [24]])
    expected = np.array(
        [np.mean(statistics >= risk(SAMPLE, q) - risk(SAMPLE, estimate) - 1e-9) for q in grid]
    )
    assert_near(
        pim.contour(idata, {"q": grid}, exact=True, replicates=1000, model=model),
        expected,
        1000,
        40_000,
    )
    assert_near(pim.contour(idata, {"q": grid}, model=model), expected, 1000)
    assert "asymptotic" in pim.summary(idata).attrs["validity"]


@pytest.mark.slow
def test_quantile_regression_reaches_the_minimum_of_quantreg():
    data = sm.datasets.engel.load_pandas().data
    income, food = data.income.to_numpy(), data.foodexp.to_numpy()
    with pm.Model() as model:
        pim.Loss("loss", pim.losses.quantile(food - pm.Flat("a") - pm.Flat("b") * income, 0.75))
    idata = quick(model, var_names=["b"])
    residual = sm.QuantReg(food, sm.add_constant(income)).fit(0.75, p_tol=1e-9).resid
    assert -float(idata["im"]["max_log_likelihood"]) == pytest.approx(
        residual @ (0.75 - (residual < 0)), rel=1e-7
    )


@pytest.mark.slow
def test_huber_regression_has_the_sandwich_errors_and_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = 1 + x + np.abs(x) * rng.normal(size=300)
    with pm.Model() as model:
        b = pm.Flat("b")
        pim.Loss("loss", pim.losses.huber(y - pm.Flat("a") - b * x, 1.0))
    fit(model, replicates=1000).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    rows, design = pim.summary(idata).loc[["a", "b"]], sm.add_constant(x)
    residual = y - design @ rows["mle"].to_numpy()
    scores = design * np.clip(residual, -1, 1)[:, None]
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-3)
    bread = np.linalg.inv(design.T * (np.abs(residual) <= 1) @ design)
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    # A standard deviation from 600 resamples has an error of 3%.
    np.testing.assert_allclose(rows["se"], sandwich, rtol=0.12)
    np.testing.assert_allclose(rows["upper"] - rows["lower"], 2 * 1.645 * sandwich, rtol=0.12)
    with model:
        assert pim.necessity(idata, b > rows.loc["b", "lower"], method="profile") == pytest.approx(
            0.9, abs=1e-3
        )
        assert (
            pim.upper_expectation(idata, b) > rows.loc["b", "mle"] > pim.lower_expectation(idata, b)
        )
        pim.check(idata, points=10)


def atrazine():
    data = table("atrazine")
    with pm.Model() as model:
        law = pm.LogNormal.dist(pm.Normal("mu", 0, 10), pt.sqrt(pm.HalfNormal("sigma2", 10)))
        pim.RandomCensored(
            "y", law, censored=data.censored, side="left", observed=data.concentration
        )
    return model


@pytest.mark.slow
def test_atrazine():
    model, fits, expected = atrazine(), reference()["fits"], reference()["im"]["atrazine"]
    idata = fit(model)
    for name, value in expected["mle"].items():
        assert float(idata["mle"][name]) == pytest.approx(value, abs=1e-4)
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(
        fits["atrazine_lognormal"]["loglik"], abs=1e-6
    )
    np.testing.assert_allclose(
        idata["im"]["y_censoring_limit"], fits["atrazine_reverse_km"]["support"]
    )
    np.testing.assert_allclose(idata["im"]["y_censoring_mass"], fits["atrazine_reverse_km"]["mass"])
    theta, truth = (
        np.array([point[key] for point in expected["points"]]) for key in ("theta", "contour")
    )
    point = {"mu": theta[:, 0], "sigma2": theta[:, 1]}
    assert_near(
        pim.contour(idata, point, exact=True, replicates=10_000, model=model),
        truth,
        10_000,
        expected["M"],
    )
    assert_near(pim.contour(idata, point, model=model), truth, 2000)


def test_gehan_matches_survreg():
    expected, idata = reference()["fits"]["gehan_weibull"], fit(models.gehan(), replicates=0)
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(expected["loglik"], abs=1e-5)
    for name, row in pim.summary(idata).iterrows():
        found = [row["mle"], row["se"], *ends(idata, name)]
        wanted = [expected["mle"][name], expected["se"][name], *expected["profile90"][name]]
        assert found == pytest.approx(wanted, abs=0.01 * expected["se"][name])


def exponential(censored):
    with pm.Model() as model:
        law = pm.Exponential.dist(pm.Gamma("rate", 2, 1))
        flags, times = pm.Data("flags", censored), pm.Data("times", np.arange(1.0, 9))
        pim.RandomCensored("y", law, censored=flags, side="right", observed=times)
    return model


@pytest.mark.slow
def test_mass_beyond_the_last_event_censors_nothing_and_studies_swap_the_flags():
    model = exponential(np.arange(8) == 3)
    law = quick(model)["im"]
    assert list(law["y_censoring_limit"]) == [4, np.inf]
    np.testing.assert_allclose(law["y_censoring_mass"], [0.2, 0.8])
    options = {"replicates": 0, "random_seed": 0, "progressbar": False, "cores": 1}
    study = pim.calibrate({"rate": 0.1}, datasets=8, model=model, **options)
    # The estimate is events over time and its standard error is that over the root of the events.
    wald = study.sel({"method": "wald", "parameter": "rate"})
    estimate = (wald["lower"] + wald["upper"]).to_numpy() / 2
    events = np.round((estimate / wald["width"].to_numpy() * 2 * 1.645) ** 2)
    assert len(set(events)) > 1
    posterior = stats.gamma(2 + events, scale=1 / (1 + events / estimate))
    assert_near(
        posterior.cdf(study["upper"].sel({"method": "bayes", "parameter": "rate"})), 0.95, 600
    )


@pytest.mark.slow
def test_pm_sample_runs_on_each_declaration():
    with pm.Model() as model:
        theta = pm.Flat("theta")
        pim.Penalty("prior", theta, l1=1, l2=2)
        pim.Loss("loss", pim.losses.huber(Y - pm.Flat("m"), 100.0))
        pim.RandomCensored(
            "y",
            pm.Exponential.dist(pm.HalfFlat("rate")),
            censored=[0, 1, 0],
            side="right",
            observed=[1, 2, 3],
        )
        draws = pm.sample(2000, chains=1, random_seed=0, progressbar=False)["posterior"]
    assert_near(np.mean(draws["m"] < Y.mean() + 40**-0.5), stats.norm.cdf(1), 500)
    assert_near(np.mean(draws["rate"] < 0.5), stats.gamma.cdf(0.5, 3, scale=1 / 6), 500)
    tails = stats.norm.sf(np.sqrt(2) * np.array([1.0, 0.5]))
    assert_near(np.mean(np.abs(draws["theta"]) > 0.5), tails[0] / tails[1], 500)
    assert model.potentials


REFUSED = {
    "summed loss": (lambda b: pim.Loss("l", ((Y - b) ** 2).sum()), "one value for each row"),
    "two losses": (lambda b: [pim.Loss(n, (Y - b) ** 2) for n in "lm"], "only term"),
    "tied rows": (lambda b: pim.Loss("l", (np.ones(9) - b) ** 2), "does not move its minimiser"),
    "no minimum": (lambda b: pim.Loss("l", Y - b), "minimum|unbounded"),
    "nan in a loss": (lambda b: pim.Loss("l", (np.r_[Y, np.nan] - b) ** 2), "NaN.*row 40"),
    "bad tau": (lambda b: pim.losses.quantile(b, 25), "tau"),
    "bad delta": (lambda b: pim.losses.huber(b, 0), "delta"),
    "negative weight": (lambda b: pim.Penalty("p", b, l1=-1), "l1"),
    "free weight": (lambda b: [pim.Penalty("p", b, l1=pm.HalfNormal("w")), pm.Normal("y", b, observed=Y)], "involves w"),
    "side": (lambda b: pim.RandomCensored("y", pm.Normal.dist(b), censored=Y > 0, side="up", observed=Y), "side"),
    "status codes": (lambda b: pim.RandomCensored("y", pm.Normal.dist(b), censored=1 + (Y > 0), side="left", observed=Y), "True and False"),
    "lengths": (lambda b: pim.RandomCensored("y", pm.Normal.dist(b), censored=[True], side="left", observed=Y), "one length"),
    "unknown name": (lambda b: pim.declare(latent=["c"]), "c is not a free variable"),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_bad_declarations(case):
    build, message = REFUSED[case]
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        build(pm.Flat("b"))
        quick(model)


@pytest.mark.slow
def test_a_penalised_possibility_is_the_greatest_contour_in_the_hypothesis():
    model = lasso_means([0.4, 3.0], l1=1.2)
    idata, edge = fit(model), np.c_[np.linspace(-2, 3, 501), np.full(501, 0.5)]
    greatest = pim.contour(idata, {"theta": edge}, model=model).max()
    found = pim.possibility(idata, model["theta"][1] < 0.5, model=model)
    assert found == pytest.approx(greatest, abs=3e-3)
