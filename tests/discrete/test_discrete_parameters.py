"""Change points, sizes and model indices, against enumeration and brute-force simulation."""

import discrete_models as cases
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import QUIET, assert_near, assert_no_nan, ends, fit, quick

import pymc_im as pim
from pymc_im.discrete.cells import find_cells
from pymc_im.discrete.features import CellConstraint
from pymc_im.discrete.maximiser import EnumeratedMaximiser
from pymc_im.engine.replicates.maximiser import PLAIN
from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.simulation import run_task
from pymc_im.engine.replicates.statistic import LikelihoodRatio
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.likelihoods.build import link_model

TIMES = np.arange(30)
SHORT = np.random.default_rng(3).poisson(np.where(TIMES < 12, 4, 1.5))


@pytest.fixture(scope="module")
def coal():
    model = cases.coal()
    return model, fit(model, 500, nuisance="plugin")


def test_the_coal_change_point_has_the_contour_of_brute_force(coal):
    idata, years = coal[1], np.array([1886, 1888, 1894, 1896])
    expected = [cases.plugin_contour(cases.coal_counts(), year - 1850) for year in years]
    assert_near(
        pim.marginal(idata, "k")["contour"].sel(value=years), np.array(expected), 2000, 20_000
    )
    assert idata["mle"]["k"] == 1891 and idata["posterior"]["k"].dtype.kind == "i"
    assert pim.region(idata, "k", ci_prob=0.92) == [(1886, 1893), (1896, 1896)]
    assert_no_nan(idata)


def test_hypotheses_take_the_highest_contour_among_their_cells(coal):
    model, idata = coal
    k, y, splits = model["k"], cases.coal_counts(), np.arange(1, 112)
    early, late = np.cumsum(y)[:-1] / splits, (y.sum() - np.cumsum(y)[:-1]) / splits[::-1]

    def highest(allowed, rates):
        point = {"k": splits + 1850, "early": rates, "late": np.maximum(late, 1e-9)}
        return pim.contour(idata, point, model=model)[allowed].max()

    for hypothesis, expected in (
        (k > 1893, highest(splits > 43, early)),
        (pt.eq(k, 1893.5), 0),
        ((k >= 1894) & (model["early"] > 3.4), highest(splits > 43, np.maximum(early, 3.4))),
    ):
        assert pim.possibility(idata, hypothesis, model=model) == pytest.approx(expected, abs=2e-3)
    stored = pim.marginal(idata, "k")["contour"]
    assert (
        pim.possibility(idata, k > 1896, method="profile", model=model)
        == stored.sel(value=slice(1897, None)).max()
    )
    assert pim.check(idata, points=8, replicates=400, model=model)["exact"].size == 8
    assert pim.contour(idata, {"k": 1890.5, "early": 3, "late": 1}, model=model) == 0


def test_a_rate_beside_a_change_point_has_the_profile_of_enumeration():
    idata, sizes = fit(cases.change_point(SHORT), replicates=0), np.arange(1, 30)
    early = np.cumsum(SHORT)[:-1]
    for end in ends(idata, "early"):
        loss = special.xlogy(early, early / (sizes * end)) - early + sizes * end
        heights = cases.heights_by_split(SHORT)
        assert 2 * (heights.max() - (heights - loss).max()) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=0.03
        )


@pytest.mark.slow
def test_a_threshold_has_the_contour_of_the_whole_number_below_it():
    whole, real = (
        quick(model := cases.change_point(SHORT, kind=kind)) for kind in ("whole", "real")
    )
    assert pim.region(real, "k") == [(low, high + 1) for low, high in pim.region(whole, "k")]
    k, best = model["k"], int(whole["mle"]["k"])
    assert pim.possibility(real, (k > best + 0.1) & (k < best + 0.2), model=model) == 1
    assert pim.possibility(real, k >= best + 1, model=model) < 1
    assert np.ptp(real["posterior"]["k"].to_numpy() % 1) > 0.9


