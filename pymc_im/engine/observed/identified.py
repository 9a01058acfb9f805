"""Whether the data identify a feature, in a model whose redundancy is pinned."""

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.constraints import Constraint, Feature, feature_range

SAME_IN_PAIRS = 1e-3  # the share of their distance from other pairs by which values may differ
ROUNDING = 1e-10  # the share of their size by which they may too
RANGE_FACTOR = 4  # that distance counts as at least so many medians: about the usual range


def agree_in_pairs(first: Array, second: Array) -> Array:
    """Compare values that have a first axis for the pairs."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    distances = np.abs(finite_or_zero(second) - np.median(finite_or_zero(second), axis=0))
    scales = np.maximum(distances, RANGE_FACTOR * np.median(distances, axis=0))
    allowed = SAME_IN_PAIRS * scales + ROUNDING * np.abs(second)
    return np.all(
        (np.abs(first - second) <= allowed)
        | (first == second)
        | np.isnan(first) & np.isnan(second),
        axis=0,
    )


def is_identified(problem: Problem, feature: Feature) -> bool:
    return problem.coordinates.equivalents is None or bool(
        agree_in_pairs(*map(feature, problem.coordinates.equivalents))
    )


def telling_values(problem: Problem, feature: Feature, probes: Array) -> Array:
    """Return values by which to know a feature. Two can agree wherever the pins are kept."""
    values = feature(probes)
    return (
        values
        if problem.coordinates.equivalents is None
        else np.r_[values, feature(problem.coordinates.equivalents[0])]
    )


def whole_range(problem: Problem, feature: Feature) -> Array:
    """Return the least and the greatest value that a feature can have."""
    assert problem.coordinates.equivalents is not None
    points = problem.coordinates.equivalents[0]
    count = points.shape[1]
    return feature_range(
        Constraint((feature,), Chart.identity(count), np.ones(count), np.arange(count), np.ones(1)),
        points,
    )
