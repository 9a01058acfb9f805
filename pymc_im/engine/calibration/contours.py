"""Read an observed profile against a law, and put the result on the feature's own scale."""

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.laws import Anchor, BlendedLaw
from pymc_im.engine.calibration.marginals import Marginal, hull, pieces
from pymc_im.engine.calibration.tails import tail_contours
from pymc_im.engine.observed.profile import GRID_SIZE, Profile

# No end of a grid is infinite, so that it can be interpolated.
HUGE = 1e300


def profile_contour(profile: Profile, law: BlendedLaw) -> Array:
    """Return the chance, at each level, of a statistic at least as large as the observed one."""
    return law.survival(profile.positions[:, None], profile.roots**2)


def profile_tails(profile: Profile, anchors: list[Anchor]) -> Array:
    """Return what `Marginal.tails` holds."""
    return tail_contours(anchors, profile.positions[:, None], profile.signed_roots)


def cut_ends(profile: Profile, law: BlendedLaw, alpha: float) -> Array:
    """Return the positions of the ends of the cut's pieces; for an open side, its last."""
    found = pieces(profile.positions, profile_contour(profile, law), alpha)
    return profile.within(np.ravel(found))


def as_marginal(profile: Profile, contour: Array, alpha: float) -> Marginal:
    points = profile.between(profile.levels)
    values = _feature_values(profile, points)
    ends = 0, GRID_SIZE - 1
    limits = np.array([_limit(profile, points[k], values[k], side) for side, k in enumerate(ends)])
    for end, limit in zip(ends, limits, strict=True):
        is_open = end != profile.centre and profile.roots[end] <= profile.depth
        if is_open and np.isfinite(limit):
            values[end] = limit
    mle = float(values[profile.centre])
    error, xi = _standard_error(profile, values, mle), xi_of(profile, contour, alpha)
    return Marginal(values, contour, limits, mle, error, xi, profile.doubtful, np.zeros(GRID_SIZE))


def xi_of(profile: Profile, contour: Array, alpha: float) -> float:
    """Return the root statistic at the cut's further end, over its large-sample value."""
    radii = np.abs(hull(profile.roots * np.sign(profile.levels - profile.origin), contour, alpha))
    radii = radii[np.isfinite(radii) & (radii > 0)]
    return float(radii.max() / np.sqrt(chdtri(1, alpha))) if radii.size else 1.0


def _feature_values(profile: Profile, points: Array) -> Array:
    """Return the feature at each level, in increasing order."""
    target, estimate, centre = profile.path.target, profile.estimate, profile.centre
    values = profile.levels if target.normals is None else target.values(points)[:, 0]
    values = np.clip(values, -HUGE, HUGE)
    # A coordinate on its bound stands for the edge of the support itself.
    at_edge = target.features[0](estimate.surface.chart.to_z_limit(estimate.centre[None]))[0]
    values[centre] = at_edge if np.isfinite(at_edge) else values[centre]
    values[centre:] = np.fmax.accumulate(values[centre:])
    values[centre::-1] = np.fmin.accumulate(values[centre::-1])
    return values


def _limit(profile: Profile, point: Array, value: float, side: int) -> float:
    """Return what the feature tends to beyond the outermost point of side 0 or 1."""
    target, bounds, sign = profile.path.target, profile.path.bounds, 2 * side - 1
    if profile.walled[side]:
        limit = value
    elif target.normals is None:
        limit = bounds[side]
    elif np.isfinite(bounds[side]):
        limit = float(target.values(profile.between(bounds[[side]]))[0, 0])
    else:
        far = np.where(target.normals != 0, sign * target.normals * np.inf, point)
        limit = float(target.features[0](far)[0])
    return sign * np.inf if np.isnan(limit) else sign * max(sign * limit, sign * value)


def _standard_error(profile: Profile, values: Array, mle: float) -> float:
    """Use the delta method or, with no curvature, the mean distance at which the statistic is 1."""
    estimate, target = profile.estimate, profile.path.target
    if estimate.regular:
        slopes = estimate.slopes(lambda points: target.values(estimate.surface.chart.to_z(points)))
        error = float(np.linalg.norm(slopes))
        if np.isfinite(error):
            return error
    ends = np.array(hull(values, np.exp(-profile.roots), np.exp(-1)))
    reached = np.abs(ends[np.isfinite(ends)] - mle)
    unbounded = estimate.infinite[target.moving].any() and len(reached) < 2
    return float(reached.mean()) if reached.size and not unbounded else np.inf
