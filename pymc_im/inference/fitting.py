"""Fit an IM: find the estimate, pilot the refits, calibrate, and draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_im.arrays import Array, joined
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.core.problem import DataSets, Problem
from pymc_im.engine.geometry.constraints import Constraint, Feature
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.identification import telling_values
from pymc_im.engine.observed.probing import same_values
from pymc_im.engine.replicates.bartlett_identities import simulator_mismatch
from pymc_im.engine.replicates.maximiser import THOROUGH, Maximiser, Strategy
from pymc_im.engine.replicates.simulation import Procedure, Resources, Simulation, stream
from pymc_im.engine.replicates.statistic import LikelihoodRatio
from pymc_im.engine.replicates.workers import Workers
from pymc_im.engine.stages import Stage, watcher
from pymc_im.families.base import Approximation, NaturalScale
from pymc_im.inference.continuous import ContinuousFit
from pymc_im.inference.enumerated import EnumeratedFit
from pymc_im.inference.front import ObservedFit, Simulate
from pymc_im.settings import Settings

MOST_RESTARTS = 3  # from a higher point
LEAST_RISE = 1e-6  # of the maximum, for another restart to be worth it
MOST_DRAW_TASKS = 64  # since an executor is sent the model with each

DRAW_NUMBERS = 2**24  # the work of one evaluation of a task's draws: about 30 ms

LatentDraws = Callable[[Array, DataSets, np.random.Generator], Array]


@dataclass(frozen=True)
class Inference:
    """A tuned IM. `mismatched` names the parameters on which the simulator and the logp differ."""

    fit: ObservedFit
    approximation: Approximation
    marginals: list[Marginal]
    simulation: Simulation
    strategy: Strategy
    mismatched: list[str]
    simulate: Simulate

    @property
    def estimate(self) -> Estimate:
        return self.fit.estimate


def front_of(problem: Problem) -> type[ObservedFit]:
    return EnumeratedFit if problem.coordinates.discrete else ContinuousFit


def infer(
    settled: Callable[[Sequence[Array]], Problem],
    scale: NaturalScale,
    features: Sequence[Feature],
    settings: Settings,
    resources: Resources,
) -> Inference:
    """Fit the IM, starting again whenever a higher point of the observed likelihood turns up.

    `settled` gives the problem, which for a loss depends on such points.
    """
    higher, maximum = list[Array](), -np.inf
    while True:
        problem = settled(higher)
        fit = front_of(problem).find(problem, higher)
        seen = fit.estimate.higher_points
        # A higher point that leads to no higher peak is on the side of a spike.
        is_final = (
            len(higher) == MOST_RESTARTS or fit.estimate.max_log_likelihood <= maximum + LEAST_RISE
        )
        fit, maximiser, mismatched = _piloted(fit, settings)
        if is_final or not seen:
            inference = _tuned(fit, maximiser, scale, features, settings, resources)
            if is_final or not seen:
                return replace(inference, mismatched=mismatched)
        higher, maximum = higher + seen, fit.estimate.max_log_likelihood


def _piloted(fit: ObservedFit, settings: Settings) -> tuple[ObservedFit, Maximiser, list[str]]:
    if not settings.replicates:
        # Nothing is refitted now, but `contour(exact=True)` may be later.
        return fit, fit.maximiser(THOROUGH), []
    watcher().began(Stage.PILOT)
    estimate, problem = fit.estimate, fit.estimate.problem
    maximiser, mismatched = fit.piloted(settings.alpha), simulator_mismatch(estimate)
    is_smooth = estimate.free.all() and not (problem.penalty or problem.traits.has_kinks)
    is_plain = is_smooth and not (maximiser.strategy.restarts or mismatched)
    if is_plain and problem.traits.has_exact_density:
        fit = replace(fit, estimate=replace(estimate, allows_controls=True))
    return replace(fit, strategy=maximiser.strategy), maximiser, mismatched


def _tuned(
    fit: ObservedFit,
    maximiser: Maximiser,
    scale: NaturalScale,
    features: Sequence[Feature],
    settings: Settings,
    resources: Resources,
) -> Inference:
    keys, simulation = _identities(fit, features), Simulation(resources)
    distinct = dict(zip(keys, features, strict=True))

    def simulate(
        procedures: Sequence[Procedure[Any]], constraints: Sequence[Constraint]
    ) -> list[Any]:
        return simulation.run(LikelihoodRatio(maximiser, constraints), procedures)

    constraints = list(map(fit.constraint, distinct.values()))
    approximation, marginals = fit.tuned(settings, scale, constraints, simulate)
    if fit.is_exact(settings):
        approximation = fit.sharpened(approximation)
    by_key = dict(zip(distinct, marginals, strict=True))
    return Inference(
        fit, approximation, [by_key[k] for k in keys], simulation, maximiser.strategy, [], simulate
    )


def _identities(fit: ObservedFit, features: Sequence[Feature]) -> list[int]:
    """Return keys that equal features share, such as the two halves of a correlation matrix."""
    probes = fit.estimate.chart.to_z(fit.probe_points)
    values = [telling_values(fit.estimate.problem, f, probes) for f in features]
    # Features that have saturated around the estimate look equal, and need not be.
    varied = [i for i, v in enumerate(values) if len(set(v)) > len(v) / 2]
    keys = list(range(len(values)))
    for i in varied:
        keys[i] = next((k for k in varied if k < i and same_values(values[i], values[k])), i)
    return keys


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
