"""Tell a maximum from a place where floating point, and not the model, stopped a climb."""

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.optimisers.base import Objective

FINE = 1e-12  # a relative nudge that only changes the rounding
COARSE = 1e-7  # one that a real slope answers
NOISE = 2e-3  # a value that the fine nudge changes by more is no evidence
NUDGES = 4  # two random directions, each both ways, since one may happen to round alike
EXTREME_LOG = 100.0  # a logarithm beyond this is near overflow in a square or a cube
LARGE_LOG = 15.0  # cancellation can swamp a likelihood only where some logarithm is beyond this
POLE_DISTANCES = np.array([1e-6, 1e-9, 1e-12])  # at which a pole rises in equal steps
POLE_SEARCH = np.geomspace(1e-2, 1e-8, 4)  # relative distances to try for a boundary
POLE_PRECISION = POLE_DISTANCES[-1] / 10  # to which a support boundary is located
POLE_RISE = 1e-3  # a pole's last step is at least this high
POLE_SHARE = 0.3  # its least share of the step before; a finite limit's is a thousandth
LEAST_SIZE = 1e-3  # of a coordinate at zero, in standard deviations
NEEDLE_FACTOR = 5  # a needle answers the coarse nudge so much more; rounding answers both alike
FIRST_NOISE = 1e-6  # floating point has begun to give out at this noise
RISING = 0.1  # a spike rises by 0.5 or more for each unit of a logarithm, and a plateau by far less


def sensitivity(
    objective: Objective, points: Array, values: Array, rows: Array, size: float = FINE
) -> Array:
    """Return the typical change of each value under a relative nudge; zero at a boundary."""
    count, dimension = points.shape
    nudges = 1 + size * np.random.default_rng(0).normal(size=(NUDGES // 2, 1, dimension))
    moved = np.concatenate([points * nudges, points * (2 - nudges)]).reshape(-1, dimension)
    change = np.abs(objective.value(moved, np.tile(rows, NUDGES)).reshape(NUDGES, count) - values)
    return np.where(np.isfinite(change), change, 0.0).max(axis=0)


def rounding_error(objective: Objective, points: Array, rows: Array) -> Array:
    """Return the objective's own estimate of its rounding error, if it has one."""
    measure = getattr(objective, "rounding_error", None)
    return measure(points, rows) if measure else np.zeros(len(points))


def is_needle(objective: Objective, points: Array, values: Array, rows: Array) -> Array:
    """Of noisy points, mark those that are so because the peak is narrower than the rounding."""
    fine, coarse = (sensitivity(objective, points, values, rows, size) for size in (FINE, COARSE))
    return coarse > np.maximum(NEEDLE_FACTOR * fine, 1)


def runs_to_overflow(
    objective: Objective, logs: Array, points: Array, noise: Array, rows: Array
) -> Array:
    """Mark the points that still rise along one of their `logs`, as floating point gives out."""
    limits = np.where(noise > FIRST_NOISE, LARGE_LOG, EXTREME_LOG)
    extreme = logs & (np.abs(points) > limits[:, None])
    rising = extreme.any(axis=1)
    if rising.any():
        outward = (np.sign(points) * extreme)[rising]
        slopes = outward * objective.with_gradient(points[rising] - outward, rows[rising])[1]
        beside = outward * objective.with_gradient(points[rising], rows[rising])[1]
        rising[rising] = np.any((slopes > RISING) & ~(beside < slopes / 2), axis=1)
    return rising


def has_pole(objective: Objective, points: Array, axes: Array, rows: Array) -> Array:
    """Mark the points beside a support boundary at which the objective rises without limit."""
    gradients = objective.with_gradient(points, rows)[1]
    uphill = np.nan_to_num(axes @ (axes.mT @ gradients[..., None]))[..., 0]
    size = np.abs(points) + LEAST_SIZE * np.linalg.norm(axes, axis=2) + TINY
    uphill /= np.abs(uphill / size).max(axis=1, keepdims=True) + TINY
    ahead = [np.isinf(objective.value(points + t * uphill, rows)) for t in POLE_SEARCH]
    pole = np.any(ahead, axis=0)
    if not pole.any():
        return pole
    outer = np.where(ahead, POLE_SEARCH[:, None], np.inf).min(axis=0)[pole]
    points, uphill, rows, inner = points[pole], uphill[pole], rows[pole], np.zeros(pole.sum())
    while (outer - inner).max() > POLE_PRECISION:
        middle = (inner + outer) / 2
        finite = np.isfinite(objective.value(points + middle[:, None] * uphill, rows))
        inner, outer = np.where(finite, middle, inner), np.where(finite, outer, middle)
    far, near, nearest = (
        objective.value(points + (inner - distance)[:, None] * uphill, rows)
        for distance in POLE_DISTANCES
    )
    pole[pole] = nearest - near > np.maximum(POLE_RISE, POLE_SHARE * (near - far))
    return pole
