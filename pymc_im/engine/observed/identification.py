"""What the likelihood identifies: the parameters, by simulated scores, and then each feature.

A direction is unidentified if the expected information is singular along it at every point tried.
"""

from dataclasses import replace

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.core.problem import Problem, SimulationError
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.constraints import Constraint, Feature, feature_range
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.information import unit_lengths
from pymc_im.errors import ModelError, listed

# Far out on a ridge every score vanishes, so a direction is flat only if it is also flat at these
# shares of the way there, and at the model's starts.
SHRINKAGE = 0.7, 0.3, 0.1, 1e-2, 1e-3, 1e-5, 1e-8, 1e-13, 1e-25, 0.0
JITTER = 0.1  # moves those points off any special one
SCORES = 60  # the rank needs only somewhat more than the coordinates, but discrete ones repeat
SCORES_PER_COORDINATE = 3  # further ones
EXACT_NULL = 1e-10  # a smaller share of the largest singular value is rounding
ROUGH_NULL = 1e-5  # the same for an inexact gradient; a search for equivalent points then decides
CLEARER = 1e3  # another point replaces the first if it sets flat directions off this much better
INVOLVED = 1e-4  # a coordinate is named in the error if it has this much of a flat direction
BOUNDARY_NUDGE = 1e-3  # an estimate is on a support boundary if this relative nudge crosses it
PLATEAU = 3.0  # a logarithm this far below zero, which must move as far to matter, is on one
SAME_IN_PAIRS = 1e-3  # the share of their distance from other pairs by which values may differ
VALUE_ROUNDING = 1e-10  # the share of their size by which they may too
RANGE_FACTOR = 4  # that distance counts as at least so many medians: about the usual range


class Redundant(ModelError):
    """The rows of `flat`, over `sizes`, are directions in which nothing changes at `point`."""

    def __init__(
        self, surface: Surface, point: Array, flat: Array, sizes: Array, is_sure: bool
    ) -> None:
        self.is_sure = is_sure
        self.surface, self.point, self.flat, self.sizes = surface, point, flat, sizes
        involved = np.flatnonzero(np.linalg.norm(flat, axis=0) > INVOLVED)
        super().__init__(
            "The likelihood is flat in a direction that involves "
            f"{listed(surface.problem.labels[j] for j in involved)}, and no value could be fixed "
            "without changing the model. Remove any redundancy yourself: drop a column or a "
            "reference level, or fix one parameter. If one is a threshold that also enters "
            "elsewhere, as in `t - tau`, give it a pm.DiscreteUniform prior. If some are random "
            "effects, say so with pim.declare(latent=[...])."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ModelError, (str(self),)


def scores_at(surface: Surface, point: Array, count: int) -> Array:
    """Return the finite scores of data sets simulated at `point`."""
    scores = []
    try:
        for replicates, points in surface.simulated(point, count, np.random.default_rng(0)):
            values, gradients = replicates.with_gradient(points)
            scores.append(gradients[np.isfinite(values) & np.isfinite(gradients).all(axis=1)])
    except SimulationError:
        return np.empty((0, len(point)))
    return np.concatenate(scores)


def require_identified_at(surface: Surface, centre: Array) -> bool:
    """Raise `Redundant` for a flat direction with no penalty. Return whether one has a penalty."""
    if (found := flat_directions(surface, centre)) is None:
        return False
    penalty = surface.problem.penalty
    penalised = found.flat[:, penalty.stiffness > 0 if penalty else []]
    if penalised.size and np.linalg.matrix_rank(penalised, tol=ROUGH_NULL) == len(found.flat):
        return True
    raise found


def flat_directions(surface: Surface, centre: Array) -> Redundant | None:
    """Find the directions in which no data set's likelihood changes."""
    surface = replace(surface, penalised=False)
    problem, rng = surface.problem, np.random.default_rng(0)
    z = surface.chart.to_z(centre)
    is_precise = surface.has_exact_score or problem.coordinates.is_identified
    least = EXACT_NULL if is_precise else ROUGH_NULL
    others = [
        share * z * (1 + JITTER * rng.normal(size=len(z)))
        + JITTER * problem.coordinates.logarithmic * rng.normal(size=len(z))
        for share in SHRINKAGE
    ]
    others += [*problem.coordinates.starts, *rng.normal(size=(2, len(z)))]
    found, clarity = None, 0.0
    for point in [_off_plateaus(surface, centre), *map(surface.chart.from_z, others)]:
        scores = scores_at(surface, point, SCORES + SCORES_PER_COORDINATE * len(z))
        if len(scores) <= len(z):
            continue
        size = np.linalg.norm(scores, axis=0)
        _, singular, vectors = np.linalg.svd(scores / np.where(size > 0, size, 1), False)
        null = vectors[singular <= least * singular[0]]
        if not len(null):
            return None
        gap = singular[-len(null) - 1] / singular[0] if len(null) < len(z) else 0.0
        if found is None or (-len(null), gap) > (-len(found.flat), CLEARER * clarity):
            found = Redundant(surface, point, null, np.where(size > 0, size, 1), is_precise)
            clarity = gap
    return None if found is None or _support_moves(surface, centre) else found


def _off_plateaus(surface: Surface, centre: Array) -> Array:
    """Bring back each logarithm that has all but vanished, since rounding swamps scores there."""
    far = surface.logarithmic & (centre < -PLATEAU)
    if not far.any():
        return centre
    lengths = unit_lengths(surface, centre)
    moved = centre + np.where(far & (lengths > PLATEAU) & np.isfinite(lengths), lengths - 1, 0)
    return moved if np.isfinite(surface.value(moved[None])[0]) else centre


def _support_moves(surface: Surface, centre: Array) -> bool:
    """Whether the estimate is on a support boundary, where the score lacks the information."""
    nudges = np.diag(BOUNDARY_NUDGE * np.maximum(np.abs(centre), BOUNDARY_NUDGE))
    return not np.isfinite(surface.value(np.concatenate([centre + nudges, centre - nudges]))).all()


def agree_in_pairs(first: Array, second: Array) -> Array:
    """Compare values that have a first axis for the pairs."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    distances = np.abs(finite_or_zero(second) - np.median(finite_or_zero(second), axis=0))
    scales = np.maximum(distances, RANGE_FACTOR * np.median(distances, axis=0))
    allowed = SAME_IN_PAIRS * scales + VALUE_ROUNDING * np.abs(second)
    same = (first == second) | np.isnan(first) & np.isnan(second)
    return np.all(same | (np.abs(first - second) <= allowed), axis=0)


def is_identified(problem: Problem, feature: Feature) -> bool:
    pairs = problem.coordinates.equivalents
    return pairs is None or bool(agree_in_pairs(*map(feature, pairs)))


def telling_values(problem: Problem, feature: Feature, probes: Array) -> Array:
    """Return values by which to know a feature. Two can agree wherever the pins are kept."""
    values = feature(probes)
    pairs = problem.coordinates.equivalents
    return values if pairs is None else np.r_[values, feature(pairs[0])]


def whole_range(problem: Problem, feature: Feature) -> Array:
    """Return the least and the greatest value that a feature can have."""
    assert problem.coordinates.equivalents is not None
    points = problem.coordinates.equivalents[0]
    chart, steps = Chart.identity(points.shape[1]), np.ones(points.shape[1])
    constraint = Constraint((feature,), chart, steps, np.arange(len(steps)), np.ones(1))
    return feature_range(constraint, points)
