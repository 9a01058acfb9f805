"""Simulate data sets at given points, refit them, and return the likelihood-ratio statistics.

A replicate's statistic is twice its free maximum less its height at the simulating point. For a
feature's profile statistic, the latter is maximised too, with the feature fixed at its true value.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pymc_im.arrays import Array, finite_or_zero, joined
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.geometry.targets import Target
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.replicates.batch import Batch, Drawn
from pymc_im.engine.replicates.controls import Wanted, control_variates
from pymc_im.engine.replicates.full import TOLERANCE, FullRefits
from pymc_im.engine.replicates.requests import Outcome, Request
from pymc_im.engine.replicates.rough import rough_statistics

# A roughly fitted statistic this close to the observed one, relatively, is fitted again.
NEAR_TIE = 0.02
# Integer data sets up to this size may repeat, and are told apart by a random hash in this range.
MOST_HASHED, HASH_RANGE = 100, 2**62


@dataclass(frozen=True)
class Strategy:
    """Whether refits need several starts, and the tolerance that a pilot found harmless.

    With discrete parameters, `optimism` says which combinations are worth a climb.
    """

    restarts: bool = False
    tolerance: float = TOLERANCE
    optimism: float = np.inf


@dataclass(frozen=True)
class Refitter:
    """All that a worker needs."""

    estimate: Estimate
    targets: tuple[Target, ...] = ()
    strategy: Strategy = Strategy()

    @cached_property
    def _full(self) -> FullRefits:
        return FullRefits(self.estimate, self.strategy.restarts)

    def kind(self, request: Request) -> Hashable:
        """Return a key that is the same for requests that can be served as one batch."""
        target = self._target(request)
        # Restarts depend on the whole batch, and one feature's result must not depend on another's.
        mixes = not (self.strategy.restarts or self.estimate.unbounded)
        if target is not None:
            mixes &= target.normals is not None and len(target.features) == 1
        return request.is_exact, None if mixes else request.target

    def run(self, requests: list[Request]) -> tuple[list[Outcome], int]:
        """Serve requests of one kind as one batch. Also count the optimisations."""
        dimension, count = self.estimate.dimension, 0
        drawn = {k: d for k, request in enumerate(requests) if (d := self._simulate(request))}
        outcomes = [Outcome.failed(request.size, request, dimension) for request in requests]
        refitted = self._refit([requests[k] for k in drawn], list(drawn.values())) if drawn else []
        for (number, own), outcome in zip(drawn.items(), refitted, strict=True):
            outcomes[number], target = outcome.take(own.copies), self._target(requests[number])
            has_nuisance = target is not None and dimension > len(target.features)
            count += len(outcome.statistics) * (1 + has_nuisance)
        return outcomes, count

    def refitted(self, sets: list[Drawn], tolerance: float) -> tuple[Batch, Array, Array]:
        """Return a batch, its joint statistics and its maxima, to this tolerance or better."""
        strategy = replace(self.strategy, tolerance=min(self.strategy.tolerance, tolerance))
        batch = Batch.of(self.estimate, sets)
        unknown = np.full(len(batch.starts), np.nan)
        return batch, *replace(self, strategy=strategy)._two_passes(batch, unknown, False)

    def _target(self, request: Request) -> Target | None:
        return None if request.target is None else self.targets[request.target]

    def _refit(self, requests: list[Request], sets: list[Drawn]) -> list[Outcome]:
        estimate, sizes = self.estimate, [len(own.raw[0]) for own in sets]
        targets = list(map(self._target, requests))
        parts = [slice(*pair) for pair in pairwise([0, *accumulate(sizes)])]
        batch = Batch.of(estimate, sets).constrained(targets, parts)
        # A smooth law has no use for ties, and a law with atoms is refused at its first look.
        observed = np.repeat([np.nan if r.controls else r.observed for r in requests], sizes)
        statistics, maxima = self._two_passes(batch, observed, requests[0].is_exact)
        hidden = joined([own.hidden for own in sets])
        wanted = [
            Wanted(r.controls, t, p) for r, t, p in zip(requests, targets, parts, strict=True)
        ]
        outcomes = []
        for target, part, controls in zip(
            targets, parts, control_variates(estimate, batch, hidden, maxima, wanted), strict=True
        ):
            ends, starts = maxima[part], batch.starts[part]
            on_edge = estimate.surface.box.on_bound(ends)
            signs, scores = np.ones(len(ends)), np.empty((len(ends), 0))
            if target is not None:
                signs[target.levels(ends)[:, 0] < target.levels(starts[:1])[0, 0]] = -1
                scores, on_edge = (
                    finite_or_zero(batch.first[1][part] @ estimate.axes),
                    on_edge[:, target.moving],
                )
            outcomes.append(Outcome(statistics[part], signs, scores, controls, on_edge.any(axis=1)))
        return outcomes

    def _simulate(self, request: Request) -> Drawn | None:
        surface, rng = self.estimate.surface, np.random.default_rng(request.seed)
        problem, z, size = surface.problem, surface.chart.to_z(request.point), request.size
        try:
            raw, hidden = (
                (problem.simulate(z, size, rng), ())
                if request.is_exact
                else problem.simulate.with_latents(z, size, rng)
            )
        except SimulationError:
            return None
        if problem.cost.row_size > MOST_HASHED or any(array.dtype.kind == "f" for array in raw):
            return Drawn(request.point, raw, hidden, np.arange(size))
        flat = np.concatenate([array.reshape(size, -1) for array in raw], axis=1).astype(np.int64)
        keys = flat @ np.random.default_rng(0).integers(HASH_RANGE, size=flat.shape[1])
        _, distinct, copies = np.unique(keys, return_index=True, return_inverse=True)
        raw, hidden = (tuple(array[distinct] for array in part) for part in (raw, hidden))
        return Drawn(request.point, raw, hidden, copies)

    def _two_passes(self, batch: Batch, observed: Array, is_exact: bool) -> tuple[Array, Array]:
        """Fit all replicates roughly, if the pilot allows, and fully those that fail or may tie."""
        if self.strategy.tolerance <= TOLERANCE or is_exact:
            return self._full.statistics(batch, is_exact)
        restarts = self._full.further_starts if self.strategy.restarts else None
        statistics, maxima = rough_statistics(batch, self.strategy.tolerance, restarts)
        close = np.abs(statistics - observed) < NEAR_TIE * (1 + observed)
        rows = np.flatnonzero(close & batch.surface.problem.traits.may_tie | np.isinf(statistics))
        if rows.size:
            statistics[rows], maxima[rows] = self._full.statistics(batch.take(rows), False)
        return statistics, maxima
