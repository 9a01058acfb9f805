"""Batched BFGS: many independent maximisations that advance together.

The line search is weak Wolfe by bracketing, under which BFGS also converges at kinks (Lewis and
Overton, 2013). Each pass evaluates one trial point for every unfinished row. Bounds are kept by
projection, and an L1 penalty by staying within one orthant for each step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_im.arrays import TINY, Array, dot, times
from pymc_im.engine.optimisers.base import Objective, Optimum, Status

SUFFICIENT_RISE = 1e-4  # the usual constant of Armijo's condition (Nocedal and Wright, 3.1)
SUFFICIENT_FLATTENING = 0.9  # that of the curvature condition
NEGLIGIBLE_SLOPE = 1e-4  # a line search out of room with less to gain has met rounding error
SHRINK = 0.1, 0.5  # the range of the factor on a step that fails
EXPAND = 4  # the factor on one that is too short
GREATEST_RELAXATION = 10.0  # the tolerance grows with the gain up to this: a large T decides little
BRACKET_MARGIN = 10  # a bracket has closed once it could gain so many times under the tolerance
NEAR_BOUND = 0.1  # standard deviations from which a coordinate may go to its bound at once
ACTIVE_SET_PASSES = 4  # fixing coordinates can push others through bounds; any left are clipped
JITTER = 1e-12  # keeps the system for the fixed coordinates invertible under a singular metric


@dataclass
class Run(Optimum):
    """Adds what a further climb needs: each point's value and gradient, and the last metric."""

    last: tuple[Array, Array]
    metric: Array


def bfgs(
    objective: Objective,
    starts: Array,
    metric: Array,
    tolerance: float,
    evaluations: int,
    rows: Array | None = None,
    first: tuple[Array, Array] | None = None,
    is_futile: Callable[[Array, Array, Array], Array] | None = None,
) -> Run:
    """Maximise from each start.

    `metric` guesses the inverse of the negative Hessian, for all rows or for each. Steps stay in
    its range, so a singular metric imposes linear constraints. `first` is the value and gradient
    at the starts, if known. A row is done when its predicted gain falls below `tolerance` times
    one plus its gain so far, and its value then includes that prediction. `is_futile` takes
    points, values and their rows, and marks those to give up as `STALLED`.
    """
    box, (count, dimension) = objective.box, starts.shape
    rows = np.arange(count) if rows is None else rows
    f, g = objective.with_gradient(starts, rows) if first is None else first
    status = np.full(count, Status.INVALID, np.int8)
    metrics = np.empty((count, dimension, dimension))
    metrics[:] = metric
    best = Run(starts.copy(), f.copy(), status, (f.copy(), g.copy()), metrics)
    live = np.flatnonzero(np.isfinite(f) & np.isfinite(g).all(axis=1))
    best.status[live] = Status.EXHAUSTED
    x, f, g, initial = starts[live], f[live], g[live], f[live]
    inverse = metrics[live]
    step, low, high = np.ones(len(live)), np.zeros(len(live)), np.full(len(live), np.inf)
    at_boundary = np.zeros(len(live), bool)

    for _ in range(evaluations):
        lower, upper, uphill = box.orthant(x, g)
        direction = _direction(inverse, x, uphill, lower, upper, box.restricted)
        slope = dot(uphill, direction)
        enough = tolerance * (1 + np.minimum(f - initial, GREATEST_RELAXATION))
        converged = np.abs(slope) <= 2 * enough
        cornered = ~(slope * (high - low) > enough / BRACKET_MARGIN)
        futile = is_futile is not None and is_futile(x, f, rows[live])
        done = converged | cornered | futile
        if done.any():
            finished = converged | cornered & (np.abs(slope) < NEGLIGIBLE_SLOPE)
            ended = np.where(finished, Status.CONVERGED, Status.STALLED)
            peaks = np.where(converged, f + slope / 2, f)
            best.values[live[done]] = np.maximum(best.values[live[done]], peaks[done])
            ended = np.where(at_boundary & ~converged, Status.BOUNDARY, ended)
            best.status[live[done]] = ended[done]
            metrics[live[done]], keep = inverse[done], np.flatnonzero(~done)
            live, x, f, g, initial, inverse = _kept(keep, live, x, f, g, initial, inverse)
            step, low, high, at_boundary = _kept(keep, step, low, high, at_boundary)
            direction, slope = _kept(keep, direction, slope)
            lower, upper, uphill = box.orthant(x, g)
        if not len(live):
            break

        # NumPy reduces a short last axis slowly, so the coordinates go first.
        shares = np.abs(direction.T[box.limited]) / box.reach[box.limited, None]
        longest = 1 / shares.max(axis=0, initial=TINY)
        step = np.minimum(step, longest)
        trial = x + step[:, None] * direction
        cut_short = step >= longest
        if box.restricted.size:
            cut_short |= ((trial <= lower) & (x > lower) | (trial >= upper) & (x < upper)).any(1)
            trial = np.clip(trial, lower, upper)
        new_f, new_g = objective.with_gradient(trial, rows[live])
        moved, change = trial - x, g - new_g
        expected, bend = dot(uphill, moved), dot(change, moved)
        valid = np.isfinite(new_f) & np.isfinite(bend)
        rose = valid & (new_f - f >= SUFFICIENT_RISE * np.abs(expected))
        flattened = bend >= (1 - SUFFICIENT_FLATTENING) * expected
        accepted = rose & (flattened | cut_short)

        record = valid & (new_f > best.values[live])
        improved = live[record]
        best.points[improved], best.values[improved] = trial.compress(record, axis=0), new_f[record]
        best.last[0][improved] = new_f[record]
        best.last[1][improved] = new_g.compress(record, axis=0)
        _update(inverse, moved, change, bend, accepted & flattened & (bend > 0))
        low, high = np.where(rose, step, low), np.where(rose, high, step)
        at_boundary = np.where(rose, at_boundary, ~np.isfinite(new_f)) & ~accepted
        # The peak of the parabola through the two values and the first slope.
        shrink = np.fmin(np.fmax(expected / 2 / (expected - (new_f - f)), SHRINK[0]), SHRINK[1])
        step = np.where(
            np.isinf(high), EXPAND * step, np.where(low > 0, (low + high) / 2, shrink * step)
        )
        step[accepted], low[accepted], high[accepted] = 1.0, 0.0, np.inf
        stay = np.flatnonzero(~accepted)
        new_g = np.array(new_g)
        trial[stay], new_g[stay] = x[stay], g[stay]
        x, g, f = trial, new_g, np.where(accepted, new_f, f)
    return best


