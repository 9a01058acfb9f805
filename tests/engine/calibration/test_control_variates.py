"""Few replicates with control variates give what many plain ones do, and only where they may."""

from dataclasses import replace
from unittest.mock import Mock

import models
import numpy as np
import pymc as pm
import pytest
from known_ends import KNOWN_ENDS, scale
from scipy import stats
from support import assert_near, ends, fit

import pymc_im as pim
from pymc_im.engine.calibration import samples
from pymc_im.engine.calibration.bartlett import bartlett_approximations
from pymc_im.engine.cost import Work
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.replicates.continuous import ContinuousMaximiser
from pymc_im.engine.replicates.maximiser import Strategy
from pymc_im.engine.replicates.requests import Replicates, Request
from pymc_im.engine.replicates.simulation import run_task
from pymc_im.engine.replicates.statistic import LikelihoodRatio
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.queries.fitted import Access, Fitted


@pytest.fixture
def however_cheap(monkeypatch):
    monkeypatch.setattr(samples, "WORTHWHILE", 0)


@pytest.mark.parametrize("name", KNOWN_ENDS)
def test_ends_are_within_their_stated_error_of_the_closed_form(name, however_cheap):
    model, label, expected, unit = KNOWN_ENDS[name]()
    row = pim.summary(fit(model, draws=1, var_names=[label]), mc_error=True).loc[label]
    errors = row[["lower_mc_error", "upper_mc_error"]].to_numpy()
    assert np.all(np.abs(row[["lower", "upper"]].to_numpy() - expected) < 4 * errors)
    # 2,000 plain replicates at one end leave 0.033 standard errors, and more in a heavy tail.
    assert np.all(errors < 0.05 * unit)


def test_a_biased_estimate_gets_its_shifted_law(however_cheap):
    # The root's mean is near -1.5 here, and a scaled χ² would put the ends 0.15 too far out.
    model, label, expected, unit = scale(120, 21)
    idata = fit(model, draws=1, var_names=[label])
    row = pim.summary(idata, mc_error=True).loc[label]
    errors = row[["lower_mc_error", "upper_mc_error"]].to_numpy()
    assert np.all(np.abs(row[["lower", "upper"]].to_numpy() - expected) < 4 * errors)
    assert np.all(errors < 0.04 * unit)


def test_a_lump_in_the_tail_is_not_smoothed_away():
    score = np.random.default_rng(0).normal(size=300)

    def law(roots):
        controls = np.c_[score**2 - 1, score]
        outcome = replace(Replicates.signed(roots * np.abs(roots)), controls=controls)
        return bartlett_approximations([outcome], 1)[0]

    shifted = law(1.1 * score + 0.4)
    assert (shifted.shift, shifted.spread) == pytest.approx((0.4, 1.1))
    # Separated binary data all have about the same statistic.
    assert law(np.where(score > 1, 1.9 + score / 50, score)) is None


def edge_replicates(size, freedom, rng):
    """Normal means, of which the first cannot be negative and is zero."""
    scores = rng.normal(size=(size, freedom))
    on_edge = scores[:, 0] < 0
    statistics = np.sum(scores**2, axis=1) - on_edge * scores[:, 0] ** 2
    controls = np.c_[np.sum(scores**2, axis=1) - freedom, scores[:, 0]]
    return replace(Replicates.signed(statistics), controls=controls, edges=1 * on_edge)


@pytest.mark.parametrize("freedom", [3, 6])
def test_an_edge_takes_half_a_degree_of_freedom_from_the_joint_law(freedom):
    rng = np.random.default_rng(0)
    laws = bartlett_approximations([edge_replicates(200, freedom, rng) for _ in range(20)], freedom)
    cut = stats.chi2.isf(0.1, freedom - 1 / 2)
    chances = [np.mean(law.roots(4000) ** 2 > cut) for law in laws if law]
    expected = stats.chi2.sf(cut, [freedom, freedom - 1]).mean()
    assert len(chances) > 15
    assert abs(np.mean(chances) - expected) < 4 * stats.sem(chances)


def measured(serve, observed=np.nan, gains=()):
    """Run the procedure for one costly distribution, whose replicates `serve` gives."""
    estimate = Mock(allows_controls=True, work=Work(0, 10**5), refit_work=10**5)
    request = Request(np.zeros(1), 1000, np.random.SeedSequence(0), observed=observed)
    procedure = samples.measure(estimate, [request], 1, gains=gains)
    with pytest.raises(StopIteration) as finished:
        requests = next(procedure)
        while True:
            requests = procedure.send(list(map(serve, requests)))
    return finished.value.value[0]


