"""The joint contour and the draws, where some parameters are discrete."""

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array, evenly, in_batches, unit_vectors
from pymc_im.discrete.cells import Cells
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.replicates.requests import requests_at
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Approximation, State
from pymc_im.families.joint_design import raised, spread_levels
from pymc_im.families.likelihood import LOWEST_DRAW, history, peaks_above, saved_null

DESIGN_POINTS = 32  # design points, beside the one at the estimate
BUDGET = 2  # the multiple of `replicates` that they share
FIRST_SHARE = 4  # the one at the estimate has this many times fewer than `replicates`
MOST_SIMULATED = 100  # cells that get all replicates each, where no parameter is continuous
FAINT = 1e-4  # a cell with a lower contour gets none
CELL_DRAW_CAP = 4.0  # times its large-sample distance; short, as a cell may leave a parameter free
DRAW_PRECISION = 0.01  # the relative error of a draw's distance
BATCH_NUMBERS = 2**22  # in a batch of draws that choose among their branches


class CellApproximation(Approximation):
    """The likelihood ratio, read against distributions simulated in many cells, and blended."""

    def __init__(self, cells: Cells, null: NullDistribution, state: State) -> None:
        self.estimate = self.cells = cells
        self.null, self.state = null, state

    def positions(self, points: Array) -> Array:
        """A parameter that its cell leaves free can be any distance away, and a size too."""
        return np.arcsinh(self.cells.whitened(points))

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return -self.cells.statistic(points) / 2

    def contour(self, points: Array) -> Array:
        return self.read(points, self.cells.statistic(points))

    def read(self, points: Array, statistics: Array) -> Array:
        """Return the contour of points that have these statistics."""
        return self.null.survival(
            self.positions(points), np.where(statistics > 1e-3, statistics, 0)
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points, capped = self.at_levels(rng.uniform(LOWEST_DRAW, 1, count), rng)
        lows, highs = np.where(np.isfinite(ends := self.cells.corners(points)), ends, points)
        for axis in self.cells.lattice:
            own = rng.uniform(lows[:, axis.index], highs[:, axis.index])
            points[:, axis.index] = own if axis.is_threshold else np.round(own)
        return points, capped

    def at_levels(self, levels: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a random point at each level of the contour, and which were capped on the way."""
        cells, freedom = self.cells, int(self.cells.free.sum())
        heights = self.read(cells.branches.points, cells.statistics)
        heights[0] = 1
        peaks = cells.branches.points[heights > levels.min()]
        heights = heights[heights > levels.min()]
        squares = chdtri(max(freedom, 1), heights)
        parts = in_batches(len(levels), len(heights), BATCH_NUMBERS)
        chosen = np.concatenate([peaks_above(squares, levels[k], freedom, rng) for k in parts])
        origins = peaks[chosen]
        if not freedom:
            return origins, np.zeros(len(levels), bool)
        used, places = np.unique(chosen, return_inverse=True)
        whitened = unit_vectors(rng.normal(size=(len(levels), freedom)))
        directions = (cells.axes_at(peaks[used])[places] @ whitened[..., None])[..., 0]
        inner, outer = (chdtri(freedom, x) for x in (heights[chosen], levels))

        def excess(lengths: Array, rows: Array) -> Array:
            points = origins[rows] + lengths[:, None] * directions[rows]
            reached = chdtri(freedom, self.contour(points))
            return np.log(np.maximum(reached - inner[rows], 0) / (outer - inner)[rows]) / 2

        longest = CELL_DRAW_CAP * np.sqrt(np.maximum(outer, 1))
        lengths, capped = find_crossing(
            excess, np.sqrt(outer - inner), longest=longest, tolerance=DRAW_PRECISION
        )
        return origins + lengths[:, None] * directions, capped


def tuned(
    cells: Cells, alpha: float, replicates: int, seed: np.random.SeedSequence
) -> Procedure[CellApproximation]:
    rough = CellApproximation(cells, NullDistribution.chi_square(cells.dimension), {})
    design = list[DesignPoint]()

    def simulated(points: Array, size: int) -> Procedure[list[DesignPoint]]:
        observed = cells.statistic(points)
        outcomes = yield requests_at(points, size, seed, observed=observed)
        return list(
            map(DesignPoint, rough.positions(points), (o.statistics for o in outcomes), observed)
        )

    if replicates:
        design = yield from simulated(cells.mle[None], -(-replicates // FIRST_SHARE))
        rough.null = NullDistribution.from_design(design, cells.dimension, pool=True)
        if cells.free.any():
            levels = spread_levels(DESIGN_POINTS)
            points = rough.at_levels(levels, np.random.default_rng(0))[0]
            size = -(-BUDGET * replicates // DESIGN_POINTS)
        else:
            points, size = cells.branches.points[1:], replicates
            points = points[rough.read(points, cells.statistics[1:]) > FAINT]
            points = points[evenly(len(points), MOST_SIMULATED)]
        design += (yield from simulated(points, size)) if len(points) else []
    null = NullDistribution.from_design(design, cells.dimension, pool=False)
    if cells.free.any():
        null = raised(design, null, replicates)
    return CellApproximation(cells, null, saved_null(null) | history(design, null, alpha))
