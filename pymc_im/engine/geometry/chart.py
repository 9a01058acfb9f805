"""Working coordinates in which a reachable edge of the support lies at a finite place.

On a log scale the edge is infinitely far away and the gradient vanishes towards it, so a refit
that starts there never leaves. Where the log-likelihood levels off like ``exp(rate * z)``, the
chart uses a coordinate that is proportional to that term near the edge, and a bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from pymc_im.arrays import TINY, Array

LOWER = 1  # a coordinate with a lower edge; zero is one with none
UPPER = -1  # one with an upper edge
BOTH = 2  # one with both
EDGE_GAP = 2e-5  # in log-likelihood, from a bound to the limit: closer in, rounding takes over
BELOW_ONE = 1 - 1e-15  # the greatest share whose logit is finite, with a few digits to spare


@dataclass(frozen=True)
class Chart:
    """An increasing map between each working coordinate and the problem's ``z``.

    ``knees[:, j]`` holds the places where the log-likelihood is one unit from its limit at
    the lower and the upper edge of coordinate j.
    """

    kind: Array
    rate: Array
    knees: Array

    @classmethod
    def identity(cls, dimension: int) -> "Chart":
        return cls(np.zeros(dimension, int), np.ones(dimension), np.zeros((2, dimension)))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        gap = -np.log(EDGE_GAP) / self.rate
        lowest = np.where(np.isin(self.kind, (LOWER, BOTH)), self.knees[0] - gap, -np.inf)
        highest = np.where(np.isin(self.kind, (UPPER, BOTH)), self.knees[1] + gap, np.inf)
        return self._forward(lowest), self._forward(highest)

    def from_z(self, z: Array) -> Array:
        return np.clip(self._forward(z), *self.bounds)

    def to_z(self, points: Array) -> Array:
        return self.to_z_with_slope(points)[0]

    def to_z_with_slope(self, points: Array) -> tuple[Array, Array | float]:
        if not self.kind.any():
            return points, 1.0
        z, slope = np.clip(points, *self.bounds), np.ones_like(points)
        for j in np.flatnonzero(self.kind).tolist():
            w, kind, rate = z[..., j].copy(), self.kind[j], self.rate[j]
            if kind == BOTH:
                z[..., j] = self._origin(j) + logit(w) / rate
                slope[..., j] = 1 / (rate * w * (1 - w))
            else:
                share = -np.expm1(-kind * w)
                z[..., j] = self._origin(j) + (w + kind * np.log(share)) / rate
                slope[..., j] = 1 / (rate * share)
        return z, slope

    def to_z_limit(self, points: Array) -> Array:
        """Map to ``z``, sending a coordinate on its bound to the edge of the support itself."""
        lower, upper = self.bounds
        z = np.where(points <= lower, -np.inf, self.to_z(points))
        return np.where(points >= upper, np.inf, z)

    def _origin(self, j: int) -> float:
        if self.kind[j] == BOTH:
            return float(self.knees[:, j].mean())
        return float(self.knees[0 if self.kind[j] == LOWER else 1, j])

    def _forward(self, z: Array) -> Array:
        points = np.array(z, dtype=float)
        for j in np.flatnonzero(self.kind).tolist():
            scaled, kind = self.rate[j] * (z[..., j] - self._origin(j)), self.kind[j]
            if kind == BOTH:
                points[..., j] = np.clip(expit(scaled), TINY, BELOW_ONE)
            else:
                points[..., j] = kind * np.logaddexp(0, kind * scaled)
        return points
