"""A forest plot of the IM's intervals beside the posterior's."""

from typing import Any

import numpy as np

from pymc_im.bayes.compare import compare_bayes
from pymc_im.expressions.selection import VarNames
from pymc_im.plots.style import BAYES_COLOUR, IM_COLOUR, add_legend, axes_or_new, text
from pymc_im.queries.marginals import level_of
from pymc_im.queries.summary import summary
from pymc_im.result.saved import Saved

LEGEND_ROOM = 0.1  # the share of the height kept for it, as long intervals leave no other place


def plot_intervals(
    idata: Any,
    bayes: Any = None,
    *,
    var_names: VarNames = None,
    ci_prob: float | None = None,
    ax: Any = None,
    model: Any = None,
) -> Any:
    """Plot the calibrated intervals of `summary`, and optionally a posterior's beside them.

    An arrow marks an end that the data do not bound.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    bayes : optional
        A result of `pm.sample`, whose means and equal-tailed intervals are added.
    var_names, ci_prob, model
        As for `summary`. All rows share one axis, so choose ones of similar scale. Name a latent,
        and give the model, for the effects of single groups.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    coverage = f"{100 * (1 - level_of(Saved(idata), ci_prob)):.4g}%"
    if bayes is None:
        table = summary(idata, var_names, ci_prob=ci_prob, model=model).drop(columns="se")
    else:
        table = compare_bayes(idata, bayes, ci_prob=ci_prob, var_names=var_names, model=model)
    if table.empty:
        raise ValueError("There are no intervals to plot. Name variables with `var_names`.")
    ax, numbers, rows = axes_or_new(ax), table.to_numpy(), np.arange(len(table))
    finite = numbers[np.isfinite(numbers)]
    margin = 0.1 * (np.ptp(finite) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    series = [("IM: estimate", IM_COLOUR, "o"), ("Bayes: mean", BAYES_COLOUR, "s")]
    for number, (name, colour, marker) in enumerate(series[: 1 + (bayes is not None)]):
        centre, lower, upper = numbers[:, 3 * number : 3 * number + 3].T
        y = rows + (0 if bayes is None else 0.24 * number - 0.12)
        ax.hlines(y, np.maximum(lower, left), np.minimum(upper, right), color=colour, linewidth=2)
        ax.plot(centre, y, marker, color=colour, label=name)
        for end, edge, arrow in ((lower, left, "<"), (upper, right, ">")):
            if np.isinf(end).any():
                ax.plot(np.full(np.isinf(end).sum(), edge), y[np.isinf(end)], arrow, color=colour)
    ax.set_yticks(rows, [text(label) for label in table.index])
    top = -0.5 - LEGEND_ROOM * len(rows)
    ax.set(xlabel=f"Value, with {coverage} interval", ylim=(len(rows) - 0.5, top))
    add_legend(ax)
    return ax
