"""`summary` takes ArviZ's keywords, and tabulates a study."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from support import fit

import pymc_im as pim


@pytest.fixture(scope="module")
def fitted():
    y = np.random.default_rng(0).normal(size=(6, 3))
    with pm.Model(coords={"arm": ["x", "y", "z"]}) as model:
        effect = pm.Flat("beta", dims="arm")
        pm.Deterministic("beta_total", effect.sum())
        pm.Normal("outcome", effect, pm.HalfFlat("sigma"), observed=y)
    return model, fit(model, replicates=40, alpha=0.2, nuisance="plugin")


@pytest.mark.parametrize(
    "options",
    [
        {"var_names": "~sigma"},
        {"var_names": ["~beta", "~sigma"]},
        {"var_names": "bet", "filter_vars": "like"},
        {"var_names": "~tot", "filter_vars": "like"},
        {"var_names": ["a$"], "filter_vars": "regex"},
        {"coords": {"arm": ["x", "z"]}},
    ],
)
def test_the_rows_are_those_of_arviz(fitted, options):
    expected = az.summary(fitted[1], kind="stats", **options).index
    assert sorted(pim.summary(fitted[1], **options).index) == sorted(expected)


def test_rounding_and_bad_keywords(fitted):
    idata, whole = fitted[1], pim.summary(fitted[1])
    assert pim.summary(idata, round_to=1).equals(whole.round(1))
    assert pim.summary(idata, round_to="none").equals(whole)
    np.testing.assert_allclose(pim.summary(idata, round_to="2g"), whole, rtol=0.05)
    for options, error, message in (
        ({"hdi_prob": 0.9}, TypeError, "`ci_prob`"),
        ({"var_names": "~sigm"}, KeyError, "Choose from beta, sigma"),
        ({"coords": {"arm": "w"}}, KeyError, "Its labels are x, y, z"),
        ({"var_names": "q", "filter_vars": "like"}, KeyError, "No stored variable matches"),
    ):
        with pytest.raises(error, match=message):
            pim.summary(idata, **options)


@pytest.mark.slow
def test_a_study_starts_from_a_result_and_is_read_as_a_table(fitted):
    model, idata = fitted
    options = {
        "datasets": 5,
        "bayes": False,
        "progressbar": False,
        "random_seed": 1,
        "model": model,
    }
    study = pim.calibrate(idata, cores=1, **options)
    truth = {name: idata["mle"][name].to_numpy() for name in ("beta", "sigma")}
    settings = {"replicates": 40, "alpha": 0.2, "nuisance": "plugin", "cores": 1}
    xr.testing.assert_identical(study, pim.calibrate(truth, **settings, **options))
    wald = study.sel(procedure="wald", parameter="sigma")
    xr.testing.assert_identical(wald, study.sel({"method": "wald", "parameter": "sigma"}))
    share, row = wald["covered"].mean().item(), pim.summary(study).loc["sigma", "wald"]
    assert row.tolist() == pytest.approx(
        [share, (share * (1 - share) / 5) ** 0.5, np.median(wald["width"])]
    )
    assert len(pim.summary(study.sel(procedure="im"), "beta")) == 3
