"""The Choquet integral of a feature under the joint contour."""

from collections.abc import Callable

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.observed.probing import COMPARED_AT, probe_points
from pymc_im.inference.front import IM, Bound, Integrand
from pymc_im.inference.supremum import Geometry
from pymc_im.inference.verified import Supremum

NEGLIGIBLE = 1e-7  # values less possible than this are left out of the integral
HORIZON = 1e7  # a feature that is still possible this many spreads out has an infinite expectation
GREATEST_AREA = 4e-4  # of a step of the integral, in spreads
FAR_TAIL = 1e-4  # below this level the contour is extrapolated, and should decide nothing
TAIL_SHARE = 0.05  # of the area, which that tail may give
LEAST_AREA = 0.1  # a smaller one counts as this
FIRST_STEPS = np.r_[np.linspace(0.125, 4, 32), 6, 9]  # where the integrand is read first
HAIR = 1e-9  # it is also read this share to each side of a jump
GROWTH = np.array([2, 5, 20, 100])  # the factors by which a round goes on
MOST_SPLITS = 8  # of a step in one round
ROUNDS = 16  # at most
PLATEAU_START = 500  # spreads out, from which the integrand may be on a plateau
PLATEAU_FACTOR = 20  # the factor in distance over which it is watched
PLATEAU_SHARE = 0.98  # of its height, which a plateau keeps


def choquet_integral(im: IM, integrand: Integrand, side: int) -> Bound:
    """Integrate the possibility that the feature is beyond t, outwards from the peak."""
    (differences, pieces), estimate = integrand.pieces(), im.approximation.estimate
    feature = integrand.feature
    features = [*differences, *(piece for _, piece in pieces)]
    probes = estimate.chart.to_z(probe_points(estimate, COMPARED_AT))
    geometry = Geometry(im.approximation, features)
    cells = [
        (len(differences) + number, bounds)
        for number, (condition, _) in enumerate(pieces)
        for bounds in geometry.bounds(condition)
    ]
    chart, centre = estimate.chart, geometry.estimate.mle[None]
    at_edge, near_edge = feature(chart.to_z_limit(centre))[0], feature(chart.to_z(centre))[0]
    origin = at_edge if np.isfinite(at_edge) else near_edge
    if not np.isfinite(origin):
        return Bound(np.nan)
    seen = np.concatenate([piece(probes) for _, piece in pieces])
    changes = np.abs(seen - origin)[np.isfinite(seen) & (seen != origin)]
    if not changes.size and len(pieces) == 1 and not geometry.may_move(len(features) - 1):
        return Bound(float(origin))
    spread = float(np.median(changes)) if changes.size else 1.0
    supremum = Supremum(im.approximation)

    def beyond(steps: Array) -> Array:
        ranges = [
            (origin + t, np.inf) if side > 0 else (-np.inf, origin - t) for t in spread * steps
        ]
        rows = [{**bounds, number: ends} for ends in ranges for number, bounds in cells]
        heights = supremum(geometry.regions(rows), tries=2)
        return heights.reshape(len(steps), -1).max(axis=1)

    # A constant piece is a step, which is cheaper to name than to find.
    levels = [p(probes) for _, p in pieces]
    jumps = np.array([side * (v[0] - origin) / spread for v in levels if np.ptp(v) == 0])
    steps, heights = _trace(beyond, np.outer(jumps, [1 - HAIR, 1 + HAIR]).ravel())
    if heights[-1] > NEGLIGIBLE:
        return Bound(side * np.inf, supremum.doubtful)
    areas = np.diff(steps) * (heights[1:] + heights[:-1]) / 2
    is_far = areas[heights[:-1] < FAR_TAIL].sum() > TAIL_SHARE * max(areas.sum(), LEAST_AREA)
    return Bound(float(origin + side * spread * areas.sum()), supremum.doubtful, is_far)


def _trace(beyond: Callable[[Array], Array], known: Array) -> tuple[Array, Array]:
    """Tabulate a decreasing function of t >= 0, finely enough for the trapezoid rule."""
    steps, heights = np.zeros(1), np.ones(1)
    wanted = np.r_[HAIR, FIRST_STEPS, known[known > 0]]
    for _ in range(ROUNDS):
        wanted = np.setdiff1d(wanted, steps)
        if not wanted.size:
            break
        order = np.argsort(np.r_[steps, wanted])
        steps, heights = np.r_[steps, wanted][order], np.r_[heights, beyond(wanted)][order]
        # What is possible further out is possible here, which also repairs a missed optimum.
        heights = np.maximum.accumulate(heights[::-1])[::-1]
        if heights[-1] > NEGLIGIBLE:
            earlier = np.interp(steps[-1] / PLATEAU_FACTOR, steps, heights)
            if steps[-1] > PLATEAU_START and heights[-1] > PLATEAU_SHARE * earlier:
                break  # a plateau, as beside a pole
            wanted = np.minimum(steps[-1] * GROWTH, HORIZON)
            continue
        allowed = GREATEST_AREA * max(1.0, np.trapezoid(heights, steps))
        splits = np.minimum(
            np.ceil(np.sqrt(-np.diff(heights) * np.diff(steps) / allowed)), MOST_SPLITS
        )
        parts = zip(steps[:-1], steps[1:], splits.astype(int), strict=True)
        wanted = np.concatenate([np.linspace(a, b, n + 1)[1:-1] for a, b, n in parts])
    return steps, heights
