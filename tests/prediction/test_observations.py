"""New observations and curves, against closed forms and brute force."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.special import expit, ndtri
from support import assert_near, fit

import pymc_im as pim

HOURS = np.arange(1, 9)
SCORES = np.array([2.1, 2.4, 4.2, 3.9, 5.6, 5.2, 7.4, 7.1])
DESIGN = np.c_[np.ones(8), HOURS]
Z = ndtri(0.95)


def study_model():
    with pm.Model() as model:
        mu = pm.Deterministic(
            "mu", pm.Flat("a") + pm.Flat("b") * pm.Data("hours", HOURS, dims="row")
        )
        pm.Normal("score", mu, pm.HalfFlat("sigma"), observed=pm.Data("scores", SCORES, dims="row"))
        pm.Deterministic("odd", 1 / (1 + pt.exp(mu - 5)))
        pm.Deterministic("centred", model["b"] * (model["hours"] - model["hours"].mean()))
    return model


@pytest.fixture(scope="module")
def study():
    model = study_model()
    return model, fit(model, var_names=[])


def predicted(fitted, name, **options):
    return pim.predict(fitted[1], name, model=fitted[0], **{"cores": 1, **options})


def ends(prediction):
    return np.array([prediction["lower"], prediction["upper"]])


def least_squares(hours, noise):
    """Return the fitted values at these hours, and their standard errors."""
    (b, squares), rows = np.linalg.lstsq(DESIGN, SCORES)[:2], np.c_[np.ones(len(hours)), hours]
    leverage = np.sum(rows @ np.linalg.inv(DESIGN.T @ DESIGN) * rows, axis=1)
    return rows @ b, np.sqrt(squares / 6 * (noise + leverage))


@pytest.mark.parametrize(("name", "noise"), [("score", 1), ("mu", 0)])
@pytest.mark.parametrize("hours", [[10], np.linspace(-20, 30, 40)], ids=["one", "many"])
def test_regression_gives_students_intervals(study, name, noise, hours):
    fitted, error = least_squares(hours, noise)
    prediction = predicted(study, name, data={"hours": hours})
    np.testing.assert_allclose(prediction["estimate"], fitted, atol=1e-4)
    assert_near(2 * stats.t.sf(np.abs(ends(prediction) - fitted) / error, 6), 0.1, 4000)
    limits = ends(predicted(study, name, data={"hours": hours}, tails="upper", ci_prob=0.8))
    assert np.isneginf(limits[0]).all()
    assert_near(stats.t.cdf((limits[1] - fitted) / error, 6), 0.8, 4000)


@pytest.mark.parametrize(("name", "noise", "size"), [("mu", 0, 16_000), ("score", 1, 4000)])
def test_a_band_holds_all_rows_at_once(study, name, noise, size):
    hours, rng = np.linspace(1, 8, 30), np.random.default_rng(0)
    rows, errors = np.c_[np.ones(30), hours], rng.normal(size=(8, 40_000))
    b, squares = np.linalg.lstsq(DESIGN, errors)[:2]
    fitted, error = least_squares(hours, noise)
    units = error / np.sqrt(np.linalg.lstsq(DESIGN, SCORES)[1])
    ratios = (noise * rng.normal(size=(30, 40_000)) - rows @ b) / np.outer(units, np.sqrt(squares))
    band = predicted(study, name, data={"hours": hours}, simultaneous=True)
    factors = (np.abs(ends(band) - fitted) / error).ravel()
    assert_near(np.mean(np.abs(ratios).max(axis=0) > factors[:, None], axis=1), 0.1, size, 40_000)
    band = predicted(study, name, data={"hours": hours}, simultaneous=True, tails="upper")
    factors = (ends(band)[1] - fitted) / error
    assert_near(np.mean(ratios.max(axis=0) > factors[:, None], axis=1), 0.1, size, 40_000)


def test_a_falling_link_turns_the_limit_round(study):
    hours = np.linspace(2, 9, 12)
    fitted, error = least_squares(hours, 0)
    lower, upper = ends(predicted(study, "odd", data={"hours": hours}, tails="upper"))
    assert np.all(lower == 0)
    assert_near(stats.t.cdf((5 + np.log(1 / upper - 1) - fitted) / error, 6), 0.1, 4000)


def test_an_exponential_waiting_time_follows_f():
    y = np.array([0.4, 2.2, 1.1, 0.2, 3.5])
    with pm.Model() as model:
        pm.Exponential("y", pm.HalfFlat("rate"), observed=y)
    limits = ends(predicted((model, fit(model)), "y", tails="equal"))[:, 0]
    assert_near(stats.f.cdf(limits / y.mean(), 2, 10), [0.05, 0.95], 4000)


def brute_force_root(log_likelihood, score, start):
    """The root of the statistic, from SciPy's own optimiser."""
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-9}}
    free = optimize.minimize(lambda p: -2 * log_likelihood(p), start, **options)
    held = optimize.minimize(lambda p: score(p) ** 2 - 2 * log_likelihood(p), free.x, **options)
    return np.sqrt(held.fun - free.fun)


