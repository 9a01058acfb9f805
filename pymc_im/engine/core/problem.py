"""What the method needs to know of a model: a log-likelihood and a simulator.

A point `z` holds the parameters in unconstrained coordinates. Functions take one in each row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.cost import Cost, Work

Data = tuple[Array, ...]
"""A batch of data sets: arrays that share their first axis."""


class SimulationError(ArithmeticError):
    """The simulator cannot draw at this point, for example because a rate overflows."""


class Simulator(ABC):
    @property
    def mixes_points(self) -> bool:
        """Whether calls are dear, so that one should serve many points, with a row of `z` each."""
        return False

    @abstractmethod
    def __call__(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        """Draw `size` data sets at one point, or raise `SimulationError`."""

    def with_latents(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Data]:
        """Also return any true latents that help `LogLikelihood.prepare`."""
        return self(z, size, rng), ()


@dataclass(frozen=True)
class DataSets:
    """Prepared data sets: these `rows` of the `stored` arrays, which are large and so shared."""

    stored: Data
    rows: Array

    @property
    def arrays(self) -> Data:
        return tuple(array.take(self.rows, axis=0) for array in self.stored)

    def take(self, rows: Array) -> Self:
        return replace(self, rows=self.rows[rows])

    def fork(self) -> Self:
        """Return a copy whose evaluations leave any warm starts of these as they are."""
        return self

    def for_climbs(self, count: int) -> Self:
        """Return a single data set once for each climb, if each gains from its own warm start."""
        return self


class LogLikelihood(ABC):
    """A log-likelihood. Where an evaluation raises, it is NaN, and `errors` keeps the first."""

    errors: list[str]

    @abstractmethod
    def prepare(self, raw: Data, latents: Data = ()) -> DataSets:
        """Do the work that does not depend on the parameters."""

    @abstractmethod
    def value(self, z: Array, data: DataSets) -> Array:
        """Evaluate row i of `z` on data set i."""

    @abstractmethod
    def with_gradient(self, z: Array, data: DataSets) -> tuple[Array, Array]: ...

    @abstractmethod
    def rounding_error(self, z: Array, data: DataSets) -> Array: ...

    @abstractmethod
    def work(self, z: Array, data: DataSets) -> Work:
        """Count the work of `with_gradient` at a single point."""

    def with_tolerance(self, tolerance: float) -> Self:
        """Trade as much precision for speed as a climb of this tolerance allows."""
        return self

    def warm_started(self, observed: DataSets, peak: Array, axes: Array) -> DataSets:
        """Return the observed data, made quicker to evaluate around a peak."""
        return observed

    def exact_log_ratios(self, z: Array, others: Array, data: DataSets, latents: Data) -> Array:
        """Where `value` is no true density, return the log ratios of one close to it, to `z`."""
        raise NotImplementedError

    def by_element(self, raw: Data) -> Callable[[Array], Array] | None:
        """Return a function from one point to each data set's terms, if `value` is their sum."""
        return None


@dataclass(frozen=True)
class Penalty:
    """What is subtracted from the log-likelihood: ``l1 @ abs(z) + smooth(z)``."""

    l1: Array
    stiffness: Array  # roughly the precision that it gives each coordinate
    smooth: Callable[[Array], tuple[Array, Array]] | None = None


@dataclass(frozen=True)
class Discrete:
    """A coordinate that is enumerated: a whole number between two bounds, or a threshold."""

    index: int
    lower: float
    upper: float
    edges: Array | None = None  # a threshold's likelihood is constant between these


@dataclass(frozen=True)
class Coordinates:
    labels: list[str]
    logarithmic: Array  # marks the logarithms and logits of bounded quantities
    starts: Array  # points that the user and the model suggest
    discrete: tuple[Discrete, ...]
    allows: Callable[[Array], Array]  # marks points whose discrete values can occur together
    is_cut_short: Callable[[Array], Array]  # marks those where a sum stops too soon
    equivalents: Array | None = None  # if some are redundant: pairs of points with one distribution
    is_identified: bool = False  # a direction that is all but flat has been found not to be
    covariance: Array | None = None  # the estimate's, where the curvature does not give it


@dataclass(frozen=True)
class Traits:
    """What the shortcuts may assume."""

    has_gradient: bool  # if not, differences are taken
    few_outcomes: bool  # a data set is a handful of integers, so replicates often repeat
    may_tie: bool  # a replicate can have the very statistic of the data, as with counts
    has_kinks: bool  # a maximum may lie on a kink, though all looks smooth around the estimate
    has_caps: bool  # some point may be `is_cut_short`
    is_density: bool = True  # the likelihood is the density of what is simulated
    has_exact_density: bool = True  # it is, or it has `exact_log_ratios`


@dataclass(frozen=True)
class Problem:
    coordinates: Coordinates
    likelihood: LogLikelihood
    simulate: Simulator
    outcomes: Data  # the observed data, as a batch of one
    observed: DataSets  # the same, prepared
    penalty: Penalty | None  # for the data and every replicate alike
    traits: Traits
    cost: Cost
    explain_impossible: Callable[[Array], str]  # why the likelihood is zero at all these points

    @property
    def dimension(self) -> int:
        return len(self.coordinates.labels)

    @property
    def labels(self) -> list[str]:
        return self.coordinates.labels
