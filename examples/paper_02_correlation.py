"""Example 2: the correlation of 50 standard bivariate normal pairs."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from correlation import correlation_model, simulate_pairs

import pymc_im as pim

settings = options()
grid = {"ρ": np.linspace(0, 0.85, settings.size(80, 10))}
figure, ax = plt.subplots(layout="constrained")

with correlation_model(simulate_pairs(50, np.random.default_rng(1))):
    default = pim.fit_im(**settings.fit)
    gaussian = pim.fit_im(family=pim.families.Gaussian(tuning="mass"), **settings.fit)
    ax.plot(grid["ρ"], pim.contour(default, grid, exact=True), "k", label="Exact")
    ax.plot(grid["ρ"], pim.contour(gaussian, grid), "C3", label="Gaussian, Algorithm 1")
    ax.plot(grid["ρ"], pim.contour(default, grid), "C0--", label="Likelihood family")
print(pim.summary(default))
ax.axhline(0.1, color="gray", linestyle=":")
ax.set(xlabel="ρ", ylabel="Possibility")
ax.legend()
save(figure, settings)
