"""Upper and lower expectations, and decisions by them."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_im.arrays import Array
from pymc_im.concerns.ranges import unverified_bound
from pymc_im.engine.calibration.marginals import Marginal, StepMarginal
from pymc_im.engine.observed.identified import is_identified, whole_range
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.errors import warn
from pymc_im.expressions.features import Element, FeatureLike
from pymc_im.expressions.hypotheses import Reader
from pymc_im.queries.fitted import Fitted
from pymc_im.queries.projection import joint_marginal
from pymc_im.queries.supremum import Geometry
from pymc_im.queries.verified import Supremum

# Values less possible than this are left out of the integral.
NEGLIGIBLE = 1e-7
# A feature that is still possible this many spreads out has an infinite expectation.
HORIZON = 1e7
# A step of the integral covers at most this area, in spreads.
GREATEST_AREA = 4e-4
# Below this level the contour is extrapolated, so it should not decide an expectation: give
# more than this share of the area, or of the last if that is larger.
FAR_TAIL, TAIL_SHARE, LEAST_AREA = 1e-4, 0.05, 0.1
# The integrand is read at these steps first, in spreads, and a hair on each side of a jump.
FIRST_STEPS, HAIR = np.r_[np.linspace(0.125, 4, 32), 6, 9], 1e-9
# Each round goes on by these factors, or splits a step into so many at most.
GROWTH, MOST_SPLITS, ROUNDS = np.array([2, 5, 20, 100]), 8, 16
# From this far out, it is on a plateau if over that factor in distance it keeps this share.
PLATEAU_START, PLATEAU_FACTOR, PLATEAU_SHARE = 500, 20, 0.98
# A marginal whose grid ends with a contour above this does not close on that side.
DIED_AWAY = 2e-3


def upper_expectation(idata: Any, feature: FeatureLike, *, model: Any = None) -> float:
    """Compute the Choquet upper expectation of a feature under the joint IM.

    It is the mean, over α, of the feature's greatest value in the α-cut. So it bounds the
    feature's expectation under every probability distribution that the IM dominates.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    feature : str or expression
        A variable's name, a label as `summary` prints it, or a scalar PyTensor expression of the
        parameters. It may contain comparisons, as a 0-1 loss does.
    model : pymc.Model, optional
        The fitted model. By default, that of the enclosing ``with`` block.

    Returns
    -------
    float
        Infinite if the data do not bound the feature.
    """
    with quiet_numerics():
        fitted = Fitted.open(idata, model)
        return _choquet(fitted, fitted.features.scalar(feature), 1)


def lower_expectation(idata: Any, feature: FeatureLike, *, model: Any = None) -> float:
    """Compute the Choquet lower expectation: minus the upper expectation of minus the feature.

    It is at most the feature's expectation under any distribution that the IM dominates.

    Parameters
    ----------
    idata, feature, model
        As for `upper_expectation`.

    Returns
    -------
    float
    """
    with quiet_numerics():
        fitted = Fitted.open(idata, model)
        return _choquet(fitted, fitted.features.scalar(feature), -1)


def decide(idata: Any, losses: Mapping[Hashable, Any], *, model: Any = None) -> pd.DataFrame:
    """Rank actions by their upper expected loss.

    The first action has the least expected loss under the worst probability distribution that
    the joint IM dominates.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    losses : dict
        For each action, its loss: a feature as for `upper_expectation`, or a number.
    model : pymc.Model, optional
        The fitted model. By default, that of the enclosing ``with`` block.

    Returns
    -------
    pandas.DataFrame
        The ``lower`` and ``upper`` expected loss by action, best first.
    """
    if not isinstance(losses, Mapping) or not losses:
        raise TypeError("`losses` must be a dict from each action to its loss, with at least one.")
    with quiet_numerics():
        fitted = Fitted.open(idata, model)
        elements = [
            loss if isinstance(loss, int | float | np.number) else fitted.features.scalar(loss)
            for loss in losses.values()
        ]
        rows = [
            [_choquet(fitted, e, side) if isinstance(e, Element) else float(e) for side in (-1, 1)]
            for e in elements
        ]
    index = pd.Index(list(losses), name="action", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["lower", "upper"]).sort_values(
        ["upper", "lower"], kind="stable"
    )


def _choquet(fitted: Fitted, element: Element, side: int) -> float:
    """Integrate the possibility that the feature is beyond t, outwards from the peak."""
    if not is_identified(fitted.problem, element):
        return float(whole_range(fitted.problem, element)[int(side > 0)])
    if fitted.problem.coordinates.discrete:
        return _from_marginal(joint_marginal(fitted, element), side)
    reader = Reader(fitted.features)
    pieces = reader.pieces(element)
    features = [*reader.differences, *(piece for _, piece in pieces)]
    for feature in features:
        feature.require_continuous(fitted.estimate)
    geometry = Geometry(fitted.approximation, features)
    cells = [
        (len(reader.differences) + number, bounds)
        for number, (condition, _) in enumerate(pieces)
        for bounds in geometry.bounds(condition)
    ]
    chart, centre = fitted.estimate.surface.chart, geometry.estimate.centre[None]
    at_edge, near_edge = element(chart.to_z_limit(centre))[0], element(chart.to_z(centre))[0]
    origin = at_edge if np.isfinite(at_edge) else near_edge
    if not np.isfinite(origin):
        raise ValueError(
            f"{element.label} is not finite at the estimate, so it has no expectation."
        )
    seen = np.concatenate([piece(fitted.probes) for _, piece in pieces])
    changes = np.abs(seen - origin)[np.isfinite(seen) & (seen != origin)]
    if not changes.size and len(pieces) == 1 and not geometry.may_move(len(features) - 1):
        return float(origin)
    spread = float(np.median(changes)) if changes.size else 1.0
    supremum = Supremum(fitted.approximation)

    def beyond(steps: Array) -> Array:
        ranges = [
            (origin + t, np.inf) if side > 0 else (-np.inf, origin - t) for t in spread * steps
        ]
        rows = [{**bounds, number: ends} for ends in ranges for number, bounds in cells]
        heights = supremum(geometry.regions(rows), tries=2)
        return heights.reshape(len(steps), -1).max(axis=1)

    # A constant piece is a step, which is cheaper to name than to find.
    levels = [p(fitted.probes) for _, p in pieces]
    jumps = np.array([side * (v[0] - origin) / spread for v in levels if np.ptp(v) == 0])
    steps, heights = _trace(beyond, np.outer(jumps, [1 - HAIR, 1 + HAIR]).ravel())
    if supremum.doubtful:
        warn(unverified_bound(f"the expectation of {element.label}"))
    if heights[-1] > NEGLIGIBLE:
        return side * np.inf
    areas = np.diff(steps) * (heights[1:] + heights[:-1]) / 2
    if areas[heights[:-1] < FAR_TAIL].sum() > TAIL_SHARE * max(areas.sum(), LEAST_AREA):
        warn(
            f"The expectation of {element.label} rests on values whose contour is below "
            f"{FAR_TAIL:g}, where it is extrapolated, and may be infinite. Use a bounded loss, or "
            "an interval."
        )
    return float(origin + side * spread * areas.sum())


def _from_marginal(marginal: Marginal, side: int) -> float:
    """Integrate on the marginal's own grid."""
    values, contour = side * marginal.values[::side], marginal.contour[::side]
    beyond = np.maximum.accumulate(contour[::-1])[::-1]
    if np.isinf(marginal.limits[::side][1]) and beyond[-1] > DIED_AWAY:
        return side * np.inf
    kept = (values >= side * marginal.mle) & np.isfinite(values)
    values, beyond = np.r_[side * marginal.mle, values[kept]], np.r_[1, beyond[kept]]
    heights = beyond[1:] if isinstance(marginal, StepMarginal) else (beyond[1:] + beyond[:-1]) / 2
    return float(marginal.mle + side * np.diff(values) @ heights)


