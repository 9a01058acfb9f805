"""Both tuning algorithms and the Dirichlet family, against their own equations; a user's family."""

import itertools
from dataclasses import dataclass

import arviz as az
import brute_force
import models
import numpy as np
import pytest
from scipy import stats
from support import assert_near, fit

import pymc_im as pim
from pymc_im.families import Gaussian, ScaledFamily

PAIRS = brute_force.correlation_pairs(0.5, (20,), np.random.default_rng(2))
GRID = np.linspace(-0.6, 0.98, 80)


@pytest.fixture(scope="module")
def exact_cut():
    """The ends of the 0.1-cut on the Gaussian's scale, and the contour there, by brute force."""
    contour = brute_force.correlation_contour(PAIRS, GRID, 20_000, np.random.default_rng(0))
    return 2 * np.arctanh(GRID), contour


@pytest.mark.slow
@pytest.mark.parametrize(("tuning", "start"), [("boundary", 0.3), ("boundary", 3.0), ("mass", 3.0)])
def test_each_algorithm_solves_its_own_equation_from_any_start(exact_cut, tuning, start):
    places, contour = exact_cut
    idata = fit(
        models.correlation(PAIRS),
        family=Gaussian(tuning=tuning, start=start),
        draws=20_000,
        var_names=[],
    )
    draws = 2 * np.arctanh(idata["posterior"]["rho"].to_numpy())
    if tuning == "mass":
        assert_near(np.mean(np.interp(draws, places, contour) > 0.1), 0.9, 2000, 20_000)
    else:
        ends = draws.mean() + 1.645 * draws.std() * np.array([-1, 1])
        assert_near(np.interp(ends, places, contour).max(), 0.1, 2000, 20_000)


def test_the_papers_schedule_is_an_option():
    family = Gaussian(start=1.5, steps=lambda t: 2 / (1 + t), tolerance=0.005)
    tuned = fit(models.normal_mean(np.zeros(4)), family=family, replicates=200)["im"]
    xi, residual = np.r_[tuned["xi_history"][:, 0], tuned["xi"]], tuned["residual_history"][:, 0]
    np.testing.assert_allclose(np.diff(xi), 2 / (2 + np.arange(len(residual))) * residual)
    assert abs(xi[-1] - xi[-2]) < 0.005 <= np.abs(np.diff(xi)[:-1]).min()


@pytest.mark.slow
def test_the_dirichlet_puts_nine_tenths_of_its_mass_on_the_exact_cut():
    counts = np.array([8, 10, 7])
    idata = fit(models.multinomial(list(counts)), family="dirichlet", draws=2000, var_names=[])
    draws = idata["posterior"]["p"].to_numpy().reshape(-1, 3)
    tables = np.array(
        [(a, b, 25 - a - b) for a, b in itertools.product(range(26), repeat=2) if a + b <= 25]
    )
    heights = stats.multinomial.logpmf(tables, 25, draws[:, None])
    ratios = heights - stats.multinomial.logpmf(tables, 25, tables / 25)
    observed = ratios[:, (tables == counts).all(axis=1)]
    contour = np.sum(np.exp(heights) * (ratios <= observed + 1e-9), axis=1)
    assert np.mean(contour > 0.1) == pytest.approx(0.9, abs=0.03)
    precision = 25 * float(idata["im"]["xi"][0])
    assert (
        stats.kstest(draws[:, 0], stats.beta(precision * 0.32, precision * 0.68).cdf).pvalue > 1e-3
    )


def test_the_dirichlet_refuses_other_parameters():
    with pytest.raises(pim.ModelError, match="simplex"):
        fit(models.normal_mean(np.zeros(4)), family="dirichlet")


@dataclass(frozen=True)
class Student(ScaledFamily):
    freedom: float = 5

    def draw(self, fit, xi, size, rng):
        return {
            "mu": fit.mle["mu"]
            + xi * fit.covariance[0, 0] ** 0.5 * rng.standard_t(self.freedom, size)
        }

    def log_density(self, fit, xi, point):
        return stats.t.logpdf(
            point["mu"], self.freedom, fit.mle["mu"], xi * fit.covariance[0, 0] ** 0.5
        )


@pytest.mark.slow
def test_a_users_family_is_tuned_saved_and_queried(tmp_path):
    model = models.normal_mean(np.zeros(4))
    fit(model, family=Student(freedom=3)).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    xi = float(idata["im"]["xi"][0])
    assert_near(2 * stats.t.sf(1.645 / xi, 3), 0.1, 2000)
    assert_near(
        pim.possibility(idata, model["mu"] > 1, model=model), 2 * stats.t.sf(2 / xi, 3), 10**5
    )
