"""The marginal of a feature that the cell alone decides. Each plausible value is simulated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr

from pymc_im.arrays import Array
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.features import CellConstraint
from pymc_im.engine.calibration.bootstrap import ParametricBootstrap
from pymc_im.engine.calibration.marginals import StepMarginal
from pymc_im.engine.calibration.nuisance import NullSample
from pymc_im.engine.calibration.tails import p_values_at
from pymc_im.engine.core.p_values import SIDES, monte_carlo_p_value
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.simulation import Procedure

MOST_SIMULATED = 120  # values; one in between gets the greater of its two neighbours' p-values
FIRST_SHARE = 8  # each first gets this many times fewer replicates, at its constrained estimate
HIGH = 0.45  # a contour above this is far from the usual levels
SECOND_SHARE = 2  # a value far from those levels then gets this many times fewer, and not all
ENDLESS = 1e12  # a feature that moves this far along a run has no end, as no whole number is ∞


@dataclass(frozen=True)
class Steps:
    """A feature's distinct values in order, each with its best point and its run.

    Each of the `gaps` is the place of a value that is followed by others which were not fitted.
    """

    values: Array
    points: Array
    statistics: Array
    runs: Array
    gaps: Array
    mle: float
    unbounded: Array

    @classmethod
    def of(cls, cells: Cells, feature: CellConstraint) -> "Steps":
        points = np.r_[cells.spikes, cells.branches.points]
        statistics = np.r_[np.full(len(cells.spikes), -1), cells.statistics]
        everywhere = feature.function(points)
        values, first, owners = np.unique(everywhere, True, True)
        ends = np.array([feature.function(corner) for corner in cells.corners(points)])
        runs = np.array([values, values])
        np.fmin.at(runs[0], owners, np.fmin(*ends))
        np.fmax.at(runs[1], owners, np.fmax(*ends))
        gaps = np.zeros(len(values), bool)
        for axis in (axis for axis in cells.lattice if axis.is_geometric):
            # The feature is taken to lie between its values at two neighbours on the grid.
            beyond, place = points.copy(), axis.place(points[:, axis.index])
            following = np.r_[axis.values[1:], axis.discrete.upper][place]
            is_last, beyond[:, axis.index] = place == len(axis.values) - 1, following
            there, skips = feature.function(beyond), following > points[:, axis.index] + 1
            np.fmin.at(runs[0], owners[is_last], there[is_last])
            np.fmax.at(runs[1], owners[is_last], there[is_last])
            lows, highs = np.searchsorted(
                values, np.sort([everywhere, there], axis=0)[:, skips & ~is_last]
            )
            for low, high in set(zip(lows.tolist(), highs.tolist(), strict=True)):
                gaps[low : min(high, len(values) - 1)] = True
        runs = np.where(np.abs(runs - values) > ENDLESS, np.copysign(np.inf, runs), runs)
        mle, own = float(feature.function(cells.mle[None])[0]), statistics[first]
        return cls(
            values, points[first], np.maximum(own, 0), runs.T, np.flatnonzero(gaps), mle, own < 0
        )

    @property
    def roots(self) -> Array:
        return np.sign(self.mle - self.values) * np.sqrt(self.statistics)

    def marginal(self, table: Array, alpha: float) -> StepMarginal:
        """The rows of `table` are the contour, the two tails, and then their errors."""
        table = np.where(self.unbounded, np.repeat([1.0, 0.0], 3)[:, None], table)
        inside, close = table[0] > alpha, self.runs[self.statistics <= 1]
        xi = np.sqrt(self.statistics[inside].max(initial=0) / chdtri(1, alpha)) or 1.0
        reached = np.abs(np.array([close.min(), close.max()]) - self.mle)
        se = reached[np.isfinite(reached)].mean() if np.isfinite(reached).any() else np.inf
        between = np.c_[self.runs[self.gaps, 1], self.runs[self.gaps + 1, 0]]
        if np.all(self.values == np.round(self.values)):
            between += [1, -1]
        kept = between[:, 0] <= between[:, 1]
        runs, rows = np.r_[self.runs, between[kept]], self.gaps[kept]
        table = np.c_[table, np.maximum(table[:, rows], table[:, rows + 1])]
        return StepMarginal.from_runs(runs, table, self.mle, se, xi)

    def large_sample(self) -> Array:
        tails = ndtr(-np.outer(SIDES, self.roots))
        return np.r_[[chdtrc(1, self.statistics)], tails, np.zeros((3, len(self.values)))]


def calibrated(steps: Steps, sampler: ParametricBootstrap, replicates: int) -> Procedure[Array]:
    """Return the table for `Steps.marginal`."""
    cut = chdtri(2, OPTIONS.negligible / len(steps.values))
    plausible = np.flatnonzero((steps.statistics < cut) & ~steps.unbounded)
    chosen = _spread(plausible, steps.statistics)
    plain = replace(sampler, supremum=False)
    first = yield from plain.sample(steps.points[chosen], -(-replicates // FIRST_SHARE))
    samples = dict(zip(chosen.tolist(), first, strict=True))
    levels = np.array(
        [monte_carlo_p_value(s.statistics, steps.statistics[k]) for k, s in samples.items()]
    )
    # A small contour has a small error, here measured against that at α.
    variances = (
        (levels + 1 / max(replicates, 1)) * (1 - levels) / (sampler.alpha * (1 - sampler.alpha))
    )
    shares = np.select([variances > 1 / 2, variances > 1 / FIRST_SHARE], [1, SECOND_SHARE], 0)
    high = max(OPTIONS.clear * sampler.alpha, 0 if sampler.has_search else HIGH)
    shares[(levels > high) & (levels < 1)] = SECOND_SHARE
    for share in (1, SECOND_SHARE):
        if (rows := chosen[shares == share]).size:
            more = yield from sampler.sample(steps.points[rows], -(-replicates // share))
            samples |= zip(rows.tolist(), more, strict=True)
    everything = np.concatenate([[0.0], *(sample.roots[0] for sample in samples.values())])
    pooled = everything**2
    table = np.empty((6, len(steps.values)))
    # Far out, only the count over all replicates says how rare the data are.
    table[0] = monte_carlo_p_value(pooled, steps.statistics)
    table[1:3] = np.where(np.outer(SIDES, steps.roots) > 0, table[0], 1)
    table[3:] = np.sqrt(table[:3] * (1 - table[:3]) / len(pooled))
    for k in plausible.tolist():
        after = np.searchsorted(chosen, k)
        beside = [k] if k in samples else chosen.take([after - 1, after], mode="clip")
        table[:, k] = np.max([_read(samples[j], steps.roots[k]) for j in beside], axis=0)
    return table


def _read(sample: NullSample, root: float) -> Array:
    chances = p_values_at(sample, root)
    return np.r_[chances, np.sqrt(chances * (1 - chances) / len(sample.statistics))]


def _spread(rows: Array, statistics: Array) -> Array:
    """Choose values of all heights and at all places."""
    if len(rows) <= MOST_SIMULATED:
        return rows
    even = np.linspace(0, len(rows) - 1, MOST_SIMULATED // 2).astype(int)
    return np.union1d(rows[even], rows[np.argsort(statistics[rows])][even**2 // len(rows)])
