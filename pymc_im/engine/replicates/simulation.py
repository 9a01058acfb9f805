"""The one runner: it simulates and refits for any statistic, and for several procedures together.

A procedure is a generator: it yields a list of requests, is sent their outcomes, and finally
returns its result. Running procedures in step gives the workers large batches.

Every batch pays for the calls of its slowest refit, so tasks are few. The number of cores plays no
part, since it must not change a result.
"""

import heapq
import math
import zlib
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.p_values import monte_carlo_p_value
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.replicates.batch import Drawn
from pymc_im.engine.replicates.requests import (
    Mixture,
    Replicates,
    Request,
    grouped,
    requests_at,
    tie_count,
)
from pymc_im.engine.replicates.statistic import Statistic
from pymc_im.engine.replicates.workers import Workers
from pymc_im.engine.stages import Stage, watcher

Result = TypeVar("Result")
Procedure = Generator[list[Request], list[Replicates], Result]

MOST_HELD = 10**7  # statistics in one slice of a large grid, which bounds the memory
MOST_IN_STEP = 250  # procedures, whose replicates and weights then fill under 0.5 GB
LONG_ROUND = 10**7  # with this work for one evaluation of all replicates, a round takes over 0.1 s
WORTH_SHARING = 8  # two tasks share rows that cost so many times an evaluation's calls
WORTH_A_TASK = 100  # more tasks are made once each has so many times that cost

Place = tuple[int, int]
"""A piece's request, and its group's number among those of that request."""


def stream(seed: int, name: str) -> np.random.SeedSequence:
    """Return the random stream of one named job, which no other job disturbs."""
    return np.random.SeedSequence(seed, spawn_key=(zlib.crc32(name.encode()),))


@dataclass(frozen=True)
class Resources:
    """Where simulations run."""

    cores: int = 1
    executor: Executor | None = None


def run_task(statistic: Statistic, requests: list[Request]) -> tuple[list[Replicates], int]:
    """Serve requests of one kind as one batch. Also count the maximisations."""
    drawn = dict(_drawn(statistic, requests))
    results = (
        statistic.evaluate([requests[k] for k in drawn], list(drawn.values())) if drawn else []
    )
    found = {k: outcome.take(drawn[k].copies) for k, outcome in zip(drawn, results, strict=True)}
    count = sum(len(own) * statistic.fits(requests[k]) for k, own in drawn.items())
    outcomes = [found.get(k) or statistic.failed(r) for k, r in enumerate(requests)]
    mixtures = {k: own.mixture for k, own in enumerate(requests) if own.mixture}
    heights: dict[int, Array] = {}
    if statistic.has_density and (known := [k for k in mixtures if k in drawn]):
        sets, points = [drawn[k] for k in known], [mixtures[k].points for k in known]
        tables = zip(known, statistic.log_likelihoods(sets, points), strict=True)
        heights = {k: table[drawn[k].copies] for k, table in tables}
    for k, mixture in mixtures.items():
        weights = mixture.weights(requests[k].point, requests[k].size, heights.get(k))
        outcomes[k] = replace(outcomes[k], weights=weights)
    return outcomes, count


def _drawn(statistic: Statistic, requests: list[Request]) -> Iterator[tuple[int, Drawn]]:
    """Yield the data sets of each request that has some."""
    for numbers in grouped(requests):
        rng = np.random.default_rng(requests[numbers[0]].seed)
        if len(numbers) > 1 and statistic.shares_draws(requests[numbers[0]]):
            points, sizes = zip(
                *((requests[k].point, requests[k].size) for k in numbers), strict=True
            )
            with suppress(SimulationError):
                sets = Drawn.at_each(statistic.estimate, np.array(points), list(sizes), rng)
                yield from zip(numbers, sets, strict=True)
                continue
        for number in numbers:
            with suppress(SimulationError):
                yield number, statistic.simulate(requests[number], rng)


