"""The null distribution at any position, from samples of it at a few design points.

Samples that agree are pooled. Otherwise their survival functions are averaged, with weights from
ordinary kriging, whose one free number is chosen by restricted maximum likelihood. So the blend is
close to pooling where the distributions differ by noise, and to linear interpolation where they
differ much.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtrc, chdtri

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.engine.calibration.smooth_test import agree, shape_scores
from pymc_im.engine.core.p_values import exceedances, monte_carlo_p_value, tie_margin
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import tie_count

CHANCE_TIES = 4  # so many replicates may tie with the data and show no atom
AT_THE_PEAK = 0.01  # below this observed statistic the contour is one, and ties are a boundary's
TAIL_RANGE = 1e-12, 0.999  # of the tail's mass: a sample short of the last knot needs a tail too
UPPER_TAIL = 0.1  # knots are even in probability down to this, and then geometric
BODY_KNOTS = 120  # even ones, closer than the noise in each
TAIL_KNOTS = 50  # geometric ones
FIRST_KNOT = 0.015  # a knot just past zero keeps an atom there, as at a boundary, from smearing
MATCHED_TAIL = 1e-4  # a scaled χ² through one contour value is tabulated down to this level
MATCHED_KNOTS = 150  # at which it is
VARIOGRAM_SLOPES = np.geomspace(1e-7, 1, 50)  # those tried, from pooling to interpolation
XI_GRID = np.geomspace(0.02, 50, 800)  # ξ is read from this, to 1%
SMALLEST_ROOT = 1e-9  # a root is kept positive, since draws take its logarithm


@dataclass(frozen=True)
class DesignPoint:
    """Simulated statistics at one position, and the observed statistic there.

    A design point is `local` if its distribution says little about its neighbours: it `has_atoms`,
    which move with the parameter, or changes so quickly that it is used `pointwise`. Only its own
    `contour` then carries over. On a profile it has the signed `roots` for each side's tail,
    the `sign` of the observed root, and the `NullSample` that is its `source`.
    """

    position: Array
    statistics: Array
    observed: float
    pointwise: bool = False
    roots: Mapping[int, Array] = field(default_factory=dict)
    sign: float = 1.0
    source: Any = None

    @property
    def contour(self) -> float:
        return monte_carlo_p_value(self.statistics, self.observed)

    @property
    def envelope(self) -> float:
        """The contour, with the atoms on the other side that it counts a little further in.

        So a curve through design points passes over the jumps between them.
        """
        if not (self.has_atoms and self.roots) or self.pointwise:
            return self.contour
        others, root = -self.sign * self.roots[0], np.sqrt(self.observed)
        is_near = (others > root - OPTIONS.atom_spacing) & (
            others**2 < self.observed - tie_margin(self.observed)
        )
        return min(self.contour + float(is_near.mean()), 1)

    @property
    def local(self) -> bool:
        return self.pointwise or self.has_atoms

    @property
    def has_atoms(self) -> bool:
        ties = tie_count(self.statistics, self.observed)
        return self.observed > AT_THE_PEAK and ties > max(
            OPTIONS.atom_share * len(self.statistics), CHANCE_TIES
        )


def can_pool(design: list[DesignPoint]) -> bool:
    return not any(a.local for a in design) and agree([a.statistics for a in design])


@dataclass(frozen=True)
class NullDistribution:
    """The survival function of the statistic at any position.

    Row k of `table` is design point k's survival function at `knots`, which are square roots of the
    statistic. Rows are blended by kriging with a linear variogram: `nugget` is each design point's
    Monte Carlo variance relative to the variogram's slope. `sizes` counts each row's replicates.
    An empty table is the chi-square distribution.
    """

    freedom: int
    positions: Array
    nugget: Array
    knots: Array
    table: Array
    sizes: Array

    @classmethod
    def chi_square(cls, freedom: int) -> Self:
        none = np.empty(0)
        return cls(freedom, np.empty((0, freedom)), none, none, np.empty((0, 0)), none)

    @classmethod
    def from_design(cls, design: list[DesignPoint], freedom: int, pool: bool | None = None) -> Self:
        """By default, the samples are pooled if they agree."""
        if not design:
            return cls.chi_square(freedom)
        pool = can_pool(design) if pool is None else pool
        local = any(point.local for point in design)
        knots, table = _matched_table(design, freedom) if local else _empirical_table(design, pool)
        sizes = np.array([len(point.statistics) for point in design])
        if len(table) == 1:
            total = sizes.sum(keepdims=True)
            return cls(freedom, np.zeros((1, freedom)), np.ones(1), knots, table, total)
        positions = np.array([point.position for point in design])
        return cls(freedom, positions, _nugget(design, positions), knots, table, sizes)

    @property
    def pooled(self) -> bool:
        return len(self.table) <= 1

    def changes_within(self, replicates: int) -> bool:
        """Whether a unit of position changes it by more than the noise of so many replicates."""
        return not self.pooled and bool(self.nugget[0] * self.sizes[0] < replicates)

    @cached_property
    def _kriging(self) -> Array:
        system = np.pad(
            np.diag(self.nugget) - cdist(self.positions, self.positions), (0, 1), constant_values=1
        )
        system[-1, -1] = 0
        return np.linalg.pinv(system)[:, :-1]

    def _weights(self, positions: Array) -> Array:
        if self.pooled:
            return np.ones((len(positions), 1))
        weights = np.maximum(
            self._kriging[-1] - cdist(positions, self.positions) @ self._kriging[:-1], 0
        )
        return weights / weights.sum(axis=1, keepdims=True)

    def left_out_weights(self) -> Array:
        """Return, in row k, the weights at design point k if it is left out."""
        weights = np.maximum(-self._kriging[:-1] / np.diag(self._kriging)[:, None], 0)
        return weights / (weights.sum(axis=1, keepdims=True) + TINY)

    def survival(self, positions: Array, statistics: Array) -> Array:
        """Return the chance that the statistic at each position is at least the one given."""
        if not len(self.table):
            return chdtrc(self.freedom, statistics)
        roots, knots = np.sqrt(statistics), self.knots
        cell = np.clip(np.searchsorted(knots, roots) - 1, 0, len(knots) - 2)
        share = np.clip((roots - knots[cell]) / np.diff(knots)[cell], 0, 1)[:, None]
        rows = (1 - share) * self.table.T[cell] + share * self.table.T[cell + 1]
        chance = np.sum(self._weights(finite_or_zero(positions)) * rows, axis=1)
        beyond = roots > knots[-1]
        last = np.clip(chance[beyond], *TAIL_RANGE)
        chance[beyond] = chdtrc(
            self.freedom, statistics[beyond] * chdtri(self.freedom, last) / knots[-1] ** 2
        )
        return np.where(statistics <= 0, 1.0, np.clip(chance, 0, 1))

    def error(self, positions: Array, chances: Array) -> Array:
        """Return the Monte Carlo standard error of these values of `survival`."""
        if not len(self.table):
            return np.zeros(len(chances))
        return np.sqrt(chances * (1 - chances) / self.worth(positions))

    def worth(self, positions: Array) -> Array:
        """Return how many plain replicates at each position would be as precise."""
        return 1 / (self._weights(finite_or_zero(positions)) ** 2 @ (1 / self.sizes))

    def roots(self, levels: Array) -> Array:
        """Invert a pooled distribution: return the root statistic at which it has each level."""
        if not len(self.table):
            return np.sqrt(chdtri(self.freedom, levels))
        last = np.clip(self.table[0, -1], *TAIL_RANGE)
        tail = self.knots[-1] * np.sqrt(chdtri(self.freedom, levels) / chdtri(self.freedom, last))
        body = np.interp(-levels, -self.table[0], self.knots)
        return np.maximum(np.where(levels < last, tail, body), SMALLEST_ROOT)

    def xi(self, positions: Array, level: float) -> Array:
        """Return the factor on the χ² radius at which each position's contour is `level`."""
        radius = np.sqrt(chdtri(self.freedom, level))
        nulls = [self] * len(positions)
        if not self.pooled:
            nulls = [
                replace(self, table=row[None]) for row in self._weights(positions) @ self.table
            ]
        curves = (null.survival(XI_GRID[:, None], (XI_GRID * radius) ** 2) for null in nulls)
        return np.array([np.interp(-level, -curve, XI_GRID) for curve in curves])


