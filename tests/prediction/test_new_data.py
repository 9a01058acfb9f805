"""New data are matched by label, in any container, or refused by name."""

import numpy as np
import pandas as pd
import polars
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from support import QUIET, fit

import pymc_im as pim

RNG = np.random.default_rng(7)
AGE, WARD = np.linspace(20, 70, 18), np.arange(18) % 3
WARDS, HEIGHTS = ["upper", "middle", "lower"], np.array([3.0, 11.0, 25.0])
NOISE = RNG.normal(0, 0.2, 18)


def fitted(model, **options):
    idata = fit(model, 10, replicates=0, var_names=[])

    def predict(name, data=None, **more):
        return pim.predict(idata, name, data=data, model=model, **QUIET, **more)

    return predict


def slope(shaped=lambda age: age, age=AGE):
    with pm.Model() as model:
        mean = pm.Flat("a") + pm.Flat("b") * shaped(pm.Data("age", age))
        pm.Normal("y", pm.Deterministic("mean", mean), 0.2, observed=AGE / 10 + NOISE)
    return model


@pytest.fixture(scope="module")
def wards():
    with pm.Model(coords={"ward": WARDS}) as model:
        height = pm.Flat("height", dims="ward")
        mean = pm.Deterministic("mean", height[pm.Data("place", WARD)] + pm.Data("plus", 0 * AGE))
        pm.Normal("y", mean, 0.2, observed=HEIGHTS[WARD] + NOISE)
    return fitted(model)


@pytest.mark.parametrize("column", [list, pd.Categorical, polars.Series, xr.DataArray])
def test_levels_are_found_by_name(wards, column):
    found = wards("mean", {"place": column(["lower", "upper"]), "plus": [0, 0]})["estimate"]
    np.testing.assert_allclose(found, HEIGHTS[[2, 0]], atol=0.3)


def test_coords_choose_among_a_parameters_levels(wards):
    found = wards("height", coords={"ward": ["lower", "upper"]})["estimate"]
    assert list(found["ward"]) == ["lower", "upper"]
    np.testing.assert_allclose(found, HEIGHTS[[2, 0]], atol=0.3)
    coded = wards("mean", {"place": [0], "plus": [0]}, coords={"ward": WARDS[::-1]})
    np.testing.assert_allclose(coded["estimate"], HEIGHTS[2], atol=0.3)


def test_the_rows_of_two_series_are_matched(wards):
    data = {"place": pd.Series([0, 2], ["p", "q"]), "plus": pd.Series([100, 0], ["q", "p"])}
    np.testing.assert_allclose(wards("mean", data)["estimate"], [3, 125], atol=0.3)


@pytest.mark.parametrize(
    ("data", "coords", "said"),
    [
        ({"place": ["attic"], "plus": [0]}, None, "level attic"),
        ({"place": [-1], "plus": [0]}, None, "place the code -1"),
        ({"place": [0], "plus": [-np.inf]}, None, "plus infinite"),
        ({"place": ["upper", None], "plus": [0, 0]}, None, "place missing"),
        ({"place": [0], "plus": pd.to_datetime(["2024-02-29"])}, None, "plus takes numbers"),
        (None, {"ward": ["attic"]}, "attic, but the parameter height"),
    ],
)
def test_unusable_data_are_named(wards, data, coords, said):
    with pytest.raises((TypeError, ValueError), match=said):
        wards("mean", data, coords=coords)


def test_columns_are_matched_with_or_without_coords():
    table = pd.DataFrame({"age": AGE, "ward": WARD * 1.0})
    with pm.Model(coords={"input": list(table)}) as model:
        mean = pm.Data("X", table, dims=("row", "input")) @ pm.Flat("b", dims="input")
        pm.Normal("y", mean, 0.2, observed=AGE - 4 * WARD + NOISE)
    predict, new = fitted(model), pd.DataFrame({"ward": [1.0], "age": [30.0]})
    for data, coords in (
        (new, None),
        (new, {"input": list(new)}),
        (new.to_numpy(), {"input": list(new)}),
    ):
        assert predict("y", {"X": data}, coords=coords)["estimate"].item() == pytest.approx(
            26, 0.01
        )
    with pytest.raises(ValueError, match="X lacks ward and has the unknown sex"):
        predict("y", {"X": new.rename(columns={"ward": "sex"})})


@pytest.mark.parametrize("far", [3_000_000, 3e6])
def test_a_whole_input_does_not_overflow(far):
    predict = fitted(slope(lambda age: age**3 / 1e5, AGE.astype("int32")))
    near, found = predict("mean", {"age": [0, far]})["estimate"].to_numpy()
    unit = predict("mean", {"age": [100]})["estimate"].item() - near
    assert found - near == pytest.approx(unit * (far / 100) ** 3, 1e-4)


@pytest.mark.parametrize(
    "shaped", [lambda x: x - x[-1], lambda x: x / pt.median(x), lambda x: x * x.size, pt.cumsum]
)
def test_any_use_of_other_rows_is_flagged(shaped):
    with pytest.warns(pim.IMWarning, match="summary of all rows of age"):
        fitted(slope(shaped))("mean", {"age": [33.0, 44.0]})