def _kept(rows: Array, *arrays: Array) -> list[Array]:
    return [array.take(rows, axis=0) for array in arrays]


def _direction(
    inverse: Array, x: Array, uphill: Array, lower: Array, upper: Array, restricted: Array
) -> Array:
    """Return the quasi-Newton step, with coordinates that press on a bound sent to it."""
    direction = times(inverse, uphill)
    if not restricted.size:
        return direction
    gap = (np.where(uphill < 0, lower, upper) - x)[:, restricted]
    variance = inverse[:, restricted, restricted]
    near = np.minimum(
        np.abs(uphill[:, restricted]) * variance, NEAR_BOUND * np.sqrt(np.abs(variance))
    )
    pressing = (np.abs(gap) <= near) & (variance > 0)
    at_lower, at_upper = (x <= lower)[:, restricted], (x >= upper)[:, restricted]
    unconstrained, changed = direction.copy(), pressing.any(axis=1)
    for _ in range(ACTIVE_SET_PASSES):
        rows = np.flatnonzero(changed)
        if rows.size:
            free = _with_fixed(inverse[rows], unconstrained[rows], pressing[rows], restricted)
            free[:, restricted] = np.where(pressing[rows], gap[rows], free[:, restricted])
            direction[rows] = free
        # A coordinate on its bound that the others would push through it stays there too.
        step = direction[:, restricted]
        blocked = (at_lower & (step < 0) | at_upper & (step > 0)) & ~pressing & (variance > 0)
        pressing, gap = pressing | blocked, np.where(blocked, 0.0, gap)
        changed = blocked.any(axis=1)
        if not changed.any():
            break
    return direction


def _with_fixed(inverse: Array, direction: Array, fixed: Array, restricted: Array) -> Array:
    """Return the step that is best when some of the restricted coordinates cannot move."""
    # Only the fixed coordinates enter the system, padded to the largest number in any row.
    chosen = np.argsort(~fixed, axis=1, kind="stable")[:, : fixed.sum(axis=1).max()]
    rows, used = np.arange(len(fixed))[:, None], np.take_along_axis(fixed, chosen, axis=1)
    chosen, diagonal = restricted[chosen], np.arange(chosen.shape[1])
    lines = inverse[rows, chosen]
    block = np.take_along_axis(lines, chosen[:, None], axis=2) * (used[:, None] & used[:, :, None])
    block[:, diagonal, diagonal] = np.where(used, block[:, diagonal, diagonal] * (1 + JITTER), 1.0)
    pull = direction[rows, chosen] * used
    is_single = len(diagonal) == 1
    force = pull / block[:, 0] if is_single else np.linalg.solve(block, pull[..., None])[..., 0]
    return direction - np.einsum("ik,ikj->ij", force, lines)


def _update(inverse: Array, moved: Array, change: Array, bend: Array, chosen: Array) -> None:
    """Apply the BFGS update of the inverse Hessian, in place, to the chosen rows."""
    weight = np.where(chosen, 1 / bend, 0.0)[:, None]
    change = np.where(chosen[:, None], change, 0.0)
    image = times(inverse, change)
    half = weight * (0.5 * (1 + weight * dot(change, image)[:, None]) * moved - image)
    outer = np.einsum("ij,ik->ijk", half, moved)
    inverse += outer
    inverse += outer.transpose(0, 2, 1)
