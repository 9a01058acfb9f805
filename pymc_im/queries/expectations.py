"""Upper and lower expectations, and decisions by them."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_im.concerns.ranges import unverified_bound
from pymc_im.engine.logic import Formula
from pymc_im.engine.observed.identification import is_identified, whole_range
from pymc_im.errors import warn
from pymc_im.expressions.features import Element, FeatureLike
from pymc_im.expressions.hypotheses import Reader
from pymc_im.inference.expectations import FAR_TAIL
from pymc_im.inference.front import Integrand
from pymc_im.queries.fitted import Access, Fitted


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
    with Access(model).opened(idata) as fitted:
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
    with Access(model).opened(idata) as fitted:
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
    with Access(model).opened(idata) as fitted:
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
    if not is_identified(fitted.problem, element):
        return float(whole_range(fitted.problem, element)[int(side > 0)])

    def read() -> tuple[list[Element], list[tuple[Formula, Element]]]:
        reader = Reader(fitted.features)
        pieces = reader.pieces(element)
        for feature in (*reader.differences, *(piece for _, piece in pieces)):
            feature.require_continuous(fitted.estimate)
        return reader.differences, pieces

    integrand = Integrand(element, read, partial(fitted.joint_marginal, element))
    found = fitted.fit.expectation(fitted.im, integrand, side)
    if np.isnan(found.value):
        raise ValueError(
            f"{element.label} is not finite at the estimate, so it has no expectation."
        )
    if found.is_doubtful:
        warn(unverified_bound(f"the expectation of {element.label}"))
    if found.is_extrapolated:
        warn(
            f"The expectation of {element.label} rests on values whose contour is below "
            f"{FAR_TAIL:g}, where it is extrapolated, and may be infinite. Use a bounded loss, or "
            "an interval."
        )
    return found.value
