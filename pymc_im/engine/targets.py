"""Features of the parameters, and maximisation with a feature held at a value."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.engine.chart import Chart
from pymc_im.engine.estimate import Estimate
from pymc_im.engine.optimise import Box, Objective, Optimum, Status, bfgs, dot, times
from pymc_im.engine.problem import Array
from pymc_im.engine.sturdy import maximise

Feature = Callable[[Array], Array]
"""Maps rows of ``z`` to one number each."""


@dataclass(frozen=True)
class Target:
    """One or more features, as functions of working coordinates.

    Attributes
    ----------
    normals
        Set where the level sets are hyperplanes. A level is then ``normals @ point``, and no
        equation needs solving. Otherwise it is the features' own value.
    moving
        The coordinates on which the features depend.
    spread
        A typical change of each level over one standard deviation.
    """

    features: tuple[Feature, ...]
    chart: Chart
    steps: Array
    moving: Array
    spread: Array
    normals: Array | None = None

    def values(self, points: Array) -> Array:
        z = self.chart.to_z(points)
        return np.stack([feature(z) for feature in self.features], axis=1)

    def levels(self, points: Array) -> Array:
        return self.values(points) if self.normals is None else points @ self.normals.T

    def jacobian(self, points: Array) -> Array:
        """Return the gradients of the levels, with shape (row, feature, coordinate)."""
        count, dimension = points.shape
        if self.normals is not None:
            return np.broadcast_to(self.normals, (count, *self.normals.shape))
        nudges = np.diag(self.steps)[self.moving]
        ends = np.clip(points[:, None] + np.stack([nudges, -nudges])[:, None], *self.chart.bounds)
        ahead, behind = self.values(ends.reshape(-1, dimension)).reshape(
            *ends.shape[:3], len(self.features)
        )
        width = (ends[0] - ends[1]).sum(axis=2, keepdims=True)
        jacobian = np.zeros((count, len(self.features), dimension))
        jacobian[:, :, self.moving] = ((ahead - behind) / width).transpose(0, 2, 1)
        return jacobian


def cloud(found: Estimate, count: int) -> Array:
    """Return fixed points around the estimate, from half to four standard deviations out."""
    whitened = np.random.default_rng(0).normal(size=(count, found.dimension))
    whitened /= np.abs(whitened).max(axis=1, keepdims=True)
    return found.along(found.rays(whitened), np.linspace(0.5, 4, count))


def has_jumps(found: Estimate, feature: Feature) -> bool:
    """Bisect the steepest step on lines through the plausible region, to see if it shrinks."""
    ends = 1.5 * np.sqrt(found.dimension) * (cloud(found, 24) - found.centre)
    lines = found.centre + np.linspace(-1, 1, 64)[:, None, None] * ends

    def values(points: Array) -> Array:
        flat = found.surface.box.clip(points.reshape(-1, found.dimension))
        return feature(found.surface.chart.to_z(flat)).reshape(points.shape[:-1])

    steps = np.nan_to_num(np.abs(np.diff(values(lines), axis=0)), nan=0, posinf=0)
    where, each = np.argmax(steps, axis=0), np.arange(len(ends))
    low, high, sizes = lines[where, each], lines[where + 1, each], []
    for _ in range(30):
        middle = (low + high) / 2
        left, right = np.abs(np.diff(values(np.stack([low, middle, high])), axis=0))
        low, high = np.where((left > right)[:, None], [low, middle], [middle, high])
        sizes.append(np.maximum(left, right))
    # At a pole the step grows, and on a slope it shrinks.
    steady = np.abs(sizes[-1] / sizes[-8] - 1) < 0.1
    return bool(np.any(steady & (sizes[-1] > 1e-3 * steps.max(axis=0))))


def make_target(found: Estimate, *features: Feature) -> Target:
    """Probe the features around the estimate to learn their structure."""
    dimension, box = found.dimension, found.surface.box
    deviation = np.sqrt(np.diag(found.covariance))
    steps = 1e-5 * np.minimum(deviation, 1 + np.abs(found.centre))
    everything = np.arange(dimension)
    general = Target(features, found.surface.chart, steps, everything, np.ones(len(features)))
    probes = np.concatenate([found.centre[None], cloud(found, 24)])
    values, jacobian = general.values(probes), general.jacobian(probes) * deviation
    usable = np.isfinite(values).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
    if not usable.any():
        return replace(general, moving=everything[:0])
    values, jacobian = values[usable], jacobian[usable]
    noise = 1e-14 * np.abs(values)[:, :, None] * deviation / steps
    jacobian = np.where(np.abs(jacobian) > noise, jacobian, 0.0)
    moving = np.flatnonzero(jacobian.any(axis=(0, 1)))
    spread = np.median(np.abs(values[1:] - values[0]), axis=0) / 1.5 if len(values) > 1 else 1.0
    general = replace(general, moving=moving, spread=np.where(spread > 0, spread, 1.0))

    size = np.linalg.norm(jacobian, axis=2, keepdims=True)
    # A feature that has saturated in floating point shows no direction.
    telling = (size > 1e6 * np.linalg.norm(noise, axis=2, keepdims=True)).all(axis=(1, 2))
    directions = (jacobian / size)[telling]
    flat_part = (size == 0).any() and np.any(values[(size == 0).any(axis=(1, 2))] != 0)
    if not len(directions) or np.abs(directions - directions[0]).max() > 1e-5:
        return general
    if flat_part and len(moving) > 1:
        return general
    normals = directions[0] / deviation
    single = np.count_nonzero(normals, axis=1) == 1
    if box.restricted.size and not single.all():
        return general
    normals = np.where(single[:, None], np.sign(normals), normals)
    return replace(general, normals=normals, spread=np.linalg.norm(normals @ found.axes, axis=1))


def maximise_held(
    objective: Objective,
    box: Box,
    target: Target,
    levels: Array,
    starts: Array,
    metric: Array,
    *,
    tolerance: float,
    first: tuple[Array, Array] | None = None,
) -> Optimum:
    """Maximise each row with the target held at that row's levels.

    `first` may be given only for starts that are on their levels already.
    """
    count, dimension = starts.shape
    metric = np.broadcast_to(metric, (count, dimension, dimension))
    if target.normals is None and first is None:
        starts = slide(target, box, starts, levels, metric)[0]
    jacobian = np.nan_to_num(target.jacobian(starts), nan=0, posinf=0, neginf=0)
    across = _across(metric, jacobian)
    within = metric - across @ jacobian @ metric
    within = (within + within.transpose(0, 2, 1)) / 2
    # Rounding must not let a pinned coordinate creep.
    free = np.einsum("ijj->ij", within) > 1e-14 * np.einsum("ijj->ij", metric)
    within *= free[:, :, None] & free[:, None, :]

    if target.normals is not None:
        if first is None:
            starts = box.clip(starts + times(across, levels - target.levels(starts)))
            for normal, level in zip(target.normals, levels.T, strict=True):
                if np.count_nonzero(normal) == 1:
                    j = np.flatnonzero(normal)[0]
                    starts[:, j], within[:, j], within[:, :, j] = level * normal[j], 0, 0
        return maximise(objective, box, starts, within, tolerance=tolerance, first=first)

    # Solve for unrestricted coordinates where they can do the job, so that bounds stay exact.
    open_ = ~np.isin(np.arange(dimension), box.restricted)
    if np.count_nonzero(open_[target.moving]) >= len(target.features):
        across = _across(metric * np.outer(open_, open_), jacobian)
        outer = replace(box, l1=None)
    else:
        outer = Box(np.full(dimension, -np.inf), np.full(dimension, np.inf), box.reach)
    on_level = _OnLevel(objective, box, target, levels, across)
    rows = np.arange(count)
    starts, reached = on_level.project(starts, rows)
    # No simplex search here: each of its many evaluations would solve an equation.
    best = bfgs(
        on_level, outer, starts, within, tolerance=tolerance, evaluations=30 + 5 * dimension
    )
    best.points = on_level.project(best.points, rows)[0]
    best.status[~reached] = Status.INVALID
    return best


def _across(metric: Array, jacobian: Array) -> Array:
    """Return the shortest moves, in the metric, that change each level by one."""
    image = metric @ jacobian.transpose(0, 2, 1)
    return np.nan_to_num(image @ _inverse(jacobian @ image), nan=0, posinf=0, neginf=0)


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
    target: Target
    levels: Array
    across: Array

    def project(self, points: Array, rows: Array) -> tuple[Array, Array]:
        return project(self.target, self.box, points, self.levels[rows], self.across[rows])

    def value(self, points: Array, rows: Array | None = None) -> Array:
        assert rows is not None
        points, reached = self.project(points, rows)
        return np.where(reached, self.objective.value(points, rows), -np.inf)

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        assert rows is not None
        points, reached = self.project(points, rows)
        values, gradients = self.objective.with_gradient(points, rows)
        if self.box.l1 is not None:
            gradients = gradients - self.box.l1 * np.sign(points)
        across, jacobian = self.across[rows], self.target.jacobian(points)
        pinned = ((points <= self.box.lower) | (points >= self.box.upper)) & across.any(axis=2)
        gradients, jacobian = gradients * ~pinned, jacobian * ~pinned[:, None]
        pull = gradients[:, None] @ across @ _inverse(jacobian @ across) @ jacobian
        return np.where(reached, values, -np.inf), gradients - pull[:, 0]


def project(
    target: Target, box: Box, points: Array, levels: Array, across: Array
) -> tuple[Array, Array]:
    """Slide points along `across` to their levels, by damped Broyden steps; say which arrived."""
    points = np.array(box.clip(points))
    tolerance = 1e-8 * target.spread + 1e-13 * np.abs(levels)
    error = target.values(points) - levels
    size = np.abs(error / tolerance).max(axis=1)
    inverse = np.tile(np.eye(levels.shape[1]), (len(points), 1, 1))
    damping = np.ones(len(points))
    for _ in range(25):
        live = np.flatnonzero((size > 1) & (damping > 1e-3))
        if not live.size:
            break
        amounts = -damping[live, None] * times(inverse[live], error[live])
        longest = (np.abs(times(across[live], amounts)) / box.reach).max(axis=1, keepdims=True)
        amounts /= np.maximum(longest, 1)
        trial = box.clip(points[live] + times(across[live], amounts))
        new_error = target.values(trial) - levels[live]
        new_size = np.abs(new_error / tolerance[live]).max(axis=1)
        better = new_size < size[live]
        change = (new_error - error[live])[better]
        rows = live[better]
        miss = (amounts[better] - times(inverse[rows], change)) / dot(change, change)[:, None]
        inverse[rows] += miss[:, :, None] * change[:, None, :]
        points[rows], error[rows], size[rows] = trial[better], new_error[better], new_size[better]
        damping[live] = np.where(better, np.minimum(4 * damping[live], 1), damping[live] / 4)
    return points, size <= 100


def slide(
    target: Target, box: Box, points: Array, levels: Array, metric: Array
) -> tuple[Array, Array]:
    """Move points onto their levels by the shortest way in `metric`; say which arrived."""
    jacobian = np.nan_to_num(target.jacobian(points), nan=0, posinf=0, neginf=0)
    across = _across(np.broadcast_to(metric, (len(points), *metric.shape[-2:])), jacobian)
    if target.normals is None:
        return project(target, box, points, levels, across)
    moved = box.clip(points + times(across, levels - target.levels(points)))
    return moved, np.all(np.abs(target.levels(moved) - levels) < 1e-6 * target.spread, axis=1)
