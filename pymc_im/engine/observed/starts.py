"""Starting points for climbs on the observed likelihood. No user seed is involved."""

import numpy as np

from pymc_im.arrays import OFF_THE_EDGE, Array
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.axes import LOG_SPREAD
from pymc_im.errors import ModelError

SCATTERED_STARTS = 10  # at first: enough to show that a surface is rugged
AFFORDABLE = 2**16  # numbers that one batch of climbs should touch in each step
WIDTHS = 2, 20  # standard deviations to a start along the axes: past the hill that is known
FLIPPED = 0.2  # the share of redrawn coordinates that change their sign
KEPT = 0.3  # the share that stay, since a good start is fragile
STRETCH = 0.7  # plain coordinates of the model's start are stretched by about a factor of two
NUDGES = 1e-3, 2  # and all are nudged by amounts that span the usual units
ENOUGH_FINITE = 3  # starts are cast ever wider until so many are finite
CAST_SIZE = 200  # starts at each width
CASTS = 1, 2, 4, 8, 12  # those widths


def affordable(problem: Problem, most: int, least: int) -> int:
    """Return how many climbs to make at once, in proportion to what one costs."""
    return int(
        np.clip(
            AFFORDABLE // (problem.cost.row_size * problem.cost.passes * problem.dimension),
            min(least, most),
            most,
        )
    )


def scattered(
    surface: Surface, centres: Array, axes: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return starts around the centres: half along the axes, and half with coordinates redrawn."""
    shape, logs = (count, surface.problem.dimension), surface.logarithmic
    base = centres[rng.integers(len(centres), size=count) * (rng.random(count) < 1 / 2)]
    widths = np.exp(rng.uniform(np.log(WIDTHS[0]), np.log(WIDTHS[1]), (count, 1))) / np.sqrt(
        shape[1]
    )
    moves = (widths * rng.normal(size=shape)) @ axes.T
    near = base + moves / np.maximum(np.abs(moves / surface.box.reach).max(axis=1), 1)[:, None]
    # A centre may lie far out on a ridge, so some coordinates go back to the model's own start.
    home = np.where(
        rng.random(shape) < 1 / 2, base, np.nan_to_num(surface.problem.coordinates.starts[-1])
    )
    signs = np.where(rng.random(shape) < FLIPPED, -1, 1)
    noise = rng.normal(size=shape)
    redrawn = np.where(logs, home + LOG_SPREAD * noise, signs * home * np.exp(noise))
    kept = (rng.random(shape) < KEPT * (shape[1] > 1)) | (np.arange(count)[:, None] % 2 == 0)
    return np.where(kept, np.where(np.arange(count)[:, None] % 2 == 0, near, base), redrawn)


def likely_ones(heights: Array, points: Array, count: int) -> Array:
    """Pick finite points: half the highest, and half as they come, which keeps them varied."""
    finite = np.flatnonzero(np.isfinite(heights))
    highest = finite[np.argsort(-heights[finite])[: count // 2]]
    return points[np.r_[highest, np.setdiff1d(finite, highest)[: count - len(highest)]]]


def finite_starts(surface: Surface, given: Array, rng: np.random.Generator) -> Array:
    """Return the given starts and scattered ones, casting wider until some are finite."""
    given = np.nan_to_num(given, nan=0, posinf=OFF_THE_EDGE, neginf=-OFF_THE_EDGE)
    dimension = given.shape[1]
    shape = (SCATTERED_STARTS, dimension)
    stretched = given[0] * np.exp(STRETCH * rng.normal(size=shape) * ~surface.logarithmic)
    nudges = rng.normal(size=shape) * np.geomspace(*NUDGES, SCATTERED_STARTS)[:, None]
    tried = np.concatenate([given, np.zeros((1, dimension)), stretched + nudges])
    tried = tried[np.sort(np.unique(tried, axis=0, return_index=True)[1])]
    finite = np.isfinite(surface.value(tried))
    for width in CASTS:
        if finite.sum() >= ENOUGH_FINITE:
            break
        wide = width * rng.normal(size=(CAST_SIZE, dimension))
        wide = np.where(surface.logarithmic, 2 * wide, np.sinh(wide))
        wide = np.where(rng.random(wide.shape) < 1 - KEPT, wide, given[0])
        tried = np.concatenate([tried, wide])
        finite = np.concatenate([finite, np.isfinite(surface.value(wide))])
    if not finite.any():
        raise ModelError(surface.problem.explain_impossible(tried))
    return tried[finite][: len(given) + 1 + SCATTERED_STARTS]
