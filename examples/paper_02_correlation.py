"""Example 2: the correlation of 50 standard bivariate normal pairs."""

import numpy as np
from approximations import compare_families
from common import options
from correlation import correlation_model, simulate_pairs

settings = options()
with correlation_model(simulate_pairs(50, np.random.default_rng(1))):
    compare_families(settings, "ρ", np.linspace(0, 0.85, settings.size(80, 10)))