class Simulation:
    """Runs procedures against a statistic, and keeps the tally."""

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.replicates = self.refits = self.failed = self.irregular = 0

    def run(self, statistic: Statistic, procedures: Sequence[Procedure[Any]]) -> list[Any]:
        width = MOST_IN_STEP
        with Workers(statistic, self.resources.cores, self.resources.executor) as workers:
            groups = (procedures[k : k + width] for k in range(0, len(procedures), width))
            return [result for group in groups for result in self._in_step(workers, group)]

    def _in_step(self, workers: Workers, procedures: Sequence[Procedure[Any]]) -> list[Any]:
        results: dict[int, Any] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(procedures)))
        while replies:
            asked = {}
            for number, reply in replies.items():
                try:
                    asked[number] = procedures[number].send(reply)
                except StopIteration as finished:
                    results[number] = finished.value
            outcomes = iter(self._serve(workers, [r for batch in asked.values() for r in batch]))
            replies = {n: [next(outcomes) for _ in batch] for n, batch in asked.items()}
        return [results[number] for number in range(len(procedures))]

    def _serve(self, workers: Workers, requests: list[Request]) -> list[Replicates]:
        tasks, owners = as_tasks(requests, workers.context)
        planned = self.replicates + sum(piece.size for task in tasks for piece in task)
        finished = {}
        is_long = workers.context.estimate.work.of(planned - self.replicates) > LONG_ROUND
        watcher().began(Stage.REFITS)
        watcher().served(planned, self.replicates)
        for index, (outcomes, refits) in workers.map(run_task, tasks, is_long):
            finished[index] = outcomes
            self.refits += refits
            self.replicates += sum(len(outcome.statistics) for outcome in outcomes)
            self.failed += sum(int(np.isinf(outcome.statistics).sum()) for outcome in outcomes)
            self.irregular += sum(int(np.isnan(outcome.statistics).sum()) for outcome in outcomes)
            watcher().served(planned, self.replicates)
        parts: list[list[Replicates]] = [[] for _ in requests]
        pairs = [
            pair for k, own in enumerate(owners) for pair in zip(own, finished[k], strict=True)
        ]
        for (owner, _), outcome in sorted(pairs, key=lambda pair: pair[0]):
            parts[owner].append(outcome)
        return [Replicates.join(own).without_spikes() for own in parts]


def exact_contour(
    points: Array, observed: Array, size: int, seed: np.random.SeedSequence
) -> Procedure[tuple[Array, Array]]:
    """Estimate the joint contour at each point from its observed statistic, and the ties."""
    possible = np.flatnonzero(np.isfinite(observed))
    contour, ties = np.zeros((2, len(points)))
    for rows in np.array_split(possible, 1 + len(possible) * size // MOST_HELD):
        outcomes = yield requests_at(points[rows], size, seed, is_exact=True)
        for row, outcome in zip(rows, outcomes, strict=True):
            contour[row] = monte_carlo_p_value(outcome.statistics, observed[row])
            ties[row] = tie_count(outcome.statistics, observed[row]) / len(outcome.statistics)
    return contour, ties


def served(request: Request) -> Procedure[Replicates]:
    return (yield [request])[0]


def as_tasks(
    requests: list[Request], statistic: Statistic
) -> tuple[list[list[Request]], list[list[Place]]]:
    """Return the tasks, the largest first, and where each of their pieces came from."""
    problem, work = statistic.estimate.problem, statistic.estimate.work
    capacity = statistic.capacity
    groups, kinds = {}, defaultdict(list)
    for owner, request in enumerate(requests):
        for part, group in enumerate(_groups(request, capacity)):
            groups[owner, part] = group
            kinds[statistic.kind(request)].append((owner, part))
    sizes = {place: sum(piece.size for piece in group) for place, group in groups.items()}
    packs: list[list[Place]] = []
    for places in kinds.values():
        own = {place: sizes[place] for place in places}
        total = sum(own.values())
        units = 0 if problem.traits.few_outcomes else total * work.numbers / work.of(0)
        count = math.ceil(max(total / capacity, units / WORTH_A_TASK))
        packs += _packed(own, count + count % 2 * (units > WORTH_SHARING), capacity)
    packs.sort(key=lambda pack: -sum(sizes[place] for place in pack))
    tasks = [[piece for place in pack for piece in groups[place]] for pack in packs]
    return tasks, [[place for place in pack for _ in groups[place]] for pack in packs]


def _groups(request: Request, capacity: int) -> Iterator[list[Request]]:
    """Split a request into pieces with one point each, in groups that fit into a task."""
    mixture = request.mixture or Mixture(request.point[None], np.ones(1, int))
    sizes = -(-request.size // mixture.shares.sum()) * mixture.shares
    pairs = list(zip(mixture.points, sizes.tolist(), strict=True))
    for own in [pairs] if len(pairs) < capacity else [[pair] for pair in pairs]:
        # Each piece is rounded, and needs room for that.
        count = -(-sum(size for _, size in own) // (capacity + 1 - len(own)))
        for part, seed in enumerate(request.seed.spawn(count)):
            yield [
                replace(request, point=point, size=(size + part) // count, seed=seed)
                for point, size in own
                if size + part >= count
            ]


def _packed(sizes: dict[Place, int], count: int, capacity: int) -> list[list[Place]]:
    """Put each piece, the largest first, into the lightest of `count` packs or into a new one."""
    packs: list[list[Place]] = [[] for _ in range(count)]
    loads = [(0, number) for number in range(count)]
    for place in sorted(sizes, key=lambda place: -sizes[place]):
        if loads[0][0] + sizes[place] > capacity:
            heapq.heappush(loads, (0, len(packs)))
            packs.append([])
        load, number = loads[0]
        heapq.heapreplace(loads, (load + sizes[place], number))
        packs[number].append(place)
    return [pack for pack in packs if pack]
