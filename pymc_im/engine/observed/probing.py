"""Probe features around the estimate, to learn their structure."""

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constraints import (
    FEATURE_PROBES,
    Constraint,
    Feature,
    probe_moves,
    probed_constraint,
)
from pymc_im.engine.observed.estimate import Estimate

BOUNDARY_PROBES = 200  # at which a support boundary is sought
BOUNDARY_REACH = 2.5  # the factor by which they are pushed out
LINE_REACH = 1.5  # jumps are sought on lines that go this much further than the probes
LINE_POINTS = 64  # on each
HALVINGS = 30  # of the steepest step
WATCHED = 8  # the last halvings, over which a jump keeps its size
STEADY = 0.1  # the share by which it may change over those
LEAST_JUMP = 1e-3  # a step that keeps less of its first size is rounding error
COMPARED_AT = 40  # probes at which two features are compared
SAME = 1e-7  # the share of their range to which equal features agree


def probe_points(estimate: Estimate, count: int) -> Array:
    """Return fixed points around the estimate, near and far."""
    return estimate.box.clip(estimate.mle + estimate.rays(probe_moves(count, estimate.dimension)))


def has_moving_support(estimate: Estimate) -> bool:
    """Whether the likelihood is zero within ten standard deviations, as where the support moves."""
    points = estimate.box.clip(
        estimate.mle + BOUNDARY_REACH * (probe_points(estimate, BOUNDARY_PROBES) - estimate.mle)
    )
    moderate = np.all(np.abs(points - estimate.mle) <= estimate.box.reach, axis=1)
    return bool(np.isinf(estimate.surface.value(points[moderate])).any())


def has_jumps(estimate: Estimate, feature: Feature) -> bool:
    """Bisect the steepest step on lines through the plausible region, to see if it shrinks."""
    ends = probe_points(estimate, FEATURE_PROBES) - estimate.mle
    ends *= LINE_REACH * np.sqrt(estimate.dimension)
    ends[:, ~estimate.free] = 0
    lines = estimate.mle + np.linspace(-1, 1, LINE_POINTS)[:, None, None] * ends

    def values(points: Array) -> Array:
        flat = estimate.box.clip(points.reshape(-1, estimate.dimension))
        return feature(estimate.chart.to_z(flat)).reshape(points.shape[:-1])

    steps = np.nan_to_num(np.abs(np.diff(values(lines), axis=0)), nan=0, posinf=0)
    where, each = np.argmax(steps, axis=0), np.arange(len(ends))
    low, high, sizes = lines[where, each], lines[where + 1, each], []
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        left, right = np.abs(np.diff(values(np.stack([low, middle, high])), axis=0))
        low, high = np.where((left > right)[:, None], [low, middle], [middle, high])
        sizes.append(np.maximum(left, right))
    # At a pole the step grows, and on a slope it shrinks.
    steady = np.abs(sizes[-1] / sizes[-WATCHED] - 1) < STEADY
    return bool(np.any(steady & (sizes[-1] > LEAST_JUMP * steps.max(axis=0))))


def constraint_on(estimate: Estimate, *features: Feature) -> Constraint:
    """Return the features as functions of the working coordinates."""
    probes = np.concatenate([estimate.mle[None], probe_points(estimate, FEATURE_PROBES)])
    return probed_constraint(features, estimate.surface, estimate.covariance_root, probes)


def same_values(first: Array, second: Array) -> bool:
    """Whether two features vary and agree over some probe points, and so are the same."""
    varies = np.ptp(second) > SAME * np.abs(second).max()
    return bool(varies and np.all(np.abs(first - second) <= SAME * np.ptp(second)))
