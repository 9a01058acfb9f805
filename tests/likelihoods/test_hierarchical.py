"""Latent variables: the Laplace approximation against lme4, closed forms and SciPy."""

import logging

import bambi
import everyday
import models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from local_data import table
from scipy import optimize, stats
from scipy.special import expit
from support import assert_near, assert_no_nan, ends, fit, quick, reference

import pymc_im as pim
from pymc_im.likelihoods.build import link_model

LME4 = {
    "dyestuff_lmm": models.dyestuff,
    "sleepstudy_intercept_lmm": models.sleepstudy,
    "sleepstudy_slope_lmm": lambda centred: models.sleepstudy(centred, slopes=True),
    "cbpp_glmm_nagq1": models.cbpp,
}


def assert_matches_lme4(idata, name, labels=None):
    expected = reference()["fits"][name]
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(expected["loglik"], abs=1e-3)
    for key, value in expected["mle"].items():
        row = pim.summary(idata).loc[(labels or {}).get(key, key)]
        assert row["mle"] == pytest.approx(value, abs=0.02 * row["se"])
        assert [row["lower"], row["upper"]] == pytest.approx(
            expected["profile90"][key], abs=0.03 * row["se"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("name", LME4)
def test_estimates_and_profiles_match_lme4(name, centred):
    wanted = list(reference()["fits"][name]["mle"])
    assert_matches_lme4(fit(LME4[name](centred), replicates=0, var_names=wanted), name)


def test_bambis_random_intercepts_match_lme4(caplog):
    model = bambi.Model(
        "reaction ~ days + (1 | subject)", table("sleepstudy"), center_predictors=False
    )
    model.build()
    with caplog.at_level(logging.INFO, "pymc"):
        idata = fit(model.backend.model, replicates=0)
    assert "integrated out and drawn anew for each replicate: [1|subject_offset]" in caplog.text
    labels = {"intercept": "Intercept", "slope": "days", "sd_intercept": "1|subject_sigma"}
    assert_matches_lme4(idata, "sleepstudy_intercept_lmm", labels)


@pytest.mark.slow
def test_the_dyestuff_mean_gets_nearly_the_t_interval():
    idata = fit(models.dyestuff(), replicates=20_000, var_names=["intercept"], cores=2)
    assert 38 < np.ptp(ends(idata, "intercept")) / 2 < 40.2
    assert int(idata["im"]["failed_refits"]) < 10


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools(centred):
    y, se = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + models.effects("u", tau, 8, centred))
        pm.Normal("y", theta, se, observed=y)
        idata = fit(model, draws=1000)
        assert pim.possibility(idata, pt.eq(tau, 0)) == 1
        with pytest.raises(ValueError, match="latent u"):
            pim.interval(idata, theta[0], method="joint")
    row = pim.summary(idata).loc["tau"]
    assert row["mle"] == row["lower"] == 0 and 5 < row["upper"] < 20
    assert float(idata["mle"]["mu"]) == pytest.approx(np.average(y, weights=se**-2), abs=1e-3)
    assert int(idata["im"]["failed_refits"]) == 0
    assert_no_nan(idata)
    draws = idata["posterior"]
    precision = 1 / draws["tau"] ** 2 + 1 / se[0] ** 2
    mean = (draws["mu"] / draws["tau"] ** 2 + y[0] / se[0] ** 2) / precision
    assert (
        stats.kstest(np.ravel((draws["theta"][..., 0] - mean) * precision**0.5), "norm").pvalue
        > 1e-3
    )
    assert "no IM guarantee" in draws["theta"].attrs["description"]


RNG = np.random.default_rng(0)
ROWS = 60
FIRST, SECOND, TIME = np.arange(ROWS) % 12, RNG.integers(4, size=ROWS), np.linspace(0, 3, 15)
OUTCOME = (
    RNG.normal(size=12)[FIRST]
    + 2 * RNG.normal(size=4)[SECOND]
    + np.sin(FIRST)
    + RNG.normal(size=ROWS)
)
STEP = np.arange(ROWS) % 15


def same(index):
    return index[:, None] == index


def kernel(length):
    return np.exp(-((TIME[:, None] - TIME) ** 2) / (2 * length**2)) + 1e-6 * np.eye(15)


def gp(a, b):
    return pm.gp.Latent(cov_func=a**2 * pm.gp.cov.ExpQuad(1, b)).prior(
        "f", TIME[:, None], jitter=1e-6
    )[STEP]


def walk(a, b):
    return pm.GaussianRandomWalk("w", 0, a, init_dist=pm.Normal.dist(0, b), shape=15)[STEP]


# The effects, their covariance over the rows, and the most seeds that their structure needs.
GAUSSIAN = {
    "crossed": (lambda a, b: pm.Normal("u", 0, a, shape=12)[FIRST] + b * pm.Normal("v", shape=4)[SECOND], lambda a, b: a**2 * same(FIRST) + b**2 * same(SECOND), 5),
    "nested": (lambda a, b: pm.Normal("u", pm.Normal("v", 0, b, shape=4)[np.arange(12) // 3], a)[FIRST], lambda a, b: a**2 * same(FIRST) + b**2 * same(FIRST // 3), 2),
    "uneven": (lambda a, b: pm.Normal("u", pm.Normal("v", 0, b, shape=5)[np.arange(12) % 5], a)[FIRST], lambda a, b: a**2 * same(FIRST) + b**2 * same(FIRST % 5), 2),
    "zero sum": (lambda a, b: a * b * pm.ZeroSumNormal("u", shape=12)[FIRST], lambda a, b: (a * b) ** 2 * (same(FIRST) - 1 / 12), 11),
    "random walk": (walk, lambda a, b: b**2 + a**2 * np.minimum(STEP[:, None], STEP), 3),
    "summed steps": (lambda a, b: (a * b * pm.Normal("z", shape=15).cumsum())[STEP], lambda a, b: (a * b) ** 2 * (1 + np.minimum(STEP[:, None], STEP)), 15),
    "gp": (gp, lambda a, b: (a**2 * (kernel(b) - 1e-6 * np.eye(15)) + 1e-6 * np.eye(15))[STEP][:, STEP], 15),
}  # fmt: skip


def assert_is_the_likelihood(model, reference_function, tolerance):
    """Compare the value and the gradient at a few points, in the coordinates of the parameters."""
    problem = link_model(model).problem
    z = 0.4 * np.random.default_rng(1).normal(size=(3, problem.dimension))
    values, gradients = problem.likelihood.with_gradient(z, problem.observed.take(np.zeros(3, int)))
    np.testing.assert_allclose(values, [reference_function(point) for point in z], atol=tolerance)
    steps = 1e-3 * np.eye(len(z[0]))
    slopes = [(reference_function(z[0] + s) - reference_function(z[0] - s)) / 2e-3 for s in steps]
    np.testing.assert_allclose(gradients[0], slopes, rtol=1e-4, atol=1e3 * tolerance)
    return problem


@pytest.mark.parametrize("case", GAUSSIAN)
def test_gaussian_structures_are_integrated_exactly(case):
    build, covariance, seeds = GAUSSIAN[case]
    with pm.Model() as model:
        mu, a, b, sigma = pm.Flat("mu"), *(pm.HalfNormal(name) for name in ("a", "b", "sigma"))
        pm.Normal("y", mu + build(a, b), sigma, observed=OUTCOME)

    def exact(z):
        total = covariance(*np.exp(z[1:3])) + np.exp(2 * z[3]) * np.eye(ROWS)
        return stats.multivariate_normal(np.full(ROWS, z[0]), total).logpdf(OUTCOME)

    with np.errstate(all="ignore"):
        problem = assert_is_the_likelihood(model, exact, 1e-7)
    assert len(problem.likelihood.joint.colouring.seeds) <= seeds


COUNTS = RNG.poisson(3 * RNG.gamma(3, 1 / 3, 12)[FIRST])
NOT_GAUSSIAN = {
    "normal": (lambda s: pt.exp(pm.Normal("u", 0, s, shape=12)), lambda u, s: stats.norm.logpdf(u, 0, s)),
    "student": (lambda s: pt.exp(pm.StudentT("u", nu=4, sigma=s, shape=12)), lambda u, s: stats.t.logpdf(u, 4, 0, s)),
    "gamma": (lambda s: pm.Gamma("u", s, s, shape=12), lambda u, s: stats.gamma.logpdf(np.exp(u), s, scale=1 / s) + u),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("case", NOT_GAUSSIAN)
def test_other_effects_get_laplaces_method_on_their_transformed_scale(case):
    build, log_density = NOT_GAUSSIAN[case]
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfNormal("rate") * build(pm.HalfNormal("s"))[FIRST], observed=COUNTS)

    def one_group(counts, rate, s):
        def height(u):
            return stats.poisson.logpmf(counts, rate * np.exp(u)).sum() + log_density(u, s)

        mode = optimize.brentq(lambda u: height(u + 1e-4) - height(u - 1e-4), -5, 5)
        curvature = (2 * height(mode) - height(mode + 1e-3) - height(mode - 1e-3)) / 1e-6
        return height(mode) + np.log(2 * np.pi / curvature) / 2

    with np.errstate(all="ignore"):
        assert_is_the_likelihood(
            model, lambda z: sum(one_group(COUNTS[g == FIRST], *np.exp(z)) for g in range(12)), 1e-5
        )
    assert int(quick(model, var_names=["rate"])["im"]["failed_refits"]) == 0


@pytest.mark.parametrize("sd", [3, 300, 3e4])
def test_the_mode_is_found_where_the_groups_all_but_separate(sd):
    group, x = np.arange(12) // 2, np.linspace(-2, 2, 12) ** 3
    y = np.array([0, 0, 0, 0, 0, 0, 2, 4, 0, 2, 2, 0])
    with pm.Model() as model:
        effects = pm.HalfNormal("sd") * pm.Normal("z", shape=6)
        # PyMC 5's own binomial underflows this far out.
        pm.CustomDist(
            "y",
            pm.Flat("b") * (x - 1) + effects[group],
            logp=lambda y, eta: y * eta - 4 * pt.softplus(eta),
            random=lambda eta, rng, size: rng.binomial(4, expit(eta), size),
            observed=y,
        )

    def one_group(y, offset):
        slope = lambda z: sd * np.sum(y - 4 * expit(offset + sd * z)) - z  # noqa: E731
        z = optimize.brentq(slope, -1e3, 1e3, xtol=1e-15)
        eta = offset + sd * z
        terms = y * eta - 4 * np.logaddexp(0, eta)
        curvature = 1 + 4 * sd**2 * np.sum(expit(eta) * expit(-eta))
        return terms.sum() - z**2 / 2 - np.log(curvature) / 2

    problem = link_model(model).problem
    with np.errstate(all="ignore"):
        found = problem.likelihood.value(np.array([[np.log(sd), sd / 2]]), problem.observed)
    expected = sum(one_group(y[group == g], sd / 2 * (x[group == g] - 1)) for g in range(6))
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_predictive_checks_plots_and_studies_work():
    model = models.one_way(FIRST, OUTCOME, centred=False)
    idata = quick(model)
    with model:
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
        draws = idata["posterior"]
        noise = (
            predicted["posterior_predictive"]["y"].to_numpy()
            - draws["means"].to_numpy()[..., FIRST]
        ) / draws["sigma"].to_numpy()[..., None]
        assert noise.std() == pytest.approx(1, abs=4 / np.sqrt(2 * noise.size))
        assert pim.plot_contour(idata, ("intercept", "sd_batch")).has_data()
        truth = {"intercept": 0, "sd_batch": 0, "sigma": 1}
        options = {
            "replicates": 100,
            "bayes": False,
            "var_names": ["sd_batch"],
            "progressbar": False,
        }
        study = pim.calibrate(truth, datasets=10, random_seed=0, **options)
    assert_near(float(study["covered"].sel({"method": "im"}).mean()), 0.9, 10)


def test_a_long_random_walk_has_the_kalman_filters_likelihood():
    rng = np.random.default_rng(0)
    y = 1000 + np.cumsum(rng.normal(0, 30, 3000)) + rng.normal(0, 100, 3000)

    def filtered(z):
        (step, noise), mean, variance, total = np.exp(2 * z), 1000, 500**2, 0
        for value in y:
            spread = variance + noise
            total -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean, variance = (
                mean + variance / spread * (value - mean),
                variance * noise / spread + step,
            )
        return total

    with np.errstate(all="ignore"):
        problem, z = link_model(everyday.local_level(y)).problem, np.log([25.0, 110.0])
        (value,), (gradient,) = problem.likelihood.with_gradient(z[None], problem.observed)
    assert value == pytest.approx(filtered(z), abs=1e-6)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(z, filtered, 1e-7), atol=1e-2)
    assert len(problem.likelihood.joint.colouring.seeds) == 3


def test_a_rough_laplace_step_is_nearly_the_precise_one():
    problem = link_model(models.cbpp()).problem
    z = 0.5 * np.random.default_rng(0).normal(size=(20, problem.dimension))
    data = problem.observed.take(np.zeros(20, int))
    with np.errstate(all="ignore"):
        precise, rough = (
            own.with_gradient(z, data)
            for own in (problem.likelihood, problem.likelihood.with_tolerance(5e-4))
        )
    np.testing.assert_allclose(rough[0], precise[0], atol=1e-3)
    np.testing.assert_allclose(rough[1], precise[1], atol=2e-2)
