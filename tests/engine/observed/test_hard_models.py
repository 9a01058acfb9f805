"""Bad scaling, boundaries, separation, kinks and walls."""

import models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph.op import Op
from scipy import optimize, stats
from support import assert_near, assert_no_nan, ends, fit, quick

import pymc_im as pim
from pymc_im.engine.calibration import samples, steadiness
from pymc_im.engine.observed import search, survey


@pytest.mark.parametrize("build", [models.regression, models.logistic])
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 2000)])
def test_units_of_a_covariate_do_not_matter(build, factor, shift):
    x, y = models.regression_data(30)
    y = y if build is models.regression else y > 2
    label = "b" if build is models.regression else "slope"
    plain, moved = (
        fit(build(v, y), replicates=1000, var_names=[label]) for v in (x, factor * x + shift)
    )
    assert ends(moved, label) * factor == pytest.approx(ends(plain, label), rel=2e-3)


def test_a_year_in_a_log_link_fits():
    years, counts = np.arange(2001, 2013), [3, 5, 4, 8, 6, 9, 12, 10, 15, 13, 19, 22]
    slopes = []
    for x in (years, years - 2006):
        with pm.Model() as model:
            pm.Poisson("y", pt.exp(pm.Normal("a") + pm.Normal("b", 1, 1) * x), observed=counts)
        slopes.append(ends(quick(model), "b"))
    assert slopes[0] == pytest.approx(slopes[1], rel=2e-3)


@pytest.mark.parametrize("initvals", [None, {"v": -4.0}, {"v": 0.0}, {"v": np.nan}])
def test_a_start_that_is_not_finite_is_repaired(initvals):
    values = np.array([0.5, -1.5, 2.0, 0.3, -0.9])
    with pm.Model() as model:
        pm.Normal("y", 0, pt.sqrt(pm.Normal("v")), observed=values)
    assert float(quick(model, initvals=initvals)["mle"]["v"]) == pytest.approx(
        np.mean(values**2), rel=1e-5
    )


def signal_over_background(count):
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfNormal("signal", 5) + 3, observed=count)
    return model


@pytest.mark.parametrize(
    ("count", "published"), [(6, (0.15, 8.47)), (1, (0, 1.88)), (3, (0, 4.42)), (10, (2.63, 13.5))]
)
def test_feldman_and_cousins_intervals(count, published):
    idata = fit(signal_over_background(count))
    assert ends(idata, "signal") == pytest.approx(published, abs=0.25)
    assert (ends(idata, "signal")[0] == 0) == (published[0] == 0)
    assert float(idata["mle"]["signal"]) == pytest.approx(max(count - 3, 0), abs=1e-3)
    assert_no_nan(idata)


def test_exact_contour_on_the_boundary_itself():
    model = signal_over_background(6)
    contour = pim.contour(
        quick(model), {"signal": [0.0, -1.0]}, exact=True, replicates=20_000, model=model
    )
    assert_near(contour[0], stats.poisson.sf(5, 3), 20_000)
    assert contour[1] == 0


def test_negative_binomial_on_poisson_like_data():
    counts = np.array([3, 4, 2, 5, 3, 4, 3, 6, 2, 4, 5, 3, 1, 4, 3])
    with pm.Model() as model:
        pm.NegativeBinomial(
            "y", mu=pm.HalfNormal("mu", 5), alpha=pm.HalfNormal("alpha", 5), observed=counts
        )
    with pytest.warns(pim.IMWarning, match="alpha is infinite.*capped"):
        idata = fit(model, replicates=500)
    poisson = stats.poisson.logpmf(counts, counts.mean()).sum()
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(poisson, abs=1e-4)
    lower, upper = ends(idata, "alpha")
    assert 1 < lower < 1000
    assert upper == np.inf
    assert int(idata["im"]["failed_refits"]) == 0
    assert_no_nan(idata)


