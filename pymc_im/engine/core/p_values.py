"""The Monte Carlo p-value: the one rule by which simulated statistics become a contour.

With k of M replicates at least as extreme as the data, (1 + k) / (1 + M) is a valid p-value for any
M. Ties count in k, and so does a failed refit, whose statistic is infinite. Both err wide.
"""

from typing import Any

import numpy as np

from pymc_im.arrays import Array, finite_or_zero

TIE = 1e-4  # statistics tie within this times 1 + |T|: 25 times the error of a full refit
NO_SIGN = 0.01  # a root this small is the refits' error, and its sign means nothing
SIDES = 1, -1  # the upper tail of the signed root, which gives the lower limit, and then the lower
ALL_SIDES = 0, *SIDES  # with that of the unsigned root


def towards(roots: Array, side: int) -> Array:
    """Return how far signed roots lie to one side, or for 0 to either. A failure lies to both."""
    sizes = np.where(np.abs(roots) < NO_SIGN, 0, side * roots if side else np.abs(roots))
    return np.where(np.isinf(roots), np.inf, sizes)


def tie_margin(statistic: Any, closeness: float = TIE) -> Any:
    """Return how far below `statistic` another still ties with it, given the refits' error."""
    return closeness * (1 + np.abs(statistic))


def exceedances(statistics: Array, observed: Any, margin: Any = None) -> Any:
    """Count the statistics that tie with or exceed each observed one."""
    least = observed - (tie_margin(finite_or_zero(observed)) if margin is None else margin)
    return len(statistics) - np.searchsorted(np.sort(statistics), least)


def monte_carlo_p_value(statistics: Array, observed: Any, margin: Any = None) -> Any:
    return (1 + exceedances(statistics, observed, margin)) / (1 + len(statistics))
