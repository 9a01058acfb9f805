"""A test statistic, as the runner sees it, and the likelihood ratio, which is the usual one."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array, joined
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.batch import Drawn, parts_of
from pymc_im.engine.replicates.controls import Wanted, control_variates
from pymc_im.engine.replicates.maximiser import Maximiser
from pymc_im.engine.replicates.requests import Replicates, Request, grouped

TASK_ROWS = 2000  # data sets in one task at most, unless they often repeat
WEIGHT_TOLERANCE = 0.1  # of a log-likelihood that only weighs a replicate


@dataclass(frozen=True)
class Statistic(ABC):
    """Says how to simulate a replicate and what to compute of it. It is all that a worker needs."""

    maximiser: Maximiser

    @property
    def estimate(self) -> Estimate:
        return self.maximiser.estimate

    def simulate(self, request: Request, rng: np.random.Generator) -> Drawn:
        drawn = Drawn.at(self.estimate, request.point, request.size, rng)
        return drawn.distinct(self.estimate.problem.cost.row_size)

    def shares_draws(self, request: Request) -> bool:
        """Whether all points of its mixture are best drawn in one call."""
        return False

    @abstractmethod
    def evaluate(self, requests: Sequence[Request], sets: Sequence[Drawn]) -> list[Replicates]:
        """Refit the data sets of requests of one `kind`, as one batch."""

    @property
    def has_density(self) -> bool:
        """Whether the likelihood is about the density of all on which the statistic depends."""
        return self.estimate.problem.traits.has_exact_density

    def log_likelihoods(self, sets: Sequence[Drawn], points: Sequence[Array]) -> list[Array]:
        """Return those of each set of replicates, with a column for each of its own points."""
        raw, hidden = joined([own.raw for own in sets]), joined([own.hidden for own in sets])
        surface = replace(self.estimate.surface.on(raw, hidden), penalised=False)
        surface, parts = surface.with_tolerance(WEIGHT_TOLERANCE), parts_of(sets)
        counts = np.repeat(list(map(len, points)), list(map(len, sets)))
        firsts = np.repeat(np.cumsum([0, *map(len, points[:-1])]), list(map(len, sets)))
        every, heights = np.concatenate(points), np.empty((len(counts), counts.max()))
        for column in range(counts.max()):
            rows = np.flatnonzero(counts > column)
            heights[rows, column] = surface.fork(rows).value(every[firsts[rows] + column])
        return [heights[part, : len(own)] for part, own in zip(parts, points, strict=True)]

    def fits(self, request: Request) -> int:
        """Count the maximisations for each data set."""
        return 1

    def failed(self, request: Request) -> Replicates:
        """Return the outcome where nothing can be simulated, which counts against no value."""
        return Replicates.signed(np.full(request.size, np.inf))

    def kind(self, request: Request) -> Hashable:
        """Return a key that is the same for requests that can share a batch."""
        return None

    @property
    def capacity(self) -> int:
        """The most data sets in one task."""
        problem = self.estimate.problem
        most = np.inf if problem.traits.few_outcomes else TASK_ROWS
        return int(
            np.clip(BATCH_NUMBERS // (problem.cost.row_size + problem.dimension**2), 1, most)
        )


@dataclass(frozen=True)
class LikelihoodRatio(Statistic):
    """Twice the free maximum's height over that at the simulating point.

    With one of the `constraints`, the latter is maximised too, with that feature at its true value.
    """

    constraints: Sequence[Constraint] = ()

    def simulate(self, request: Request, rng: np.random.Generator) -> Drawn:
        if not request.is_exact:
            return super().simulate(request, rng)
        problem, size = self.estimate.problem, request.size
        raw = problem.simulate(self.estimate.chart.to_z(request.point), size, rng)
        return Drawn(request.point, raw, (), np.arange(size)).distinct(problem.cost.row_size)

    def shares_draws(self, request: Request) -> bool:
        return self.estimate.problem.simulate.mixes_points and not request.is_exact

    def evaluate(self, requests: Sequence[Request], sets: Sequence[Drawn]) -> list[Replicates]:
        estimate = self.estimate
        parts = parts_of(sets)
        constraints = list(map(self._constraint, requests))
        observed = [request.observed for request in requests]
        ties, is_exact = np.repeat(observed, list(map(len, sets))), requests[0].is_exact
        batch, statistics, maxima = self.maximiser(sets, constraints, ties, is_exact=is_exact)
        wanted = [
            Wanted(constraints[own[0]], slice(parts[own[0]].start, parts[own[-1]].stop))
            for own in grouped(requests)
            if requests[own[0]].has_controls
        ]
        hidden, outcomes = joined([own.hidden for own in sets]), []
        controls = control_variates(estimate, batch, hidden, maxima, wanted)
        for request, constraint, part in zip(requests, constraints, parts, strict=True):
            outcome, ends = Replicates.signed(statistics[part]), maxima[part]
            on_edge, own = estimate.box.on_bound(ends), controls[part, : 2 * request.has_controls]
            if constraint is not None:
                truth = constraint.levels(batch.starts[part][:1])[0, 0]
                outcome.signs[constraint.levels(ends)[:, 0] < truth] = -1
                on_edge = on_edge[:, constraint.moving]
            outcomes.append(replace(outcome, controls=own, edges=on_edge.sum(1)))
        return outcomes

    def fits(self, request: Request) -> int:
        constraint = self._constraint(request)
        return 1 + (constraint is not None and self.estimate.dimension > len(constraint.features))

    def failed(self, request: Request) -> Replicates:
        controls = np.zeros((request.size, 2 * request.has_controls))
        return replace(super().failed(request), controls=controls)

    def kind(self, request: Request) -> Hashable:
        mixes = self.maximiser.mixes(self._constraint(request))
        return request.is_exact, None if mixes else request.variant

    def _constraint(self, request: Request) -> Constraint | None:
        return None if request.variant is None else self.constraints[request.variant]
