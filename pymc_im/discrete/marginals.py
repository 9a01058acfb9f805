"""Profile and joint marginals, of discrete and of continuous features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.envelope import DEPTH, Envelope
from pymc_im.discrete.features import CellFeature
from pymc_im.discrete.joint import CellApproximation
from pymc_im.discrete.steps import Steps, calibrated
from pymc_im.engine.calibration.anchors import SMALLEST_CONTOUR, profile_law, tails_of
from pymc_im.engine.calibration.contours import HUGE, profile_contour, profile_tails, xi_of
from pymc_im.engine.calibration.laws import BlendedLaw
from pymc_im.engine.calibration.marginals import Marginal, hull
from pymc_im.engine.calibration.nuisance import ProfileSampler
from pymc_im.engine.geometry.targets import Target
from pymc_im.engine.replicates.simulation import Procedure, stream
from pymc_im.settings import Settings


def sampler_of(
    cells: Cells, feature: CellFeature, index: int, settings: Settings, name: str
) -> ProfileSampler:
    """A discrete coordinate never moves, so it stands in for a feature that the cell decides."""
    target = feature.target or Target.coordinate(cells.surface.chart, cells.columns[0], 1.0)
    searches = settings.nuisance == "sup" and int(cells.free.sum()) > bool(feature.target)
    return ProfileSampler(
        cells, target, index, settings.alpha, searches, stream(settings.seed, name)
    )


def cell_marginals(
    cells: Cells, features: Sequence[CellFeature], settings: Settings
) -> list[Procedure[Marginal]]:
    """Return a procedure for the profile marginal of each feature, numbered as in the refitter."""

    def procedure(index: int, feature: CellFeature) -> Procedure[Marginal]:
        sampler, alpha = sampler_of(cells, feature, index, settings, "marginal"), settings.alpha
        if feature.target is None:
            steps = Steps.of(cells, feature)
            table = wilks = steps.large_sample()
            if settings.replicates and len(steps.values) > 1:
                plain = replace(sampler, supremum=False)
                table = yield from calibrated(steps, plain, sampler, settings.replicates)
            return replace(steps.marginal(table, alpha), wilks=steps.marginal(wilks, alpha))
        profile, law, anchors = yield from profile_law(
            Envelope(cells, feature), sampler, settings.replicates
        )
        assert isinstance(profile, Envelope)
        tails = yield from tails_of(profile, sampler, anchors, settings.replicates)
        marginal = _on_grid(profile, profile_contour(profile, law), alpha)
        contour, normal = (
            profile_contour(profile, BlendedLaw.chi_square(1)),
            profile_tails(profile, []),
        )
        error = law.error(profile.positions[:, None], marginal.contour)
        return replace(
            marginal,
            error=error,
            tails=tails,
            wilks=replace(marginal, contour=contour, tails=normal),
        )

    return [procedure(index, feature) for index, feature in enumerate(features)]


def joint_cell_marginal(
    approximation: CellApproximation, feature: CellFeature, alpha: float
) -> Marginal:
    """Maximise the joint contour at each value of a feature."""
    cells = approximation.cells
    if feature.target is None:
        steps = Steps.of(cells, feature)
        table = np.zeros((6, len(steps.values)))
        places = np.searchsorted(steps.values, feature.function(cells.branches.points))
        np.maximum.at(table[0], places, approximation.read(cells.branches.points, cells.statistics))
        return replace(steps.marginal(table, alpha), tails=None)
    factor = approximation.law.xi(np.zeros((1, cells.dimension)), SMALLEST_CONTOUR)[0]
    profile = Envelope(
        cells, feature, max(DEPTH, factor * np.sqrt(chdtri(cells.dimension, SMALLEST_CONTOUR)))
    )
    return _on_grid(
        profile, approximation.read(profile.between(profile.levels), profile.roots**2), alpha
    )


def constrained_in_cells(cells: Cells, feature: CellFeature, values: Array) -> tuple[Array, Array]:
    """Return the highest point at each of a feature's values, and its statistic."""
    if feature.target is None:
        steps = Steps.of(cells, feature)
        nearest = np.argmin(
            np.abs(np.clip(values[:, None], *steps.runs.T) - values[:, None]), axis=1
        )
        return steps.points[nearest], steps.statistics[nearest]
    profile = Envelope(cells, feature)
    return profile.solve(np.interp(values, profile.values_and_limits()[0], profile.levels))


def _on_grid(profile: Envelope, contour: Array, alpha: float) -> Marginal:
    values, limits = profile.values_and_limits()
    mle, values = float(values[profile.centre]), np.clip(values, -HUGE, HUGE)
    is_open = (profile.roots[[0, -1]] < profile.depth) & np.isfinite(limits)
    values[[0, -1]] = np.where(is_open, limits, values[[0, -1]])
    reached = np.abs(np.array(hull(values, np.exp(-profile.roots), np.exp(-1))) - mle)
    se = float(reached[np.isfinite(reached)].mean()) if np.isfinite(reached).any() else np.inf
    xi = xi_of(profile, contour, alpha)
    return Marginal(values, contour, limits, mle, se, xi, profile.doubtful, np.zeros(len(values)))
