"""P-values and envelopes, from the ranks of the data among the replicates.

Entry 0 of each array is the data's. A refit that `failed` counts as more extreme than all.
"""

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.core.p_values import exceedances

ENVELOPE = 0.95  # the share of the replicates' whole curves that an envelope holds


def p_values(statistics: Array, failed: int, margin: float, two_sided: bool) -> Array:
    """Return each data set's p-value against the others. NaN ties with any value."""
    unknown = np.isnan(statistics)
    known = statistics[~unknown]
    # Each data set counts itself, which is the 1 of the Monte Carlo p-value.
    counts = exceedances(known, statistics, margin)
    if two_sided:
        counts = 2 * np.minimum(counts, exceedances(-known, -statistics, margin))
    shares = (counts + failed + unknown.sum()) / (len(statistics) + failed)
    return np.where(unknown, 1.0, np.minimum(shares, 1))


def combined(columns: list[Array], failed: int) -> Array:
    """Rank each data set's smallest p-value."""
    return columns[0] if len(columns) == 1 else p_values(-np.min(columns, axis=0), failed, 0, False)


def envelope(curves: Array) -> Array:
    """Return bounds for whole curves, from their largest distance in each side's own spread."""
    low, middle, high = np.nanquantile(
        curves, [(1 - ENVELOPE) / 2, 1 / 2, (1 + ENVELOPE) / 2], axis=0
    )
    spreads = np.array([low - middle - TINY, high - middle + TINY])
    distances = np.nanmax((curves - middle) / spreads[:, None], axis=(0, 2))
    return middle + np.nanquantile(distances, ENVELOPE, method="higher") * spreads
