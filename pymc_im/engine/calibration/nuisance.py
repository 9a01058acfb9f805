"""The law of a profile statistic at its least favourable plausible nuisance value.

Validity needs the supremum of the p-value over the nuisance parameters. In the spirit of Berger
and Boos (1994), it is taken over those that the data leave plausible; here, along one line.

1. Simulate half of the replicates at the constrained estimate.
2. From their scores, find a nuisance direction in which the p-value grows.
3. Simulate the other half where that direction leaves the plausible set.
4. If the halves agree, pool them, since the larger of two noisy values is biased. If not, keep the
   heavier, and simulate another half beside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, expit

from pymc_im.arrays import SQUARABLE, TINY, Array
from pymc_im.engine.calibration.sampling import Sample, measure
from pymc_im.engine.geometry.constrained import onto_levels
from pymc_im.engine.geometry.targets import Target
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.replicates.requests import Controls, requests_at
from pymc_im.engine.replicates.simulation import Procedure

# A difference between two laws counts beyond this many standard errors. The edge was chosen to be
# the heavier, so it needs fewer; where the laws are equal, that raises a contour of 0.1 by 0.001.
EVIDENCE, EVIDENCE_FOR_EDGE = 1.8, 1.0
# Exceeding the observed root statistic is smoothed over this share of it, which lessens the noise,
# and over the second at least.
TAIL_WIDTH, LEAST_WIDTH = 0.12, 1e-3
# With fewer replicates for each coordinate, the scores' correlations are mostly noise.
FEWEST_PER_COORDINATE = 5
# A logarithm whose score all but vanishes is taken to have this standard error.
LONGEST_LOG_UNIT = 2.0
# Fewer replicates than this cannot show a direction, so they all go to the constrained estimate.
FEWEST_TO_SPLIT = 20
# The edge is sought this many standard errors out at most, and to 1%, which the law cannot feel.
FURTHEST_EDGE, EDGE_PRECISION = 30.0, 0.01
# Beyond these quantiles too few replicates lie on one side to tell laws apart.
TELLING_QUANTILES = 0.5, 0.96
# Guards: a finite stand-in for a failed refit, a constant weight, and collinear scores.
FAILED_STATISTIC, NO_SPREAD, SINGULAR = 1e6, 1e-4, 1e-12


@dataclass(frozen=True)
class Replicates:
    """`statistics` at the least favourable nuisance value, and signed `roots` at each one tried."""

    statistics: Array
    roots: tuple[Array, ...]


@dataclass(frozen=True)
class ProfileSampler:
    """Simulates the profile statistic of target number `index` at constrained maxima."""

    estimate: Estimate
    target: Target
    index: int
    alpha: float
    supremum: bool
    seed: np.random.SeedSequence
    is_exact: bool = False

    def sample(self, points: Array, size: int) -> Procedure[list[Replicates]]:
        """Return a sample of the statistic for each point, worth `size` replicates or more."""
        observed = self.estimate.statistic(points)
        has_nuisance = self.estimate.dimension > len(self.target.features)
        if not (self.supremum and has_nuisance and size >= FEWEST_TO_SPLIT):
            samples = yield from self._measure(points, size, observed)
            return [Replicates(s.statistics, (s.roots,)) for s in samples]
        half = -(-size // 2)
        near = yield from self._measure(points, half, observed, Controls.MEAN_AND_SLOPES)
        edges = self._plausible_edges(points, self._heavier_directions(points, near, observed))
        far = yield from self._measure(edges, half, observed, like=near)

        pairs = [[a.roots, b.roots] for a, b in zip(near, far, strict=True)]
        chosen = [heavier(a**2, b**2, t) for (a, b), t in zip(pairs, observed, strict=True)]
        # Fresh replicates dilute the bias of that choice, unless it was between precise samples.
        short = [
            k for k, own in enumerate(chosen) if len(own) == 1 and len(pairs[k][own[0]]) < 2 * size
        ]
        if short:
            places = np.array([(points, edges)[chosen[k][0]][k] for k in short])
            extra = yield from self._measure(
                places, half, observed[short], like=[far[k] for k in short]
            )
            for k, sample in zip(short, extra, strict=True):
                pairs[k][chosen[k][0]] = np.r_[pairs[k][chosen[k][0]], sample.roots]
        return [
            Replicates(np.concatenate([pair[place] for place in own]) ** 2, tuple(pair))
            for pair, own in zip(pairs, chosen, strict=True)
        ]

    def _measure(
        self,
        points: Array,
        size: int,
        observed: Array,
        controls: Controls = Controls.MEAN,
        like: Sequence[Sample] = (),
    ) -> Procedure[list[Sample]]:
        requests = requests_at(points, size, self.seed, self.index, observed, self.is_exact)
        return measure(self.estimate, requests, len(self.target.features), controls, like)

    @property
    def _plain_logs(self) -> Array:
        """Mark the logarithms that have no bound, along which the likelihood may level off."""
        surface = self.estimate.surface
        return surface.logarithmic & (surface.chart.kind == 0)

    def _heavier_directions(self, points: Array, samples: list[Sample], observed: Array) -> Array:
        normals = np.nan_to_num(self.target.jacobian(points))
        longest, directions = np.where(self._plain_logs, LONGEST_LOG_UNIT, np.inf), []
        for sample, statistic, normal in zip(samples, observed, normals, strict=True):
            scores, slopes = np.clip(sample.scores, -SQUARABLE, SQUARABLE), sample.slopes
            if slopes is None:
                # The derivative of a mean in the parameter is its covariance with the score.
                slopes = tail_weight(sample.statistics, statistic) @ scores
            # Both lie along the axes, and are turned back to the coordinates.
            scores, slopes = scores @ self.estimate.whitener, slopes @ self.estimate.whitener
            # That turn leaves rounding on a coordinate that has no effect at this point.
            scores *= np.abs(scores).max(axis=0) * self.estimate.scale > SINGULAR
            directions.append(_heavier_direction(scores, slopes, normal, longest))
        return np.array(directions)

    def _plausible_edges(self, points: Array, directions: Array) -> Array:
        """Go from each point, with the feature fixed, as far as the data leave plausible."""
        estimate, target, box = self.estimate, self.target, self.estimate.surface.box
        levels, heights = target.levels(points), estimate.surface.value(points)
        allowance = chdtri(1, self.alpha)
        # Along a plateau every value is plausible, and the law stops changing.
        reach = np.where(self._plain_logs, box.reach, np.inf)

        def move(lengths: Array, rows: Array) -> tuple[Array, Array]:
            steps = np.clip(lengths[:, None] * directions[rows], -reach, reach)
            moved = box.clip(points[rows] + steps)
            moved, arrived = onto_levels(target, box, moved, levels[rows], estimate.covariance)
            drops = 2 * (heights[rows] - estimate.surface.value(moved))
            return moved, np.where(arrived, drops, np.inf)

        def excess(lengths: Array, rows: Array) -> Array:
            return np.log(np.maximum(move(lengths, rows)[1], 0) / allowance) / 2

        guess = np.full(len(points), np.sqrt(allowance))
        lengths = find_crossing(excess, guess, longest=FURTHEST_EDGE, tolerance=EDGE_PRECISION)[0]
        edges, drop = move(lengths, np.arange(len(points)))
        return np.where(np.isfinite(drop)[:, None], edges, points)


def heavier(near: Array, far: Array, observed: float) -> list[int]:
    """Return which of two samples to keep: the one with the heavier tail, or both if they agree."""
    behind, ahead = np.split(tail_weight(np.r_[near, far], observed), [len(near)])
    lead = (ahead.mean() - behind.mean()) / np.sqrt(1 / len(near) + 1 / len(far))
    return [1] if lead >= EVIDENCE_FOR_EDGE else [0] if lead <= -EVIDENCE else [0, 1]


def _heavier_direction(scores: Array, slopes: Array, normals: Array, longest: Array) -> Array:
    """Return a nuisance direction that climbs these slopes, about one error long."""
    size = np.sqrt(np.mean(scores**2, axis=0))
    units = np.where(size > 0, 1 / size, 0.0)
    scores, slopes = scores * units, slopes * units
    units, root = np.minimum(units, longest), _inverse_root(scores)
    fixed = normals * units @ root
    free = np.eye(len(root)) - np.linalg.pinv(fixed) @ fixed
    # Cubing keeps the noise in many idle coordinates from diluting a slope in one.
    slopes = free @ (free @ root @ slopes) ** 3
    return units * (root @ slopes) / max(float(np.linalg.norm(slopes)), TINY)


def _inverse_root(scores: Array) -> Array:
    """Whiten by the information where the scores were simulated, and not at the estimate."""
    count, dimension = scores.shape
    if count < FEWEST_PER_COORDINATE * dimension:
        return np.eye(dimension)
    # Of all ways to whiten the scores, this keeps each closest to its own coordinate.
    values, vectors = np.linalg.eigh(scores.T @ scores / count)
    return vectors / np.sqrt(np.maximum(values, SINGULAR)) @ vectors.T


def tail_weight(statistics: Array, observed: float) -> Array:
    """Return a standardised, smooth version of whether each statistic exceeds the observed one."""
    roots = np.sqrt(np.minimum(statistics, FAILED_STATISTIC))
    middle = np.clip(np.sqrt(observed), *np.quantile(roots, TELLING_QUANTILES))
    weight = expit((roots - middle) / (TAIL_WIDTH * middle + LEAST_WIDTH))
    spread = weight.std()
    return (weight - weight.mean()) / spread if spread > NO_SPREAD else np.zeros(len(weight))
