"""Each saving in the refits gives the statistics that they have without it."""

import threading
from dataclasses import replace

import everyday
import models
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import fit, work_at_zero

from pymc_im.engine.geometry import surface
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimation import find_estimate
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.replicates import restarts
from pymc_im.engine.replicates.continuous import ContinuousMaximiser
from pymc_im.engine.replicates.maximiser import Strategy
from pymc_im.engine.replicates.requests import Mixture, Request
from pymc_im.engine.replicates.simulation import as_tasks, run_task
from pymc_im.engine.replicates.statistic import LikelihoodRatio
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.likelihoods import plain
from pymc_im.likelihoods.build import link_model


@pytest.fixture(autouse=True)
def quietly():
    with quiet_numerics():
        yield


def ratio_of(model, strategy):
    problem = link_model(model).problem
    estimate = find_estimate(problem)[0]
    chart, scales = estimate.chart, enumerate(estimate.scale)
    targets = [Constraint.coordinate(chart, *pair) for pair in scales]
    return LikelihoodRatio(ContinuousMaximiser(estimate, strategy), targets)


def statistics(ratio, point, size, *targets):
    requests = [Request(point, size, np.random.SeedSequence(0), k, 2.7) for k in targets]
    return np.array([outcome.statistics for outcome in run_task(ratio, requests)[0]])


@pytest.mark.slow
def test_a_rough_climb_is_not_caught_where_a_scale_is_zero():
    full = ratio_of(everyday.EVERYDAY["sleepstudy"](), Strategy())
    estimate, rough = (
        full.estimate,
        replace(full, maximiser=ContinuousMaximiser(full.estimate, Strategy(tolerance=2e-3))),
    )
    # The correlation's entry is fixed, at a point from which the first scale often runs to zero.
    point = estimate.mle + 1.6 * estimate.covariance[3] / np.sqrt(estimate.covariance[3, 3])
    point = estimate.box.clip(point)
    errors = statistics(rough, point, 300, 3) - statistics(full, point, 300, 3)
    assert errors.min() > -0.5
    assert abs(errors.mean()) < 0.01


@pytest.mark.parametrize("tolerance", [Strategy().tolerance, 1e-2])
def test_targets_that_share_a_batch_do_not_affect_each_other(tolerance):
    ratio = ratio_of(models.gehan(), Strategy(tolerance=tolerance))
    point, targets = ratio.estimate.mle, (0, None, 2)
    apart = np.concatenate([statistics(ratio, point, 50, k) for k in targets])
    np.testing.assert_allclose(statistics(ratio, point, 50, *targets), apart, atol=1e-8)


@pytest.mark.parametrize("tolerance", [Strategy().tolerance, 1e-2])
def test_a_level_set_is_followed_around_its_bend(tolerance):
    with pm.Model() as model:
        pm.Normal("y", pm.math.stack([pm.Flat("x"), pm.HalfFlat("h")]), 1, observed=[0.05, 2.5])
    ratio = ratio_of(model, Strategy(tolerance=tolerance))
    radius = constraint_on(ratio.estimate, lambda z: np.hypot(z[:, 0], np.exp(z[:, 1])))
    (found,) = statistics(replace(ratio, constraints=(radius,)), ratio.estimate.mle, 4000, 0)
    # The nearest point of a circle lies straight in or out, and the data are seldom below the axis.
    expected = stats.rice(2.5).expect(lambda length: (length - 2.5) ** 2)
    assert found.mean() == pytest.approx(expected, abs=4 * stats.sem(found))


def test_restarts_by_need_find_the_peaks_that_all_of_them_do(monkeypatch):
    with pm.Model() as model:
        pm.Cauchy("y", pm.Flat("centre"), 1, observed=[-0.5, 0.2, 0.6, 4.0])
    ratio = ratio_of(model, Strategy(restarts=True))
    point, climbs, climb = ratio.estimate.mle, [], restarts.Restarts._climb
    monkeypatch.setattr(restarts.Restarts, "_climb", lambda *a: climbs.append(1) or climb(*a))
    by_need, rounds = statistics(ratio, point, 2000, None), len(climbs)
    monkeypatch.setattr(restarts, "FEWEST_CLIMBS", 10**6)
    by_all = statistics(ratio, point, 2000, None)
    missed = np.mean(
        by_all
        - statistics(
            replace(ratio, maximiser=ContinuousMaximiser(ratio.estimate, Strategy())),
            point,
            2000,
            None,
        )
        > 0.1
    )
    assert missed > 0.005
    assert np.mean(by_all - by_need > 0.1) <= missed / 10
    assert rounds < 4


def test_threads_share_a_large_evaluation_and_change_nothing(monkeypatch):
    monkeypatch.setattr(surface, "LONG_ROW", 0)
    monkeypatch.setattr(plain, "BLOCK_SIZE", 300)
    seen, evaluate = set(), plain.GraphLikelihood.value
    monkeypatch.setattr(
        plain.GraphLikelihood,
        "value",
        lambda *a: seen.add(threading.get_ident()) or evaluate(*a),
    )
    model = models.gamma(np.arange(1.0, 21))
    alone = fit(model, replicates=0)
    assert len(seen) == 1
    shared = fit(model, replicates=0, cores=2)
    assert len(seen) > 1
    for name in ("posterior", "contour"):
        assert alone[name].equals(shared[name])


def test_work_is_counted_on_any_backend():
    model = models.gehan()
    own, native = (work_at_zero(model, o) for o in (None, {"mode": "NUMBA"}))
    assert native == own
    assert own.numbers > 42


def test_a_mixture_drawn_in_one_loop_weighs_as_its_own_densities():
    """A density ratio has mean one only if each replicate came from the point that it names."""
    with pm.Model() as model:
        y = np.random.default_rng(0).normal(size=12)
        pm.AR(
            "y", pm.Flat("rho", shape=1), pm.HalfFlat("sd"), init_dist=pm.Normal.dist(), observed=y
        )
    ratio = ratio_of(model, Strategy())
    points = ratio.estimate.mle + np.array([[0, 0], [0.5, 0], [0, 0.4]])
    mixture = Mixture(points, np.array([3, 1, 2]))
    request = Request(points[0], 3000, np.random.SeedSequence(0), 0, mixture=mixture)
    assert ratio.shares_draws(request)
    tasks = as_tasks([request], ratio)[0]
    weights = np.concatenate([own.weights for task in tasks for own in run_task(ratio, task)[0]])
    assert len(weights) == 3000
    assert np.all(np.abs(weights.mean(axis=0) - 1) < 4 * stats.sem(weights))
