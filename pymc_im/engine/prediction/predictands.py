"""The quantities to predict: what the engine needs of them, and each one at the estimate.

Given the data and θ, a predictand's true value u has a residual ρ(u) that is about normal, with
mean zero and some variance V. Its statistic is that of a profile with one more parameter:

    T(data, u) = the least, over θ, of T(data, θ) + ρ² / V.

For a function of the parameters alone V is zero, and that is its usual profile statistic.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.engine.core.problem import Data
from pymc_im.engine.geometry.constraints import LEAST_SHARE
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.probing import probe_points
from pymc_im.engine.optimisers.rays import find_crossing

DRAWS = 64  # which give a rough middle and spread to start from
PRECISION = 1e-7  # the normal score to which a median is found
FURTHEST = 1e12  # spreads out, to which it is sought
SLOPE_STEP = 0.01  # the share of the spread over which a normal score's slope is taken
PROBES = 6  # points at which rows are compared
SAME_BITS = 36  # binary digits to which equal rows agree
NUDGE = 3e-4  # of forward differences, in standard errors: well above the error of a latent's mode


class Predictands(ABC):
    """Numbered rows, each on a scale that has no ends.

    Attributes
    ----------
    is_random
        Whether the rows depend on more than the parameters.
    is_noisy
        Whether a residual is a normal score. If not, it is the value less a prediction.
    observed
        What `residuals` needs of the observed data, as a batch of one.
    """

    count: int
    is_random: bool
    is_noisy: bool
    observed: Data

    @abstractmethod
    def residuals(self, z: Array, data: Data, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return residuals, which rise with the values, and their variances.

        For each data set, `z` has several points close to one another, and `rows` and `values` have
        several entries. The results have the axes (data set, point, entry).
        """

    @abstractmethod
    def simulate(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Data, Array]:
        """Return what `Simulator.with_latents` does, and the true value of every row."""

    @abstractmethod
    def prepare(self, raw: Data) -> Data:
        """Return what `residuals` needs of these data sets."""

    def of_observed(self, z: Array, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return `residuals` for the observed data."""
        return self.residuals(z, self.observed_copies(len(z)), rows, values)

    def observed_copies(self, count: int) -> Data:
        return tuple(np.broadcast_to(a, (count, *a.shape[1:])) for a in self.observed)


@dataclass(frozen=True)
class Row:
    """One of some predictands that are not random, as a feature."""

    predictands: Predictands
    number: int

    def __call__(self, z: Array) -> Array:
        rows = np.full((len(z), 1), self.number)
        return -self.predictands.of_observed(z[:, None], rows, np.zeros(rows.shape))[0][:, 0, 0]


@dataclass(frozen=True)
class Centres:
    """Has an entry for each distinct row that is not known exactly.

    Attributes
    ----------
    numbers
        That row's number.
    entries
        For every row, its entry, or -1 if it is known.
    estimates
        For every row, its best value.
    units
        The standard error, which includes the row's own noise.
    directions
        Unit vectors: the shares of that error from each of the estimate's axes, then from noise.
    """

    numbers: Array
    entries: Array
    estimates: Array
    units: Array
    directions: Array

    @classmethod
    def of(cls, estimate: Estimate, predictands: Predictands) -> "Centres":
        rows, chart = np.arange(predictands.count), estimate.chart
        guesses, spreads = np.zeros(len(rows)), np.ones(len(rows))
        if predictands.is_noisy:
            draws = predictands.simulate(chart.to_z(estimate.mle), DRAWS, np.random.default_rng(0))
            low, guesses, high = np.nanquantile(np.nan_to_num(draws[2]), [0.16, 0.5, 0.84], axis=0)
            spreads = np.where(high > low, (high - low) / 2, 1.0)
        points = np.r_[[estimate.mle], probe_points(estimate, PROBES)]
        numbers, entries = _distinct(predictands, chart.to_z(points), guesses)
        centres = np.tile(estimate.mle, (len(numbers), 1))
        values = best_values(
            estimate, predictands, centres, numbers, guesses[numbers], spreads[numbers]
        )
        units, directions = _errors(estimate, predictands, numbers, values, spreads[numbers])
        varies = _varies(predictands, chart.to_z(points), numbers, values)
        places = np.where(varies, np.cumsum(varies) - 1, -1)
        return cls(
            numbers[varies], places[entries], values[entries], units[varies], directions[varies]
        )

    @property
    def values(self) -> Array:
        return self.estimates[self.numbers]


def best_values(
    estimate: Estimate,
    predictands: Predictands,
    points: Array,
    numbers: Array,
    guesses: Array,
    spreads: Array,
) -> Array:
    """Return where the residual of each row, at its own point, is zero."""
    z = estimate.chart.to_z(points)[:, None]

    def residuals(values: Array, rows: Array) -> Array:
        return predictands.of_observed(z[rows], numbers[rows, None], values[:, None])[0][:, 0, 0]

    first = residuals(guesses, np.arange(len(z)))
    if not predictands.is_noisy:
        return guesses - first
    steps = np.where(first > 0, -spreads, spreads)

    def excess(lengths: Array, rows: Array) -> Array:
        return np.sign(steps[rows]) * residuals(guesses[rows] + lengths * steps[rows], rows)

    start = np.clip(np.abs(np.nan_to_num(first)), PRECISION, 1)
    return guesses + steps * find_crossing(excess, start, longest=FURTHEST, tolerance=PRECISION)[0]


def _at_each(predictands: Predictands, z: Array, numbers: Array, values: Array) -> Array:
    """Return the residuals, then the variances, of all these rows at each point."""
    rows, values = (np.tile(array, (len(z), 1)) for array in (numbers, values))
    return np.array(predictands.of_observed(z[:, None], rows, values))[:, :, 0]


def _distinct(predictands: Predictands, z: Array, guesses: Array) -> tuple[Array, Array]:
    """Return the first of each set of equal rows, and which set each row is in."""
    rows = np.arange(predictands.count)
    # Rows that are alike must be tried at one value, which some rows may never take.
    tried = np.quantile(guesses, [0, 0.5, 1], method="nearest") + SLOPE_STEP * predictands.is_noisy
    table = np.concatenate(
        [_at_each(predictands, z, rows, np.full(len(rows), x)) for x in set(tried)]
    )
    table = table.reshape(-1, len(rows))
    fractions, powers = np.frexp(table)
    rounded = np.nan_to_num(np.ldexp(np.round(fractions * 2.0**SAME_BITS), powers - SAME_BITS))
    # A row that is out of reach of all those values is like no other.
    alone = np.where(np.isfinite(table[0]), -1, rows)
    return np.unique(np.r_[rounded, [alone]].T, return_index=True, return_inverse=True, axis=0)[1:]


def _varies(predictands: Predictands, z: Array, numbers: Array, values: Array) -> Array:
    residuals, variances = _at_each(predictands, z, numbers, values)
    return np.any((residuals != residuals[0]) | (variances != 0), axis=0)


def _errors(
    estimate: Estimate, predictands: Predictands, numbers: Array, values: Array, spreads: Array
) -> tuple[Array, Array]:
    """Return the standard errors by the delta method, and their directions."""
    z, steps = nudged(estimate, estimate.mle[None])
    residuals, variances = predictands.of_observed(z, numbers[None], values[None])
    parts = finite_or_zero(
        np.c_[slopes_of(residuals, steps)[0] @ estimate.covariance_root, np.sqrt(variances[0, 0])]
    )
    sizes = np.linalg.norm(parts, axis=1)
    units = sizes
    if predictands.is_noisy:
        beside = values + SLOPE_STEP * spreads
        rises = predictands.of_observed(z[:, :1], numbers[None], beside[None])[0] - residuals[:, :1]
        units = sizes * SLOPE_STEP * spreads / rises[0, 0]
    units = np.where(np.isfinite(units) & (units > 0), units, spreads)
    return units, parts / (sizes[:, None] + TINY)


def nudged(estimate: Estimate, points: Array) -> tuple[Array, Array]:
    """Return the problem's coordinates of each point and then of its nudges, and those steps."""
    steps = np.maximum(NUDGE * estimate.scale, LEAST_SHARE * np.abs(points))
    steps = np.where(points + steps > estimate.box.upper, -steps, steps)
    moves = np.eye(1 + points.shape[1], points.shape[1], -1) * steps[:, None]
    return estimate.chart.to_z(points[:, None] + moves), steps


def slopes_of(values: Array, steps: Array) -> Array:
    """Turn values at `nudged` points into gradients, with the axes (point, entry, coordinate)."""
    return (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / steps[:, None]