def test_student_t_whose_nu_runs_away():
    values = stats.norm.ppf(np.linspace(0.05, 0.95, 20))
    with pm.Model() as model:
        nu, mu, sigma = pm.Gamma("nu", 2, 0.1), pm.Normal("mu"), pm.HalfNormal("sigma")
        pm.StudentT("y", nu=nu, mu=mu, sigma=sigma, observed=values)
    with pytest.warns(pim.IMWarning, match="nu is infinite"):
        idata = fit(model, replicates=1000)
    normal = stats.norm.logpdf(values, 0, values.std()).sum()
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(normal, abs=1e-4)
    assert ends(idata, "nu")[1] == np.inf
    half = stats.t.ppf(0.95, 19) * stats.sem(values)
    assert ends(idata, "mu") == pytest.approx([-half, half], rel=0.15)
    assert_no_nan(idata)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[0, 7, 5], [7, 5, 0]])
def test_an_empty_multinomial_cell(counts):
    idata = fit(models.multinomial(counts), replicates=1000, var_names=[f"p[{counts.index(0)}]"])
    np.testing.assert_allclose(idata["mle"]["p"], np.array(counts) / 12, atol=1e-5)
    # One cell against the rest is binomial: 0 successes in 12.
    lower, upper = ends(idata, f"p[{counts.index(0)}]")
    assert lower == 0
    assert upper == pytest.approx(ends(fit(models.binomial(0, 12)), "p")[1], abs=0.02)
    assert_no_nan(idata)


def test_a_uniform_priors_bound_that_cuts_the_interval_is_reported():
    with pm.Model() as model:
        pm.Normal("y", pm.Uniform("mu", -10, 1), 1, observed=[0.2, 1.1, 0.9, 0.6])
    with pytest.warns(pim.IMWarning, match="bound at 1 cuts short the interval of mu"):
        idata = fit(model)
    assert ends(idata, "mu")[1] == 1


def test_a_uniform_priors_natural_bound_is_not_reported():
    with pm.Model() as model:
        pm.Binomial("y", 12, pm.Uniform("p", 0, 1), observed=0)
    assert ends(quick(model), "p")[0] == 0


@pytest.mark.slow
def test_separation_in_the_data():
    model = models.logistic(np.arange(1, 9), [0, 0, 0, 0, 1, 1, 1, 1])
    with pytest.warns(pim.IMWarning, match="slope is infinite.*separation.*capped"):
        idata = fit(model)
    lower, upper = ends(idata, "slope")
    assert 0.2 < lower < 2
    assert upper == np.inf
    assert ends(idata, "intercept")[0] == -np.inf
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(0, abs=1e-4)
    assert_no_nan(idata)
    # At zero all 256 outcomes are equally likely, and 16 are separated.
    origin = {"intercept": 0, "slope": 0}
    assert_near(
        pim.contour(idata, origin, exact=True, replicates=20_000, model=model), 16 / 256, 20_000
    )


@pytest.mark.slow
def test_separation_by_one_category():
    group = np.repeat([0, 1], 10)
    model = models.logistic(group, np.r_[np.tile([0, 1], 5), np.zeros(10, int)])
    with pytest.warns(pim.IMWarning, match="slope is infinite"):
        idata = fit(model, replicates=500)
    assert ends(idata, "slope")[0] == -np.inf
    assert -3 < ends(idata, "slope")[1] < 0
    assert np.isfinite(ends(idata, "intercept")).all()
    assert_no_nan(idata)


def test_separation_in_the_replicates_fails_no_refit():
    assert int(fit(models.orings())["im"]["failed_refits"]) == 0


def least_absolute_deviations(design, y):
    """By the dual linear programme."""
    return -optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1)).fun


@pytest.mark.slow
def test_laplace_regression_matches_linear_programming():
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(15), rng.normal(size=(15, 2))]
    y = design @ [1, 2, 0] + rng.laplace(size=15)
    with pm.Model() as model:
        pm.Laplace("y", design @ pm.Normal("b", shape=3), pm.HalfNormal("s"), observed=y)
    idata = fit(model, replicates=500, var_names=["s"])

    def statistic(residual, scale):
        best = least_absolute_deviations(design, residual) / 15
        return 2 * (15 * np.log(scale / best) + np.abs(residual).sum() / scale - 15)

    best = least_absolute_deviations(design, y) / 15
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(
        -15 * np.log(2 * best) - 15, abs=1e-4
    )
    law = np.array([statistic(rng.laplace(size=15), 1) for _ in range(1500)])
    truth = np.mean(law >= statistic(y - design @ [1, 2, 0], 1))
    point = {"b": [1, 2, 0], "s": 1}
    assert_near(pim.contour(idata, point, exact=True, model=model), truth, 1500, 500)
    assert_near(pim.contour(idata, point, model=model), truth, 1500, 500)
    assert int(idata["im"]["failed_refits"]) == 0


