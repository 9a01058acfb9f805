"""Each replicate's height and slope in every cell, for far less than a climb in each.

As a change point moves, each observation's term takes only a few forms. So the terms are evaluated
in a few cells that show all those forms, and every cell's total is a running sum of their changes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.discrete.cells import Cells
from pymc_im.engine.observed.axes import LOG_SPREAD
from pymc_im.engine.observed.probing import probe_points
from pymc_im.engine.problem import Data, SimulationError

# Terms are shared if this many times fewer cells show all forms, and no more than the second.
LEAST_SAVING, MOST_FORMS = 4, 16
# The forms are read from a table of at most so many numbers.
MOST_READ = 5 * 10**7
# An impossible term counts this much, which leaves a running sum its digits.
IMPOSSIBLE = -1e6
# Slopes and curvatures are differences over these shares of a standard deviation.
SLOPE_STEP, CURVATURE_STEP = 1e-4, 1e-2
# The curvature is that of the mean of so many data sets.
AVERAGED = 32

Terms = Callable[[Array], Array]


@dataclass(frozen=True)
class Screened:
    """`points` and `metric` are by cell. The others have a last axis for the data sets."""

    points: Array
    metric: Array
    heights: Array
    slopes: Array


@dataclass(frozen=True)
class SharedTerms:
    """Row c of `changes` turns the terms in the cells `forms` into cell c's total less the last's."""

    cells: Cells
    points: Array
    forms: Array
    changes: sparse.csr_array

    @classmethod
    def found(cls, cells: Cells, points: Array) -> "SharedTerms | None":
        """`points` has one in each cell."""
        problem = cells.surface.problem
        most = min(len(points) // LEAST_SAVING, MOST_FORMS)
        if not most or problem.is_penalised or len(points) * problem.row_size > MOST_READ:
            return None
        table = _fingerprints(cells, points)
        if table is None:
            return None
        sources, forms = np.full(table.shape, -1), list[int]()
        while (left := np.count_nonzero(sources < 0, axis=1)).any():
            if len(forms) == most:
                return None
            forms.append(int(np.argmax(left)))
            sources[(sources < 0) & (table == table[forms[-1]])] = len(forms) - 1
        width = table.shape[1]
        cell, term = np.nonzero(np.diff(sources, axis=0, prepend=-1))
        later = cell > 0
        gained, lost = sources[cell, term], sources[cell[later] - 1, term[later]]
        places = np.r_[cell, cell[later]], np.r_[gained * width + term, lost * width + term[later]]
        signs = np.r_[np.ones(len(gained)), -np.ones(len(lost))]
        changes = sparse.csr_array((signs, places), (len(points), len(forms) * width))
        return cls(cells, points, points[forms], changes)

    def metric(self, raw: Data, point: Array, units: Array) -> Array:
        """Return each cell's inverse curvature at the continuous coordinates of `point`."""
        free, problem = self.cells.free, self.cells.surface.problem
        terms = problem.by_element(tuple(array[:AVERAGED] for array in raw))
        assert terms is not None
        steps, count = CURVATURE_STEP * np.diag(units)[free], np.count_nonzero(free)

        def total(move: Array | float) -> Array:
            return self._totals(self._terms(terms, point + move).mean(axis=1, keepdims=True))[:, 0]

        curvature, here = np.empty((len(self.points), count, count)), total(0.0)
        bends = [2 * here - total(step) - total(-step) for step in steps]
        for i, j in zip(*np.triu_indices(count), strict=True):
            both = (
                4 * bends[i]
                if i == j
                else 2 * here - total(steps[i] + steps[j]) - total(-steps[i] - steps[j])
            )
            curvature[:, i, j] = curvature[:, j, i] = (both - bends[i] - bends[j]) / 2
        values, vectors = np.linalg.eigh(finite_or_zero(curvature) / CURVATURE_STEP**2)
        # Where nothing bends, a step has a moderate length.
        longest = np.where(problem.logarithmic, 2 * LOG_SPREAD, 2 * (np.abs(point) + units))
        stiffness = vectors * np.abs(values)[:, None] @ vectors.mT + np.diag(
            (units / longest)[free] ** 2
        )
        axes = np.diag(units)[:, free]
        return axes @ np.linalg.inv(stiffness) @ axes.T

    def screened(self, raw: Data, point: Array, metric: Array, units: Array) -> Screened:
        free, terms = self.cells.free, self.cells.surface.problem.by_element(raw)
        assert terms is not None
        here = self._terms(terms, point)
        slopes = np.zeros((len(self.points), len(free), here.shape[1]))
        for j in np.flatnonzero(free):
            step = SLOPE_STEP * units[j]
            change = self._terms(terms, point + step * (np.arange(len(free)) == j)) - here
            slopes[:, j] = self._totals(change / step)
        heights = self._totals(here)
        heights[heights < IMPOSSIBLE / 2] = -np.inf
        return Screened(np.where(free, point, self.points), metric, heights, slopes)

    def _terms(self, terms: Terms, point: Array) -> Array:
        found = [terms(np.where(self.cells.free, point, form)).T for form in self.forms]
        return np.fmin(np.fmax(np.concatenate(found), IMPOSSIBLE, order="C"), -IMPOSSIBLE)

    def _totals(self, terms: Array) -> Array:
        return np.cumsum(self.changes @ terms, axis=0)


def _fingerprints(cells: Cells, points: Array) -> Array | None:
    """Return a number for each term in each cell, which is equal only where the terms are."""
    problem, rng = cells.surface.problem, np.random.default_rng(0)
    try:
        raw = problem.simulate(cells.centre, 2, rng)
    except SimulationError:
        return None
    terms = problem.by_element(
        tuple(np.r_[a, b] for a, b in zip(raw, problem.outcomes, strict=True))
    )
    if terms is None:
        return None
    weights, probes = rng.uniform(1, 2, (2, 3, 1)), probe_points(cells, 2)
    table = []
    for point in points:
        found = np.fmax([terms(np.where(cells.free, probe, point)) for probe in probes], IMPOSSIBLE)
        table.append(np.sum(weights * np.minimum(found, -IMPOSSIBLE), axis=(0, 1)))
        # A size changes every term, so the search for its forms ends at once.
        if len(table) == MOST_FORMS + 1 and np.all(np.diff(table, axis=0) != 0):
            return None
    return np.array(table)
