"""Item-response models, whose factor is integrated on a grid, against a fine sum in NumPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_im as pim
from pymc_im.engine.observed.search import find_peaks
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.likelihoods.build import link_model
from pymc_im.likelihoods.fidelity import EvaluatorMismatch
from pymc_im.likelihoods.latent import grid
from pymc_im.likelihoods.latent.grid import falsely_peaked

FINE = np.linspace(-7, 7, 281)


@pytest.fixture(autouse=True)
def quietly():
    with quiet_numerics():
        yield


def responses(people, items=4):
    rng = np.random.default_rng(0)
    ease = 1.2 * rng.normal(size=(people, 1)) + np.linspace(-1, 1, items)
    return (rng.logistic(size=ease.shape) < ease).astype(int)


def items(y, form="table", shift=0.0):
    with pm.Model() as model:
        a, b = pm.LogNormal("a", shape=y.shape[1]), pm.Normal("b", 0, 2, shape=y.shape[1])
        if form == "table":
            ability = pm.Normal("ability", shape=(len(y), 1))
            pm.Bernoulli("y", logit_p=a * (ability - b) + shift, observed=y)
        else:
            person, item = np.indices(y.shape).reshape(2, -1)
            ability = pm.Normal("ability", shape=len(y))
            pm.Bernoulli("y", logit_p=a[item] * (ability[person] - b[item]), observed=y.ravel())
    return model


def integral(z, y, shift=0.0):
    log_a, b = np.split(z, 2)
    logits = np.exp(log_a) * (FINE[:, None, None] - b) + shift
    terms = special.log_expit((2 * y - 1) * logits).sum(axis=2) + stats.norm.logpdf(FINE)[:, None]
    return np.sum(special.logsumexp(terms, axis=0) + np.log(FINE[1] - FINE[0]))


@pytest.mark.parametrize(
    ("people", "form", "slope"),
    [(20, "table", 0), (70, "table", 0), (20, "table", 1), (20, "rows", 0)],
)
def test_the_likelihood_and_its_gradient_are_the_integrals(people, form, slope):
    y, shift = responses(people), slope * np.linspace(-1, 1, people)[:, None]
    with items(y, form, shift) as model:
        if form == "rows":
            with pytest.raises(pim.ModelError, match=r"declare\(latent=\[.ability.\]\)"):
                link_model(model)
            pim.declare(latent=["ability"])
    problem, z = link_model(model).problem, np.random.default_rng(1).normal(0, 0.5, 8)
    value, gradient = problem.likelihood.with_gradient(z[None], problem.observed)
    assert value[0] == pytest.approx(integral(z, y, shift), abs=1e-3)
    np.testing.assert_allclose(
        gradient[0], optimize.approx_fprime(z, integral, 1e-6, y, shift), atol=2e-3
    )


@pytest.mark.slow
def test_the_estimate_is_not_laplaces_false_peak():
    y = responses(100, 5)
    found = find_peaks(link_model(items(y)).problem).ends.points[0]
    best = optimize.minimize(lambda z: -integral(z, y), np.zeros(10))
    assert integral(found, y) == pytest.approx(-best.fun, abs=0.01)


def test_many_items_are_left_to_laplace():
    assert not link_model(items(responses(50, 40))).adjustments.on_grid


def test_the_grids_own_graph_is_checked(monkeypatch):
    monkeypatch.setattr(grid, "stabilised", lambda total, _: total + 1)
    linked = link_model(items(responses(20)))
    with pytest.raises(EvaluatorMismatch):
        linked.require_faithful(linked.probes)


def test_a_factor_with_a_free_scale_is_named_only_where_laplace_fails():
    y = responses(60)
    with pm.Model() as model:
        a, b = pm.LogNormal("a", shape=3), pm.Normal("b", 0, 2, shape=4)
        ability = pm.Normal("ability", 0, pm.HalfNormal("sd"), shape=(60, 1))
        pm.Bernoulli("y", logit_p=pm.math.concatenate([a, [1]]) * (ability - b), observed=y)
    problem = link_model(model).problem
    for log_loading, named in ((0, []), (4, [ability])):
        z = np.r_[log_loading, np.zeros(7)]
        error = problem.likelihood.value(z[None], problem.observed)[0] - integral(z, y)
        assert (abs(error) > 3) == bool(named)
        assert falsely_peaked(link_model(model), z) == named
