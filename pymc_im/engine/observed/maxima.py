"""What is known of the observed log-likelihood, in coordinates that have no bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.information import LOG_SPREAD, coordinate_units, is_peak, trust_axes
from pymc_im.engine.observed.search import (
    EQUAL_HEIGHT,
    PLAUSIBLE_DROP,
    VALLEY,
    Peaks,
    is_costly,
    lowest_between,
)
from pymc_im.engine.observed.tracing.path import BRIEF_MAX_ROOT, MAX_ROOT
from pymc_im.engine.optimisers.ascent import TOLERANCE, ascend
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs

MOST_PEAKS = 40  # they are compared in pairs, so only the highest are kept
BOUNDARY_GAP = 1e-5  # a point this many standard deviations from a support boundary is on it
PRECISE = 1e-12  # the tolerance for the last digits of a regular maximum
POLISHING = 20  # evaluations for those
FAR_OUT = 1e6  # a point further from the start first comes back whole, a decade at a time
RETREATS = 1 - np.geomspace(1e-6, 0.8, 40)  # shares of its way back that a plateau is tried at
FAR_OUT = 100.0  # standard deviations beyond which steps in a coordinate grow with its size
SAME_POINT = 1e-3, 1e-6  # relative and absolute tolerances within which two ends are one
CURVATURE_STEP = 1e-3  # in standard errors
RIDGE_CURVATURE = 1e-3  # along a ridge it is less than this share of the coordinates' own
TIE_DECIMALS = 3  # of the distances to tied peaks, so that among equal ones the order decides
NEAR = 0.1  # standard deviations from the peak, within which any point is on its quadratic
LOG_BEND = 2.0  # a logarithm can go flat within this distance
FLATTEST_AXIS = 1e-14  # only an axis that is rounding error beside the others is dropped


@dataclass(frozen=True)
class KnownMaxima:
    """The peaks of a surface, and plausible points that show its shape.

    Attributes
    ----------
    peaks
        The highest point, then the lower peaks that the data leave plausible.
    axes
        Whiten the curvature at the highest point, and are of moderate length where it is flat.
    tied_peaks
        Other peaks of the same height, as under a relabelling. They are not followed.
    known_points
        Plausible points on the profiles of the coordinates.
    regular
        Whether the surface is quadratic around the highest point.
    rugged
        Whether climbs from different starts have disagreed, or some could not be checked.
    unbounded
        Whether the likelihood has an infinite spike, so that `top` is only a local maximum.
    """

    surface: Surface
    peaks: Array
    top: float
    axes: Array
    tied_peaks: Array
    known_points: Optimum
    regular: bool
    rugged: bool
    unbounded: bool

    @classmethod
    def around(cls, estimate: Peaks) -> "KnownMaxima":
        surface, ends = estimate.surface, estimate.ends
        ends = ends.take(ends.values > ends.values[0] - PLAUSIBLE_DROP)
        separate, top = ends.take(_separate(surface, ends)), float(ends.values.max())
        equal = np.flatnonzero(separate.values > top - 2 * EQUAL_HEIGHT)
        if len(equal) > 1:
            equal = equal[[is_proper(surface, point) for point in separate.points[equal]]]
        best, tied_peaks = _drawn_in(surface, separate.points[0]), separate.points[:0]
        if len(equal) > 1 and equal[0] == 0:
            # The peak nearest to the first start wins, so that `initvals` choose the labelling.
            tied_peaks = separate.points[equal]
            deviation = np.linalg.norm(trust_axes(surface, best), axis=1)
            moves = (tied_peaks - surface.problem.coordinates.starts[0]) / deviation
            nearest = np.argmin(np.linalg.norm(moves, axis=1).round(TIE_DECIMALS))
            best, tied_peaks = tied_peaks[nearest], np.delete(tied_peaks, nearest, axis=0)
        else:
            equal = np.zeros(1, int)
        axes = trust_axes(surface, best)
        regular = is_peak(surface, best, axes) and not surface.problem.traits.has_kinks
        if regular:
            # The last digits make profiles the same when they are traced again from a saved result.
            run = bfgs(surface, best[None], axes @ axes.T, PRECISE, POLISHING)
            best, axes = run.points[0], trust_axes(surface, run.points[0])
            top = max(top, float(surface.value(run.points)[0]))
        surface, flags = surface.warm_started(best, axes), (estimate.rugged, estimate.unbounded)
        maxima = cls(surface, best[None], top, axes, tied_peaks, ends, regular, *flags)
        lower = np.delete(separate.points, equal, axis=0)
        peaks = np.r_[[best], lower[~maxima.belongs_to_tied_peak(lower)]]
        return replace(
            maxima, peaks=peaks, known_points=ends.take(~maxima.belongs_to_tied_peak(ends.points))
        )

    @classmethod
    def known(
        cls,
        surface: Surface,
        peaks: Array,
        tied_peaks: Array,
        known_points: Array,
        rugged: bool = False,
        unbounded: bool = False,
    ) -> "KnownMaxima":
        """Rebuild the known maxima from its points."""
        axes, points = trust_axes(surface, peaks[0]), np.r_[peaks, known_points]
        surface = surface.warm_started(peaks[0], axes)
        seen = Optimum.alike(points, surface.value(points), Status.CONVERGED)
        regular = is_peak(surface, peaks[0], axes) and not surface.problem.traits.has_kinks
        top = seen.values[0] if unbounded else seen.values.max()
        return cls(surface, peaks, float(top), axes, tied_peaks, seen, regular, rugged, unbounded)

    @cached_property
    def whitener(self) -> Array:
        correlated = self.axes / self.deviation[:, None]
        return np.linalg.pinv(correlated, rcond=FLATTEST_AXIS) / self.deviation

    @cached_property
    def deviation(self) -> Array:
        return np.linalg.norm(self.axes, axis=1)

    @cached_property
    def is_brief(self) -> bool:
        """Whether fits are costly, and smooth enough to be checked only on evidence of trouble."""
        problem = self.surface.problem
        is_smooth = not (self.unbounded or problem.traits.has_kinks or problem.penalty)
        return is_smooth and is_costly(problem, self.peaks[0])

    @property
    def max_root(self) -> float:
        """The root statistic to which profiles are traced at first."""
        return BRIEF_MAX_ROOT if self.is_brief else MAX_ROOT

    def may_be_stuck(self, points: Array, gradients: Array) -> Array:
        """Mark the points at which some logarithm is all but flat, and still rises towards home.

        Near an edge the slope in a logarithm vanishes, but its sign is that of the slope in the
        bounded quantity. So a maximum on the edge is told from a climb that merely stopped there.
        """
        logs, home = self.surface.logarithmic, self.surface.problem.coordinates.starts[-1]
        has_left = np.abs(points - self.peaks[0]) > LOG_BEND
        is_flat = logs & (has_left | (self.deviation > LOG_BEND / 2))
        way = np.where(has_left, self.peaks[0], np.nan_to_num(home)) - points
        return np.any(is_flat & (np.abs(way) > LOG_BEND) & (gradients * way > 0), axis=1)

    def axes_at(self, points: Array) -> Array:
        """Return the axes for each point, stretched in any coordinate that has run far out."""
        far = np.abs(points - self.peaks[0]) / (FAR_OUT * self.deviation)
        return self.axes * np.maximum(far * ~self.surface.logarithmic, 1)[..., None]

    def belongs_to_tied_peak(self, points: Array) -> Array:
        """Mark the points that are nearer to a tied peak than to the highest, or climb to one."""
        places = np.r_[self.peaks[:1], self.tied_peaks]
        distances = np.linalg.norm((points[:, None] - places) / self.deviation, axis=2)
        belongs = np.argmin(np.nan_to_num(distances), axis=1) > 0
        if len(self.tied_peaks) and (rows := np.flatnonzero(~belongs)).size:
            # Three labels have six orders, and four have 24. The search finds only some.
            ends = ascend(self.surface, points[rows], self.axes_at(points[rows]))
            is_apart = lowest_between(self.surface, ends.points, places[0]) < self.top - VALLEY
            belongs[rows] = is_apart & (ends.values > self.top - 2 * EQUAL_HEIGHT)
        return belongs

    def touches_boundary(self, found: Optimum) -> Array:
        """Mark the maxima on the edge of the support. Beside a spike, they are at its mouth."""
        rows, dimension = np.flatnonzero(found.status == Status.CONVERGED), len(self.axes)
        nudges = BOUNDARY_GAP * np.r_[np.diag(self.deviation), -np.diag(self.deviation)]
        beside = self.surface.value((found.points[rows, None] + nudges).reshape(-1, dimension))
        touching = np.zeros(len(found.values), bool)
        touching[rows] = np.isinf(beside).reshape(len(rows), 2 * dimension).any(axis=1)
        return touching

    def is_quadratic(self, found: Optimum) -> Array:
        """Mark the points whose height is about what the curvature at the peak predicts."""
        moves = found.points - self.peaks[0]
        radii = np.linalg.norm(moves @ self.whitener.T, axis=1)
        roots = np.sqrt(2 * np.abs(self.top - found.values))
        modest = np.all(np.abs(moves[:, self.surface.logarithmic]) < LOG_BEND, axis=1)
        return modest & (radii < 2 * roots + NEAR) & (roots < 2 * radii + NEAR)


def _drawn_in(surface: Surface, point: Array) -> Array:
    """Move each coordinate that has drifted along a plateau back towards the model's start."""
    home = np.nan_to_num(surface.problem.coordinates.starts[-1])
    floor = surface.value(point[None])[0] - TOLERANCE
    if (distance := np.abs(point - home).max()) > FAR_OUT:
        # So far out, no coordinate can come back alone.
        trials = home + 0.1 ** np.arange(np.log10(distance))[:, None] * (point - home)
        level = np.logical_and.accumulate(surface.value(trials) > floor)
        point = trials[level][-1] if level.any() else point
    moves = np.diag(home - point)
    for j in np.flatnonzero(surface.value(point + RETREATS[-1] * moves) > floor):
        trials = point + RETREATS[:, None] * moves[j]
        # It goes only as far as the way is level.
        level = np.logical_and.accumulate(surface.value(trials)[::-1] > floor)[::-1]
        point = trials[np.argmax(level)] if level.any() and abs(moves[j, j]) > LOG_SPREAD else point
    return point


