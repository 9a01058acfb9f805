"""Starts for a fit at a new level of a path, from the nodes that it has."""

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constrained import onto_levels
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.tracing.fits import PENALTY_WIDTH
from pymc_im.engine.observed.tracing.path import Path

RESCUES = 40  # points scattered around the neighbours, where no guess has a finite likelihood
RESCUE_WIDTHS = 0.03, 10  # their range, in standard deviations
SAME_GUESS = 1e-6  # a guess this close to another, in standard deviations, is not evaluated


def starts_at(maxima: KnownMaxima, path: Path, levels: Array, rng: np.random.Generator) -> Array:
    """Return the best start on each level, or NaN if none is finite."""
    guesses = _guesses(path, levels)
    starts = best_on_level(maxima, path, levels, guesses)
    lost = np.flatnonzero(np.isnan(starts).any(axis=1))
    if lost.size and starts.shape[1] > 1:
        widths = np.geomspace(*RESCUE_WIDTHS, RESCUES)[:, None]
        moves = widths * rng.normal(size=(len(lost), RESCUES, starts.shape[1])) @ maxima.axes.T
        neighbours = guesses[lost][:, np.arange(RESCUES) % 2]
        starts[lost] = best_on_level(maxima, path, levels[lost], neighbours + moves)
    return starts


def best_on_level(maxima: KnownMaxima, path: Path, levels: Array, guesses: Array) -> Array:
    """Move each level's row of guesses onto it, and return the highest; NaN if none is finite."""
    surface, constraint, (count, width, dimension) = maxima.surface, path.constraint, guesses.shape
    usable = np.isfinite(guesses).all(axis=2)
    if not usable.any():
        return np.full((count, dimension), np.nan)
    points, wanted = guesses[usable], levels.repeat(width)[usable.ravel()]
    options = np.full((2, count, width, dimension), np.nan)
    moved = onto_levels(
        constraint, surface.box, points, wanted[:, None], maxima.axes @ maxima.axes.T
    )[0]
    if constraint.axis is not None:
        # The other coordinates may do better where they are than where the metric sends them.
        moved[:, constraint.axis] = points[:, constraint.axis] = wanted * constraint.sign
        differs = np.any(
            np.abs(points - moved) > SAME_GUESS * maxima.deviation, axis=1, keepdims=True
        )
        options[1][usable] = np.where(differs, points, np.nan)
    options[0][usable] = moved
    entered = np.concatenate(options, axis=1)
    heights, valid = np.full(entered.shape[:2], -np.inf), np.isfinite(entered).all(axis=2)
    heights[valid] = surface.value(entered[valid])
    if constraint.normals is None:
        # A start that falls short of its level pays for the penalty.
        own = levels[np.nonzero(valid)[0]]
        stretch = (constraint.values(entered[valid])[:, 0] - own) / (
            PENALTY_WIDTH * path.spacing(own)
        )
        heights[valid] -= np.nan_to_num(stretch**2 / 2, nan=np.inf, posinf=np.inf)
    best = np.arange(count), np.argmax(heights, axis=1)
    return np.where(np.isfinite(heights[best])[:, None], entered[best], np.nan)


def _guesses(path: Path, levels: Array) -> Array:
    """Return each level's two neighbours, then points on curves through pairs of nodes near it."""
    known = np.flatnonzero(np.isfinite(path.nodes.values))
    places, points = path.levels[known], path.nodes.points[known]
    after = np.searchsorted(places, levels)
    near = [np.clip(after + shift, 0, len(known) - 1) for shift in (-2, -1, 0, 1)]
    guesses = [points[near[1]], points[near[2]]]
    guesses += [grown(path, points[n], places[n], levels) for n in near[1:3]]
    for a, b in zip(near[:-1], near[1:], strict=True):
        guesses += _along_ridges(path, levels, (places[a], places[b]), points[a], points[b])
    return np.stack(guesses, axis=1)


def grown(path: Path, points: Array, places: Array, levels: Array) -> Array:
    """Scale points from their `places` to new levels, as along the ridge of a separation.

    The plain coordinates grow in proportion, and so do the quantities whose logarithms are large.
    """
    growth = (np.exp(levels - places) if path.is_log else levels / places)[:, None]
    return np.where(path.logs, points + np.log(growth) * (points > 1), points * growth)


def _along_ridges(
    path: Path, levels: Array, known: tuple[Array, Array], first: Array, second: Array
) -> list[Array]:
    """Follow the usual shapes of a ridge: straight as it stands, in logarithms, and without any."""
    a, b = known
    plain = ((levels - a) / (b - a))[:, None]
    if path.is_log:
        in_logs, natural = plain, (np.expm1(levels - a) / np.expm1(b - a))[:, None]
    else:
        in_logs, natural = (np.log(levels / a) / np.log(b / a))[:, None], plain
    change = second - first
    power = np.where(first * second > 0, first * (second / first) ** in_logs, first)
    return [
        first + plain * change,
        np.where(path.logs, first + in_logs * change, power),
        first + np.where(path.logs, np.log1p(natural * np.expm1(change)), natural * change),
    ]
