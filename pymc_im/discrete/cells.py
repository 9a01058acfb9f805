"""The observed maximum in every cell.

1. Climb from many starts in a few cells, and from the best of those ends in all.
2. Keep a geometric grid only if the likelihood has one hill along it. Add grid values where that
   changes.
3. Give the best cells more starts. A cell's lower peaks are kept beside its highest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array, evenly
from pymc_im.discrete.lattice import MOST_CELLS, Axis, cells_of, find_axes, too_many
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.information import LOG_SPREAD, coordinate_units, gradient_is_right
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.search import (
    DISTINCT_HEIGHT,
    EQUAL_HEIGHT,
    PLAUSIBLE_DROP,
    SCATTERED_STARTS,
    finite_starts,
    scattered,
)
from pymc_im.engine.observed.survey import Survey
from pymc_im.engine.optimisers.ascent import ascend
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.curvature import measured_axes
from pymc_im.engine.stages import Stage, watcher
from pymc_im.errors import ModelError, listed

SAMPLED = 8  # cells that get many starts: first some of all kinds, and at last the best
NUDGE = 0.3  # moves the model's start, so that no two parameters are equal
GRID_REACH = 2**16  # a geometric grid ends so many times beyond its first plausible value
GRID_ROOTS = 0.0, 1.2, 2.8, 4.0  # roots at which the steps below hold; none are added beyond 4
GRID_STEPS = 0.15, 0.04, 0.04, 0.3  # the root's greatest change between grid values
DIP = 0.05  # a smaller one is the climbs' error, and no second hill
NEAR = 2.0  # cells within this of the highest show how far the discrete parameters range


@dataclass(frozen=True, kw_only=True)
class Cells(Estimate):
    """The estimate, and the *branches*: each cell's peaks, the highest of all first.

    Attributes
    ----------
    lattice
        The values at which the data were fitted.
    coarse
        Those at which a replicate is tried at first.
    spikes
        A point in each cell whose likelihood is unbounded.
    """

    lattice: list[Axis]
    coarse: list[Axis]
    branches: Optimum
    spikes: Array

    @cached_property
    def columns(self) -> list[int]:
        return [axis.index for axis in self.lattice]

    @cached_property
    def statistics(self) -> Array:
        """That of each branch's peak."""
        drops = self.max_log_likelihood - self.branches.values
        return np.where(drops > EQUAL_HEIGHT / 10, 2 * drops, 0.0)

    def axes_at(self, points: Array) -> Array:
        """Whiten the curvature in the continuous coordinates. A flat axis has a moderate length."""
        return _moderate_axes(self.surface, points, self.covariance_root[:, self.free])

    def corners(self, points: Array) -> Array:
        """Return copies of the points at the low ends of their runs, and then at the high ends."""
        both = np.array([points, points])
        for axis in self.lattice:
            places = axis.place(points[:, axis.index])
            own = points[:, axis.index] <= axis.highs[places]
            ends = [axis.lows[places], axis.highs[places]]
            both[..., axis.index] = np.where(own, ends, points[:, axis.index])
        return both


def find_cells(problem: Problem, extra_starts: Sequence[Array] = ()) -> tuple[Cells, bool]:
    """Return the estimate, and whether the search for it converged."""
    watcher().began(Stage.SEARCH)
    climber = _Climber(problem, np.array([*extra_starts, *problem.coordinates.starts]))
    coarse = find_axes(problem, climber.ordinary)
    ends = climber.first(cells_of(problem, coarse, climber.ordinary))
    for number, axis in enumerate(coarse):
        if axis.is_geometric:
            coarse[number] = _confirmed(problem, axis, ends)
            ends = climber.completed(ends, coarse)
    lattice = coarse
    while (finer := [_finer(axis, ends) for axis in lattice]) and _count(finer) > _count(lattice):
        lattice, ends = finer, climber.completed(ends, finer)
    is_spike = np.isin(ends.status, (Status.SPIKE, Status.NOISY))
    proper = ends.take(~is_spike & np.isfinite(ends.values))
    if not len(proper.values):
        raise ModelError(
            f"The likelihood is unbounded in {listed(problem.labels)} at every value of the "
            "discrete parameters: the model can reproduce the data exactly. Add data, or fix a "
            "scale."
        )
    branches = climber.with_lower_peaks(proper)
    cells = _as_estimate(climber, branches, lattice, coarse, ends.points[is_spike])
    return cells, bool(branches.status[0] == Status.CONVERGED)


def _count(lattice: Sequence[Axis]) -> int:
    return sum(len(axis.values) for axis in lattice)


