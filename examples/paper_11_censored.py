"""Example 11: atrazine in 24 wells, 11 of them below a detection limit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from common import options, save

import pymc_im as pim

settings = options()
wells = settings.table("atrazine")
if wells is None:
    rng = np.random.default_rng(0)
    true, limit = rng.lognormal(-4.2, 1.46, 24), rng.choice([0.01, 0.05], 24, p=[0.9, 0.1])
    wells = pd.DataFrame({"concentration": np.maximum(true, limit), "censored": true < limit})
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

with pm.Model():
    law = pm.LogNormal.dist(pm.Flat("μ"), pm.math.sqrt(pm.HalfFlat("σ²")))
    pim.RandomCensored("y", law, censored=wells.censored, side="left", observed=wells.concentration)
    idata = pim.fit_im(**settings.fit)
    pim.plot_contour(idata, ("μ", "σ²"), method="joint", exact=8, ax=right)
print(pim.summary(idata))

limits, mass = (idata["im"][f"y_censoring_{name}"].to_numpy() for name in ("limit", "mass"))
left.step(np.r_[0, np.maximum(limits, 0), 0.07], np.r_[0, mass.cumsum(), 1], where="post")
left.set(xlabel="Detection limit", ylabel="Estimated distribution function")
save(figure, settings)