def test_the_ends_for_a_count_are_the_last_atoms_that_are_touched():
    x, y = np.linspace(-1, 1, 6), np.array([1, 4, 3, 9, 11, 20])
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Flat("a") + pm.Flat("b") * pm.Data("x", x)), observed=y)
    fitted = model, fit(model, replicates=0)
    lower, upper = ends(predicted(fitted, "y", data={"x": [1.5]}))[:, 0]

    def root(count):
        return brute_force_root(
            lambda p: stats.poisson.logpmf(y, np.exp(p[0] + p[1] * x)).sum(),
            lambda p: ndtri(stats.poisson.cdf(count, np.exp(p[0] + 1.5 * p[1]))),
            [1, 1],
        )

    assert root(lower) < Z < root(lower - 1) and root(upper - 1) < Z < root(upper)
    assert ends(predicted(fitted, "y", data={"x": [1.5]}, tails="upper"))[0] == 0


def test_an_end_beyond_the_gap_in_a_mixture():
    rng = np.random.default_rng(1)
    y = np.r_[rng.normal(0, 1, 30), rng.normal(6, 1, 20)]
    with pm.Model() as model:
        means = pm.Normal(
            "m", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 5]
        )
        pm.NormalMixture("y", [0.6, 0.4], means, pm.HalfFlat("s"), observed=y)
    for end in ends(predicted((model, fit(model, replicates=0)), "y"))[:, 0]:
        root = brute_force_root(
            lambda p: np.log(stats.norm.pdf(y[:, None], p[:2], p[2]) @ [0.6, 0.4]).sum(),
            lambda p, end=end: ndtri(stats.norm.cdf(end, p[:2], p[2]) @ [0.6, 0.4]),
            [0, 6, 1],
        )
        assert root == pytest.approx(Z, abs=5e-3)


def test_a_binary_outcome_is_ruled_out_only_where_it_is_unlikely():
    x = np.linspace(-2, 2, 60)
    y = np.random.default_rng(0).random(60) < expit(2 * x)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("b") * pm.Data("x", x), observed=y)
    found = ends(predicted((model, fit(model, replicates=0)), "y", data={"x": [-6, 0, 6]}))
    assert found.T.tolist() == [[0, 0], [0, 1], [1, 1]]


@pytest.mark.slow
def test_a_separated_curve_has_the_ends_of_its_own_profiles():
    x, grid = np.linspace(-2, 2, 12), np.linspace(-1, 1, 9)
    with pm.Model() as model:
        p = pm.Deterministic("p", pt.sigmoid(pm.Flat("a") + pm.Flat("b") * pm.Data("x", x)))
        pm.Bernoulli("y", p, observed=x > 0)
    with pytest.warns(pim.IMWarning, match="infinite"):
        fitted = model, fit(model, replicates=0)
    many, few = (ends(predicted(fitted, "p", data={"x": rows})) for rows in (grid, grid[::4]))
    np.testing.assert_allclose(many[:, ::4], few, atol=3e-3)


