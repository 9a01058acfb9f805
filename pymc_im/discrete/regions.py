"""The supremum of the joint contour over regions, where some parameters are discrete."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.discrete.bounded import bounded_maxima
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.envelope import Envelope
from pymc_im.discrete.features import CellConstraint, curved_constraint
from pymc_im.discrete.joint import CellApproximation
from pymc_im.discrete.lattice import Axis
from pymc_im.discrete.steps import Steps
from pymc_im.engine.calibration.design import SMALLEST_CONTOUR
from pymc_im.engine.calibration.marginals import Marginal, as_marginal
from pymc_im.engine.geometry.constraints import Feature
from pymc_im.engine.logic import NEGATIVE, POSITIVE, Formula, clauses, holds
from pymc_im.engine.observed.probing import probe_points
from pymc_im.engine.observed.tracing.path import MAX_ROOT
from pymc_im.engine.optimisers.base import Status

FAINT = 1e-5  # a cell whose peak has a lower contour is not climbed in
NEGLIGIBLE = 2e-3  # a smaller doubt is not reported
HAIR = 1e-12  # the share of its size by which a threshold is tried beside a value that matters
SURFACE_SIZE = 31  # values of a continuous feature in a pair's contour
SURFACE_EDGE = 0.004  # the lowest contour that they reach
SURFACE_CLIMBS = 60_000  # at most, over its grid and the best cells


def cell_possibility(
    approximation: CellApproximation, features: Sequence[Feature], formula: Formula
) -> tuple[float, bool]:
    """Return the possibility of a formula, and whether it is only an upper bound."""
    cells = approximation.cells
    starts, ceilings, is_peak = _candidates(approximation, features)
    values = np.array([feature(starts) for feature in features])
    moved = [np.where(cells.free, probe, starts) for probe in probe_points(cells, 2)]
    is_fixed = np.all(
        [np.array([f(points) for f in features]) == values for points in moved], axis=0
    )
    best, cases = 0.0, []
    for clause in clauses(formula):
        bounds = np.outer([-np.inf, np.inf], np.ones(len(features)))
        met = np.ones(values.shape, bool)
        for k, allowed in clause:
            bounds[:, k] = -np.inf if allowed & NEGATIVE else 0, np.inf if allowed & POSITIVE else 0
            met[k] = holds(values[k], allowed)
        best = max(best, ceilings[met.all(axis=0) & is_peak].max(initial=0))
        cases.append((np.all(met | ~is_fixed, axis=0), bounds))
    doubtful = False
    for is_open, bounds in cases:
        rows = np.flatnonzero(is_open & (ceilings > max(best, FAINT)))
        if rows.size:
            lower, upper = np.where(is_fixed.T[rows], [[[-np.inf]], [[np.inf]]], bounds[:, None])
            heights, is_sound = _highest(approximation, features, starts[rows], lower, upper)
            best = max(best, heights[is_sound].max(initial=0))
            bound = ceilings[rows][~is_sound].max(initial=0)
            best, doubtful = max(best, bound), doubtful or bound > best + NEGLIGIBLE
    return float(best), bool(doubtful)


def _highest(
    approximation: CellApproximation,
    features: Sequence[Feature],
    starts: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """Return the contour at each row's maximum within its bounds, and whether that was found."""
    cells = approximation.cells
    found = bounded_maxima(
        cells, curved_constraint(cells, features), starts, cells.axes_at(starts), lower, upper
    )
    heights = approximation.read(found.points, cells.statistic(found.points, found.values))
    return heights, np.isin(found.status, (Status.CONVERGED, Status.BOUNDARY, Status.INVALID))


def _candidates(
    approximation: CellApproximation, features: Sequence[Feature]
) -> tuple[Array, Array, Array]:
    """Return the peaks, and copies of them at the values between cells that a feature tells apart.

    Each has a bound on its contour, and a mark if that is attained.
    """
    cells = approximation.cells
    points = np.r_[cells.branches.points, cells.spikes]
    heights = np.r_[
        approximation.read(cells.branches.points, cells.statistics), np.ones(len(cells.spikes))
    ]
    is_peak = np.ones(len(points), bool)
    for axis in cells.lattice:
        if not axis.is_geometric and np.array_equal(axis.lows, axis.highs):
            continue
        values = _telling_values(cells, axis, features)
        runs, places = axis.place(values), axis.place(points[:, axis.index])
        # A value in a gap starts from the grid values on both sides, and the higher bounds it.
        row, column = np.nonzero(
            (places[:, None] == runs) | axis.is_geometric & (places[:, None] == runs + 1)
        )
        others = points[row]
        others[:, axis.index] = values[column]
        before, after = (cells.surface.value(x) for x in (points[row], others))
        kept = cells.problem.coordinates.allows(others) & (axis.is_geometric | (before == after))
        points, heights = np.r_[points, others[kept]], np.r_[heights, heights[row][kept]]
        is_peak = np.r_[is_peak, (is_peak[row] & (not axis.is_geometric))[kept]]
    return points, heights, is_peak


