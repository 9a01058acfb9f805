"""The result: its groups, ArviZ and PyMC on it, saving, and reuniting it with its model."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import models
import numpy as np
import pymc as pm
import pytest
from support import WITH_HELPERS, fit, quick

import pymc_im as pim
from pymc_im.likelihoods import compiled

X, Y = models.regression_data(10)


def build():
    with pm.Model(coords={"term": ["one", "[b]$x$"], "row": np.arange(10) + 1990}) as model:
        design = pm.Data("design", np.c_[np.ones(10), X], dims=("row", "term"))
        b = pm.Normal("b", dims="term", initval=[1.0, 1.0])
        mean = pm.Deterministic("mean", design @ b, dims="row")
        pm.Deterministic("total", b.sum())
        pm.Normal(
            "y",
            mean,
            pm.HalfNormal("sigma"),
            observed=pm.Data("outcome", Y, dims="row"),
            dims="row",
        )
    return model


@pytest.fixture(scope="module")
def fitted():
    model = build()
    return model, quick(model, draws=200)


def test_groups_match_those_of_pymc(fitted):
    model, idata = fitted
    prior = pm.sample_prior_predictive(2, model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    assert type(idata) is type(prior)
    for name in ("observed_data", "constant_data"):
        assert set(idata[name].data_vars) == set(prior[name].data_vars)
        for key, expected in prior[name].data_vars.items():
            assert idata[name][key].identical(expected)
            assert idata[name][key].dtype == expected.dtype
    assert idata["posterior"]["mean"].dims == ("chain", "draw", "row")
    assert "Not a posterior" in idata["posterior"].attrs["description"]
    np.testing.assert_allclose(idata["posterior"]["total"], idata["posterior"]["b"].sum("term"))
    labels = az.summary(idata, var_names=["b", "sigma", "total"]).index
    assert list(pim.summary(idata).index) == list(labels)


@pytest.mark.parametrize("plot", ["forest", "pair", "trace", "density"])
def test_arviz_plots_draw(fitted, plot):
    name = "plot_dist" if plot == "density" and not hasattr(az, "plot_density") else f"plot_{plot}"
    getattr(az, name)(fitted[1], var_names=["sigma", "total"])
    assert any(axes.has_data() for axes in plt.gcf().axes)
    plt.close("all")


def test_posterior_predictive_uses_the_draws(fitted):
    model, idata = fitted
    predicted = pm.sample_posterior_predictive(idata, model=model, progressbar=False, random_seed=0)
    residual = (predicted["posterior_predictive"]["y"] - idata["posterior"]["mean"]) / idata[
        "posterior"
    ]["sigma"]
    assert float(residual.std()) == pytest.approx(1, abs=4 / np.sqrt(2 * residual.size))


READER = """
import json, sys, arviz as az, pymc_im as pim, test_result
idata = az.from_netcdf(sys.argv[1])
print(json.dumps(test_result.answers(idata, test_result.build())))
"""


def answers(idata, model):
    point = {"b": [[1, 2], [0.5, 2.2]], "sigma": 1.5}
    return [
        *pim.summary(idata, ci_prob=0.8).to_numpy().ravel(),
        *pim.contour(idata, point, model=model),
        *pim.contour(idata, point, exact=True, model=model),
        *pim.interval(idata, "mean[1993]", model=model),
    ]


@pytest.mark.slow
def test_a_saved_result_gives_the_same_answers_in_a_new_process(fitted, tmp_path):
    model, idata = fitted
    idata.to_netcdf(tmp_path / "fit.nc")
    run = subprocess.run(
        [sys.executable, "-c", READER, tmp_path / "fit.nc"],
        env=WITH_HELPERS,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    np.testing.assert_allclose(
        json.loads(run.stdout.splitlines()[-1]), answers(idata, model), rtol=1e-6
    )


@pytest.mark.parametrize("change", [{"outcome": Y + 1}, {"design": np.c_[np.ones(10), -X]}])
def test_changed_data_are_an_error_until_they_are_restored(change):
    model = build()
    idata, point = quick(model, var_names=["b"]), {"b": [1, 2], "sigma": 1.5}
    before, original = (
        pim.contour(idata, point, model=model),
        {k: model[k].get_value() for k in change},
    )
    pm.set_data(change, model=model)
    with pytest.raises(pim.ModelError, match="data changed"):
        pim.contour(idata, point, model=model)
    assert len(pim.summary(idata)) == 2
    pm.set_data(original, model=model)
    assert pim.contour(idata, point, model=model) == before


def test_a_different_model_is_an_error():
    idata = quick(models.normal_mean(Y))
    for other in (models.normal_mean(Y, sigma=1.01), models.regression(X, Y)):
        with pytest.raises(pim.ModelError, match="different model"):
            pim.contour(idata, {"mu": 0}, model=other)


def test_nothing_is_compiled_after_the_first_fit(monkeypatch):
    import pytensor

    builds = []
    for owner, name in ((compiled.CompiledModel, "__init__"), (pytensor, "function")):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *a, _f=original, **k: builds.append(_f) or _f(*a, **k)
        )
    model = build()
    first = quick(model)
    assert len(builds) == 1
    pm.set_data({"outcome": 2 * Y}, model=model)
    second = quick(model)
    pim.interval(second, "b[one]", method="joint", model=model)
    pim.contour(second, {"b": [2, 4], "sigma": 3}, exact=True, model=model)
    pim.necessity(second, model["sigma"] > 1, model=model)
    assert len(builds) == 1
    np.testing.assert_allclose(pim.summary(second), 2 * pim.summary(first), rtol=1e-3)


def test_a_fit_leaves_the_model_as_it_was():
    model = build()
    graph = model.str_repr(), list(model.named_vars), dict(model.rvs_to_initial_values)
    states = [
        v.get_value().bit_generator.state for v in pm.pytensorf.find_rng_nodes(model.basic_RVs)
    ]
    idata = quick(model)
    idata["constant_data"]["design"][:] = 0
    assert graph == (
        model.str_repr(),
        list(model.named_vars),
        dict(model.rvs_to_initial_values),
    )
    assert states == [
        v.get_value().bit_generator.state for v in pm.pytensorf.find_rng_nodes(model.basic_RVs)
    ]
    np.testing.assert_array_equal(model["design"].get_value()[:, 1], X)


def test_keywords_of_pm_sample(caplog, capsys):
    model = models.regression(X, Y)
    with caplog.at_level(logging.INFO, "pymc"):
        extras = {"include_transformed": True, "log_likelihood": True}
        idata = quick(model, tune=500, target_accept=0.9, progressbar=True, idata_kwargs=extras)
    assert "[a, b, sigma]" in caplog.text
    assert "Ignoring the MCMC arguments tune, target_accept" in caplog.text
    assert "Done" in capsys.readouterr().out
    np.testing.assert_allclose(
        np.exp(idata["posterior"]["sigma_log__"]), idata["posterior"]["sigma"]
    )
    assert idata["log_likelihood"]["y"].shape == (2, 100, 10)
    caplog.clear()
    quick(model, quiet=True, progressbar=True)
    assert not caplog.text + capsys.readouterr().out


def test_marginals_beyond_the_default_thirty_need_the_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", shape=32), 1, observed=np.arange(32.0))
    idata = fit(model, replicates=0)
    assert len(pim.summary(idata)) == 30
    with pytest.raises(KeyError, match="pass `model=`"):
        pim.summary(idata, "mu")
    assert pim.summary(idata, "mu", model=model).loc["mu[31]", "upper"] == pytest.approx(
        32.645, abs=1e-3
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda i, m: pim.summary(None), TypeError, "result of pim.fit_im"),
        (lambda i, m: pim.summary(i, ci_prob=90), ValueError, "ci_prob"),
        (lambda i, m: pim.interval(i, "b"), ValueError, r"scalar.*b\[one\]"),
        (lambda i, m: pim.interval(i, "b[two]", model=m), KeyError, r"b\[one\]"),
        (
            lambda i, m: pim.interval(i, build()["sigma"], model=m),
            ValueError,
            "not a parameter of this model",
        ),
        (lambda i, m: pim.contour(i, {"b": [1, 2]}, model=m), ValueError, "lacks sigma"),
        (lambda i, m: pim.contour(i, {"b": 1, "sigma": 1}, model=m), ValueError, r"shape \(2,\)"),
        (lambda i, m: pim.contour(i, {"b": [1, 2], "sigma": 1}), TypeError, "pass `model=`"),
    ],
)
def test_bad_queries(fitted, call, error, message):
    with pytest.raises(error, match=message):
        call(fitted[1], fitted[0])