@pytest.mark.parametrize("kind", ["fixed", "by row", "random"])
def test_a_censored_outcome(kind):
    x, rng = np.linspace(-1, 1, 20), np.random.default_rng(0)
    limits = np.full(20, 0.8) if kind == "fixed" else rng.uniform(0, 2, 20)
    y = np.minimum(x + rng.normal(size=20), limits)
    with pm.Model() as model:
        law = pm.Normal.dist(pm.Flat("b") * pm.Data("x", x), 1)
        if kind == "random":
            pim.RandomCensored("y", law, censored=y == limits, side="right", observed=y)
        else:
            pm.Censored("y", law, lower=None, upper=limits, observed=y)
    lower, upper = ends(predicted((model, fit(model, replicates=0)), "y", data={"x": [1]}))[:, 0]

    def log_likelihood(b):
        return np.where(y < limits, stats.norm.logpdf(y - b * x), stats.norm.logsf(y - b * x)).sum()

    roots = [brute_force_root(log_likelihood, lambda b, u=u: u - b[0], [1]) for u in (lower, upper)]
    assert roots[0] == pytest.approx(Z, abs=5e-3)
    assert upper == 0.8 if kind == "fixed" else roots[1] == pytest.approx(Z, abs=5e-3)


def test_rows_with_a_missing_outcome_are_predicted_too():
    with pm.Model() as model, pytest.warns(match="missing values"):
        pm.Normal("y", pm.Flat("b") * pm.Data("x", HOURS), 1, observed=np.r_[np.nan, SCORES[1:]])
    x, fitted = HOURS[1:], (model, fit(model, replicates=0))
    for hours, data in ((HOURS, None), (np.array([10]), {"x": [10]})):
        expected = x @ SCORES[1:] / (x @ x) * hours + np.outer(
            [-Z, Z], np.sqrt(1 + hours**2 / (x @ x))
        )
        np.testing.assert_allclose(ends(predicted(fitted, "y", data=data)), expected, atol=3e-3)


@pytest.mark.slow
def test_a_loaded_result_predicts_alike_and_the_model_is_left_as_it_was(study, tmp_path):
    study[1].to_netcdf(tmp_path / "fit.nc")
    model, options = study_model(), {"data": {"hours": [9, 12]}, "coords": {"row": ["x", "y"]}}
    loaded = predicted((model, az.from_netcdf(tmp_path / "fit.nc")), "score", cores=2, **options)
    xr.testing.assert_allclose(loaded, predicted(study, "score", **options))
    assert loaded.to_dataframe().index.tolist() == ["x", "y"]
    np.testing.assert_array_equal(model["hours"].get_value(), HOURS)
    assert model.coords["row"] is None
    loaded.to_netcdf(tmp_path / "prediction.nc")
    pm.set_data({"hours": HOURS + 1}, model=model)
    with pytest.raises(pim.ModelError, match="`data=` to pim.predict"):
        predicted((model, study[1]), "score")


def test_the_plot_shows_the_band_and_only_data_on_its_scale(study):
    hours = np.linspace(0, 10, 7)[::-1]
    fitted = study[0], fit(study[0], replicates=0, var_names=[])
    for x in ("hours", hours):
        band = predicted(fitted, "mu", data={"hours": hours})
        ax = pim.plot_prediction(band, x)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), band["estimate"][::-1])
        np.testing.assert_array_equal(ax.lines[1].get_xydata(), np.c_[HOURS, SCORES])
    assert len(pim.plot_prediction(predicted(fitted, "odd", data={"hours": hours})).lines) == 1
    plt.close("all")
    with pytest.raises(KeyError, match="Choose from hours, row"):
        pim.plot_prediction(band, "time")


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("scor", {}, KeyError, "Did you mean 'score'"),
        ("mu", {"data": {"hour": [1]}}, KeyError, "Did you mean 'hours'"),
        ("mu", {"data": {"hours": [[1, 2]]}}, ValueError, r"Give it the shape \(rows,\)"),
        ("mu", {"data": {"hours": [np.nan]}}, ValueError, "missing values"),
        ("mu", {"data": {"hours": ["many"]}}, TypeError, "numbers"),
        ("mu", {"data": [1]}, TypeError, "dict"),
        ("mu", {"coords": {"rows": [1]}}, KeyError, "Did you mean 'row'"),
        ("mu", {"coords": {"row": [1]}}, ValueError, "Give hours in `data` too"),
        ("mu", {"data": {"hours": [1]}, "coords": {"row": [1, 2]}}, ValueError, "same rows"),
        ("mu", {"new": ["b"]}, ValueError, "only a latent"),
        ("centred", {"data": {"hours": [1, 2]}}, pim.IMWarning, "summary of all rows of hours"),
        ("b", {"data": {"hours": [1]}}, pim.IMWarning, "does not depend on hours"),
    ],
)
def test_bad_requests(study, name, options, error, message):
    with pytest.raises(error, match=message):
        predicted(study, name, **options)
