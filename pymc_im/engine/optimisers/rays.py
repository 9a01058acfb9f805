"""Find where an increasing function crosses zero along each of many rays.

The secant method in the logarithm of the length, which falls back on bisection once it is slow.
"""

from collections.abc import Callable

import numpy as np

from pymc_im.arrays import Array

PRECISION = 1e-3  # the relative error of a length
JUMP_FACTOR = 100  # a jump is found this many times more closely
SECANT_STEPS = 4  # before bisection takes its turns
MOST_STEPS = 80  # which allows bisection across any range
LEAST_SLOPE = 1e-3  # of the secant, which noise can make negative
STRIDE = 2  # out of a plateau, in the logarithm
SHORTEST_LOG = -60  # a ray that is outside at this log length starts on a support boundary
TRUSTED = 10  # a step on a smooth function leaves at least this many times less error


def find_crossing(
    excess: Callable[[Array, Array], Array],
    guess: Array,
    *,
    longest: Array | float,
    tolerance: float = PRECISION,
    smooth: bool = False,
) -> tuple[Array, Array]:
    """Solve ``excess(lengths, rows) = 0`` for a length on each ray.

    `excess` is negative near the origin and should grow roughly like the log of the length.
    At a jump the length on the inner side is returned. If `excess` is `smooth`, a last short step
    is taken on trust, which saves an evaluation.

    Returns
    -------
    lengths, capped
        `capped` marks rays that had not crossed at `longest`.
    """
    count = len(guess)
    top = np.broadcast_to(np.log(longest), count)
    at = np.minimum(np.log(guess), top)
    found, capped = at.copy(), np.zeros(count, bool)
    live = np.arange(count)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    before, earlier = np.full(count, np.nan), np.full(count, np.nan)
    for attempt in range(MOST_STEPS):
        error = excess(np.exp(at), live)
        inside = error < 0
        low, high = np.where(inside, at, low), np.where(inside, high, at)
        close = np.abs(error) < tolerance
        found[live] = np.where(close | np.isinf(low), at, low)
        capped[live] = inside & ~close & (at >= top[live])

        slope = (error - earlier) / (at - before)
        slope = np.where(np.isfinite(slope), np.maximum(slope, LEAST_SLOPE), 1.0)
        stride = 1.0 + attempt
        proposal = at - np.clip(np.nan_to_num(error, nan=np.inf) / slope, -stride, stride)
        bracketed = np.isfinite(high - low)
        is_slow = attempt > SECANT_STEPS and attempt % 2 == 1
        bisect = ~((low < proposal) & (proposal < high)) | is_slow
        proposal = np.where(bracketed & bisect, (low + high) / 2, proposal)
        # Without a bracket, slow progress means a plateau or a jump: stride out of it.
        proposal = np.where(
            ~bracketed & (attempt > SECANT_STEPS), at + np.where(inside, STRIDE, -STRIDE), proposal
        )

        if smooth:
            trusted = (np.abs(error) < TRUSTED * tolerance) & (proposal < top[live]) & ~close
            found[live[trusted]], close = proposal[trusted], close | trusted
        at_jump = high - low < tolerance / JUMP_FACTOR
        going = ~(close | capped[live] | at_jump | (at < SHORTEST_LOG))
        live, low, high, before, earlier = (a[going] for a in (live, low, high, at, error))
        at = np.minimum(proposal[going], top[live])
        if not live.size:
            break
    return np.exp(found), capped