def _empirical_table(design: list[DesignPoint], pool: bool) -> tuple[Array, Array]:
    """Return knots, and the share of each sample that ties with or exceeds each."""
    pooled = np.sort(np.concatenate([point.statistics for point in design]))
    knots, samples = _knots(pooled), [pooled] if pool else [a.statistics for a in design]
    return knots, np.array([exceedances(sample, knots**2) / len(sample) for sample in samples])


def _matched_table(design: list[DesignPoint], freedom: int) -> tuple[Array, Array]:
    """Return knots, and for each design point a curve through its own contour value."""
    observed = np.array([point.observed for point in design])
    last = np.sqrt(max(chdtri(freedom, MATCHED_TAIL), observed.max()))
    knots = np.unique(np.r_[np.linspace(0, last, MATCHED_KNOTS), np.sqrt(observed)])
    table = np.array([_matched_chi_square(point, knots**2, freedom) for point in design])
    places = [point.position[0] for point in design]
    for row, point in zip(table, design, strict=True):
        # Between pointwise design points the contour itself is interpolated.
        if point.pointwise and min(*places, -1) < point.position[0] < max(*places, 1):
            row[:] = point.contour
    return knots, table


def _knots(pooled: Array) -> Array:
    """Place knots at quantiles of the sorted statistics, densely in the upper tail."""
    finite = pooled[np.isfinite(pooled)]
    if not len(finite):
        return np.array([0.0, 1.0])
    last = min(OPTIONS.tail_count / len(finite), UPPER_TAIL)
    tails = np.r_[
        np.linspace(1, UPPER_TAIL, BODY_KNOTS), np.geomspace(UPPER_TAIL, last, TAIL_KNOTS)
    ]
    quantiles = np.sqrt(finite[((1 - tails) * (len(finite) - 1)).astype(int)])
    return np.unique(np.r_[0.0, FIRST_KNOT, quantiles[quantiles > FIRST_KNOT]])


