"""Draw from a tuned approximation, on several cores."""

from collections.abc import Callable

import numpy as np

from pymc_im.arrays import Array, joined
from pymc_im.engine.core.problem import DataSets
from pymc_im.engine.replicates.simulation import stream
from pymc_im.engine.replicates.workers import Workers
from pymc_im.engine.stages import Stage, watcher
from pymc_im.families.base import Approximation

MOST_DRAW_TASKS = 64  # since an executor is sent the model with each

DRAW_NUMBERS = 2**24  # the work of one evaluation of a task's draws: about 30 ms

LatentDraws = Callable[[Array, DataSets, np.random.Generator], Array]


def draw(
    approximation: Approximation, draw_latents: LatentDraws, count: int, seed: int, cores: int
) -> tuple[Array, ...]:
    """Return draws in working coordinates, which were capped, and the latents' coordinates."""
    pieces = count * approximation.estimate.work.numbers // DRAW_NUMBERS
    parts = np.array_split(np.arange(count), int(np.clip(pieces, 1, min(count, MOST_DRAW_TASKS))))
    tasks = list(zip(map(len, parts), stream(seed, "draws").spawn(len(parts)), strict=True))
    finished = {}
    watcher().began(Stage.DRAWS)
    with Workers((approximation, draw_latents), cores) as workers:
        for index, part in workers.map(_draw_part, tasks):
            finished[index] = part
            watcher().served(len(tasks), len(finished))
    return joined([finished[index] for index in range(len(tasks))])


def _draw_part(
    context: tuple[Approximation, LatentDraws], task: tuple[int, np.random.SeedSequence]
) -> tuple[Array, ...]:
    approximation, draw_latents = context
    estimate, rng = approximation.estimate, np.random.default_rng(task[1])
    points, capped = approximation.draw(task[0], rng)
    z = estimate.chart.to_z(points)
    return points, capped, draw_latents(z, estimate.problem.observed, rng)
