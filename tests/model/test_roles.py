"""Which variables are parameters and which are latent, and when the user is asked."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import fit, quick

import pymc_im as pim
from pymc_im.model.roles import find_roles

ROWS = 60
FIRST, OUTCOME = np.arange(ROWS) % 12, np.random.default_rng(0).normal(size=ROWS)


def roles_of(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), pm.HalfNormal("noise"), observed=OUTCOME)
    return [rv.name for rv in find_roles(model).latent]


def test_products_that_are_no_random_effects_stay_parameters():
    x = np.linspace(1, 5, ROWS)
    assert roles_of(lambda: pm.Normal("top", shape=12)[FIRST] * x / (pm.HalfNormal("k") + x)) == []
    assert roles_of(lambda: pm.Normal("a") * pt.exp(-pm.HalfNormal("k") * x)) == []
    assert roles_of(lambda: pm.HalfNormal("total") * pm.Dirichlet("p", np.ones(12))[FIRST]) == []
    assert roles_of(lambda: pt.exp(pm.Normal("log_sd")) * x * pm.Normal("z", shape=12)[FIRST]) == [
        "z"
    ]


def gaussian_process(height=1):
    covariance = height * pm.gp.cov.Matern52(1, 3.0)
    return pm.gp.Latent(cov_func=covariance).prior("f", np.arange(12.0)[:, None])[FIRST]


def one_factor():
    trait = pm.Normal("trait", 0, pm.HalfNormal("sd"), shape=12)
    return trait[FIRST] * pm.Normal("loading", 1, 0.5, shape=5)[np.arange(ROWS) // 12]


def test_a_model_whose_meaning_is_plain_is_not_asked_about():
    assert roles_of(one_factor) == ["trait"]
    assert roles_of(lambda: pm.HalfNormal("sd") * pm.Flat("b", shape=12)[FIRST]) == []
    assert roles_of(lambda: pm.Normal("b") * gaussian_process()) == ["f_rotated_"]
    assert roles_of(lambda: gaussian_process(h := pm.HalfNormal("h")) + h) == ["f_rotated_"]


@pytest.mark.parametrize(
    "mean",
    [
        lambda: pm.Normal("z", 0, pm.HalfNormal("sd")) * pt.ones(ROWS),
        lambda: pm.Normal("loading") * pm.Normal("z", shape=12)[FIRST],
        lambda: pm.HalfNormal("sd") * pm.Normal("z", 1, 5, shape=12)[FIRST],
    ],
)
def test_a_doubtful_role_prints_the_call_that_settles_it(mean):
    with pytest.raises(pim.ModelError, match=r"pim\.declare\(latent=\['z'\]\)"):
        roles_of(mean)
    assert roles_of(lambda: [mean(), pim.declare(latent=["z"])][0]) == ["z"]


def test_declared_parameters_and_priors():
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=12)
        pm.Potential("tilt", -u.sum())
        pm.Normal("y", u[FIRST], 1, observed=OUTCOME)
        with pytest.raises(pim.ModelError, match=r"pim\.declare\(priors=\['tilt'\]\)"):
            quick(model)
        pim.declare(parameters=u, priors="tilt")
        with pytest.warns(pim.IMWarning, match="sd feeds no likelihood"):
            idata = fit(model, replicates=0)
    np.testing.assert_allclose(idata["mle"]["u"], OUTCOME.reshape(5, 12).mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("groups", [5, 400, 1500])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_roles_depend_on_neither_units_nor_the_number_of_groups(groups, unit):
    group, time = np.arange(3 * groups) % groups, unit * (1 + np.arange(3 * groups) // groups)
    with pm.Model() as model:
        curves = pm.Normal("start", shape=groups)[group] * pt.exp(-pm.HalfNormal("rate") * time)
        effects = pm.HalfNormal("sd") * unit * pm.Normal("z", shape=groups)
        pm.Normal("y", curves + effects[group], 1, observed=np.zeros(len(group)))
    assert [rv.name for rv in find_roles(model).latent] == ["z"]


def test_an_inconclusive_test_of_a_role_asks():
    with pm.Model() as model:
        factor = pt.sqrt(pm.HalfNormal("sd") - 1e3)
        pm.Normal("y", (factor * pm.Normal("z", shape=12))[FIRST], 1, observed=OUTCOME)
    with pytest.raises(pim.ModelError, match="role of z is in doubt.*pim.declare"):
        quick(model)


def standard(name, size=None):
    return pm.Normal(name, shape=size)


def imputed():
    x = np.where(np.arange(2 * ROWS).reshape(ROWS, 2) % 17, 1.0, np.nan)
    return pm.Normal("x", pm.Normal("m", shape=2), 1, observed=x) @ standard("b", 2)


def monotonic():
    b, steps = standard("b", 2), pm.Dirichlet("steps", np.ones(12))
    return b[FIRST % 2] * steps.cumsum()[FIRST]


def one_more_group():
    m, sd = standard("m"), pm.HalfNormal("sd")
    return pt.concatenate([pm.Normal("u", m, sd, shape=11), pm.Normal("v", m, sd)[None]])[FIRST]


def shared_scale():
    share = pm.Beta("share", 1, 1)
    parts = (
        pt.sqrt(share) * standard("u", 12)[FIRST] + pt.sqrt(1 - share) * standard("v", 5)[FIRST % 5]
    )
    return pm.HalfNormal("sd") * parts


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("mean", "latent"),
    [
        (imputed, ["x_unobserved"]),
        (monotonic, []),
        (one_more_group, ["u", "v"]),
        (shared_scale, ["u", "v"]),
        (lambda: pm.HalfNormal("sd") * pt.concatenate([standard("u", 11), standard("v")[None]])[FIRST], ["u", "v"]),
        (lambda: pm.HalfNormal("sd") * (standard("u", 12)[FIRST] + standard("v", 5)[FIRST % 5]), ["u", "v"]),
    ],
)  # fmt: skip
def test_ordinary_forms_need_no_declaration(mean, latent):
    assert roles_of(mean) == latent


def test_factors_are_latent_and_their_loadings_are_not():
    with pm.Model() as model:
        mean = standard("factors", (20, 2)) @ standard("loadings", (2, 3))
        pm.Normal("y", mean, 1, observed=OUTCOME.reshape(20, 3))
    assert [rv.name for rv in find_roles(model).latent] == ["factors"]


def test_one_message_settles_every_doubt():
    def mean():
        single = pm.Normal("u", 0, pm.HalfNormal("tau"))
        return single + pm.HalfNormal("sd") * pm.Normal("z", 1, 5, shape=12)[FIRST]

    with pytest.raises(pim.ModelError, match=r"declare\(latent=\['u', 'z'\]\)"):
        roles_of(mean)


@pytest.mark.parametrize("role", ["latent", "parameters"])
def test_either_printed_call_settles_a_product_of_vectors(role):
    def mean():
        return pm.HalfNormal("a", shape=12)[FIRST] * pm.HalfNormal("b", shape=5)[FIRST % 5]

    with pytest.raises(pim.ModelError) as error:
        roles_of(mean)
    call = re.search(rf"pim\.declare\({role}=.*?\)", str(error.value))[0]
    assert roles_of(lambda: [mean(), eval(call)][0]) == (["a"] if role == "latent" else [])
