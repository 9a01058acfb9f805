"""The residuals of `check_model`, with their envelopes."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_im.checking.table import ENVELOPE
from pymc_im.plots.style import GUIDE, add_legend, axes_or_new, legend_label

BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.25, "linewidth": 0}
CROWDED = 500  # more points than this are drawn smaller


def plot_model_check(check: xr.Dataset, *, ax: Any = None) -> Any:
    """Plot the residuals' quantiles, and the residuals against the fit.

    Each envelope holds the whole curve of 95% of the refitted replicates. So if the model is right,
    the quantiles, or the trend line, leave theirs anywhere with a chance of about 5%.

    Parameters
    ----------
    check : xarray.Dataset
        A result of `check_model`.
    ax : a pair of matplotlib.axes.Axes, optional

    Returns
    -------
    numpy.ndarray
        The two axes.
    """
    if not isinstance(check, xr.Dataset) or "trend_envelope" not in check:
        raise TypeError("The first argument must be a result of pim.check_model().")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")[1]
    if np.size(ax) != 2:
        raise TypeError("`ax` must be two Matplotlib Axes, as from plt.subplots(1, 2).")
    left, right = axes = np.array([axes_or_new(one) for one in np.ravel(ax)])
    residuals, variables = check["residual"].to_numpy(), check["variable"].to_numpy()
    expected = ndtri((residuals.argsort().argsort() + 1 / 2) / len(residuals))
    label, names = f"{ENVELOPE:.0%} simultaneous envelope", list(dict.fromkeys(variables))
    left.fill_between(check["expected"], *check["quantile_envelope"], label=label, **BAND)
    right.fill_between(check["place"], *check["trend_envelope"], label=f"Its {label}", **BAND)
    for number, name in enumerate(names):
        rows = variables == name
        style = {"color": f"C{number}", "markersize": 6 if len(residuals) < CROWDED else 2}
        left.plot(expected[rows], residuals[rows], ".", label=legend_label(name), **style)
        right.plot(check["fit_rank"][rows], residuals[rows], ".", alpha=0.6, **style)
    left.axline((0, 0), slope=1, **GUIDE)
    right.plot(check["place"], check["trend"], color="k", label="Trend")
    left.set(xlabel="Normal quantile", ylabel="Quantile residual")
    right.set(xlabel="Rank of the fitted value", ylabel="Quantile residual")
    add_legend(left)
    add_legend(right, reverse=True)
    return axes
