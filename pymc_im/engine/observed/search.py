"""Find the peaks of the observed likelihood, from many starts. No user seed is involved.

Starts are drawn in rounds. If all the climbs of the first two agree, that is the peak. If not, the
surface is rugged, and rounds go on until one finds no new plausible peak.

Where evaluations are costly, there are fewer starts at first, and a climb is checked only if it
ends on a hill that is not yet known.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import OFF_THE_EDGE, TINY, Array
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import LOG_REACH, Surface
from pymc_im.engine.observed.information import (
    LOG_SPREAD,
    coordinate_units,
    gradient_is_right,
    trust_axes,
)
from pymc_im.engine.optimisers.ascent import ascend
from pymc_im.engine.optimisers.base import NEWTON_RUN, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.optimisers.spikes import LARGE_LOG, NOISE
from pymc_im.errors import ModelError, listed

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
MOST_STARTS = 48  # climbs in a round, on a rugged surface
SCREENED = 8  # they are picked from this many times as many
MOST_ROUNDS = 4  # of those
EQUAL_HEIGHT = 1e-3  # heights this close are those of one maximum
DISTINCT_HEIGHT = 0.01  # heights this far apart are those of two
PLAUSIBLE_DROP = 14.0  # a peak matters within this of the highest: a contour of 1e-7
CENTRES = 4  # the highest ends, around which new starts are scattered
SPIKE_RISE = 0.1  # above the regular maximum, from which a spike makes the likelihood unbounded
COSTLY_WORK = 10**6  # of one pass over all profiles' nodes; the full search then takes seconds
USUAL_NODES = 20  # of a profile, in one pass
FEWEST_SCATTERED = 4  # starts in each of the first two rounds, however costly
ROUGH_TOLERANCE = 1e-3  # enough to tell which hill a climb is on
VALLEY = 0.01  # two ends of climbs are separate peaks if the line between them dips this far
NOISE_STEPS = LOG_REACH * np.linspace(-1, 1, 41)  # at which noise is sought along a logarithm
WAY = np.linspace(0, 1, 11)[1:-1]  # where that line is read


def affordable(problem: Problem, most: int, least: int) -> int:
    """Return how many climbs to make at once, in proportion to what one costs."""
    numbers = problem.cost.row_size * problem.cost.passes * problem.dimension
    return min(max(AFFORDABLE // numbers, least), most)


def is_costly(problem: Problem, point: Array) -> bool:
    """Whether a search should go only as far as it finds evidence of trouble."""
    work = problem.likelihood.work(point, problem.observed)
    return work.of(USUAL_NODES * problem.dimension) > COSTLY_WORK


def lowest_between(surface: Surface, points: Array, other: Array, way: Array = WAY) -> Array:
    """Return the least height on the line from each point to the `other`."""
    lines = other + way[:, None, None] * (points - other)
    return surface.value(lines.reshape(-1, len(other))).reshape(lines.shape[:2]).min(axis=0)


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


@dataclass(frozen=True)
class Peaks:
    """Where the climbs on a surface without bounds ended, the highest first.

    `unbounded` says that some went up an infinite spike; those are left out.
    """

    surface: Surface
    ends: Optimum
    rugged: bool
    unbounded: bool

    def joined(self, others: Optimum) -> "Peaks":
        """Take in the ends of more climbs."""
        unbounded = self.unbounded or _has_spike(others, self.ends.values[0])
        proper = _proper(Optimum.join([self.ends, others]), unbounded)
        return replace(self, ends=proper if len(proper.values) else self.ends, unbounded=unbounded)


def find_peaks(problem: Problem, extra_starts: Sequence[Array] = ()) -> Peaks:
    """Climb from the model's starts and from scattered ones."""
    rng = np.random.default_rng(0)
    surface = Surface(problem, Chart.identity(problem.dimension))
    given = len(extra_starts) + len(problem.coordinates.starts)
    starts = finite_starts(surface, np.array([*extra_starts, *problem.coordinates.starts]), rng)
    heights = surface.value(starts)
    best = starts[np.argmax(heights)]
    axes, plain = np.diag(coordinate_units(surface, best)), replace(surface, penalised=False)
    units = np.diag(coordinate_units(plain, best)) if problem.penalty else axes
    if problem.traits.has_gradient and not gradient_is_right(plain, best, units):
        surface = replace(surface, use_differences=True)
    surface = replace(surface, discounts_rounding=_has_noise_nearby(surface, best))
    costly, count = is_costly(problem, best), SCATTERED_STARTS
    if costly:
        count = affordable(problem, SCATTERED_STARTS, FEWEST_SCATTERED)
        starts = np.r_[starts[:given], likely_ones(heights[given:], starts[given:], count)]
        rough = _rough_ends(surface, starts, axes)
        surface = surface.warm_started(rough.points[0], axes)
        ends = _checked_ends(surface, rough.points[:1], axes, heights.max())
        others = _on_other_hills(surface, rough.take(np.arange(1, len(starts))), ends)
        ends = Optimum.join([ends, _checked_ends(surface, others, axes, heights.max())])
    else:
        # The best start's height lets hopeless ones be dropped.
        ends = _checked_ends(surface, starts, axes, heights.max())
    for attempt in range(1 + MOST_ROUNDS):
        known = _proper(ends)
        centres = known.points[:CENTRES] if len(known.values) else starts
        axes = trust_axes(surface, centres[0])
        others = scattered(surface, centres, axes, count * (SCREENED if attempt else 1), rng)
        others = likely_ones(surface.value(others), others, count)
        floor = known.values.max(initial=-np.inf) - PLAUSIBLE_DROP
        if costly and len(others):
            others = _on_other_hills(surface, _rough_ends(surface, others, axes), known)
        ends = Optimum.join([ends, _checked_ends(surface, others, axes, floor)])
        if not _is_rugged(ends) or attempt and not _has_news(known, _proper(ends)):
            break
        count = affordable(problem, MOST_STARTS, SCATTERED_STARTS)
    proper = _proper(ends)
    if not len(proper.values):
        proper = _best_of_the_improper(surface, ends, starts[0])
    return Peaks(surface, proper, _is_rugged(ends), _has_spike(ends, proper.values[0]))