def _telling_values(cells: Cells, axis: Axis, features: Sequence[Feature]) -> Array:
    """Return the ends of the runs, and each value at which a feature would be zero if linear."""
    pair = np.array([cells.mle, cells.mle + np.eye(cells.dimension)[axis.index]])
    heights = np.array([feature(pair) for feature in features]).T
    roots = pair[0, axis.index] - heights[0] / (heights[1] - heights[0])
    if not np.isfinite(roots).any():
        return np.empty(0)
    values = np.r_[roots, *(() if axis.is_geometric else (axis.lows, axis.highs))]
    values = values[np.isfinite(values)]
    if axis.is_threshold:
        # A root is also tried as it was typed, without the rounding of its slope.
        typed = [float(f"{value:.10g}") for value in roots[np.isfinite(roots)]]
        values = np.outer(np.r_[values, typed], [1 - HAIR, 1, 1 + HAIR]) + [-HAIR, 0, HAIR]
    else:
        values = np.add.outer(np.round(values), [-1, 0, 1])
    return np.unique(np.clip(values, axis.discrete.lower, axis.discrete.upper))


def joint_cell_marginal(
    approximation: CellApproximation, feature: CellConstraint, alpha: float
) -> Marginal:
    """Maximise the joint contour at each value of a feature."""
    cells = approximation.cells
    if feature.is_discrete:
        steps = Steps.of(cells, feature)
        table = np.zeros((6, len(steps.values)))
        places = np.searchsorted(steps.values, feature.function(cells.branches.points))
        np.maximum.at(table[0], places, approximation.read(cells.branches.points, cells.statistics))
        return replace(steps.marginal(table, alpha), tails=None)
    factor = approximation.null.xi(np.zeros((1, cells.dimension)), SMALLEST_CONTOUR)[0]
    profile = Envelope(
        cells, feature, max(MAX_ROOT, factor * np.sqrt(chdtri(cells.dimension, SMALLEST_CONTOUR)))
    )
    return as_marginal(
        profile, approximation.read(profile.between(profile.levels), profile.roots**2), alpha
    )


def cell_surface(
    approximation: CellApproximation, elements: Sequence[Feature], alpha: float
) -> tuple[list[Array], Array, int]:
    """Maximise the joint contour over two features' grids. Also count the discrete ones."""
    cells = approximation.cells
    features = [CellConstraint.probed(approximation.cells, e) for e in elements]
    heights = approximation.read(cells.branches.points, cells.statistics)
    peaks, heights = cells.branches.points[heights > SURFACE_EDGE], heights[heights > SURFACE_EDGE]
    grids, smooth = [], [k for k, feature in enumerate(features) if not feature.is_discrete]
    for feature in features:
        marginal = joint_cell_marginal(approximation, feature, alpha)
        inside = marginal.values[(marginal.contour > SURFACE_EDGE) & np.isfinite(marginal.values)]
        even = inside[np.linspace(0, len(inside) - 1, SURFACE_SIZE).astype(int)]
        grids.append(np.unique(_filled(feature, cells, peaks) if feature.is_discrete else even))
    shape = [len(grid) if k in smooth else 1 for k, grid in enumerate(grids)]
    peaks = peaks[: SURFACE_CLIMBS // int(np.prod(shape))]
    owner, *places = np.indices((len(peaks), *shape)).reshape(3, -1)
    heights = heights[owner]
    for k in {0, 1} - set(smooth):
        places[k] = np.searchsorted(grids[k], elements[k](peaks))[owner]
    if smooth:
        levels = np.stack([grids[k][places[k]] for k in smooth], axis=1)
        heights = _highest(
            approximation, [elements[k] for k in smooth], peaks[owner], levels, levels
        )[0]
    contour = np.zeros([len(grid) for grid in grids])
    np.maximum.at(contour, tuple(places), heights)
    return grids, contour, len(features) - len(smooth)


def _filled(feature: CellConstraint, cells: Cells, peaks: Array) -> Array:
    """Return a discrete feature's values from just below its least at the peaks to just above."""
    values, own = np.unique(feature.function(cells.branches.points)), feature.function(peaks)
    first, last = np.searchsorted(values, [own.min(), own.max()])
    return values[max(first - 1, 0) : last + 2]