def test_a_mediator_is_drawn_afresh_for_the_fitted_inputs_too():
    with slope() as model:
        pm.Normal("later", pm.Flat("c") * model["y"], 0.01, observed=AGE / 10 + NOISE)
    predict = fitted(model)
    given, kept = (
        r["upper"] - r["lower"] for r in (predict("later", {"age": AGE}), predict("later"))
    )
    assert given.min() > 2 * 1.64 * 0.19 and kept.max() < 0.05


def test_data_are_not_taken_for_their_own_logarithm():
    with pm.Model() as model:
        mass, centre = pm.Data("mass", AGE), pm.Flat("centre")
        pm.Deterministic("off", pt.log(mass) - centre)
        pm.Normal("y", centre, 1, observed=pt.log(mass))
    np.testing.assert_allclose(
        fitted(model)("off")["estimate"], np.log(AGE) - np.log(AGE).mean(), atol=1e-4
    )


def test_groups_not_yet_seen_need_new_and_may_be_any_number():
    with pm.Model(coords={"ward": WARDS}) as model:
        effects = pm.Flat("a") + pm.HalfFlat("sd") * pm.Normal("z", dims="ward")
        pm.Normal("y", effects[pm.Data("place", WARD)], 0.2, observed=HEIGHTS[WARD] + NOISE)
    predict = fitted(model)
    with pytest.raises(ValueError, match=r"attic.*new=\['z'\]"):
        predict("y", {"place": ["attic"]})
    for place in (["attic"], [7]):
        found = predict("y", {"place": place}, new=["z"])["estimate"].item()
        assert found == pytest.approx(HEIGHTS.mean(), abs=0.2)


def walk(labels):
    with pm.Model(coords={"when": labels}) as model:
        start = pm.Normal.dist(0, 5)
        pm.GaussianRandomWalk("y", pm.Flat("d"), 0.3, init_dist=start, observed=AGE, dims="when")
    return fitted(model)


@pytest.mark.parametrize(
    "labels",
    [np.arange(30) * 5, pd.bdate_range("2024", periods=30), pd.period_range("2024", None, 30, "Q")],
)
def test_a_forecast_counts_the_steps_to_its_labels(labels):
    found = walk(labels[:18])("y", coords={"when": labels[[25, 19]]})
    np.testing.assert_allclose(found["estimate"], 70 + np.array([8, 2]) * 50 / 17, atol=1e-3)
    widths = (found["upper"] - found["lower"]).to_numpy()
    np.testing.assert_allclose(widths, 3.29 * 0.3 * np.sqrt([8 + 64 / 17, 2 + 4 / 17]), 0.01)


@pytest.mark.parametrize(
    ("labels", "said"), [([87], "label 87"), ([10**7], "limit"), (range(90, 200_000, 5), "limit")]
)
def test_a_forecast_off_the_steps_or_past_the_limit_is_refused(labels, said):
    with pytest.raises(ValueError, match=said):
        walk(np.arange(18) * 5)("y", coords={"when": labels})


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("gaps", [[4, 5, 11], [4, 16, 17]], ids=str)
def test_a_series_with_gaps_goes_on_from_its_last_value(gaps):
    y = (1 + NOISE).cumsum()
    y[gaps], last = np.nan, max(set(range(18)) - set(gaps))
    with pm.Model(coords={"day": range(18)}) as model:
        drift = pm.Flat("drift")
        start = pm.Normal.dist(drift, 0.2)
        pm.GaussianRandomWalk("y", drift, 0.2, init_dist=start, observed=y, dims="day")
    found, steps = fitted(model)("y", coords={"day": [18, 21]}), np.array([18, 21]) - last
    np.testing.assert_allclose(found["estimate"], y[last] * (1 + steps / (last + 1)), 1e-4)
    errors = 0.2 * np.sqrt(steps + steps**2 / (last + 1))
    np.testing.assert_allclose(found["upper"] - found["estimate"], 1.645 * errors, 0.02)


def test_a_curve_with_a_change_point_agrees_with_the_rates_on_both_sides():
    counts = np.random.default_rng(2).poisson(np.repeat([7, 3], 8))
    with pm.Model() as model:
        is_early = np.arange(16) < pm.DiscreteUniform("k", 3, 13)
        rate = pm.Deterministic("rate", pt.switch(is_early, pm.HalfFlat("e"), pm.HalfFlat("l")))
        pm.Poisson("y", rate, observed=counts)
    idata = fit(model, 10, replicates=0, var_names=["e", "l"])
    found = pim.predict(idata, "rate", model=model, **QUIET).to_dataframe()[["lower", "upper"]]
    ends = pim.summary(idata)[["lower", "upper"]]
    np.testing.assert_allclose(found.iloc[[0, -1]], ends, 0.02)
    assert found["upper"][8] > ends["upper"]["l"] and found["lower"][7] < ends["lower"]["e"]


@pytest.mark.slow
def test_a_curve_beside_its_threshold_spans_both_levels_and_no_more():
    y = np.where(AGE > 44, 3.0, 1.0) + 4 * NOISE
    with pm.Model() as model:
        is_old = pm.Data("age", AGE) > pm.Uniform("onset", 20, 70)
        mean = pm.Deterministic("mean", pt.switch(is_old, pm.Flat("old"), pm.Flat("young")))
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=y)
    idata = fit(model, 10, replicates=300, var_names=[])
    found = pim.predict(idata, "mean", data={"age": [44.5]}, model=model, **QUIET)
    assert -1 < found["lower"].item() < y[AGE < 44].mean()
    assert y[AGE > 44].mean() < found["upper"].item() < 5
