"""The nuisance rule's proposal for a prediction or a comparison, by successive halving.

Here every parameter is a nuisance. The scores cannot show which way the distribution grows heavier,
since that of a latent's scale is all noise near zero. So points at the edge of the plausible set
compete on the same random numbers, and the winner gets fresh replicates.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array, unit_vectors
from pymc_im.engine.calibration.nuisance import (
    FEWEST_TO_SPLIT,
    NullSample,
    heavier,
    least_favourable,
    tail_weight,
)
from pymc_im.engine.calibration.samples import Sample
from pymc_im.engine.calibration.tails import on_chi_square_scale
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Replicates, Request, requests_at
from pymc_im.engine.replicates.simulation import Procedure

SURVIVORS = 3, 1  # the proposals that each round keeps


@dataclass(frozen=True)
class SuccessiveHalving:
    """The proposals' requests have the variant 0, and those of set k have k + 1.

    With a `side`, that tail of the signed root counts. The distribution is not wanted below the
    statistic `floor`. It matters most at the `observed` root, or else where its tail is `alpha`.
    """

    estimate: Estimate
    alpha: float
    replicates: int
    supremum: bool
    seed: np.random.SeedSequence
    side: int
    floor: float = np.nan
    observed: float | None = None

    def sample(self, near: list[Array], size: int) -> Procedure[list[NullSample]]:
        """Return `size` replicates or so for each set, whose likeliest parameters are `near`."""
        searches = self.supremum and size >= FEWEST_TO_SPLIT
        edges = [(yield from self._heaviest())[None]] * len(near) if searches else []
        propose = (lambda _: edges) if searches else None
        samples = yield from least_favourable(self._measure, near, propose, self._choose, size)
        # The choice was made for the one tail that counts, so it is not made again.
        return [NullSample(sample.kept, (sample.kept,)) for sample in samples]

    def _choose(self, _: int, near: Array, far: Array) -> list[int]:
        return heavier(self._sizes(near), self._sizes(far), self._cut(np.r_[near, far]))

    def _measure(
        self, points: dict[int, Array], size: int, like: Sequence[Sample]
    ) -> Procedure[list[Sample]]:
        """Share `size` replicates for each set among its points."""
        requests = []
        for k, own in points.items():
            floors = np.full(len(own), self.floor)
            requests += requests_at(own, -(-size // len(own)), self.seed, k + 1, floors)
        outcomes = iter((yield requests))
        whole = (Replicates.join([next(outcomes) for _ in own]) for own in points.values())
        return [Sample(outcome.roots, outcome) for outcome in whole]

    def _heaviest(self) -> Procedure[Array]:
        points = self._edges()
        samples = [np.empty(0)] * len(points)
        for heat, kept in enumerate(SURVIVORS):
            if len(points) <= kept:
                continue
            seed, size = self.seed.spawn(1)[0], -(-self.replicates * 2**heat // OPTIONS.first_heat)
            outcomes = yield [
                Request(point, size, copy.deepcopy(seed), 0, self.floor) for point in points
            ]
            samples = [np.r_[old, new.roots] for old, new in zip(samples, outcomes, strict=True)]
            pooled = np.concatenate(samples)
            weights = tail_weight(self._sizes(pooled), self._cut(pooled))
            parts = np.split(weights, np.cumsum(list(map(len, samples)))[:-1])
            best = np.argsort([-part.mean() for part in parts])[:kept]
            points, samples = points[best], [samples[k] for k in best]
        return points[0]

    def _edges(self) -> Array:
        """Return points along both sides of some coordinates' profiles."""
        estimate, cut = self.estimate, OPTIONS.cut_factor * chdtri(1, self.alpha)
        logs_first = np.argsort(~estimate.surface.logarithmic, kind="stable")
        chosen = logs_first[: OPTIONS.proposed_coordinates]
        return np.unique(
            estimate.on_cut(unit_vectors(estimate.covariance_root[chosen]), cut), axis=0
        )

    def _sizes(self, roots: Array) -> Array:
        if not self.side:
            return roots**2
        return on_chi_square_scale(np.where(np.isinf(roots), np.inf, self.side * roots))

    def _cut(self, roots: Array) -> float:
        if self.observed is not None:
            return float(self._sizes(np.array(self.observed)))
        return float(np.quantile(self._sizes(roots), 1 - self.alpha, method="lower"))
