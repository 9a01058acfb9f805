"""Example 7: the shape and scale of a gamma sample of 25, and the calibration of the contour."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import options, save

import pymc_im as pim

settings = options()
figure, panels = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")

with pm.Model():
    shape, scale = pm.HalfFlat("shape"), pm.HalfFlat("scale")
    pm.Gamma("x", alpha=shape, beta=1 / scale, observed=np.random.default_rng(3).gamma(7, 3, 25))
    idata = pim.fit_im(family="gaussian", **settings.fit)
    pim.plot_contour(idata, ("shape", "scale"), method="joint", exact=8, ax=panels[0])
    for ax, family in zip(panels[1:], ("gaussian", "likelihood"), strict=True):
        size = {"datasets": settings.size(1000, 4), "bayes": False, "var_names": []}
        study = pim.calibrate({"shape": 7, "scale": 3}, family=family, **size, **settings.fit)
        print(family, {a: float((study["contour"] <= a).mean()) for a in (0.01, 0.1, 0.5)})
        pim.plot_calibration(study, ax=ax).set_title(f"The {family} family")
panels[0].set_title("The gaussian family")
save(figure, settings)
