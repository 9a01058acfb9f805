"""Example 8: 50 normal means under the lasso, five of them signals."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import options, save

import pymc_im as pim

settings = options()
count = settings.size(50, 10)
truth = np.where(np.arange(count) < count // 10, 5.0, 0.0)
fit = {**settings.fit, "replicates": settings.size(200, 50), "var_names": []}
figure, panels = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")

with pm.Model():
    theta = pm.Flat("θ", shape=count)
    pim.Penalty("lasso", theta, l1=np.sqrt(np.log(count)))
    pm.Normal("x", theta, 1, observed=truth + np.random.default_rng(0).normal(size=count))
    xi = pim.fit_im(family="gaussian", **fit)["im"]["xi"].to_numpy()
    for label, group, colour in (("Signals", truth > 0, "k"), ("Noise", truth == 0, "0.6")):
        print(f"{label}: mean ξ = {xi[group].mean():.2f}")
        panels[0].plot(np.flatnonzero(group), xi[group], "o", color=colour, label=label)
        panels[0].axhline(xi[group].mean(), color=colour)
    for ax, family, datasets in ((panels[1], "gaussian", 40), (panels[2], "likelihood", 100)):
        study = pim.calibrate(
            {"θ": truth}, datasets=settings.size(datasets, 2), bayes=False, family=family, **fit
        )
        print(
            f"{family}: contour at the truth ≤ 0.1 in {float((study['contour'] <= 0.1).mean()):.0%}"
        )
        pim.plot_calibration(study, ax=ax).set_title(f"The {family} family")
panels[0].set(xlabel="Coordinate", ylabel="ξ")
panels[0].legend()
save(figure, settings)
