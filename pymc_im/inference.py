"""One IM from start to end, on the engine's terms: estimate, pilot, tune, and find marginals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array, joined
from pymc_im.discrete.cells import find_cells
from pymc_im.discrete.features import CellFeature
from pymc_im.discrete.joint import tuned
from pymc_im.discrete.marginals import cell_marginals
from pymc_im.discrete.refit import CellRefitter
from pymc_im.engine.calibration.anchors import deep_enough, profile_law, tails_of
from pymc_im.engine.calibration.contours import as_marginal, profile_contour, profile_tails
from pymc_im.engine.calibration.laws import BlendedLaw
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.calibration.nuisance import ProfileSampler
from pymc_im.engine.core.problem import DataSets, Problem
from pymc_im.engine.geometry.targets import Feature, Target
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.estimation import find_estimate
from pymc_im.engine.observed.identified import is_identified, telling_values, whole_range
from pymc_im.engine.observed.probing import COMPARED_AT, make_target, probe_points, same_values
from pymc_im.engine.observed.profile import Profile
from pymc_im.engine.replicates.audit import simulator_mismatch
from pymc_im.engine.replicates.pilot import pilot_strategy
from pymc_im.engine.replicates.refit import Refitter, Strategy
from pymc_im.engine.replicates.simulation import Procedure, Resources, Simulation, stream
from pymc_im.engine.replicates.workers import Workers
from pymc_im.engine.stages import Stage, watcher
from pymc_im.errors import ModelError, listed
from pymc_im.families.base import Approximation, NaturalScale, Tuning
from pymc_im.families.likelihood import Likelihood
from pymc_im.settings import Settings

# The fit starts again so many times at most, and only while its maximum rises by the second.
MOST_RESTARTS, LEAST_RISE = 3, 1e-6
# Draws are made in at most so many tasks, since an executor is sent the model with each.
MOST_DRAW_TASKS = 64
# Each has this much work for one evaluation of its draws: about 30 ms.
DRAW_NUMBERS = 2**24

LatentDraws = Callable[[Array, DataSets, np.random.Generator], Array]


@dataclass(frozen=True)
class Inference:
    """A tuned IM. `mismatched` names the parameters on which the simulator and the logp differ."""

    approximation: Approximation
    marginals: list[Marginal]
    simulation: Simulation
    mismatched: list[str]
    converged: bool = True

    @property
    def estimate(self) -> Estimate:
        return self.approximation.estimate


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
    problem = settled([])
    if problem.coordinates.discrete:
        return _infer_by_cells(problem, features, settings, resources)
    better: list[Array] = []
    maximum = -np.inf
    while True:
        estimate, converged = find_estimate(problem, better)
        # A higher point that leads to no higher peak is on the side of a spike.
        is_final = len(better) == MOST_RESTARTS or estimate.maximum <= maximum + LEAST_RISE
        inference = _tune(estimate, scale, features, settings, resources, is_final)
        if inference is not None:
            return replace(inference, converged=converged)
        better, maximum = better + estimate.higher_points, estimate.maximum
        problem = settled(better)


def _infer_by_cells(
    problem: Problem, features: Sequence[Feature], settings: Settings, resources: Resources
) -> Inference:
    if not isinstance(settings.family, Likelihood):
        raise ModelError(
            f"The {settings.family.name} family has no place for the discrete parameter "
            f"{listed(problem.labels[d.index] for d in problem.coordinates.discrete)}. Use "
            'family="likelihood".'
        )
    cells, converged = find_cells(problem)
    own = tuple(CellFeature.probed(cells, feature) for feature in features)
    refitter, mismatched = CellRefitter(cells, features=own), []
    if settings.replicates:
        watcher().began(Stage.PILOT)
        refitter, mismatched = refitter.piloted(), simulator_mismatch(cells, cells.free)
    simulation = Simulation(refitter, resources)
    joint = tuned(cells, settings.alpha, settings.replicates, stream(settings.seed, "joint"))
    approximation, *marginals = simulation.run([joint, *cell_marginals(cells, own, settings)])
    return Inference(approximation, marginals, simulation, mismatched, converged)


def _tune(
    estimate: Estimate,
    scale: NaturalScale,
    features: Sequence[Feature],
    settings: Settings,
    resources: Resources,
    is_final: bool,
) -> Inference | None:
    """Unless the estimate `is_final`, give up once a higher point has been seen."""
    # Without replicates nothing is refitted now, but `contour(exact=True)` may be later.
    strategy, mismatched = Strategy(restarts=True), []
    if settings.replicates:
        watcher().began(Stage.PILOT)
        strategy, mismatched = (
            pilot_strategy(estimate, settings.alpha),
            simulator_mismatch(estimate),
        )
        allowed = not (strategy.restarts or mismatched) and _may_be_quadratic(estimate)
        estimate = replace(estimate, allows_controls=allowed)
    if estimate.higher_points and not is_final:
        return None
    keys = _identities(estimate, features)
    distinct = dict(zip(keys, features, strict=True))
    targets = [make_target(estimate, feature) for feature in distinct.values()]
    seed, line = stream(settings.seed, "joint"), None
    if estimate.dimension == 1:
        # With no nuisance, the profile IM of the coordinate itself is the joint one.
        axis = Target.coordinate(estimate.surface.chart, 0, estimate.scale[0])
        line = profile_sampler(estimate, axis, len(targets), settings, seed)
    refitter = Refitter(estimate, (*targets, *([line.target] if line else [])), strategy)
    simulation = Simulation(refitter, resources)
    tuning = Tuning(estimate, scale, settings.alpha, settings.replicates, seed, line)
    joint = settings.family.tune(tuning)
    if line is None:
        approximation, *marginals = simulation.run(
            [joint, *marginal_procedures(estimate, targets, settings, None)]
        )
    else:
        (approximation,) = simulation.run([joint])
        marginals = simulation.run(marginal_procedures(estimate, targets, settings, approximation))
    if estimate.higher_points and not is_final:
        return None
    by_key = dict(zip(distinct, marginals, strict=True))
    return Inference(approximation, [by_key[key] for key in keys], simulation, mismatched)


def _may_be_quadratic(estimate: Estimate) -> bool:
    """Whether there is a true likelihood, with no penalty or kink."""
    problem = estimate.problem
    return problem.traits.has_exact_density and not (problem.penalty or problem.traits.has_kinks)


def _identities(estimate: Estimate, features: Sequence[Feature]) -> list[int]:
    """Return keys that equal features share, such as the two halves of a correlation matrix."""
    probes = estimate.surface.chart.to_z(probe_points(estimate, COMPARED_AT))
    values = [telling_values(estimate.problem, f, probes) for f in features]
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
    z = estimate.surface.chart.to_z(points)
    return points, capped, draw_latents(z, estimate.problem.observed, rng)


def profile_sampler(
    estimate: Estimate, target: Target, index: int, settings: Settings, seed: np.random.SeedSequence
) -> ProfileSampler:
    return ProfileSampler(estimate, target, index, settings.alpha, settings.nuisance == "sup", seed)


def marginal_procedures(
    estimate: Estimate, targets: Sequence[Target], settings: Settings, joint: Approximation | None
) -> list[Procedure[Marginal]]:
    """Return a procedure for the profile marginal of each target, numbered as in the refitter."""
    problem = estimate.problem
    known = [is_identified(problem, target.features[0]) for target in targets]
    moving = [index for index, target in enumerate(targets) if target.moving.size and known[index]]
    traced = estimate.survey.paths([targets[index].features[0] for index in moving])
    paths = dict(zip(moving, traced, strict=True))

    def procedure(index: int, target: Target) -> Procedure[Marginal]:
        if not known[index]:
            return unidentified(estimate, target.features[0])
        if not target.moving.size:
            return Marginal.constant(float(target.values(estimate.centre[None])[0, 0]))
        profile = Profile(estimate, paths[index])
        if shared := _from_the_only_coordinate(joint, profile):
            return _marginal(*shared, settings)
        # Every feature gets the same stream, so its marginal does not depend on the others.
        seed = stream(settings.seed, "marginal")
        sampler = profile_sampler(estimate, target, index, settings, seed)
        profile, law, anchors = yield from profile_law(profile, sampler, settings.replicates)
        tails = yield from tails_of(profile, sampler, anchors, settings.replicates)
        return _marginal(profile, law, tails, settings)

    return [procedure(index, target) for index, target in enumerate(targets)]


def unidentified(estimate: Estimate, feature: Feature) -> Marginal:
    stand_in = feature(estimate.z[None])[0]
    return Marginal.unidentified(
        whole_range(estimate.problem, feature), float(np.nan_to_num(stand_in))
    )


def _from_the_only_coordinate(
    joint: Approximation | None, profile: Profile
) -> tuple[Profile, BlendedLaw, Array | None] | None:
    """With one coordinate, a monotone feature has the joint law; mirrored, if it decreases."""
    target = profile.path.target
    if joint is None or joint.line_law is None or target.normals is None:
        return None
    law = replace(joint.line_law, positions=joint.line_law.positions * target.sign)
    profile = deep_enough(profile, law)
    if joint.line_tails is None:
        return profile, law, None
    positions, tails = joint.line_tails
    tails = _regridded(tails[:, :: target.sign], positions, target.sign * profile.positions)
    return profile, law, tails


def _regridded(tails: Array, old: Array, new: Array) -> Array:
    return np.apply_along_axis(lambda row: np.interp(new, old, row), -1, tails)


def _marginal(
    profile: Profile, law: BlendedLaw, tails: Array | None, settings: Settings
) -> Marginal:
    contour, wilks = (profile_contour(profile, one) for one in (law, BlendedLaw.chi_square(1)))
    normal = profile_tails(profile, [])
    if profile.estimate.unbounded:
        # A replicate that was left out may have had a regular maximum that its refit missed.
        contour = np.maximum(contour, wilks)
        tails = None if tails is None else np.maximum(tails, normal)
    marginal = as_marginal(profile, contour, settings.alpha)
    error = law.error(profile.positions[:, None], contour)
    marginal = replace(marginal, error=error, wilks=replace(marginal, contour=wilks, tails=normal))
    final = settings.family.marginal(marginal, settings.alpha, bool(settings.replicates))
    if tails is not None and final.values is not marginal.values:
        tails = _regridded(tails, marginal.values, final.values)
    return replace(final, tails=tails)
