"""Example 10: the first quartile of 100 values, with no model for them."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import options, save
from scipy import stats

import pymc_im as pim

settings, rng = options(), np.random.default_rng(0)
fit, truth = (
    {**settings.fit, "replicates": settings.size(500, 100), "quiet": True},
    stats.gamma(4).ppf(0.25),
)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

with pm.Model():
    values = pm.Data("x", rng.gamma(4, size=100))
    pim.Loss("loss", pim.losses.quantile(values - pm.Flat("quartile"), 0.25))
    pim.plot_contour(pim.fit_im(**settings.fit), "quartile", exact=True, ax=left)
    grid = np.linspace(*left.get_xlim(), 200)
    gaussian = pim.fit_im(family=pim.families.Gaussian(tuning="mass"), **fit)
    left.plot(grid, pim.contour(gaussian, {"quartile": grid}), "C3", label="Gaussian, Algorithm 1")

    contours = {"likelihood": [], "gaussian": []}
    for seed in range(settings.size(250, 2)):
        pm.set_data({"x": rng.gamma(4, size=100)})
        for family, found in contours.items():
            idata = pim.fit_im(1, family=family, var_names=[], **{**fit, "random_seed": seed})
            found.append(pim.contour(idata, {"quartile": truth}))

for (family, found), colour in zip(contours.items(), ("C0", "C3"), strict=True):
    print(f"{family}: the 90% region covers {np.mean(np.array(found) > 0.1):.1%}")
    right.ecdf(found, color=colour, label=f"The {family} family")
right.plot([0, 1], [0, 1], ":", color="gray")
right.set(xlabel="α", ylabel="Share with contour at the truth ≤ α")
left.legend(fontsize="small")
right.legend()
save(figure, settings)
