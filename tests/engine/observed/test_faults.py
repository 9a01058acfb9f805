"""A quick slice of the generator of faults. `benchmarks/faults_study.py` runs the whole."""

import numpy as np
import pytest
from faults.designs import DESIGNS
from faults.oracle import Oracle, log_likelihood
from faults.trials import generated, other_kinds, trial
from scipy import stats

# Seeds whose data lie on a ridge, an edge, a kink or a spike.
SLICE = [
    ("student", 0), ("beta-binomial", 1), ("logistic with a flag", 1),
    ("free asymptote", 0), ("four-parameter", 0), ("broken stick", 4),
    ("frequency", 0), ("ordered logit", 1), ("ordered rates", 1), ("lognormal", 0),
    ("truncated normal", 1), ("inflated negative binomial", 1), ("occupancy by habitat", 2),
    ("gev", 3), ("shifted weibull", 0), ("random intercepts", 2),
    ("broken stick", 1010), ("laplace", 1006), ("logistic growth", 1012), ("shifted weibull", 1002),
    ("cloglog", 2010), ("hurdle", 4009),
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), SLICE)
def test_scipy_finds_nothing_plausible_beyond_an_end(name, seed):
    verdict = trial(name, seed)
    assert not (verdict.narrow or verdict.changed or verdict.refusal or verdict.warned), verdict


def test_the_oracle_tells_the_closed_form_from_a_shorter_interval():
    data, rng = generated("linear", 0)
    line, rows = stats.linregress(data.covariates.x, data.y), len(data.y)
    half = line.stderr * np.sqrt((rows - 2) * np.expm1(stats.chi2.ppf(0.9, 1) / rows))
    with np.errstate(all="ignore"):
        oracle = Oracle(data, rng)
        missed = [
            list(oracle.missed({"b": line.slope + share * half * np.array([-1, 1])}, data.truth))
            for share in (1, 0.97)
        ]
    assert list(map(len, missed)) == [0, 2]


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_gives_data_that_its_likelihood_allows(name):
    data, _ = generated(name, 0)
    with np.errstate(all="ignore"):
        assert np.isfinite(log_likelihood(data, np.array([list(data.truth.values())]))).all()


def test_a_first_peak_far_out_on_a_plateau_does_not_set_the_scale_of_the_profiles():
    """No trial succeeds, and in other units the first climb runs to 1e24."""
    verdict = trial("cloglog", 52008)
    assert not (verdict.narrow or verdict.changed or verdict.refusal), verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),
    [("frequency", 13005), ("truncated normal", 9005), ("probit", 9003), ("beta-binomial", 13011)],
)
def test_a_redundancy_among_peaks_in_rounding_or_on_a_ridge_changes_no_end(name, seed):
    verdict = trial(name, seed, other_kinds)
    assert not (verdict.narrow or verdict.changed or verdict.refusal), verdict
