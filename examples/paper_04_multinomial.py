"""Example 4: counts of 8, 10 and 7, the Dirichlet family and the exact contour."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import options, save

import pymc_im as pim

settings = options()
axis = np.linspace(0.05, 0.75, settings.size(70, 8))
first, second = np.meshgrid(axis, axis)
grid = {"θ": np.stack([first, second, 1 - first - second], axis=-1)}

with pm.Model():
    pm.Multinomial("counts", 25, pm.Dirichlet("θ", np.ones(3)), observed=[8, 10, 7])
    idata = pim.fit_im(family="dirichlet", var_names=[], **settings.fit)
    # Only 351 tables are possible and each is refitted once, so the exact contour is cheap.
    contours = {
        "Dirichlet family": pim.contour(idata, grid),
        "Exact": pim.contour(idata, grid, exact=True, replicates=settings.size(5000, 100)),
    }
print(f"ξ = {idata['im']['xi'].item():.2f}")

figure, panels = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained", sharey=True)
for ax, (title, contour) in zip(panels, contours.items(), strict=True):
    shading = ax.pcolormesh(axis, axis, contour, vmin=0, vmax=1, cmap="Blues")
    ax.contour(axis, axis, contour, [0.1], colors="k")
    ax.set(title=f"{title}, with the 0.1-cut", xlabel="θ₁", ylabel="θ₂")
figure.colorbar(shading, label="Possibility")
save(figure, settings)
