"""Word the reasons why an estimate or the end of an interval needs care."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.geometry.surface import CAP_STRAIN
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.estimation import STAND_IN
from pymc_im.engine.observed.identification import agree_in_pairs, is_identified
from pymc_im.errors import listed
from pymc_im.expressions.features import Element
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.labels import names
from pymc_im.model.supports import Interval, Transformed
from pymc_im.upstream.names import Transforms

CAPPED_SHARE = 0.05  # of capped draws, which shows an open direction where there are no marginals
AT_THE_TOP = 0.96  # a contour above this at an infinite end puts the estimate there
AT_THE_CUT = 0.01  # an end this close to ±π is at it
ON_BOUND = 1e-9, 1e-12  # relative and absolute tolerances for an end on a prior's bound
STEP_BEYOND = 1e-6  # the share of a bound's size by which the likelihood is tried past it
LEAST_SIZE = 1e-3  # that of a bound at zero


def range_concerns(
    estimate: Estimate,
    linked: LinkedModel,
    marginals: Sequence[tuple[Element, Marginal]],
    alpha: float,
    capped: Array,
) -> Iterator[str]:
    """Report infinite estimates and intervals, and intervals that a prior's bound cuts short."""
    if linked.problem.coordinates.equivalents is not None:
        yield _redundancy_concern(linked)
        marginals = [pair for pair in marginals if is_identified(linked.problem, pair[0])]
    labels = np.array(linked.problem.labels)
    infinite = _infinite_estimates(estimate, linked, marginals)
    unbounded = [
        element.label
        for element, marginal in marginals
        for name, end in zip(("lower", "upper"), marginal.interval(alpha), strict=True)
        if np.isinf(end) and name not in marginal.unverified(alpha)
    ]
    advice = "Draws are capped at finite values, so read intervals from pim.summary instead."
    if infinite:
        yield (
            f"The estimate of {listed(infinite)} is infinite: the likelihood keeps rising as it "
            "grows, as under separation or when the data favour a limiting model. The reported "
            f"estimate is a finite stand-in, and the interval is open on that side. {advice} More "
            "data or a simpler model would bound it."
        )
    elif unbounded:
        yield f"The data do not bound {listed(unbounded)}: an interval's end is infinite. {advice}"
    elif capped.mean() > CAPPED_SHARE and not marginals:
        yield f"The data do not bound {listed(labels)} in some direction. {advice}"
    labelled = [(e.label, marginal) for e, marginal in marginals]
    if _leans_on_cap(estimate, linked, alpha):
        yield _cap_concern(linked, labelled, alpha)
    else:
        yield from end_concerns(labelled, alpha)
    yield from _bound_concerns(estimate, linked, marginals, alpha)


def _unidentified(linked: LinkedModel) -> list[str]:
    if linked.problem.coordinates.equivalents is None:
        return []
    first, second = map(linked.space.natural, linked.problem.coordinates.equivalents)
    found: list[str] = []
    for block in linked.space.blocks:
        differs = ~agree_in_pairs(first[block.name], second[block.name]).ravel()
        labels = linked.whole_labels[block.place]
        is_elementwise = len(labels) == len(differs)
        found += compress(labels, differs) if is_elementwise else labels[: int(differs.any())]
    return found


def _redundancy_concern(linked: LinkedModel) -> str:
    labels = listed(_unidentified(linked))
    return (
        f"The data do not identify {labels}: the likelihood is flat along a combination of them, "
        "which only the prior would settle. Each gets its whole support, and its estimate and "
        "draws are arbitrary. Whatever the data do identify, such as a contrast or a prediction, "
        "is calibrated as usual. If some of them are random effects, say so with "
        "pim.declare(latent=[...])."
    )


def _infinite_estimates(
    estimate: Estimate, linked: LinkedModel, marginals: Sequence[tuple[Element, Marginal]]
) -> list[str]:
    """Name the parameters whose estimate is infinite on their own scale."""
    space, z = linked.space, estimate.chart.to_z_limit(estimate.mle[None])[0]
    near = estimate.z[None][0]
    blocks = {block.name for block in space.blocks}
    own = {e.label: m for e, m in marginals if e.variable in blocks}
    infinite = [
        label
        for label, m in own.items()
        if estimate.infinite.any() or np.isinf(z).any()
        if np.any(np.isinf(m.limits) & (m.contour[[0, -1]] > AT_THE_TOP) & ~m.doubtful[[0, -1]])
    ]
    # Without a marginal, a coordinate that runs away is followed to its end alone.
    plausible = estimate.survey.maxima.known_points
    tops = plausible.points[plausible.values > estimate.max_log_likelihood - STAND_IN**2]
    for j in np.flatnonzero(estimate.infinite | np.isinf(z)):
        outward = z[j] if np.isinf(z[j]) else max(tops[:, j] - near[j], key=abs, default=near[j])
        end = np.where(np.arange(len(z)) == j, np.copysign(np.inf, outward), near)
        if linked.problem.labels[j] not in own and any(
            np.isinf(v).any() for v in space.natural(end[None]).values()
        ):
            infinite.append(linked.problem.labels[j])
    unidentified = set(_unidentified(linked))
    return [label for label in infinite if label not in unidentified]


