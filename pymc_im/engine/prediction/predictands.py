"""What the engine needs to know about the quantities to predict.

Given the data and θ, an unknown's true value u has a residual ρ(u) that is about normal, with mean
zero and some variance V. Its statistic is that of a profile with one more parameter:

    T(data, u) = the least, over θ, of T(data, θ) + ρ² / V.

For a function of the parameters alone V is zero, and that is its usual profile statistic.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import Data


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
        """Return what `Problem.simulate_fully` does, and the true value of every row."""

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
    """One of some unknowns that are not random, as a feature."""

    predictands: Predictands
    number: int

    def __call__(self, z: Array) -> Array:
        rows = np.full((len(z), 1), self.number)
        return -self.predictands.of_observed(z[:, None], rows, np.zeros(rows.shape))[0][:, 0, 0]
