"""We fit the user's model and no other: unusual operations, and data that change."""

import arviz as az
import models
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import sparse, stats
from support import ends, fit

import pymc_im as pim
from pymc_im.compiler.reference import Interpreted
from pymc_im.compiler.rules import elementwise
from pymc_im.likelihoods.build import link_model
from pymc_im.result.containers import OLD_ARVIZ

X, Y = models.regression_data(12)
GROUP = np.arange(12) % 4
DUMMIES = sparse.csr_matrix(np.eye(4)[GROUP])
RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
ORDERED = pm.distributions.transforms.ordered


def wilks(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("b", shape=4)), pm.HalfNormal("sigma"), observed=Y)
    return pim.summary(fit(model, replicates=0))


SAME_MEANS = {
    "ifelse": (lambda b: pytensor.ifelse(b[0] > 1, b, 2 * b - 1)[GROUP], lambda b: pt.switch(b[0] > 1, b, 2 * b - 1)[GROUP]),
    "median": (lambda b: b[GROUP] + pt.median(pt.stack([b[0] - 9, b[1], b[1] + 99])), lambda b: b[GROUP] + pt.maximum(b[1], b[0] - 9)),
    "sparse": (lambda b: pytensor.sparse.dot(pytensor.sparse.as_sparse_variable(DUMMIES), b), lambda b: b[GROUP]),
    "shared sparse": (lambda b: pytensor.sparse.dot(b, pytensor.shared(DUMMIES.T)), lambda b: b[GROUP]),
}  # fmt: skip


@pytest.mark.parametrize("name", SAME_MEANS)
def test_an_unusual_operation_gives_the_result_of_its_plain_form(name):
    unusual, plain = (wilks(mean)[["lower", "upper"]] for mean in SAME_MEANS[name])
    np.testing.assert_allclose(unusual, plain, atol=5e-3)


@pytest.mark.slow
def test_a_latent_car_is_the_normal_with_its_precision():
    y, precision = Y + 3 * GROUP, 2 * np.eye(4) - 0.8 * RING
    results = []
    for effect in (
        lambda tau: pm.CAR("u", np.zeros(4), RING, 0.8, tau),
        lambda tau: pm.MvNormal("u", np.zeros(4), tau=tau * precision),
    ):
        with pm.Model() as model:
            pm.Normal("y", effect(pm.HalfNormal("tau"))[GROUP], 2, observed=y)
        results.append(ends(fit(model), "tau"))
    # An end has a Monte Carlo error of 0.04 standard errors, and log tau's is 0.8.
    assert np.log(results[0]) == pytest.approx(np.log(results[1]), abs=0.2)


@pytest.fixture
def wrong_rule(monkeypatch):
    monkeypatch.setitem(elementwise._BY_NAME, "Tanh", lambda x: np.tanh(x) + (np.size(x) > 40))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.slow
def test_a_likelihood_that_we_would_get_wrong_is_left_to_pytensor(wrong_rule):
    def build():
        with pm.Model() as model:
            pm.Normal(
                "y", pm.Normal("a") + pt.tanh(pm.Data("x", X) + 1e-9 * model["a"]), 1, observed=Y
            )
        return model

    with pytest.warns(pim.IMWarning, match="disagree on the likelihood of y"):
        idata = fit(build(), draws=5, replicates=100)
    centre = np.mean(Y - np.tanh(X))
    assert float(idata["mle"]["a"]) == pytest.approx(centre, abs=1e-5)
    # With 200 replicates in all, an end has a Monte Carlo error of 0.1 standard errors.
    assert (ends(idata, "a") - centre) * 12**0.5 == pytest.approx([-1.645, 1.645], abs=0.4)
    assert pim.contour(idata, {"a": np.full(50, centre)}, model=build()) == pytest.approx(
        1, abs=0.02
    )


def test_so_is_a_deterministic(wrong_rule):
    with models.normal_mean(Y) as model:
        pm.Deterministic("squashed", pt.tanh(model["mu"]))
    with pytest.warns(pim.IMWarning, match="disagree on squashed"):
        draws = fit(model, replicates=0)["posterior"]
    np.testing.assert_allclose(draws["squashed"], np.tanh(draws["mu"]))


