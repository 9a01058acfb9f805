"""The brief search of costly models, against the oracle of the generator of faults."""

import pytest
from faults.trials import trial

from pymc_im.engine.observed import search


@pytest.mark.parametrize("name", ["poisson", "meta-analysis"])
def test_a_brief_search_misses_no_plausible_value(name, monkeypatch):
    monkeypatch.setattr(search, "COSTLY_WORK", 0)
    verdict = trial(name, 0)
    assert not (verdict.narrow or verdict.changed or verdict.refusal or verdict.warned), verdict


@pytest.mark.slow
def test_nor_does_it_with_two_variances_that_may_be_zero():
    verdict = trial("binomial crossed", 0)
    assert not (verdict.narrow or verdict.changed or verdict.refusal or verdict.warned), verdict
