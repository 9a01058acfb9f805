"""Plots of marginal contours, and of the necessity that follows from them."""

from typing import Any

import numpy as np

from pymc_im.arrays import Array
from pymc_im.bayes.posterior import coordinates_of, element_draws, flat_draws, posterior_of
from pymc_im.engine.calibration.marginals import Marginal, StepMarginal, tail_contour
from pymc_im.expressions.features import FeatureLike
from pymc_im.plots.style import BAYES_COLOUR, IM_COLOUR, add_legend, axes_or_new, level_line, text
from pymc_im.queries.exact_marginals import exact_marginal
from pymc_im.queries.fitted import Access
from pymc_im.queries.lookup import one_marginal, require_method
from pymc_im.queries.marginals import level_of, marginal
from pymc_im.result.saved import Saved
from pymc_im.settings import RandomSeed, one_of, whole

EXACT_POINTS = 15  # that `exact=True` simulates
MOST_SCATTERED = 1500  # draws in a plot, beyond which they hide each other
LOWEST_DRAWN = 0.004  # the contour down to which a curve is drawn
TAIL_FACTOR = 5  # it goes at least this many times below the level
OPEN_REACH = 4  # an open side goes on for so many times the closed one
MOST_STEMS = 80  # a whole number with up to so many values gets a mark for each


def plot_contour(
    idata: Any,
    feature: FeatureLike | tuple[FeatureLike, FeatureLike] | None = None,
    *,
    method: str = "profile",
    tails: str = "likelihood",
    exact: bool | int = False,
    bayes: Any = None,
    ci_prob: float | None = None,
    random_seed: RandomSeed = None,
    ax: Any = None,
    model: Any = None,
) -> Any:
    """Plot the marginal contour of a feature, or of a pair.

    The values whose contour is above the α line form a calibrated region, as for `interval`.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    feature : str, expression, or a tuple of two, optional
        As for `marginal`. It may be left out if the fit stored only one or two marginals.
    method, tails, random_seed, model
        As for `marginal`.
    exact : bool or int
        Add this many points (15 for True), each simulated where it stands. Needs the model.
    bayes : optional
        A result of `pm.sample`. One feature's posterior is drawn as its tail probability, which
        meets the α line at the ends of the equal-tailed or one-sided interval. A pair's is drawn
        as points.
    ci_prob : float, optional
        One minus the marked level. By default, ``1 - alpha`` of the fit.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    saved = Saved(idata)
    level = level_of(saved, ci_prob)
    count = EXACT_POINTS * exact if isinstance(exact, bool) else whole("exact", exact, 0, 10_000)
    if feature is None:
        labels = [entry.label for entry in saved.marginals]
        if len(labels) not in (1, 2):
            raise ValueError(f"Name a feature to plot, or a pair: the fit has {len(labels)}.")
        feature = labels[0] if len(labels) == 1 else (labels[0], labels[1])
    features = list(feature) if isinstance(feature, tuple | list) else [feature]
    require_method(method, tails, is_pair=len(features) > 1)
    draws = None if bayes is None else [_posterior_draws(saved, bayes, f, model) for f in features]
    if isinstance(feature, tuple | list):
        surface = marginal(idata, feature, method=method, random_seed=random_seed, model=model)
        ax = axes_or_new(ax)
        places = _draw_surface(ax, surface, level, draws, count)
    else:
        label, curve = one_marginal(idata, feature, method, Access(model, random_seed), tails)
        ax = axes_or_new(ax)
        places = _draw_curve(ax, label, curve, level, draws, count, tails)
    if count:
        with Access(model, random_seed).opened(idata) as fitted:
            elements = [fitted.features.scalar(f) for f in features]
            heights, errors = exact_marginal(fitted, elements, places, method, tails)
        _draw_exact(ax, places, heights, errors)
    add_legend(ax)
    return ax


def _posterior_draws(saved: Saved, bayes: Any, feature: FeatureLike, model: Any) -> Array:
    posterior = posterior_of(saved, bayes)
    for entry in saved.marginals if isinstance(feature, str) else ():
        if entry.label == feature and entry.variable in posterior:
            return element_draws(posterior, entry)
    with Access(model).opened(saved.idata) as fitted:
        variable, labels = fitted.features.with_latents(feature)
        if variable is not None:
            draws = flat_draws(posterior, str(variable.name or "such expression"))
            return draws.reshape(len(draws), -1)[:, next(iter(labels))]
        return fitted.features.scalar(feature)(coordinates_of(posterior, fitted.linked.space))


def _window(curve: Marginal, level: float) -> tuple[float, float]:
    """Return the range worth drawing; on a side that stays plausible, a few times the core's."""
    core = np.array(curve.interval(0.5))
    ends = np.array(curve.interval(min(level / TAIL_FACTOR, LOWEST_DRAWN)))
    known = np.abs(np.r_[core, curve.interval(level)] - curve.mle)
    reach = OPEN_REACH * known[np.isfinite(known)].max(initial=0) or abs(curve.mle) or 1.0
    if isinstance(curve, StepMarginal):
        reach = max(reach, np.abs(ends - curve.mle)[np.isfinite(ends)].max(initial=0))
    low, high = np.clip(ends, curve.mle - reach, curve.mle + reach)
    return (low, high) if low < high else (low - 1, high + 1)


