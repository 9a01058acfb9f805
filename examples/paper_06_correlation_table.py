"""Example 6 and Table 1: time and L1 distance against brute force, for the correlation."""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from common import options, save
from correlation import correlation_model, simulate_pairs

import pymc_im as pim

settings, rng, rows = options(), np.random.default_rng(0), []
grid = {"ρ": np.linspace(-0.99, 0.99, settings.size(100, 12))}
fit = {**settings.fit, "replicates": settings.size(500, 100), "quiet": True, "var_names": []}

for n in (50, 100, 200):
    with correlation_model(simulate_pairs(n, rng)):
        for _ in range(settings.size(10, 1)):
            pm.set_data({"pairs": simulate_pairs(n, rng)})
            seconds, contours = {}, {}
            for method in ("gaussian", "likelihood", "brute force"):
                began, exact = time.perf_counter(), method == "brute force"
                if not exact:
                    idata = pim.fit_im(1, family=method, **fit)
                contours[method] = pim.contour(idata, grid, exact=exact)
                seconds[method] = time.perf_counter() - began
            for family in ("gaussian", "likelihood"):
                distance = np.trapezoid(np.abs(contours[family] - contours[method]), grid["ρ"])
                rows.append((n, family, seconds[method] / seconds[family], distance))

columns = ["n", "family", "Time of brute force / ours", "L1 distance"]
table = pd.DataFrame(rows, columns=columns).groupby(["n", "family"]).mean().unstack()
print(table.round(4))
figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, column in zip(panels, columns[2:], strict=True):
    table[column].plot.bar(ax=ax, ylabel=column, rot=0)
save(figure, settings)
