"""A message's remedy works: each model draws the message, and is then mended as it says.

The calls that a message prints for pasting are run in `model/test_replacements.py`.
"""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import QUIET, fit

import pymc_im as pim

RNG = np.random.default_rng(5)
X, GROUP = np.linspace(-1, 1, 16), np.arange(16) // 4
Y = 1 + X + np.array([0.8, -0.6, 0.1, -0.4])[GROUP] + RNG.normal(0, 0.4, 16)
COUNTS = RNG.poisson(4, 16)


def normal(mean, y=Y):
    return pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=y)


def normal_logp(value, mean):
    return pm.logp(pm.Normal.dist(mean), value)


def normal_draws(mean, rng, size):
    return rng.normal(mean, 1, size)


def prior_in_a_potential(mended):
    normal(mean := pm.Flat("mean"))
    pm.Potential("tilt", -(mean**2))
    if mended:
        pim.declare(priors=["tilt"])


def likelihood_in_a_potential(mended):
    if mended:
        pm.CustomDist("y", pm.Flat("mean"), logp=normal_logp, random=normal_draws, observed=Y)
    else:
        pm.Potential("terms", normal_logp(Y, pm.Flat("mean")))


def frequency_weights(mended):
    if mended:
        pm.Normal("y", pm.Flat("mean"), observed=Y.repeat(COUNTS))
    else:
        pm.Potential("terms", COUNTS * normal_logp(Y, pm.Flat("mean")))


def no_simulator(mended):
    random = normal_draws if mended else None
    pm.CustomDist("y", pm.Flat("mean"), logp=normal_logp, random=random, observed=Y)


def other_simulator(mended):
    def random(mean, rng, size):
        return normal_draws(mean + (not mended), rng, size)

    pm.CustomDist("y", pm.Flat("mean"), logp=normal_logp, random=random, observed=Y)


def simulator_only(mended):
    if mended:
        return no_simulator(True)
    mean = pm.Flat("mean")
    pm.Simulator("y", lambda rng, m, size: rng.normal(m, 1, size), params=[mean], observed=Y)


def gaps_in_data(mended):
    y = np.r_[np.nan, Y[1:]]
    normal(pm.Flat("mean"), y if mended else pt.constant(y))


def gaps_in_a_series_by_logp(mended):
    def walk(drift, size):
        return pm.Normal.dist(drift, size=size).cumsum()

    def logp(value, drift):
        return normal_logp(pt.diff(pt.concatenate([[0.0], value])), drift)

    def random(drift, rng, size):
        return normal_draws(drift, rng, size).cumsum(axis=-1)

    form = {"dist": walk} if mended else {"logp": logp, "random": random}
    pm.CustomDist("y", pm.Flat("drift"), **form, observed=np.where(GROUP == 1, np.nan, Y.cumsum()))


def column_of_outcomes(mended):
    normal(pm.Flat("slope") * X, Y[:, None].ravel() if mended else Y[:, None])


def minibatch(mended):
    y, total = (Y, None) if mended else (pm.Minibatch(Y, batch_size=4), 16)
    pm.Normal("y", pm.Flat("mean"), observed=y, total_size=total)


def random_effects_with_a_fixed_scale(mended):
    normal(pm.Flat("mean") + pm.Normal("effect", 0, 0.5, shape=4)[GROUP])
    if mended:
        pim.declare(latent=["effect"])


def many_discrete_parameters(mended):
    count = 2 if mended else 8
    sizes = pm.DiscreteUniform("sizes", 1, 30, shape=count)
    pm.Binomial("y", sizes[np.arange(16) % count], 0.4, observed=COUNTS)


def labels_that_act_together(mended):
    included = pm.Bernoulli("included", 0.5, shape=30)
    rows = np.eye(30) if mended else np.ones((30, 30))
    normal(pm.Flat("mean") + 2 * rows @ included, np.resize(Y, 30))
    pim.declare(latent=["included"])


def dense_walk(mended):
    steps, scale = 600, pm.HalfFlat("scale")
    if mended:
        walk = pm.GaussianRandomWalk("walk", 0, scale, init_dist=pm.Normal.dist(), shape=steps)
    else:
        walk = pm.Normal("steps", 0, scale, shape=steps).cumsum()
    rng = np.random.default_rng(0)
    pm.Normal("y", walk, 1, observed=rng.normal(rng.normal(size=steps).cumsum()))


def latent_count_in_floats(mended):
    def random(chance, rng, size):
        return rng.binomial(1, chance, size)

    def logp(value, chance):
        return pm.logp(pm.Bernoulli.dist(chance), value)

    share, dtype = pm.Beta("share", 1, 1), "int64" if mended else "float64"
    kind = pm.CustomDist("kind", share, logp=logp, random=random, dtype=dtype, shape=16)
    pm.Normal("y", 2 * kind, 0.7, observed=Y)


def limits_from_the_outcome(mended):
    dist, is_cut = pm.Normal.dist(pm.Flat("mean"), 1, shape=16), GROUP == 0
    if mended:
        pim.RandomCensored("y", dist, censored=is_cut, side="right", observed=Y)
    else:
        pm.Censored("y", dist, None, np.where(is_cut, Y, np.inf), observed=Y)


