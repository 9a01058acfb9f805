"""Models with a known right value, each of which takes an awkward route through the fit."""

import awkward_models as awkward
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import assert_near, ends, fit, mc_error

import pymc_im as pim


@pytest.mark.slow
def test_an_unused_top_level_leaves_the_other_intervals_alone():
    model = awkward.ordinal_with_an_empty_top()
    with pytest.warns(pim.IMWarning, match=r"estimate of c\[2\] is infinite"):
        idata = fit(model, var_names=["b", "c[2]"])
    # An end has a Monte Carlo error of 0.03 standard errors, which are 0.4.
    assert ends(idata, "b") == pytest.approx([0.08, 1.41], abs=0.05)
    assert ends(idata, "c[2]")[1] == np.inf
    assert_near(
        pim.necessity(idata, model["b"] > 0.5, method="profile", model=model), 0.445, 2000, 2000
    )


@pytest.mark.slow
def test_a_curve_with_no_plateau_has_infinite_ends():
    model = awkward.unsaturated_enzyme()
    with pytest.warns(pim.IMWarning, match="do not bound (V, K|K, V)"):
        wilks, idata = fit(model, replicates=0), fit(model, var_names=["K", "V"])
    assert ends(idata, "K")[1] == ends(idata, "V")[1] == np.inf
    assert pim.marginal(wilks, "K")["contour"][-1] == pytest.approx(
        stats.chi2.sf(0.996, 1), abs=2e-3
    )
    assert_near(pim.marginal(idata, "K")["contour"][-1], 0.21, 2000, 1000)
    far = pim.possibility(wilks, model["K"] > 1e12, model=model)
    assert far == pytest.approx(stats.chi2.sf(0.996, 3), abs=3e-3)
    assert pim.upper_expectation(wilks, "K", model=model) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("latent", [True, False])
def test_a_group_sd_just_off_zero_is_no_trap(latent):
    idata = fit(awkward.beets(latent), replicates=0, var_names=["h"])
    assert ends(idata, "h", ci_prob=0.95) == pytest.approx([-0.1523, -0.0744], abs=2e-4)


@pytest.mark.slow
def test_the_split_plot_interval_is_near_the_t_interval():
    idata = fit(awkward.beets(), var_names=["h"], replicates=4000)
    lower, upper = ends(idata, "h", ci_prob=0.95)
    assert (lower + upper) / 2 == pytest.approx(-0.1133, abs=0.01)
    # The t interval is the supremum over all group sds, and ours is over the plausible ones.
    assert [lower, upper] == pytest.approx([-0.238, 0.012], abs=0.025)


@pytest.mark.slow
def test_an_ordered_probability_at_zero():
    idata = fit(awkward.rising_risks(), var_names=["p[0]"])
    assert ends(idata, "p[0]") == pytest.approx([0, 0.11], abs=0.015)
    assert ends(idata, "p[0]")[0] == 0


@pytest.mark.slow
def test_every_peak_of_a_frequency_is_calibrated_and_drawn():
    model = awkward.aliased_wave()
    idata = fit(model, draws=2000)
    right = np.array([(1.97, 2.02), (2.29, 2.41), (3.97, 4.12), (5.47, 5.57)])
    pieces = np.array(pim.region(idata, "w"))
    # A fifth peak just touches the level.
    assert pieces[:4] == pytest.approx(right, abs=0.015)
    assert pieces[4:] == pytest.approx(np.full((len(pieces) - 4, 2), 5.82), abs=0.03)
    draws = idata["posterior"]["w"].to_numpy()
    assert all(np.any((draws > lower) & (draws < upper)) for lower, upper in right)
    checked = pim.check(idata, points=30, replicates=1000, model=model)
    assert np.ptp(draws[checked["chain"], checked["draw"]]) > 2


def test_a_ridge_penalty_has_its_closed_form():
    idata = fit(awkward.shrunken_mean(), replicates=20_000)
    # The contour's slope at the end is 0.175.
    assert ends(idata, "t") == pytest.approx([-1.282, 1.282], abs=4 * mc_error(0.1, 20_000) / 0.175)
    half = optimize.brentq(lambda t: stats.norm.sf(t) + stats.norm.sf(3 * t) - 0.5, 0, 3)
    assert ends(idata, "t", ci_prob=0.5) == pytest.approx([-half, half], abs=0.03)


def test_proportions_near_one_are_simulated_inside_their_support():
    idata = fit(awkward.shares_close_to_one(), var_names=["b"])
    assert ends(idata, "b") == pytest.approx([0.52, 1.20], abs=0.04)
    assert int(idata["im"]["failed_refits"]) == 0


@pytest.mark.slow
def test_a_skew_normal_tends_to_the_half_normal():
    with pytest.warns(pim.IMWarning, match="estimate of a is infinite"):
        idata = fit(awkward.endless_skew(), replicates=50, var_names=["a"])
    assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(-49.082, abs=1e-3)
    assert ends(idata, "a")[1] == np.inf


@pytest.mark.slow
def test_a_short_tail_uses_the_regular_maximum():
    with pytest.warns(pim.IMWarning, match="regular local maximum is used"):
        wilks = fit(awkward.bounded_excesses(), replicates=0)
    assert pim.summary(wilks)["mle"].to_numpy() == pytest.approx([2.530, -0.423], abs=1e-3)
    assert ends(wilks, "k") == pytest.approx([-0.809, -0.040], abs=2e-3)
    with pytest.warns(pim.IMWarning, match="replicates have none and are left out"):
        idata = fit(awkward.bounded_excesses(), replicates=300, var_names=["k"])
    assert -1 < ends(idata, "k")[0] <= ends(wilks, "k")[0] + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("origin", [0, 2003])
def test_slopes_on_calendar_years(origin):
    idata = fit(awkward.trends_by_year(origin), replicates=0, var_names=["b"])
    assert ends(idata, "b") == pytest.approx([0.265, 0.600], abs=1e-3)


@pytest.mark.parametrize("hours", [1, 24])
def test_a_role_does_not_depend_on_units(hours):
    idata = fit(awkward.five_decays(hours), var_names=["k"])
    assert idata["im"].attrs["latent"] == "[]"
    row = pim.summary(idata).loc["k", ["mle", "lower", "upper"]].to_numpy() * 24 / hours
    assert row == pytest.approx([0.2465, 0.208, 0.288], abs=3e-3)


def test_two_flags_add_up():
    flags, numbers = (ends(fit(awkward.summed_indicators(dtype)), "a") for dtype in (bool, float))
    assert flags == pytest.approx(numbers, rel=1e-6)
    assert flags == pytest.approx([0.92, 1.78], abs=0.04)


def test_a_bound_follows_new_data():
    model = awkward.means_bounded_by_the_data()
    fit(model, replicates=0)
    pm.set_data({"Y": [[1, 12], [2, 16]]}, model=model)
    assert float(fit(model, replicates=0)["mle"]["mu"][1]) == pytest.approx(14, abs=1e-3)


def test_a_loop_that_stops_is_not_padded():
    idata = fit(awkward.series_of_varying_length(), replicates=0)
    assert float(idata["mle"]["mean_term"]) == pytest.approx(1.017, abs=1e-3)
    rate, found = (idata["posterior"][name].to_numpy()[0, :20] for name in ("rate", "mean_term"))
    for value, mean in zip(rate, found, strict=True):
        terms = np.cumprod(value / np.arange(1, 201))
        assert mean == pytest.approx(terms[: np.argmax(terms < 1e-3) + 1].mean())
