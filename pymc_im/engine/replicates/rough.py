"""The statistic from climbs that stop early.

The constrained climb goes first, and the free one goes on from its end, with what it has learnt of
the curvature. Whatever the first leaves is then left by both, or raises the statistic, so a much
looser tolerance serves than for two separate climbs.
"""

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constrained import maximise_constrained
from pymc_im.engine.optimisers.base import SHORT_RUN, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.replicates.batch import Batch
from pymc_im.engine.replicates.restarts import Restarts


def rough_statistics(
    batch: Batch, tolerance: float, restarts: Restarts | None
) -> tuple[Array, Array]:
    """Return the statistics, infinite where a climb failed, and the free maxima."""
    surface = batch.surface.fork().with_tolerance(tolerance)
    points, metric, null, first = batch.starts, batch.metric, batch.first[0], batch.first
    limit, settled = SHORT_RUN.evaluations(points.shape[1]), np.ones(len(points), bool)
    if batch.curved is not None:
        held = maximise_constrained(surface, batch.curved, points, metric, tolerance=tolerance)
        points, null, settled = held.points, held.values, held.status == Status.CONVERGED
        first = surface.with_gradient(points)
    elif batch.within.any():
        run = bfgs(
            surface,
            surface.box,
            points,
            batch.within,
            tolerance=tolerance,
            evaluations=limit,
            first=first,
        )
        points, null, settled = run.points, run.values, run.status == Status.CONVERGED
        first, metric = run.last, metric - batch.within + run.metric
    # On an edge the free climb could be stuck, as where a scale of zero hides a correlation's sign.
    afresh = (surface.box.on_bound(points) & (points != batch.starts)).any(axis=1)
    points[afresh], metric[afresh] = batch.starts[afresh], batch.metric[afresh]
    for own, original in zip(first, batch.first, strict=True):
        own[afresh] = original[afresh]
    free = bfgs(
        surface, surface.box, points, metric, tolerance=tolerance, evaluations=limit, first=first
    )
    if restarts is not None:
        restarts.improve(surface, free, batch.starts, np.arange(len(points)), tolerance, False)
    settled &= free.status == Status.CONVERGED
    return np.where(settled, 2 * np.maximum(free.values - null, 0), np.inf), free.points
