"""Cut requests into pieces, and pack those into tasks of similar size.

Every batch pays for the calls of its slowest refit, so tasks are few. The number of cores plays no
part, since it must not change a result.
"""

import heapq
import math
from collections import defaultdict
from dataclasses import replace

from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.statistic import Statistic

WORTH_SHARING = 8  # two tasks share rows that cost so many times an evaluation's calls
WORTH_A_TASK = 100  # more tasks are made once each has so many times that cost

Place = tuple[int, int]
"""A piece's request, and its number among that request's pieces."""


def as_tasks(
    requests: list[Request], statistic: Statistic
) -> tuple[list[list[Request]], list[list[Place]]]:
    """Return the tasks, the largest first, and where each of their pieces came from."""
    problem, work = statistic.estimate.problem, statistic.estimate.work
    capacity = statistic.capacity
    pieces, kinds = {}, defaultdict(list)
    for owner, request in enumerate(requests):
        count = -(-request.size // capacity)
        for part, seed in enumerate(request.seed.spawn(count)):
            pieces[owner, part] = replace(request, size=(request.size + part) // count, seed=seed)
            kinds[statistic.kind(request)].append((owner, part))
    packs: list[list[Place]] = []
    for places in kinds.values():
        sizes = {place: pieces[place].size for place in places}
        total = sum(sizes.values())
        units = 0 if problem.traits.few_outcomes else total * work.numbers / work.of(0)
        count = math.ceil(max(total / capacity, units / WORTH_A_TASK))
        packs += _packed(sizes, count + count % 2 * (units > WORTH_SHARING), capacity)
    packs.sort(key=lambda pack: -sum(pieces[place].size for place in pack))
    return [[pieces[place] for place in pack] for pack in packs], packs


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