def test_a_binomial_size_is_that_of_enumeration_and_has_no_upper_end():
    with pytest.warns(pim.IMWarning, match="do not bound N"):
        idata = fit(cases.binomial_size(), replicates=80)
    sizes = np.arange(26, 3000)
    heights = stats.binom.logpmf(cases.COUNTS, sizes[:, None], 21 / sizes[:, None]).sum(axis=1)
    assert idata["mle"]["N"] == sizes[np.argmax(heights)]
    assert ends(idata, "N")[1] == np.inf and ends(idata, "p")[0] == 0
    assert_no_nan(idata)


def test_a_size_with_no_other_parameter_has_its_exact_contour():
    idata, outcomes, sizes = fit(cases.binomial_size([7], 0.3)), np.arange(120), np.arange(1, 450)
    logs = stats.binom.logpmf(outcomes, sizes[:, None], 0.3)
    ratios = logs - logs.max(axis=0)
    exact = np.sum(np.exp(logs) * (ratios <= ratios[:, [7]] + 1e-9), axis=1)
    shown = pim.marginal(idata, "N")["contour"].sel(value=slice(10, 18))
    assert_near(shown, exact[shown["value"].to_numpy().astype(int) - 1], 600)


def test_a_model_index_has_the_estimate_of_least_squares():
    x = np.linspace(0.2, 3, 15)
    columns = np.array([x, np.log(x), np.sqrt(x)])
    y = np.log(x) + np.random.default_rng(0).normal(0, 0.3, 15)
    with pm.Model() as model:
        index = pm.Categorical("index", np.ones(3) / 3)
        mean = pm.Normal("a") + pm.Normal("b") * pt.constant(columns)[index]
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)
    lines = [stats.linregress(column, y) for column in columns]
    best, idata = int(np.argmax([line.rvalue for line in lines])), quick(model)
    assert idata["mle"]["index"] == best
    assert float(idata["mle"]["b"]) == pytest.approx(lines[best].slope, abs=1e-3)


def test_two_change_points_keep_their_order():
    with pm.Model() as model:
        first = pm.DiscreteUniform("first", 0, 27)
        second, rates = pm.DiscreteUniform("second", first + 1, 28), pm.HalfNormal("rates", shape=3)
        pm.Poisson("y", rates[(first < TIMES).astype(int) + (second < TIMES)], observed=SHORT + 1)
    draws = fit(model, replicates=0, var_names=["first"])["posterior"]
    assert (draws["second"] > draws["first"]).all() and len(np.unique(draws["second"])) > 5


@pytest.mark.parametrize("held", [None, 0, 1])
def test_screened_refits_find_the_maxima_of_enumeration(held):
    problem, point = link_model(cases.change_point(SHORT)).problem, np.array([12, 1.0, 0.5])
    with quiet_numerics():
        cells = find_cells(problem, point[None])[0]
        features = tuple(CellConstraint.probed(cells, lambda z, k=k: z[:, k]) for k in (0, 1))
        ratio = LikelihoodRatio(EnumeratedMaximiser(cells, PLAIN), features)
        found = run_task(ratio, [Request(point, 300, np.random.SeedSequence(0), held)])[0][0]
        (y,) = problem.simulate(point, 300, np.random.default_rng(np.random.SeedSequence(0)))
    heights, early, sizes = (
        cases.heights_by_split(y),
        np.cumsum(y, axis=1)[:, :-1],
        np.arange(1, 30),
    )
    rates = np.exp(np.where(TIMES < 12, *point[1:]))
    nulls = {
        None: y @ np.log(rates) - rates.sum(),
        0: heights[:, 11],
        1: np.max(heights - special.xlogy(early, early / (sizes * np.e)) + early - sizes * np.e, 1),
    }
    errors = found.statistics - 2 * (heights.max(axis=1) - nulls[held])
    # As for any refit that stops early, the bias stays under 0.005 (1 + T).
    assert np.abs(errors).mean() < 0.005 * (1 + found.statistics.mean())
    assert np.mean(np.abs(errors) > 0.15) < 0.01


