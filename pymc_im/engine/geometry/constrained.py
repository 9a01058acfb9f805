"""Maximise a replicate's likelihood with some features fixed.

Steps stay in the tangent space of the level set. If that set is curved, each trial point is
projected back onto it, as in the reduced-gradient method. A set may curl away from that space, so a
climb that has not converged goes on from a new tangent.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array, dot, finite_or_zero, times
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.optimisers.base import SHORT_RUN, Box, Objective, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs

PINNED = 1e-14  # a coordinate with less of its variance left is fixed, and must not creep
ON_LEVEL = 1e-8  # the share of the feature's spread for which a projection aims
ROUNDING = 1e-13  # the relative error of a level
ARRIVED = 100  # a projection within this many times its aim has arrived
BROYDEN_STEPS = 25  # it takes a handful if it arrives at all
DAMPING = 4  # a step that fails is this many times shorter
LEAST_DAMPING = 1e-3  # one that has shrunk to this share gives up
ROUGH = 1e-5  # a climb with a greater tolerance needs no precise projection
ROUGH_SHARE = 0.05  # of that tolerance, for which it then aims
LEAST_EFFECT = 0.15  # less of a feature's variance may soon be none, as for x in √(x² + y²)
FIRST_LEG = 5  # the first two legs of a climb get this many times fewer evaluations than the last


def maximise_constrained(
    surface: Surface,
    constraint: Constraint,
    starts: Array,
    metric: Array,
    tolerance: float,
    first: tuple[Array, Array] | None = None,
) -> Optimum:
    """Maximise each row on the curved level set through its start, where it is `first`."""
    levels, limit = constraint.levels(starts), SHORT_RUN.evaluations(starts.shape[1])
    best = _one_leg(
        surface, constraint, levels, starts, metric, tolerance, limit // FIRST_LEG, first
    )
    for evaluations in (limit // FIRST_LEG, limit):
        rows = np.flatnonzero((best.status != Status.CONVERGED) & np.isfinite(best.values))
        if not rows.size:
            break
        own = surface.fork(rows)
        leg = _one_leg(
            own, constraint, levels[rows], best.points[rows], metric[rows], tolerance, evaluations
        )
        best.improve(rows, leg)
    return best


def _one_leg(
    surface: Surface,
    constraint: Constraint,
    levels: Array,
    starts: Array,
    metric: Array,
    tolerance: float,
    evaluations: int,
    first: tuple[Array, Array] | None = None,
) -> Optimum:
    """Climb in the tangent space at the starts."""
    jacobian = finite_or_zero(constraint.jacobian(starts))
    within = tangent_metric(metric, jacobian)
    box, (count, dimension) = surface.box, starts.shape
    # Solve for unrestricted coordinates where they can do the job, so that bounds stay exact.
    open_ = ~np.isin(np.arange(dimension), box.restricted)
    if np.count_nonzero(open_[constraint.moving]) >= len(constraint.features) and _can_move(
        metric, jacobian, open_
    ):
        metric, outer = metric * np.outer(open_, open_), replace(box, l1=None)
    else:
        outer = Box(np.full(dimension, -np.inf), np.full(dimension, np.inf), box.reach)
    precision = ON_LEVEL if tolerance < ROUGH else tolerance * ROUGH_SHARE
    on_level = _OnLevel(surface, outer, constraint, levels, _across(metric, jacobian), precision)
    starts, reached = on_level.project(starts, np.arange(count))
    first = first and on_level.reduced(starts, np.arange(count), *first)
    # No simplex search here: each of its many evaluations would solve an equation.
    best = bfgs(on_level, starts, within, tolerance, evaluations, first=first)
    best.points = on_level.project(best.points, np.arange(count))[0]
    best.status[~reached], best.values[~reached] = Status.INVALID, -np.inf
    return best


def _can_move(metric: Array, jacobian: Array, chosen: Array) -> bool:
    """Whether the chosen coordinates change every level enough, in every row."""
    effects = jacobian**2 * np.einsum("ijj->ij", metric)[:, None]
    return bool(np.all(effects @ chosen >= LEAST_EFFECT * effects.sum(axis=2)))


def tangent_metric(metric: Array, jacobian: Array) -> Array:
    """Return the conditional covariance given the levels."""
    within = metric - _across(metric, jacobian) @ (jacobian @ metric)
    within = (within + within.transpose(0, 2, 1)) / 2
    free = np.einsum("ijj->ij", within) > PINNED * np.einsum("ijj->ij", metric)
    return within * (free[:, :, None] & free[:, None, :])


def tangent_axes(axes: Array, jacobians: Array) -> Array:
    """Return the part of `axes` along which no level changes, for each row of `jacobians`."""
    normals = finite_or_zero(jacobians @ axes)
    tangents = axes @ np.linalg.qr(normals.mT, mode="complete")[0][:, :, jacobians.shape[1] :]
    # Rounding must not let a pinned coordinate creep.
    alone = np.count_nonzero(jacobians, axis=2, keepdims=True) == 1
    return tangents * ~np.any(alone & (jacobians != 0), axis=1)[..., None]


def _across(metric: Array, jacobian: Array) -> Array:
    """Return the shortest moves, in the metric, that change each level by one."""
    image = metric @ jacobian.transpose(0, 2, 1)
    return finite_or_zero(image @ _inverse(jacobian @ image))


def _inverse(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    usable = np.abs(np.linalg.det(matrices))[:, None, None] > 0
    return np.where(
        usable, np.linalg.inv(np.where(usable, matrices, np.eye(len(matrices.T)))), np.nan
    )


@dataclass(frozen=True)
class _OnLevel:
    """An objective evaluated after sliding each point along `across` onto its level set."""

    objective: Objective
    box: Box
    constraint: Constraint
    levels: Array
    across: Array
    precision: float

    def project(self, points: Array, rows: Array) -> tuple[Array, Array]:
        return _project(
            self.constraint,
            self.objective.box,
            points,
            self.levels[rows],
            self.across[rows],
            self.precision,
        )

    def value(self, points: Array, rows: Array | None = None) -> Array:
        assert rows is not None
        points, reached = self.project(points, rows)
        return np.where(reached, self.objective.value(points, rows), -np.inf)

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        assert rows is not None
        points, reached = self.project(points, rows)
        values, gradients = self.reduced(points, rows, *self.objective.with_gradient(points, rows))
        return np.where(reached, values, -np.inf), gradients

    def reduced(
        self, points: Array, rows: Array, values: Array, gradients: Array
    ) -> tuple[Array, Array]:
        """Turn the objective's gradient, at points on their levels, into this one's."""
        if self.objective.box.l1 is not None:
            gradients = gradients - self.objective.box.l1 * np.sign(points)
        across, jacobian = self.across[rows], self.constraint.jacobian(points)
        pinned = self.objective.box.on_bound(points) & across.any(axis=2)
        gradients, jacobian = gradients * ~pinned, jacobian * ~pinned[:, None]
        pull = gradients[:, None] @ across @ _inverse(jacobian @ across) @ jacobian
        return values, gradients - pull[:, 0]


def _project(
    constraint: Constraint,
    box: Box,
    points: Array,
    levels: Array,
    across: Array,
    precision: float = ON_LEVEL,
) -> tuple[Array, Array]:
    """Slide points along `across` to their levels, by damped Broyden steps; say which arrived."""
    points = np.array(box.clip(points))
    tolerance = precision * constraint.spread + ROUNDING * np.abs(levels)
    error = constraint.values(points) - levels
    size = np.abs(error / tolerance).max(axis=1)
    inverse = np.tile(np.eye(levels.shape[1]), (len(points), 1, 1))
    damping = np.ones(len(points))
    for _ in range(BROYDEN_STEPS):
        live = np.flatnonzero((size > 1) & (damping > LEAST_DAMPING))
        if not live.size:
            break
        amounts = -damping[live, None] * times(inverse[live], error[live])
        longest = (np.abs(times(across[live], amounts)) / box.reach).max(axis=1, keepdims=True)
        amounts /= np.maximum(longest, 1)
        trial = box.clip(points[live] + times(across[live], amounts))
        new_error = constraint.values(trial) - levels[live]
        new_size = np.abs(new_error / tolerance[live]).max(axis=1)
        better = new_size < size[live]
        change = (new_error - error[live])[better]
        rows = live[better]
        miss = (amounts[better] - times(inverse[rows], change)) / dot(change, change)[:, None]
        inverse[rows] += miss[:, :, None] * change[:, None, :]
        points[rows], error[rows], size[rows] = trial[better], new_error[better], new_size[better]
        damping[live] = np.where(
            better, np.minimum(DAMPING * damping[live], 1), damping[live] / DAMPING
        )
    return points, size <= max(ARRIVED * ON_LEVEL / precision, 1)


def onto_levels(
    constraint: Constraint, box: Box, points: Array, levels: Array, metric: Array
) -> tuple[Array, Array]:
    """Move points onto their levels by the shortest way in `metric`; say which arrived."""
    jacobian = finite_or_zero(constraint.jacobian(points))
    across = _across(np.broadcast_to(metric, (len(points), *metric.shape[-2:])), jacobian)
    if constraint.normals is None:
        return _project(constraint, box, points, levels, across)
    moved = box.clip(points + times(across, levels - constraint.levels(points)))
    return moved, np.all(
        np.abs(constraint.levels(moved) - levels) < ARRIVED * ON_LEVEL * constraint.spread, axis=1
    )
