"""Where Newton's method starts: at a data set's latest mode, or else beside the estimate's."""

from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.problem import Data

# The modes are taken to follow the parameters in a straight line for so many standard errors.
STRAIGHT_FOR = 4.0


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
class Memory:
    """Travels with prepared data sets as their last two arrays: their numbers, and itself.

    Without `modes` nothing is remembered, as a data set that is evaluated at many points needs.
    """

    modes: Array | None = None
    home: Home | None = None

    def attached(self, arrays: Data) -> Data:
        count = len(arrays[0])
        return (*arrays, np.arange(count), np.full(count, self, object))

    def guesses(self, z: Array, numbers: Array) -> Array | None:
        if self.modes is None or np.isnan(earlier := self.modes[numbers]).all():
            return None if self.home is None else self.home.guesses(z)
        return earlier

    def keep(self, numbers: Array, modes: Array) -> None:
        if self.modes is not None:
            self.modes[numbers] = modes