def _draw_curve(
    ax: Any,
    label: str,
    curve: Marginal,
    level: float,
    draws: list[Array] | None,
    count: int,
    tails: str,
) -> Array:
    # One side of a one-sided contour never falls.
    low, high = _window(curve if tails == "likelihood" else curve.with_tails("equal"), level)
    places = np.linspace(low, high, count + 2)[1:-1, None]
    if draws is not None:
        low, high = min(low, np.quantile(draws[0], 0.002)), max(high, np.quantile(draws[0], 0.998))
    values, heights = _outline(curve, low, high)
    inside, name = heights > level, f"{100 * (1 - level):.4g}% region"
    if _is_whole(curve) and high - low <= MOST_STEMS:
        ax.vlines(values[inside], 0, heights[inside], color=IM_COLOUR, alpha=0.3, lw=3, label=name)
        ax.plot(values, heights, "o", color=IM_COLOUR, markersize=4, label="IM contour")
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        ax.plot(values, heights, color=IM_COLOUR, label="IM contour")
        ax.fill_between(
            values, heights, where=inside, color=IM_COLOUR, alpha=0.15, lw=0, label=name
        )
    places = np.unique(np.round(places))[:, None] if _is_whole(curve) else places
    if draws is not None:
        below, above = (
            np.searchsorted(np.sort(s * draws[0]), s * values, "right") / len(draws[0])
            for s in (1, -1)
        )
        chances = tail_contour(below, above, tails)
        ax.plot(values, chances, "--", color=BAYES_COLOUR, label="Posterior tails")
    level_line(ax, level)
    ax.set(xlabel=text(label), ylabel="Possibility", ylim=(0, 1.04))
    return places


def _is_whole(curve: Marginal) -> bool:
    """Whether a feature takes whole values only, and not those in between."""
    if not isinstance(curve, StepMarginal) or np.any(curve.values != np.round(curve.values)):
        return False
    return bool(np.all(curve.values[2::2] > curve.values[1:-1:2]))


def _outline(curve: Marginal, low: float, high: float) -> tuple[Array, Array]:
    """Return the values to draw between two ends, and the contour there."""
    if _is_whole(curve) and high - low <= MOST_STEMS:
        values = np.arange(np.ceil(low), high + 1 / 2)
    elif isinstance(curve, StepMarginal):
        shown = np.repeat((curve.values[1::2] >= low) & (curve.values[::2] <= high), 2)
        return np.clip(curve.values[shown], low, high), curve.contour[shown]
    else:
        values = np.union1d(np.linspace(low, high, 200), np.clip(curve.values, low, high))
    return values, curve.at(values)


def _draw_cells(ax: Any, surface: Any, levels: Array, shades: list[Any]) -> Any:
    """Draw a patch for each pair of values, since nothing lies between discrete ones."""
    from matplotlib.colors import from_levels_and_colors

    colours, norm = from_levels_and_colors([*levels, 1.0 + 1e-9], shades)
    heights = np.ma.masked_less(surface["contour"].to_numpy().T, levels[0])
    return ax.pcolormesh(
        surface["value_0"], surface["value_1"], heights, cmap=colours, norm=norm, shading="nearest"
    )


