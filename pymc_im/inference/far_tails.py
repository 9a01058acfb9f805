"""Continue a marginal contour below its resolution, down to `FURTHEST_LEVEL`.

The profile is traced further. Its contour there is exact if the data sets can be listed, and
otherwise a higher-order approximation, scaled to meet the simulated contour where that is precise.
Above the resolution nothing changes, so every p-value still agrees with every interval.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from pymc_im.arrays import Array
from pymc_im.engine.calibration import higher_order
from pymc_im.engine.calibration.marginals import Marginal, as_marginal
from pymc_im.engine.geometry.constraints import Feature
from pymc_im.engine.observed.profile import Profile, TracedProfile
from pymc_im.engine.replicates.outcomes import TooMany
from pymc_im.engine.replicates.simulation import stream
from pymc_im.inference.front import ObservedFit
from pymc_im.inference.marginals import exact_marginal
from pymc_im.settings import Settings

FURTHEST_LEVEL = 1e-9  # a smaller p-value is reported as this bound
FAR_ROOTS = 6.5, 9.0, 14.0  # to which a profile is traced, until its contour is that low
LISTED_ROOT = 8.0  # past the first of those, by a nuisance's reach
FINENESS = 4  # an exact contour's grid is so much finer, since far out it falls steeply
FIRST_NODE = 0.4  # the root from which the approximation is computed
NODE_GAP = 0.4  # between its nodes
ANCHOR = 0.03  # the level at which it meets the simulated contour, whose error there is a tenth
MOST_DISAGREEMENT = 3.0  # an approximation that is off by a greater factor there is not believed
DRIFT = 0.03  # the relative error that it is allowed for each factor of e below that


def continued(
    fit: ObservedFit, feature: Feature, marginal: Marginal, tails: str, settings: Settings
) -> Marginal:
    """Return a marginal, which has these `tails`, as it is if no method applies."""
    if not fit.serves_batches or not np.isfinite(marginal.se) or not marginal.se:
        return marginal
    estimate, test = fit.estimate, fit.exact_test(fit.constraint(feature), settings, LISTED_ROOT)
    if settings.replicates and not (test or higher_order.applies(estimate)):
        return marginal
    profile = TracedProfile.of(estimate, feature, FAR_ROOTS[0])
    if not settings.replicates:
        normal = _with_tails(profile, ndtr(-profile.roots), settings.alpha)
        return _joined(marginal, normal.with_tails(tails))
    if test:
        with suppress(TooMany):
            exact = exact_marginal(profile, test, settings, FINENESS)
            return _joined(marginal, exact.with_tails(tails))
    if not higher_order.applies(estimate) or len(profile.lower_peaks):
        return marginal
    for root in FAR_ROOTS:
        profile = profile.extended(root)
        chances = _own_tails(profile, settings.seed)
        if np.all((chances[[0, -1]] < FURTHEST_LEVEL) | (profile.roots[[0, -1]] < root)):
            break
    far = _with_tails(profile, chances, settings.alpha).with_tails(tails)
    return _joined(marginal, _anchored(far, marginal))


def _own_tails(profile: Profile, seed: int) -> Array:
    """Return the chance of a root as far out on the same side, at each level of the grid."""
    estimate, log_chances = profile.estimate, np.log(ndtr(-profile.roots))
    radii = np.arange(FIRST_NODE, profile.max_root + NODE_GAP, NODE_GAP)
    nodes = np.unique(np.searchsorted(profile.positions[:-1], np.r_[-radii, radii]))
    points, statistics = profile.solve(profile.levels[nodes])
    kept = np.isfinite(statistics) & (statistics > FIRST_NODE**2 / 2)
    if np.count_nonzero(kept) < 2:
        return np.exp(log_chances)
    rng, roots = np.random.default_rng(stream(seed, "far tails")), np.sqrt(statistics[kept])
    found = higher_order.log_tails(estimate, profile.constraint, points[kept], rng)
    places, first = np.unique(profile.positions[nodes[kept]], return_index=True)
    # Where the approximation has failed, nothing speaks against a value.
    factors = np.fmin(found, 0)[first] - np.log(ndtr(-roots[first]))
    between = PchipInterpolator(places, factors)(profile.positions.clip(*places[[0, -1]]))
    return np.minimum(np.exp(log_chances + between), 1)


def _with_tails(profile: Profile, own: Array, alpha: float) -> Marginal:
    """The other side of the profile stands in for the opposite tail, as it does for a pivot."""
    is_below, opposite = profile.signed_roots > 0, own.copy()
    for side in (is_below, ~is_below):
        order = np.flatnonzero(~side)[np.argsort(profile.roots[~side])]
        rows = side & (profile.roots <= profile.roots[order].max(initial=0))
        if order.size:
            logs = np.interp(profile.roots[rows], profile.roots[order], np.log(own[order]))
            opposite[rows] = np.exp(logs)
    chances = np.where([is_below, ~is_below], own, 1 - own)
    marginal = as_marginal(profile, np.minimum(own + opposite, 1), alpha)
    return replace(marginal, tails=np.array([chances, 0 * chances]))


def _anchored(far: Marginal, near: Marginal) -> Marginal:
    """Scale each side. One that is not believed gets a contour of 1, and so stays a bound."""
    level = max(ANCHOR, near.resolution)
    contour, error = far.contour.copy(), far.error.copy()
    for end, side in zip(near.interval(level), (-1, 1), strict=True):
        rows = side * (far.values - end) > 0
        if rows.any():
            factor = level / np.exp(np.interp(end, far.values, np.log(far.contour)))
            is_believed = abs(np.log(factor)) < np.log(MOST_DISAGREEMENT)
            contour[rows] = np.minimum(factor * contour[rows], 1) if is_believed else 1
            noise = np.interp(end, near.values, np.nan_to_num(near.error)) / level
            error[rows] = contour[rows] * np.hypot(noise, DRIFT * np.log(level / contour[rows]))
    return replace(far, contour=contour, error=error)


def _joined(near: Marginal, far: Marginal) -> Marginal:
    """Keep `near` above its resolution. Where `far` is higher beyond, it is only a bound."""
    level = near.resolution
    lower, upper = near.interval(level)
    inner = np.r_[lower, near.values[(near.values > lower) & (near.values < upper)], upper]
    inner = np.unique(inner.clip(*near.values[[0, -1]]))
    own = [
        inner,
        near.heights(inner),
        *(np.interp(inner, near.values, x) for x in (near.error, near.doubtful)),
    ]
    is_bound = far.doubtful | (far.contour > MOST_DISAGREEMENT * level)
    table = np.array([far.values, far.contour.clip(FURTHEST_LEVEL, level), far.error, is_bound])
    values, contour, error, doubts = np.c_[
        table[:, far.values < lower], own, table[:, far.values > upper]
    ]
    return replace(
        near, values=values, contour=contour, error=error, doubtful=doubts > 0, floor=FURTHEST_LEVEL
    )
