"""Priors are dropped and their supports kept, for every kind of support."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import stats
from support import ends, fit, quick

import pymc_im as pim

NOISE = np.array([-0.3, 0.3, -0.1, 0.1])


def box_logp(value):
    return pt.switch((value > 2) & (value < 3.5), 0.0, -np.inf)


@pytest.mark.parametrize(
    ("prior", "lower", "upper"),
    [
        (lambda: pm.LogitNormal("x"), 0, 1),
        (lambda: pm.LogitNormal("x", 0, 0.05), 0, 1),
        (lambda: pm.HalfNormal("x", default_transform=None), 0, np.inf),
        (lambda: pm.Wald("x", mu=1, lam=1, alpha=2), 2, np.inf),
        (lambda: pm.Censored("x", pm.Normal.dist(), lower=-1, upper=2), -1, 2),
        (lambda: pm.CustomDist("x", logp=box_logp), 2, 3.5),
        (
            lambda: pm.CustomDist("x", dist=lambda size: 1 - pm.HalfNormal.dist(size=size)),
            -np.inf,
            1,
        ),
        (lambda: pm.TruncatedNormal("x", 0, 1, upper=0.5), -np.inf, 0.5),
        (lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), upper=3), 0, 3),
        (lambda: pm.Pareto("x", 2, 1.5), 1.5, np.inf),
        (lambda: pm.Gumbel("x", 0, 0.1), -np.inf, np.inf),
        (lambda: pm.Weibull("x", 8, 1), 0, np.inf),
        (lambda: pm.Normal("x", transform=transforms.log, initval=1.0), 0, np.inf),
        (lambda: pm.Flat("x"), -np.inf, np.inf),
    ],
)
@pytest.mark.filterwarnings("ignore:The prior's bound")
def test_the_estimate_stops_at_the_priors_support(prior, lower, upper):
    for centre in (-20, 20):
        with pm.Model() as model:
            pm.Normal("y", prior(), 1, observed=centre + NOISE)
        idata = fit(model, replicates=0)
        assert float(idata["mle"]["x"]) == pytest.approx(np.clip(centre, lower, upper), abs=1e-4)


def test_bounds_may_differ_by_element():
    with pm.Model() as model:
        x = pm.TruncatedNormal("x", lower=[0, -np.inf, 1, -np.inf], upper=[np.inf, 0, 2, np.inf])
        pm.Normal("y", x, 0.01, observed=[3, -2, 1.5, -7])
    np.testing.assert_allclose(fit(model, replicates=0)["mle"]["x"], [3, -2, 1.5, -7], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pm.Normal, pm.HalfNormal])
def test_an_ordered_vector_gives_isotonic_regression(prior):
    with pm.Model() as model:
        mu = prior("mu", sigma=5, shape=3, transform=transforms.ordered)
        pm.Normal("y", mu, 0.2, observed=[1.0, 3.0, 2.8])
    idata = quick(model)
    np.testing.assert_allclose(idata["mle"]["mu"], [1, 2.9, 2.9], atol=1e-3)
    assert np.all(np.diff(idata["posterior"]["mu"], axis=-1) >= 0)


def test_zero_sum_effects_are_the_anova_contrasts():
    y = np.random.default_rng(0).normal(size=(5, 3)) + [0, 1, 3]
    with pm.Model(coords={"group": list("abc")}) as model:
        effect = pm.ZeroSumNormal("effect", dims="group")
        pm.Normal("y", pm.Normal("mean") + effect, pm.HalfNormal("sigma"), observed=y)
    idata = fit(model, replicates=5000, var_names=["effect[c]"])
    contrasts = y.mean(axis=0) - y.mean()
    np.testing.assert_allclose(idata["mle"]["effect"], contrasts, atol=1e-5)
    half = stats.t.ppf(0.95, 12) * np.sqrt(y.var(axis=0, ddof=1).mean() * 2 / 15)
    assert ends(idata, "effect[c]") == pytest.approx(
        contrasts[2] + np.array([-half, half]), abs=0.05 * half
    )


@pytest.mark.slow
def test_lkj_covariance_is_the_sample_covariance():
    y = np.random.default_rng(1).multivariate_normal([0, 1], [[1, 0.9], [0.9, 4]], 25)
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        pm.MvNormal("y", pm.Normal("mu", shape=2), chol=chol, observed=y)
    idata = fit(model, replicates=1500, var_names=["L_stds[0]", "L_corr[0, 0]", "L_corr[0, 1]"])
    np.testing.assert_allclose(idata["mle"]["L_corr"], np.corrcoef(y.T), atol=1e-4)
    np.testing.assert_allclose(idata["mle"]["L_stds"], y.std(axis=0), rtol=1e-4)
    assert list(ends(idata, "L_corr[0, 0]")) == pytest.approx([1, 1])
    fisher = np.tanh(np.arctanh(np.corrcoef(y.T)[0, 1]) + np.array([-1.645, 1.645]) / np.sqrt(22))
    assert ends(idata, "L_corr[0, 1]") == pytest.approx(fisher, abs=0.04)


def test_lkj_correlation():
    truth = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
    white = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3)))[0] * np.sqrt(40)
    with pm.Model() as model:
        if pm.__version__.startswith("5"):
            matrix = pm.LKJCorr("c", n=3, eta=1, return_matrix=True)
        else:
            factor = pm.LKJCorr("c", n=3, eta=1)
            matrix = factor @ factor.T
        pm.Deterministic("matrix", matrix)
        pm.MvNormal("y", np.zeros(3), matrix, observed=white @ np.linalg.cholesky(truth).T)
    idata = fit(model, replicates=100, var_names=["matrix[0, 1]"])
    np.testing.assert_allclose(idata["mle"]["matrix"], truth, atol=1e-4)
    assert np.linalg.eigvalsh(idata["posterior"]["matrix"]).min() > 0


def test_an_angle_near_the_cut_is_reported():
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 1), 4, observed=[3.0, -3.1, 2.8, 3.1, -2.9])
    with pytest.warns(pim.IMWarning, match="angle angle reaches"):
        idata = quick(model)
    mean = stats.circmean([3.0, -3.1, 2.8, 3.1, -2.9], np.pi, -np.pi)
    assert float(idata["mle"]["angle"]) == pytest.approx(mean, abs=1e-4)
