"""Find the highest point of a surface within bounds on some features.

An augmented Lagrangian around the batched BFGS, which unlike SciPy's solvers takes many regions
at once, and copes with kinks, an L1 penalty and redundant constraints.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array, bisect, finite_or_zero, in_batches, times
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.penalised import WithinBounds, beyond
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.ascent import ascend, maximise
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs

AIM = 1e-7  # the distance from a region that is aimed for, in standard deviations
NEAR_ENOUGH = 1e-3  # the most that counts as inside
MOST_LOWER_PEAKS = 3  # from which every region is climbed; the rest serve as seeds
SCATTERED = 24  # random directions along which seeds lie
MOST_GRADIENTS = 20  # of features, along which they lie too
RADII = np.array([0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.5, 3.0])  # those distances
STAGGER = 0.8, 1.2  # the range of a factor on them, which covers the gaps
SEED_CONTOUR = 1e-4  # its radius is the unit of the seeds' distances
TRIES = 4  # seeds from which each region is climbed
SEED_NUMBERS = 2**22  # for which seeds are chosen at a time
GAP_COST = 1.5  # added to a seed's root statistic for its distance from the region
SAME_WAY_COST = 2.0  # added for lying the way of an earlier seed
OUTSIDE_COST = 1e3  # added for lying outside, when one inside is wanted
IMPOSSIBLE = 1e9  # the cost of a seed with no value
SOFT_WEIGHT = 10.0  # the penalty's first weight, beside a curvature of one
STIFF_WEIGHT = 1e4  # that for a climb which has slipped out of its region
WEIGHT_GROWTH = 5  # in each round
GREATEST_WEIGHT = 1e10  # where rounding limits it
ROUNDS = 24  # at most
CHECKING_WEIGHTS = 1e2, 1e3, 1e4  # those of the climbs that check a maximum
SMOOTH_TOLERANCE = 1e-11  # the multipliers need each round's maximum to many digits
TOLERANCE = 1e-9  # the same where there may be kinks
EVALUATIONS = 60  # in a smooth round, at most
FALL = 1e-6  # a smaller loss of height is none
HOPELESS_GAP = 1e3  # a region is empty if a climb stays this far from it
PATIENCE = 8  # rounds before that is judged
HOPELESS_DROP = 2000  # it is empty too if the statistic has passed this
DROP_PER_COORDINATE = 20  # added to that
RESTORING_STEPS = 4  # Gauss-Newton only finishes the job
LONGEST_STEP = 3  # of those, in standard deviations
REDUNDANT = 1e-6  # a constraint with a smaller singular value is ignored
HALVINGS = 25  # which locate an edge to `AIM`
PAST_THE_EDGE = 1.1  # the factor by which their first point lies beyond it


@dataclass(frozen=True)
class Regions:
    """Row i is the set where ``lower[i] <= constraint.values(point) <= upper[i]``."""

    estimate: Estimate
    constraint: Constraint
    lower: Array
    upper: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraint", replace(self.constraint, normals=None))

    def take(self, rows: Array) -> "Regions":
        return replace(self, lower=self.lower[rows], upper=self.upper[rows])

    def excess(self, values: Array) -> Array:
        return beyond(values, self.lower, self.upper)

    def lagrangian(self, slopes: Array, multipliers: Array, weight: float) -> WithinBounds:
        shifts, widths = multipliers * slopes / weight, slopes / np.sqrt(weight)
        bounds = self.lower + shifts, self.upper + shifts
        return WithinBounds(self.estimate.surface, self.constraint, *bounds, widths)

    def linearised(self, points: Array) -> tuple[Array, Array, Array]:
        """Return each feature's distance from its bounds, whitened unit normal, and slope."""
        box, excess = self.estimate.box, self.excess(self.constraint.values(points))
        jacobian = finite_or_zero(self.constraint.jacobian(points))
        whole = np.linalg.norm(jacobian @ self.estimate.covariance_root, axis=2)
        # A way in that leads through the edge of the support is no way in.
        inward = -excess[:, :, None] * jacobian
        at_lower, at_upper = (points <= box.lower)[:, None], (points >= box.upper)[:, None]
        normals = (
            jacobian * ~(at_lower & (inward < 0) | at_upper & (inward > 0))
        ) @ self.estimate.covariance_root
        slopes = np.linalg.norm(normals, axis=2)
        distances = np.where(excess == 0, 0.0, np.nan_to_num(excess / slopes, nan=np.inf))
        units = normals / np.where(slopes > 0, slopes, 1.0)[..., None]
        return distances, units, np.where(whole > 0, whole, self.constraint.spread)

    def restore(self, points: Array) -> tuple[Array, Array]:
        """Move points into their regions by Gauss-Newton steps; say which arrived."""
        box = self.estimate.box
        points, equal = box.clip(points), self.lower == self.upper
        for attempt in range(RESTORING_STEPS + 1):
            distances, normals, _ = self.linearised(points)
            worst = np.abs(distances).max(axis=1)
            if attempt == RESTORING_STEPS or not np.any((worst > AIM) & (worst < HOPELESS_GAP)):
                break
            normals = normals * ((distances != 0) | equal)[..., None]
            steps = times(
                np.linalg.pinv(normals, rcond=REDUNDANT),
                np.clip(distances, -LONGEST_STEP, LONGEST_STEP),
            )
            points = box.clip(points - steps @ self.estimate.covariance_root.T)
        return points, worst < NEAR_ENOUGH