def _highest_first(ends: Optimum) -> Optimum:
    return ends.highest_first(EQUAL_HEIGHT / 10)


class _Climber:
    def __init__(self, problem: Problem, starts: Array) -> None:
        self.problem, self.rng = problem, np.random.default_rng(0)
        self.surface = Surface(problem, Chart.identity(problem.dimension))
        self.columns = [discrete.index for discrete in problem.coordinates.discrete]
        self.free = ~np.isin(np.arange(problem.dimension), self.columns)
        self.pool = np.nan_to_num(starts)
        self.ordinary = self.pool[0] + NUDGE * self.free * self.rng.normal(size=len(self.free))
        self.axes = np.eye(problem.dimension)[:, self.free]

    def first(self, cells: Array) -> Optimum:
        some = cells[evenly(len(cells), 4 * SAMPLED)]
        given = self._moved(self.pool, some).reshape(-1, len(self.free))
        found = finite_starts(self.surface, np.r_[self.pool, given], self.rng)
        self.pool = found[np.sort(np.unique(found * self.free, axis=0, return_index=True)[1])]
        best = found[np.argmax(self.surface.value(found))]
        self.axes = np.diag(coordinate_units(self.surface, best))[:, self.free]
        plain = replace(self.surface, penalised=False)
        if self.problem.traits.has_gradient and not gradient_is_right(
            plain, best, self._square(self.axes)
        ):
            self.surface = replace(self.surface, use_differences=True)
        heights = self._heights(self._moved(self.pool, some)).max(axis=1)
        some = some[np.isfinite(heights)][:: 1 + np.count_nonzero(np.isfinite(heights)) // SAMPLED]
        ends = self._climbed(self._moved(self.pool, some).reshape(-1, len(self.free)))
        self._learn(ends)
        return self._from_pool(cells)

    def completed(self, ends: Optimum, lattice: Sequence[Axis]) -> Optimum:
        """Return an end for each cell of the lattice, climbing in those that have none."""
        cells = cells_of(self.problem, lattice, self.ordinary)
        known = {tuple(cell): row for row, cell in enumerate(ends.points[:, self.columns].tolist())}
        rows = np.array([known.get(tuple(cell), -1) for cell in cells[:, self.columns].tolist()])
        whole = ends.take(rows)
        if (new := np.flatnonzero(rows < 0)).size:
            self._learn(ends)
            whole.put(new, self._from_pool(cells[new]))
        return whole

    def with_lower_peaks(self, ends: Optimum) -> Optimum:
        ends = _highest_first(ends)
        best, axes = ends.points[:SAMPLED], _moderate_axes(self.surface, ends.points[:1], self.axes)
        starts = scattered(self.surface, best, self._square(axes[0]), SCATTERED_STARTS, self.rng)
        found = self._climbed(self._moved(starts, best).reshape(-1, len(self.free)))
        kept, heights = [], [[height] for height in ends.values[:SAMPLED]]
        plausible = found.values > ends.values[0] - PLAUSIBLE_DROP
        for row in np.flatnonzero(plausible & (found.status == Status.CONVERGED)):
            seen = heights[row // len(starts)]
            if np.abs(found.values[row] - np.array(seen)).min() > DISTINCT_HEIGHT:
                seen.append(found.values[row])
                kept.append(row)
        if kept and found.values[kept].max() > ends.values[0]:
            self._learn(found.take(np.array(kept)))
            ends.improve(np.arange(len(ends.values)), self._from_pool(ends.points))
        return _highest_first(Optimum.join([ends, found.take(np.array(kept, int))]))

    def _learn(self, ends: Optimum) -> None:
        """Add some ends to the starts: the best, and others of all heights."""
        ends = ends.take((ends.status == Status.CONVERGED) & np.isfinite(ends.values))
        if len(ends.values):
            ranks = np.unique(
                (np.linspace(0, 1, SAMPLED) ** 2 * (len(ends.values) - 1)).astype(int)
            )
            self.pool = np.r_[_highest_first(ends).points[ranks], self.pool[-2 * SAMPLED :]]

    def _square(self, axes: Array) -> Array:
        return axes @ np.eye(len(self.free))[self.free]

    def _moved(self, starts: Array, cells: Array) -> Array:
        return np.where(self.free, starts, cells[:, None])

    def _heights(self, trials: Array) -> Array:
        return self.surface.value(trials.reshape(-1, len(self.free))).reshape(trials.shape[:2])

    def _from_pool(self, cells: Array) -> Optimum:
        trials = self._moved(self.pool, cells)
        return self._climbed(
            trials[np.arange(len(cells)), np.argmax(self._heights(trials), axis=1)]
        )

    def _climbed(self, starts: Array) -> Optimum:
        return ascend(self.surface.for_climbs(len(starts)), starts, self.axes)


def _profile(axis: Axis, ends: Optimum) -> Array:
    """Return the root statistic at each of an axis's values."""
    heights, proper = np.full(len(axis.values), -np.inf), ends.status < Status.SPIKE
    np.maximum.at(heights, axis.place(ends.points[proper, axis.index]), ends.values[proper])
    return np.sqrt(2 * (heights.max() - heights))


def _confirmed(problem: Problem, axis: Axis, ends: Optimum) -> Axis:
    """Cut a geometric grid to length; or list all values, unless the likelihood is one hill."""
    roots, lower = _profile(axis, ends), axis.discrete.lower
    first = axis.values[np.argmax(roots**2 < 2 * PLAUSIBLE_DROP)]
    kept = axis.values - lower <= GRID_REACH * max(first - lower, 1)
    squares = roots[kept] ** 2
    hill = np.maximum(np.minimum.accumulate(squares), np.minimum.accumulate(squares[::-1])[::-1])
    if not np.any(squares > hill + DIP):
        return Axis.at(axis.discrete, axis.values[kept], is_geometric=True)
    if axis.discrete.upper - lower > MOST_CELLS:
        raise too_many(problem, f"{axis.discrete.upper - lower + 1:,.0f}".replace("inf", "endless"))
    return axis.in_full()


def _finer(axis: Axis, ends: Optimum) -> Axis:
    if not axis.is_geometric:
        return axis
    roots = _profile(axis, ends)
    inner, rise = np.minimum(roots[1:], roots[:-1]), np.abs(np.diff(roots))
    wanted = (inner < GRID_ROOTS[-1]) & (rise > np.interp(inner, GRID_ROOTS, GRID_STEPS))
    # The peak is found exactly, unless it is at the end of a geometric grid that has none.
    if roots[-1] ** 2 > 2 * EQUAL_HEIGHT or axis.values[-1] == axis.discrete.upper:
        best = int(np.argmin(roots))
        wanted[max(best - 1, 0) : best + 1] = True
    middles = np.floor((axis.values[1:] + axis.values[:-1]) / 2)[wanted]
    return Axis.at(axis.discrete, np.union1d(axis.values, middles), is_geometric=True)


def _moderate_axes(surface: Surface, points: Array, axes: Array) -> Array:
    units = np.linalg.norm(axes, axis=1) + (~axes.any(axis=1))
    longest = np.where(surface.logarithmic, LOG_SPREAD, np.abs(points) + units)
    guesses, rows = np.broadcast_to(axes, (len(points), *axes.shape)), np.zeros(len(points), int)
    # A curvature of one beside the trust region's leaves an ordinary axis all but as it is.
    return measured_axes(surface, points, guesses, 2 * longest, rows)


def _as_estimate(
    climber: _Climber, branches: Optimum, lattice: list[Axis], coarse: list[Axis], spikes: Array
) -> Cells:
    surface, centre, top = climber.surface, branches.points[0], float(branches.values.max())
    plausible = branches.take(branches.values > top - PLAUSIBLE_DROP)
    axes, infinite = np.zeros((len(centre), len(centre))), np.zeros(len(centre), bool)
    axes[:, climber.free] = _moderate_axes(surface, centre[None], climber.axes)[0]
    near = branches.points[branches.values > top - NEAR]
    for axis in lattice:
        step = np.median(np.diff(axis.values)) if axis.is_threshold and len(axis.values) > 1 else 1
        distances = np.abs(near[:, axis.index] - centre[axis.index])
        axes[axis.index, axis.index] = max(np.median(distances), step)
        is_endless = axis.is_geometric and np.isinf(axis.discrete.upper)
        infinite[axis.index] = is_endless and _profile(axis, branches)[-1] ** 2 < 2 * EQUAL_HEIGHT
    nowhere = np.empty((0, len(centre)))
    maxima = KnownMaxima(surface, centre[None], top, axes, nowhere, plausible, False, True, False)
    # One distribution may serve a whole profile only if every plausible cell has a proper peak.
    deviations = np.linalg.norm(_moderate_axes(surface, near, climber.axes), axis=2)
    regular = np.all(deviations[:, surface.logarithmic] < LOG_SPREAD) and not infinite.any()
    parts = surface, centre, top, axes, bool(regular), infinite, nowhere, Survey(maxima)
    cells = Cells(*parts, lattice=lattice, coarse=coarse, branches=branches, spikes=spikes)
    return replace(cells, surface=cells.scaled().surface)
