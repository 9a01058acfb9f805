"""A few trial refits that decide how much care all the others need.

Replicates from the ends of some intervals, and from the edge of the joint cut, are fitted in full.
If other starts then find higher peaks that matter, the refits get such starts. They stop at the
loosest tolerance that leaves the first kind's statistics as good as unchanged.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array, finite_or_zero, unit_vectors
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.geometry.constrained import tangent_metric
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.base import Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.batch import Batch, Drawn
from pymc_im.engine.replicates.continuous import rough_statistics
from pymc_im.engine.replicates.maximiser import FULL_TOLERANCE, Strategy
from pymc_im.engine.replicates.requests import collisions
from pymc_im.engine.replicates.restarts import HIGHER_PEAK, Restarts

PILOT_NUMBERS = 2**23  # the work of the trial refits: costly ones get fewer, as in the fit itself
SEARCH_TOLERANCE = 1e-3  # of a climb from another start, which only has to show a higher peak
SMALLEST_PILOT = 24  # a few from each source, or one where memory asks for it
ROUGH_TOLERANCES = (1e-2, 2e-3, 4e-4, 5e-5)  # each takes about one evaluation more than the last
SCATTER = 1e-2  # errors of either sign only blur the distribution, which counts by their square
GREATEST_EXCESS = 0.05  # an error counts this much at most on the wide side
MOST_COORDINATES = 4  # are tested, so that each has enough replicates
EXACT_TIE = 1e-6  # two replicates this close show ties, as by chance in one pilot in thirty
EVALUATIONS = 60  # a fit that needs more is left out of the comparison
SETTLED_SHARE = 0.95  # with a smaller share of them converged, no refit stops early


def pilot_strategy(estimate: Estimate, alpha: float) -> Strategy:
    if len(estimate.lower_peaks):
        return Strategy(restarts=True)
    size = int(np.clip(PILOT_NUMBERS // estimate.refit_work, SMALLEST_PILOT, OPTIONS.pilot_size))
    size = min(size, BATCH_NUMBERS // (estimate.problem.cost.row_size + estimate.dimension**2) + 1)
    (coordinates, ends), rng = _interval_ends(estimate, alpha), np.random.default_rng(0)
    try:
        sets = [
            Drawn.at(estimate, point, -(-size // (2 * len(points))), rng)
            for points in (ends, _far_sources(estimate, alpha))
            for point in points
        ]
    except SimulationError:
        return Strategy()
    batch, coordinates = Batch.of(estimate, sets), coordinates.repeat(len(sets[0].copies))
    # The raw data sets of a large model are much of its memory.
    del sets
    best = _climbed(batch, batch.metric)
    settled, heights = best.status == Status.CONVERGED, best.values.copy()
    restarts = Restarts.few(estimate) if estimate.survey.is_plain else Restarts.around(estimate)
    rough = batch.surface.with_tolerance(SEARCH_TOLERANCE)
    restarts.improve(rough, best, batch.starts, np.arange(len(heights)), SEARCH_TOLERANCE)
    # The replicates' peaks are also candidates for a higher peak of the observed data.
    estimate.statistic(best.points[best.status == Status.CONVERGED])
    is_needed = misses_peaks((best.values - heights)[settled])
    rows = np.flatnonzero(settled[: len(coordinates)])
    # A rough climb from afar could stop on the side of a spike.
    if len(rows) <= SETTLED_SHARE * len(coordinates) or is_needed and estimate.unbounded:
        return Strategy(is_needed)
    heights, further = (best.values, Restarts.around(estimate)) if is_needed else (heights, None)
    return Strategy(
        is_needed, _loosest_tolerance(batch.take(rows), heights[rows], coordinates[rows], further)
    )


def misses_peaks(gains: Array) -> bool:
    """Whether a more thorough search gains enough in the log-likelihood to be needed."""
    return bool(2 * gains[gains > HIGHER_PEAK].sum() > OPTIONS.missed * len(gains))


def _climbed(batch: Batch, metric: Array) -> Optimum:
    surface = batch.surface.fork()
    return bfgs(surface, batch.starts, metric, FULL_TOLERANCE, EVALUATIONS, first=batch.first)


def _loosest_tolerance(
    batch: Batch, heights: Array, coordinates: Array, restarts: Restarts | None
) -> float:
    """Judge by each replicate's profile statistic for its own coordinate."""
    normals = np.eye(batch.starts.shape[1])[coordinates, None]
    batch = replace(batch, within=tangent_metric(batch.metric, normals))
    full = 2 * np.maximum(heights - _climbed(batch, batch.within).values, 0)
    joint = 2 * (heights - batch.first[0])
    may_tie = batch.surface.problem.traits.may_tie and collisions(joint, EXACT_TIE)
    for tolerance in ROUGH_TOLERANCES:
        # A climb that fails is made again in full.
        errors = finite_or_zero(
            (rough_statistics(batch, tolerance, restarts)[0] - full) / (1 + full)
        )
        hides_ties = may_tie and np.abs(errors).max() > OPTIONS.near_tie / 2
        # One that is far too high errs wide, and may be the full fit's own mistake.
        errors = np.minimum(errors, GREATEST_EXCESS)
        biases = np.bincount(coordinates, errors) / np.maximum(np.bincount(coordinates), 1)
        is_close = np.abs(biases).max() < OPTIONS.bias and np.abs(errors).mean() < SCATTER
        if is_close and not hides_ties:
            return tolerance
    return FULL_TOLERANCE


def _interval_ends(estimate: Estimate, alpha: float) -> tuple[Array, Array]:
    """Return a few coordinates, each twice, and points at about the ends of their intervals."""
    # A logarithm is mostly that of a scale, whose likelihood is the least quadratic.
    chosen = np.argsort(~estimate.surface.logarithmic, kind="stable")
    chosen = np.unique(np.r_[chosen[: MOST_COORDINATES - 1], chosen[-1]])
    whitened = unit_vectors(estimate.covariance_root[chosen])
    return np.tile(chosen, 2), estimate.on_cut(whitened, chdtri(1, alpha))


def _far_sources(estimate: Estimate, alpha: float) -> Array:
    """Return the ends of two axes of the large-sample cut, and the far end of any ridge."""
    cut = chdtri(estimate.dimension, alpha)
    sources = estimate.on_cut(np.eye(estimate.dimension)[:2], cut)
    if not estimate.survey.has_ridges:
        return sources
    # Far along a ridge the slope vanishes, and a refit may never leave its start.
    plausible = estimate.known_points[estimate.statistic(estimate.known_points) < cut]
    distances = np.linalg.norm(estimate.whitened(plausible), axis=1)
    return np.r_[sources, plausible[np.argsort(-distances)[:1]]]
