"""Kinds of observed variables and of data, each against an independent maximum."""

import everyday
import models
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats
from support import assert_near, ends, fit, quick, work_at_zero

import pymc_im as pim
from pymc_im.likelihoods.build import link_model

RNG = np.random.default_rng(4)
X, Y = models.regression_data(12)
POSITIVE = RNG.gamma(3, 1, 40)
COUNTS = RNG.poisson(4, 60) * (RNG.random(60) < 0.7)
LEVELS = np.digitize(np.linspace(-2, 2, 50) + RNG.logistic(size=50), [-1, 1])
SERIES = np.convolve(RNG.normal(size=60), 0.6 ** np.arange(20))[:60]


def censored_normal():
    y = np.clip(Y, 0, 4)
    pm.Censored(
        "y", pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sd")), lower=0, upper=4, observed=y
    )

    def logp(p):
        law = stats.norm(p[0], p[1])
        return np.select([y == 0, y == 4], [law.logcdf(0), law.logsf(4)], law.logpdf(y)).sum()

    return logp, [2, 2]


def censored_gamma():
    y = np.minimum(POSITIVE, 4)
    pm.Censored(
        "y", pm.Gamma.dist(pm.HalfNormal("a"), pm.HalfNormal("b")), lower=None, upper=4, observed=y
    )
    return lambda p: np.where(
        y == 4, stats.gamma.logsf(4 * p[1], p[0]), stats.gamma.logpdf(y, p[0], scale=1 / p[1])
    ).sum(), [3, 1]


def censored_student_t():
    y = np.minimum(Y, 3)
    pm.Censored(
        "y",
        pm.StudentT.dist(4, mu=pm.Normal("mu"), sigma=pm.HalfNormal("sd")),
        lower=None,
        upper=3,
        observed=y,
    )
    return lambda p: np.where(y == 3, stats.t.logsf(3, 4, *p), stats.t.logpdf(y, 4, *p)).sum(), [
        2,
        2,
    ]


def truncated_gamma():
    y = POSITIVE[POSITIVE > 1]
    pm.Truncated("y", pm.Gamma.dist(4, pm.HalfNormal("b")), lower=1, observed=y)
    return lambda p: (
        stats.gamma.logpdf(y, 4, scale=1 / p[0]) - stats.gamma.logsf(p[0], 4)
    ).sum(), [1]


def truncated_poisson():
    y = COUNTS[COUNTS > 0]
    pm.Truncated("y", pm.Poisson.dist(pm.HalfNormal("mu")), lower=1, observed=y)
    return lambda p: (stats.poisson.logpmf(y, p[0]) - stats.poisson.logsf(0, p[0])).sum(), [4]


def zero_inflated():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.HalfNormal("mu"), observed=COUNTS)
    return lambda p: np.log(
        p[0] * stats.poisson.pmf(COUNTS, p[1]) + (1 - p[0]) * (COUNTS == 0)
    ).sum(), [0.7, 4]


def hurdle():
    y = POSITIVE * (COUNTS[:40] > 0)
    pm.HurdleLogNormal("y", pm.Beta("psi", 1, 1), pm.Normal("mu"), pm.HalfNormal("sd"), observed=y)

    def logp(p):
        positive = stats.lognorm.logpdf(y[y > 0], p[2], scale=np.exp(p[1])) + np.log(p[0])
        return positive.sum() + np.sum(y == 0) * np.log(1 - p[0])

    return logp, [0.7, 1, 0.5]


def ordinal():
    x = np.linspace(-2, 2, 50)
    cuts = pm.Normal("cuts", shape=2, transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", pm.Normal("b") * x, cuts, observed=LEVELS)

    def logp(p):
        edges = np.r_[-np.inf, p[:2], np.inf]
        return np.log(
            special.expit(edges[LEVELS + 1] - p[2] * x) - special.expit(edges[LEVELS] - p[2] * x)
        ).sum()

    return logp, [-1, 1, 1]


def categorical():
    pm.Categorical("y", logit_p=pt.concatenate([[0], pm.Normal("b", shape=2)]), observed=LEVELS)
    return lambda p: special.log_softmax(np.r_[0, p])[LEVELS].sum(), [0, 0]


def autoregression():
    pm.AR(
        "y",
        pm.Normal("rho", shape=1),
        pm.HalfNormal("sd"),
        init_dist=pm.Normal.dist(0, 2),
        observed=SERIES,
    )
    first = stats.norm.logpdf(SERIES[0], 0, 2)
    return lambda p: first + stats.norm.logpdf(SERIES[1:], p[0] * SERIES[:-1], p[1]).sum(), [0.5, 1]


def random_walk():
    y = np.cumsum(SERIES[:20])
    pm.GaussianRandomWalk(
        "y", pm.Normal("mu"), pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), observed=y
    )
    return lambda p: stats.norm.logpdf(y[0]) + stats.norm.logpdf(np.diff(y), *p).sum(), [0, 1]


