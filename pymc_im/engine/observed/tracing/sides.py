"""How each side of a path ends: closed, on a plateau, at a boundary or a spike, or in doubt."""

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.observed.tracing.path import GREATEST_BEND, RANGE_MARGIN, SAME_HEIGHT, Path
from pymc_im.engine.optimisers.base import Status
from pymc_im.engine.optimisers.spikes import EXTREME_LOG, LARGE_LOG

HORIZON = 1e8  # a side that is still plausible this many spreads out is open
LOG_HORIZON = 60.0  # the same distance in a logarithm
LEVEL_FACTOR = 8.0  # a side whose height stays level over this factor in distance is open
LEVEL_STRETCH = 4.0  # the same stretch in a logarithm
LEVEL = 3e-4  # heights within this are level
NEARLY_LEVEL = 0.03  # which is enough where nothing further out can be computed
LEVEL_ROOT = 0.01  # below the top, it is enough that the root stays within this
WIDEST_TOP = 1e4  # spreads out, where a plateau may start however large the level itself is
FURTHEST_BOUNDARY = 1e3  # spreads out, beyond which a support boundary is taken for an overflow
JUST_BEYOND = 3  # noise or a spike explains a side's end if it is among this many nodes beyond
FALL = 10 * NEARLY_LEVEL  # a plateau lies this far below what is behind it
AT_THE_TOP = 0.1  # a plateau with a lower root is the estimate's own
CALM_STEP = 5 * LEVEL_ROOT  # the root's change from a plateau's last node but one, at most
LAST_STRETCH = 1.5  # the factor in distance over which a coordinate's growth is watched
FAST_GROWTH = 3  # a logarithm that grows by this over it outruns arithmetic
LAST_MOMENT = 0.97  # half of that growth must come before this share of the way
RISE = 4 * SAME_HEIGHT  # the profile has left a valley after this, well above the fits' error
EARLIER = 3  # last nodes over which a ridge is watched
SCALING = 0.5  # a coordinate scales along it if its logarithm changes by this


def is_open(path: Path, sign: int, tolerance: float) -> bool:
    """Whether one side has reached the horizon or the feature's bound, or has levelled off."""
    known = np.flatnonzero(path.checked)[::sign]
    if not known.size:
        return False
    last = path.levels[known[-1]]
    if sign * (path.bounds[int(sign > 0)] - last) < 2 * RANGE_MARGIN * path.spread:
        return True
    if sign * (last - path.origin) >= (LOG_HORIZON if path.is_log else HORIZON * path.spread):
        return True
    return _fades(path, known, sign, tolerance) or _levels_off(path, known, sign, tolerance)


def _fades(path: Path, known: Array, sign: int, tolerance: float) -> bool:
    """Whether a side is level over its last stretch before rounding swamps the likelihood."""
    beyond = path.nodes.status[known[-1] :: sign][1 : 1 + JUST_BEYOND]
    last = path.levels[known[-1]]
    stretch = path.spread if path.is_log else abs(last) / LEVEL_STRETCH
    first = np.searchsorted(sign * path.levels[known], sign * last - stretch, side="right") - 1
    is_level = first >= 0 and np.ptp(path.nodes.values[known[first:]]) < tolerance
    return is_level and Status.NOISY in beyond


def _levels_off(path: Path, known: Array, sign: int, tolerance: float) -> bool:
    """Whether these nodes, in order towards one side, end on a plateau."""
    distances, heights = sign * (path.levels[known] - path.origin), path.nodes.values[known]
    # With no fall behind it, the plateau may be the other side's.
    has_fallen = np.ptp(heights) > FALL or Status.INVALID in path.nodes.status[::sign][:1]
    if distances[-1] <= 0 or not has_fallen:
        return False
    root = np.sqrt(2 * (path.nodes.values.max() - heights[-1]))
    if _outruns_arithmetic(path, known, distances, root):
        return True
    since = distances[-1] - LEVEL_STRETCH if path.is_log else distances[-1] / LEVEL_FACTOR
    first = np.searchsorted(distances, since, side="right") - 1
    # A flat top, as between two doses, is short beside the level's own size.
    nearest = np.clip(abs(path.origin) / LEVEL_FACTOR, path.spread / 2, WIDEST_TOP * path.spread)
    if first < 0 or not path.is_log and since < nearest:
        return False
    return bool(np.ptp(heights[first:]) < max(tolerance, LEVEL_ROOT * root))


def _outruns_arithmetic(path: Path, known: Array, distances: Array, root: float) -> bool:
    """Whether another coordinate grows so fast along a ridge that it cannot be followed."""
    earlier = np.searchsorted(distances, distances[-1] / LAST_STRETCH, side="right") - 1
    if earlier < 0 or distances[earlier] < 2 * path.spread:
        return False
    points, distances = path.nodes.points[known[earlier:]], distances[earlier:]
    sizes = np.where(path.logs, np.abs(points), np.log(np.abs(points) + TINY))
    level = np.ptp(path.nodes.values[known[earlier:]]) < NEARLY_LEVEL * (1 + root)
    extreme = sizes[-1] > np.maximum(LARGE_LOG if level else EXTREME_LOG, sizes[0] + FAST_GROWTH)
    # Growth that all comes at the last moment is a pole at a finite level, as beside a step.
    late = np.array(
        [np.interp(LAST_MOMENT * distances[-1], distances, column) for column in sizes.T]
    )
    return bool(np.any(extreme & (late > (sizes[0] + sizes[-1]) / 2)))


