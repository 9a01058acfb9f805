"""Calibrate one observed profile, and put its contour in the form that a result stores."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_im.arrays import Array
from pymc_im.engine.calibration.bootstrap import ParametricBootstrap
from pymc_im.engine.calibration.design import traced_far_enough
from pymc_im.engine.calibration.exact import ExactProfile, ExactTest
from pymc_im.engine.calibration.marginals import (
    Marginal,
    as_marginal,
    profile_contour,
    profile_tails,
)
from pymc_im.engine.calibration.null import NullDistribution
from pymc_im.engine.calibration.steadiness import (
    simulated_marginal,
    steady_bootstrap,
    with_outer_ends,
)
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.identification import whole_range
from pymc_im.engine.observed.profile import Profile
from pymc_im.engine.replicates.simulation import Procedure, stream
from pymc_im.families.base import Approximation
from pymc_im.settings import Settings


def profile_bootstrap(
    estimate: Estimate,
    constraint: Constraint,
    index: int,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> ParametricBootstrap:
    return ParametricBootstrap(
        estimate, constraint, index, settings.alpha, settings.nuisance == "sup", seed
    )


def unidentified(estimate: Estimate, feature: Feature) -> Marginal:
    stand_in = feature(estimate.z[None])[0]
    return Marginal.unidentified(
        whole_range(estimate.problem, feature), float(np.nan_to_num(stand_in))
    )


def calibrated_marginal(
    profile: Profile, constraint: Constraint, index: int, settings: Settings
) -> Procedure[Marginal]:
    # Every feature gets the same stream, so its marginal does not depend on the others.
    seed = stream(settings.seed, "marginal")
    sampler = profile_bootstrap(profile.estimate, constraint, index, settings, seed)
    profile, null, _, tails = yield from steady_bootstrap(profile, sampler, settings.replicates)
    return _marginal(profile, null, tails, settings)


def exact_marginal(
    profile: Profile, test: ExactTest, settings: Settings, fineness: int = 1
) -> Marginal:
    """Each gap of the grid is cut into `fineness` parts, and the jumps get further points."""
    profile = traced_far_enough(profile, NullDistribution.chi_square(1))
    exact, grid = ExactProfile.along(profile, test), ExactProfile.lengths(profile)
    finer = np.linspace(grid[:-1], grid[1:], fineness + 1)
    places, (contour, *sides, unlisted) = exact.contours(np.ravel(finer))
    plain = as_marginal(profile, np.interp(grid, places, contour), settings.alpha)
    cells = np.clip(np.searchsorted(grid, places), 1, len(grid) - 1)
    values = np.nan_to_num(PchipInterpolator(grid, plain.values)(places), nan=-np.inf)
    values = np.maximum.accumulate(values.clip(plain.values[cells - 1], plain.values[cells]))
    doubts = np.interp(places, grid, plain.doubtful)
    tails = np.array([sides, [unlisted, unlisted]])
    marginal = replace(plain, values=values, contour=contour, doubtful=doubts > 0, error=unlisted)
    return _in_family(replace(marginal, wilks=_wilks(profile, plain)), tails, settings)


def from_the_only_coordinate(
    joint: Approximation | None, profile: Profile, settings: Settings
) -> Marginal | None:
    """With one coordinate, a monotone feature has the joint contour; mirrored, if it falls."""
    constraint, tails = profile.constraint, None
    if joint is None or joint.line_null is None or constraint.normals is None:
        return None
    null = replace(joint.line_null, positions=joint.line_null.positions * constraint.sign)
    profile = traced_far_enough(profile, null)
    if joint.line_tails is not None:
        positions, tails = joint.line_tails
        tails = _regridded(
            tails[:, :: constraint.sign], positions, constraint.sign * profile.positions
        )
    return _marginal(profile, null, tails, settings)


def _regridded(tails: Array, old: Array, new: Array) -> Array:
    return np.apply_along_axis(lambda row: np.interp(new, old, row), -1, tails)


def _marginal(
    profile: Profile, null: NullDistribution, tails: Array | None, settings: Settings
) -> Marginal:
    marginal = simulated_marginal(profile, null, tails, settings.alpha)
    marginal = with_outer_ends(marginal, settings.alpha, settings.replicates)
    wilks, tails = _wilks(profile, marginal), marginal.tails
    if profile.estimate.unbounded:
        # A replicate that was left out may have had a regular maximum that its refit missed.
        marginal = replace(marginal, contour=np.maximum(marginal.contour, wilks.contour))
        tails = None if tails is None else np.maximum(tails, profile_tails(profile, []))
    return _in_family(replace(marginal, wilks=wilks), tails, settings)


def _wilks(profile: Profile, marginal: Marginal) -> Marginal:
    contour = profile_contour(profile, NullDistribution.chi_square(1))
    return replace(marginal, contour=contour, tails=profile_tails(profile, []))


def _in_family(marginal: Marginal, tails: Array | None, settings: Settings) -> Marginal:
    final = settings.family.marginal(marginal, settings.alpha, bool(settings.replicates))
    if tails is not None and final.values is not marginal.values:
        tails = _regridded(tails, marginal.values, final.values)
    return replace(final, tails=tails)