def _trace(beyond: Callable[[Array], Array], known: Array) -> tuple[Array, Array]:
    """Tabulate a decreasing function of t >= 0, finely enough for the trapezoid rule."""
    steps, heights = np.zeros(1), np.ones(1)
    wanted = np.r_[HAIR, FIRST_STEPS, known[known > 0]]
    for _ in range(ROUNDS):
        wanted = np.setdiff1d(wanted, steps)
        if not wanted.size:
            break
        order = np.argsort(np.r_[steps, wanted])
        steps, heights = np.r_[steps, wanted][order], np.r_[heights, beyond(wanted)][order]
        # What is possible further out is possible here, which also repairs a missed optimum.
        heights = np.maximum.accumulate(heights[::-1])[::-1]
        if heights[-1] > NEGLIGIBLE:
            earlier = np.interp(steps[-1] / PLATEAU_FACTOR, steps, heights)
            if steps[-1] > PLATEAU_START and heights[-1] > PLATEAU_SHARE * earlier:
                break  # a plateau, as beside a pole
            wanted = np.minimum(steps[-1] * GROWTH, HORIZON)
            continue
        allowed = GREATEST_AREA * max(1.0, np.trapezoid(heights, steps))
        splits = np.minimum(
            np.ceil(np.sqrt(-np.diff(heights) * np.diff(steps) / allowed)), MOST_SPLITS
        )
        parts = zip(steps[:-1], steps[1:], splits.astype(int), strict=True)
        wanted = np.concatenate([np.linspace(a, b, n + 1)[1:-1] for a, b, n in parts])
    return steps, heights
