"""Features of the parameters as the optimisers see them, and probes of their structure."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.engine.chart import Chart
from pymc_im.engine.estimate import Estimate
from pymc_im.engine.problem import Array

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


def coordinate_target(found: Estimate) -> Target:
    """Return the only coordinate of a problem with one parameter."""
    chart, scale = found.surface.chart, found.scale
    return Target((_first_coordinate,), chart, 1e-5 * scale, np.arange(1), scale, np.ones((1, 1)))


def _first_coordinate(z: Array) -> Array:
    return z[:, 0]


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
