"""Find the peaks of the observed log-likelihood from many starts.

Starts are drawn in rounds. If all the climbs of the first two agree, that is the peak. If not, the
surface is rugged, and rounds go on until one finds no new plausible peak.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.axes import coordinate_units, trust_axes
from pymc_im.engine.observed.information import gradient_is_right
from pymc_im.engine.observed.starts import (
    SCATTERED_STARTS,
    affordable,
    finite_starts,
    likely_ones,
    scattered,
)
from pymc_im.engine.optimisers.ascent import ascend
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.spikes import LARGE_LOG
from pymc_im.errors import ModelError, listed

MOST_STARTS = 48  # climbs in a round, on a rugged surface
SCREENED = 8  # they are picked from this many times as many
MOST_ROUNDS = 4  # of those
EQUAL_HEIGHT = 1e-3  # heights this close are those of one maximum
DISTINCT_HEIGHT = 0.01  # heights this far apart are those of two
PLAUSIBLE_DROP = 14.0  # a peak matters within this of the highest: a contour of 1e-7
CENTRES = 4  # the highest ends, around which new starts are scattered
SPIKE_RISE = 0.1  # above the regular maximum, from which a spike makes the likelihood unbounded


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
    starts = finite_starts(surface, np.array([*extra_starts, *problem.coordinates.starts]), rng)
    axes = np.diag(coordinate_units(surface, starts[np.argmax(surface.value(starts))]))
    if problem.traits.has_gradient and not _gradient_holds(surface, starts):
        surface = replace(surface, use_differences=True)
    # The best start's height lets hopeless ones be dropped.
    floors = np.full(len(starts), surface.value(starts).max())
    ends = ascend(surface.for_climbs(len(starts)), surface.box, starts, axes, floors=floors)
    count = SCATTERED_STARTS
    for attempt in range(1 + MOST_ROUNDS):
        known = _proper(ends)
        centres = known.points[:CENTRES] if len(known.values) else starts
        axes = trust_axes(surface, centres[0])
        others = scattered(surface, centres, axes, count * (SCREENED if attempt else 1), rng)
        others = likely_ones(surface.value(others), others, count)
        floor = known.values.max(initial=-np.inf) - PLAUSIBLE_DROP
        if len(others):
            own, floors = surface.for_climbs(len(others)), np.full(len(others), floor)
            new = ascend(own, surface.box, others, axes, floors=floors)
            ends = Optimum.join([ends, new])
        if not _is_rugged(ends) or attempt and not _has_news(known, _proper(ends)):
            break
        count = affordable(problem, MOST_STARTS, SCATTERED_STARTS)
    proper = _proper(ends)
    if not len(proper.values):
        proper = _best_of_the_improper(surface, ends, starts[0])
    return Peaks(surface, proper, _is_rugged(ends), _has_spike(ends, proper.values[0]))


def _has_spike(ends: Optimum, top: float) -> bool:
    return bool(np.any((ends.status == Status.SPIKE) & (ends.values > top + SPIKE_RISE)))


def _gradient_holds(surface: Surface, starts: Array) -> bool:
    surface = replace(surface, penalised=False)
    point = starts[np.argmax(surface.value(starts))]
    return gradient_is_right(surface, point, np.diag(coordinate_units(surface, point)))


def _proper(ends: Optimum, unbounded: bool = False) -> Optimum:
    """Sort by height, leaving out climbs that went up a spike or into noise.

    Where there are spikes, an unfinished climb may be on the way up one, and is left out too.
    """
    checked = ends.status == Status.CONVERGED
    spiked = unbounded or _has_spike(ends, ends.values[checked].max(initial=-np.inf))
    kept = checked if spiked else ~np.isin(ends.status, (Status.SPIKE, Status.NOISY))
    ends = ends.take(kept & np.isfinite(ends.values))
    # Among equal heights the earliest start wins, and not the luckiest rounding.
    level = np.minimum(ends.values, ends.values.max(initial=-np.inf) - EQUAL_HEIGHT)
    return ends.take(np.argsort(-level, kind="stable"))


def _is_rugged(ends: Optimum) -> bool:
    """Whether any climb ended below the others, or went up a spike."""
    heights = ends.values[ends.status == Status.CONVERGED]
    return (
        not len(heights)
        or np.ptp(heights) > DISTINCT_HEIGHT
        or bool(np.any(ends.status == Status.SPIKE))
    )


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
    against_wall = np.all(np.abs(best.points[0, logs]) < LARGE_LOG)
    named = np.flatnonzero(against_wall | (travel >= travel.max() / 2))
    names = listed(surface.problem.labels[j] for j in named)
    if against_wall:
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
