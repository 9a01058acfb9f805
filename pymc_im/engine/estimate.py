"""The maximum-likelihood estimate and the geometry around it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_im.engine.curvature import exact_covariance, rough_metric, square_root
from pymc_im.engine.identification import needs_penalty, scores_at
from pymc_im.engine.optimise import bfgs
from pymc_im.engine.problem import Array, Problem
from pymc_im.engine.rays import cross
from pymc_im.engine.search import EQUAL_HEIGHT, Peaks, find_peaks
from pymc_im.engine.surface import Surface

# Another peak matters if its statistic is below this.
RIVAL_STATISTIC = 20.0
# A point counts as higher than the estimate if its statistic is below minus this.
BETTER_BY = 3 * EQUAL_HEIGHT


class BetterOptimum(Exception):  # noqa: N818 (a signal to start again, never seen by users)
    """The observed likelihood is higher at `z` than at the estimate."""

    def __init__(self, z: Array) -> None:
        super().__init__(z)
        self.z = z


@dataclass(frozen=True)
class Estimate:
    """The peak of the observed surface.

    Attributes
    ----------
    centre
        The estimate in working coordinates; a finite stand-in where `runaway` is set.
    axes
        Columns one standard deviation long, which whiten the working coordinates.
    regular
        Whether `axes` come from the observed information at an interior, smooth maximum.
    runaway
        The coordinates whose maximum lies at infinity.
    rivals
        Other, lower peaks that the data leave plausible.
    twins
        Other peaks of the same height, as under a relabelling. They are not followed.
    provisional
        Whether finding a higher point raises `BetterOptimum`.
    """

    surface: Surface
    centre: Array
    maximum: float
    axes: Array
    regular: bool
    runaway: Array
    rivals: Array = field(default_factory=lambda: np.empty((0, 0)))
    twins: Array = field(default_factory=lambda: np.empty((0, 0)))
    provisional: bool = False

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def smooth(self) -> bool:
        return self.regular and not self.surface.problem.has_kinks

    @cached_property
    def covariance(self) -> Array:
        return self.axes @ self.axes.T

    @cached_property
    def whitener(self) -> Array:
        return np.linalg.inv(self.axes)

    @cached_property
    def scale(self) -> Array:
        """Each coordinate's standard deviation with the others held fixed."""
        return 1 / np.linalg.norm(self.whitener, axis=0)

    def scaled(self) -> "Estimate":
        """Tell the surface what steps suit its finite differences."""
        return replace(self, surface=replace(self.surface, scale=self.scale))

    def statistic(self, points: Array, values: Array | None = None) -> Array:
        """Return twice the drop of the observed log-likelihood from its maximum."""
        drop = 2 * (self.maximum - (self.surface.value(points) if values is None else values))
        if self.provisional and len(drop) and drop.min() < -BETTER_BY:
            raise BetterOptimum(self.surface.chart.to_z(points[np.argmin(drop)]))
        return np.maximum(drop, 0.0)

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """Return the change of a function of points per standard deviation along each axis."""
        nudges = 1e-4 * self.axes.T
        return (function(self.centre + nudges) - function(self.centre - nudges)) / 2e-4

    def along(self, directions: Array, lengths: Array) -> Array:
        """Return the points at these lengths on rays in working coordinates, within the box."""
        return self.surface.box.clip(self.centre + lengths[:, None] * directions)

    def rays(self, whitened: Array) -> Array:
        """Turn whitened directions into working ones, mirrored at a bound that the centre is on."""
        directions, box = whitened @ self.axes.T, self.surface.box
        directions = np.where(self.centre <= box.lower, np.abs(directions), directions)
        return np.where(self.centre >= box.upper, -np.abs(directions), directions)

    def reach(self, directions: Array, statistics: Array, longest: float) -> tuple[Array, Array]:
        """Return the lengths at which rays reach these statistics, and which never do."""

        def excess(lengths: Array, rows: Array) -> Array:
            reached = self.statistic(self.along(directions[rows], lengths))
            return np.log(reached / statistics[rows]) / 2

        return cross(excess, np.sqrt(statistics), longest=longest)


