"""The law of a statistic at its least favourable plausible parameter, with no feature held fixed.

Here every parameter is a nuisance. The scores cannot show which way the law grows heavier, since
that of a latent's scale is all noise near zero. So points at the edge of the plausible set race on
the same random numbers, and the winner gets fresh replicates.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.nuisance import FEWEST_TO_SPLIT, Replicates, heavier, tail_weight
from pymc_im.engine.calibration.tails import on_chi_square_scale
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.requests import Request, requests_at
from pymc_im.engine.replicates.simulation import Procedure

# So many coordinates are tried both ways. Logarithms go first, as laws change most with scales.
MOST_COORDINATES = 5
# Each heat gives a point this many times fewer than the replicates, and keeps so many points.
HEATS = (10, 3), (5, 1)
# On an open side, a point lies this many times the cut's large-sample radius out.
FURTHEST = 10
# A profile's nuisance search goes one cut beyond the end of its interval, and so does this one.
CUT_FACTOR = 2


@dataclass(frozen=True)
class RacingSampler:
    """The race's requests have the target 0, and those of set k have k + 1.

    With a `side`, that tail of the signed root counts. The law is not wanted below the statistic
    `floor`. It matters most at the `observed` root, or else where its tail is `alpha`.
    """

    estimate: Estimate
    alpha: float
    replicates: int
    supremum: bool
    seed: np.random.SeedSequence
    side: int
    floor: float = np.nan
    observed: float | None = None

    def sample(self, near: list[Array], size: int) -> Procedure[list[Replicates]]:
        """Return `size` replicates or so for each set, whose likeliest parameters are `near`."""
        searches = self.supremum and size >= FEWEST_TO_SPLIT
        edge = (yield from self._heaviest()) if searches else None
        half = -(-size // 2) if searches else size
        inner = yield from self._roots(dict(enumerate(near)), half)
        if edge is None:
            return [Replicates(roots**2, (roots,)) for roots in inner]
        outer = yield from self._roots(dict.fromkeys(range(len(near)), edge[None]), half)
        pairs = list(map(list, zip(inner, outer, strict=True)))
        chosen = [heavier(self._sizes(a), self._sizes(b), self._cut(np.r_[a, b])) for a, b in pairs]
        # Fresh replicates dilute the bias of that choice.
        short = {k: (near[k], edge[None])[own[0]] for k, own in enumerate(chosen) if len(own) == 1}
        for k, roots in zip(short, (yield from self._roots(short, half)), strict=True):
            pairs[k][chosen[k][0]] = np.r_[pairs[k][chosen[k][0]], roots]
        kept = [
            np.concatenate([pair[k] for k in own]) for pair, own in zip(pairs, chosen, strict=True)
        ]
        return [Replicates(roots**2, (roots,)) for roots in kept]

    def _roots(self, points: dict[int, Array], size: int) -> Procedure[list[Array]]:
        """Share `size` replicates for each set among its points."""
        if not points:
            return []
        requests = [
            request
            for k, own in points.items()
            for request in requests_at(
                own, -(-size // len(own)), self.seed, k + 1, np.full(len(own), self.floor)
            )
        ]
        outcomes = iter((yield requests))
        return [np.concatenate([next(outcomes).roots for _ in own]) for own in points.values()]

    def _heaviest(self) -> Procedure[Array]:
        points = self._edges()
        samples = [np.empty(0)] * len(points)
        for share, kept in HEATS:
            if len(points) <= kept:
                continue
            seed, size = self.seed.spawn(1)[0], -(-self.replicates // share)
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
        estimate, cut = self.estimate, CUT_FACTOR * chdtri(1, self.alpha)
        chosen = np.argsort(~estimate.surface.logarithmic, kind="stable")[:MOST_COORDINATES]
        whitened = estimate.axes[chosen] / np.linalg.norm(estimate.axes[chosen], axis=1)[:, None]
        directions = estimate.rays(np.r_[whitened, -whitened])
        lengths = estimate.reach(directions, np.full(len(directions), cut), FURTHEST * np.sqrt(cut))
        return np.unique(estimate.along(directions, lengths[0]), axis=0)

    def _sizes(self, roots: Array) -> Array:
        if not self.side:
            return roots**2
        return on_chi_square_scale(np.where(np.isinf(roots), np.inf, self.side * roots))

    def _cut(self, roots: Array) -> float:
        if self.observed is not None:
            return float(self._sizes(np.array(self.observed)))
        return float(np.quantile(self._sizes(roots), 1 - self.alpha, method="lower"))
