"""Example 1: six successes in 15 trials, the exact contour and its approximations."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import options, save

import pymc_im as pim

settings = options()
grid = {"θ": np.linspace(0.02, 0.9, settings.size(300, 30))}
figure, ax = plt.subplots(layout="constrained")

with pm.Model():
    pm.Binomial("successes", 15, pm.Uniform("θ"), observed=6)
    default = pim.fit_im(**settings.fit)
    gaussian = pim.fit_im(family=pim.families.Gaussian(tuning="mass"), **settings.fit)
    exact = pim.contour(default, grid, exact=True, replicates=settings.size(50_000, 100))
    ax.plot(grid["θ"], exact, "k", label="Exact")
    ax.plot(grid["θ"], pim.contour(gaussian, grid), "C3", label="Gaussian, Algorithm 1")
    ax.plot(grid["θ"], pim.contour(default, grid), "C0--", label="Likelihood family")
print(pim.summary(default))
ax.axhline(0.1, color="gray", linestyle=":")
ax.set(xlabel="θ", ylabel="Possibility")
ax.legend()
save(figure, settings)
