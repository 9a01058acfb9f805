"""The residual of an element of a variable, given the data and the parameters.

An independent outcome has its normal score. Anything else has its distance from its value at the
latents' conditional mode. The latents add to either's variance as if it were linear in them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import TINY, Array, dot, finite_or_zero, times
from pymc_im.engine.core.problem import Data
from pymc_im.likelihoods.latent.conditional import Conditional
from pymc_im.likelihoods.latent.modes import AIM, Mode
from pymc_im.prediction.outcomes import Outcome
from pymc_im.prediction.rows import Effects, RowPrograms

BLOCK_NUMBERS = 2**17  # that a block of rows touches in each step, about
MOST_TILED = 2000  # pairs of a data set and a row, for which one batch beats a call for each row
MOST_STEPS = 20  # to where a normal score is most likely, and is made linear
SETTLED = 1e-2  # a step of fewer standard deviations is the last
LONGEST_STEP = 2.0  # in standard deviations
SLOPE_STEP = 1e-5  # the share of a standard deviation over which its slope is taken


@dataclass(frozen=True)
class Residuals:
    """Row k is the element at the flat position `places[k]`. A mode touches `row_size` numbers."""

    programs: RowPrograms
    conditional: Conditional | None
    outcome: Outcome | None
    places: Array
    row_size: int

    def prepare(self, raw: Data) -> Data:
        prepared = self.conditional.prepare(*raw) if self.conditional else ()
        return *(raw[k] for k in self.programs.used), *prepared

    def __call__(self, z: Array, data: Data, rows: Array, values: Array) -> Array:
        """Return the two results of `Predictands.residuals` in one array."""
        (count, points, dimension), entries = z.shape, rows.shape[1]
        tiled = entries > 1 and (self.conditional is None or count * entries <= MOST_TILED)
        width = max(dimension, self.programs.width, self.row_size * bool(self.conditional))
        step = max(1, BLOCK_NUMBERS // (width * points * (entries if tiled else 1)))
        found = np.empty((2, count, points, entries))
        for first in range(0, count, step):
            part = slice(first, first + step)
            own = z[part], tuple(array[part] for array in data), rows[part], values[part]
            found[:, part] = self._tiled(*own) if tiled else self._block(*own)
        return found

    def _tiled(self, z: Array, data: Data, rows: Array, values: Array) -> Array:
        each = np.arange(len(z)).repeat(rows.shape[1])
        data = tuple(array[each] for array in data)
        found = self(z[each], data, rows.reshape(-1, 1), values.reshape(-1, 1))
        return found.reshape(2, *rows.shape, -1).swapaxes(2, 3)

    def _block(self, z: Array, data: Data, rows: Array, values: Array) -> Array:
        (count, points, dimension), used = z.shape, len(self.programs.used)
        flat, mode = z.reshape(-1, dimension), self._mode(z, data[used:])
        read, found = [array.repeat(points, axis=0) for array in data[:used]], []
        for own, value in zip(*(a.repeat(points, axis=0).T for a in (rows, values)), strict=True):
            arguments = self.programs.arguments(flat, read, self.places[own])
            effects = self.programs.effects_at(arguments, mode)
            found.append(self._linearised(arguments, effects, own, value, points))
        return np.moveaxis(np.array(found), 0, -1).reshape(2, count, points, -1)

    def _mode(self, z: Array, data: Data) -> Mode | None:
        """Each data set's further points start from the mode at its first."""
        if self.conditional is None:
            return None
        points, guesses = z.shape[1], None
        if points > 1 and not self.conditional.graphs.is_quadratic:
            guesses = self.conditional.mode(z[:, 0], data, None, AIM)[1].u.repeat(points, axis=0)
        data = tuple(array.repeat(points, axis=0) for array in data)
        return self.conditional.mode(z.reshape(-1, z.shape[2]), data, guesses, AIM)[1]

    def _linearised(
        self, arguments: Sequence[Array], effects: Effects, rows: Array, values: Array, points: int
    ) -> tuple[Array, Array]:
        """Return the residuals at the effects' mean, and their variances."""
        row = _Row(self.programs, self.outcome, arguments, effects, rows, values)
        if self.outcome is None or not self.programs.effects:
            return row.linear(effects.mean)[:2]
        # The result is stationary in that place, so it serves a data set's further points too.
        offsets = row.take(np.arange(0, len(rows), points)).likeliest_offsets()
        return row.linear(effects.mean + offsets.repeat(points, axis=0))[:2]


@dataclass(frozen=True)
class _Row:
    """One element's residual in each row of a batch, as a function of the latents' effects."""

    programs: RowPrograms
    outcome: Outcome | None
    arguments: Sequence[Array]
    effects: Effects
    numbers: Array
    values: Array

    def take(self, rows: Array) -> "_Row":
        effects = Effects(self.effects.mean[rows], self.effects.covariance[rows])
        arguments = [array[rows] for array in self.arguments]
        return _Row(
            self.programs, self.outcome, arguments, effects, self.numbers[rows], self.values[rows]
        )

    def linear(self, at: Array) -> tuple[Array, Array, Array]:
        """Linearise at these effects. Also return the effects' covariance with the residual."""
        is_noisy, base = self.outcome is not None, self._given(at)
        steps = SLOPE_STEP * (self._deviations + np.abs(at) * (not is_noisy)) + TINY
        beside = np.array([self._given(at + steps * unit) for unit in np.eye(at.shape[1])])
        slopes = finite_or_zero((beside.reshape(-1, len(at)) - base).T / steps)
        image = times(self.effects.covariance, slopes)
        residuals = self.values * (not is_noisy) + base - dot(slopes, at - self.effects.mean)
        return residuals, is_noisy + dot(slopes, image), image

    def likeliest_offsets(self) -> Array:
        """Return the likeliest effects given the value, less their mean, by Gauss and Newton."""
        offsets, steps, before = np.zeros((3, *self.effects.mean.shape))
        live, units = np.arange(len(offsets)), self._deviations + TINY
        for _ in range(MOST_STEPS):
            own = self.take(live)
            residuals, variances, image = own.linear(own.effects.mean + offsets[live])
            moves = (-image * (residuals / variances)[:, None] - offsets[live]) / units[live]
            # Near an edge of the outcome the steps overshoot, which the secant corrects.
            change = before[live] - moves
            shares = dot(steps[live], change) / dot(change, change)
            step = moves * np.where(shares > 0, np.minimum(shares, 1), 1)[:, None]
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
            # An effect that has left its range goes half way back.
            lost = ~np.isfinite(step).all(axis=1)
            step[lost] = -steps[live[lost]] / 2
            offsets[live] += step * units[live]
            steps[live] = np.where(lost[:, None], -step, step)
            before[live[~lost]] = moves[~lost]
            live = live[np.abs(step).max(axis=1) > SETTLED]
            if not live.size:
                break
        return offsets

    @property
    def _deviations(self) -> Array:
        return np.sqrt(np.einsum("ijj->ij", self.effects.covariance))

    def _given(self, effects: Array) -> Array:
        if self.outcome is not None:
            return self.outcome.scores(self.arguments, effects, self.numbers, self.values)
        return -self.programs(0, self.arguments, effects, self.values)