def test_an_atom_at_the_data_is_counted_whole_where_a_smooth_law_was_expected():
    rng = np.random.default_rng(0)

    def serve(request):
        outcome = edge_replicates(request.size, 1, rng)
        rough = rng.normal(0, 0.01, request.size) * np.isnan(request.observed)
        return replace(outcome, statistics=np.minimum(outcome.statistics, 2 + rough))

    roots = measured(serve, 2.0, [2.5]).roots
    assert_near(np.mean(roots**2 > 2 - 1e-6), stats.norm.sf(np.sqrt(2)), 1000)
    assert not np.any(roots**2 > 2 + 1e-6)


def test_without_a_law_weighted_replicates_are_worth_what_they_claim():
    rng, chances, worths, counts = np.random.default_rng(0), [], [], []
    for _ in range(200):
        sample = measured(lambda request: edge_replicates(request.size, 1, rng))
        chances.append(np.mean(sample.roots > stats.norm.isf(0.1)))
        worths.append(len(sample.roots))
        counts.append(len(sample.replicates.statistics))
    assert max(counts) < 700 and min(worths) >= 850
    assert abs(np.mean(chances) - 0.1) < 4 * stats.sem(chances)
    # A variance from 200 values has a relative error of 0.1.
    assert np.var(chances) * np.mean(worths) / 0.09 == pytest.approx(1, abs=0.4)


def test_a_large_regular_model_needs_a_tenth_of_the_replicates():
    model, label, _, _ = KNOWN_ENDS["ratio of rates, n = 100 + 900"]()
    idata = fit(model, draws=1000, var_names=[label])
    assert int(idata["im"]["simulated_datasets"]) < 800
    contour = pim.contour(idata, {n: v[0] for n, v in idata["posterior"].items()}, model=model)
    assert stats.kstest(contour, "uniform").pvalue > 1e-3
    checked = pim.check(idata, points=8, model=model)
    assert_near(checked["approximate"], checked["exact"], 2000, 2000)


def binary_pairs():
    """Laplace's method is at its worst here, so its own score has no mean of zero."""
    rng, group = np.random.default_rng(1), np.arange(120) // 2
    with pm.Model() as model:
        eta = pm.Flat("a") + models.effects("u", pm.HalfNormal("sd"), 60, False)[group]
        pm.Bernoulli(
            "y", logit_p=eta, observed=rng.logistic(size=120) < rng.normal(1, 3, 60)[group]
        )
    return model


@pytest.mark.parametrize("build", [binary_pairs, models.gehan])
@pytest.mark.parametrize("target", [None, 0])
def test_the_controls_have_mean_zero(build, target):
    model = build()
    with quiet_numerics():
        estimate = Fitted(fit(model, draws=1, replicates=0, var_names=[]), Access(model)).estimate
        ratio = LikelihoodRatio(
            ContinuousMaximiser(estimate, Strategy()), (constraint_on(estimate, lambda z: z[:, 0]),)
        )
        seed = np.random.SeedSequence(0)
        request = Request(estimate.mle, 1500, seed, target, has_controls=True)
        (outcome,), _ = run_task(ratio, [request])
    controls = outcome.controls
    assert np.all(np.abs(controls.mean(axis=0)) < 4 * stats.sem(controls))
    assert stats.spearmanr(outcome.statistics, controls[:, 0])[0] > 0.3


def test_a_count_keeps_its_ties(however_cheap):
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=np.full(40, 1))
    assert int(fit(model, draws=1)["im"]["simulated_datasets"]) >= 4000


def test_a_simulator_that_differs_from_the_logp_is_still_what_is_calibrated(however_cheap):
    with pm.Model() as model:
        logp, random = (
            lambda y, mu: -((y - mu) ** 2) / 2,
            lambda mu, rng, size: rng.normal(mu, 1.3, size),
        )
        pm.CustomDist("y", pm.Flat("mu"), logp=logp, random=random, observed=np.zeros(100))
    with pytest.warns(pim.IMWarning, match="disagrees"):
        upper = ends(fit(model, draws=1), "mu")[1]
    assert_near(2 * stats.norm.sf(upper / 0.13), 0.1, 4000)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds():
    model = models.gamma(np.arange(1.0, 9))
    tables = [
        pim.summary(
            fit(model, 1, random_seed=seed, replicates=400, var_names=["shape"]), mc_error=True
        )
        for seed in range(20)
    ]
    uppers, stated = np.array([t.loc["shape", ["upper", "upper_mc_error"]] for t in tables]).T
    # A standard deviation from 20 values has a relative error of 0.16.
    assert np.log(uppers.std(ddof=1) / stated.mean()) == pytest.approx(0, abs=4 * 0.16)
    assert (
        not pim.summary(fit(model, replicates=0), mc_error=True).filter(like="mc_").any(axis=None)
    )
