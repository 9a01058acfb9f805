"""The parametric bootstrap of a profile statistic, and its proposal for the nuisance rule.

The scores of the first replicates show a nuisance direction in which the p-value grows. The
proposal is where that direction leaves the plausible set.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import SQUARABLE, TINY, Array
from pymc_im.engine.calibration.nuisance import (
    FEWEST_TO_SPLIT,
    NullSample,
    heavier,
    least_favourable,
    tail_weight,
)
from pymc_im.engine.calibration.samples import Sample, measure
from pymc_im.engine.geometry.constrained import onto_levels
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Controls, requests_at
from pymc_im.engine.replicates.simulation import Procedure

FEWEST_PER_COORDINATE = 5  # with fewer replicates, the scores' correlations are mostly noise
LONGEST_LOG_UNIT = 2.0  # the standard error of a logarithm whose score all but vanishes
FURTHEST_EDGE = 30.0  # standard errors out, to which the plausible set's edge is sought
EDGE_PRECISION = 0.01  # its relative error, which the statistic's distribution cannot feel
SINGULAR = 1e-12  # scores with less variance than this are collinear


@dataclass(frozen=True)
class ParametricBootstrap:
    """Simulates the profile statistic of constraint number `index` at constrained maxima."""

    estimate: Estimate
    constraint: Constraint
    index: int
    alpha: float
    supremum: bool
    seed: np.random.SeedSequence
    is_exact: bool = False

    def sample(
        self, points: Array, size: int, gains: Sequence[float] = ()
    ) -> Procedure[list[NullSample]]:
        """Return a sample of the statistic for each point, worth about `size` replicates or more.

        `gains` are those of distributions like theirs.
        """
        estimate, observed = self.estimate, self.estimate.statistic(points)
        searches = self.has_search and size >= FEWEST_TO_SPLIT

        def simulate(
            places: dict[int, Array], count: int, like: Sequence[Sample]
        ) -> Procedure[list[Sample]]:
            own, known = np.array(list(places.values())), observed[list(places)]
            requests = requests_at(own, count, self.seed, self.index, known, self.is_exact)
            controls = Controls.MEAN_AND_SLOPES if searches and not like else Controls.MEAN
            likely = [sample.gain for sample in like] or gains
            return measure(estimate, requests, len(self.constraint.features), controls, likely)

        def propose(near: list[Sample]) -> list[Array]:
            directions = self._heavier_directions(points, near, observed)
            return list(self._plausible_edges(points, directions))

        def choose(k: int, near: Array, far: Array) -> list[int]:
            return heavier(near**2, far**2, observed[k])

        return least_favourable(simulate, list(points), propose if searches else None, choose, size)

    @property
    def has_search(self) -> bool:
        return self.supremum and bool(self.estimate.free.sum() > self.constraint.rank)

    @property
    def _plain_logs(self) -> Array:
        """Mark the logarithms that have no bound, along which the likelihood may level off."""
        surface = self.estimate.surface
        return surface.logarithmic & (surface.chart.kind == 0)

    def _heavier_directions(self, points: Array, samples: list[Sample], observed: Array) -> Array:
        normals = np.nan_to_num(self.constraint.jacobian(points))
        longest, directions = np.where(self._plain_logs, LONGEST_LOG_UNIT, np.inf), []
        for sample, statistic, normal in zip(samples, observed, normals, strict=True):
            scores = np.clip(sample.replicates.scores, -SQUARABLE, SQUARABLE)
            slopes = _slopes(sample, scores, statistic)
            # Both lie along the axes, and are turned back to the coordinates.
            scores, slopes = scores @ self.estimate.whitener, slopes @ self.estimate.whitener
            # That turn leaves rounding on a coordinate that has no effect at this point.
            scores *= np.abs(scores).max(axis=0) * self.estimate.scale > SINGULAR
            directions.append(_heavier_direction(scores, slopes, normal, longest))
        return np.array(directions)

    def _plausible_edges(self, points: Array, directions: Array) -> Array:
        """Go from each point, with the feature fixed, as far as the data leave plausible."""
        estimate, constraint, box = self.estimate, self.constraint, self.estimate.box
        levels, heights = constraint.levels(points), estimate.surface.value(points)
        allowance = chdtri(1, self.alpha)
        # Along a plateau every value is plausible, and the distribution stops changing.
        reach = np.where(self._plain_logs, box.reach, np.inf)

        def move(lengths: Array, rows: Array) -> tuple[Array, Array]:
            steps = np.clip(lengths[:, None] * directions[rows], -reach, reach)
            moved = box.clip(points[rows] + steps)
            moved, arrived = onto_levels(constraint, box, moved, levels[rows], estimate.covariance)
            drops = 2 * (heights[rows] - estimate.surface.value(moved))
            return moved, np.where(arrived, drops, np.inf)

        def excess(lengths: Array, rows: Array) -> Array:
            return np.log(np.maximum(move(lengths, rows)[1], 0) / allowance) / 2

        guess = np.full(len(points), np.sqrt(allowance))
        lengths = find_crossing(excess, guess, longest=FURTHEST_EDGE, tolerance=EDGE_PRECISION)[0]
        edges, drop = move(lengths, np.arange(len(points)))
        return np.where(np.isfinite(drop)[:, None], edges, points)


def _slopes(sample: Sample, scores: Array, observed: float) -> Array:
    """Return how the tail grows along each axis, which is its covariance with the score."""
    statistics, controls = sample.replicates.statistics, sample.replicates.controls
    # A smooth law's tail follows its mean, which is the less noisy.
    sizes = (
        statistics - statistics.mean() if sample.is_smooth else tail_weight(statistics, observed)
    )
    if controls.shape[1] <= 2 or not np.isfinite(controls).all():
        return sizes @ scores
    even = controls[:, 0] - controls[:, 0].mean()
    return sizes @ scores - sizes @ even / (even @ even + TINY) * controls[:, 2:].sum(axis=0)


def _heavier_direction(scores: Array, slopes: Array, normals: Array, longest: Array) -> Array:
    """Return a nuisance direction that climbs these slopes, about one error long."""
    size = np.sqrt(np.mean(scores**2, axis=0))
    units = np.where(size > 0, 1 / size, 0.0)
    scores, slopes = scores * units, slopes * units
    units, root = np.minimum(units, longest), _inverse_root(scores)
    fixed = normals * units @ root
    free = np.eye(len(root)) - np.linalg.pinv(fixed) @ fixed
    slopes = free @ root @ slopes
    slopes = free @ (np.sign(slopes) * np.abs(slopes) ** OPTIONS.slope_power)
    return units * (root @ slopes) / max(float(np.linalg.norm(slopes)), TINY)


def _inverse_root(scores: Array) -> Array:
    """Whiten by the information where the scores were simulated, and not at the estimate."""
    count, dimension = scores.shape
    if count < FEWEST_PER_COORDINATE * dimension:
        return np.eye(dimension)
    # Of all ways to whiten the scores, this keeps each closest to its own coordinate.
    values, vectors = np.linalg.eigh(scores.T @ scores / count)
    return vectors / np.sqrt(np.maximum(values, SINGULAR)) @ vectors.T