@pytest.mark.parametrize("unit", [1, 1000])
def test_uniform_upper_end(unit):
    values = unit * np.array([0.6, 2.2, 1.4, 3.0, 0.9, 2.5])
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfNormal("theta"), observed=values)
    idata = fit(model)
    grid = unit * np.array([2.9, 3.05, 3.3, 4.0, 5.0])
    truth = np.where(grid < values.max(), 0, (values.max() / grid) ** 6)
    assert_near(pim.contour(idata, {"theta": grid}, exact=True, model=model), truth, 2000)
    assert_near(pim.contour(idata, {"theta": grid}, model=model), truth, 2000)
    assert ends(idata, "theta") == pytest.approx([3 * unit, 3 * unit / 0.1 ** (1 / 6)], rel=0.04)
    assert_no_nan(idata)


@pytest.mark.slow
def test_uniform_with_both_ends_unknown():
    values = np.array([1.6, 2.2, 1.4, 3.0, 1.9, 2.5, 2.8, 2.0])
    with pm.Model() as model:
        pm.Uniform("y", pm.Normal("low", 0, 5), pm.Normal("high", 5, 5), observed=values)
    idata = fit(model, replicates=400, var_names=[])
    # The sample range over the true one has a Beta(n - 1, 2) law.
    truth = stats.beta.cdf(1.6 / np.array([1.8, 2.4]), 7, 2)
    point = {"low": [1.3, 1.0], "high": [3.1, 3.4]}
    assert_near(pim.contour(idata, point, exact=True, replicates=1000, model=model), truth, 1000)


@wrap_py([pt.dscalar, pt.dscalar], [pt.dvector])
def black_box_line(a, b):
    return a + b * np.linspace(-1, 2, 8)


@pytest.mark.slow
def test_a_black_box_op_gives_the_result_of_its_formula(monkeypatch):
    # Otherwise only the costlier model would get control variates, and so other replicates.
    monkeypatch.setattr(steadiness, "SPARE_WORK", 0)
    monkeypatch.setattr(samples, "WORTHWHILE", np.inf)
    x, y = models.regression_data()
    with pm.Model() as model:
        pm.Normal(
            "y", black_box_line(pm.Normal("a"), pm.Normal("b")), pm.HalfNormal("sigma"), observed=y
        )
    boxed, plain = (
        pim.summary(quick(m, var_names=["b"], nuisance="plugin"))
        for m in (model, models.regression(x, y))
    )
    np.testing.assert_allclose(boxed, plain, rtol=2e-3)


class Backwards(Op):
    """The identity, with a gradient of the wrong sign."""

    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0])

    def pullback(self, inputs, outputs, pulls):
        return [-pulls[0]]

    L_op = pullback  # its name in PyTensor 2


def test_a_wrong_gradient_is_not_believed():
    x, y = models.regression_data()
    with pm.Model() as model:
        mean = pm.Normal("a") + x * Backwards()(pm.Normal("b"))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    idata = fit(model, replicates=0, var_names=[])
    assert idata["im"].attrs["finite_differences"]
    assert float(idata["mle"]["b"]) == pytest.approx(np.polyfit(x, y, 1)[0], abs=1e-4)


def test_a_higher_peak_found_later_is_used(monkeypatch):
    # With no scattered starts and no survey, the search ends on the lower of two peaks.
    monkeypatch.setattr(search, "SCATTERED_STARTS", 0)
    monkeypatch.setattr(survey, "_worth_surveying", lambda maxima: [])
    values = np.array([-0.2, 0.0, 0.1, 5.8, 6.0, 6.1, 6.2])
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu"), 1, observed=values)
    grid = np.linspace(-2, 8, 10_001)
    best = grid[np.argmax(stats.cauchy.logpdf(values, grid[:, None]).sum(axis=1))]
    assert float(quick(model)["mle"]["mu"]) == pytest.approx(best, abs=2e-3)
