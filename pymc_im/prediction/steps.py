"""Place a forecast's labels on the steps of the fitted series."""

import warnings

import numpy as np
import pandas as pd

from pymc_im.errors import listed

MOST_STEPS = 20_000  # of a forecast, as for any latents
EVEN = 1e-6  # numbers are evenly spaced to within this share of a step


def steps_through(dim: str, fitted: pd.Index, labels: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the labels of every step up to the last of `labels`, and the step of each of those.

    Labels that are no evenly spaced numbers or dates count one step each.
    """
    steps = _steps(fitted, labels)
    if steps is None:
        return labels, np.arange(len(labels))
    if np.any(steps < 0) or steps.max() >= MOST_STEPS:
        wrong = labels[(steps < 0) | (steps >= MOST_STEPS)]
        raise ValueError(
            f"`coords` gives {dim} the label {listed(map(str, wrong), 5)}, but the series ends "
            f"with {fitted[-2]} and {fitted[-1]}, and goes on in such steps, to a limit of "
            f"{MOST_STEPS:,}. Give labels that continue it."
        )
    every = np.full(steps.max() + 1, None, object)
    every[:] = [("step", k) for k in range(len(every))]
    every[steps] = labels
    return pd.Index(every, tupleize_cols=False), steps


def _steps(fitted: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Count from zero for the next step. A label between two steps gets -1."""
    if isinstance(fitted, pd.PeriodIndex) and labels.dtype == fitted.dtype:
        fitted, labels = pd.Index(fitted.asi8), pd.Index(labels.asi8)
    if isinstance(fitted, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex):
        # Either type that pandas returns for a frequency will do.
        with warnings.catch_warnings(action="ignore"):
            if len(fitted) < 3 or not (frequency := pd.infer_freq(fitted)):
                return None
        return pd.date_range(fitted[-1], labels.max(), freq=frequency)[1:].get_indexer(labels)
    if len(fitted) < 2 or any(own.dtype.kind not in "iuf" for own in (fitted, labels)):
        return None
    gaps = np.diff(fitted.to_numpy(float))
    if not gaps[0] or not np.allclose(gaps, gaps[0], EVEN, 0):
        return None
    steps = (labels.to_numpy(float) - fitted[-1]) / gaps.mean() - 1
    return np.where(np.isclose(steps, steps.round(), EVEN, EVEN), steps.round(), -1).astype(int)
