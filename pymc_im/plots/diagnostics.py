"""Plots of a calibration study, and of how a fit was tuned."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import binom

from pymc_im.arrays import Array
from pymc_im.plots.style import GUIDE, IM_COLOUR, add_legend, axes_or_new, legend_label
from pymc_im.result.saved import Saved

MOST_LEGEND_ENTRIES = 8  # more would cover the curves


def plot_calibration(study: xr.Dataset, *, contour: bool = True, ax: Any = None) -> Any:
    """Plot the distribution of the contour at the truth, and of each hypothesis's support.

    For the contour and for a true hypothesis, a calibrated method's curve stays on or under the
    diagonal. The band holds 95% of an exactly calibrated curve's Monte Carlo variation at each α.

    Parameters
    ----------
    study : xarray.Dataset
        A result of `calibrate`. Data sets whose fit failed count as zero, against the method.
    contour : bool
        Whether to include the contour at the truth.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(study, xr.Dataset) or "holds" not in study:
        raise TypeError("`study` must be a result of pim.calibrate().")
    ax, count, levels = axes_or_new(ax), study.sizes["dataset"], np.linspace(0, 1, 401)
    band = binom.ppf([[0.025], [0.975]], count, levels) / count
    ax.fill_between(levels, *band, color="0.5", alpha=0.2, lw=0, label="95% Monte Carlo band")
    ax.plot([0, 1], [0, 1], **GUIDE)

    def curve(values: Array, label: str, **style: Any) -> None:
        # The curve stops short of 1, where every possibility of 1 would join at once.
        shares = np.mean(np.nan_to_num(values)[:, None] <= levels[:-1], axis=0)
        ax.plot(levels[:-1], shares, label=legend_label(label), **style)

    if contour:
        curve(study["contour"].to_numpy(), "IM contour at the truth", color="k")
    for number, name in enumerate(study["hypothesis"].to_numpy()):
        one, colour = study.isel(hypothesis=number), f"C{number}"
        name = name if one["holds"] else f"{name} (false)"
        curve(one["possibility"].to_numpy(), f"{name}: IM", color=colour)
        if "bayes" in study["method"]:
            curve(one["posterior_probability"].to_numpy(), f"{name}: Bayes", color=colour, ls="--")
    ax.set(xlabel="α", ylabel="Share of data sets at or below α", xlim=(0, 1), ylim=(0, 1))
    add_legend(ax, loc="upper left")
    return ax


def plot_tuning(idata: Any, *, ax: Any = None) -> Any:
    """Plot how ξ was tuned. At ξ = 1 the large-sample approximation needs no correction.

    For the Gaussian and Dirichlet families this is ξ by iteration, which should level off. For
    the likelihood family it is ξ at each simulated point, against the exact contour there.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    saved = Saved(idata)
    if "xi_history" not in saved.im and "anchor_contour" not in saved.im:
        raise ValueError(
            "This fit was not tuned, as `replicates` was 0. Fit with `replicates` > 0."
        )
    ax, xi = axes_or_new(ax), saved.im["xi"].to_numpy()
    if "xi_history" in saved.im:
        history = np.vstack([saved.im["xi_history"].to_numpy(), xi])
        for axis, path in enumerate(history.T):
            label = "ξ" if len(xi) == 1 else f"Axis {axis + 1}"
            ax.plot(path, marker=".", label=label if len(xi) <= MOST_LEGEND_ENTRIES else None)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="Iteration", ylabel="ξ")
    else:
        heights, sizes = (
            saved.im[f"anchor_{name}"].to_numpy() for name in ("contour", "replicates")
        )
        errors = 2 * np.sqrt(heights * (1 - heights) / sizes)
        label = "Simulated point ± 2 MC errors"
        ax.errorbar(heights, xi, xerr=errors, fmt="o", color=IM_COLOUR, markersize=4, label=label)
        ax.axvline(saved.alpha, label=f"α = {saved.alpha:.3g}", **{**GUIDE, "linestyle": "--"})
        ax.set(
            xlabel="Exact contour at the point",
            ylabel="ξ at α",
            xlim=(0, max(0.25, 1.1 * heights.max())),
        )
        ax.set_ylim(min(0.9, 0.95 * xi.min()), max(1.1, 1.05 * xi.max()))
    ax.axhline(1, label="Large-sample value", **GUIDE)
    add_legend(ax)
    return ax
