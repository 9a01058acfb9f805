"""`compare_bayes` and `calibrate`."""

import models
import numpy as np
import pytest
from models import AWKWARD_LABEL, CONJUGATE_VALUES, conjugate
from scipy import stats
from support import QUIET, assert_near, fit

import pymc_im as pim


def test_compare_bayes(both):
    model, idata, bayes = both
    row = pim.compare_bayes(idata, bayes).loc[f"mu[{AWKWARD_LABEL}]"]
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
        pim.compare_bayes(fit(models.normal_mean(CONJUGATE_VALUES), replicates=0), bayes)
    with pytest.raises(TypeError, match="pm.sample"):
        pim.compare_bayes(idata, idata)


@pytest.mark.slow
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
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data[:, 0], CONJUGATE_VALUES)


@pytest.mark.slow
def test_the_im_covers_where_wilks_and_wald_do_not():
    model = models.regression(*models.regression_data(4))
    truth, options = {"a": 0, "b": 1, "sigma": 2}, {"replicates": 300, "var_names": ["b"], **QUIET}
    study = pim.calibrate(truth, datasets=30, bayes=False, model=model, **options)
    widths = study["width"].sel(parameter="b")
    ratio = (widths.sel({"method": "im"}) / widths.sel({"method": "wald"})).mean()
    # Each ratio has a Monte Carlo error of 7%, from 600 pooled replicates.
    assert ratio == pytest.approx(
        stats.t.ppf(0.95, 2) * np.sqrt(2) / 1.645, rel=4 * 0.07 / np.sqrt(30)
    )
    assert stats.kstest(study["contour"], "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_failed_data_set_is_reported_and_the_rest_are_kept():
    model = models.binomial(1, 4)
    with pytest.warns(pim.IMWarning, match=r"fit failed on \d+ of 12 data sets.*edge"):
        options = {"family": "gaussian", "replicates": 100, **QUIET}
        study = pim.calibrate({"p": 0.2}, datasets=12, bayes=False, model=model, **options)
    failed = study["contour"].isnull()
    assert 0 < failed.sum() < 12
    assert (study["failure"].sel({"method": "im"})[failed] != "").all()
    assert not study["covered"][failed].any()


@pytest.mark.slow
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
            {"shape": 2, "scale": 1},
            datasets=2,
            model=models.gamma(CONJUGATE_VALUES),
            **options,
            **QUIET,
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


@pytest.mark.slow
def test_an_interrupt_inside_nutpie_ends_the_study():
    pytest.importorskip("nutpie")
    from nutpie.sample import _BackgroundSampler

    def interrupted(self, **_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_BackgroundSampler, "wait", interrupted)
        options = {"datasets": 2, "replicates": 0, "cores": 1, "quiet": True}
        pim.calibrate({"mu": 0}, model=models.normal_mean([0.3, 1.2]), **options)
