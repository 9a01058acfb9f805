"""`p_value` against Student's and the exact binomial tests, and against the intervals."""

from functools import cache

import models
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import fit

import pymc_im as pim


@cache
def regression(size, columns):
    """Return a fit, its model, and the last slope's estimate, standard error and freedom."""
    rng = np.random.default_rng(size)
    x = np.c_[rng.normal(size=(size, columns - 1)), np.ones(size)][:, ::-1]
    y = x.sum(axis=1) + rng.normal(size=size)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Flat("b", shape=columns), pm.HalfFlat("sd"), observed=y)
    slopes, (squares,), *_ = np.linalg.lstsq(x, y)
    error = np.sqrt(squares / (size - columns) * np.linalg.inv(x.T @ x)[-1, -1])
    return fit(model), model, slopes[-1], error, size - columns


def assert_matches(test, truth):
    assert not test["is_bound"]
    assert abs(test["p_value"] - truth) <= 3.5 * test["monte_carlo_error"] + 2e-3 * truth
    assert 1 / 3 < test["p_value"] / truth < 3


@pytest.mark.parametrize(("size", "columns"), [(5, 1), (8, 4), (60, 3)])
@pytest.mark.parametrize("level", [0.2, 0.02, 1e-3, 1e-8])
def test_students_test(size, columns, level):
    idata, model, estimate, error, freedom = regression(size, columns)
    null, label = estimate - stats.t.isf(level, freedom) * error, f"b[{columns - 1}]"
    with model:
        assert_matches(pim.p_value(idata, label, null), 2 * level)
        assert_matches(pim.p_value(idata, label, null, alternative="greater"), level)
        assert_matches(pim.p_value(idata, label, 2 * estimate - null, tails="equal"), 2 * level)


def test_two_one_sided_tests():
    idata, model, estimate, error, freedom = regression(8, 4)
    margins = estimate - 4 * error, estimate + 2 * error
    test = pim.p_value(idata, "b[3]", margins, alternative="equivalent")
    assert_matches(test, stats.t.sf(2, freedom))
    assert test["estimate"] == pytest.approx(estimate, abs=1e-3)
    hypothesis = model["b"][3] >= margins[1]
    found = pim.possibility(idata, hypothesis, method="profile", tails="upper", model=model)
    assert found == pytest.approx(test["p_value"].item(), rel=0.01)


@pytest.mark.parametrize("null", [0.002, 0.05, 0.15, 0.5, 0.8])
def test_the_exact_binomial_test(null):
    with models.binomial(4, 20):
        idata, side = fit(None), "greater" if null < 0.2 else "less"
        test = pim.p_value(idata, "p", null, alternative=side)
    assert_matches(test, stats.binomtest(4, 20, null, side).pvalue)


def test_a_fair_coin_counts_the_mirrored_outcome():
    test = pim.p_value(fit(models.binomial(4, 20)), "p", 0.5)
    assert test["p_value"] == pytest.approx(stats.binomtest(4, 20).pvalue, rel=0.01)


def test_a_variance_has_unequal_far_tails():
    idata, model, _, _, freedom = regression(8, 4)
    squares = 8 * idata["mle"]["sd"].item() ** 2
    for alternative, quantile in (("less", stats.chi2.ppf), ("greater", stats.chi2.isf)):
        null = np.sqrt(squares / quantile(1e-7, freedom))
        assert_matches(pim.p_value(idata, "sd", null, alternative=alternative, model=model), 1e-7)


def test_a_group_variance_of_zero_gets_a_bound_on_the_f_test():
    rng, group = np.random.default_rng(0), np.arange(30) // 5
    y = 8 + 2 * rng.normal(size=6)[group] + rng.normal(size=30)
    with models.one_way(group, y):
        table = pim.summary(fit(None), ["intercept", "sd_batch"], null=0)
    exact = stats.ttest_1samp(y.reshape(6, 5).mean(axis=1), 0).pvalue
    assert table["p_value"].iloc[0] == pytest.approx(exact, rel=0.6)
    assert stats.f_oneway(*y.reshape(6, 5)).pvalue < table["p_value"].iloc[1] < 1e-3
    assert table["is_bound"].tolist() == [False, True]


def test_without_the_model_a_small_p_value_is_a_bound():
    idata, model, estimate, error, _ = regression(60, 3)
    test = pim.p_value(idata, "b[2]", estimate - 5 * error)
    assert test["is_bound"] and 1e-4 < test["p_value"] < 0.01
    assert pim.p_value(idata, "b[2]", estimate - 99 * error, model=model)["is_bound"]
    with pytest.warns(pim.IMWarning, match="extrapolated"):
        pim.interval(idata, "b[2]", ci_prob=1 - 1e-6)


@pytest.mark.filterwarnings("ignore:Another seed")
@pytest.mark.filterwarnings("ignore:A level of")
@pytest.mark.parametrize(
    ("build", "label"),
    [
        (lambda: models.binomial(0, 12), "p"),
        (lambda: models.gamma([2.1, 0.7, 3.3, 1.4, 5.0]), "shape"),
        (models.meta_analysis, "tau"),
    ],
)
def test_a_p_value_is_the_least_level_whose_interval_leaves_the_null_out(build, label):
    rng, model = np.random.default_rng(0), build()
    idata = fit(model, var_names=[label], replicates=500)
    kinds = {"likelihood": "two-sided", "equal": "two-sided", "upper": "less", "lower": "greater"}
    for tails, alternative in kinds.items():
        options = {"tails": tails if alternative == "two-sided" else "equal", "model": model}
        for level in (*rng.uniform(0.06, 0.5, 3), 10 ** rng.uniform(-6, -3)):
            lower, upper = pim.interval(idata, label, ci_prob=1 - level, tails=tails, model=model)
            for null in np.outer([lower, upper], [0.999, 1.001]).ravel():
                if np.isfinite(null) and null < 1:
                    test = pim.p_value(idata, label, null, alternative=alternative, **options)
                    # A bound above the level says nothing of the interval there.
                    is_silent = test["is_bound"] and level < test["p_value"] < 0.06
                    assert is_silent or (test["p_value"] <= level) == (not lower <= null <= upper)


def test_summary_tests_every_row():
    idata, model, *_ = regression(8, 4)
    table = pim.summary(idata, null=0, model=model, round_to="6g")
    assert table["is_bound"].tolist() == [False] * 4 + [True]
    for label, row in table.iterrows():
        test = pim.p_value(idata, label, model=model)
        assert row["p_value"] == pytest.approx(test["p_value"].item(), rel=1e-5)


def test_a_study_of_profile_tests_has_their_level():
    _, model, *_ = regression(5, 1)
    options = {"datasets": 60, "bayes": False, "replicates": 100, "var_names": [], "cores": 1}
    study = pim.calibrate(
        {"b": [0], "sd": 1},
        {"not positive": model["b"][0] <= 0},
        method="profile",
        tails="lower",
        model=model,
        random_seed=0,
        progressbar=False,
        **options,
    )
    assert stats.kstest(study["possibility"].to_numpy().ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": (0, 1)}, "equivalent"),
        ({"null": np.nan}, "finite number"),
        ({"null": (1, 0), "alternative": "equivalent"}, "in that order"),
        ({"alternative": "two.sided"}, "two-sided"),
        ({"tails": "upper"}, "equal"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pim.p_value(regression(5, 1)[0], "b[0]", **options)
