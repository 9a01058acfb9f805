"""A marginal contour on a grid, and its cuts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_im.engine.problem import Array

GRID_SIZE = 301


@dataclass(frozen=True)
class Marginal:
    """The contour of one feature.

    `limits` holds what the feature tends to beyond each end of the grid: the end of a cut that
    is still open there. `wilks` is the large-sample contour, which a saved result does not keep.
    """

    values: Array
    contour: Array
    limits: Array
    mle: float
    se: float
    xi: float
    wilks: "Marginal | None" = None

    @classmethod
    def constant(cls, value: float) -> "Marginal":
        return cls(
            np.full(GRID_SIZE, value), np.ones(GRID_SIZE), np.full(2, value), value, 0.0, 1.0
        )

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the hull of the values whose contour is above `alpha`."""
        lower, upper = hull(self.values, self.contour, alpha)
        return float(max(lower, self.limits[0])), float(min(upper, self.limits[1]))

    def at(self, values: Array) -> Array:
        """Interpolate the contour. Between the grid and a limit it keeps its last value."""
        inside = (values >= self.limits[0]) & (values <= self.limits[1])
        return np.where(inside, np.interp(values, self.values, self.contour), 0.0)


def hull(places: Array, contour: Array, alpha: float) -> tuple[float, float]:
    """Return the outermost crossings of `alpha`, infinite on a side that has none."""
    inside = np.flatnonzero(contour > alpha)
    if not inside.size:
        inside = np.array([np.argmax(contour)])
    # On this scale a contour is close to linear.
    depth = -ndtri(np.maximum(contour, 1e-300) / 2)
    ends = []
    for inner, step in ((inside[0], -1), (inside[-1], 1)):
        pair = [inner, inner + step]
        closed = 0 <= inner + step < len(places)
        ends.append(
            float(np.interp(-ndtri(alpha / 2), depth[pair], places[pair]))
            if closed
            else step * np.inf
        )
    return ends[0], ends[1]
