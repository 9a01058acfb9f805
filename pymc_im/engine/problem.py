"""What the engine needs to know about a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_im.arrays import Array

Data = tuple[Array, ...]
"""A batch of data sets: arrays that share their first axis."""

# A call of NumPy takes as long as this many numbers, and a pass of an optimiser makes so many.
NUMBERS_PER_CALL, OPTIMISER_CALLS = 1500, 80
# Temporaries of this many numbers stay in the CPU's cache.
BLOCK_SIZE = 32_000
# A fit bends to stay within a sum's cap. That adds about half this to its statistic before the
# point `is_cut_short`.
CAP_STRAIN = 1.0


def joined(batches: Sequence[Data]) -> Data:
    if len(batches) == 1:
        return batches[0]
    return tuple(map(np.concatenate, zip(*batches, strict=True)))


@dataclass(frozen=True)
class Penalty:
    """What is subtracted from the log-likelihood: ``l1 @ abs(z) + smooth(z)``.

    `stiffness` is roughly the precision that the penalty alone gives each coordinate.
    """

    l1: Array
    stiffness: Array
    smooth: Callable[[Array], tuple[Array, Array]] | None = None


@dataclass(frozen=True)
class Work:
    """What an evaluation costs: calls for the whole batch, and numbers for each of its rows."""

    calls: int
    numbers: int

    def of(self, rows: float) -> float:
        """Return the cost of a batch, in numbers."""
        return NUMBERS_PER_CALL * (self.calls + OPTIMISER_CALLS) + rows * self.numbers


@dataclass(frozen=True)
class Discrete:
    """A coordinate that is enumerated: a whole number between two bounds, or a threshold.

    For a threshold, the likelihood is constant between neighbouring `edges`.
    """

    index: int
    lower: float
    upper: float
    edges: Array | None = None


class Problem(ABC):
    """A batched log-likelihood and a simulator over unconstrained coordinates ``z``.

    Attributes
    ----------
    labels
        A name for each coordinate, for messages.
    discrete
        The coordinates that are enumerated, and never climbed.
    logarithmic
        Which coordinates are the logarithm or logit of a bounded quantity.
    starts
        Starting points that the model suggests, one in each row.
    outcomes, observed
        The observed data as a batch of one: raw, and prepared.
    row_size
        Roughly how many numbers one evaluation for one data set touches.
    passes
        Roughly how many times it does so, where it iterates.
    block_size
        Evaluations run in blocks of this many numbers.
    remembers
        Whether a prepared data set keeps something from each evaluation for the next.
    has_gradient
        Whether `with_gradient` works. If not, the engine takes differences.
    is_density
        Whether `log_likelihood` is the log-density of what `simulate` draws.
    has_exact_density
        Whether `exact_log_ratios` are those of a true density.
    few_outcomes
        Whether a data set is a handful of integers, so that replicates often repeat.
    may_tie
        Whether a replicate can have the very statistic of the data, as with counts.
    is_identified
        Whether a direction that is all but flat has been found not to be.
    has_caps
        Whether any point may be `is_cut_short`.
    has_kinks
        Whether a maximum may lie on a kink even though the estimate's surroundings look smooth.
    temperature
        The factor by which `log_likelihood` exceeds what is reported to the user.
    errors
        The first exception that an evaluation raised, if any. Its value was then NaN.
    covariance
        The estimate's covariance in ``z``, where the curvature does not give it.
    twins
        Where a redundancy is pinned: pairs of points that give the data one distribution. They
        have the pinned coordinates too, and features take such rows as well.
    penalty
        What is subtracted from the log-likelihood of the data and of every replicate.
    """

    labels: list[str]
    logarithmic: Array
    starts: Array
    outcomes: Data
    observed: Data
    row_size: int
    discrete: tuple[Discrete, ...] = ()
    passes: int = 1
    block_size: int = BLOCK_SIZE
    remembers: bool = False
    has_gradient: bool = True
    is_density: bool = True
    has_exact_density: bool = True
    few_outcomes: bool = False
    may_tie: bool = True
    is_identified: bool = False
    has_caps: bool = False
    has_kinks: bool = False
    temperature: float = 1.0
    covariance: Array | None = None
    twins: Array | None = None
    penalty: Penalty | None = None
    errors: list[str]

    @property
    def dimension(self) -> int:
        return len(self.labels)

    @property
    def is_penalised(self) -> bool:
        """If so, shrinkage makes the statistic's law change quickly with the parameter."""
        return self.penalty is not None

    @abstractmethod
    def log_likelihood(self, z: Array, data: Data) -> Array:
        """Evaluate row i of `z` on prepared data set i."""

    @abstractmethod
    def with_gradient(self, z: Array, data: Data) -> tuple[Array, Array]:
        """Return `log_likelihood` and its gradient in `z`."""

    @abstractmethod
    def simulate(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        """Draw `size` raw data sets at one point. Raise `SimulationError` if that is impossible."""

    @abstractmethod
    def prepare(self, raw: Data, hidden: Data = ()) -> Data:
        """Do the work that does not depend on the parameters. What is `hidden` may speed it up."""

    @abstractmethod
    def work(self, z: Array) -> Work:
        """Count the work of `with_gradient` at one point."""

    @property
    def allows_threads(self) -> bool:
        """Whether evaluations may run at once, and in any order."""
        return False

    def homed(self, z: Array, axes: Array) -> "Problem":
        """Return the problem with any work done that speeds up the observed data around a peak."""
        return self

    def observed_copies(self, count: int) -> Data | None:
        """Return the observed data for each of `count` climbs, if each gains from its own past."""
        return None

    def branched(self, data: Data) -> Data:
        """Return prepared data sets that share this past with `data`, and nothing from now on."""
        return data

    def simulate_fully(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Data]:
        """Return raw data sets, and what was drawn on the way that they hide."""
        return self.simulate(z, size, rng), ()

    def exact_log_ratios(self, z: Array, others: Array, data: Data, hidden: Data) -> Array:
        """Return true log ratios, close to `log_likelihood`'s, of each of `others` to `z`."""
        return np.array([self.log_likelihood(o, data) for o in others]) - self.log_likelihood(
            z, data
        )

    def draw_latents(self, z: Array, rng: np.random.Generator) -> Array:
        """Draw the latents' coordinates given each row of `z`."""
        return np.empty((len(z), 0))

    def allows(self, z: Array) -> Array:
        """Mark the rows whose discrete coordinates are in their joint support."""
        return np.ones(len(z), bool)

    def by_element(self, raw: Data) -> Callable[[Array], Array] | None:
        """Return a function from one point to each data set's terms, if the sum is of such."""
        return None

    def is_cut_short(self, z: Array) -> Array:
        """Mark the points at which a sum stops too soon for the likelihood to be the model's."""
        return np.zeros(len(z), bool)

    def rounding_error(self, z: Array, data: Data) -> Array:
        """Estimate how far rounding may have moved `log_likelihood`."""
        return np.zeros(len(z))

    def roughened(self, tolerance: float) -> "Problem":
        """Return the problem with as much precision traded for speed as such a climb allows."""
        return self

    def settled(self, starts: Array) -> "Problem":
        """Return the problem after any work that needs the observed estimate."""
        return self

    @property
    def state(self) -> dict[str, Any]:
        """What `settled` found, as JSON for `restored`."""
        return {}

    def restored(self, state: Mapping[str, Any]) -> "Problem":
        return self

    def explain_impossible(self, tried: Array) -> str:
        """Say why the log-likelihood is finite at none of the points `tried`."""
        return "The log-likelihood is not finite at any starting point. Pass `initvals`."


class SimulationError(ArithmeticError):
    """The simulator cannot draw at this point, for example because a rate overflows."""
