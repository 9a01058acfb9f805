"""Common losses for `pymc_im.Loss`. Each maps residuals to losses, elementwise."""

from numbers import Real
from typing import Any

import pytensor.tensor as pt

from pymc_im.settings import probability

__all__ = ["huber", "quantile"]


def quantile(residual: Any, tau: float) -> Any:
    """Return the check loss, whose expectation is least at the `tau` quantile.

    Parameters
    ----------
    residual : tensor
        The outcome less its prediction.
    tau : float
        The quantile, strictly between 0 and 1.
    """
    residual, tau = pt.as_tensor(residual), probability("tau", tau)
    return residual * (pt.constant(tau, dtype="float64") - (residual < 0))


def huber(residual: Any, delta: float) -> Any:
    """Return Huber's loss, which bounds the influence of any one outcome.

    Parameters
    ----------
    residual : tensor
        The outcome less its prediction.
    delta : float
        The loss is half the squared residual up to this size, and linear beyond it.
    """
    if not isinstance(delta, Real) or not 0 < float(delta) < float("inf"):
        raise ValueError(f"`delta` must be a positive number, not {delta!r}.")
    size, limit = pt.abs(residual), pt.constant(delta, dtype="float64")
    return pt.switch(size <= limit, size**2 / 2, limit * (size - limit / 2))
