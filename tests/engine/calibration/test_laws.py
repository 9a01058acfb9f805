"""Properties of the simulated law of the statistic."""

import numpy as np
import pytest
from scipy import stats

from pymc_im.engine.calibration.null import DesignPoint, NullDistribution

SIZE = 4000


def pooled_law(freedom, factor, seed):
    sample = factor * np.random.default_rng(seed).chisquare(freedom, SIZE)
    return NullDistribution.from_design(
        [DesignPoint(np.ones(freedom), sample, 1.0)], freedom, pool=True
    )


@pytest.mark.parametrize(("freedom", "factor"), [(1, 1.0), (2, 1.6), (7, 0.7), (100, 1.1)])
def test_roots_invert_the_law_in_its_body_and_its_tail(freedom, factor):
    law = pooled_law(freedom, factor, freedom)
    levels = np.r_[np.geomspace(1e-9, 0.01, 20), np.linspace(0.02, 0.98, 40)]
    statistics = law.roots(levels) ** 2
    assert law.survival(np.zeros((len(levels), freedom)), statistics) == pytest.approx(levels)
    # The Dvoretzky-Kiefer-Wolfowitz bound, which fails once in 1,000 samples.
    bound = np.sqrt(np.log(2000) / (2 * SIZE))
    assert np.abs(stats.chi2.sf(statistics / factor, freedom) - levels).max() < bound
