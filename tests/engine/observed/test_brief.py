"""The brief search of costly models, against the oracle of the generator of faults."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from faults.trials import trial
from scipy import stats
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_rates_with_no_events_do_not_open_one_anothers_upper_ends(seed):
    """Each drifts along its own plateau while another is traced, which is no ridge."""
    rng, treated = np.random.default_rng(seed), np.arange(40)[:, None] % 2
    exposure = rng.uniform(0.5, 1, (40, 60)) * np.geomspace(1, 0.1, 60)
    events = rng.poisson(0.03 * exposure * np.exp(treated / 2))
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("b") * treated) * pm.Gamma("rate", 1, 20, shape=60)
        pm.Poisson("y", exposure * rate, observed=events)
    table = pim.summary(fit(model, draws=1, replicates=0, var_names=["b", "rate"]))
    counts, slopes = events.sum(axis=0), np.linspace(-3, 4, 2001)
    totals = np.sum(exposure * np.exp(slopes[:, None, None] * treated), axis=1)
    # For each slope, the other rates have a closed form.
    heights = slopes * np.sum(events * treated) - np.log(totals) @ counts
    upper = table["upper"].filter(like="rate").to_numpy()
    drops = heights.max() - np.max(heights[:, None] - upper * totals, axis=0)
    np.testing.assert_allclose(2 * drops[counts == 0], stats.chi2.isf(0.1, 1), atol=0.03)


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
