"""The supremum of the joint contour over regions, checked against traced profiles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.design import SMALLEST_CONTOUR
from pymc_im.engine.calibration.marginals import Marginal, as_marginal
from pymc_im.engine.geometry.constraints import Feature
from pymc_im.engine.logic import Formula, satisfied
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.observed.profile import Profile, TracedProfile
from pymc_im.engine.observed.regions import TRIES, Regions, checked_maxima
from pymc_im.engine.optimisers.base import Optimum
from pymc_im.families.base import Approximation
from pymc_im.inference.front import Bound
from pymc_im.inference.supremum import Geometry, highest

LARGEST_ROOT = 30.0  # the root beyond which no joint marginal is followed
ON_PROFILE = 0.05  # a point stands for its level if its root is within this of the profile's
NEGLIGIBLE = 2e-3  # a doubt that changes a possibility by less is not worth a warning
GRID_ERROR = 1.02  # the factor by which interpolation may put a marginal contour off
FIRST_FACTOR = 1.3  # a profile is first traced this factor past the large-sample root
FURTHER_FACTOR = 1.5  # and then on by this factor, while needed
NO_CONTOUR = 1e-9  # a bound below this is zero


def joint_profile(approximation: Approximation, feature: Feature) -> TracedProfile:
    """Trace a feature until the joint contour has died away on each side that closes."""
    estimate = approximation.landscape
    max_root = FIRST_FACTOR * np.sqrt(chdtri(estimate.dimension, SMALLEST_CONTOUR))
    profile = TracedProfile.of(estimate, feature, max_root)
    while profile.max_root < LARGEST_ROOT:
        ends = estimate.chart.from_z(profile.between(profile.levels[[0, -1]]))
        closed = profile.roots[[0, -1]] >= profile.max_root
        if approximation.contour(ends)[closed].max(initial=0) <= SMALLEST_CONTOUR:
            break
        profile = profile.extended(FURTHER_FACTOR * profile.max_root)
    return profile


def filled(profile: Profile, points: Array, contour: Array) -> Array:
    """Where a point falls short of the profile, use the contour at points with its statistic."""
    lost = ~(np.sqrt(profile.estimate.statistic(points)) < profile.roots + ON_PROFILE)
    order = np.flatnonzero(~lost)[np.argsort(profile.roots[~lost])]
    greatest = np.maximum.accumulate(contour[order][::-1])[::-1]
    known = np.r_[0, profile.roots[order]], np.r_[1, greatest]
    return np.where(lost, np.interp(profile.roots, *known), contour)


class Supremum:
    """Finds the greatest contour in regions. `doubtful` says that one was raised to a bound.

    Where the surface is quadratic out to a region's maximum, the search's result stands. Elsewhere,
    a region that bounds one feature gets at least what that feature's profile shows. One that
    bounds several needs a checked maximum, or gets the least of what their profiles allow.
    """

    def __init__(self, approximation: Approximation) -> None:
        self.approximation, self.doubtful = approximation, False
        self._traced: dict[int, tuple[Feature, Marginal, Profile | None]] = {}

    def __call__(self, regions: Regions, tries: int = TRIES) -> Array:
        heights, points = highest(self.approximation, regions, tries)
        estimate, maxima = regions.estimate, regions.estimate.survey.maxima
        best = Optimum(estimate.chart.to_z(points), estimate.surface.value(points), heights)
        settled = maxima.is_quadratic(best) | (heights < SMALLEST_CONTOUR)
        settled &= estimate.survey.is_plain and not estimate.problem.traits.has_caps
        for row in np.flatnonzero((heights < 1) & ~settled).tolist():
            region = regions.take(np.array([row]))
            numbers = np.flatnonzero(np.isfinite(region.lower[0]) | np.isfinite(region.upper[0]))
            bound, doubt = min(self._bound(region, number) for number in numbers.tolist())
            # The grid's own interpolation is no reason to overrule a maximum.
            if bound <= GRID_ERROR * heights[row] + NO_CONTOUR:
                continue
            if len(numbers) > 1:
                starts = [points[[row]], *(self._best_point(region, k) for k in numbers.tolist())]
                reached, checked = self._climbed(region, np.concatenate(starts), heights[row])
                bound, doubt = reached if checked else max(bound, reached), not checked
                doubt &= bound > GRID_ERROR * reached
            self.doubtful |= doubt and bound > heights[row] + NEGLIGIBLE
            heights[row] = bound
        return heights

    def _climbed(self, region: Regions, starts: Array, known: float) -> tuple[float, bool]:
        """Return the greatest contour reached from these starts, and whether it was checked."""
        repeated = region.take(np.zeros(len(starts), int))
        points, inside, converged = checked_maxima(repeated, starts)
        converged &= not region.estimate.surface.is_cut_short(points).any()
        heights = np.where(inside, self.approximation.contour(points), 0.0)
        reached = max(float(heights.max()), known)
        # A region is empty if every climb comes to rest outside it.
        confirmed = converged & (GRID_ERROR * heights + NEGLIGIBLE > reached)
        return reached, bool(confirmed.any() if reached else converged.all())

    def _bound(self, region: Regions, number: int) -> tuple[float, bool]:
        marginal = self._trace(region, number)[0]
        lower, upper = region.lower[0, number], region.upper[0, number]
        # An edge of the support is a region of its own.
        if upper <= marginal.limits[0] or lower >= marginal.limits[1]:
            return 0.0, False
        return marginal.supremum(lower, upper)

    def _best_point(self, region: Regions, number: int) -> Array:
        """Return about the highest point that meets one feature's bounds."""
        marginal, profile = self._trace(region, number)
        if profile is None:
            return region.estimate.mle[None]
        values = np.clip(marginal.values, region.lower[0, number], region.upper[0, number])
        value = values[np.argmax(marginal.at(values))]
        return profile.solve(np.interp([value], marginal.values, profile.levels))[0]

    def _trace(self, region: Regions, number: int) -> tuple[Marginal, Profile | None]:
        estimate, feature = region.estimate, region.constraint.features[number]
        if id(feature) in self._traced:
            return self._traced[id(feature)][1:]
        profile = None
        marginal = Marginal.constant(float(feature(estimate.z[None])[0]))
        if constraint_on(estimate, feature).moving.size:
            profile = joint_profile(self.approximation, feature)
            points = estimate.chart.from_z(profile.between(profile.levels))
            marginal = as_marginal(
                profile, filled(profile, points, self.approximation.contour(points)), 1 / 2
            )
            # Beyond a side that has closed, the contour has died away.
            closed = profile.roots[[0, -1]] >= profile.max_root
            marginal = replace(
                marginal, limits=np.where(closed, marginal.values[[0, -1]], marginal.limits)
            )
        self._traced[id(feature)] = feature, marginal, profile
        return marginal, profile


def joint_possibility(
    approximation: Approximation, features: Sequence[Feature], formula: Formula
) -> Bound:
    z = approximation.estimate.chart.to_z_limit(approximation.landscape.mle[None])
    if satisfied(formula, [feature(z)[0] for feature in features]):
        return Bound(1.0)
    geometry = Geometry(approximation, features)
    bounds = geometry.bounds(formula)
    if not bounds or not all(bounds):
        return Bound(float(bool(bounds)))
    supremum = Supremum(approximation)
    return Bound(float(supremum(geometry.regions(bounds)).max()), supremum.doubtful)
