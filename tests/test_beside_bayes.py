"""`compare_bayes`, `calibrate` and the plots."""

import matplotlib.pyplot as plt
import models
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support import assert_near, fit

import pymc_im as pim

VALUES = np.array([0.3, 1.9, 1.1, 0.7])
NAME = "_cost in $ and $"
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def conjugate():
    """The posterior of the first mean is Normal(0.5, 1 / 8), and its IM is centred at 1."""
    with pm.Model(coords={"item": [NAME, "other"]}) as model:
        mu = pm.Normal("mu", 0, 0.5, dims="item", initval=[0.1, 0.1])
        pm.Normal("y", mu, 1, observed=np.c_[VALUES, -VALUES])
    return model


@pytest.fixture(scope="module")
def both():
    model = conjugate()
    bayes = pm.sample(2000, chains=2, model=model, compute_convergence_checks=False, **QUIET)
    return model, fit(model, replicates=8000), bayes


def test_compare_bayes(both):
    model, idata, bayes = both
    row = pim.compare_bayes(idata, bayes).loc[f"mu[{NAME}]"]
    expected = [1, *stats.norm.interval(0.9, 1, 0.5), 0.5, *stats.norm.interval(0.9, 0.5, 8**-0.5)]
    # Four Monte Carlo errors of a 5% quantile from 2,000 effective draws.
    np.testing.assert_allclose(row, expected, atol=4 * 2.11 * 8**-0.5 / np.sqrt(2000))
    table = pim.compare_bayes(idata, bayes, {"positive": model["mu"][0] > 0}, model=model)
    expected = [stats.chi2.cdf(4, 2), stats.norm.cdf(0.5 * 8**0.5), 1]
    assert list(table.columns) == ["necessity", "posterior_probability", "possibility"]
    assert_near(table.loc["positive"].to_numpy(), np.array(expected), 2000)


def test_a_posterior_for_other_data_is_refused(both):
    _, idata, bayes = both
    with pytest.raises(ValueError, match="different values of y"):
        pim.compare_bayes(fit(models.normal_mean(VALUES), replicates=0), bayes)
    with pytest.raises(TypeError, match="pm.sample"):
        pim.compare_bayes(idata, idata)


@pytest.mark.parametrize(("sampler", "datasets"), [("nutpie", 40), ("pymc", 4)])
def test_calibrate_matches_the_conjugate_answers(sampler, datasets):
    model = conjugate()
    hypotheses = {"small": model["mu"][0] < 0.7}
    options = {"datasets": datasets, "replicates": 0, "nuts_sampler": sampler, "tune": 300, **QUIET}
    study = pim.calibrate({"mu": [1.0, 0.0]}, hypotheses, model=model, **options)
    estimates = (study["lower"] + study["upper"]).sel({"method": "wald"}).to_numpy() / 2
    assert len(np.unique(estimates)) == estimates.size
    np.testing.assert_allclose(
        study["contour"], stats.chi2.sf(4 * np.sum((estimates - [1, 0]) ** 2, 1), 2), atol=1e-5
    )
    expected = stats.chi2.sf(4 * np.maximum(estimates[:, 0] - 0.7, 0) ** 2, 2)
    np.testing.assert_allclose(study["possibility"][:, 0], expected, atol=1e-4)
    posterior = stats.norm.cdf(0.7, estimates[:, 0] / 2, 8**-0.5)
    assert_near(study["posterior_probability"][:, 0], posterior, 700)
    np.testing.assert_array_equal(
        study["covered"].sel({"method": "wilks"}), np.abs(estimates - [1, 0]) < 0.82243
    )
    assert not study["holds"].item()
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data[:, 0], VALUES)


def test_the_im_covers_where_wilks_and_wald_do_not():
    model = models.regression(*models.regression_data(4))
    truth, options = {"a": 0, "b": 1, "sigma": 2}, {"replicates": 300, "var_names": ["b"], **QUIET}
    study = pim.calibrate(truth, datasets=60, bayes=False, model=model, **options)
    widths = study["width"].sel(parameter="b")
    ratio = (widths.sel({"method": "im"}) / widths.sel({"method": "wald"})).mean()
    # Each ratio has a Monte Carlo error of 7%, from 600 pooled replicates.
    assert ratio == pytest.approx(
        stats.t.ppf(0.95, 2) * np.sqrt(2) / 1.645, rel=4 * 0.07 / np.sqrt(60)
    )
    assert stats.kstest(study["contour"], "uniform").pvalue > 0.001