def seal(path: Path) -> None:
    """Drop the lower nodes beyond a plateau. So far out, a fit's failure cannot be seen."""
    for sign in (-1, 1):
        outwards = np.arange(len(path.levels))[::sign]
        heights, known = path.nodes.values[outwards], outwards[path.checked[outwards]]
        roots = np.sqrt(2 * (heights.max() - heights))
        least_beyond = np.minimum.accumulate(roots[::-1])[::-1]
        # A plateau's end is about as high as its neighbour, and as all nodes beyond.
        steps = np.abs(np.diff(roots, prepend=np.inf))
        calm = (roots < least_beyond + LEVEL_ROOT) & (steps < CALM_STEP)
        # A plateau at the top is the estimate's own, and lies away from zero.
        calm &= path.checked[outwards] & ((roots > AT_THE_TOP) | (sign * path.levels[outwards] > 0))
        for node in outwards[:-1][calm[:-1]]:
            if _levels_off(path, known[sign * known <= sign * node], sign, LEVEL):
                path.keep(sign * np.arange(len(path.levels)) <= sign * node)
                break


def limit_tracing(path: Path, peaks: Array) -> None:
    """Drop all that lies past the first valley beyond the outermost of these peaks."""
    levels = path.constraint.levels(peaks)[:, 0]
    for side, sign in enumerate((-1, 1)):
        beyond = sign * path.levels >= np.max(sign * levels)
        outwards = np.flatnonzero(beyond & np.isfinite(path.nodes.values))[::sign]
        heights = path.nodes.values[outwards]
        risen = np.flatnonzero(heights > np.minimum.accumulate(heights) + RISE)
        # The spike itself may end at a support boundary, as a threshold's does at the least
        # observation.
        empty = path.levels[beyond & (path.nodes.status == Status.INVALID)]
        if empty.size and not np.any(sign * path.levels[outwards] > np.min(sign * empty)):
            path.bounds[side] = sign * min(np.min(sign * empty), sign * path.bounds[side])
        if risen.size:
            path.limits[side] = path.levels[outwards[np.argmin(heights[: risen[0]])]]
            highest = outwards[risen[np.argmax(heights[risen])]]
            path.dropped = np.r_[path.dropped, path.nodes.points[[highest]]]
    path.keep((path.levels >= path.limits[0]) & (path.levels <= path.limits[1]))


def wrapped(path: Path) -> list[Array]:
    """Mirror the end of each open side: what grows or vanishes along it changes its sign."""
    mirrored = []
    for sign in (-1, 1):
        points = path.nodes.points[path.checked][::sign]
        if len(points) >= EARLIER and not path.is_log and is_open(path, sign, LEVEL):
            scaling = ~(np.abs(np.log(points[-1] / points[-EARLIER])) < SCALING) & ~path.logs
            mirrored.append(np.where(scaling, -points[-1], points[-1]))
    return mirrored


def evidence(path: Path, top: float, unbounded: bool) -> tuple[Array, Array]:
    """Return the root statistic that is shown at each node, and where that is in doubt."""
    roots = path.roots(top)
    shown, doubtful = roots.copy(), np.zeros(len(roots), bool)
    for sign in (-1, 1):
        outwards = np.arange(path.peak, len(roots)) if sign > 0 else np.arange(path.peak, -1, -1)
        plateau = is_open(path, sign, NEARLY_LEVEL)
        for inner, node in zip(outwards[:-1], outwards[1:], strict=True):
            if not path.checked[node] and (plateau or not _is_barred(path, inner, node, shown)):
                shown[node] = min(roots[node], shown[inner])
                doubtful[node] = shown[node] < roots[node] - 2 * GREATEST_BEND or doubtful[inner]
        # Where the likelihood climbs a spike, it is what leaves the side open.
        failed = path.nodes.status[outwards][~path.checked[outwards]]
        limit = path.limits[int(sign > 0)]
        spiked = unbounded and (np.isfinite(limit) or Status.SPIKE in failed[:JUST_BEYOND])
        if plateau or spiked:
            doubtful[outwards[np.flatnonzero(path.checked[outwards]).max(initial=0) :]] = False
        elif shown[outwards[-1]] < path.max_root:
            doubtful[outwards[-1]] = True
    return shown, doubtful


def _is_barred(path: Path, inner: int, node: int, shown: Array) -> bool:
    """Whether a node is past a support boundary of the likelihood."""
    near = abs(path.levels[inner] - path.origin) < FURTHEST_BOUNDARY * path.spread
    abuts = path.checked[inner] and near or np.isinf(shown[inner])
    return bool(path.nodes.status[node] == Status.INVALID and abuts)
