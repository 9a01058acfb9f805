"""The law of a profile statistic at its least favourable plausible nuisance value."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_im.engine.estimate import Estimate
from pymc_im.engine.held import slide
from pymc_im.engine.problem import Array
from pymc_im.engine.rays import cross
from pymc_im.engine.refit import Outcome
from pymc_im.engine.simulation import Procedure, requests_at
from pymc_im.engine.targets import Target

# A difference between two laws counts beyond this many standard errors.
EVIDENCE = 1.8


@dataclass(frozen=True)
class ProfileSampler:
    """Simulates the profile statistic of target number `index` at constrained maxima."""

    found: Estimate
    target: Target
    index: int
    alpha: float
    supremum: bool
    seed: np.random.SeedSequence

    def sample(self, points: Array, size: int) -> Procedure[list[Array]]:
        """Return `size` statistics for each point.

        For the supremum, half are simulated at the point. Their scores show the direction in
        which the statistic grows fastest, and half are simulated at the last plausible nuisance
        value that way. The halves are pooled unless they differ; then the heavier is topped up.
        """
        observed = self.found.statistic(points)
        if not self.supremum or self.found.dimension <= len(self.target.features) or size < 20:
            outcomes = yield requests_at(points, size, self.seed, self.index, observed)
            return [outcome.statistics for outcome in outcomes]
        half = -(-size // 2)
        near = yield requests_at(points, half, self.seed, self.index, observed)
        edges = self._least_favourable(points, near)
        far = yield requests_at(edges, half, self.seed, self.index, observed)

        samples, uneven, places = [], [], []
        for number, (here, there) in enumerate(zip(near, far, strict=True)):
            both = np.r_[here.statistics, there.statistics]
            weight = _tail_weight(both)
            lead = (weight[half:].mean() - weight[:half].mean()) * np.sqrt(half / 2)
            if abs(lead) > EVIDENCE:
                both = there.statistics if lead > 0 else here.statistics
                uneven.append(number)
                places.append(edges[number] if lead > 0 else points[number])
            samples.append(both)
        if uneven:
            extra = yield requests_at(
                np.array(places), half, self.seed, self.index, observed[uneven]
            )
            for number, outcome in zip(uneven, extra, strict=True):
                samples[number] = np.r_[samples[number], outcome.statistics]
        return samples

    def _least_favourable(self, points: Array, outcomes: list[Outcome]) -> Array:
        found, target, box = self.found, self.target, self.found.surface.box
        # The derivative of a mean with respect to the parameter is its covariance with the score.
        ascent = np.array([_tail_weight(o.statistics) @ o.scores for o in outcomes])
        normals = np.nan_to_num(target.jacobian(points)) @ found.axes
        ascent -= (np.linalg.pinv(normals) @ normals @ ascent[..., None])[..., 0]
        length = np.linalg.norm(ascent, axis=1, keepdims=True)
        directions = np.where(length > 0, ascent / length, 0) @ found.axes.T
        levels, heights = target.levels(points), found.surface.value(points)
        allowance = chdtri(1, self.alpha)

        def move(lengths: Array, rows: Array) -> tuple[Array, Array]:
            moved = box.clip(points[rows] + lengths[:, None] * directions[rows])
            moved, arrived = slide(target, box, moved, levels[rows], found.covariance)
            return moved, np.where(
                arrived, 2 * (heights[rows] - found.surface.value(moved)), np.inf
            )

        def excess(lengths: Array, rows: Array) -> Array:
            return np.log(np.maximum(move(lengths, rows)[1], 0) / allowance) / 2

        guess = np.full(len(points), np.sqrt(allowance))
        lengths = cross(excess, guess, longest=10.0, tolerance=0.01)[0]
        edges, drop = move(lengths, np.arange(len(points)))
        return np.where(np.isfinite(drop)[:, None], edges, points)


def _tail_weight(statistics: Array) -> Array:
    """Return a standardised score that is large for large statistics, and tames outliers."""
    cap = np.quantile(np.minimum(statistics, 1e6), 0.98)
    weight = np.minimum(statistics, cap)
    spread = weight.std()
    return (weight - weight.mean()) / spread if spread > 1e-4 else np.zeros(len(weight))
