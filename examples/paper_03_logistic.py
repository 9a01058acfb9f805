"""Example 3: deaths of mice by dose of chloracetic acid, and the 0.1-level set."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from common import options, save
from scipy.special import expit

import pymc_im as pim

settings = options()
mice = settings.table("chloracetic")
if mice is None:
    dose = np.geomspace(0.08, 0.4, 12)
    deaths = np.random.default_rng(0).binomial(10, expit(14.6 * (dose - 0.244)))
    mice = pd.DataFrame({"dose": dose, "mice": 10, "deaths": deaths})
figure, ax = plt.subplots(layout="constrained")

with pm.Model():
    a, b = pm.Flat("intercept"), pm.Flat("slope")
    eta = a + b * mice.dose.to_numpy()
    pm.Binomial("deaths", n=mice.mice.to_numpy(), logit_p=eta, observed=mice.deaths)
    gaussian = pim.fit_im(family=pim.families.Gaussian(tuning="mass"), **settings.fit)
    default = pim.fit_im(**settings.fit)
    print(pim.summary(default), "\nMedian lethal dose:", pim.interval(default, -a / b))

    steps = np.linspace(-2.7, 2.7, settings.size(41, 9))
    axes = [row.mle + row.se * steps for row in pim.summary(default).itertuples()]
    grid = dict(zip(["intercept", "slope"], np.meshgrid(*axes), strict=True))
    for label, contour, colour, style in [
        ("Exact", pim.contour(default, grid, exact=True), "k", "-"),
        ("Gaussian, Algorithm 1", pim.contour(gaussian, grid), "C3", "-"),
        ("Likelihood family", pim.contour(default, grid), "C0", "--"),
    ]:
        ax.contour(*axes, contour, [0.1], colors=colour, linestyles=style)
        ax.plot([], [], style, color=colour, label=label)
ax.set(xlabel="intercept", ylabel="slope", title="Possibility 0.1")
ax.legend()
save(figure, settings)