def seed_points(estimate: Estimate, constraint: Constraint) -> Array:
    """Return points in all directions and along the features' gradients, far into the tails."""
    steepest = finite_or_zero(constraint.jacobian(estimate.mle[None])[0])
    scattered = np.random.default_rng(0).normal(size=(SCATTERED, estimate.dimension))
    whitened = np.concatenate([steepest[:MOST_GRADIENTS] @ estimate.covariance_root, scattered])
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
    whitened = (whitened / lengths)[lengths[:, 0] > 0]
    directions = estimate.rays(np.concatenate([whitened, -whitened]))
    radii = np.outer(RADII, np.linspace(*STAGGER, len(directions))).ravel()
    radii *= np.sqrt(chdtri(estimate.dimension, SEED_CONTOUR))
    points = estimate.along(np.tile(directions, (len(RADII), 1)), radii)
    return np.concatenate(
        [estimate.mle[None], estimate.lower_peaks.reshape(-1, estimate.dimension), points]
    )


def local_maxima(regions: Regions, tries: int = TRIES) -> tuple[Array, Array]:
    """Return local maxima by region and start, and which of them lie in their region."""
    estimate, count = regions.estimate, len(regions.lower)
    seeds = np.concatenate([seed_points(estimate, regions.constraint), estimate.known_points])
    values, drops = regions.constraint.values(seeds), estimate.statistic(seeds)
    peaks = 1 + min(len(estimate.lower_peaks), MOST_LOWER_PEAKS)
    starts = np.empty((count, tries + 1 + peaks), int)
    starts[:, tries + 1 :] = np.arange(peaks)
    positions = estimate.whitened(seeds)
    for rows in in_batches(count, values.size, SEED_NUMBERS):
        gaps = regions.take(rows).excess(values[:, None]) / regions.constraint.spread
        cost = np.sqrt(drops) + GAP_COST * np.arcsinh(np.linalg.norm(gaps, axis=2)).T
        cost = np.nan_to_num(cost, nan=IMPOSSIBLE, posinf=IMPOSSIBLE)
        starts[rows, tries] = np.argmin(cost + OUTSIDE_COST * gaps.any(axis=2).T, axis=1)
        for attempt in range(tries):
            best = starts[rows, attempt] = np.argmin(cost, axis=1)
            # Later starts avoid the directions already taken: a region may have several parts.
            cost = cost + SAME_WAY_COST * (positions[best] @ positions.T > 0)
            cost[np.arange(len(rows)), best] = np.inf
    repeated = regions.take(np.arange(count).repeat(starts.shape[1]))
    points, inside, escaped = _climb(repeated, seeds[starts.ravel()], SOFT_WEIGHT)
    # A soft penalty lets a search slip out where a feature is flat; a stiff one tries again.
    rows = np.flatnonzero(escaped)
    if rows.size:
        own = repeated.take(rows)
        points[rows] = _climb(
            own, _along_edge(own, _towards_centre(own, points[rows])), STIFF_WEIGHT
        )[0]
    return points.reshape(*starts.shape, -1), inside.reshape(starts.shape)


def checked_maxima(regions: Regions, starts: Array) -> tuple[Array, Array, Array]:
    """Climb on by `ascend`. Return the points, which are inside, and which passed its checks."""
    estimate, points, pulls = regions.estimate, starts, np.zeros(regions.lower.shape)
    for weight in CHECKING_WEIGHTS:
        objective = regions.lagrangian(regions.linearised(points)[2], pulls, weight)
        best = ascend(objective, points, estimate.covariance_root)
        points = best.points
        pulls = finite_or_zero(
            -np.sqrt(weight) * objective.violation(points, np.arange(len(points)))
        )
    points, inside = regions.restore(points)
    return points, inside, best.status == Status.CONVERGED


