"""The figure of Examples 1 and 2: one parameter's exact contour beside its approximations."""

import matplotlib.pyplot as plt
from common import save

import pymc_im as pim


def compare_families(settings, name, values, replicates=None):
    """Fit the model of the enclosing `with` block by both families, and save the figure."""
    default = pim.fit_im(**settings.fit)
    gaussian = pim.fit_im(family=pim.families.Gaussian(tuning="mass"), **settings.fit)
    print(pim.summary(default))
    grid = {name: values}
    figure, ax = plt.subplots(layout="constrained")
    ax.plot(
        values, pim.contour(default, grid, exact=True, replicates=replicates), "k", label="Exact"
    )
    ax.plot(values, pim.contour(gaussian, grid), "C3", label="Gaussian, Algorithm 1")
    ax.plot(values, pim.contour(default, grid), "C0--", label="Likelihood family")
    ax.axhline(0.1, color="gray", linestyle=":")
    ax.set(xlabel=name, ylabel="Possibility")
    ax.legend()
    save(figure, settings)
