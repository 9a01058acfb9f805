"""The Monte Carlo p-value, which is the contour at one point.

With k of M replicates at least as extreme as the data, (1 + k) / (1 + M) is a valid p-value for any
M. Counting ties in k errs wide.
"""

import numpy as np

from pymc_im.arrays import Array

# Statistics tie if they differ by less than this, relatively: 25 times the error of a full refit.
TIE = 1e-4


def tie_margin(statistic: Array | float) -> Array | float:
    """Return how far below `statistic` another still ties with it, given the refits' error."""
    return TIE * (1 + statistic)


def tie_count(statistics: Array, observed: float) -> int:
    return int(np.count_nonzero(np.abs(statistics - observed) <= tie_margin(observed)))


def contour_value(statistics: Array, observed: float) -> float:
    """Return the Monte Carlo contour (1 + k) / (1 + M), which is valid for any M."""
    return (1 + np.count_nonzero(statistics >= observed - tie_margin(observed))) / (
        1 + len(statistics)
    )


def collisions(statistics: Array, closeness: float = TIE) -> int:
    """Count the pairs of statistics that tie."""
    ordered = np.sort(statistics)
    reached = np.searchsorted(ordered, ordered + closeness * (1 + ordered))
    return int(np.sum(reached - np.arange(len(ordered)) - 1))
