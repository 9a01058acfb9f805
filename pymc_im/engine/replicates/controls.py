"""Control variates: functions of a replicate that follow its statistic and have mean zero.

For data simulated at θ, the likelihood ratio W of any other point has mean one. Take the two points
θ ± c v, with v one standard error along the efficient direction. If Z is the score along v, then

    even = (W₊ + W₋ - 2) / c² ≈ Z² - 1 ≈ T - 1,    odd = (W₊ - W₋) / 2c ≈ Z.

No expected information is needed. For a statistic with several degrees of freedom, v has a random
sign on each of their axes, and Z² is swapped for the whole score statistic, its mean over signs.
The axes for each half of a batch are learnt from the other half, so the means stay exactly zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import SQUARABLE, Array, dot, finite_or_zero, times
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.batch import Batch

GREATEST_CHANGE = 20  # the inverse information that is learnt is within this factor of the data's
COORDINATES_PER_PRIOR = 4  # the data's counts as one replicate, and one more for so many


@dataclass(frozen=True)
class Wanted:
    """A part of a batch that needs controls. With no constraint, they are those of the joint T."""

    constraint: Constraint | None
    part: slice


def control_variates(
    estimate: Estimate, batch: Batch, hidden: Data, maxima: Array, wanted: Sequence[Wanted]
) -> Array:
    """Return the even and the odd control of each replicate, which are zero where not wanted."""
    (count, dimension), scores = batch.starts.shape, batch.first[1]
    moves, steps, swaps = np.zeros((count, dimension)), np.ones(count), np.zeros(count)
    for own in wanted:
        part, axes = own.part, _axes(estimate, batch, maxima, own)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(axes), axes.shape[2]))
        direction = times(axes, signs * signs[:, :1])
        steps[part] = OPTIONS.control_step / np.sqrt(axes.shape[2])
        moves[part] = steps[part, None] * direction
        swaps[part] = (
            np.sum(times(axes.mT, scores[part]) ** 2, axis=1) - dot(direction, scores[part]) ** 2
        )
    rows, logs = np.flatnonzero(moves.any(axis=1)), np.zeros((2, count))
    others = batch.surface.box.clip(batch.starts + np.array([moves, -moves]))[:, rows]
    if rows.size and estimate.problem.traits.is_density:
        heights = batch.surface.fork(np.tile(rows, 2)).value(others.reshape(-1, dimension))
        logs[:, rows] = heights.reshape(2, -1) - batch.first[0][rows]
    elif rows.size:
        # Under an approximate likelihood, its own ratios would not have mean one.
        latents = tuple(array[rows] for array in hidden)
        logs[:, rows] = batch.surface.fork(rows).exact_ratios(batch.starts[rows], latents, others)
    ratios = np.exp(logs)
    even = (ratios.sum(axis=0) - 2) / steps**2 + swaps
    return np.c_[even, (ratios[0] - ratios[1]) / (2 * OPTIONS.control_step)]


def _axes(estimate: Estimate, batch: Batch, maxima: Array, own: Wanted) -> Array:
    starts, normals = batch.starts[own.part], estimate.whitener
    if own.constraint is not None:
        normals = finite_or_zero(own.constraint.jacobian(starts[:1])[0])
    return efficient_axes(estimate, batch.first[1][own.part], maxima[own.part] - starts, normals)


def efficient_axes(estimate: Estimate, scores: Array, moves: Array, normals: Array) -> Array:
    """Return each replicate's axes: as many as `normals` has rows, one standard error long.

    Their free maxima lie at `moves` from their starts, which are near one another.
    """
    scores = finite_or_zero(scores @ estimate.covariance_root)
    moves = finite_or_zero(moves @ estimate.whitener.T)
    axes = np.empty((len(scores), *normals.T.shape))
    for half in (0, 1):
        root = estimate.covariance_root @ _inverse_root(scores[1 - half :: 2], moves[1 - half :: 2])
        frame, lengths = np.linalg.qr((normals @ root).T)
        axes[half::2] = root @ frame * np.sign(np.diag(lengths))
    return axes


def _inverse_root(scores: Array, moves: Array) -> Array:
    """Regress the moves on the scores, which gives the inverse information with little noise."""
    dimension = scores.shape[1]
    # A replicate that ran away says nothing of the curvature.
    usual = np.linalg.norm(moves, axis=1) < GREATEST_CHANGE * np.linalg.norm(scores, axis=1)
    scores, moves = np.clip(scores[usual], -SQUARABLE, SQUARABLE), moves[usual]
    prior = (1 + dimension / COORDINATES_PER_PRIOR) * np.eye(dimension)
    inverse = np.linalg.lstsq(scores.T @ scores + prior, scores.T @ moves + prior)[0]
    values, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
    return vectors * np.sqrt(np.clip(values, 1 / GREATEST_CHANGE, GREATEST_CHANGE))
