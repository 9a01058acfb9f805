"""Batched Nelder-Mead, for maxima on a kink or a support boundary, where gradients mislead."""

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.optimisers.base import Objective, Optimum, Status

SIMPLEX_RESTARTS = 6  # a search that still gains after so many is reported as unchecked
SIMPLEX_DIMENSIONS = 25  # in more, a simplex search is of no use
CONFIRMED = 2e-5  # a restart that gains less confirms the maximum
COLLAPSED = CONFIRMED / 10  # a simplex whose heights differ by less has collapsed
STEPS_PER_DIMENSION = 150  # at most
FIRST_SIZE = 0.5  # its edges, in standard deviations: long enough to cross a kink
LATER_SIZE = 0.1  # short ones, to confirm
EXPANSION = 2.0  # Nelder and Mead's own coefficient
CONTRACTION = 0.5  # likewise


def polish_by_simplex(
    objective: Objective, best: Optimum, chosen: Array, edges: Array, rows: Array
) -> None:
    """Improve the `chosen` rows of `best` in place. `edges` has a first simplex for each."""
    rng = np.random.default_rng(0)
    rank = edges.shape[1]
    for attempt in range(SIMPLEX_RESTARTS):
        if not chosen.size:
            break
        # A simplex collapses against a support boundary, so each restart gets a new orientation.
        rotation = np.linalg.qr(rng.normal(size=(rank, rank)))[0] * rng.choice([-1, 1], rank)
        offsets = (LATER_SIZE if attempt else FIRST_SIZE) * rotation @ edges
        points, values = _nelder_mead(objective, best.points[chosen], offsets, rows[chosen])
        settled = (values - best.values[chosen] < CONFIRMED) & (attempt > 0)
        best.points[chosen], best.values[chosen] = points, values
        best.status[chosen[settled]] = Status.CONVERGED
        chosen, edges = chosen[~settled], edges[~settled]


def _nelder_mead(
    objective: Objective, starts: Array, offsets: Array, rows: Array
) -> tuple[Array, Array]:
    count, rank, dimension = offsets.shape

    def evaluate(points: Array, which: Array) -> Array:
        flat = objective.box.clip(points.reshape(-1, dimension))
        owners = rows[which].repeat(len(flat) // max(len(which), 1))
        return objective.value(flat, owners).reshape(points.shape[:-1])

    live = np.arange(count)
    simplex = np.concatenate([starts[:, None], starts[:, None] + offsets], axis=1)
    heights = evaluate(simplex, live)
    points, values = starts.copy(), heights[:, 0].copy()
    for _ in range(STEPS_PER_DIMENSION * rank):
        order = np.argsort(-heights, axis=1, kind="stable")
        heights = np.take_along_axis(heights, order, axis=1)
        simplex = np.take_along_axis(simplex, order[..., None], axis=1)
        points[live], values[live] = simplex[:, 0], heights[:, 0]
        going = heights[:, 0] - heights[:, -1] > COLLAPSED
        live, simplex, heights = live[going], simplex[going], heights[going]
        if not live.size:
            break
        centre = simplex[:, :-1].mean(axis=1)
        away = centre - simplex[:, -1]
        mirrored = evaluate(centre + away, live)
        factor = np.select(
            [mirrored > heights[:, 0], mirrored > heights[:, -2], mirrored > heights[:, -1]],
            [EXPANSION, 1.0, CONTRACTION],
            -CONTRACTION,
        )
        second = mirrored.copy()
        other = np.flatnonzero(factor != 1)
        second[other] = evaluate(centre[other] + factor[other, None] * away[other], live[other])
        shrink = (np.abs(factor) < 1) & ~(second > np.maximum(mirrored, heights[:, -1]))
        factor = np.where(second > mirrored, factor, 1.0)
        simplex[~shrink, -1] = (centre + factor[:, None] * away)[~shrink]
        heights[~shrink, -1] = np.maximum(second, mirrored)[~shrink]
        if shrink.any():
            simplex[shrink, 1:] = (simplex[shrink, 1:] + simplex[shrink, :1]) / 2
            heights[shrink, 1:] = evaluate(simplex[shrink, 1:], live[shrink])
    return objective.box.clip(points), values
