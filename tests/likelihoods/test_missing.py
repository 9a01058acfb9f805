"""Missing inputs and gaps in multivariate rows, against their closed-form marginal likelihoods."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import fit

import pymc_im as pim
from pymc_im.likelihoods.build import link_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RNG = np.random.default_rng(0)
SHAPE = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
TABLE = np.where(RNG.random((20, 3)) < 0.2, np.nan, RNG.multivariate_normal(np.ones(3), SHAPE, 20))


def marginal_likelihood(table, mean, covariance):
    rows = [(row, np.isfinite(row)) for row in table if np.isfinite(row).any()]
    return sum(
        stats.multivariate_normal(mean[k], covariance[k][:, k]).logpdf(x[k]) for x, k in rows
    )


@pytest.mark.slow
def test_gaps_in_normal_rows_are_integrated_out():
    with pm.Model() as model:
        pm.MvNormal("x", pm.Normal("m", shape=3), pm.HalfNormal("v") * SHAPE, observed=TABLE)
    idata = fit(model, replicates=50)
    expected = marginal_likelihood(
        TABLE, idata["mle"]["m"].to_numpy(), float(idata["mle"]["v"]) * SHAPE
    )
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(expected)
    assert (
        pim.check_model(idata, replicates=50, progressbar=False, model=model)["p_value"].min()
        > 0.02
    )


def test_imputed_covariates_are_integrated_out():
    y = np.random.default_rng(1).normal(np.nan_to_num(TABLE) @ [1, -1, 0])
    with pm.Model() as model:
        x = pm.MvNormal("x", pm.Normal("m", shape=3), SHAPE, observed=TABLE)
        pm.Normal("y", x @ pm.Normal("b", shape=3), 1, observed=y)
    idata = fit(model, replicates=0)
    spread = np.r_[np.eye(3), [idata["mle"]["b"]]]
    covariance = spread @ SHAPE @ spread.T + np.diag([0, 0, 0, 1])
    expected = marginal_likelihood(
        np.c_[TABLE, y], spread @ idata["mle"]["m"].to_numpy(), covariance
    )
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(expected)


def test_the_square_of_a_missing_covariate_makes_no_pole():
    with pm.Model() as model:
        x = pm.Normal("x", observed=[np.nan, 0.0])
        pm.Normal("y", pm.Flat("c") * x**2, observed=[2.0, 0.0])
    # At c = 1 / 4 the outcome cancels the covariate's own curvature.
    problem, c = link_model(model).problem, 0.25 - np.geomspace(1e-5, 0.1, 9)[:, None]
    found = problem.likelihood.value(c, problem.observed.take(np.zeros(len(c), int)))
    grid = np.linspace(-8, 8, 801)
    integral = np.trapezoid(stats.norm.pdf(grid) * stats.norm.pdf(2, c * grid**2), grid)
    assert np.all(found < np.log(integral) + 2 * stats.norm.logpdf(0))


@pytest.mark.parametrize(
    ("covariates", "density"),
    [
        (lambda x: pm.MvNormal("x", 0, np.eye(2), observed=x), stats.multivariate_normal([0, 0]).pdf),
        (lambda x: pm.MvStudentT("x", 5, mu=[0, 0], scale=np.eye(2), observed=x), stats.multivariate_t([0, 0], df=5).pdf),
        (lambda x: pm.Truncated("x", pm.Logistic.dist(), -30, observed=x), lambda x: stats.logistic.pdf(x).prod(-1)),
    ],
    ids=["normal rows", "t rows", "truncated"],
)  # fmt: skip
def test_a_covariate_that_pymc_imputes_as_a_whole_feeds_a_count(covariates, density):
    with pm.Model() as model:
        x = covariates(np.array([[np.nan, 0.5], [1.0, -1.0]]))
        pm.Poisson("y", np.exp(3 + pm.Flat("b") * x[:, 0]), observed=[25, 30])
    grid = np.linspace(-8, 8, 801)
    gap = density(np.c_[grid, 0 * grid + 0.5]) * stats.poisson.pmf(25, np.exp(3 + 0.4 * grid))
    expected = np.trapezoid(gap, grid) * density([1, -1]) * stats.poisson.pmf(30, np.exp(3.4))
    problem = link_model(model).problem
    with np.errstate(all="ignore"):
        found = problem.likelihood.value(np.array([[0.4]]), problem.observed)[0]
    # Laplace's error for a count y is of the order 1 / (12 y).
    assert found == pytest.approx(np.log(expected), abs=0.02)
