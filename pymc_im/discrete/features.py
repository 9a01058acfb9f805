"""Features, where some coordinates are discrete."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array, evenly, finite_or_zero
from pymc_im.discrete.cells import Cells
from pymc_im.engine.geometry.constrained import maximise_constrained, onto_levels, tangent_metric
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.probing import COMPARED_AT, constraint_on, probe_points
from pymc_im.engine.optimisers.ascent import maximise
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE

TRIED_CELLS = 2000  # in which a feature is tried
TRIED_POINTS = 3  # at which it is tried in each
SAME_VALUE = 1e-12  # two values of a discrete feature are one if they differ by this share


@dataclass(frozen=True, kw_only=True)
class CellConstraint(Constraint):
    """One feature, which may change from cell to cell. If it `is_discrete`, it does only that."""

    follows_cell: bool
    is_discrete: bool

    @classmethod
    def probed(cls, cells: Cells, function: Feature) -> "CellConstraint":
        points = cells.branches.points
        points = points[evenly(len(points), TRIED_CELLS)]
        tried = np.where(cells.free, probe_points(cells, TRIED_POINTS)[:, None], points)
        values = function(tried.reshape(-1, cells.dimension)).reshape(TRIED_POINTS, -1)
        follows, moves = (
            bool(np.any(np.fmax.reduce(values, k) > np.fmin.reduce(values, k))) for k in (1, 0)
        )
        constraint = Constraint((function,), cells.chart, cells.scale, np.arange(0), np.ones(1))
        if moves:
            constraint = (curved_constraint if follows else _in_best_cell)(cells, [function])
        return cls(**vars(constraint), follows_cell=follows, is_discrete=not moves)

    @property
    def function(self) -> Feature:
        return self.features[0]

    @property
    def rank(self) -> int:
        return int(not self.is_discrete)

    def jacobian(self, points: Array) -> Array:
        return np.zeros(points[:, None].shape) if self.is_discrete else super().jacobian(points)


def curved_constraint(cells: Cells, functions: Sequence[Feature]) -> Constraint:
    """In other cells, features may rest on other coordinates and have other level sets."""
    constraint = _in_best_cell(cells, functions)
    changes = np.abs(
        constraint.values(probe_points(cells, COMPARED_AT)) - constraint.values(cells.mle[None])
    )
    spread = np.median(finite_or_zero(changes), axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    return replace(constraint, moving=np.flatnonzero(cells.free), normals=None, spread=spread)


def _in_best_cell(cells: Cells, functions: Sequence[Feature]) -> Constraint:
    pinned = [lambda z, f=f: f(np.where(cells.free, z, cells.mle)) for f in functions]
    return replace(constraint_on(cells, *pinned), features=tuple(functions))


@dataclass(frozen=True)
class Restriction:
    """A feature held, for each data set, at its value at that one's row of `points`; or nothing."""

    feature: CellConstraint | None = None
    points: Array | None = None
    tolerance: float = FULL_TOLERANCE

    @property
    def constraint(self) -> Constraint | None:
        return self.feature if self.feature and self.feature.rank else None

    def admitted(
        self, surface: Surface, rows: Array, points: Array, metric: Array
    ) -> tuple[Array, Array]:
        """Move points onto the constraint within their cells, and say which of them are on it."""
        if self.feature is None or self.points is None:
            return points, np.ones(len(points), bool)
        if self.constraint is None:
            values, wanted = np.split(self.feature.function(np.r_[points, self.points[rows]]), 2)
            return points, np.isclose(values, wanted, SAME_VALUE, 0)
        levels = self.constraint.levels(self.points[rows])
        return onto_levels(self.constraint, surface.box, points, levels, metric)

    def within(self, points: Array, metric: Array) -> Array:
        """Return the metric of the moves that keep to the constraint."""
        if self.constraint is None:
            return metric
        return tangent_metric(metric, np.nan_to_num(self.constraint.jacobian(points)))

    def climbed(
        self,
        surface: Surface,
        rows: Array,
        starts: Array,
        metric: Array,
        first: tuple[Array, Array] | None = None,
    ) -> Optimum:
        """Maximise these data sets, from admitted starts."""
        own = surface.fork(rows)
        if self.constraint is not None and self.constraint.normals is None:
            return maximise_constrained(own, self.constraint, starts, metric, self.tolerance)
        within = self.within(starts, metric)
        return maximise(own, starts, within, self.tolerance, first=first)


def keep_higher(best: Optimum, rows: Array, found: Optimum) -> None:
    """A row may come several times. Only regular maxima count, as for the data."""
    order = np.argsort(found.values)
    order = order[
        (found.status[order] < Status.INVALID) & (found.values > best.values[rows])[order]
    ]
    best.put(rows[order], found.take(order))