def estimate(problem: Problem, extra_starts: Array) -> tuple[Estimate, bool]:
    """Return the estimate, and whether the search for it converged."""
    problem = problem.settled(extra_starts)
    peaks = find_peaks(problem, extra_starts)
    surface, centre = peaks.surface, peaks.points[0]
    singular = needs_penalty(surface, centre)
    smooth = replace(surface, penalised=False)
    covariance = None if singular else _regular_covariance(smooth, centre)
    regular = covariance is not None
    runaway = np.zeros(problem.dimension, bool)
    if covariance is None:
        centre, runaway = _rein_in(surface, centre, peaks.values[0])
        covariance = _expected_covariance(smooth, centre, singular)
    found = Estimate(surface, centre, peaks.values[0], square_root(covariance), regular, runaway)
    if not regular:
        found = replace(found, axes=_secant_axes(found))
    others = _rivals(found, peaks)
    equal = found.statistic(others) < 2 * EQUAL_HEIGHT
    return replace(found.scaled(), rivals=others[~equal], twins=others[equal]), peaks.converged


def _regular_covariance(surface: Surface, centre: Array) -> Array | None:
    stated = surface.problem.covariance
    if stated is None:
        return exact_covariance(surface, centre, rough_metric(surface, centre[None])[0])
    if surface.box.on_bound(centre).any():
        return None
    slope = np.broadcast_to(surface.chart.to_z_with_slope(centre)[1], centre.shape)
    return stated / np.outer(slope, slope)


@dataclass(frozen=True)
class _Ridged:
    surface: Surface
    weights: Array

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return self.with_gradient(points)[0]

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        values, gradients = self.surface.with_gradient(points)
        return values - points**2 @ self.weights / 2, gradients - points * self.weights


def _rein_in(surface: Surface, point: Array, maximum: float) -> tuple[Array, Array]:
    """Replace a maximum at infinity by a moderate point that is practically as high."""
    unbounded = (surface.chart.kind == 0) & (point != 0)
    centre = point
    for _ in range(3):
        ridged = _Ridged(surface, np.where(unbounded, 2e-4 / centre**2, 0))
        metric = np.diag(np.where(unbounded, centre**2, 1e-6) + 1e-12)
        centre = bfgs(
            ridged, surface.box, centre[None], metric, tolerance=1e-12, evaluations=300
        ).points[0]
        unbounded &= np.abs(centre) > 1e-3 * np.abs(point)
    for outward in (point - centre, centre):
        moving = np.abs(outward) > 0.02 * np.abs(centre)
        moving &= (surface.chart.kind == 0) & (np.abs(centre) > 1e-3 * np.abs(point))
        stretch = 30 * np.abs(centre[moving] / outward[moving]).max(initial=0)
        far = centre + stretch * outward * moving
        if moving.any() and surface.value(far[None])[0] > maximum - 0.1:
            return centre, moving
    return point, np.zeros(len(point), bool)


def _expected_covariance(surface: Surface, centre: Array, with_penalty: bool) -> Array:
    """Invert the expected information, or fall back on a rough metric where it is singular."""
    scores = scores_at(surface, centre, 200 + 20 * len(centre))
    if with_penalty and surface.problem.penalty is not None:
        information = scores.T @ scores / len(scores)
        return np.linalg.inv(information + np.diag(surface.problem.penalty.stiffness))
    if len(scores) > len(centre):
        spread = scores.std(axis=0)
        if np.all(spread > 1e-6 * np.abs(scores).max(axis=0)) and spread.all():
            correlation = np.atleast_2d(np.corrcoef(scores.T))
            if np.linalg.eigvalsh(correlation)[0] > 1e-12:
                return np.linalg.inv(correlation) / np.outer(spread, spread)
    return rough_metric(surface, centre[None])[0]


def _secant_axes(found: Estimate) -> Array:
    """Shorten or stretch axes on which the statistic is nowhere near one at unit length."""
    both = np.concatenate([found.axes.T, -found.axes.T])
    lengths, capped = found.reach(both, np.ones(len(both)), 1e12)
    ends = found.centre + lengths[:, None] * both
    blocked = ~found.surface.box.contains(ends)
    lengths = np.where(capped | blocked, np.nan, lengths).reshape(2, -1)
    # The longer side, since the other may end on a wall at once.
    length = np.nan_to_num(np.fmax(*lengths), nan=1.0)
    return found.axes * np.where((length < 0.2) | (length > 5), length, 1.0)


def _rivals(found: Estimate, peaks: Peaks) -> Array:
    """Return plausible peaks that a valley separates from the estimate and from each other."""
    kept = [found.centre]
    for point, value in zip(peaks.points[1:], peaks.values[1:], strict=True):
        if 2 * (found.maximum - value) > RIVAL_STATISTIC or not found.smooth:
            continue
        between = [point + np.linspace(0, 1, 9)[:, None] * (other - point) for other in kept]
        separate = all(found.surface.value(line).min() < value - 0.01 for line in between)
        metric = rough_metric(found.surface, point[None])[0]
        if separate and exact_covariance(found.surface, point, metric) is not None:
            kept.append(point)
    return np.array(kept)[1:]
