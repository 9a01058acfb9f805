"""Test by simulation that the simulator and the log-likelihood describe one distribution.

Over data simulated at a point, the score has mean zero, and the likelihood ratio of any other point
has mean one. These are Bartlett's identities; the second catches a wrong spread and weights.
"""

from dataclasses import replace

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.information import unit_lengths

# Each look's multiple of the first sample, and the standard errors that a mean must exceed. The
# middle look clears most false alarms of the first at a fraction of the last one's cost.
LOOKS = ((1, 3.0), (3, 2.0), (20, 6.0))
FIRST_LOOK = 30, 500  # its least and most replicates
MOST_DIRECTIONS = 4  # groups in which coordinates are nudged, since each costs two evaluations
ORDINARY_STATISTIC = 12.0  # where the estimate is infinite, the test runs at a point below this
IMPOSSIBLE_SHARE = 0.2  # of simulated data, which rounding cannot have put outside the support
LEAST_MISMATCH = 0.03  # a smaller mean passes, for outcomes so rare that the sample shows none
NUDGE = 0.1  # standard deviations to the other point, so that the ratio has light tails
BOX_PARTS = 3  # the test's point is at most a third of the way between two bounds
MARGINS = 1 / NUDGE  # so that its nudges stay inside them


def simulator_mismatch(estimate: Estimate) -> list[str]:
    """Return the parameters for which the simulator and the logp disagree."""
    problem = estimate.problem
    if not problem.traits.is_density:
        return []
    # A mismatch adds up over the rows, so large data sets show it in fewer replicates.
    first_look = int(np.clip(BATCH_NUMBERS // problem.cost.row_size, *FIRST_LOOK))
    coordinates = np.arange(estimate.dimension)
    groups = coordinates % MOST_DIRECTIONS == coordinates[:MOST_DIRECTIONS, None]
    suspects = np.ones(estimate.dimension + len(groups), bool)
    point, scale = _ordinary_point(estimate)
    scale = scale * estimate.free
    for multiple, limit in LOOKS:
        # The ratios are most of the cost, so a later look leaves out those that have passed.
        kept = np.r_[np.ones(estimate.dimension, bool), suspects[estimate.dimension :]]
        groups, suspects = groups[kept[estimate.dimension :]], suspects[kept]
        try:
            terms = _identity_terms(estimate, point, scale, groups, multiple * first_look)
        except SimulationError:
            return []
        if terms is None:
            return []
        impossible = np.isnan(terms).all(axis=1)
        if impossible.mean() > IMPOSSIBLE_SHARE:
            return list(problem.labels)
        terms = terms[~impossible]
        allowed = np.maximum(limit * terms.std(axis=0) / np.sqrt(len(terms)), LEAST_MISMATCH)
        wrong = np.abs(terms.mean(axis=0)) > allowed
        suspects &= wrong
        if not suspects.any():
            return []
    involved = np.concatenate([np.eye(estimate.dimension, dtype=bool), groups])
    return [problem.labels[j] for j in np.flatnonzero(involved[wrong].any(axis=0))]


def _ordinary_point(estimate: Estimate) -> tuple[Array, Array]:
    """Return a plausible point whose data are not degenerate, and each coordinate's scale there."""
    box, point, scale = estimate.box, estimate.mle, estimate.scale
    if estimate.infinite.any() and not estimate.problem.coordinates.discrete:
        # Far out on a ridge, the identities rest on events too rare to be seen.
        plausible = estimate.known_points[
            estimate.statistic(estimate.known_points) < ORDINARY_STATISTIC
        ]
        sizes = np.abs(plausible / (np.abs(estimate.mle) + TINY))[:, estimate.infinite]
        point = plausible[np.argmin(sizes.sum(axis=1))] if len(plausible) else point
        scale = np.minimum(scale, unit_lengths(estimate.surface, point) / 2)
    # Half a standard deviation inside any bound.
    margin = np.minimum(scale / 2, (box.upper - box.lower) / BOX_PARTS)
    inside = np.clip(point, box.lower + margin, box.upper - margin)
    return inside, np.minimum(scale, MARGINS * margin)


def _identity_terms(
    estimate: Estimate, point: Array, scale: Array, groups: Array, count: int
) -> Array | None:
    """Return columns whose means should be zero: one for each coordinate, then each group."""
    surface, rng = replace(estimate.surface, penalised=False), np.random.default_rng(count)
    steps = rng.choice([-1.0, 1.0], estimate.dimension) * NUDGE * scale
    moves = groups * steps / np.sqrt(groups.sum(axis=1, keepdims=True))
    parts = []
    for replicates, points in surface.simulated(point, count, rng):
        values, gradients = replicates.with_gradient(points)
        ratios = np.array(
            [[replicates.value(points + s * m) - values for m in moves] for s in (1, -1)]
        ).reshape(2, len(groups), len(points))
        if np.isneginf(ratios).any():
            # The support moves with the parameter, so neither identity holds.
            return None
        terms = np.c_[gradients * scale, np.expm1(ratios).sum(axis=0).T / NUDGE**2]
        parts.append(np.where(np.isfinite(values)[:, None], terms, np.nan))
    return np.concatenate(parts)