def outcome_as_an_input(mended):
    first = normal(pm.Flat("mean"))
    pm.Poisson("later", pt.exp(pm.Flat("slope") * (first if mended else Y)), observed=COUNTS)


def bound_that_cuts(mended):
    normal(pm.Flat("mean") if mended else pm.Uniform("mean", 0.9, 5))


def swapped_labels(mended):
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [0, 1]}
    means = pm.Normal("means", shape=2, **ordered if mended else {})
    pm.NormalMixture("y", [0.5, 0.5], means, 0.5, observed=Y + 6 * (GROUP < 2))


def unused_variable(mended):
    slope = pm.Flat("slope")
    normal(pm.Flat("mean") + (slope * X if mended else 0))


def gaussian_on_an_edge(mended):
    pm.Poisson("y", pm.HalfFlat("rate"), observed=[0, 0])
    return {"family": "likelihood" if mended else "gaussian"}


def dirichlet_without_a_simplex(mended):
    normal(pm.Flat("mean"))
    return {"family": "likelihood" if mended else "dirichlet"}


def gaussian_with_a_discrete_parameter(mended):
    many_discrete_parameters(True)
    return {"family": "likelihood" if mended else "gaussian"}


def short_tuning(mended):
    pm.Normal("y", pm.Flat("mean"), observed=Y)
    return {"family": pim.families.Gaussian(start=5, max_iterations=500 if mended else 1)}


def too_few_replicates(mended):
    normal(pm.Flat("mean"))
    return {"replicates": 0 if mended else 5}


MODELS = {
    prior_in_a_potential: r"drop it with pim.declare\(priors=\[.tilt.\]\)",
    likelihood_in_a_potential: "pm.CustomDist with `logp` and `random`",
    frequency_weights: "repeat each row",
    no_simulator: "a `random` or `dist` function",
    other_simulator: "describe the same distribution",
    simulator_only: "Write it as a pm.CustomDist",
    gaps_in_data: "as NaN directly to `observed=`",
    gaps_in_a_series_by_logp: "a `dist` function",
    column_of_outcomes: "ravel",
    minibatch: "Pass the full data",
    random_effects_with_a_fixed_scale: r"pim.declare\(latent=",
    many_discrete_parameters: "or use fewer",
    labels_that_act_together: "let each observation depend on one or two",
    dense_walk: "Write a random walk with pm.GaussianRandomWalk",
    latent_count_in_floats: 'dtype="int64"',
    limits_from_the_outcome: "use pim.RandomCensored",
    outcome_as_an_input: "Use the observed variable itself",
    bound_that_cuts: "cuts short",
    swapped_labels: "an ordered or positive prior",
    unused_variable: "feeds no likelihood",
    gaussian_on_an_edge: 'Use family="likelihood"',
    dirichlet_without_a_simplex: 'Use family="likelihood"',
    gaussian_with_a_discrete_parameter: 'Use family="likelihood"',
    short_tuning: "Raise the family's `max_iterations`",
    too_few_replicates: "or 0 for the large-sample answer",
}
NEED_REPLICATES = other_simulator, short_tuning


def said_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except (pim.ModelError, ValueError, KeyError, TypeError) as error:
            return str(error)
    return " ".join(str(w.message) for w in caught if w.category is pim.IMWarning)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_a_mended_model_fits_with_no_concern(build):
    def fitted(mended):
        with pm.Model() as model:
            own = build(mended)
        options = {"replicates": 500 * (build in NEED_REPLICATES)}
        return fit(model, 10, **options | (own if isinstance(own, dict) else {}))

    assert re.search(MODELS[build], said_by(lambda: fitted(False)))
    table = pim.summary(fitted(True))
    assert np.all(np.isfinite(table["upper"]) & (table["lower"] <= table["mle"]))


def regression(x=lambda: pm.Data("x", X), mean=lambda x: x):
    with pm.Model() as model:
        normal(pm.Deterministic("mean", pm.Flat("a") + pm.Flat("b") * mean(x())))
        pm.Deterministic("later", model["a"] + model["b"])
    return model


@pytest.fixture(scope="module")
def line():
    model = regression()
    return fit(model, 10, replicates=0, var_names=["a", "b"]), model