def test_a_failed_data_set_is_reported_and_the_rest_are_kept():
    model = models.binomial(1, 4)
    with pytest.warns(pim.IMWarning, match=r"fit failed on \d+ of 12 data sets.*edge"):
        options = {"family": "gaussian", "replicates": 100, **QUIET}
        study = pim.calibrate({"p": 0.2}, datasets=12, bayes=False, model=model, **options)
    failed = study["contour"].isnull()
    assert 0 < failed.sum() < 12
    assert (study["failure"].sel({"method": "im"})[failed] != "").all()
    assert not study["covered"][failed].any()


def test_divergences_are_reported():
    with pytest.warns(pim.IMWarning, match="NUTS diverged on"):
        options = {
            "replicates": 0,
            "target_accept": 0.01,
            "nuts_sampler": "pymc",
            "tune": 50,
            "draws": 50,
        }
        study = pim.calibrate(
            {"shape": 2, "scale": 1}, datasets=2, model=models.gamma(VALUES), **options, **QUIET
        )
    assert study["divergences"].sum() > 0


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        ({"p": 1.5}, {}, "within the support"),
        ({"q": 0.5}, {}, "names q"),
        ({"p": 0.5}, {"datasets": 0}, "datasets"),
        ({"p": 0.5}, {"replicate": 5}, "Did you mean 'replicates'"),
        ({"p": 0.5}, {"hypotheses": [True]}, "dict"),
    ],
)
def test_bad_studies(truth, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pim.calibrate(truth, model=models.binomial(1, 4), **options)


def texts(ax):
    ax.figure.canvas.draw()
    shown = [ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels(), *ax.get_legend().get_texts()]
    plt.close(ax.figure)
    return " | ".join(item.get_text().replace(r"\$", "$") for item in shown)


def test_contour_plots_show_the_contour(both):
    model, idata, bayes = both
    ax = pim.plot_contour(idata, f"mu[{NAME}]", exact=5, bayes=bayes, model=model)
    for line, (centre, spread) in zip(ax.lines[:2], [(1, 0.5), (0.5, 8**-0.5)], strict=True):
        x, y = line.get_data()
        assert_near(y, 2 * stats.norm.sf(np.abs(x - centre) / spread), 700)
    x, y = ax.containers[0][0].get_data()
    assert_near(y, 2 * stats.norm.sf(np.abs(x.astype(float) - 1) / 0.5), 8000)
    assert all(word in texts(ax) for word in (NAME, "α = 0.1", "Posterior", "Exact"))
    ax = pim.plot_contour(idata, exact=4, bayes=bayes, model=model)
    assert_near([float(note.get_text()) for note in ax.texts], 0.1, 2000)
    assert "mu[other]" in texts(ax)


def test_the_other_plots(both):
    model, idata, bayes = both
    _, given = plt.subplots()
    assert pim.plot_intervals(idata, bayes, ax=given) is given
    drawn = given.collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(drawn, pim.summary(idata).iloc[0][["lower", "upper"]])
    assert NAME in texts(given)
    ax = pim.plot_necessity(idata, "mu[other]", side="below", bayes=bayes, model=model)
    x, y = ax.lines[0].get_data()
    assert_near(y, stats.chi2.cdf(4 * np.maximum(x + 1, 0) ** 2, 2), 8000)
    assert "mu[other] < γ" in texts(ax)
    assert "mu[0] / mu[1]" in texts(
        pim.plot_contour(idata, model["mu"][0] / model["mu"][1], model=model)
    )
    assert "Simulated point" in texts(pim.plot_tuning(idata))
    assert "Axis 2" in texts(pim.plot_tuning(fit(model, family="gaussian", var_names=[])))
    options = {"datasets": 5, "bayes": False, "replicates": 0, **QUIET}
    study = pim.calibrate({"mu": [1, 0]}, {NAME: model["mu"][0] > 0}, model=model, **options)
    assert f"{NAME}: IM" in texts(pim.plot_calibration(study))
    with pytest.raises(TypeError, match="calibrate"):
        pim.plot_calibration(xr.Dataset())


def test_an_interrupt_inside_nutpie_ends_the_study():
    pytest.importorskip("nutpie")
    from nutpie.sample import _BackgroundSampler

    def interrupted(self, **_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_BackgroundSampler, "wait", interrupted)
        options = {"datasets": 2, "replicates": 0, "cores": 1, "quiet": True}
        pim.calibrate({"mu": 0}, model=models.normal_mean([0.3, 1.2]), **options)
