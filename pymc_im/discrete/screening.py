"""Each replicate's height and slope in every cell, for far less than a climb in each.

As a change point moves, each observation's term takes only a few forms. So the terms are evaluated
in a few cells that show all those forms, and every cell's total is a running sum of their changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.discrete.cells import Cells
from pymc_im.engine.core.problem import Data, SimulationError
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.information import LOG_SPREAD
from pymc_im.engine.observed.probing import probe_points

LEAST_SAVING = 4  # terms are shared if this many times fewer cells show all their forms
MOST_FORMS = 16  # such cells, at most
MOST_READ = 5 * 10**7  # numbers in the table from which the forms are read
IMPOSSIBLE = -1e6  # what an impossible term counts, which leaves a running sum its digits
SLOPE_STEP = 1e-4  # of the differences for a slope, in standard deviations
CURVATURE_STEP = 1e-2  # of those for a curvature
AVERAGED = 2000  # numbers in the data sets whose mean gives the curvature

Terms = Callable[[Array], Array]
SLACK = 0.01  # how close a bound must come to the best height, where no gain is predicted
NEAR_CENTRE = 2.0  # a centre serves a cell if the data are there within this of their maximum
SERVED = 10  # doubtful cells for each coordinate, for a centre to repay its own evaluations
MOST_CENTRES = 24  # which bounds their cost
CANDIDATES = 64  # doubtful cells whose peaks are tried as centres


@dataclass(frozen=True)
class Screened:
    """`points` and `metric` are by cell. The others have a last axis for the data sets."""

    points: Array
    metric: Array
    heights: Array
    slopes: Array

    @classmethod
    def evaluated(cls, surface: Surface, rows: Array, points: Array, metric: Array) -> "Screened":
        """Evaluate each of these data sets in each cell."""
        heights, slopes = surface.with_gradient(
            points.repeat(len(rows), axis=0), np.tile(rows, len(points))
        )
        slopes = finite_or_zero(slopes).reshape(len(points), len(rows), points.shape[1]).mT
        return cls(points, metric, heights.reshape(len(points), len(rows)), slopes)


@dataclass(frozen=True)
class SharedTerms:
    """`changes` turns the terms in the cells `forms` into each cell's total less the last's."""

    cells: Cells
    points: Array
    forms: Array
    changes: sparse.csr_array

    @classmethod
    def found(cls, cells: Cells, points: Array) -> "SharedTerms | None":
        """`points` has one in each cell."""
        problem = cells.problem
        most = min(len(points) // LEAST_SAVING, MOST_FORMS)
        if not most or problem.penalty or len(points) * problem.cost.row_size > MOST_READ:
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
        free, problem = self.cells.free, self.cells.problem
        terms = self._terms_of(
            tuple(array[: 1 + AVERAGED // problem.cost.row_size] for array in raw)
        )
        steps, count = CURVATURE_STEP * np.diag(units)[free], np.count_nonzero(free)

        def total(move: Array | float) -> Array:
            return self._totals(self._terms(terms, point + move).mean(axis=1, keepdims=True))[:, 0]

        curvature, here = np.empty((len(self.points), count, count)), total(0.0)
        bends = [2 * here - total(step) - total(-step) for step in steps]
        for i, j in zip(*np.triu_indices(count), strict=True):
            move = steps[i] + steps[j]
            both = 4 * bends[i] if i == j else 2 * here - total(move) - total(-move)
            curvature[:, i, j] = curvature[:, j, i] = (both - bends[i] - bends[j]) / 2
        values, vectors = np.linalg.eigh(finite_or_zero(curvature) / CURVATURE_STEP**2)
        # Where nothing bends, a step has a moderate length.
        longest = np.where(
            problem.coordinates.logarithmic, 2 * LOG_SPREAD, 2 * (np.abs(point) + units)
        )
        least = np.diag((units / longest)[free] ** 2)
        stiffness = vectors * np.abs(values)[:, None] @ vectors.mT + least
        axes = np.diag(units)[:, free]
        return axes @ np.linalg.inv(stiffness) @ axes.T

    def heights(self, raw: Data, point: Array) -> Array:
        """Return one data set's log-likelihood in each cell."""
        return self._totals(self._terms(self._terms_of(raw), point))[:, 0]

    def screened(self, raw: Data, point: Array, metric: Array, units: Array) -> Screened:
        points = np.where(self.cells.free, point, self.points)
        return Screened(points, metric, *self.expansion(raw, point, units, np.s_[:]))

    def expansion(self, raw: Data, point: Array, units: Array, chosen: Any) -> tuple[Array, Array]:
        """Return the heights and slopes in the `chosen` cells."""
        free, terms = self.cells.free, self._terms_of(raw)
        here = self._terms(terms, point)
        heights = self._totals(here)[chosen]
        slopes = np.zeros((len(heights), len(free), here.shape[1]))
        for j in np.flatnonzero(free):
            step = SLOPE_STEP * units[j]
            change = self._terms(terms, point + step * (np.arange(len(free)) == j))
            slopes[:, j] = self._totals(np.subtract(change, here, out=change))[chosen] / step
        return np.where(heights < IMPOSSIBLE / 2, -np.inf, heights), slopes

    def _terms_of(self, raw: Data) -> Terms:
        terms = self.cells.problem.likelihood.by_element(raw)
        assert terms is not None
        return terms

    def _terms(self, terms: Terms, point: Array) -> Array:
        found = [terms(np.where(self.cells.free, point, form)).T for form in self.forms]
        table = np.concatenate(found, out=np.empty((self.changes.shape[1], found[0].shape[1])))
        if not np.isfinite(table.sum()) or table.min() < IMPOSSIBLE:
            table = np.fmin(np.fmax(table, IMPOSSIBLE), -IMPOSSIBLE)
        return table

    def _totals(self, terms: Array) -> Array:
        return np.cumsum(self.changes @ terms, axis=0)