def marginal_gp():
    x = np.linspace(0, 12, 20)
    y = np.sin(x) + 0.3 * np.random.default_rng(0).normal(size=20)
    kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 3, 2))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood(
        "y", x[:, None], y, sigma=pm.HalfNormal("sd")
    )

    def logp(p):
        covariance = np.exp(-0.5 * ((x - x[:, None]) / p[0]) ** 2) + (p[1] ** 2 + 1e-6) * np.eye(20)
        return stats.multivariate_normal.logpdf(y, cov=covariance)

    return logp, [1.5, 0.3]


def custom_functions():
    pm.CustomDist(
        "y",
        pm.HalfNormal("rate"),
        logp=lambda value, rate: pt.log(rate) - rate * value,
        random=lambda rate, rng, size: rng.exponential(1 / rate, size),
        observed=POSITIVE,
    )
    return lambda p: stats.expon.logpdf(POSITIVE, scale=1 / p[0]).sum(), [0.3]


def custom_graph():
    def dist(mu, size):
        return pt.exp(pm.Logistic.dist(mu, 0.3, size=size))

    pm.CustomDist("y", pm.Normal("mu"), dist=dist, observed=POSITIVE)
    return lambda p: (
        stats.logistic.logpdf(np.log(POSITIVE), p[0], 0.3) - np.log(POSITIVE)
    ).sum(), [1]


