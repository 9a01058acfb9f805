"""Read the predictands' profiles against their distributions: as limits, or as whole contours."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.calibration.design import LARGEST_ROOT
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.core.p_values import SIDES
from pymc_im.engine.observed.profile import GRID_SIZE
from pymc_im.engine.prediction.rows import RowDistributions

NODES = np.array([0.5, 1.0, 1.5, 2.0, 2.6, 3.3, 4.2])  # roots at which a contour is fitted
NODE_GAP = 0.2  # how near those a fit must be; a cubic through them is right to about 0.01
OPEN_REACH = 2  # an open side has its last root from this many times as far out as any node


@dataclass(frozen=True)
class Limits:
    """The lower and the upper `ends` of every row, and which of them are `doubtful`."""

    ends: Array
    doubtful: Array


def limits(nulls: RowDistributions, level: float, tails: str) -> Limits:
    centres, count = nulls.solver.centres, len(nulls.solver.centres.numbers)
    # One more entry, at -1, serves the rows that are known.
    offsets, doubtful = np.zeros((2, count + 1)), np.zeros((2, count + 1), bool)
    if count:
        wanted = _critical_roots(nulls, level, tails)
        rows = np.flatnonzero(np.isfinite(wanted))
        # A biased estimate can lie outside its own interval.
        front = nulls.wilks.take(np.where(wanted[rows] < 0, (rows + count) % (2 * count), rows))
        front, found = nulls.solver.reach(front, np.abs(wanted[rows])), nulls.wilks.sides * np.inf
        found[rows] = front.offsets(np.abs(wanted[rows]))
        offsets[:, :count] = found.reshape(2, -1)
        doubtful[np.unravel_index(rows, (2, count))] = front.doubtful
    return Limits(centres.estimates + offsets[:, centres.entries], doubtful[:, centres.entries])


def _critical_roots(nulls: RowDistributions, level: float, tails: str) -> Array:
    ends = np.arange(len(nulls.wilks.sides))
    if tails == "likelihood":
        return nulls.critical(0, level, ends)
    wanted = np.full(len(ends), np.inf)
    for side, own in zip(SIDES, np.split(ends, 2), strict=True):
        if side in _sides(tails):
            wanted[own] = nulls.critical(side, level / len(_sides(tails)), own)
    return wanted


def _sides(tails: str) -> tuple[int, ...]:
    return {"likelihood": (0,), "equal": SIDES, "lower": SIDES[:1], "upper": SIDES[1:]}[tails]


def marginals(nulls: RowDistributions, tails: str) -> list[Marginal]:
    """Return every row's contour, with these `tails`."""
    centres, alpha = nulls.solver.centres, nulls.effort.alpha
    count, found = len(centres.numbers), []
    if count:
        wanted = _critical_roots(nulls, alpha, tails)
        stretch = np.max(wanted / -ndtri(alpha / 2), where=np.isfinite(wanted), initial=1)
        values, roots, doubtful = _profiles(nulls, np.minimum(NODES * stretch, LARGEST_ROOT))
        entries = np.arange(count).repeat(GRID_SIZE)
        # The distributions that were not asked for only frame a plot.
        normal = {0: 2 * ndtr(-np.abs(roots)), 1: ndtr(-roots), -1: ndtr(roots)}
        curves = {side: np.array([chances, 0 * chances]) for side, chances in normal.items()}
        for side in _sides(tails):
            curves[side] = np.reshape(
                nulls.chances(side, entries, roots.ravel()), (2, *roots.shape)
            )
        for k, (contour, error) in enumerate(curves[0].swapaxes(0, 1)):
            both = np.stack([curves[side][:, k] for side in SIDES], axis=1)
            edges, best = np.array([-np.inf, np.inf]), centres.values[k]
            marginal = Marginal(
                values[k], contour, edges, best, centres.units[k], stretch, doubtful[k], error, both
            )
            found.append(marginal.with_tails(tails))
    rows = zip(centres.entries, centres.estimates, strict=True)
    return [found[entry] if entry >= 0 else Marginal.constant(value) for entry, value in rows]


def _profiles(nulls: RowDistributions, nodes: Array) -> tuple[Array, Array, Array]:
    """Return a grid of values for each entry, the signed roots on it, and the doubts."""
    solver, count = nulls.solver, len(nulls.solver.centres.numbers)
    fronts = [solver.begun(nulls.wilks.entries, nulls.wilks.sides)]
    for node in nodes:
        fronts.append(solver.reach(fronts[-1], np.full(2 * count, node), NODE_GAP))
    table = np.array([[f.sides * f.lengths, -f.sides * f.roots, f.doubtful] for f in fronts])
    table = np.concatenate([table[:0:-1, :, :count], table[:, :, count:]])
    grids = np.empty((3, count, GRID_SIZE))
    for k, (offsets, roots, doubtful) in enumerate(table.T):
        far = OPEN_REACH * (np.abs(finite_or_zero(offsets)).max() + solver.centres.units[k])
        offsets = np.clip(offsets, -far, far)
        offsets, first = np.unique(offsets, return_index=True)
        # Each node gets as many grid points, and the best value is one of them.
        places = np.linspace(0, len(first) - 1, GRID_SIZE - 1)
        grid = np.sort(np.r_[0, np.interp(places, np.arange(len(first)), offsets)])
        curve = PchipInterpolator(offsets, roots[first])(grid) if len(first) > 1 else 0 * grid
        doubts = np.interp(grid, offsets, doubtful[first])
        grids[:, k] = solver.centres.values[k] + grid, curve, doubts
    return grids[0], grids[1], grids[2] > 0
