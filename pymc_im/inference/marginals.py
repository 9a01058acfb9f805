"""Calibrate one observed profile, and put its contour in the form that a result stores."""

from dataclasses import replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.calibration.anchors import deep_enough, profile_law, tails_of
from pymc_im.engine.calibration.bootstrap import ProfileSampler
from pymc_im.engine.calibration.contours import as_marginal, profile_contour, profile_tails
from pymc_im.engine.calibration.laws import BlendedLaw
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.geometry.targets import Feature, Target
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.identified import whole_range
from pymc_im.engine.observed.profile import Profile
from pymc_im.engine.replicates.simulation import Procedure, stream
from pymc_im.families.base import Approximation
from pymc_im.settings import Settings


def profile_sampler(
    estimate: Estimate, target: Target, index: int, settings: Settings, seed: np.random.SeedSequence
) -> ProfileSampler:
    return ProfileSampler(estimate, target, index, settings.alpha, settings.nuisance == "sup", seed)


def unidentified(estimate: Estimate, feature: Feature) -> Marginal:
    stand_in = feature(estimate.z[None])[0]
    return Marginal.unidentified(
        whole_range(estimate.problem, feature), float(np.nan_to_num(stand_in))
    )


def calibrated_marginal(
    profile: Profile, target: Target, index: int, settings: Settings
) -> Procedure[Marginal]:
    # Every feature gets the same stream, so its marginal does not depend on the others.
    seed = stream(settings.seed, "marginal")
    sampler = profile_sampler(profile.estimate, target, index, settings, seed)
    profile, law, anchors = yield from profile_law(profile, sampler, settings.replicates)
    tails = yield from tails_of(profile, sampler, anchors, settings.replicates)
    return _marginal(profile, law, tails, settings)


def from_the_only_coordinate(
    joint: Approximation | None, profile: Profile, settings: Settings
) -> Marginal | None:
    """With one coordinate, a monotone feature has the joint law; mirrored, if it decreases."""
    target, tails = profile.target, None
    if joint is None or joint.line_law is None or target.normals is None:
        return None
    law = replace(joint.line_law, positions=joint.line_law.positions * target.sign)
    profile = deep_enough(profile, law)
    if joint.line_tails is not None:
        positions, tails = joint.line_tails
        tails = _regridded(tails[:, :: target.sign], positions, target.sign * profile.positions)
    return _marginal(profile, law, tails, settings)


def _regridded(tails: Array, old: Array, new: Array) -> Array:
    return np.apply_along_axis(lambda row: np.interp(new, old, row), -1, tails)


def _marginal(
    profile: Profile, law: BlendedLaw, tails: Array | None, settings: Settings
) -> Marginal:
    contour, wilks = (profile_contour(profile, one) for one in (law, BlendedLaw.chi_square(1)))
    normal = profile_tails(profile, [])
    if profile.estimate.unbounded:
        # A replicate that was left out may have had a regular maximum that its refit missed.
        contour = np.maximum(contour, wilks)
        tails = None if tails is None else np.maximum(tails, normal)
    marginal = as_marginal(profile, contour, settings.alpha)
    error = law.error(profile.positions[:, None], contour)
    marginal = replace(marginal, error=error, wilks=replace(marginal, contour=wilks, tails=normal))
    final = settings.family.marginal(marginal, settings.alpha, bool(settings.replicates))
    if tails is not None and final.values is not marginal.values:
        tails = _regridded(tails, marginal.values, final.values)
    return replace(final, tails=tails)
