"""Files of every released format open, and give the answers that they gave when written.

Never rewrite the files in `saved/`. A new format version adds its own.
"""

import json
from pathlib import Path

import arviz as az
import discrete_models
import models
import numpy as np
import pymc as pm
import pytest
import summed_models

import pymc_im as pim

FOLDER = Path(__file__).parents[1] / "saved"
VALUES = np.array([0.8, 2.9, 1.4, 0.3, 5.2, 2.2, 1.1, 3.6, 0.6, 1.9, 4.4, 2.5])


def penalised_loss():
    with pm.Model() as model:
        centre, trend = pm.Flat("centre"), pm.Flat("trend")
        pim.Penalty("lasso", trend, l1=1)
        pim.Loss("loss", pim.losses.huber(VALUES - centre - trend * np.linspace(-1, 1, 12), 1.5))
    return model


def censored():
    with pm.Model() as model:
        law = pm.Exponential.dist(pm.HalfFlat("rate"))
        pim.RandomCensored("y", law, censored=np.arange(12) % 3 == 0, side="right", observed=VALUES)
    return model


def two_peaks():
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Normal("y", pm.math.stack([a**2, 0.15 * a, b]), 1, observed=[25.0, 0.6, 0.0])
    return model


def redundant():
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pm.Flat("a") + pm.Flat("b"))
        pm.Normal("y", mean, pm.HalfFlat("sd"), observed=VALUES)
    return model


def factor():
    rng = np.random.default_rng(2)
    y = rng.logistic(size=(60, 4)) < 1.5 * rng.normal(size=(60, 1))
    with pm.Model() as model:
        loadings, ability = pm.HalfFlat("a", shape=4), pm.Normal("ability", shape=(60, 1))
        pm.Bernoulli("y", logit_p=loadings * ability, observed=y)
    return model


CASES = {
    "likelihood": (lambda: models.logistic(VALUES, np.arange(12) % 2), {}),
    "gaussian": (lambda: models.gamma(VALUES), {"family": "gaussian"}),
    "dirichlet": (
        lambda: models.multinomial([8, 10, 7]),
        {"family": "dirichlet", "var_names": ["p[0]"]},
    ),
    "latent": (lambda: models.one_way(np.arange(12) // 3, VALUES), {}),
    "loss": (penalised_loss, {}),
    "censored": (censored, {}),
    "peaks": (two_peaks, {}),
    "discrete": (
        lambda: discrete_models.change_point(np.array([5, 7, 4, 6, 1, 2, 0, 2, 1, 1])),
        {},
    ),
    "summed": (lambda: summed_models.abundance(y=summed_models.site_counts(12)), {}),
    "redundant": (redundant, {}),
    "listed": (lambda: models.binomial(3, 15), {}),
    "factor": (factor, {"var_names": ["a[0]"]}),
}


def answers(idata, model):
    draws = {name: values.to_numpy()[0] for name, values in idata["posterior"].items()}
    tails = ["likelihood", *["equal", "upper"] * (int(idata["im"].attrs["format_version"]) > 3)]
    return [
        *np.ravel([pim.summary(idata, ci_prob=0.8, tails=kind) for kind in tails]),
        *pim.contour(idata, draws, model=model),
    ]


@pytest.mark.filterwarnings("ignore:Another seed")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_a_released_file_gives_its_answers(path):
    version, case = path.stem.split("_")
    answers_file = FOLDER / ("answers.json" if version == "1" else f"answers_{version}.json")
    idata, expected = az.from_netcdf(path), json.loads(answers_file.read_text())
    assert idata["im"].attrs["format_version"] == int(version)
    errors = pim.summary(idata, mc_error=True).filter(like="mc_error")
    assert np.all(errors.isna() == (int(version) < 3))
    # The Dirichlet's contour is read from random draws, which another NumPy may make differently.
    tolerance = 0.006 if case == "dirichlet" else 1e-6
    np.testing.assert_allclose(
        answers(idata, CASES[case][0]()), expected[path.stem], 1e-6, tolerance
    )


def test_a_file_from_a_newer_release_is_refused():
    idata = az.from_netcdf(FOLDER / "1_gaussian.nc")
    idata["im"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade pymc_im"):
        pim.summary(idata)