def _has_noise_nearby(surface: Surface, point: Array) -> bool:
    """Whether one step in a logarithm can end where rounding makes a plausible height."""
    rays = np.eye(len(point))[surface.logarithmic]
    places = (point + NOISE_STEPS[:, None, None] * rays).reshape(-1, len(point))
    places = places[surface.rounding_error(places) > NOISE]
    floor = surface.value(point[None])[0] - PLAUSIBLE_DROP
    return bool(np.any(surface.value(places) > floor))


def _has_spike(ends: Optimum, top: float) -> bool:
    return bool(np.any((ends.status == Status.SPIKE) & (ends.values > top + SPIKE_RISE)))


def _checked_ends(surface: Surface, starts: Array, axes: Array, floor: float) -> Optimum:
    if not len(starts):
        return Optimum.alike(starts, np.empty(0), Status.INVALID)
    own = surface.for_climbs(len(starts))
    return ascend(own, starts, axes, floors=np.full(len(starts), floor))


def _rough_ends(surface: Surface, starts: Array, axes: Array) -> Optimum:
    own = surface.for_climbs(len(starts)).with_tolerance(ROUGH_TOLERANCE)
    run = bfgs(own, starts, axes @ axes.T, ROUGH_TOLERANCE, NEWTON_RUN.evaluations(len(axes)))
    return run.highest_first(DISTINCT_HEIGHT)


def _on_other_hills(surface: Surface, rough: Optimum, known: Optimum) -> Array:
    """Leave out the ends on the hill of the highest known peak, and those lost far below it."""
    if not (len(known.values) and known.status[0] == Status.CONVERGED and len(rough.values)):
        return rough.points
    top = known.values[0]
    lowest = lowest_between(surface, rough.points, known.points[0], WAY[1::3])
    is_known = (rough.values < top + DISTINCT_HEIGHT) & (lowest > rough.values - VALLEY)
    is_lost = (rough.status != Status.CONVERGED) & (rough.values < top - PLAUSIBLE_DROP)
    return rough.points[~is_known & ~is_lost]


def _proper(ends: Optimum, unbounded: bool = False) -> Optimum:
    """Sort by height, leaving out climbs that went up a spike or into noise.

    Where there are spikes, an unfinished climb may be on the way up one, and is left out too.
    """
    checked = ends.status == Status.CONVERGED
    spiked = unbounded or _has_spike(ends, ends.values[checked].max(initial=-np.inf))
    kept = checked if spiked else ~np.isin(ends.status, (Status.SPIKE, Status.NOISY))
    return ends.take(kept & np.isfinite(ends.values)).highest_first(EQUAL_HEIGHT)


def _is_rugged(ends: Optimum) -> bool:
    """Whether any climb ended below the others, or went up a spike."""
    heights = ends.values[ends.status == Status.CONVERGED]
    has_spike = bool(np.any(ends.status == Status.SPIKE))
    return has_spike or not len(heights) or np.ptp(heights) > DISTINCT_HEIGHT


def _has_news(before: Optimum, after: Optimum) -> bool:
    """Whether `after` has a plausible peak of a height not seen before."""
    heights = after.values[after.status == Status.CONVERGED]
    heights = heights[heights > after.values.max(initial=-np.inf) - PLAUSIBLE_DROP]
    gaps = np.abs(heights[:, None] - before.values).min(axis=1, initial=np.inf)
    return not len(before.values) or bool(np.any(gaps > DISTINCT_HEIGHT))


def _best_of_the_improper(surface: Surface, ends: Optimum, start: Array) -> Optimum:
    """Refuse a likelihood that only runs to infinity. One that is merely noisy gets its best."""
    best = ends.take(np.argsort(-ends.values)[:1])
    logs = surface.logarithmic
    if not np.any(ends.status == Status.SPIKE) and np.all(np.abs(best.points[0, logs]) < LARGE_LOG):
        return best
    travel = np.abs(best.points[0] - start) * np.where(logs, 1, TINY)
    at_boundary = np.all(np.abs(best.points[0, logs]) < LARGE_LOG)
    named = np.flatnonzero(at_boundary | (travel >= travel.max() / 2))
    names = listed(surface.problem.labels[j] for j in named)
    if at_boundary:
        raise ModelError(
            f"The likelihood is unbounded in {names}, and has no regular maximum: it grows without "
            "limit as the end of the support nears an observation, or as the fit becomes exact. "
            "Add data, fix one of these parameters, or bound a shape to its regular range."
        )
    raise ModelError(
        f"The likelihood is unbounded: it grows without limit as {names} runs to the edge of its "
        "support, so the model can reproduce the data exactly (one observation, equal values or a "
        "perfect fit). Add data, or fix that parameter at a known value."
    )
