"""Where Newton's method starts: at a data set's latest mode, or else beside the estimate's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.core.problem import DataSets

STRAIGHT_FOR = 4.0  # standard errors for which the modes follow the parameters in a straight line


@dataclass(frozen=True)
class Home:
    """The observed data's mode `u` at a peak `z`, and its change along each whitened axis."""

    z: Array
    whitener: Array
    u: Array
    slopes: Array

    @classmethod
    def from_modes(cls, z: Array, axes: Array, modes: Array) -> "Home":
        """`modes` are those at `z`, then one axis ahead of it, then one behind."""
        ahead, behind = np.split(modes[1:], 2)
        return cls(z, np.linalg.pinv(axes), modes[0], finite_or_zero(ahead - behind) / 2)

    def guesses(self, z: Array) -> Array:
        moves = (z - self.z) @ self.whitener.T
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        return self.u + moves / np.maximum(lengths / STRAIGHT_FOR, 1) @ self.slopes


@dataclass(frozen=True)
class WarmDataSets(DataSets):
    """Data set i keeps its latest mode in row `slots[i]` of `modes`, which `take` shares.

    Without `modes` nothing is kept, as a data set that is evaluated at many points needs.
    """

    width: int  # the number of latents
    slots: Array
    modes: Array | None
    home: Home | None = None

    def take(self, rows: Array) -> Self:
        return replace(self, rows=self.rows[rows], slots=self.slots[rows])

    def fork(self) -> Self:
        if self.modes is None:
            return self
        return replace(self, modes=self.modes[self.slots], slots=np.arange(len(self.slots)))

    def for_climbs(self, count: int) -> Self:
        if count == 1:
            return self
        rows, modes = self.rows.repeat(count), np.full((count, self.width), np.nan)
        return replace(self, rows=rows, slots=np.arange(count), modes=modes)

    def guesses(self, z: Array) -> Array | None:
        if self.modes is None or np.isnan(earlier := self.modes[self.slots]).all():
            return None if self.home is None else self.home.guesses(z)
        return earlier

    def keep(self, modes: Array) -> None:
        if self.modes is not None:
            self.modes[self.slots] = modes
