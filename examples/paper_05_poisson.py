"""Example 5: satellites of horseshoe crabs, and a calibration study beside Bayes."""

import matplotlib.pyplot as plt
import pytensor.tensor as pt
from common import options, save
from crabs import TRUTH, poisson_model, simulated_crabs, study_design

import pymc_im as pim

settings = options()
crabs = settings.table("crabs")
crabs = simulated_crabs() if crabs is None else crabs
figure, panel = plt.subplot_mosaic(
    "abe;cde", figsize=(15, 7), layout="constrained", width_ratios=[1, 1, 1.3]
)

with poisson_model(crabs[["weight_kg", "width_cm"]].to_numpy(), crabs.satellites) as model:
    theta, idata = model["θ"], pim.fit_im(**settings.fit)
    print("Possibility that both slopes are 0:", pim.possibility(idata, pt.eq(theta[1:], 0).all()))
    print("Necessity that the weight's is above 0.1:", pim.necessity(idata, theta[1] > 0.1))
    pim.plot_contour(idata, ("θ[weight]", "θ[width]"), method="joint", ax=panel["a"])
    pim.plot_contour(idata, "θ[weight]", method="joint", ax=panel["b"])
    pim.plot_contour(idata, "θ[width]", method="joint", ax=panel["c"])
    pim.plot_necessity(idata, "θ[weight]", ax=panel["d"])

model, hypotheses = study_design(crabs)
datasets = settings.size(500, 4)
study = pim.calibrate(
    TRUTH, hypotheses, datasets=datasets, var_names=[], model=model, **settings.fit
)
print(
    "Share at or below 0.1:",
    (study[["possibility", "posterior_probability"]] <= 0.1).mean("dataset").to_pandas(),
    sep="\n",
)
pim.plot_calibration(study, contour=False, ax=panel["e"])
save(figure, settings)
