"""Groups and forecasts, against Gaussian conditioning and brute force."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.special import expit, ndtri
from support import assert_near, fit

import pymc_im as pim

EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
Z = ndtri(0.95)
SERIES = np.random.default_rng(0).normal(size=12).cumsum()


def ends(idata, name, **options):
    prediction = pim.predict(idata, name, cores=1, **options)
    return np.array([prediction["lower"], prediction["upper"]])


def kriged(y, covariance):
    """Return 90% intervals for the later entries of a normal vector with an unknown common mean."""
    count = len(y)
    inverse, cross = np.linalg.inv(covariance[:count, :count]), covariance[count:, :count]
    left = 1 - cross @ inverse.sum(axis=1)
    mean = cross @ inverse @ y + left * (inverse @ y).sum() / inverse.sum()
    variance = np.diag(covariance[count:, count:] - cross @ inverse @ cross.T)
    return mean + np.outer([-Z, Z], np.sqrt(variance + left**2 / inverse.sum()))


@pytest.mark.slow
def test_eight_schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        effects = pm.Flat("mu") + pm.HalfFlat("tau") * pm.Normal("z", dims="school")
        pm.Normal("y", pm.Deterministic("theta", effects, dims="school"), ERRORS, observed=EFFECTS)
        idata = fit(None, var_names=[])
        # The values are a separate prototype's, and the tolerance is the two's Monte Carlo error.
        assert pim.interval(idata, "theta[A]") == pytest.approx((-0.4, 23.6), abs=1)
        assert ends(idata, "theta", new=["z"])[:, 0] == pytest.approx((-5.3, 21.4), abs=1)


def test_groups_contrasts_and_new_groups_with_known_variances():
    group, y = np.repeat(np.arange(4), [1, 2, 4, 5]), SERIES
    with pm.Model(coords={"group": list("abcd")}) as model:
        theta = pm.Normal("theta", pm.Flat("mu"), 2, dims="group")
        pm.Normal("y", theta[pm.Data("index", group)], 1, observed=y)
        idata = fit(None, replicates=0)
        loadings = 2 * np.eye(5)[np.r_[group, np.arange(5)]]
        covariance = loadings @ loadings.T + np.diag(np.arange(17) < 12)
        expected, noisy = kriged(y, covariance), kriged(y, loadings @ loadings.T + np.eye(17))

        table = pim.summary(idata, ["theta"])
        assert table.index[0] == "theta[a]"
        np.testing.assert_allclose(table[["lower", "upper"]].T, expected[:, :4], atol=3e-3)
        np.testing.assert_allclose(
            ends(idata, "theta", new="theta")[:, 0], expected[:, 4], atol=3e-3
        )
        more = {"data": {"index": np.arange(5)}, "coords": {"group": list("abcde")}}
        np.testing.assert_allclose(ends(idata, "y", **more), noisy, atol=3e-3)
        found = ends(idata, "y", data={"index": [0]}, new=["theta"])
        np.testing.assert_allclose(found[:, 0], noisy[:, 4], atol=3e-3)
        # The mean of a contrast is none, so the third group's is added.
        mixed = np.r_[np.eye(17)[:12], [np.r_[np.zeros(12), 1, -1, 1, 0, 0]]]
        found = pim.interval(idata, theta[0] - theta[1] + theta[2])
        np.testing.assert_allclose(found, kriged(y, mixed @ covariance @ mixed.T)[:, 0], atol=3e-3)

        draws = np.random.default_rng(0).normal(size=(1, 50, 4))
        bayes = xr.DataTree.from_dict(
            {"posterior": xr.Dataset({"theta": (("chain", "draw", "group"), draws)})}
        )
        ax = pim.plot_intervals(idata, bayes, var_names=["theta"])
        drawn = [[segment[:, 0] for segment in own.get_segments()] for own in ax.collections]
        np.testing.assert_allclose(drawn[0], expected[:, :4].T, atol=3e-3)
        np.testing.assert_allclose(drawn[1], np.quantile(draws[0], [0.05, 0.95], axis=0).T)
        plt.close("all")

        with pytest.raises(ValueError, match=r"not yet seen, pass new=\['theta'\]"):
            ends(idata, "y", data={"index": [4]})
        with pytest.raises(ValueError, match="unclear which elements of theta"):
            ends(idata, "y", data={"index": [0]}, coords={"group": ["e"]})
        with pytest.raises(ValueError, match="jumps"):
            pim.interval(idata, 1.0 * (theta[0] > 0))
        with pytest.raises(ValueError, match="no joint contour"):
            pim.necessity(idata, model["theta"][0] > 0)


def test_a_count_in_a_new_group_may_lie_far_out_in_its_own_noise():
    y = np.array([3, 45, 20, 9, 30])
    with pm.Model():
        p = pm.Deterministic("p", pm.math.sigmoid(pm.Normal("u", pm.Flat("a"), 1.5, shape=5)))
        pm.Binomial(
            "y", pm.Data("n", np.full(5, 50)), p[pm.Data("index", np.arange(5))], observed=y
        )
        idata = fit(None, replicates=0)
        counts = ends(idata, "y", data={"index": [0], "n": [100_000]}, new=["u"])[:, 0]
        risks = ends(idata, "p", new=["u"])[:, 0]
    # With so many trials, the share is the risk itself.
    np.testing.assert_allclose(counts / 100_000, risks, atol=1e-3)
    centre = float(idata["mle"]["a"])
    np.testing.assert_allclose(risks, expit(centre + np.array([-Z, Z]) * 1.5 * 1.2**0.5), atol=0.01)


def test_a_latent_in_each_row_is_not_kept_in_silence():
    with pm.Model():
        x = pm.Data("x", np.arange(12.0))
        effects = pm.Normal("e", pm.Flat("b") * x, pm.HalfFlat("s"), shape=x.shape)
        pm.Normal("y", effects + x / 10, 0.1, observed=SERIES)
        idata = fit(None, replicates=0)
        with pytest.raises(pim.IMWarning, match=r"keeps those of the fitted rows.*new=\['e'\]"):
            ends(idata, "y", data={"x": np.arange(12.0) + 1})
        # With another number of rows, they can only be new.
        found, afresh = (ends(idata, "y", data={"x": [3, 20]}, new=new) for new in ((), "e"))
    np.testing.assert_allclose(found, afresh, atol=3e-3)


def test_a_random_walk_is_forecast_by_students_t():
    with pm.Model(coords={"time": range(12)}):
        start = pm.Normal.dist()
        pm.GaussianRandomWalk(
            "y", 0, pm.HalfFlat("s"), init_dist=start, observed=SERIES, dims="time"
        )
        idata = fit(None)
        prediction = pim.predict(idata, "y", coords={"time": range(12, 15)}, cores=1)
        with pytest.raises(ValueError, match="pass the further labels in `coords`"):
            pim.predict(idata, "y")
    assert prediction["time"].values.tolist() == [12, 13, 14]
    errors = np.sqrt(np.mean(np.diff(SERIES) ** 2) * np.arange(1, 4))
    assert_near(2 * stats.t.sf((prediction["upper"] - SERIES[-1]) / errors, 11), 0.1, 4000)


def test_an_autoregression_is_forecast_alike_however_that_is_written():
    with pm.Model(coords={"time": range(12)}):
        rho, start = pm.Flat("rho", shape=1), pm.Normal.dist()
        y = pm.AR("y", rho, 1, init_dist=start, observed=SERIES, dims="time")
        idata = fit(None, replicates=0)
        whole = ends(idata, "y", coords={"time": range(15)})
        pm.AR("future", rho, 1, init_dist=pm.DiracDelta.dist(y[-1:]), steps=3)
        np.testing.assert_allclose(ends(idata, "future"), whole[:, -4:], atol=3e-3)
    np.testing.assert_array_equal(whole[:, :12], [SERIES, SERIES])

    def statistic(rho):
        variance = 1 + rho**2 + rho**4
        return (
            np.sum((SERIES[1:] - rho * SERIES[:-1]) ** 2)
            + (whole[1, -1] - rho**3 * SERIES[-1]) ** 2 / variance
        )

    least = np.linalg.lstsq(SERIES[:-1, None], SERIES[1:])[1][0]
    assert optimize.minimize_scalar(statistic, (0, 1)).fun - least == pytest.approx(Z**2, abs=0.01)


def test_a_latent_walk_goes_on():
    with pm.Model(coords={"time": range(12)}):
        level = pm.GaussianRandomWalk("level", 0, 1, init_dist=pm.Normal.dist(), dims="time")
        pim.declare(latent=["level"])
        pm.Normal("y", pm.Flat("mu") + level, 0.5, observed=SERIES, dims="time")
        found = ends(fit(None, replicates=0), "y", coords={"time": range(12, 16)})
    steps = np.arange(1, 17)
    expected = kriged(SERIES, np.minimum.outer(steps, steps) + np.eye(16) / 4)
    np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.parametrize("kind", ["marginal", "latent"])
def test_a_gaussian_process_at_as_many_new_inputs(kind):
    x, kernel = np.linspace(0, 5, 12)[:, None], pm.gp.cov.Matern32(1, 1.5)
    with pm.Model(coords={"row": range(12)}):
        mu, inputs = pm.Flat("mu"), pm.Data("x", x, dims=("row", None))
        if kind == "marginal":
            pm.MvNormal(
                "y",
                mu * pm.math.ones(inputs.shape[:1]),
                kernel(inputs) + pm.gp.cov.WhiteNoise(0.5)(inputs),
                observed=SERIES,
                dims="row",
            )
        else:
            process = pm.gp.Latent(cov_func=kernel).prior("f", inputs, dims="row")
            pim.declare(latent=["f_rotated_"])
            pm.Normal("y", mu + process, 0.5, observed=SERIES, dims="row")
        found = ends(fit(None, replicates=0), "y", data={"x": x + 2.1})
    distances = np.sqrt(3) / 1.5 * np.abs(np.r_[x, x + 2.1] - np.r_[x, x + 2.1].T)
    expected = kriged(SERIES, (1 + distances) * np.exp(-distances) + np.eye(24) / 4)
    np.testing.assert_allclose(found, expected, atol=3e-3)
