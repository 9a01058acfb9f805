"""From a problem to its estimate.

1. Climb from many starts (`search.py`), and report a model that is not identified.
2. Trace the profile of each coordinate (`survey.py`), which may show a higher peak or an open side.
3. Where the maximum is at infinity, choose a finite point that is as good as at the top.
4. Give each edge of the support that the likelihood levels off towards a finite bound (`edges.py`).
5. Measure the curvature, or make do with the expected information where there is none.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_im.arrays import TINY, Array, evenly
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import DISCOUNT, Surface
from pymc_im.engine.observed.edges import find_chart
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.identification import flat_directions, require_identified_at, scores_at
from pymc_im.engine.observed.information import exact_covariance, trust_axes
from pymc_im.engine.observed.maxima import PRECISE, KnownMaxima
from pymc_im.engine.observed.search import EQUAL_HEIGHT, find_peaks
from pymc_im.engine.observed.survey import Survey, survey
from pymc_im.engine.observed.tracing.path import Path
from pymc_im.engine.observed.tracing.sides import NEARLY_LEVEL, is_open
from pymc_im.engine.optimisers.ascent import SETTLED, maximise
from pymc_im.engine.optimisers.base import Status
from pymc_im.engine.optimisers.curvature import square_root
from pymc_im.engine.stages import Stage, watcher

STAND_IN = 0.04  # a finite stand-in for an estimate at infinity has a root statistic below this
SCORES = 200  # for the expected information
SCORES_PER_COORDINATE = 20  # further ones
CONSTANT_SCORE = 1e-6  # a score that varies by a smaller share makes it singular
SINGULAR = 1e-12  # so does this eigenvalue of the scores' correlations
AXIS_ERROR = 5  # axes that are right within this factor serve well enough as a metric
LONGEST_AXIS = 1e12  # which keeps one on a plateau finite
MOST_SHORTENINGS = 64  # values of one coordinate that are tried for the stand-in


def find_estimate(problem: Problem, extra_starts: Sequence[Array] = ()) -> tuple[Estimate, bool]:
    """Return the estimate, and whether the search for it converged."""
    watcher().began(Stage.SEARCH)
    peaks = find_peaks(problem, extra_starts)
    singular = require_identified_at(peaks.surface, peaks.ends.points[0])
    watcher().began(Stage.PROFILES)
    surveyed = survey(peaks)
    maxima, paths = surveyed.maxima, surveyed.coordinates
    highest = maxima.known_points.take(maxima.known_points.values > maxima.top - EQUAL_HEIGHT)

    endless = {j: sides for j, path in paths.items() if (sides := _endless(path, maxima))}
    z = _stand_in(surveyed, [paths[j] for j in endless])
    if endless:
        axes = trust_axes(maxima.surface, z)
        maxima = replace(maxima, peaks=np.r_[[z], maxima.peaks[1:]], axes=axes)

    chart = find_chart(surveyed, z)
    surface, (centre, infinite) = replace(maxima.surface, chart=chart), _placed(chart, z, endless)
    axes = maxima.axes / np.reshape(chart.to_z_with_slope(chart.from_z(z))[1], (-1, 1))
    centre, maximum = _polished(surface, centre, axes * ~infinite[:, None])
    # Only a ridge leaves height above the centre. Any other excess is the luck of rounding.
    if not maxima.unbounded and (infinite.any() or maxima.top > maximum + EQUAL_HEIGHT):
        maximum = max(maximum, maxima.top)

    smooth = replace(surface, penalised=False)
    covariance = None if singular or endless else _regular_covariance(smooth, centre, axes)
    regular = covariance is not None
    if covariance is None:
        covariance = _expected_covariance(smooth, centre, singular, axes, infinite)
    surveyed = replace(surveyed, maxima=replace(maxima, top=maximum))
    lower_peaks = chart.from_z(maxima.peaks[1:])
    estimate = Estimate(
        surface, centre, maximum, square_root(covariance), regular, infinite, lower_peaks, surveyed
    )
    if not regular:
        estimate = replace(estimate, covariance_root=_secant_axes(estimate))
    return replace(estimate.scaled(), higher_points=[]), bool(
        np.any(highest.status == Status.CONVERGED)
    )


def _placed(chart: Chart, z: Array, endless: dict[int, list[int]]) -> tuple[Array, Array]:
    """Put each endless coordinate on its bound if it has one; if not, mark it as infinite."""
    centre, infinite = chart.from_z(z), np.zeros(len(z), bool)
    for j, sides in endless.items():
        bound = chart.bounds[sides[0]][j]
        infinite[j] = np.isinf(bound) or len(sides) == 2
        centre[j] = centre[j] if infinite[j] else bound
    return centre, infinite


def _endless(path: Path, maxima: KnownMaxima) -> list[int]:
    """Return the sides, 0 or 1, on which a profile stays at its maximum without end."""
    heights, top = path.nodes.values[path.checked], maxima.top
    floor = max(heights.max() - SETTLED, top - STAND_IN**2 / 2) if len(heights) else top
    # The last node before the noise has had the greatest discount.
    floor -= maxima.surface.discounts_rounding * (1 + DISCOUNT) * SETTLED
    return [
        side
        for side, sign in enumerate((-1, 1))
        if is_open(path, sign, NEARLY_LEVEL) and heights[::sign][-1] > floor
    ]


def _stand_in(surveyed: Survey, endless: list[Path]) -> Array:
    """Return the highest point or, if that is at infinity, a moderate one that is about as high."""
    maxima, surface = surveyed.maxima, surveyed.maxima.surface
    if not endless:
        return maxima.peaks[0]
    floor, axes = maxima.top - STAND_IN**2 / 2, [int(path.constraint.moving[0]) for path in endless]
    home = np.array([_inner_level(path, floor) for path in endless])
    tops = np.concatenate([path.nodes.points[path.nodes.values > floor] for path in endless])
    distances = np.abs(tops[:, axes] - home)
    point = tops[np.argmin(np.sum(distances / (np.median(distances, axis=0) + TINY), axis=1))]
    # Separate ridges are shortened one at a time.
    for column, j in enumerate(axes):
        values = np.unique(tops[:, j])
        trials = np.tile(point, (len(values), 1))
        trials[:, j] = values[np.argsort(np.abs(values - home[column]))]
        trials = trials[evenly(len(trials), MOST_SHORTENINGS)]
        is_high = surface.value(trials) > floor - STAND_IN**2 / 2
        point = trials[np.argmax(is_high)] if is_high.any() else point
    return point


def _inner_level(path: Path, floor: float) -> float:
    """Return the level at which the profile leaves its plateau, or zero if it never does."""
    lower = np.flatnonzero(path.nodes.values < floor)
    return float(path.levels[lower[np.argmin(np.abs(lower - path.peak))]]) if lower.size else 0.0


def _polished(surface: Surface, centre: Array, axes: Array) -> tuple[Array, float]:
    """Climb the last digits, which the survey leaves for fear of the noise on a plateau."""
    best = maximise(surface, centre[None], axes @ axes.T, PRECISE)
    trusted = (
        best.status[0] == Status.CONVERGED and surface.rounding_error(best.points)[0] < SETTLED
    )
    point = best.points[0] if trusted else centre
    return point, float(surface.value(point[None])[0])


def _regular_covariance(surface: Surface, centre: Array, axes: Array) -> Array | None:
    stated = surface.problem.coordinates.covariance
    if stated is None:
        return exact_covariance(surface, centre, axes)
    if surface.box.on_bound(centre).any():
        return None
    slope = np.broadcast_to(surface.chart.to_z_with_slope(centre)[1], centre.shape)
    return stated / np.outer(slope, slope)


def _expected_covariance(
    surface: Surface, centre: Array, with_penalty: bool, axes: Array, infinite: Array
) -> Array:
    """Invert the expected information, or fall back on the given axes where it is singular."""
    if infinite.any() and not with_penalty:
        return axes @ axes.T
    scores = scores_at(surface, centre, SCORES + SCORES_PER_COORDINATE * len(centre))
    if with_penalty and surface.problem.penalty is not None:
        information = scores.T @ scores / len(scores)
        return np.linalg.inv(information + np.diag(surface.problem.penalty.stiffness))
    if len(scores) > len(centre):
        spread = scores.std(axis=0)
        if np.all(spread > CONSTANT_SCORE * np.abs(scores).max(axis=0)) and spread.all():
            correlation = np.atleast_2d(np.corrcoef(scores.T))
            if np.linalg.eigvalsh(correlation)[0] > SINGULAR:
                return np.linalg.inv(correlation) / np.outer(spread, spread)
    return axes @ axes.T


def _secant_axes(estimate: Estimate) -> Array:
    """Shorten or stretch axes on which the statistic is nowhere near one at unit length."""
    both = np.concatenate([estimate.covariance_root.T, -estimate.covariance_root.T])
    lengths, capped = estimate.reach(both, np.ones(len(both)), LONGEST_AXIS)
    ends = estimate.mle + lengths[:, None] * both
    blocked = ~estimate.box.contains(ends)
    lengths = np.where(capped | blocked, np.nan, lengths).reshape(2, -1)
    # The longer side, since the other may end on a support boundary at once.
    length = np.nan_to_num(np.fmax(*lengths), nan=1.0)
    # An axis along a ridge ends where something else gives way, however far that is.
    stretched = (
        (length > AXIS_ERROR) & (not estimate.survey.has_ridges) & (not estimate.infinite.any())
    )
    return estimate.covariance_root * np.where((length < 1 / AXIS_ERROR) | stretched, length, 1.0)


def require_identified(problem: Problem) -> None:
    """Raise `Redundant` as `find_estimate` would, at next to no cost for a model that is not."""
    if problem.coordinates.discrete:
        return
    surface = Surface(problem, Chart.identity(problem.dimension))
    if flat_directions(surface, np.nan_to_num(problem.coordinates.starts[0])):
        peaks = find_peaks(problem)
        require_identified_at(peaks.surface, peaks.ends.points[0])
