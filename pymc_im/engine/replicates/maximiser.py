"""Maximise the likelihoods of simulated data sets, freely and with a feature at its true value."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.batch import Batch, Drawn
from pymc_im.engine.replicates.requests import nearly_ties

STOPPED_SHORT = 5  # tolerances by which a rough statistic may miss an atom
FULL_TOLERANCE = 2e-6  # the gain at which a full refit stops; `TIE` is well above its error


@dataclass(frozen=True)
class Strategy:
    """Whether refits need several starts, and the tolerance that a pilot found harmless.

    With discrete parameters, `bound_factor` says which combinations are worth a climb.
    """

    restarts: bool = False
    tolerance: float = FULL_TOLERANCE
    bound_factor: float = np.inf


THOROUGH = Strategy(restarts=True)
PLAIN = Strategy(bound_factor=2.0)  # a count of zero gains twice what Newton's step predicts


class Refits(NamedTuple):
    """Each `statistics` entry is twice the free maximum's height over the constrained one's."""

    batch: Batch
    statistics: Array
    maxima: Array

    @property
    def heights(self) -> Array:
        """With no constraint: those of the free maxima. A failure is infinitely high."""
        return np.where(
            np.isinf(self.statistics), np.inf, self.batch.first[0] + self.statistics / 2
        )


@dataclass
class Maximiser(ABC):
    estimate: Estimate
    strategy: Strategy

    @abstractmethod
    def __call__(
        self,
        sets: Sequence[Drawn],
        constraints: Sequence[Constraint | None] = (),
        observed: Array | float = np.nan,
        tolerance: float = np.inf,
        is_exact: bool = False,
    ) -> Refits:
        """Refit to this tolerance or better, and in full where a statistic may tie with `observed`.

        Each set may have a constraint. Without one, the constraint is the simulating point itself.
        """

    def mixes(self, constraint: Constraint | None) -> bool:
        """Whether this constraint can share a batch with others that can."""
        return False

    def may_tie(self, statistics: Array, observed: Array | float) -> Array:
        is_near = np.abs(statistics - observed) < STOPPED_SHORT * self.strategy.tolerance
        return (is_near | nearly_ties(statistics, observed)) & self.estimate.problem.traits.may_tie