def is_proper(surface: Surface, point: Array) -> bool:
    """Whether a maximum stands alone, if perhaps on some edges, and is no part of a ridge."""
    logs, units = surface.logarithmic, coordinate_units(surface, point)
    moves = np.diag(np.where(logs, LOG_SPREAD, np.maximum(np.abs(point), units)))
    heights = surface.value(np.r_[[point], point + moves, point - moves, point - np.diag(point)])
    *flat, flat_to_home = heights[1:].reshape(3, -1) > heights[0] - VALLEY
    if not (on_edge := np.any(flat, axis=0)).any():
        return is_peak(surface, point, trust_axes(surface, point))
    if np.any(on_edge & (flat_to_home | ~logs)) or on_edge.all():
        return False
    steps = CURVATURE_STEP * np.diag(units)[~on_edge]
    ahead, behind = (surface.with_gradient(point + sign * steps)[1] for sign in (1, -1))
    curvature = finite_or_zero((behind - ahead) @ steps.T)
    scales = np.sqrt(np.abs(np.diag(curvature))) + TINY
    return bool(np.linalg.eigvalsh(curvature / np.outer(scales, scales))[0] > RIDGE_CURVATURE)


def _separate(surface: Surface, ends: Optimum) -> Array:
    """Return the first row, and each checked one that a valley divides from all before it."""
    kept = [0]
    for row in np.flatnonzero(ends.status == Status.CONVERGED):
        if len(kept) == MOST_PEAKS:
            break
        if np.isclose(ends.points[kept], ends.points[row], *SAME_POINT).all(axis=1).any():
            continue
        lowest = lowest_between(surface, ends.points[kept], ends.points[row])
        if np.any(lowest >= ends.values[row] - VALLEY):
            continue
        # Ends of one height that are no proper peaks lie along one curved ridge.
        level = np.abs(ends.values[kept] - ends.values[row]).min() < 2 * VALLEY
        if not level or is_proper(surface, ends.points[row]):
            kept.append(int(row))
    return np.array(kept)
