"""Choose where along a profile to simulate: the heart of a profile interval's calibration.

The contour at a level of the feature is the chance that the profile statistic, for data simulated
there, is at least the observed one (Cella and Martin, Section 5.1). A *design point* is one level
at which that distribution has been simulated. A *position* is a level's signed distance from the
estimate: the total change of the observed root statistic on the way. With one peak it is that root,
and Wilks's 90% interval runs from -1.645 to 1.645.

1. Put a design point at each end of Wilks's interval.
2. If the estimate is regular and the two distributions agree, pool them, and stop.
3. If not, add design points nearer in and further out, and then at the ends of the calibrated
   interval, until each end has one close by. The distributions are blended in between.
4. If the distribution changes so fast that no end is found that way, or there is a penalty, measure
   the contour point by point, outwards until it has died away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.bootstrap import ParametricBootstrap
from pymc_im.engine.calibration.marginals import cut_ends, profile_contour
from pymc_im.engine.calibration.nuisance import Choice, NullSample, chosen
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution, can_pool
from pymc_im.engine.observed.profile import Profile
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.simulation import Procedure

SMALLEST_CONTOUR = 2e-4  # the profile is traced until its contour is this low
LARGEST_ROOT = 60.0  # the root statistic beyond which it is never traced
MOST_PEAKS = 12  # lower peaks with a design point, which bounds their cost

ATOMIC_REACH = 0.01  # with atoms, a design point must be this close to an end, and so on it
ATOMIC_END_FACTOR = 2  # times the replicates there, since jumps make an end sensitive to noise
PRECISE_SHARE = 0.8  # design points that are worth this share of the replicates can serve an end
DOUBTED_SHARE = 6  # a leader that is sure costs a sample less than this factor of its worth

FAR_POSITION = 3  # the costly step 4 needs a design point this far out: twice Wilks's end
POINTWISE_SHARE = 3  # step 4's design points have this many times fewer replicates, being many
FIRST_RADII = np.array([0.3, 0.6, 0.9, 1.25, 2.1, 2.6, 3.1])  # Wilks's end has its own already
GROWTH = np.array([1.15, 1.32, 1.52])  # later radii are 15% apart, as those last few are
ROOT_MARGIN = 1.2  # the profile is traced this factor beyond them
REACHED = 0.99  # a side that falls short of this share of the last radius has ended
DEAD_CONTOUR = 0.004  # a contour has died away below this, past the 99% interval
DEAD_COUNT = 3  # with so few exceedances, a contour cannot be told from zero
FALL_ERRORS = 2  # over the root of the replicates: the noise allowed in a gap's fall
HALVINGS = 3  # of a steep gap, at most
FINAL_ROUNDS = 2  # the ends then get all the replicates, and again after those have moved them


def grid_bootstrap(
    profile: Profile, sampler: ParametricBootstrap, replicates: int
) -> Procedure[tuple[Profile, NullDistribution, list[DesignPoint]]]:
    """Return the profile, traced as far as needed, its null distribution, and the design."""
    wilks, problem = NullDistribution.chi_square(1), sampler.estimate.problem
    ends = cut_ends(profile, wilks, sampler.alpha) if replicates else np.empty(0)
    design = yield from design_at(profile, sampler, ends, replicates)
    if not design:
        return (traced_far_enough(profile, wilks) if replicates else profile), wilks, []
    profile, design, null = yield from _try_pooling(profile, sampler, design, replicates)
    if problem.penalty:
        profile, design = yield from _point_by_point(profile, sampler, design, replicates)
    elif null is not None:
        return profile, null, design
    else:
        design = yield from _close_in_on_ends(profile, sampler, design, replicates)
        if _ends_run_ahead(design, sampler.alpha) and not len(profile.lower_peaks):
            profile, design = yield from _point_by_point(profile, sampler, design, replicates)
    null = _blended(design)
    return traced_far_enough(profile, null), null, design


def design_at(
    profile: Profile,
    sampler: ParametricBootstrap,
    positions: Array,
    size: int | Array,
    known: Sequence[DesignPoint] = (),
    pointwise: bool = False,
) -> Procedure[list[DesignPoint]]:
    """Return the `known` design points, then new ones at these positions, each judged by all."""
    if not len(positions):
        return list(known)
    points, observed = profile.solve(np.interp(positions, profile.positions, profile.levels))
    valid, simulated = np.isfinite(observed), [point for point in known if point.source]
    if not valid.any():
        return list(known)
    like = [_nearest(simulated, place).source if simulated else None for place in positions[valid]]
    pools = yield from sampler.pools(points[valid], np.broadcast_to(size, len(valid))[valid], like)
    rows = zip(positions[valid, None], pools, observed[valid], strict=True)
    design = [
        *known,
        *(NullSample(pool).at(x, t, -np.sign(x[0]), pointwise) for x, pool, t in rows),
    ]
    return [_judged(point, design) if point.source else point for point in design]


def _judged(point: DesignPoint, design: list[DesignPoint]) -> DesignPoint:
    """Choose a design point's nuisance value, with the evidence of its neighbours."""
    design = [own for own in design if own.source]
    gaps = np.array([own.position[0] for own in design]) - point.position[0]
    closeness = np.exp(-((gaps / OPTIONS.shared_evidence) ** 2) / 2)
    choices = chosen([own.source.pool for own in design], closeness)
    pool = point.source.pool
    for side, own in chosen([pool], np.ones(1)).items():
        if pool.refutes(side, choices.get(side, Choice()), own):
            choices[side] = own
    if choices == point.source.choices:
        return point
    sample = NullSample(pool, choices)
    return sample.at(point.position, point.observed, point.sign, point.pointwise)