def _fingerprints(cells: Cells, points: Array) -> Array | None:
    """Return a number for each term in each cell, which is equal only where the terms are."""
    problem, rng = cells.problem, np.random.default_rng(0)
    try:
        raw = problem.simulate(cells.mle, 2, rng)
    except SimulationError:
        return None
    terms = problem.likelihood.by_element(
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


def allowance(bound_factor: float, gains: Array) -> Array:
    """Bound what a climb gains, from what Newton's step predicts."""
    return np.full(gains.shape, np.inf) if np.isinf(bound_factor) else bound_factor * gains + SLACK


@dataclass(frozen=True)
class Centres:
    """Further points from which to bound the cells far from the truth.

    From the true θ such a cell has much to gain, so its bound is loose. Replicates resemble the
    data, so from near the data's own peak there it has little.
    """

    shared: SharedTerms
    units: Array
    groups: list[tuple[Array, Array, Array]]

    @classmethod
    def chosen(cls, shared: SharedTerms) -> "Centres":
        """Each group has a centre, the cells that it serves, and their metrics there."""
        cells, raw = shared.cells, shared.cells.problem.outcomes
        tops = cells.surface.value(shared.points)
        units = np.linalg.norm(cells.covariance_root, axis=1)
        deficits, gains = cells.max_log_likelihood - tops, tops - shared.heights(raw, cells.mle)
        # A deficit's variance is about twice its mean.
        is_doubtful = (gains > NEAR_CENTRE) & (gains / 2 + 2 * np.sqrt(2 * deficits) > deficits)
        least, groups = SERVED * (1 + cells.free.sum()), list[tuple[Array, Array, Array]]()
        if np.count_nonzero(is_doubtful) < least:
            return cls(shared, units, groups)
        candidates = np.random.default_rng(0).permutation(shared.points[is_doubtful])[:CANDIDATES]
        shortfalls = np.array([tops - shared.heights(raw, point) for point in candidates])
        serves = is_doubtful & (shortfalls < np.maximum(NEAR_CENTRE, deficits / 2))
        picked = list[int]()
        while len(picked) < MOST_CENTRES and (counts := serves.sum(axis=1)).max() >= least:
            picked.append(int(np.argmax(counts)))
            serves &= ~serves[picked[-1]]
        owners = np.argmin(np.r_[shortfalls[picked], [gains]], axis=0)
        for number, point in enumerate(candidates[picked]):
            own = np.flatnonzero(owners == number)
            groups.append((point, own, shared.metric(raw, point, units)[own]))
        return cls(shared, units, groups)

    def ceilings(self, raw: Data, bound_factor: float) -> Array:
        found = np.full((len(self.shared.points), len(raw[0]) if self.groups else 1), np.inf)
        for point, own, metric in self.groups if np.isfinite(bound_factor) else ():
            heights, slopes = self.shared.expansion(raw, point, self.units, own)
            gains = np.einsum("cjr,cjr->cr", slopes, metric @ slopes) / 2
            # The metric is that of the data, and a point may rule out what its cell allows.
            found[own] = np.where(
                np.isfinite(heights), heights + allowance(bound_factor, gains) + 1 / 2, np.inf
            )
        return found