def _draw_surface(
    ax: Any, surface: Any, level: float, draws: list[Array] | None, count: int
) -> Array:
    from matplotlib.colors import to_rgba

    grids, heights = (surface["value_0"], surface["value_1"]), surface["contour"].to_numpy().T
    levels = np.union1d([level], [0.01, 0.25, 0.5, 0.75])
    shades = [to_rgba(IM_COLOUR, share) for share in np.linspace(0.08, 0.6, len(levels))]
    outline = np.empty((0, 2))
    if surface.attrs.get("discrete"):
        filled = _draw_cells(ax, surface, levels, shades)
    else:
        filled = ax.contourf(*grids, heights, [*levels, 1.0 + 1e-9], colors=shades)
        edge = ax.contour(*grids, heights, [level], colors=IM_COLOUR)
        ax.plot([], [], color=IM_COLOUR, label=f"α = {level:.3g}")
        outline = np.concatenate([outline, *edge.allsegs[0]])
    ax.figure.colorbar(filled, ax=ax, label="Possibility", format="%.2g")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if draws is not None:
        thinned = [d[:: -(-len(d) // MOST_SCATTERED)] for d in draws]
        ax.scatter(*thinned, s=3, color=BAYES_COLOUR, alpha=0.45, lw=0, label="Posterior draws")
    ax.plot(*surface["mle"].to_numpy(), "+", color="k", markersize=9, label="Estimate")
    labels = [text(label) for label in surface["feature"].to_numpy()]
    ax.set(xlabel=labels[0], ylabel=labels[1], **limits)
    return outline[np.linspace(0, len(outline), min(count, len(outline)), False).astype(int)]


def _draw_exact(ax: Any, places: Array, heights: Array, errors: Array) -> None:
    if places.shape[1] == 1:
        style = {"fmt": "o", "color": "k", "markersize": 3, "elinewidth": 1}
        ax.errorbar(places[:, 0], heights, 2 * errors, label="Exact ± 2 MC errors", **style)
        return
    ax.plot(*places.T, "o", color="k", markersize=3, label="Exact contour")
    for place, height in zip(places, heights, strict=True):
        ax.annotate(f"{height:.2f}", place, (3, 3), textcoords="offset points", fontsize="x-small")


def plot_necessity(
    idata: Any,
    feature: FeatureLike,
    *,
    side: str = "above",
    method: str = "joint",
    ci_prob: float | None = None,
    bayes: Any = None,
    random_seed: RandomSeed = None,
    ax: Any = None,
    model: Any = None,
) -> Any:
    """Plot the necessity and the possibility that a feature exceeds γ, against γ.

    Every γ at which the necessity is above the 1 - α line gives a supported claim. The chance
    that any of those claims is false is at most α.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    feature : str or expression
        As for `interval`.
    side : {"above", "below"}
        Whether the claims are ``feature > γ`` or ``feature < γ``.
    method, random_seed, model
        As for `necessity`.
    ci_prob : float, optional
        The marked level. By default, ``1 - alpha`` of the fit.
    bayes : optional
        A result of `pm.sample`, whose posterior probability of each claim is added.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    saved, above = Saved(idata), one_of("side", side, "above", "below") == "above"
    level = level_of(saved, ci_prob)
    draws = None if bayes is None else np.sort(_posterior_draws(saved, bayes, feature, model))
    label, curve = one_marginal(idata, feature, method, Access(model, random_seed))
    low, high = _window(curve, level)
    values = np.union1d(np.linspace(low, high, 200), curve.values[np.isfinite(curve.values)])
    if isinstance(curve, StepMarginal):
        ax = axes_or_new(ax)
        ax.xaxis.get_major_locator().set_params(integer=_is_whole(curve))
        values = np.union1d(values, np.nextafter(values, [[-np.inf], [np.inf]]))
    heights = curve.at(values)
    left, right = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    shown = (values >= low) & (values <= high)
    against, allowed = (left[shown], right[shown]) if above else (right[shown], left[shown])
    values = values[shown]
    ax = axes_or_new(ax)
    ax.plot(values, 1 - against, color=IM_COLOUR, label="Necessity")
    ax.plot(values, allowed, "-.", color=IM_COLOUR, label="Possibility")
    if draws is not None:
        below = np.searchsorted(draws, values) / len(draws)
        chance = 1 - below if above else below
        ax.plot(values, chance, "--", color=BAYES_COLOUR, label="Posterior probability")
    level_line(ax, 1 - level, "1 − α")
    claim = f"{text(label)} {'>' if above else '<'} γ"
    ax.set(xlabel="γ", ylabel=f"Support for {claim}", ylim=(-0.02, 1.04))
    add_legend(ax, loc="lower left" if above else "lower right")
    return ax
