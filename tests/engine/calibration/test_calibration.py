"""The approximation and its marginals against closed forms and exact contours."""

import brute_force
import models
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_near, binomial_contour, ends, fit, quick, reference

import pymc_im as pim


@pytest.mark.parametrize("nuisance", ["sup", "plugin"])
def test_regression_intervals_are_the_t_intervals(nuisance):
    x, y = models.regression_data()
    model, line = models.regression(x, y), stats.linregress(x, y)
    idata = fit(model, replicates=20_000, nuisance=nuisance)
    for prob in (0.9, 0.5, 0.99):
        t = stats.t.ppf((1 + prob) / 2, 6) * np.array([-1, 1])
        for label, centre, se in (
            ("a", line.intercept, line.intercept_stderr),
            ("b", line.slope, line.stderr),
        ):
            assert ends(idata, label, ci_prob=prob) == pytest.approx(
                centre + t * se, abs=0.03 * np.ptp(t) * se
            )
    # A prediction is a linear feature that was not stored.
    variance = line.stderr**2 * (np.var(x) + (3 - x.mean()) ** 2)
    half = stats.t.ppf(0.95, 6) * np.sqrt(variance)
    prediction = pim.interval(idata, model["a"] + 3 * model["b"], model=model)
    centre = line.intercept + 3 * line.slope
    assert prediction == pytest.approx((centre - half, centre + half), abs=0.06 * half)


@pytest.mark.slow
def test_a_ratio_gets_fiellers_interval():
    x, y = models.regression_data()
    model, line = models.regression(x, y), stats.linregress(x, y)
    a, b, variance = line.intercept, line.slope, (stats.t.ppf(0.95, 6) * line.stderr) ** 2
    quadratic = [
        b**2 - variance,
        2 * (a * b + variance * x.mean()),
        a**2 - variance * np.mean(x**2),
    ]
    truth = np.sort(np.roots(quadratic))
    idata = fit(model, replicates=10_000, var_names=[])
    found = pim.interval(idata, -model["a"] / model["b"], model=model)
    assert found == pytest.approx(truth, abs=0.03 * np.ptp(truth))


def test_a_ratio_whose_denominator_may_be_zero_is_unbounded():
    x, y = models.regression_data()
    model = models.regression(x, y - 1.7 * x + 3)
    idata = quick(model)
    assert ends(idata, "b")[0] < 0 < ends(idata, "b")[1]
    assert pim.interval(idata, model["a"] / model["b"], model=model) == (-np.inf, np.inf)


@pytest.mark.slow
def test_gamma_mean_of_the_mice():
    model = models.mice()
    mean = model["shape"] * model["scale"]
    idata = fit(model, replicates=20_000, var_names=[])
    assert pim.interval(idata, mean, model=model) == pytest.approx((99.55, 130.07), abs=0.5)
    points = reference()["im"]["gamma_mean"]["sup_shape_from_1"]["points"]
    curve = pim.marginal(idata, mean, model=model)["contour"].interp(
        value=[p["mean"] for p in points]
    )
    assert_near(curve, np.array([p["contour"] for p in points]), 20_000)
    gaussian = fit(model, family="gaussian", replicates=10_000, var_names=[])
    assert float(pim.marginal(gaussian, mean, model=model)["xi"]) == pytest.approx(1.18, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mean", "largest"), [("mice", 0.015, 0.04), ("orings", 0.02, 0.07)]
)
def test_default_contour_is_close_to_exact_and_uniform_at_the_draws(name, mean, largest):
    model = getattr(models, name)()
    idata = fit(model, draws=1000, var_names=[])
    draws = {rv.name: idata["posterior"][rv.name].to_numpy() for rv in model.free_RVs}
    approximate = pim.contour(idata, draws, model=model)
    assert stats.kstest(approximate.ravel(), "uniform").pvalue > 0.001
    first = {name: values[0, :50] for name, values in draws.items()}
    error = np.abs(
        pim.contour(idata, first, exact=True, replicates=8000, model=model) - approximate[0, :50]
    )
    assert error.mean() <= mean
    assert error.max() <= largest


@pytest.mark.slow
def test_check_is_quiet_for_a_good_approximation_and_warns_of_a_poor_one():
    model = models.gamma([0.4, 1.9, 0.8, 3.1, 1.2])
    checked = pim.check(fit(model, var_names=[]), points=25, model=model)
    assert np.all(np.abs(checked["exact"] - checked["approximate"]) < 4 * checked["mc_error"])
    with pytest.warns(pim.IMWarning, match="more than Monte Carlo error"):
        pim.check(fit(model, replicates=0), points=25, model=model)


