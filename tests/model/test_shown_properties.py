"""What a type, a name or one probe would suggest of a model is not taken on trust."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from support import QUIET, ends, fit

import pymc_im as pim
from pymc_im.compiler.program import batched_program
from pymc_im.likelihoods.build import link_model
from pymc_im.model.joint_axes import core_axes

RNG = np.random.default_rng(11)
NOISE = RNG.normal(size=24)


def bare(model, **options):
    return fit(model, 10, **{"replicates": 0, **options})


@np.errstate(all="ignore")
def drawn(model, z, size):
    return link_model(model).problem.simulate(np.array(z, float), size, np.random.default_rng(0))[0]


def normal_terms(value, mean):
    return pm.logp(pm.Normal.dist(mean), value)


@pytest.mark.parametrize(
    ("terms", "axes"),
    [
        (normal_terms, 0),
        (lambda v, m: normal_terms(v, m + pt.roll(v, 1, axis=1)), 1),
        (lambda v, m: normal_terms(v, m + pt.roll(v, 1, axis=0)), 2),
        (lambda v, m: normal_terms(v, m).sum(), 2),
        (lambda v, m: normal_terms(v, m).ravel()[pt.cast(1000 * v, "int64")].sum(), 2),
    ],
)
def test_a_logp_shows_which_elements_belong_together(terms, axes):
    assert core_axes(pm.CustomDist.dist(0.0, logp=terms, shape=(3, 4), class_name="Any")) == axes


def test_a_named_custom_series_bridges_its_gaps_and_goes_on():
    def steps(drift, size):
        return pm.Normal.dist(drift, 0.2, size=size).cumsum()

    y = np.cumsum(2 + 0.2 * NOISE)
    gapped = np.where(np.isin(np.arange(24), [3, 4, 5, 17]), np.nan, y)
    for values in (gapped, y):
        with pm.Model(coords={"t": range(24)}) as model:
            pm.CustomDist("y", pm.Flat("d"), dist=steps, observed=values, dims="t", class_name="S")
        idata = bare(model)
        assert idata["mle"]["d"].item() == pytest.approx(y[-1] / 24, abs=1e-4)
    found = pim.predict(idata, "y", coords={"t": [24]}, model=model, **QUIET)
    assert found["estimate"].item() == pytest.approx(y[-1] * 25 / 24, abs=1e-3)


def test_an_outlier_shows_where_the_logp_is_a_sum():
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Flat("m"),
            logp=lambda v, m: normal_terms(v, m).sum(),
            random=lambda m, rng, size: rng.normal(m, 1, size),
            observed=np.r_[NOISE, 9],
        )
    found = pim.check_model(bare(model), replicates=200, model=model, **QUIET)
    assert found["p_value"].sel(statistic="outliers") < 0.02


@pytest.mark.slow
def test_a_true_model_with_a_moving_support_is_seldom_refuted():
    found = []
    for seed in range(6):
        y = stats.pareto(3, scale=2).rvs(15, random_state=seed)
        with pm.Model() as model:
            pm.Pareto("y", pm.HalfFlat("alpha"), pm.HalfFlat("least"), observed=y)
        check = pim.check_model(bare(model), replicates=100, model=model, **QUIET)
        found.append(check["p_value"].sel(statistic="overall").item())
    assert np.count_nonzero(np.array(found) <= 0.05) <= 2


def test_a_count_in_floats_is_a_count():
    y = np.array([1, 1, 2, 5, 3, 1, 2, 4, 1, 2, 6, 1])
    with pm.Model() as truncated:
        pm.Truncated("y", pm.Geometric.dist(pm.Beta("p", 1, 1)), upper=6, observed=y)
    with pm.Model() as custom:
        pm.CustomDist(
            "y",
            pm.HalfFlat("rate"),
            logp=lambda v, rate: pm.logp(pm.Poisson.dist(rate), v),
            random=lambda rate, rng, size: rng.poisson(rate, size),
            observed=y,
        )
    for model, wanted in ((truncated, [1, 5]), (custom, [0, 5])):
        assert link_model(model).problem.traits.may_tie
        found = pim.predict(bare(model), "y", model=model, **QUIET).isel(y_dim_0=0)
        assert found["lower"] == wanted[0] and found["upper"] in (wanted[1], wanted[1] + 1)


def test_whole_data_of_a_continuous_model_stay_continuous():
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Flat("m")), 50, 60, observed=[50.0, 53, 60, 55])
    assert drawn(model, [55], 5).dtype.kind == "f"


@pytest.mark.slow
def test_a_latents_range_follows_its_parents():
    y = RNG.normal(stats.binom(9, 0.6).rvs(30, random_state=3), 0.3)
    with pm.Model() as model:
        count = pm.Binomial("count", pm.DiscreteUniform("n", 1, 20), 0.6, shape=30)
        pm.Normal("y", count, 0.3, observed=y)
    values, sizes = np.arange(21), np.arange(1, 21)
    table = stats.binom.pmf(values, sizes[:, None], 0.6) @ stats.norm.pdf(y, values[:, None], 0.3)
    assert bare(model)["mle"]["n"] == sizes[np.log(table).sum(axis=1).argmax()]


def test_a_transform_that_restricts_a_latent_is_refused_and_the_remedy_fits():
    def model_with(effect):
        with pm.Model() as model:
            pm.Normal("y", effect(pm.HalfFlat("sd"))[np.arange(24) % 6], 1, observed=NOISE + 4)
        return model

    log = pm.distributions.transforms.log
    with pytest.raises(pim.ModelError, match="u is latent, and its transform restricts"):
        bare(model_with(lambda sd: pm.Normal("u", 0, sd, shape=6, transform=log)))
    found = bare(model_with(lambda sd: pm.HalfNormal("u", sd, shape=6)))
    assert found["mle"]["sd"].item() == pytest.approx(4, 0.15)


def test_an_unnamed_random_value_is_refused_and_the_remedy_fits():
    with pm.Model(), pytest.raises(pim.ModelError, match="likelihood of y is random"):
        pm.Normal("y", pm.Flat("a") + pm.Normal.dist(shape=24), 1, observed=NOISE)
        bare(None)
    with pm.Model():
        pm.Normal("y", pm.Flat("a") + pm.Normal("noise", shape=24), 1, observed=NOISE)
        pim.declare(latent=["noise"])
        assert np.ptp(ends(bare(None), "a")) == pytest.approx(3.29 * np.sqrt(2 / 24), 0.01)


@pytest.mark.parametrize(
    ("dist", "law", "lower"),
    [
        (lambda a: pm.Exponential.dist(a), stats.expon(), 80),
        (lambda a: pm.Weibull.dist(2, a), stats.weibull_min(2), 9),
        (lambda a: pm.Gamma.dist(3, a), stats.gamma(3), 15),
        (lambda a: pm.Poisson.dist(a), stats.poisson(1), 9),
        (lambda a: pm.StudentT.dist(4, sigma=a), stats.t(4), 0),
    ],
)
def test_a_truncation_is_drawn_far_in_a_tail(dist, law, lower):
    with pm.Model() as model:
        pm.Truncated("y", dist(pm.HalfFlat("a")), lower=lower, observed=[lower + 1] * 20)
    draws, is_count = drawn(model, [0], 200).ravel(), hasattr(law.dist, "pmf")
    places = np.quantile(draws, [0.2, 0.5, 0.9])
    wanted = 1 - np.exp(law.logsf(places) - law.logsf(lower - is_count))
    np.testing.assert_allclose((draws[:, None] <= places).mean(axis=0), wanted, atol=0.03)


def test_a_censored_wald_has_scipys_estimate_and_leaves_pymc_as_it_was():
    y = np.minimum(stats.invgauss(0.4, scale=5).rvs(30, random_state=0), 2.5)
    own = pm.logcdf(pm.Wald.dist(mu=2, lam=5), 1.0).eval(mode="FAST_COMPILE")
    with pm.Model() as model:
        pm.Censored("y", pm.Wald.dist(mu=pm.HalfFlat("mu"), lam=5), None, 2.5, observed=y)

    def loss(mu):
        law = stats.invgauss(mu / 5, scale=5)
        return -np.where(y < 2.5, law.logpdf(y), law.logsf(2.5)).sum()

    wanted = optimize.minimize_scalar(loss, bounds=(1, 5)).x
    assert bare(model)["mle"]["mu"].item() == pytest.approx(wanted, 1e-3)
    assert pm.logcdf(pm.Wald.dist(mu=2, lam=5), 1.0).eval(mode="FAST_COMPILE") == own


@pytest.mark.slow
def test_a_latent_in_the_shape_of_a_censored_gamma_is_integrated_out():
    group, z = np.arange(24) // 6, np.linspace(-6, 6, 401)
    y = np.minimum(np.exp(np.array([0.6, 1.0, 1.2, 1.5])[group]) + NOISE / 2, 4.5)
    with pm.Model() as model:
        means = pt.exp(pm.Flat("a") + pm.HalfFlat("sd") * pm.Normal("z", shape=4))
        pm.Censored("y", pm.Gamma.dist(mu=means[group], sigma=0.5), None, 4.5, observed=y)

    def loss(point):
        means = np.exp(point[0] + point[1] * z)[:, None]
        law = stats.gamma(4 * means**2, scale=1 / (4 * means))
        terms = np.where(y < 4.5, law.pdf(y), law.sf(4.5)).reshape(-1, 4, 6).prod(axis=2)
        return -np.log(stats.norm.pdf(z) @ terms).sum()

    assert np.any(y == 4.5)
    wanted = optimize.minimize(loss, [1, 0.3], method="Nelder-Mead").x
    np.testing.assert_allclose(pim.summary(bare(model))["mle"], wanted, atol=3e-3)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_a_logp_that_returns_its_sum_may_have_gaps():
    y = np.where(np.arange(24) % 5, NOISE, np.nan)
    with pm.Model() as model:
        form = {"random": lambda m, rng, size: rng.normal(m, 1, size), "observed": y}
        pm.CustomDist("y", pm.Flat("m"), logp=lambda v, m: normal_terms(v, m).sum(), **form)
    assert bare(model)["mle"]["m"].item() == pytest.approx(np.nanmean(y), abs=1e-4)


def test_a_sparse_dirichlet_is_drawn():
    with pm.Model() as model:
        pm.Dirichlet("y", pm.HalfFlat("c") * np.arange(1, 3), observed=[[0.3, 0.7]] * 5)
    draws = drawn(model, [-9], 400)
    assert draws[..., 0].mean() == pytest.approx(1 / 3, abs=4 * np.sqrt(2 / 9 / 2000))


@pytest.mark.filterwarnings("ignore::pymc_im.IMWarning")
def test_an_observed_map_is_fitted():
    ring = np.roll(np.eye(8, dtype=int), 1, 0)
    with pm.Model() as model:
        alpha, tau = pm.Uniform("alpha", 0, 1), pm.HalfFlat("tau")
        pm.CAR("y", np.zeros(8), ring + ring.T, alpha, tau, observed=np.tile([1.0, -1], 4))
    estimate = bare(model)["mle"]
    assert estimate["alpha"] < 1e-3 and estimate["tau"].item() == pytest.approx(0.5, 1e-2)


def test_the_pointwise_likelihood_leaves_out_gaps():
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("y", pm.Flat("m"), observed=np.array([np.nan, 2.0, 3.0]))
        idata = bare(model, idata_kwargs={"log_likelihood": True})
    wanted = stats.norm.logpdf([2, 3], idata["posterior"]["m"].to_numpy()[..., None])
    np.testing.assert_allclose(idata["log_likelihood"]["y_observed"], wanted)
    assert "y_unobserved" not in idata["posterior"]


def test_a_mask_of_two_axes_beside_a_batched_index():
    table, place = RNG.normal(size=(3, 2, 4)), pt.lscalar()
    mask = table[..., 0] > table[..., 0].min()
    (found,) = batched_program([place], [pt.constant(table)[mask, place]])(np.array([3, 1]))
    np.testing.assert_array_equal(found, [table[mask, 3], table[mask, 1]])


def test_an_edited_deterministic_is_computed_again():
    def model_with(shift):
        with pm.Model() as model:
            pm.Deterministic("moved", (mean := pm.Flat("m")) + shift)
            pm.Normal("y", mean, observed=NOISE)
        return model

    idata, edited = bare(model_with(1)), model_with(50)
    wanted = ends(idata, "m") + 50
    for feature in ("moved", edited["moved"], edited["m"] + 50):
        np.testing.assert_allclose(pim.interval(idata, feature, model=edited), wanted, atol=1e-3)
    with edited:
        np.testing.assert_allclose(ends(idata, "moved", var_names="moved"), wanted, atol=1e-3)


def test_a_probability_is_not_compared_with_a_density():
    def model_with(upper, mean=None):
        with pm.Model() as model:
            dist = pm.Normal.dist(pm.Flat("m") if mean is None else mean, pm.HalfFlat("s"))
            pm.Censored("y", dist, None, upper, observed=np.minimum(NOISE, 0.5))
        return model

    with pytest.raises(pim.ModelError, match="`null` gives some values of y a probability"):
        pim.compare_models(model_with(0.5), model_with(np.inf), replicates=20, **QUIET)
    alike = pim.compare_models(model_with(0.5, 0), model_with(0.5), replicates=20, **QUIET)
    assert alike["statistic"] >= 0


def test_changed_rows_are_not_blamed_on_the_logp():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("b") * pm.Data("x", NOISE), observed=NOISE)
        pm.set_data({"x": [1.0, 2.0]})
    with pytest.raises(pim.ModelError, match="same rows. If pm.set_data"):
        bare(model)


def test_a_statistic_is_told_that_it_gets_a_dict():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a"), observed=NOISE)
        pm.Normal("w", pm.Flat("b"), observed=NOISE[:5])
    idata = bare(model)
    with pytest.raises(ValueError, match="dict of arrays, with the keys y, w"):
        pim.check_model(idata, {"least": np.min}, model=model, **QUIET)
    found = pim.check_model(idata, {"least": lambda d: d["y"].min()}, model=model, **QUIET)
    assert 0 < found["p_value"].sel(statistic="least") <= 1


def test_a_constraint_is_offered_as_a_measurement():
    def model_with(knowledge):
        with pm.Model() as model:
            floor = pm.Flat("floor")
            pm.Normal("y", pm.Flat("signal") + floor, observed=[5.0])
            knowledge(floor)
        return model

    with pytest.raises(pim.ModelError, match="observed measurement"):
        bare(model_with(lambda floor: pm.Potential("known", -((floor - 3) ** 2) / 2)))
    idata = bare(model_with(lambda floor: pm.Normal("measured", floor, 1, observed=3.0)))
    np.testing.assert_allclose(ends(idata, "signal"), 2 + np.sqrt(2) * 1.645 * np.r_[-1, 1], 0.01)


def test_of_tied_peaks_the_one_nearest_the_start_is_described():
    """One mean is zero, where a step of its own size would show nothing."""
    y = (
        np.repeat([0, 5, 11], 8)
        + (NOISE.reshape(3, 8) - NOISE.reshape(3, 8).mean(1, keepdims=True)).ravel() / 2
    )
    with pm.Model() as model:
        pm.NormalMixture("y", np.ones(3) / 3, pm.Flat("mu", shape=3), 0.5, observed=y)
    table = pim.summary(bare(model, initvals={"mu": [9, 1, 4]}))
    np.testing.assert_allclose(table[["lower", "upper"]].T, [[11, 0, 5]] * 2, atol=0.3)
    with pytest.warns(pim.IMWarning, match="equally high peaks"):
        bare(model)


@pytest.mark.filterwarnings("ignore:The prior's bound")
def test_latent_classes_with_an_estimate_on_an_edge_are_flagged():
    answers = np.repeat(
        [[1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 0, 0], [0, 1, 0], [0, 0, 1]], [20, 3, 3, 30, 4, 4], 0
    )
    with pm.Model() as model:
        kind = pm.Bernoulli("kind", pm.Beta("share", 1, 1), shape=len(answers))
        pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=(2, 3))[kind], observed=answers)
    with pytest.warns(pim.IMWarning, match="equally high peaks"):
        assert np.ptp(ends(bare(model), "p[0, 0]")) < 0.3


@pytest.mark.parametrize("rates", [[1, 3, 6], [0.5, 2, 7, 20]], ids=len)
def test_each_term_of_a_sum_keeps_its_own_interval(rates):
    """The search meets only a few of the orders in which the terms can stand."""
    times = np.linspace(0, 2, 24)
    y = np.exp(-np.outer(times, rates)) @ np.arange(1, len(rates) + 1) + 1e-6 * NOISE
    with pm.Model() as model:
        decays = pt.exp(-times[:, None] * pm.Flat("rate", shape=len(rates)))
        pm.Normal("y", decays @ pm.Flat("size", shape=len(rates)), pm.HalfFlat("s"), observed=y)
    start = {"rate": 1.2 * np.array(rates), "size": np.ones(len(rates))}
    table = pim.summary(bare(model, initvals=start), ["rate"])
    np.testing.assert_allclose(table[["lower", "upper"]].T, [rates, rates], 0.02)


def test_a_wishart_prior_leaves_the_sample_covariance():
    y = NOISE.reshape(12, 2) @ [[1, 0.5], [0, 2]]
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        pm.MvNormal("y", 0, cov=pm.Wishart("S", 4, np.eye(2), initval=np.eye(2)), observed=y)
    # An older Wishart has no transform, so nothing keeps it symmetric.
    if model.rvs_to_transforms[model["S"]] is None:
        with pytest.raises(pim.ModelError, match="S must be symmetric"):
            bare(model)
    else:
        np.testing.assert_allclose(bare(model)["mle"]["S"], y.T @ y / 12, 1e-3)


def test_a_new_wald_value_has_scipys_median():
    with pm.Model() as model:
        pm.Wald("y", mu=pm.HalfFlat("mean"), lam=4, observed=np.exp(NOISE / 2))
    found = pim.predict(bare(model), "y", model=model, **QUIET)["estimate"]
    law = stats.invgauss(np.exp(NOISE / 2).mean() / 4, scale=4)
    np.testing.assert_allclose(found, law.median(), 0.01)


@pytest.mark.slow
def test_an_inverse_link_with_groups_is_not_vacuous():
    """Some effects take the mean below zero. Few are that large, so χ² is about right."""
    rng, clinic, treated = np.random.default_rng(4), np.arange(40) // 8, np.arange(40) % 2
    y = rng.gamma(6, 1 / 6 / (1 + 0.25 * treated + rng.normal(0, 0.15, 5)[clinic]))

    def model_with(effect):
        with pm.Model() as model:
            rate = pm.Normal("a", 1) + pm.HalfFlat("sd") * pm.Normal("z", shape=5)[clinic]
            shape = pm.HalfFlat("shape")
            pm.Gamma("y", shape, shape * (rate + effect() * treated), observed=y)
        return model

    models = model_with(lambda: 0), model_with(lambda: pm.Flat("b"))
    found = pim.compare_models(*models, replicates=400, **QUIET)
    tail = stats.chi2.sf(found["statistic"].item(), 1)
    assert tail < 0.2
    assert found["p_value"].item() == pytest.approx(tail, abs=0.03 + 4 * np.sqrt(tail / 400))
