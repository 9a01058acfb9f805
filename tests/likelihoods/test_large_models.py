"""Large latents and long loops cost what their structure needs, and give the dense answer."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import work_at_zero

from pymc_im.likelihoods.build import link_model
from pymc_im.likelihoods.latent import derivatives


def assert_likelihood(model, exact):
    """Compare the value with `exact`, of the parameters by name, and the gradient with its slopes."""
    linked = link_model(model)
    problem, units = linked.problem, np.eye(linked.problem.dimension)

    def height(z):
        return exact(**{name: v[0] for name, v in linked.space.natural(z[None]).items()})

    z = np.random.default_rng(0).normal(0, 0.4, problem.dimension)
    value, gradient = problem.likelihood.with_gradient(z[None], problem.observed)
    slopes = [(height(z + 1e-5 * unit) - height(z - 1e-5 * unit)) / 2e-5 for unit in units]
    assert value[0] == pytest.approx(height(z), abs=1e-3)
    np.testing.assert_allclose(gradient[0], slopes, atol=2e-3)


def curve(rows, noise):
    rng = np.random.default_rng(rows)
    basis, y, weights = rng.normal(size=(rows, 30)), rng.normal(size=rows), rng.uniform(1, 2, rows)
    with pm.Model() as model:
        mean = pm.Normal("a") + basis @ (pm.HalfNormal("sd") * pm.Normal("z", shape=30))
        pm.Normal("y", mean, noise(pm.HalfNormal("s"), weights), observed=y)

    def exact(a, sd, s):
        covariance = sd**2 * basis @ basis.T + np.eye(rows) * noise(s, weights) ** 2
        return stats.multivariate_normal(np.full(rows, a), covariance).logpdf(y)

    return model, exact


NOISES = {"equal": lambda s, w: s, "weighted": lambda s, w: s * w, "a power": lambda s, w: w**s}


@pytest.mark.parametrize("noise", NOISES)
def test_a_gaussian_linear_latent_is_integrated_exactly(noise):
    assert_likelihood(*curve(80, NOISES[noise]))


def test_its_curvature_takes_no_pass_over_the_rows_for_each_coefficient():
    few, many = (work_at_zero(curve(rows, NOISES["equal"])[0]).numbers for rows in (100, 1000))
    assert many < 3 * few


def latent_gp(size, centred):
    x, y = np.linspace(0, size / 3, size), np.random.default_rng(size).poisson(3, size)
    with pm.Model() as model:
        shape = pm.HalfNormal("sd") ** 2 * pm.gp.cov.Exponential(1, pm.HalfNormal("length"))
        f = pm.gp.Latent(cov_func=shape).prior("f", x[:, None], reparameterize=not centred)
        pm.Poisson("y", pm.math.exp(pm.Normal("a") + f), observed=y)

    def laplace(sd, length, a):
        covariance = sd**2 * np.exp(-np.abs(x[:, None] - x) / 2 / length) + 1e-6 * np.eye(size)
        precision, f = np.linalg.inv(covariance), np.zeros(size)
        for _ in range(30):
            curvature = precision + np.diag(np.exp(a + f))
            f += np.linalg.solve(curvature, y - np.exp(a + f) - precision @ f)
        height = stats.poisson.logpmf(y, np.exp(a + f)).sum() - f @ precision @ f / 2
        return height - np.linalg.slogdet(curvature @ covariance)[1] / 2

    return model, laplace


@pytest.mark.parametrize("centred", [False, True])
def test_a_dense_latent_needs_no_matrix_for_each_of_its_elements(centred, monkeypatch):
    few, many = (work_at_zero(latent_gp(size, centred)[0]).numbers for size in (40, 80))
    # That would be eight times as many.
    assert many < 5 * few
    monkeypatch.setattr(derivatives, "SEEDED_NUMBERS", 1500)
    assert_likelihood(*latent_gp(60, centred))


def lattice(side):
    places = np.array(np.divmod(np.arange(side**2), side)).T
    links = 1 * (np.abs(places[:, None] - places).sum(axis=2) == 1)
    y = np.random.default_rng(side).normal(size=side**2)
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("sd") * pm.ICAR("u", links), pm.HalfNormal("s"), observed=y)
    return model, links, y


def test_a_map_with_its_sum_held_near_zero_is_integrated_exactly():
    model, links, y = lattice(7)
    # PyMC holds the sum to a thousandth of the number of areas.
    covariance = np.linalg.pinv(np.diag(links.sum(axis=0)) - links, 1e-9) + 1e-6

    def exact(sd, s):
        return stats.multivariate_normal(cov=sd**2 * covariance + s**2 * np.eye(49)).logpdf(y)

    assert_likelihood(model, exact)


def test_a_map_stays_sparse():
    assert len(link_model(lattice(24)[0]).laplace.joint.colouring.seeds) < 12


def test_a_hurdle_draws_its_own_distribution_in_little_memory():
    with pm.Model() as model:
        pm.HurdlePoisson("y", 0.7, pm.HalfNormal("mean"), observed=np.arange(500) % 3)
    simulate, rng = link_model(model).problem.simulate, np.random.default_rng(0)
    simulate(np.zeros(1), 1, rng)
    tracemalloc.start()
    (drawn,) = simulate(np.log([0.05]), 20, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * drawn.nbytes
    chances = np.r_[0.3, 0.7 * stats.poisson.pmf([1, 2], 0.05) / -np.expm1(-0.05)]
    errors = np.sqrt(chances * (1 - chances) / drawn.size)
    assert np.all(np.abs(np.bincount(drawn.ravel())[:3] / drawn.size - chances) < 4 * errors)
