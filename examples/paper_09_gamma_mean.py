"""Example 9: the mean survival time of 20 irradiated mice, under a gamma model."""

import numpy as np
import pymc as pm
from common import options, save

import pymc_im as pim

settings = options()
mice = settings.table("mice_survival")
weeks = np.random.default_rng(0).gamma(8.8, 12.9, 20) if mice is None else mice.weeks
fit = {**settings.fit, "replicates": settings.size(20_000, 100), "var_names": ["mean"]}

with pm.Model():
    shape, scale = pm.HalfFlat("shape"), pm.HalfFlat("scale")
    pm.Deterministic("mean", shape * scale)
    pm.Gamma("weeks", alpha=shape, beta=1 / scale, observed=weeks)
    idata = pim.fit_im(**fit)
    print(pim.summary(idata))
    ax = pim.plot_contour(idata, "mean", exact=True)
    for replicates, style in ((0, "C3--"), (fit["replicates"], "C3-")):
        gaussian = pim.fit_im(family="gaussian", **{**fit, "replicates": replicates})
        curve = pim.marginal(gaussian, "mean").sel(value=slice(*ax.get_xlim()))
        ax.plot(curve["value"], curve["contour"], style, label=f"Gaussian, ξ = {curve['xi']:.2f}")
ax.legend(fontsize="small")
save(ax.figure, settings)
