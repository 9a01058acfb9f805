"""The supremum over the nuisance, against brute force on a grid of nuisance values."""

import numpy as np
import pytest
import small_samples
from scipy import stats
from support import fit

import pymc_im as pim
from pymc_im.engine.replicates.requests import Mixture

pytestmark = pytest.mark.filterwarnings("ignore:Another seed")


def background_roots(counts, measured, signal):
    """The signed root for `small_samples.background`, in closed form."""

    def height(level, own):
        return stats.poisson.logpmf(counts, level + own) - (measured - level) ** 2 / (2 * 0.8**2)

    def best_level(own):
        middle = (measured + own - 0.8**2) / 2
        return np.maximum(middle + np.sqrt(middle**2 + counts * 0.8**2) - own, 1e-12)

    estimate = np.maximum(counts - np.maximum(measured, 0), 0)
    drop = height(best_level(estimate), estimate) - height(best_level(signal), signal)
    return np.sign(estimate - signal) * np.sqrt(2 * np.maximum(drop, 0)), best_level(signal)


def test_an_upper_tail_reaches_its_supremum_over_the_plausible_backgrounds():
    model, wanted = small_samples.background()
    idata, rng = fit(model, var_names=wanted), np.random.default_rng(0)
    signal = pim.interval(idata, "signal", tails="upper")[1]
    root, likeliest = background_roots(np.array(1), np.array(3.0), signal)
    levels = np.linspace(0.1, 6, 60)
    heights = stats.poisson.logpmf(1, levels + signal) - (3 - levels) ** 2 / (2 * 0.8**2)
    chances = []
    for level in [likeliest, *levels[2 * (heights.max() - heights) < stats.chi2.isf(0.1, 1)]]:
        sets = rng.poisson(level + signal, 100_000), rng.normal(level, 0.8, 100_000)
        chances.append(np.mean(background_roots(*sets, signal)[0] <= root))
    test = pim.p_value(idata, "signal", signal, alternative="less")
    assert max(chances) > 1.15 * chances[0]
    assert abs(test["p_value"] - max(chances)) < 4 * test["monte_carlo_error"] + 0.003


def test_reweighted_replicates_have_each_points_distribution():
    rng, mixture = np.random.default_rng(0), Mixture(np.c_[[0.0, -1.5, 1.5]], np.array([2, 1, 1]))
    values, weights = [], []
    for point, share in zip(mixture.points, mixture.shares, strict=True):
        values.append(rng.normal(point, 1, 5000 * share))
        heights = stats.norm.logpdf(values[-1][:, None], mixture.points.T)
        weights.append(mixture.weights(point, len(heights), heights))
    weights = np.concatenate(weights)
    found = (np.concatenate(values) > 1) @ weights / len(weights)
    np.testing.assert_allclose(found, stats.norm.sf(1, mixture.points[:, 0]), atol=0.015)


@pytest.mark.slow
def test_ends_vary_with_the_seed_as_little_as_they_say():
    model, wanted = small_samples.two_means()
    tables = [
        pim.summary(fit(model, var_names=wanted, random_seed=seed), mc_error=True).iloc[0]
        for seed in range(12)
    ]
    ends = np.array([table[["lower", "upper"]] for table in tables])
    stated = np.mean([table[["lower_mc_error", "upper_mc_error"]] for table in tables])
    spread = np.sqrt(ends.var(axis=0, ddof=1).mean())
    # A standard deviation from 22 degrees of freedom is within a half of the truth.
    assert 0.5 < spread / stated < 1.6
    assert spread < 0.06 * np.ptp(ends.mean(axis=0)) / 3.29


@pytest.mark.slow
def test_the_joint_contour_of_a_short_series_is_not_under_the_exact_one():
    model = small_samples.short_series()[0]
    idata = fit(model, var_names=[], draws=400)
    points = {name: own.to_numpy().ravel() for name, own in idata["posterior"].items()}
    fitted = pim.contour(idata, points, model=model)
    near = np.flatnonzero(np.abs(fitted - 0.1) < 0.03)[:20]
    points = {name: own[near] for name, own in points.items()}
    exact = pim.contour(idata, points, exact=True, replicates=4000, random_seed=1, model=model)
    # The exact values have an error of 0.005.
    assert len(near) == 20 and np.max(exact - fitted[near]) < 0.03 + 2 * 0.005