SLOPE, INTERCEPT = np.polyfit(X, Y, 1)
RUN = {"cores": 1, "progressbar": False}
# A call that fails, the remedy that it names, the call mended, and what that must then give.
QUERIES = {
    "no model": (lambda i, m: pim.interval(i, "later"), "pass `model=`", lambda i, m: np.mean(pim.interval(i, "later", model=m)), INTERCEPT + SLOPE),
    "no likelihood": (lambda i, m: pim.contour(i, {"a": 0, "b": 0, "sigma": 1}), "pass `model=`", lambda i, m: pim.contour(i, {"a": -9, "b": 0, "sigma": 1}, model=m), 0),
    "python's equality": (lambda i, m: pim.possibility(i, m["b"] == 0, model=m), r"pt.eq\(b, 0\)", lambda i, m: pim.possibility(i, pt.eq(m["b"], SLOPE), model=m), 1),
    "two features": (lambda i, m: pim.possibility(i, (m["a"] > 0) & (m["b"] > 0), method="profile", model=m), 'method="joint"', lambda i, m: pim.possibility(i, (m["a"] > 0) & (m["b"] > 0), method="joint", model=m), 1),
    "tails of a joint answer": (lambda i, m: pim.possibility(i, m["b"] < SLOPE, tails="lower", model=m), 'method="profile"', lambda i, m: pim.possibility(i, m["b"] < SLOPE, tails="lower", method="profile", model=m), 0.5),
    "margins": (lambda i, m: pim.p_value(i, "b", (-9, 9)), 'alternative="equivalent"', lambda i, m: pim.p_value(i, "b", (-9, 9), alternative="equivalent")["p_value"], 0),
    "an expression to predict": (lambda i, m: pim.predict(i, m["a"] + m["b"], model=m), "pm.Deterministic", lambda i, m: pim.predict(i, "later", model=m, **RUN)["estimate"], INTERCEPT + SLOPE),
}  # fmt: skip


@pytest.mark.parametrize("case", QUERIES)
def test_a_mended_query_answers(line, case):
    broken, remedy, mended, wanted = QUERIES[case]
    assert re.search(remedy, said_by(lambda: broken(*line)))
    np.testing.assert_allclose(mended(*line), wanted, atol=0.01)


def predicted(idata, model, name="mean", **options):
    return pim.predict(idata, name, model=model, **QUIET, **options)["estimate"].to_numpy()


def test_inputs_are_wrapped_with_no_second_fit():
    plain = regression(lambda: X)
    idata = fit(plain, 10, replicates=0, var_names=[])
    assert "no need to fit again" in said_by(lambda: predicted(idata, plain, data={"x": [2]}))
    found = predicted(idata, regression(), data={"x": [2]})
    np.testing.assert_allclose(found, INTERCEPT + 2 * SLOPE, 1e-4)


def test_changed_data_are_restored_and_given_to_predict(line):
    idata, model = line[0], regression()
    pm.set_data({"x": X + 1}, model=model)
    assert "Restore them with pm.set_data" in said_by(lambda: predicted(idata, model))
    pm.set_data({"x": X}, model=model)
    found = predicted(idata, model, data={"x": X + 1})
    np.testing.assert_allclose(found, INTERCEPT + SLOPE * (X + 1), 1e-4)


def test_a_summary_of_the_rows_is_computed_in_numpy():
    def curve(mean):
        model = regression(mean=mean)
        return predicted(fit(model, 10, replicates=0, var_names=[]), model, data={"x": [2, 3]})

    assert "compute it in NumPy" in said_by(lambda: curve(lambda x: x - x.mean()))
    wanted = INTERCEPT + SLOPE * np.array([2, 3])
    np.testing.assert_allclose(curve(lambda x: x - X.mean()), wanted, 1e-4)


def test_a_variable_that_feeds_no_likelihood_is_drawn_as_new():
    with regression() as model:
        pm.Deterministic("shifted", model["a"] + pm.Normal("shift", 5, 0.1))
    with pytest.warns(pim.IMWarning, match="feeds no likelihood"):
        idata = fit(model, 10, replicates=0, var_names=[])
    assert "pass new=['shift']" in said_by(lambda: predicted(idata, model, "shifted"))
    found = predicted(idata, model, "shifted", new=["shift"])
    np.testing.assert_allclose(found, INTERCEPT + 5, 1e-3)


def test_classes_are_predicted_as_a_mixture():
    def median(as_mixture):
        with pm.Model() as model:
            means = pm.Flat("mean") + np.array([-1, 1])
            if as_mixture:
                pm.NormalMixture("y", [0.5, 0.5], means, 1, observed=Y)
            else:
                pm.Normal("y", means[pm.Bernoulli("kind", 0.5, shape=16)], 1, observed=Y)
                pim.declare(latent=["kind"])
        idata = fit(model, 10, replicates=0)
        return predicted(idata, model, "y") - idata["mle"]["mean"].item()

    assert "write the outcome as a pm.Mixture" in said_by(lambda: median(False))
    np.testing.assert_allclose(median(True), 0, atol=0.02)


def test_scales_are_compared_through_the_distribution():
    def model_of(kind, y):
        with pm.Model() as model:
            kind("y", pm.Flat("mean"), pm.HalfFlat("sigma"), observed=y)
        return model

    def compared(*alternative):
        null = model_of(pm.Normal, np.exp(Y))
        return pim.compare_models(null, model_of(*alternative), replicates=50, **QUIET)

    assert "as to pm.LogNormal" in said_by(lambda: compared(pm.Normal, Y))
    heights = [stats.norm.logpdf(y, y.mean(), y.std()).sum() for y in (Y, np.exp(Y))]
    wanted = 2 * (heights[0] - Y.sum() - heights[1])
    assert compared(pm.LogNormal, np.exp(Y))["statistic"].item() == pytest.approx(wanted, 1e-3)
