"""Read an observed profile against its null distribution, on the feature's own scale."""

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal, hull, pieces
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution
from pymc_im.engine.calibration.tails import tail_contours
from pymc_im.engine.observed.profile import GRID_SIZE, HUGE, Profile


def profile_contour(profile: Profile, null: NullDistribution) -> Array:
    """Return the chance, at each level, of a statistic at least as large as the observed one."""
    return null.survival(profile.positions[:, None], profile.roots**2)


def profile_tails(profile: Profile, design: list[DesignPoint]) -> Array:
    """Return what `Marginal.tails` holds."""
    return tail_contours(design, profile.positions[:, None], profile.signed_roots)


def cut_ends(profile: Profile, null: NullDistribution, alpha: float) -> Array:
    """Return the positions of the ends of the cut's pieces; for an open side, its last."""
    found = pieces(profile.positions, profile_contour(profile, null), alpha)
    return profile.within(np.ravel(found))


def as_marginal(profile: Profile, contour: Array, alpha: float) -> Marginal:
    values, limits = profile.values_and_limits()
    mle, values, ends = float(values[profile.centre]), np.clip(values, -HUGE, HUGE), [0, -1]
    is_open = (profile.roots[ends] <= profile.max_root) & (
        profile.centre != np.r_[0, GRID_SIZE - 1]
    )
    values[ends] = np.where(is_open & np.isfinite(limits), limits, values[ends])
    error, xi = _standard_error(profile, values, mle), _xi(profile, contour, alpha)
    return Marginal(values, contour, limits, mle, error, xi, profile.doubtful, np.zeros(GRID_SIZE))


def _xi(profile: Profile, contour: Array, alpha: float) -> float:
    """Return the root statistic at the cut's further end, over its large-sample value."""
    radii = np.abs(hull(profile.roots * np.sign(profile.levels - profile.origin), contour, alpha))
    radii = radii[np.isfinite(radii) & (radii > 0)]
    return float(radii.max() / np.sqrt(chdtri(1, alpha))) if radii.size else 1.0


def _standard_error(profile: Profile, values: Array, mle: float) -> float:
    """Use the delta method or, with no curvature, the mean distance at which the statistic is 1."""
    if np.isfinite(error := profile.delta_error()):
        return error
    ends = np.array(hull(values, np.exp(-profile.roots), np.exp(-1)))
    reached = np.abs(ends[np.isfinite(ends)] - mle)
    unbounded = profile.estimate.infinite[profile.constraint.moving].any() and len(reached) < 2
    return float(reached.mean()) if reached.size and not unbounded else np.inf