def parent_and_child():
    total = pm.Poisson("total", pm.HalfNormal("rate"), observed=COUNTS[:15] + 2)
    pm.Binomial("part", total, pm.Beta("p", 1, 1), observed=COUNTS[:15] // 2)

    def logp(p):
        n = COUNTS[:15] + 2
        return (stats.poisson.logpmf(n, p[0]) + stats.binom.logpmf(COUNTS[:15] // 2, n, p[1])).sum()

    return logp, [4, 0.3]


def indexed_groups():
    group = np.arange(12) % 3
    pm.Normal("y", pm.Normal("mu", shape=3)[group], 2, observed=Y)
    return lambda p: stats.norm.logpdf(Y, p[group], 2).sum(), [0, 0, 0]


def named_dims():
    model = pm.modelcontext(None)
    model.add_coords({"row": range(12), "term": ["one", "x"]})
    design = pmd.Data("design", np.c_[np.ones(12), X], dims=("row", "term"))
    mean = pmd.Deterministic("mean", (design * pmd.Normal("b", dims="term")).sum("term"))
    pmd.Normal("y", mean, pmd.HalfNormal("sd"), observed=pmd.as_xtensor(Y, dims=("row",)))
    return lambda p: stats.norm.logpdf(Y, p[0] + p[1] * X, p[2]).sum(), [1, 2, 1]


KINDS = [
    censored_normal, censored_gamma, censored_student_t, truncated_gamma, truncated_poisson, zero_inflated,
    hurdle, ordinal, categorical, autoregression, random_walk, marginal_gp, custom_functions, custom_graph,
    parent_and_child, indexed_groups, named_dims,
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_maximum_matches_scipy_and_replicates_are_near_chi_square(kind):
    with pm.Model() as model:
        logp, start = kind()
    best = optimize.minimize(
        lambda p: -logp(p), start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    idata = fit(model, replicates=300, var_names=[])
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(-best.fun, abs=1e-4)
    assert int(idata["im"]["failed_refits"]) == 0
    # A simulator that did not match the likelihood would put xi far from one.
    assert 0.85 < float(idata["im"]["xi"].mean()) < 1.25


def test_a_child_is_simulated_from_its_simulated_parent():
    with pm.Model() as model:
        total = pm.Poisson("total", 3, observed=4)
        pm.Binomial("part", total, pm.Beta("p", 1, 1), observed=1)
    n, k = np.meshgrid(np.arange(1, 30), np.arange(30))
    n, k = n[k <= n], k[k <= n]
    ratio = stats.binom.logpmf(k, n, 0.6) - stats.binom.logpmf(k, n, k / n)
    worse = ratio <= ratio[(n == 4) & (k == 1)] + 1e-9
    truth = np.sum(stats.poisson.pmf(n, 3) * stats.binom.pmf(k, n, 0.6) * worse)
    assert_near(
        pim.contour(quick(model), {"p": 0.6}, exact=True, replicates=40_000, model=model),
        truth,
        40_000,
    )


GAPS = np.isin(np.arange(12), [2, 7])


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.parametrize(
    "holed",
    [
        np.where(GAPS, np.nan, Y),
        np.ma.array(Y, mask=GAPS),
        pd.Series(Y, dtype="Float64").mask(GAPS),
    ],
    ids=["nan", "masked", "pandas"],
)
def test_missing_outcomes_equal_removed_rows(holed):
    expected = pim.summary(quick(models.regression(X[~GAPS], Y[~GAPS])))
    np.testing.assert_allclose(pim.summary(quick(models.regression(X, holed))), expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Data in")
def test_missing_outcomes_of_a_composite_distribution():
    def summarise(y):
        with pm.Model() as model:
            pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.HalfNormal("mu"), observed=y)
        return pim.summary(fit(model, replicates=1000))

    holed, removed = summarise(np.r_[np.nan, COUNTS, np.nan]), summarise(COUNTS)
    np.testing.assert_allclose(holed[["mle", "se"]], removed[["mle", "se"]], rtol=1e-4)
    np.testing.assert_allclose(holed, removed, atol=0.2 * removed["se"].max())


@pytest.mark.slow
def test_types_of_data_do_not_matter():
    polars = pytest.importorskip("polars")
    x, y = np.arange(14) % 7, np.array([0, 0, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1, 0, 1])

    def summarise(x, y):
        with pm.Model() as model:
            pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b") * pm.Data("x", x), observed=y)
        return pim.summary(quick(model))

    expected = summarise(x.astype(float), y.astype(float))
    for convert in (list, pd.Series, polars.Series, np.float32, np.int8):
        np.testing.assert_allclose(summarise(convert(x), convert(y)), expected, rtol=1e-6)
    np.testing.assert_allclose(summarise(x, y.astype(bool)), expected, rtol=1e-6)


def test_a_bambi_model():
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("y ~ x", pd.DataFrame({"x": X, "y": Y}), center_predictors=False)
    model.build()
    idata, line = (
        fit(model.backend.model, replicates=5000, var_names=["x", "Intercept"]),
        stats.linregress(X, Y),
    )
    for label, centre, se in (
        ("x", line.slope, line.stderr),
        ("Intercept", line.intercept, line.intercept_stderr),
    ):
        half = stats.t.ppf(0.95, 10) * se
        assert ends(idata, label) == pytest.approx([centre - half, centre + half], abs=0.05 * half)


@pytest.mark.parametrize("options", [{"backend": "jax"}, {"compile_kwargs": {"mode": "JAX"}}])
def test_a_call_written_for_jax_runs_on_numpy(options):
    model = models.gamma(np.arange(1.0, 9.0))
    assert pim.summary(quick(model, **options)).equals(pim.summary(quick(model)))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "c"])
def test_pytensors_own_backends_agree_with_numpy(backend):
    if backend == "numba":
        pytest.importorskip("numba")
    model = models.normal_mean(Y)
    np.testing.assert_allclose(
        pim.summary(quick(model, backend=backend)), pim.summary(quick(model)), rtol=1e-5
    )


def test_a_series_written_as_a_loop_is_the_regression_on_its_lags():
    model = everyday.lynx()
    idata = fit(model, replicates=0)
    y = np.r_[np.log10([269, 321]), idata["observed_data"]["y"]]
    expected = np.linalg.lstsq(np.c_[y[1:-1], y[:-2], np.ones(len(y) - 2)], y[2:])[0]
    np.testing.assert_allclose(idata["mle"]["rho"], expected[:2], atol=1e-6)
    # Its steps do not depend on one another, so there are fewer calls than steps.
    assert work_at_zero(model).calls < len(y)


@pytest.mark.slow
def test_a_long_loop_goes_to_numba_and_gives_the_closed_form():
    pytest.importorskip("numba")
    steps, y = np.array([300, 600, 900]), np.array([0.75, 0.52, 0.43])
    with pm.Model() as model:
        options = {"n_steps": 900, "non_sequences": pm.HalfNormal("k"), "return_updates": False}
        path = pytensor.scan(lambda x, k: x - k * x / 1000, outputs_info=pt.ones(()), **options)
        pm.Normal("y", path[steps - 1], 0.05, observed=y)
    k = np.array([[0.5], [1.0], [2.0]])
    with np.errstate(all="ignore"):
        problem = link_model(model).problem
        data = problem.observed.take(np.zeros(3, int))
        values, gradients = problem.likelihood.with_gradient(np.log(k), data)
    mean = (1 - k / 1000) ** steps
    np.testing.assert_allclose(values, stats.norm.logpdf(y, mean, 0.05).sum(axis=1))
    slopes = (y - mean) / 0.05**2 * -mean * steps * k / (1000 - k)
    np.testing.assert_allclose(gradients[:, 0], slopes.sum(axis=1))
    assert work_at_zero(model).calls < 100
