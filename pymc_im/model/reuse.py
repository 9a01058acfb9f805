"""Find fixed inputs that were built from an outcome, and so would not follow a replicate."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.compiler.graphs import is_random, plain
from pymc_im.compiler.program import evaluate
from pymc_im.model.data_checks import describe, fixed_inputs
from pymc_im.model.markers import LeftLimits, RightLimits, is_marked
from pymc_im.model.replacements import autoregression_call
from pymc_im.upstream.names import Kinds, op_name

COINCIDENCE_BITS = 16  # a match of an input with the outcome must be this unlikely by accident
LONGEST_LAG = 24  # two years of months
MOST_COLUMNS = 200  # in which lags are tried
SHORTEST_MATCH = 4  # in rows
PREFIX = 12  # rows that rule out nearly every candidate cheaply
COLLINEAR = 1e-10  # the rounding of a squared correlation of one
STEP_DECIMALS = 12  # to which the steps of a ramp are equal
BITS_PER_REAL = 6  # a measured value has two digits or more
DESIGN_DECIMALS = 3  # a limit that the design fixed has few


def reused_outcomes(observed: dict[Variable, np.ndarray], free: Sequence[Variable]) -> list[str]:
    """Return a warning for each observed variable that has such an input."""
    messages = []
    for rv, outcome in observed.items():
        if _limits_follow(rv, outcome):
            messages.append(
                f"The censoring or truncation limits of {rv.name} look built from its observed "
                "values. Replicates would keep those limits and come from another experiment, so "
                "the result is not calibrated. Give the limits that the design fixed for every "
                "row, or use pim.RandomCensored."
            )
            continue
        for variable, value in fixed_inputs(rv.owner.inputs, [*free, *observed]):
            source = next((other for other, data in observed.items() if _echoes(value, data)), None)
            if source is not None and not _is_limit(rv, variable):
                messages.append(
                    f"In the likelihood of {rv.name}, {describe(variable, value)} repeats the "
                    f"observed values of {source.name}, or a shift of them. It stays fixed while "
                    f"{source.name} is simulated, so replicates come from another experiment and "
                    f"the result is not calibrated. {_remedy(rv, outcome, free)}"
                )
                break
    return messages


def _remedy(rv: Variable, outcome: np.ndarray, free: Sequence[Variable]) -> str:
    for lags in range(1, LONGEST_LAG + 1):
        if call := autoregression_call(rv, outcome, free, lags):
            return (
                f"Replace {rv.name} with\n\n    {call}\n\nwhere `series` holds all "
                f"{len(outcome) + lags:,} values, with the first, which only served as inputs."
            )
    return "Use the observed variable itself as the input, or pm.AR for a lagged outcome."


def _limit_inputs(rv: Variable) -> list[Variable]:
    """Return the lower and upper limits of a censored or truncated variable."""
    name = op_name(rv.owner.op)
    limited = name.startswith((Kinds.Censored, Kinds.Truncated))
    return [v for v in rv.owner.inputs if hasattr(v.type, "dtype")][-2:] if limited else []


def _is_limit(rv: Variable, variable: Variable) -> bool:
    """Fixed censoring limits equal the outcome in each censored row, rightly."""
    return Kinds.Censored in op_name(rv.owner.op) and variable in set(ancestors(_limit_inputs(rv)))


def _limits_follow(rv: Variable, outcome: np.ndarray) -> bool:
    censored = Kinds.Censored in op_name(rv.owner.op)
    for graph in _limit_inputs(rv):
        if any(is_random(v) or is_marked(v, LeftLimits, RightLimits) for v in ancestors([graph])):
            continue
        limits = (
            np.broadcast_to(evaluate(*plain([graph], {}))[0], outcome.shape).ravel().astype(float)
        )
        values = outcome.ravel()
        hit = limits == values
        if not censored:
            if hit.any() and values[hit][0] != np.round(values[hit][0], DESIGN_DECIMALS):
                return True
            continue
        if np.all(limits == limits[0]) or not hit.any():
            continue
        if hit.all():
            return len(np.unique(limits)) > 2
        spared, gaps = limits[~hit], np.abs(limits - values)[~hit]
        # The rows that were not censored got a limit that only says so.
        one_distant = np.all(spared == spared[0]) and not np.any(limits[hit] == spared[0])
        if one_distant and (
            np.isinf(spared[0]) or len(np.unique(limits[hit])) > 1 or gaps.min() > np.ptp(values)
        ):
            return True
        ratios = spared / values[~hit]
        if len(np.unique(values[~hit])) > 2 and (
            np.allclose(gaps, gaps[0]) or np.allclose(ratios, ratios[0])
        ):
            return True
    return False


def _series(array: np.ndarray) -> list[np.ndarray]:
    array = np.squeeze(array).astype(float)
    if array.ndim != 2:
        return [array.ravel()]
    return [array.ravel(), *(array.T if array.shape[0] >= array.shape[1] else array)[:MOST_COLUMNS]]


def _echoes(fixed: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether a column of `fixed` is the outcome, lagged, moved or rescaled."""
    if fixed.size <= 2:
        return False
    # No part of an outcome says more than the whole, and a table of rare events says little.
    telling = [y for y in _series(outcome) if len(y) and _information(y) > COINCIDENCE_BITS]
    varied = [x for x in _series(fixed) if np.any(x != x[0])]
    return any(
        _matches(x, y) for y in telling for x in varied if abs(len(x) - len(y)) <= LONGEST_LAG
    )


def _matches(x: np.ndarray, y: np.ndarray) -> bool:
    for lag in range(-LONGEST_LAG, LONGEST_LAG + 1):
        a, b = x[max(lag, 0) :], y[max(-lag, 0) :]
        length = min(len(a), len(b))
        if length < max(SHORTEST_MATCH, len(y) // 2):
            continue
        if not _collinear(a[: min(length, PREFIX)], b[: min(length, PREFIX)]):
            continue
        a, b = a[:length], b[:length]
        if np.ptp(a) > 0 and _collinear(a, b) and _information(b) > COINCIDENCE_BITS:
            return True
    return False


def _collinear(a: np.ndarray, b: np.ndarray) -> bool:
    a, b = a - a[0], b - b[0]
    return bool((a @ b) ** 2 >= (1 - COLLINEAR) * (a @ a) * (b @ b))


def _information(values: np.ndarray) -> float:
    """Roughly, the bits needed to state the values by their steps; a ramp needs none."""
    bits = []
    for series in (values, np.diff(values).round(STEP_DECIMALS)):
        counts = np.unique(series, return_counts=True)[1]
        detail = 0 if np.all(series == np.round(series)) else BITS_PER_REAL * (len(counts) - 1)
        bits.append(detail - counts @ np.log2(counts / len(series)))
    return float(min(bits))
