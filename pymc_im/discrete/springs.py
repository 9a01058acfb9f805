"""Maximise the observed likelihood with features kept within bounds, in many cells at once.

Springs pull each feature towards its bounds, so no equation is solved, and a bound that a cell
cannot reach does no harm. Wherever a climb ends, it is the exact maximum at the features' values
there.
"""

from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.discrete.cells import Cells
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.geometry.targets import Target
from pymc_im.engine.optimisers.ascent import ascend, maximise
from pymc_im.engine.optimisers.base import Optimum
from pymc_im.engine.optimisers.curvature import spanning_axes
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE

# Up to so many climbs are each checked under their own Hessian, which costs ten times as much.
MOST_CHECKED = 400
# To meet bounds, springs stiffen through these shares of a standard deviation.
WIDTHS = 1.0, 0.1, 0.01


@dataclass(frozen=True)
class Springs:
    """Each row has its own bounds, and a `widths` over which leaving them costs a half."""

    surface: Surface
    target: Target
    lower: Array
    upper: Array
    widths: Array

    def stretch(self, points: Array, rows: Array) -> Array:
        levels = self.target.levels(points)
        beyond = levels - np.clip(levels, self.lower[rows], self.upper[rows])
        return np.where(
            np.isinf(self.lower[rows]) & np.isinf(self.upper[rows]), 0, beyond / self.widths[rows]
        )

    def value(self, points: Array, rows: Array | None = None) -> Array:
        assert rows is not None
        values = self.surface.value(points) - np.sum(self.stretch(points, rows) ** 2, axis=1) / 2
        return np.where(np.isfinite(values), values, -np.inf)

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        assert rows is not None
        (values, slopes), stretch = self.surface.with_gradient(points), self.stretch(points, rows)
        values = values - np.sum(stretch**2, axis=1) / 2
        pull = (stretch / self.widths[rows])[:, None] @ finite_or_zero(self.target.jacobian(points))
        return np.where(np.isfinite(values), values, -np.inf), slopes - pull[:, 0]

    def rounding_error(self, points: Array, rows: Array | None = None) -> Array:
        return self.surface.rounding_error(points)

    def climbed(self, starts: Array, axes: Array) -> Optimum:
        """`axes` whiten the likelihood alone. The values include the springs' cost."""
        is_taut = self.stretch(starts, np.arange(len(starts))) != 0
        pulls = finite_or_zero(
            self.target.jacobian(starts) @ axes * (is_taut / self.widths)[..., None]
        )
        metric = (
            axes
            @ np.linalg.pinv(np.eye(axes.shape[2]) + pulls.mT @ pulls, hermitian=True)
            @ axes.mT
        )
        if len(starts) > MOST_CHECKED:
            return maximise(self, self.surface.box, starts, metric, tolerance=FULL_TOLERANCE)
        return ascend(self, self.surface.box, starts, spanning_axes(metric))


def spreads(target: Target, points: Array, axes: Array) -> Array:
    """Return each level's change over one standard deviation, at each point."""
    return np.linalg.norm(finite_or_zero(target.jacobian(points) @ axes), axis=2)


def bounded_maxima(
    cells: Cells, target: Target, starts: Array, axes: Array, lower: Array, upper: Array
) -> Optimum:
    """Return points that all but meet the bounds. None that does is higher than the value."""
    units = spreads(target, starts, axes)
    units, points = np.where(units > 0, np.minimum(units, target.spread), target.spread), starts
    for width in WIDTHS:
        best = Springs(cells.surface, target, lower, upper, width * units).climbed(points, axes)
        points = best.points
    return best
