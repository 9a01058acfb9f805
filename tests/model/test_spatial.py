"""The ICAR, against the multivariate normal that it is on a connected map."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_im as pim
from pymc_im.likelihoods.build import link_model

PATH = np.eye(6, k=1, dtype=int) + np.eye(6, k=-1, dtype=int)
COVARIANCE = np.linalg.pinv(np.diag(PATH.sum(axis=0)) - PATH)
Y = np.array([0.3, 1.1, 2.0, 1.4, -0.2, -1.5])


def centred(links=PATH):
    return pm.ICAR("u", links, pm.HalfNormal("sd"))


def mixed():
    share = pm.Beta("share", 1, 1)
    both = pt.sqrt(1 - share) * pm.Normal("v", shape=6) + pt.sqrt(share) * pm.ICAR("u", PATH)
    return pm.HalfNormal("sd") * both


@pytest.mark.parametrize("effect", [centred, mixed])
def test_the_likelihood_and_the_replicates_are_those_of_its_normal_law(effect):
    with pm.Model() as model:
        pm.Normal("y", effect(), 0.5, observed=Y)
    problem = link_model(model).problem
    z = np.full((1, problem.dimension), 0.6)
    point = {name: value[0] for name, value in link_model(model).space.natural(z).items()}
    share = point.get("share", 1)
    expected = point["sd"] ** 2 * (share * COVARIANCE + (1 - share) * np.eye(6)) + np.eye(6) / 4
    height = problem.likelihood.value(z, problem.observed)[0]
    assert height == pytest.approx(stats.multivariate_normal(cov=expected).logpdf(Y), abs=1e-3)
    (drawn,) = problem.simulate(z[0], 4000, np.random.default_rng(0))
    error = np.sqrt((expected**2 + np.outer(*[np.diag(expected)] * 2)) / 4000)
    assert np.all(np.abs(drawn.T @ drawn / 4000 - expected) < 4 * error)


def test_a_map_with_an_island_is_refused():
    with pm.Model() as model:
        pm.Normal("y", centred(np.pad(PATH[1:, 1:], (0, 1))), 0.5, observed=Y)
    with pytest.raises(pim.ModelError, match="ICAR u falls into 2 parts"):
        link_model(model)
