"""Small simulations that test the assumptions of a fit before it is tuned."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.engine.estimate import Estimate
from pymc_im.engine.optimise import Status, bfgs
from pymc_im.engine.problem import Array, SimulationError
from pymc_im.engine.refit import NEAR_TIE, TOLERANCE, Strategy, other_starts, restart

# Each look's multiple of the first sample, and the standard errors that a mean must exceed. The
# middle look clears most false alarms of the first at a fraction of the last one's cost.
LOOKS = ((1, 3.0), (3, 2.0), (20, 6.0))
FIRST_LOOK = 60, 500
MOST_DIRECTIONS = 4
PILOT_SIZE = 300
ROUGH_TOLERANCES = (1e-2, 2e-3, 4e-4, 5e-5)
# A relative error of this size in the statistic moves a contour by less than 0.0005.
MEAN_ERROR = 1e-3


def simulator_mismatch(found: Estimate) -> list[str]:
    """Return the parameters for which the simulator and the log-likelihood disagree.

    Over data simulated at a point, the score has mean zero, and the likelihood ratio of any
    other point has mean one. The second identity catches a wrong spread and weights.
    """
    problem = found.surface.problem
    if not problem.is_density:
        return []
    # A mismatch adds up over the rows, so large data sets show it in fewer replicates.
    first_look = int(np.clip(2**21 // problem.row_size, *FIRST_LOOK))
    wrong = np.True_
    for multiple, limit in LOOKS:
        terms, involved = _identity_terms(found, multiple * first_look)
        if terms is None:
            return []
        if np.isnan(terms).all(axis=1).mean() > 0.2:
            return list(problem.labels)
        terms = terms[~np.isnan(terms).all(axis=1)]
        mean, error = terms.mean(axis=0), terms.std(axis=0) / np.sqrt(len(terms))
        # The floor covers outcomes so rare that the sample shows none of them.
        beyond = np.abs(mean) > np.maximum(limit * error, 0.03)
        wrong = beyond & wrong if multiple < LOOKS[-1][0] else beyond
        if not wrong.any():
            return []
    return [problem.labels[j] for j in np.flatnonzero(involved[wrong].any(axis=0))]


def _identity_terms(found: Estimate, count: int) -> tuple[Array | None, Array]:
    """Return columns whose means should be zero, and the coordinates that each involves."""
    surface = replace(found.surface, penalised=False)
    problem, dimension, rng = surface.problem, found.dimension, np.random.default_rng(count)
    scale = found.scale
    # Half a standard deviation inside any bound, where the data are not degenerate.
    margin = np.minimum(scale / 2, (surface.box.upper - surface.box.lower) / 3)
    point = np.clip(found.centre, surface.box.lower + margin, surface.box.upper - margin)
    if found.runaway.any():
        inward = -(point * found.runaway)[None]
        point = found.along(inward, found.reach(inward, np.array([2.0]), 1.0)[0])[0]
    groups = (
        np.arange(dimension) % MOST_DIRECTIONS
        == np.arange(min(dimension, MOST_DIRECTIONS))[:, None]
    )
    signs = rng.choice([-1.0, 1.0], dimension)
    moves = (
        groups
        * signs
        * np.minimum(0.1 * scale, margin)
        / np.sqrt(groups.sum(axis=1, keepdims=True))
    )
    involved = np.concatenate([np.eye(dimension, dtype=bool), groups])
    batch = int(np.clip(2**20 // problem.row_size, 1, count))
    parts = []
    for _ in range(-(-count // batch)):
        try:
            raw = problem.simulate(surface.chart.to_z(point), batch, rng)
        except SimulationError:
            return None, involved
        replicates, points = surface.on(problem.prepare(raw)), np.tile(point, (batch, 1))
        values, gradients = replicates.with_gradient(points)
        ratios = np.array(
            [[replicates.value(points + s * m) - values for m in moves] for s in (1, -1)]
        )
        if np.isneginf(ratios).any():
            # The support moves with the parameter, so neither identity holds.
            return None, involved
        terms = np.c_[gradients * scale, np.expm1(ratios).sum(axis=0).T / 0.01]
        parts.append(np.where(np.isfinite(values)[:, None], terms, np.nan))
    return np.concatenate(parts), involved


def pilot_strategy(found: Estimate, alpha: float) -> Strategy:
    """Refit replicates from the edge of the cut, to learn how much care the others need."""
    if len(found.rivals):
        return Strategy(restarts=True)
    surface, problem, rng = found.surface, found.surface.problem, np.random.default_rng(0)
    axes = np.eye(found.dimension)[:2]
    directions = found.rays(np.concatenate([axes, -axes]))
    cut = np.full(len(directions), chdtri(found.dimension, alpha))
    sources = found.along(directions, found.reach(directions, cut, 10 * np.sqrt(cut[0]))[0])
    size = int(np.clip(2**18 // problem.row_size, 24, PILOT_SIZE)) // len(sources)
    try:
        batches = [problem.simulate(surface.chart.to_z(source), size, rng) for source in sources]
    except SimulationError:
        return Strategy()
    replicates = surface.on(problem.prepare(tuple(map(np.concatenate, zip(*batches, strict=True)))))
    starts = sources.repeat(size, axis=0)
    best = bfgs(
        replicates, surface.box, starts, found.covariance, tolerance=TOLERANCE / 100, evaluations=60
    )
    settled, before = best.status == Status.CONVERGED, best.values.copy()
    for others in other_starts(found, starts, 2):
        restart(replicates, best, others, found.covariance)
    # The replicates' peaks are also candidates for a higher peak of the observed data.
    found.statistic(best.points[best.status == Status.CONVERGED])
    if np.any(best.values[settled] > before[settled] + 0.05):
        return Strategy(restarts=True)
    first = replicates.with_gradient(starts)
    for tolerance in ROUGH_TOLERANCES if settled.mean() > 0.95 else ():
        rough = bfgs(
            replicates.roughened(),
            surface.box,
            starts,
            found.covariance,
            tolerance=tolerance,
            evaluations=60,
            first=first,
        )
        errors = (2 * np.abs(before - rough.values) / (1 + 2 * (before - first[0])))[settled]
        if errors.mean() < MEAN_ERROR and errors.max() < NEAR_TIE / 2:
            return Strategy(tolerance=tolerance)
    return Strategy()