def _matched_chi_square(point: DesignPoint, statistics: Array, freedom: int) -> Array:
    """Return a Bartlett approximation through the design point's own contour value."""
    level = point.envelope
    plain = chdtrc(freedom, point.observed)
    if point.observed <= AT_THE_PEAK:
        return chdtrc(freedom, statistics)
    # Stretching a chi-square cannot reach a level near one, so there it is multiplied.
    if level > max(plain, 1 / 2):
        return np.minimum(chdtrc(freedom, statistics) * level / plain, 1)
    return chdtrc(freedom, statistics * chdtri(freedom, level) / point.observed)


def _nugget(design: list[DesignPoint], positions: Array) -> Array:
    """Choose the variogram's slope by restricted maximum likelihood."""
    noise = 1 / np.array([len(point.statistics) for point in design])
    if any(point.local for point in design):
        return noise * OPTIONS.local_nugget
    scores = shape_scores([point.statistics for point in design])
    whiten = 1 / np.sqrt(noise)
    contrasts = np.linalg.svd(whiten[None])[2][1:] * whiten
    signal, vectors = np.linalg.eigh(-contrasts @ cdist(positions, positions) @ contrasts.T)
    power = np.sum((vectors.T @ contrasts @ scores) ** 2, axis=1)
    variance = 1 + VARIOGRAM_SLOPES[:, None] * np.maximum(signal, 0)
    deviance = np.sum(scores.shape[1] * np.log(variance) + power / variance, axis=1)
    return noise / VARIOGRAM_SLOPES[np.argmin(deviance)]