def traced_far_enough(profile: Profile, null: NullDistribution) -> Profile:
    """Extend the profile if the contour is still visible at its ends."""
    factor = null.xi(profile.positions[[0, -1], None], SMALLEST_CONTOUR).max()
    max_root = np.fmin(factor * np.sqrt(chdtri(1, SMALLEST_CONTOUR)), LARGEST_ROOT)
    return profile if max_root <= profile.max_root else profile.extended(max_root)


def _try_pooling(
    profile: Profile, sampler: ParametricBootstrap, design: list[DesignPoint], replicates: int
) -> Procedure[tuple[Profile, list[DesignPoint], NullDistribution | None]]:
    """Step 2. The distribution is None unless one serves the whole profile."""
    # A sample in doubt about its nuisance is worth so little that it would agree with any other.
    doubted = [a.position[0] for a in design if DOUBTED_SHARE * len(a.statistics) < replicates]
    design = yield from design_at(profile, sampler, np.array(doubted), replicates // 2, design)
    estimate, agreed = sampler.estimate, can_pool(design)
    null = NullDistribution.from_design(design, 1, agreed)
    profile = traced_far_enough(profile, null)
    # One design point cannot show that the distribution is constant, and an edge or another peak
    # changes it.
    agreed &= (
        _has_both_sides(design) and estimate.regular and not len(_visible_peaks(profile, null))
    )
    ends = cut_ends(profile, null, sampler.alpha)
    if agreed and not estimate.problem.penalty and not worth_near(ends, design).all():
        # By symmetry two sides can agree on a distribution that still changes on the way out.
        design = yield from design_at(profile, sampler, ends, replicates, design)
        agreed = can_pool(design)
        null = NullDistribution.from_design(design, 1, agreed)
        profile = traced_far_enough(profile, null)
    return profile, design, null if agreed else None


def _close_in_on_ends(
    profile: Profile, sampler: ParametricBootstrap, design: list[DesignPoint], replicates: int
) -> Procedure[list[DesignPoint]]:
    """Step 3."""
    atomic = any(point.has_atoms for point in design)
    radii = np.array([OPTIONS.inner_root, OPTIONS.outer_root])
    if atomic:
        radii = np.arange(OPTIONS.atom_spacing, FIRST_RADII[-1], OPTIONS.atom_spacing)
    peaks = _visible_peaks(profile, _blended(design))
    # An edge in another coordinate may change this distribution no more than the ends can tell.
    is_steady = sampler.estimate.regular or _has_both_sides(design) and can_pool(design)
    is_gentle = is_steady and not atomic and not len(peaks)
    places = profile.within(np.r_[-radii, radii, peaks])
    size = -(-replicates // (OPTIONS.guiding_share * (1 + is_gentle)))
    design = yield from design_at(profile, sampler, places, size, design)
    for _ in range(OPTIONS.end_rounds):
        atomic = any(point.has_atoms for point in design)
        ends = cut_ends(profile, _blended(design), sampler.alpha)
        reach = ATOMIC_REACH if atomic else OPTIONS.reach
        ends = ends[worth_near(ends, design, reach) < PRECISE_SHARE * replicates]
        if not ends.size:
            break
        count = replicates * (ATOMIC_END_FACTOR if atomic else 1)
        design = yield from design_at(profile, sampler, ends, count, design)
    if not atomic and not can_pool(design):
        ends = cut_ends(profile, _blended(design), sampler.alpha / OPTIONS.wider_cut)
        ends = ends[(not is_gentle) | (np.abs(ends) > OPTIONS.outer_root)]
        ends, size = ends[worth_near(ends, design) == 0], -(-replicates // OPTIONS.guiding_share)
        design = yield from design_at(profile, sampler, ends, size, design)
    return design


def _ends_run_ahead(design: list[DesignPoint], alpha: float) -> bool:
    """Whether the outermost design points, though far out, are still well inside the cut."""
    error = np.sqrt(alpha * (1 - alpha) / len(design[-1].statistics))
    return any(
        point.contour > OPTIONS.ahead_factor * alpha + OPTIONS.ahead_errors * error
        for point in _outermost(design, (-1, 1))
        if abs(point.position[0]) > FAR_POSITION and not point.has_atoms
    )


def _point_by_point(
    profile: Profile, sampler: ParametricBootstrap, design: list[DesignPoint], replicates: int
) -> Procedure[tuple[Profile, list[DesignPoint]]]:
    """Step 4: go outwards on each side, fill in steep falls, then settle the ends twice."""
    design = [replace(point, pointwise=True) for point in design]
    radii, sides, size = FIRST_RADII, [-1, 1], -(-replicates // POINTWISE_SHARE)
    while sides and radii[0] < LARGEST_ROOT:
        if ROOT_MARGIN * radii[-1] > profile.max_root:
            profile = profile.extended(ROOT_MARGIN * radii[-1])
        places = profile.within(np.outer(sides, radii).ravel())
        design = yield from design_at(profile, sampler, places, size, design, pointwise=True)
        sides = [
            side
            for side, last in zip(sides, _outermost(design, sides), strict=True)
            if last.contour > max(DEAD_CONTOUR, DEAD_COUNT / size)
            and abs(last.position[0]) > REACHED * radii[-1]
        ]
        radii = radii[-1] * GROWTH
    design.append(DesignPoint(np.zeros(1), np.zeros(OPTIONS.peak_weight * replicates), 0.0, True))
    for _ in range(HALVINGS):
        places, heights = np.array(sorted((a.position[0], a.contour) for a in design)).T
        steep = np.abs(np.diff(heights)) > OPTIONS.steep_fall + FALL_ERRORS / np.sqrt(size)
        middles = (places[1:] + places[:-1])[steep] / 2
        design = yield from design_at(profile, sampler, middles, size, design, pointwise=True)
    for _ in range(FINAL_ROUNDS):
        ends = cut_ends(profile, _blended(design), sampler.alpha)
        design = yield from design_at(profile, sampler, ends, replicates, design, pointwise=True)
    return profile, design


def _has_both_sides(design: list[DesignPoint]) -> bool:
    return len({point.sign for point in design}) == 2


def _blended(design: list[DesignPoint]) -> NullDistribution:
    return NullDistribution.from_design(design, 1, pool=False)


def _outermost(design: list[DesignPoint], sides: Sequence[int]) -> list[DesignPoint]:
    places = np.array([point.position[0] for point in design])
    return [design[np.argmax(side * places)] for side in sides]


def _nearest(design: Sequence[DesignPoint], position: float) -> DesignPoint:
    return min(design, key=lambda point: abs(point.position[0] - position))


def worth_near(positions: Array, design: list[DesignPoint], reach: float = OPTIONS.reach) -> Array:
    is_near = np.abs(positions[:, None] - [point.position[0] for point in design]) <= reach
    # A doubt about the nuisance can take most of a point's worth, and is not chased for long.
    asked = [point.source.pool.search.request.size / 2 if point.source else 0 for point in design]
    return is_near @ np.maximum([len(point.statistics) for point in design], asked)


def _visible_peaks(profile: Profile, null: NullDistribution) -> Array:
    """Return the positions of the lower peaks that need a design point, the highest first."""
    peaks = profile.lower_peaks
    heights = profile_contour(profile, null)[peaks]
    count = min(np.count_nonzero(heights > OPTIONS.visible_peak), MOST_PEAKS)
    return profile.positions[peaks[np.argsort(-heights)[:count]]]
