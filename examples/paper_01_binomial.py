"""Example 1: six successes in 15 trials, the exact contour and its approximations."""

import numpy as np
import pymc as pm
from approximations import compare_families
from common import options

settings = options()
with pm.Model():
    pm.Binomial("successes", 15, pm.Uniform("θ"), observed=6)
    values = np.linspace(0.02, 0.9, settings.size(300, 30))
    compare_families(settings, "θ", values, replicates=settings.size(50_000, 100))
