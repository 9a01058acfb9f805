"""The plain method against closed forms, and the engine against the plain method."""

import models
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from support import QUIET, ends, fit, mc_error

import pymc_im as pim
from pymc_im.engine.core import reference
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.likelihoods.build import link_model

VALUES = np.array([2.1, 0.7, 3.3, 1.4, 5.0])
SIZE = 400


@pytest.fixture
def rng():
    with quiet_numerics():
        yield np.random.default_rng(0)


def normal(mean=None):
    with pm.Model(model=None) as model:
        pm.Normal(
            "y", pm.Flat("mean") if mean is None else mean, pm.HalfFlat("sd"), observed=VALUES
        )
    return model


def assert_agree(found, expected, *sizes):
    error = np.hypot.reduce([mc_error(expected, size) for size in sizes])
    assert found == pytest.approx(expected, abs=3.5 * error)


@pytest.mark.slow
def test_the_reference_gives_students_test_three_ways(rng):
    problem, expected = link_model(normal()).problem, stats.ttest_1samp(VALUES, 1).pvalue
    null = [np.array([1, 0.7])]
    assert_agree(
        reference.profile_contour(problem, lambda z: z[0], null, SIZE, rng), expected, SIZE
    )
    fixed = link_model(normal(1)).problem
    found = reference.comparison_p_value(fixed, problem, [null[0][1:]], SIZE, rng)
    assert_agree(found, expected, SIZE)
    spread = VALUES.std(ddof=1) * np.sqrt(1 + 1 / len(VALUES))
    found = reference.prediction_contour(
        problem,
        lambda z, new: (new - z[0]) / np.exp(z[1]),
        lambda z: rng.normal(z[0], np.exp(z[1])),
        VALUES.mean() + stats.t.isf(0.1, len(VALUES) - 1) * spread,
        null,
        SIZE,
        rng,
    )
    assert_agree(found, 0.2, SIZE)


def test_the_joint_contour_is_the_references(rng):
    model = models.gamma(VALUES)
    idata, linked = fit(model), link_model(model)
    for point in ({"shape": 1.0, "scale": 2.0}, {"shape": 6.0, "scale": 0.3}):
        (z,) = linked.space.coordinates({name: np.array([x]) for name, x in point.items()})
        expected = reference.contour(linked.problem, z, SIZE, rng)
        for exact in (False, True):
            found = pim.contour(idata, point, exact=exact, model=model, cores=1)
            assert_agree(found, expected, SIZE, 2000)


@pytest.mark.slow
@pytest.mark.parametrize("nuisance", ["sup", "plugin"])
def test_an_end_is_where_the_references_p_value_is_alpha(rng, nuisance):
    # At the supremum's end the plug-in p-value is 0.035, and at its own end the supremum is 0.24.
    effects, size = np.array([-0.4, 0.1, 0.3]), 1000
    model = models.meta_analysis(effects)
    end = ends(fit(model, var_names=["mean"], replicates=10_000, nuisance=nuisance), "mean")[1]
    taus = np.geomspace(0.3, 20, 400)
    heights = stats.norm.logpdf(effects, end, np.hypot(1, taus)[:, None]).sum(axis=1)
    plausible = taus[heights > heights.max() - stats.chi2.isf(0.1, 1) / 2]
    grid = (
        np.linspace(plausible[-1], plausible[0], 3)
        if nuisance == "sup"
        else [taus[np.argmax(heights)]]
    )
    null = [np.array([end, np.log(tau)]) for tau in grid]
    found = reference.profile_contour(link_model(model).problem, lambda z: z[0], null, size, rng)
    assert_agree(found, 0.1, size, 10_000)


@pytest.mark.slow
def test_a_prediction_and_a_comparison_are_the_references(rng):
    model, size = models.gamma(VALUES), 900
    idata, problem = fit(model, nuisance="plugin"), link_model(model).problem
    estimate = np.log([float(idata["mle"][name]) for name in ("shape", "scale")])

    found = reference.prediction_contour(
        problem,
        lambda z, new: np.clip(
            special.ndtri(special.gammainc(np.exp(z[0]), new / np.exp(z[1]))), -8, 8
        ),
        lambda z: rng.gamma(*np.exp(z)),
        float(pim.predict(idata, "y", model=model, **QUIET)["upper"][0]),
        [estimate],
        size // 3,
        rng,
    )
    assert_agree(found, 0.1, size // 3, 2000)
    with pm.Model() as null:
        pm.Exponential("y", 1 / pm.HalfFlat("scale"), observed=VALUES)
    grid = [np.log([VALUES.mean()])]
    expected = reference.comparison_p_value(link_model(null).problem, problem, grid, size, rng)
    assert_agree(float(pim.compare_models(null, model, **QUIET)["p_value"]), expected, size, 2000)


def test_a_failure_never_counts_against_a_hypothesis():
    def failing(z):
        raise ArithmeticError

    for observed in (3.0, np.inf):
        assert reference.calibrated_p_value(observed, failing, [np.zeros(1)], 9) == 1