def _towards_centre(regions: Regions, points: Array) -> Array:
    """Move points that are in their regions straight towards the estimate, as far as the edge."""

    def is_inside(trials: Array) -> Array:
        return ~regions.excess(regions.constraint.values(trials)).any(axis=1, keepdims=True)

    return bisect(is_inside, points, regions.estimate.mle, HALVINGS)[0]


def _along_edge(regions: Regions, points: Array) -> Array:
    """Slide points on the edge of their regions to where it faces the estimate, if it is flat."""
    estimate = regions.estimate
    _, normals, slopes = regions.linearised(points)
    values = regions.constraint.values(points)
    room = np.minimum(values - regions.lower, regions.upper - values) / slopes
    normals = normals * (room < NEAR_ENOUGH)[..., None]
    facing = times(np.linalg.pinv(normals) @ normals, estimate.whitened(points))
    trials = estimate.box.clip(estimate.mle + PAST_THE_EDGE * facing @ estimate.covariance_root.T)
    usable = ~regions.excess(regions.constraint.values(trials)).any(axis=1, keepdims=True)
    trials = _towards_centre(regions, np.where(usable, trials, points))
    better = estimate.surface.value(trials) > estimate.surface.value(points)
    return np.where(better[:, None], trials, points)


def _climb(regions: Regions, starts: Array, first_weight: float) -> tuple[Array, Array, Array]:
    """Return the points, which are in their regions, and which went astray and were put back."""
    estimate, points, pulls = regions.estimate, starts.copy(), np.zeros(regions.lower.shape)
    distances, normals, slopes = regions.linearised(points)
    began_inside = ~distances.any(axis=1)
    live, gaps = np.arange(len(points)), np.full(len(points), np.inf)
    for attempt in range(ROUNDS):
        weight = min(first_weight * WEIGHT_GROWTH**attempt, GREATEST_WEIGHT)
        own = regions.take(live)
        objective = own.lagrangian(slopes, pulls[live], weight)
        active = normals * ((distances != 0) | (pulls[live] != 0))[..., None]
        stiffness = np.eye(estimate.dimension) + weight * active.transpose(0, 2, 1) @ active
        metric = estimate.covariance_root @ np.linalg.inv(stiffness) @ estimate.covariance_root.T
        if estimate.smooth:
            best: Optimum = bfgs(objective, points[live], metric, SMOOTH_TOLERANCE, EVALUATIONS)
        else:
            best = maximise(objective, points[live], metric, TOLERANCE)
        points[live] = best.points
        pull = -np.sqrt(weight) * objective.violation(best.points, np.arange(len(live)))
        change = np.abs((pull - pulls[live]) / weight).max(axis=1)
        pulls[live] = finite_or_zero(pull)
        distances, normals, slopes = own.linearised(best.points)
        gaps[live] = np.abs(distances).max(axis=1)
        greatest = HOPELESS_DROP + DROP_PER_COORDINATE * estimate.dimension
        hopeless = ~(estimate.statistic(best.points) < greatest)
        going = (np.maximum(change, gaps[live]) > AIM) & np.isfinite(best.values) & ~hopeless
        going &= (attempt < PATIENCE) | (gaps[live] < HOPELESS_GAP)
        live, distances, normals, slopes = (a[going] for a in (live, distances, normals, slopes))
        if not live.size:
            break
    points, inside = regions.restore(points)
    inside &= gaps < NEAR_ENOUGH
    fell = estimate.surface.value(starts) > estimate.surface.value(points) + FALL
    escaped = began_inside & (~inside | fell)
    return np.where(escaped[:, None], starts, points), inside | began_inside, escaped


def constrained_maxima(regions: Regions, tries: int = TRIES) -> tuple[Array, Array]:
    """Return each region's highest point and its statistic, infinite for an empty region."""
    points, inside = local_maxima(regions, tries)
    drops = regions.estimate.statistic(points.reshape(-1, points.shape[-1])).reshape(inside.shape)
    drops = np.where(inside, drops, np.inf)
    best = np.arange(len(points)), np.argmin(drops, axis=1)
    return points[best], drops[best]
