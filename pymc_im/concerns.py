"""Word the reasons why a finished fit needs care."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_im.engine.audit import simulator_mismatch
from pymc_im.engine.estimate import Estimate
from pymc_im.engine.marginals import Marginal
from pymc_im.engine.problem import Array
from pymc_im.engine.simulation import Simulation
from pymc_im.errors import listed
from pymc_im.inference import Inference
from pymc_im.model.features import Element
from pymc_im.model.problem import ModelProblem
from pymc_im.model.reuse import reused_outcomes
from pymc_im.model.roles import names
from pymc_im.model.supports import Interval, Transformed

FAILED_SHARE = 0.01
CAPPED_SHARE = 0.05


def model_concerns(problem: ModelProblem) -> Iterator[str]:
    roles = problem.compiled.roles
    if roles.unused:
        yield (
            f"{names(roles.unused)} feeds no likelihood, so the data say nothing about it. It is "
            "left out of the result, with the Deterministics that use it. Remove it, or connect "
            "it to an observed variable."
        )
    yield from reused_outcomes(problem.observed_values, roles.boundary)


def refit_concerns(simulation: Simulation, problem: ModelProblem) -> Iterator[str]:
    if simulation.failed > FAILED_SHARE * simulation.replicates:
        yield (
            f"{simulation.failed:,} of {simulation.replicates:,} refits of simulated "
            f"{problem.data_names} failed. Each counts in favour of the parameter value, so the "
            "result is conservative: intervals are too wide. Simplify or rescale the model, or "
            "bound parameters at which it overflows."
        )


def fit_concerns(inference: Inference, problem: ModelProblem, audited: bool) -> Iterator[str]:
    found, labels = inference.found, np.array(problem.labels)
    if not inference.converged:
        yield (
            f"The search for the maximum over {listed(labels)} did not converge, so the estimate "
            "and the contours may be wrong. Pass `initvals` near the maximum, or reparametrise "
            "the model."
        )
    # The round trip folds the copies of an angle into one.
    chart, space = found.surface.chart, problem.space
    peaks = np.concatenate([found.centre[None], found.twins.reshape(-1, found.dimension)])
    peaks = space.coordinates(space.natural(chart.to_z(peaks)))
    differing = np.any(np.abs(chart.from_z(peaks) - chart.from_z(peaks[0])) > found.scale, axis=0)
    if differing.any():
        yield (
            f"The likelihood has several equally high peaks in {listed(labels[differing])}, as "
            "when labels or signs can be swapped. The result describes one of them. Choose it "
            "with an ordered or positive prior."
        )
    mismatch = simulator_mismatch(found) if audited else []
    if mismatch:
        yield (
            f"The simulator of {problem.data_names} disagrees with its logp: on simulated data, "
            f"the score of {listed(mismatch)} does not have the mean and variance of a true "
            "likelihood. The result is calibrated for the simulator, so it is wrong if that is. "
            "Make `random` and `logp` describe the same distribution, and remove any weights."
        )
    yield from inference.approximation.concerns
    yield from refit_concerns(inference.simulation, problem)


def range_concerns(
    found: Estimate,
    problem: ModelProblem,
    marginals: Sequence[tuple[Element, Marginal]],
    alpha: float,
    capped: Array,
) -> Iterator[str]:
    """Report infinite estimates and intervals, and intervals that a prior's bound cuts short."""
    labels, space = np.array(problem.labels), problem.space
    at_edge = found.surface.chart.to_z_limit(found.centre[None])
    infinite = [name for name, value in space.natural(at_edge).items() if np.isinf(value).any()]
    runaway = list(labels[found.runaway]) + [
        label
        for b in space.blocks
        if b.name in infinite
        for label in labels[b.place][np.isinf(at_edge[0, b.place])]
    ]
    unbounded = [e.label for e, marginal in marginals if np.isinf(marginal.interval(alpha)).any()]
    advice = "Draws are capped at finite values, so read intervals from pim.summary instead."
    if runaway:
        yield (
            f"The estimate of {listed(runaway)} is infinite: the likelihood keeps rising as it "
            "grows, as under separation or when the data favour a limiting model. The reported "
            f"estimate is a finite stand-in, and the interval is open on that side. {advice} More "
            "data or a simpler model would bound it."
        )
    elif unbounded:
        yield f"The data do not bound {listed(unbounded)}: an interval's end is infinite. {advice}"
    elif capped.mean() > CAPPED_SHARE and not marginals:
        yield f"The data do not bound {listed(labels)} in some direction. {advice}"
    yield from _bound_concerns(found, problem, marginals, alpha)


def _bound_concerns(
    found: Estimate,
    problem: ModelProblem,
    marginals: Sequence[tuple[Element, Marginal]],
    alpha: float,
) -> Iterator[str]:
    chart, space = found.surface.chart, problem.space
    point = {
        name: value[0] for name, value in space.natural(chart.to_z(found.centre[None])).items()
    }
    at_edge = space.natural(chart.to_z_limit(found.centre[None]))
    intervals = {(e.variable, e.index): marginal.interval(alpha) for e, marginal in marginals}
    for block in space.blocks:
        support = block.support
        reached = [
            np.abs(ends).max() for (name, _), ends in intervals.items() if name == block.name
        ]
        is_angle = isinstance(support, Transformed) and support.transform.name == "circular"
        if is_angle and max(reached, default=0) > np.pi - 0.01:
            yield (
                f"The interval of the angle {block.name} reaches ±π and goes on from the other "
                "end, which is not shown. Rotate the data so that the estimate is near zero."
            )
        if not (isinstance(support, Interval) and support.chosen):
            continue
        for index in range(support.lower.size):
            ends = intervals.get((block.name, index), (at_edge[block.name].flat[index],) * 2)
            for end, bound, outward in zip(
                ends, (support.lower.flat[index], support.upper.flat[index]), (-1, 1), strict=True
            ):
                if not (np.isfinite(bound) and np.isclose(end, bound, rtol=1e-9, atol=1e-12)):
                    continue
                if bound == 0 and problem.compiled.roles.latent:
                    continue  # the scale of a random effect, whose sign means nothing
                beyond = np.array(point[block.name])
                beyond.flat[index] = bound + outward * 1e-6 * (
                    abs(bound) + abs(beyond.flat[index] - bound) + 1e-3
                )
                if problem.is_possible({**point, block.name: beyond}):
                    yield (
                        f"The prior's bound at {bound:g} cuts short the interval of "
                        f"{problem.labels[block.place][index]}. A prior's support is kept, so the "
                        "result assumes that the bound is true. If it was only meant to be vague, "
                        "use a prior without it."
                    )
