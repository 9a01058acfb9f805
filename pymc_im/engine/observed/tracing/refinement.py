"""Where a path needs more nodes: beyond a plausible end, and wherever a cubic would miss it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import PchipInterpolator

from pymc_im.arrays import Array
from pymc_im.engine.observed.tracing.path import (
    FIRST_STEP,
    GREATEST_BEND,
    MAX_ROOT,
    NEAR_THE_TOP,
    WIDEST_STEP,
    Path,
)
from pymc_im.engine.observed.tracing.sides import LEVEL, is_open
from pymc_im.engine.optimisers.base import Status

MOST_NODES = 500  # a smooth profile needs about 30; this bounds the cost of one with many peaks
USUAL_ROOTS = 1.645, 1.96  # the ends of the 90% and 95% intervals
AT_THE_END = 4e-3  # each gets a node within this of its root
AT_A_BOUNDARY = 1e-5  # the narrowest gap at a support boundary, as a share of the way from the peak
BETWEEN_NODES = 1e-4  # the narrowest between checked nodes
AT_A_FAILURE = 2e-2  # the narrowest beside a failure, which is not worth locating closely
END_POINTS = 130  # at which an interval's end is read from the cubic
LEAST_DISTANCE = 0.1  # spreads that the way from the peak counts as, at least
LEAST_SIZE = 1e-4  # spreads that a level's size counts as, at least
LOOSE_FROM = 0.55  # tolerances have doubled at this share of the greatest root: a contour of 0.004
LOOSENING = 6  # the power by which they grow
NEAR_GROWTH = np.array([0.3, 0.8, 2])  # a plausible side grows by these multiples of its length
FAR = 30  # spreads, beyond which it grows faster
FAR_GROWTH = np.array([2, 9])  # the multiples then
LOG_STEP = 2.0  # a logarithm grows by this near the peak, since it overflows sooner
LOG_GROWTH = 0.25  # and by this share of its length further out
STUCK = 4  # a side whose last so many fits have failed is left in doubt
CLIFF = 3  # a gap that rises this many times too much may hold a jump
CLIFF_SHARES = 0.125, 0.25, 0.75, 0.875  # the further places at which it is split
WIDE = 4  # a gap this many times as wide as its level is also split at the geometric mean
TURN_STEP = 10  # times the tolerance: how much the root may change beside a turn
KINK_STEP = 8  # the same beside a kink
STENCIL = 5  # nodes whose cubic shows a kink at the middle one
AROUND = [0, 1, 3, 4]  # those that it goes through
BRIEF_STEP = 1.1  # the root's greatest change over a straight gap, where fits are costly
BRIEF_NODES = np.array([0.8, 1.645, 2.6, 3.6, 4.6])  # the first ones there, in spreads


def looseness(roots: Array, max_root: float) -> Array:
    """Return the factor on every tolerance. It grows in the tail, which decides little."""
    return 1 + (np.minimum(roots, max_root) / (LOOSE_FROM * max(max_root, MAX_ROOT))) ** LOOSENING


def wanted(path: Path, top: float, max_root: float, is_brief: bool) -> Array:
    """Return the levels at which nodes are needed next."""
    if len(path.levels) == 1:
        steps = np.r_[FIRST_STEP / 2, np.arange(FIRST_STEP, max_root + WIDEST_STEP, FIRST_STEP)]
        steps = path.spread * (BRIEF_NODES if is_brief else steps)
        levels = path.origin + np.r_[-steps, steps]
    elif len(path.levels) < MOST_NODES:
        further = (_extensions(path, sign, top, max_root) for sign in (-1, 1))
        levels = np.r_[*further, _gaps(path, top, max_root, is_brief)]
    else:
        return np.empty(0)
    levels = np.r_[levels, _usual_ends(path, top, BRIEF_STEP if is_brief else WIDEST_STEP)]
    return np.setdiff1d(np.clip(levels, *path.limits), path.levels)


def _extensions(path: Path, sign: int, top: float, max_root: float) -> Array:
    outwards = np.arange(len(path.levels))[::sign]
    last, distance = outwards[-1], sign * (path.levels[outwards[-1]] - path.origin)
    stuck = not path.checked[outwards[-STUCK:]].any()
    if path.roots(top)[last] >= max_root or stuck or is_open(path, sign, LEVEL):
        return np.empty(0)
    distance = max(distance, path.spread)
    if path.is_log:
        steps = max(LOG_GROWTH * distance, min(distance / 2, LOG_STEP)) * np.array([1, 2])
    else:
        steps = distance * (FAR_GROWTH if distance > FAR * path.spread else NEAR_GROWTH)
    return path.levels[last] + sign * steps


def _gaps(path: Path, top: float, max_root: float, is_brief: bool) -> Array:
    """Return levels between neighbours that differ much, or between which the curve bends."""
    left, right, roots = path.levels[:-1], path.levels[1:], path.roots(top)
    signed = np.where(np.arange(len(roots)) < path.peak, -roots, roots)
    lowest, rises = np.minimum(roots[:-1], roots[1:]), np.abs(np.diff(signed))
    slack = looseness(lowest, max_root)
    matters = (lowest < max_root) & (np.maximum(roots[:-1], roots[1:]) > NEAR_THE_TOP)
    matters &= right - left > _narrowest(path, slack)
    steep = ~(rises <= np.maximum(WIDEST_STEP * np.minimum(slack, 2), BRIEF_STEP * is_brief))
    coarse = matters & (steep | _bends(path.levels, signed, GREATEST_BEND * slack))
    cliffs = matters & ~(rises <= CLIFF * WIDEST_STEP)
    wide = (left * right > 0) & (right - left > WIDE * np.minimum(np.abs(left), np.abs(right)))
    middles = (left + (right - left) / 2)[coarse]
    at_cliffs = [(left + share * (right - left))[cliffs] for share in CLIFF_SHARES]
    geometric = (np.sign(left) * np.sqrt(left * right))[coarse & wide & (not path.is_log)]
    return np.concatenate([middles, *at_cliffs, geometric])


def _bends(levels: Array, signed: Array, tolerance: Array) -> Array:
    """Mark the gaps in which a cubic through the nodes is not to be trusted."""
    known = np.isfinite(signed)
    if known.sum() <= 2:
        return np.zeros(len(tolerance), bool)
    cubic = PchipInterpolator(levels[known], signed[known])((levels[:-1] + levels[1:]) / 2)
    bent = np.abs(cubic - (signed[:-1] + signed[1:]) / 2) > tolerance
    bent |= _turns(signed) & (np.abs(np.diff(signed)) > TURN_STEP * tolerance)
    return bent | _has_kink(levels, signed, tolerance)


def _narrowest(path: Path, slack: Array) -> Array:
    """Return the width below which each gap is left alone."""
    finest = np.where(path.checked, BETWEEN_NODES, AT_A_FAILURE)
    at_boundary = path.nodes.status == Status.INVALID
    share = np.where(
        at_boundary[:-1] | at_boundary[1:], AT_A_BOUNDARY, np.maximum(finest[:-1], finest[1:])
    )
    distances, sizes = np.abs(path.levels - path.origin), np.abs(path.levels)
    scales = np.maximum(np.minimum(distances[:-1], distances[1:]), LEAST_DISTANCE * path.spread)
    if not path.is_log:
        # From far out on a ridge, all that happens may be close to zero.
        sizes = np.maximum(np.minimum(sizes[:-1], sizes[1:]), LEAST_SIZE * path.spread)
        scales = np.minimum(scales, sizes)
    return np.minimum(share * slack**2, 1 / 2) * scales


def _usual_ends(path: Path, top: float, widest: float) -> Array:
    """Return the ends of the large-sample intervals that have no node of their own yet."""
    roots = path.roots(top)
    known = path.checked & np.isfinite(roots)
    levels, roots = path.levels[known], roots[known]
    if len(levels) <= 2:
        return np.empty(0)
    cubic, ends = PchipInterpolator(levels, roots), []
    for root in USUAL_ROOTS:
        gaps = roots - root
        is_far = np.minimum(np.abs(gaps[:-1]), np.abs(gaps[1:])) > AT_THE_END
        crossed = (gaps[:-1] * gaps[1:] < 0) & is_far
        # A jump is for `_gaps` to locate.
        for left in np.flatnonzero(crossed & (np.abs(np.diff(roots)) <= widest)):
            between = np.linspace(levels[left], levels[left + 1], END_POINTS)[1:-1]
            narrowest = AT_THE_END * min(path.spread, abs(levels[left]))
            wide = levels[left + 1] - levels[left] > narrowest
            ends += [between[np.argmin(np.abs(cubic(between) - root))]] * bool(wide)
    return np.array(ends)


def _turns(signed: Array) -> Array:
    """Mark the gaps beside a lower peak or a valley, which a monotone cubic would cut off."""
    slopes = np.nan_to_num(np.diff(signed), nan=0)
    turn = slopes[:-1] * slopes[1:] < 0
    return np.r_[turn, False] | np.r_[False, turn]


def give_up(path: Path, top: float, is_brief: bool) -> None:
    """Uncheck the lower node beside each jump that tracing has left unexplained."""
    roots = path.roots(top)
    gaps = np.unique(np.searchsorted(path.levels, _gaps(path, top, path.max_root, is_brief))) - 1
    gaps = gaps[(gaps >= 0) & (gaps < len(roots) - 1)]
    gaps = gaps[np.abs(np.diff(roots))[gaps] > WIDEST_STEP]
    lower = gaps + (roots[gaps + 1] > roots[gaps])
    path.nodes.status[lower[path.checked[lower]]] = Status.EXHAUSTED


def _has_kink(levels: Array, roots: Array, tolerance: Array) -> Array:
    """Mark the long gaps beside a node that a cubic through its four neighbours misses."""
    misses = np.zeros(len(levels))
    if len(levels) >= STENCIL:
        x, y = (sliding_window_view(array, STENCIL)[:, AROUND] for array in (levels, roots))
        x = x - levels[2:-2, None]
        ratios = x[:, None, :] / (x[:, None, :] - x[:, :, None])
        weights = np.where(np.eye(len(AROUND), dtype=bool), 1, ratios).prod(axis=2)
        # Uneven nodes magnify every error, by about the weights' total.
        errors = np.abs(np.sum(weights * y, axis=1) - roots[2:-2])
        misses[2:-2] = errors / np.abs(weights).sum(axis=1)
    misses = np.nan_to_num(misses, nan=0, posinf=0)
    long = np.abs(np.diff(roots)) > KINK_STEP * tolerance
    return long & (np.maximum(misses[:-1], misses[1:]) > tolerance / 2)
