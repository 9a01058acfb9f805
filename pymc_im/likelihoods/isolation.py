"""Keep an exception at one point, as from a user's Op or an Assert, from ending a whole batch."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from pymc_im.arrays import Array, joined
from pymc_im.engine.core.problem import DataSets, LogLikelihood


def tolerate(likelihood: LogLikelihood, error: Exception) -> None:
    """Keep the first error for the fit to report. A lack of memory is raised again."""
    if isinstance(error, MemoryError):
        raise error
    if not likelihood.errors:
        likelihood.errors.append(f"{type(error).__name__}: {error}")


def isolating_errors(
    method: Callable[[Any, Array, DataSets], Any],
) -> Callable[[Any, Array, DataSets], Any]:
    """Halve a batch until the rows that raise are alone, and give those NaN."""

    @wraps(method)
    def run(likelihood: LogLikelihood, z: Array, data: DataSets) -> Any:
        try:
            return method(likelihood, z, data)
        # A user's code may raise anything, and the search goes further afield than a sampler.
        except Exception as error:
            tolerate(likelihood, error)
        has_gradient = method.__name__ == "with_gradient"
        if len(z) <= 1:
            values = np.full(len(z), np.nan)
            return (values, np.full(z.shape, np.nan)) if has_gradient else values
        halves = np.split(np.arange(len(z)), [len(z) // 2])
        parts = [run(likelihood, z[half], data.take(half)) for half in halves]
        return joined(parts) if has_gradient else np.concatenate(parts)

    return run