def test_refits_on_a_ladder_find_the_maximum_over_all_sizes():
    with quiet_numerics():
        problem, point = link_model(cases.binomial_size()).problem, np.array([40, 0.1])
        ratio = LikelihoodRatio(EnumeratedMaximiser(find_cells(problem, [point])[0], PLAIN))
        request = Request(point, 60, np.random.SeedSequence(0), is_exact=True)
        found = run_task(ratio, [request])[0][0].statistics
        (y,) = problem.simulate(point, 60, np.random.default_rng(np.random.SeedSequence(0)))
    sizes = np.unique(np.geomspace(10, 1e6, 1500).round())[:, None, None]
    tops = np.nanmax(
        stats.binom.logpmf(y, sizes, y.mean(axis=1, keepdims=True) / sizes).sum(axis=2), 0
    )
    np.testing.assert_allclose(
        found / 2, tops - stats.binom.logpmf(y, 40, special.expit(0.1)).sum(axis=1), atol=5e-3
    )


def test_no_change_is_tested_against_a_change_point():
    y = np.random.default_rng(3).poisson(np.where(TIMES > 12, 3, 2))
    with pm.Model() as null:
        pm.Poisson("y", pm.HalfNormal("rate"), observed=y)
    found = pim.compare_models(
        null, cases.change_point(y), replicates=600, nuisance="plugin", **QUIET
    )
    sets = np.r_[[y], np.random.default_rng(0).poisson(y.mean(), (10_000, 30))]
    totals = sets.sum(axis=1)
    gains = cases.heights_by_split(sets).max(axis=1) - special.xlogy(totals, totals / 30) + totals
    assert_near(found["p_value"], np.mean(gains[1:] >= gains[0] - 1e-9), 600, 10_000)


def test_a_segment_of_one_row_with_its_own_scale_stays_in_the_region():
    y = np.random.default_rng(0).normal(np.where(TIMES > 14, 4, 0))
    with pm.Model() as model:
        after = (pm.DiscreteUniform("k", 0, 25) < TIMES).astype(int)
        pm.Normal(
            "y", pm.Normal("mu", shape=2)[after], pm.HalfNormal("sd", shape=2)[after], observed=y
        )
    with pytest.warns(pim.IMWarning, match="unbounded where k is 0,"):
        idata = fit(model, replicates=0, var_names=["k"])
    assert idata["mle"]["k"] == 14 and pim.region(idata, "k")[0] == (0, 0)


def test_what_cannot_be_enumerated_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteUniform("k", 0, 50, shape=3)[TIMES % 3], 1, observed=SHORT)
    with pytest.raises(pim.ModelError, match="132,651 combinations.*20,000"):
        quick(model)
    with pytest.raises(pim.ModelError, match="no place for the discrete parameter k"):
        quick(cases.change_point(SHORT), family="gaussian")


@pytest.mark.slow
def test_a_study_and_the_plots_take_a_change_point(coal):
    model, idata = coal
    truth, short = {"k": 12, "early": 9, "late": 1}, cases.change_point(SHORT)
    study = pim.calibrate(
        truth,
        {"late": short["k"] > 20},
        datasets=2,
        replicates=40,
        bayes=False,
        model=short,
        **QUIET,
    )
    assert np.all(np.abs(study["lower"].sel(procedure="im", parameter="k") - 12) <= 2)
    assert (study["possibility"] < 0.05).all()
    marks = pim.plot_contour(idata, "k").lines[0]
    np.testing.assert_array_equal(
        marks.get_ydata(), pim.marginal(idata, "k")["contour"].sel(value=marks.get_xdata())
    )
    patches = pim.plot_contour(idata, ("k", "late"), model=model).collections[0].get_array()
    assert patches.max() > 0.95
