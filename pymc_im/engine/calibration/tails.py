"""One-sided distributions of the signed root, for equal tails and one-sided limits.

The root is positive where the estimate is above the value under test. Its upper tail, of `side` 1,
refutes low values and so gives the lower limit. Its lower tail, of `side` -1, gives the upper one.

An increasing map puts each tail on a χ²'s scale, where its samples are pooled, blended and extended
as those of the unsigned statistic are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pymc_im.arrays import Array
from pymc_im.engine.calibration.nuisance import NullSample
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution
from pymc_im.engine.core.p_values import SIDES, towards
from pymc_im.engine.options import OPTIONS

LEAST_SPREAD = 0.5  # a sample that is nearly one atom is scaled by this, and not by its own spread


@dataclass(frozen=True)
class TailDistribution:
    """The distribution of `side` times the root, which has about this `middle` and `spread`."""

    side: int
    null: NullDistribution
    middle: float = 0.0
    spread: float = 1.0

    @classmethod
    def scaled_to(cls, design: list[DesignPoint], side: int) -> "TailDistribution":
        """Return a normal distribution like the design's; with none, the standard one."""
        roots = side * np.concatenate([[], *(a.roots[side] for a in design if a.roots)])
        roots, null = roots[np.isfinite(roots)], NullDistribution.chi_square(1)
        if not roots.size:
            return cls(side, null)
        return cls(side, null, roots.mean(), max(roots.std(), LEAST_SPREAD))

    @classmethod
    def from_design(cls, design: list[DesignPoint], side: int) -> "TailDistribution":
        tail, design = cls.scaled_to(design, side), [a for a in design if a.roots]
        if not design:
            return tail
        folded = list(map(tail.folded_point, design))
        null = NullDistribution.from_design(folded, 1)
        if any(a.has_atoms for a in folded) and not any(a.pointwise for a in folded):
            null = replace(null, nugget=OPTIONS.tail_nugget / null.sizes)
        return replace(tail, null=null)

    def chance(self, positions: Array, roots: Array) -> Array:
        """Return the chance, at each position, of a root at least as far to this side."""
        return self.null.survival(positions, self._folded(roots))

    def _folded(self, roots: Array) -> Array:
        return on_chi_square_scale((towards(roots, self.side) - self.middle) / self.spread)

    def folded_point(self, point: DesignPoint) -> DesignPoint:
        statistics = self._folded(point.roots[self.side])
        observed = float(self._folded(np.array(point.sign * np.sqrt(point.observed))))
        return DesignPoint(point.position, statistics, observed, point.pointwise)


def on_chi_square_scale(scores: Array) -> Array:
    """Return the χ² values that have the same upper tail as these normal scores."""
    return ndtri_exp(log_ndtr(-scores) - np.log(2)) ** 2


def p_values_at(sample: NullSample, root: float) -> Array:
    """Return one sample's Monte Carlo p-values for an observed root: unsigned, then by `SIDES`."""
    point = sample.at(np.zeros(1), root**2, np.sign(root), pointwise=True)
    tails = (TailDistribution.scaled_to([point], side).folded_point(point) for side in SIDES)
    return np.array([own.contour for own in (point, *tails)])


def tail_contours(design: list[DesignPoint], positions: Array, roots: Array) -> Array:
    """Return both sides' chances at these signed roots, and then their Monte Carlo errors."""
    tails = [TailDistribution.from_design(design, side) for side in SIDES]
    chances = [tail.chance(positions, roots) for tail in tails]
    errors = [t.null.error(positions, chance) for t, chance in zip(tails, chances, strict=True)]
    return np.array([chances, errors])