@pytest.mark.slow
def test_the_supremum_widens_an_interval_whose_law_depends_on_the_nuisance():
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", shape=2), pm.HalfNormal("sd", shape=2)
        pm.Normal("few", mu[0], sd[0], observed=[-0.3, 0.1, 0.35])
        pm.Normal("many", mu[1], sd[1], observed=np.random.default_rng(0).normal(size=20))
        pm.Deterministic("gap", mu[0] - mu[1])
    widths = [
        np.ptp(ends(fit(model, nuisance=nuisance, replicates=8000, var_names=["gap"]), "gap"))
        for nuisance in ("plugin", "sup")
    ]
    assert widths[1] > 1.05 * widths[0]


@pytest.mark.parametrize(("successes", "trials"), [(6, 15), (0, 12), (12, 12), (1, 30)])
def test_binomial_interval_matches_enumeration(successes, trials):
    grid = np.linspace(1e-6, 1 - 1e-6, 20_001)
    truth = binomial_contour(successes, trials, grid)
    idata = fit(models.binomial(successes, trials))
    slack = 3 * np.sqrt(0.1 * 0.9 / 2000)
    inner, outer = (grid[truth > 0.1 + sign * slack][[0, -1]] for sign in (1, -1))
    lower, upper = ends(idata, "p")
    assert outer[0] - 0.004 <= lower <= inner[0] + 0.004
    assert inner[1] - 0.004 <= upper <= outer[1] + 0.004
    assert float(idata["mle"]["p"]) == pytest.approx(successes / trials, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5, 11])
@pytest.mark.filterwarnings("ignore:Another seed")
def test_correlation_with_several_modes_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    # Shrunk pairs have a likelihood with two modes.
    pairs = brute_force.correlation_pairs(0.2, (10,), rng) * (0.6 if seed else 1)
    model, grid = models.correlation(pairs), np.linspace(-0.95, 0.95, 20)
    truth = brute_force.correlation_contour(pairs, grid, 10_000, rng)
    idata = fit(model)
    assert_near(pim.contour(idata, {"rho": grid}, exact=True, model=model), truth, 2000, 10_000)
    assert np.abs(pim.contour(idata, {"rho": grid}, model=model) - truth).max() < 0.05
    curve = pim.marginal(idata, "rho")["contour"]
    assert np.abs(np.interp(grid, curve["value"], curve) - truth).max() < 0.05


def test_gaussian_family_on_a_normal_mean_has_xi_one():
    model = models.normal_mean([0.3, -1.2, 0.8, 2.0])
    idata = fit(model, family="gaussian", replicates=20_000)
    assert idata["im"]["xi"].item() == pytest.approx(1, abs=0.02)
    truth = 2 * stats.norm.sf(2 * np.abs(np.array([0, 1, 1.5]) - 0.475))
    assert pim.contour(idata, {"mu": [0, 1, 1.5]}, model=model) == pytest.approx(truth, abs=0.015)


@pytest.mark.filterwarnings("ignore:A level of")
def test_intervals_are_nested_and_follow_a_monotone_map():
    model = models.gamma(np.random.default_rng(2).gamma(3, 2, 12))
    idata = quick(model)
    cuts = np.array([ends(idata, "shape", ci_prob=p) for p in np.linspace(0.05, 0.995, 30)])
    assert np.all(np.diff(cuts[:, 0]) < 0)
    assert np.all(np.diff(cuts[:, 1]) > 0)
    logged = pim.interval(idata, pm.math.log(model["shape"]), model=model)
    # Each scale has its own further replicates, so they agree only within the Monte Carlo error.
    errors = pim.summary(idata, mc_error=True).loc["shape", ["lower_mc_error", "upper_mc_error"]]
    assert np.all(np.abs(np.exp(logged) - ends(idata, "shape")) < 4 * errors)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Another seed")
def test_a_law_that_grows_along_the_profile_is_followed_to_the_ends():
    # The simulator spreads the data more as the mean grows, so each end has its own cut-off.
    def spread(mu):
        return 1 + 0.5 * np.abs(mu)

    def random(mu, rng, size):
        return rng.normal(mu, spread(mu), size)

    with pm.Model() as model:
        logp = lambda value, mu: -((value - mu) ** 2) / 2  # noqa: E731
        pm.CustomDist("y", pm.Flat("mu"), logp=logp, random=random, observed=[0.0])
    upper = ends(fit(model, replicates=8000), "mu")[1]
    assert_near(2 * stats.norm.sf(upper / spread(upper)), 0.1, 8000)
