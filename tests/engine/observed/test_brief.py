"""The brief search of costly models, against the oracle of the generator of faults."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from faults.trials import trial
from support import fit

import pymc_im as pim
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.constraints import Constraint, feature_range
from pymc_im.engine.observed import search


@pytest.mark.parametrize("name", ["poisson", "meta-analysis"])
def test_a_brief_search_misses_no_plausible_value(name, monkeypatch):
    monkeypatch.setattr(search, "COSTLY_WORK", 0)
    verdict = trial(name, 0)
    assert not (verdict.narrow or verdict.changed or verdict.refusal or verdict.warned), verdict


@pytest.mark.slow
def test_nor_does_it_with_two_variances_that_may_be_zero():
    verdict = trial("binomial crossed", 0)
    assert not (verdict.narrow or verdict.changed or verdict.refusal or verdict.warned), verdict


def test_a_length_is_known_to_end_at_zero():
    """So is a standard deviation behind an LKJ factor, whose profile would seek a cliff there."""
    chart, logs = Chart.identity(2), np.array([False, True])
    features = lambda z: np.hypot(z[:, 0], np.exp(z[:, 1])), lambda z: z[:, 0] * z[:, 1]
    constraints = (Constraint((f,), chart, np.ones(2), np.arange(2), np.ones(1)) for f in features)
    found = [feature_range(own, np.ones((1, 2)), logs) for own in constraints]
    np.testing.assert_allclose(found, [[0, np.inf], [-np.inf, np.inf]], atol=1e-9)


def equal_rates(size):
    with pm.Model() as model:
        mean, size = pm.Beta("mean", 1, 1), pm.Deterministic("size", size())
        rate = pm.Beta("rate", mean * size, (1 - mean) * size, shape=10)
        pm.Binomial("y", 30, rate, observed=[9, 11, 8, 12, 10, 7, 13, 9, 10, 12])
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of .* is infinite")
@pytest.mark.parametrize("replicates", [0, 500])
def test_a_plateau_that_ends_in_rounding_gives_the_answer_of_a_plain_one(replicates):
    """Under the logarithm of a logarithm, rounding swamps the likelihood one step from the top."""
    sizes = lambda: pt.exp(pm.Exponential("log", 1)), lambda: pm.HalfNormal("plain", 50)
    ours, plain = (
        pim.summary(fit(equal_rates(size), replicates=replicates), mc_error=True) for size in sizes
    )
    assert ours.loc["size", "upper"] == np.inf and ours.loc["size", "mle"] > 1e5
    for label, end in [("mean", "lower"), ("mean", "upper"), ("size", "lower")]:
        errors = [table.loc[label, f"{end}_mc_error"] for table in (ours, plain)]
        allowed = 4 * np.hypot(*errors) + 2e-3 * plain.loc[label, end]
        assert abs(ours.loc[label, end] - plain.loc[label, end]) < allowed