def unverified_bound(subject: str) -> str:
    return (
        f"The likelihood's maximum could not be verified for {subject}, so a bound was used in "
        "its place. Possibilities may be too high, necessities too low, and expectations too far "
        "apart. Rescale or reparametrise the model."
    )


def _unverified(marginals: Sequence[tuple[str, Marginal]], alpha: float) -> str:
    return listed(f"the {e} end of {label}" for label, m in marginals for e in m.unverified(alpha))


def end_concerns(marginals: Sequence[tuple[str, Marginal]], alpha: float) -> Iterator[str]:
    if ends := _unverified(marginals, alpha):
        yield unverified_ends(ends)
    noisy = listed(
        f"the {end} end of {label}"
        for label, marginal in marginals
        for end in compress(("lower", "upper"), marginal.unsteady[0])
    )
    if noisy:
        yield (
            f"Another seed would move {noisy} by more than a twentieth of a standard error. Each "
            "such end was moved outwards by its Monte Carlo error, which pim.summary gives with "
            "`mc_error=True`. Raise `replicates` for a steadier one."
        )


def level_concerns(marginals: Sequence[tuple[str, Marginal]], alpha: float) -> Iterator[str]:
    if rough := listed(label for label, marginal in marginals if alpha < marginal.resolution):
        yield (
            f"A level of {alpha:.2g} is beyond what the fit resolves for {rough}, so the ends are "
            "extrapolated, and have no guarantee. Pass `model=` if you have not, or fit with "
            "more `replicates`."
        )


def _leans_on_cap(estimate: Estimate, linked: LinkedModel, alpha: float) -> bool:
    if not linked.problem.traits.has_caps:
        return False
    known = estimate.known_points
    plausible = known[estimate.statistic(known) < chdtri(1, alpha) + CAP_STRAIN]
    return bool(estimate.surface.is_cut_short(plausible).any())


def _cap_concern(
    linked: LinkedModel, marginals: Sequence[tuple[str, Marginal]], alpha: float
) -> str:
    capped, ends = linked.compiled.discrete.capped, _unverified(marginals, alpha)
    return (
        f"The data allow {names(capped)} to pass {min(capped.values()):,}, where its sum stops. "
        "Nothing beyond is ruled out, and an estimate near there is only a stand-in. "
        f"{f'So {ends} went outwards, and may be too wide. ' * bool(ends)}More data would bound "
        "it. Or ask for what the data do measure, such as a rate times a chance of detection."
    )


def unverified_ends(which: str) -> str:
    return (
        f"The likelihood's maximum could not be verified at {which}. Each such end was moved "
        "outwards, to where a fit was verified or to the edge of the support, so the interval may "
        "be too wide. Rescale or reparametrise the model, or bound the parameter where the "
        "likelihood is unbounded or overflows."
    )


def _bound_concerns(
    estimate: Estimate,
    linked: LinkedModel,
    marginals: Sequence[tuple[Element, Marginal]],
    alpha: float,
) -> Iterator[str]:
    chart, space = estimate.chart, linked.space
    point = {
        name: value[0] for name, value in space.natural(chart.to_z(estimate.mle[None])).items()
    }
    at_edge = space.natural(chart.to_z_limit(estimate.mle[None]))
    intervals = {(e.variable, e.index): marginal.interval(alpha) for e, marginal in marginals}
    for block in space.blocks:
        support = block.support
        reached = [
            np.abs(ends).max() for (name, _), ends in intervals.items() if name == block.name
        ]
        is_angle = (
            isinstance(support, Transformed) and support.transform.name == Transforms.CIRCULAR
        )
        if is_angle and max(reached, default=0) > np.pi - AT_THE_CUT:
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
                if not (np.isfinite(bound) and np.isclose(end, bound, *ON_BOUND)):
                    continue
                if bound == 0 and linked.roles.latent:
                    continue  # the scale of a random effect, whose sign means nothing
                beyond = np.array(point[block.name])
                size = abs(bound) + abs(beyond.flat[index] - bound) + LEAST_SIZE
                beyond.flat[index] = bound + outward * STEP_BEYOND * size
                moved = {**point, block.name: beyond}
                lost = linked.possible_terms(point) > linked.possible_terms(moved)
                if not lost.any():
                    yield (
                        f"The prior's bound at {bound:g} cuts short the interval of "
                        f"{linked.whole_labels[block.place][index]}. A prior's support is kept, "
                        "so the result assumes that the bound is true. If it was only meant to be "
                        "vague, use a prior without it."
                    )
