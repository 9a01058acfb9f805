"""Marginals that maximise the joint contour, and surfaces over a pair of features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal, as_marginal
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution, can_pool
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.probing import COMPARED_AT, constraint_on, probe_points
from pymc_im.engine.observed.profile import TracedProfile
from pymc_im.engine.observed.regions import Regions, constrained_maxima
from pymc_im.engine.replicates.simulation import Procedure, stream
from pymc_im.families.base import Approximation
from pymc_im.families.joint_design import DRAW_CAP
from pymc_im.inference.front import IM, PairContour
from pymc_im.inference.marginals import profile_bootstrap
from pymc_im.inference.supremum import highest, polished
from pymc_im.inference.verified import ON_PROFILE, filled, joint_profile

SURFACE_SIZE = 41  # values on each side of a pair's contour
SURFACE_EDGE = 0.004  # the lowest contour that they should reach
MARGIN = 1.1  # the factor by which they go further
OPEN_REACH = 12  # spreads for which an open side is followed
EVEN_SHARE = 0.3  # how much those count beside the root statistic
DEPENDENT = 1e-10  # two features are one if the squared sine between their gradients stays below
EDGE_POINTS = 12  # grid points nearest to the cut, whose median gives ξ
XI_LEVELS = 1e-9, 0.999  # keep their radii finite
AXES = np.pi / 2 * np.arange(4)  # the angles of the first design points
SPIRAL = 2.4 * np.arange(16)  # those of more, by the golden angle, if these disagree
SPIRAL_LEVELS = np.geomspace(0.01, 0.8, 16)  # their contours


def joint_marginal(approximation: Approximation, feature: Feature, alpha: float) -> Marginal:
    estimate = approximation.landscape
    constraint = constraint_on(estimate, feature)
    if not constraint.moving.size:
        return Marginal.constant(float(constraint.values(estimate.mle[None])[0, 0]))
    profile = joint_profile(approximation, feature)
    points, statistics = profile.solve(profile.levels)
    # The path's nodes were checked against each other, so where they do better they stand.
    missed = ~(np.sqrt(statistics) < profile.roots + ON_PROFILE)
    points[missed] = estimate.chart.from_z(profile.between(profile.levels[missed]))
    values = constraint.values(points)
    regions = Regions(estimate, constraint, values, values)
    contour = polished(approximation, regions, points, approximation.contour(points))[0]
    marginal = as_marginal(profile, filled(profile, points, contour), alpha)
    ratio = chdtri(1, alpha) / chdtri(estimate.dimension, alpha)
    return replace(marginal, xi=marginal.xi * np.sqrt(ratio))


def pair_contour(im: IM, features: Sequence[Feature], method: str) -> PairContour | None:
    estimate = im.approximation.landscape if method == "joint" else im.approximation.estimate
    constraint = constraint_on(estimate, *features)
    probes = probe_points(im.approximation.estimate, COMPARED_AT)
    normals = replace(constraint, normals=None).jacobian(probes) @ estimate.covariance_root
    units = np.nan_to_num(normals / np.linalg.norm(normals, axis=2, keepdims=True))
    if np.linalg.det(units @ units.transpose(0, 2, 1)).max() < DEPENDENT:
        return None
    freedom, alpha = estimate.dimension if method == "joint" else 2, im.settings.alpha
    grids = [_grid(estimate, e, MARGIN * np.sqrt(chdtri(freedom, SURFACE_EDGE))) for e in features]
    levels = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, 2)
    regions = Regions(estimate, constraint, levels, levels)
    if method == "joint" or estimate.dimension == 2 and im.settings.family.name == "likelihood":
        contour, points = highest(im.approximation, regions, tries=1)
        statistics = estimate.statistic(points)
    else:
        points, statistics = constrained_maxima(regions, tries=1)
        contour = im.simulate([_calibrated(im, constraint, points, statistics)], [constraint])[0]
    edge = np.argsort(np.abs(contour - alpha))[:EDGE_POINTS]
    xi = np.sqrt(np.median(statistics[edge] / chdtri(freedom, np.clip(contour[edge], *XI_LEVELS))))
    return PairContour(grids, contour, xi, points, {"method": method})


def _grid(estimate: Estimate, feature: Feature, max_root: float) -> Array:
    """Return values of the feature, evenly spaced in the root of its profile statistic."""
    profile = TracedProfile.of(estimate, feature, max_root)
    offsets = (profile.levels - profile.origin) / profile.path.spread
    ends = np.clip([-max_root, max_root], *profile.positions[[0, -1]])
    open_ = (profile.roots[[0, -1]] < max_root) & (np.abs(offsets[[0, -1]]) > DRAW_CAP)
    values = as_marginal(profile, np.exp(-profile.roots), 0.5).values
    # A side that the data do not bound is followed for a few spreads only.
    ends = np.where(open_, np.interp([-OPEN_REACH, OPEN_REACH], offsets, profile.positions), ends)
    lengths = profile.positions + EVEN_SHARE * np.clip(offsets, -OPEN_REACH, OPEN_REACH)
    first, last = np.interp(ends, profile.positions, lengths)
    return np.unique(np.interp(np.linspace(first, last, SURFACE_SIZE), lengths, values))


def _calibrated(
    im: IM, constraint: Constraint, points: Array, statistics: Array
) -> Procedure[Array]:
    """Read each profile statistic against distributions simulated at a few of the points."""
    estimate, settings = im.approximation.estimate, im.settings
    normals = constraint.jacobian(estimate.mle[None])[0] @ estimate.covariance_root
    frame = np.linalg.qr(np.nan_to_num(normals).T)[0]
    offsets = estimate.whitened(points) @ frame
    positions = (
        offsets / np.linalg.norm(offsets, axis=1, keepdims=True) * np.sqrt(statistics)[:, None]
    )
    seed = stream(settings.seed, "surface")
    sampler = profile_bootstrap(estimate, constraint, 0, settings, seed)

    def design(angles: Array, levels: Array) -> Procedure[list[DesignPoint]]:
        wanted = np.c_[np.cos(angles), np.sin(angles)] * np.sqrt(chdtri(2, levels))[:, None]
        gaps = np.linalg.norm(positions - wanted[:, None], axis=2)
        rows = np.unique(np.argmin(np.nan_to_num(gaps, nan=np.inf), axis=1))
        samples = yield from sampler.sample(points[rows], -(-settings.replicates // 2))
        return list(
            map(DesignPoint, positions[rows], (s.statistics for s in samples), statistics[rows])
        )

    measured, pool = [], True
    if settings.replicates:
        measured = yield from design(AXES, np.full(len(AXES), settings.alpha))
        pool = can_pool(measured) and estimate.regular
    if not pool:
        measured += yield from design(SPIRAL, SPIRAL_LEVELS)
    return NullDistribution.from_design(measured, 2, pool).survival(positions, statistics)
