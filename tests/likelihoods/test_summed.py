"""Discrete latents, against sums by hand, by brute force and by the forward algorithm."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import summed_models
from scipy import optimize, special, stats
from support import assert_near, ends, fit, quick

import pymc_im as pim
from pymc_im.compiler.dependence import dependence
from pymc_im.compiler.program import Program
from pymc_im.likelihoods.build import link_model
from pymc_im.likelihoods.summed.elimination import Tables, drawn_backwards, summed_over


def heights(model, points):
    problem = link_model(model).problem
    data = problem.observed.take(np.zeros(len(points), int))
    return problem.likelihood.with_gradient(points, data), link_model(model).space.natural(points)


@pytest.mark.parametrize("name", summed_models.TWINS)
def test_the_likelihood_and_its_gradient_are_those_of_the_twin(name):
    models = [summed_models.TWINS[name](by_hand) for by_hand in (False, True)]
    points = np.random.default_rng(0).normal(0, 0.5, (5, link_model(models[0]).problem.dimension))
    (ours, slopes), (theirs, expected) = (heights(model, points)[0] for model in models)
    # The twin of the occupancy model forgets the order of the visits.
    orders = np.log(special.comb(4, summed_models.detections().sum(axis=1))).sum()
    np.testing.assert_allclose(ours + orders * (name == "occupancy"), theirs, rtol=1e-9)
    np.testing.assert_allclose(slopes, expected, rtol=1e-7)


COUNTS = np.arange(14) % 3
OUTCOMES = {
    "inflated": (lambda m: pm.ZeroInflatedPoisson("y", 0.7, m, observed=COUNTS), lambda m: 0.7 * stats.poisson.pmf(COUNTS, m) + 0.3 * (COUNTS == 0)),
    "categories": (lambda m: pm.Categorical("y", logit_p=m[:, None] * np.arange(3), observed=COUNTS), lambda m: special.softmax(m * np.arange(3))[COUNTS]),
    "design": (lambda m: pm.Poisson("y", np.eye(14)[::-1] @ m, observed=COUNTS), lambda m: stats.poisson.pmf(COUNTS, m)),
}  # fmt: skip


@pytest.mark.parametrize("name", OUTCOMES)
def test_labels_are_summed_one_by_one_under_any_outcome(name):
    observe, chances = OUTCOMES[name]
    with pm.Model() as model:
        observe(pm.HalfNormal("mu", shape=2)[pm.Bernoulli("z", pm.Beta("w", 1, 1), shape=14)])
    (ours, _), values = heights(model, np.array([[0.1, 0.7, -0.4]]))
    (low, high), w = values["mu"][0], values["w"][0]
    assert ours[0] == pytest.approx(np.log((1 - w) * chances(low) + w * chances(high)).sum())


@pytest.mark.slow
def test_a_hidden_markov_model_has_the_likelihood_of_the_forward_algorithm():
    points = np.random.default_rng(0).normal(0, 0.3, (4, 5))
    (ours, _), values = heights(summed_models.hidden_markov(23), points)
    for height, matrix, mu, sd in zip(ours, *map(values.get, ("matrix", "mu", "sd")), strict=True):
        ahead = np.full(2, 0.5)
        for y in summed_models.regimes(23):
            ahead = (ahead * stats.norm.pdf(y, mu, sd)) @ matrix
        assert height == pytest.approx(np.log(ahead.sum()), rel=1e-10)


@pytest.mark.slow
def test_occupancy_has_the_intervals_of_its_twin_and_draws_of_its_sites():
    model = summed_models.occupancy()
    idata, twin = fit(model, 1000), fit(summed_models.occupancy(by_hand=True))
    table = pim.summary(idata, mc_error=True)
    # With atoms in the law, an end also moves by a jump, which is about its error again.
    error = 2 * table.loc["psi", ["lower_mc_error", "upper_mc_error"]].to_numpy(float)
    assert np.all(np.abs(ends(idata, "psi") - ends(twin, "psi")) < 4 * error)
    seen, draws = summed_models.detections().any(axis=1), idata["posterior"]
    assert draws["z"].to_numpy()[..., seen].all()
    missed = (draws["psi"] * (1 - draws["p"]) ** 4).to_numpy()
    chance = np.mean(missed / (missed + 1 - draws["psi"].to_numpy()))
    assert_near(draws["z"].to_numpy()[..., ~seen].mean(), chance, 2000 * (~seen).sum())
    np.testing.assert_array_equal(draws["occupied"], draws["z"].to_numpy().sum(axis=-1))
    assert pim.check_model(idata, replicates=100, model=model)["p_value"].min() > 0.01
    with pytest.raises(pim.ModelError, match="only where no latent is discrete"):
        pim.interval(idata, "occupied", model=model)


def test_counts_that_favour_an_endless_population_leave_its_rate_unbounded():
    y = np.array([[0, 3], [2, 0], [1, 1], [3, 1], [0, 2], [1, 0], [2, 1], [1, 2]])
    with pytest.warns(pim.IMWarning):
        idata = fit(summed_models.abundance(y=y), replicates=0)
        assert ends(idata, "rate")[1] == np.inf and ends(idata, "p")[0] == 0


@pytest.mark.slow
def test_no_query_rules_out_a_population_beyond_the_cap():
    rng = np.random.default_rng(5)
    y = [rng.binomial(rng.poisson(8, (20, 1)), 0.3, (20, 3)) for _ in range(2)][1]
    model, sizes = summed_models.abundance(y=y), np.arange(1500)[:, None]
    with pytest.warns(pim.IMWarning, match="upper end of rate, the lower end of p"):
        idata = fit(model, replicates=0)

    def height(rate, p):
        given = stats.binom.logpmf(y, sizes[..., None], p).sum(axis=-1)
        return special.logsumexp(stats.poisson.logpmf(sizes, rate) + given, axis=0).sum()

    far = {"rate": 500, "p": y.mean() / 500}
    statistic = 2 * (height(*(float(idata["mle"][name]) for name in far)) - height(**far))
    assert statistic < stats.chi2.ppf(0.8, 1) + 0.01
    with pytest.warns(pim.IMWarning):
        for options in (
            {},
            {"tails": "equal"},
            {"tails": "lower", "ci_prob": 0.95},
            {"method": "joint"},
        ):
            assert pim.interval(idata, "p", model=model, **options)[0] == 0
        assert pim.possibility(idata, model["p"] < 0.01, model=model) > stats.chi2.sf(statistic, 2)
    with pytest.warns(pim.IMWarning, match="only an upper bound"):
        assert pim.contour(idata, far, model=model) > stats.chi2.sf(statistic, 2)


def trending_counts(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, 25)
    y = rng.binomial(rng.poisson(np.exp(1 + 0.5 * x))[:, None], 0.25, (25, 2))
    with pm.Model() as model:
        rate = pm.Deterministic("rate", pt.exp(pm.Flat("a") + pm.Flat("b") * pm.Data("x", x)))
        pm.Binomial("y", pm.Poisson("n", rate)[:, None], pm.Beta("p", 1, 1), observed=y)
    return model, x, y


def poisson_limit(x, y):
    """Return the slope and the log-likelihood that an endless population gives."""
    best = optimize.minimize(
        lambda v: -stats.poisson.logpmf(y.T, np.exp(v[0] + v[1] * x)).sum(), [0, 0]
    )
    return best.x[1], -best.fun


@pytest.mark.slow
def test_a_cap_makes_no_peak_of_a_trend_that_levels_off():
    (model, x, y), sizes = trending_counts(3), np.arange(100)[:, None]

    def depth(v):
        given = stats.binom.logpmf(y, sizes[..., None], special.expit(v[2])).sum(axis=-1)
        prior = stats.poisson.logpmf(sizes, np.exp(v[0] + v[1] * x))
        return -special.logsumexp(prior + given, axis=0).sum()

    best, idata = optimize.minimize(depth, np.zeros(3)), fit(model, replicates=0)
    assert [float(idata["mle"][name]) for name in "ab"] == pytest.approx(best.x[:2], abs=1e-3)
    slope, height = poisson_limit(x, y)
    far = pt.eq(model["a"], 9) & pt.eq(model["b"], slope)
    with pytest.warns(pim.IMWarning):
        found = pim.possibility(idata, far, method="profile", model=model)
    assert found > stats.chi2.sf(-2 * (best.fun + height), 2)


@pytest.mark.slow
def test_an_endless_population_leaves_its_trend_bounded_and_its_prediction_open():
    model, x, y = trending_counts(4)
    with pytest.warns(pim.IMWarning, match="allow n to pass"):
        idata = fit(model, replicates=0)
    with pytest.warns(pim.IMWarning):
        lower, upper = ends(idata, "b")
        band = pim.predict(idata, "rate", data={"x": [-1.0, 1.0]}, model=model, progressbar=False)
    assert (lower + upper) / 2 == pytest.approx(poisson_limit(x, y)[0], abs=0.03)
    assert np.isinf(band["upper"]).all() and (band["lower"] > 1).all()


def test_a_bound_that_one_state_needs_is_not_blamed_on_the_prior():
    y = np.repeat([[1, 1, 1], [0, 0, 0], [0, 1, 0]], [9, 9, 3], axis=0)
    with pm.Model() as model:
        ill = pm.Bernoulli("ill", pm.Beta("prevalence", 1, 1), shape=(len(y), 1))
        chance = pt.switch(ill, pm.Uniform("sensitivity", 0.5, 1), 0.1)
        pm.Bernoulli("y", chance, observed=y)
    assert ends(fit(model, replicates=0), "sensitivity")[1] == 1


def test_labels_that_all_act_together_are_refused():
    x = np.random.default_rng(0).normal(size=(30, 20))
    with pm.Model() as model:
        included = pm.Bernoulli("included", pm.Beta("w", 1, 1), shape=20)
        pm.Normal("y", x @ (included * pm.Normal("b")), 1, observed=x[:, 0])
    with pytest.raises(pim.ModelError, match="included cannot be summed out"):
        quick(model)


@pytest.mark.parametrize("seed", range(6))
def test_elimination_and_its_draws_agree_with_enumeration_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    sizes, scopes = rng.integers(2, 4, 6), [[k] for k in range(6)]
    scopes += [rng.choice(6, rng.integers(2, 4), replace=False) for _ in range(5)]
    values = [rng.normal(size=sizes[scope]) for scope in scopes]
    values[-1].flat[0] = -np.inf
    tables = [
        Tables(pt.constant(v[..., None]), np.array([s]))
        for v, s in zip(values, scopes, strict=True)
    ]
    total, steps = summed_over(tables, sizes)
    states = np.array(list(itertools.product(*map(range, sizes))))
    logs = sum(v[tuple(states[:, s].T)] for v, s in zip(values, scopes, strict=True))
    total, *arrays = Program([], [total, *(step.values for step in steps)])()
    assert total == pytest.approx(special.logsumexp(logs))
    batches = [np.broadcast_to(array, (4000, *array.shape)) for array in arrays]
    drawn = drawn_backwards(batches, [step.scopes for step in steps], 6, rng)
    chances = special.softmax(logs) @ (states == np.roll(states, 1, axis=1))
    assert_near(np.mean(drawn == np.roll(drawn, 1, axis=1), axis=0), chances, 4000)


GRAPHS = [
    lambda z, x: x[z] * z[::-1],
    lambda z, x: x[z[:-1], z[1:]],
    lambda z, x: x[:, z].sum(axis=0),
    lambda z, x: pt.concatenate([z[:2], z[[5, 5, 0]]])[:, None] + x[0],
    lambda z, x: pt.special.softmax(x[z], axis=-1),
    lambda z, x: pt.dot(x[z], x[0]).reshape((2, 3)),
    lambda z, x: pt.stack([z[1], z[4]]) + z[0],
    lambda z, x: pt.logsumexp(x[z], axis=1) + pt.logaddexp(x[0], z),
    lambda z, x: pt.inc_subtensor((x[0] * z)[[1, 1, 3]], z[3:]),
    lambda z, x: pt.set_subtensor(x[0][2:5], z[:3]),
    lambda z, x: (x * z[:, None])[np.arange(6), z[::-1]],
    lambda z, x: pt.dot(pt.constant(np.tri(4, 6)), z),
]


@pytest.mark.parametrize("number", range(len(GRAPHS)))
def test_dependence_is_what_changing_each_element_shows(number):
    z, base = pt.tensor(dtype="int64", shape=(6,)), np.ones(6, int)
    graph = GRAPHS[number](z, pt.constant(np.random.default_rng(0).normal(size=(6, 6))))
    run = Program([z], [graph])
    changes = [np.ravel(run(base + step)[0] != run(base)[0]) for step in np.eye(6, dtype=int)]
    np.testing.assert_array_equal(dependence([graph], [z], {z: base})[0].toarray().T, changes)


def test_occupancy_with_random_effects_has_no_false_peak_where_its_curvature_ends():
    y, group = summed_models.detections(24), np.arange(24) % 6
    with pm.Model() as model:
        effects = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("sd"), shape=6)
        present = pm.Bernoulli("present", logit_p=effects[group], shape=24)
        pm.Bernoulli("y", present[:, None] * pm.Beta("p", 1, 1), observed=y)
    points = np.random.default_rng(0).uniform([-4, -1, -1.5], [12, 3.5, 0], (3000, 3))
    with np.errstate(all="ignore"):
        problem = link_model(model).problem
        order = np.argsort([["a", "sd", "p"].index(label) for label in problem.labels])
        found = problem.likelihood.value(
            points[:, np.argsort(order)], problem.observed.take(np.zeros(3000, int))
        )
    # No integral is above its integrand's highest value, here that of each group at its best.
    psi, p = np.linspace(0, 1, 51)[:, None, None], special.expit(points[:, 2:])
    sites = psi * p ** y.sum(1) * (1 - p) ** (4 - y.sum(1)) + (1 - psi) * ~y.any(axis=1)
    ceiling = np.log(sites.reshape(51, 3000, 4, 6).prod(axis=2).max(axis=0)).sum(axis=1)
    assert np.nanmax(found - ceiling) < 0.3


def test_a_model_that_pymc_extras_has_marginalised_has_the_same_likelihood():
    extras = pytest.importorskip("pymc_extras")
    model, points = summed_models.outliers(), np.random.default_rng(0).normal(0, 0.5, (5, 3))
    theirs = extras.marginalize(model, ["flag"])
    orders = [np.argsort(np.argsort(link_model(m).problem.labels)) for m in (model, theirs)]
    found = [
        heights(m, points[:, order])[0][0] for m, order in zip((model, theirs), orders, strict=True)
    ]
    np.testing.assert_allclose(*found)