def test_a_check_that_pytensor_cannot_run_is_logged(monkeypatch, caplog):
    def broken(*_):
        raise RuntimeError("no Python implementation")

    monkeypatch.setattr(Interpreted, "__call__", broken)
    with caplog.at_level("INFO", "pymc"):
        idata = fit(models.normal_mean(Y), replicates=0)
    assert "PyTensor cannot evaluate the likelihood of y" in caplog.text
    assert float(idata["mle"]["mu"]) == pytest.approx(Y.mean())


@wrap_py([pt.dscalar], [pt.dscalar])
def fragile(mu):
    if mu < Y.mean() - 0.2:
        raise RuntimeError("the solver gave up")
    return np.array(mu)


@pytest.mark.slow
def test_an_op_that_raises_is_no_evidence_against_a_value():
    with pm.Model() as model:
        pm.Normal("y", fragile(pm.Normal("mu", 5)), 1, observed=Y)
    with pytest.warns(pim.IMWarning, match="could not be verified at the lower end of mu"):
        idata = fit(model, draws=5, replicates=0)
    assert ends(idata, "mu") == pytest.approx([-np.inf, Y.mean() + 1.645 / 12**0.5], abs=1e-3)
    for method in ("joint", "profile"):
        with pytest.warns(pim.IMWarning, match="could not be verified for a hypothesis about mu"):
            possibility = pim.possibility(idata, model["mu"] < 0, method=method, model=model)
        assert possibility >= stats.chi2.sf(12 * 0.2**2, 1) - 1e-3
    with pytest.warns(pim.IMWarning, match="could not be verified for the expectation of mu"):
        assert pim.lower_expectation(idata, "mu", model=model) == -np.inf
    with pytest.warns(pim.IMWarning, match="lower end of mu"):
        pim.interval(idata, model["mu"] ** 3, model=model)


def test_an_array_edited_in_place_is_seen():
    x = X.copy()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pt.exp(pt.as_tensor(x)), 1, observed=Y)
    for _ in range(2):
        b = float(fit(model, replicates=0)["mle"]["b"])
        height = model.compile_logp([model["y"]], mode="FAST_COMPILE")
        assert height({"b": b}) > max(height({"b": b + 1e-3}), height({"b": b - 1e-3}))
        x *= 0.5


@pytest.mark.parametrize("options", [{}, {"transform": ORDERED}])
def test_a_priors_bound_follows_set_data(options):
    with pm.Model() as model:
        mu = pm.Uniform("mu", 0, pm.Data("top", 50.0), shape=2, initval=[1, 2], **options)
        pm.Normal("y", mu, 1, observed=[10, 20])
    fit(model, replicates=0)
    pm.set_data({"top": 15.0}, model=model)
    assert link_model(model).space.natural(np.full((1, 2), 50.0))["mu"].max() == pytest.approx(15)


def grouped(labels, dim):
    with pm.Model(coords={dim: labels}) as model:
        pm.Normal("y", pm.Normal("mu", dims=dim)[GROUP], 1, observed=Y)
    return model


def test_a_slash_in_a_dimension_is_named_before_the_fit():
    expected = (
        pytest.warns(pim.IMWarning, match="mg_per_L")
        if OLD_ARVIZ
        else pytest.raises(pim.ModelError, match="mg_per_L")
    )
    with expected:
        fit(grouped(list("abcd"), "mg/L"), replicates=0)


def test_times_with_a_zone_are_saved(tmp_path):
    times = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Paris")
    fit(grouped(times, "hour"), replicates=0).to_netcdf(str(tmp_path / "fit.nc"))
    saved = az.from_netcdf(tmp_path / "fit.nc")["posterior"]["hour"]
    assert (pd.to_datetime(saved.to_numpy(), utc=True) == times).all()
    assert saved.attrs["original_time_zone"] == "Europe/Paris"
