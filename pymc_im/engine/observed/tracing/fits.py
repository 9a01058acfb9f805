"""Checked maxima of the observed likelihood with a feature at a level, and their starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.geometry.constrained import onto_levels, tangent_axes
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.penalised import STIFFENINGS, Penalised, narrowing
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.tracing.path import FIRST_STEP, SAME_HEIGHT, Path
from pymc_im.engine.optimisers.ascent import NEGLIGIBLE, RELATIVE_NOISE, SCAN_NOISE, SETTLED, ascend
from pymc_im.engine.optimisers.base import SHORT_RUN, Objective, Optimum, Status
from pymc_im.engine.optimisers.bfgs import bfgs
from pymc_im.engine.optimisers.spikes import LARGE_LOG

PENALTY_WIDTH = 0.2  # on a curved feature, as a share of the nodes' spacing
QUICK_TOLERANCE = 1e-9  # of BFGS near a regular peak
QUICK_EVALUATIONS = 25  # a fit that needs more gets the full checks
BRIEF_TOLERANCE = 1e-6  # that of a brief fit, which moves no root by a thousandth
DECISIVE_ROOT = 3.5  # beyond it the contour is under 0.001, and a brief fit gets no further check
RESCUES = 40  # points scattered around the neighbours, where no guess has a finite likelihood
RESCUE_WIDTHS = 0.03, 10  # their range, in standard deviations
SAME_GUESS = 1e-6  # a guess this close to another, in standard deviations, is not evaluated
RANKING = 1e-4  # the tolerance of heights that only rank the guesses


@dataclass(frozen=True)
class Job:
    """Fits for one path. A start of NaN stands for a level at which no finite point is known."""

    path: Path
    levels: Array
    starts: Array
    floors: Array
    is_multistart: bool = False

    def feasible(self) -> "Job":
        rows = np.isfinite(self.starts).all(axis=1)
        return replace(
            self, levels=self.levels[rows], starts=self.starts[rows], floors=self.floors[rows]
        )


def solve(maxima: KnownMaxima, jobs: Sequence[Job]) -> list[Optimum]:
    """Fit all jobs on flat level sets together, and all the others together."""
    paths, sizes = list(dict.fromkeys(job.path for job in jobs)), [len(job.levels) for job in jobs]
    owners = np.repeat([paths.index(job.path) for job in jobs], sizes)
    constraints = [p.constraint for p in paths]
    levels, starts, floors = map(
        np.concatenate, zip(*((j.levels, j.starts, j.floors) for j in jobs), strict=True)
    )
    widths = np.concatenate([PENALTY_WIDTH * job.path.spacing(job.levels) for job in jobs])
    if maxima.is_brief:
        # Close nodes, as at the end of a correlation's range, would make a needlessly stiff climb.
        least = np.array([PENALTY_WIDTH * FIRST_STEP * path.spread for path in paths])
        widths = np.maximum(widths, least[owners])
    status = np.concatenate([_without_start(maxima.surface, job) for job in jobs])
    found = Optimum(starts.copy(), np.full(len(starts), -np.inf), status)
    usable = np.isfinite(starts).all(axis=1)
    flat = np.array([t.normals is not None for t in constraints])
    for rows in _batches(usable & flat[owners], starts.shape[1]):
        normals = np.array([constraints[owner].normals for owner in owners[rows]])
        found.put(rows, _on_planes(maxima, normals, starts[rows], floors[rows]))
    for rows in _batches(usable & ~flat[owners], starts.shape[1]):
        surface = maxima.surface.for_climbs(len(rows))
        objective = _AtLevels(surface, constraints, owners[rows], levels[rows], widths[rows])
        found.put(rows, _on_curves(maxima, objective, starts[rows], floors[rows]))
    if maxima.is_brief:
        moving = np.array([np.isin(np.arange(starts.shape[1]), t.moving) for t in constraints])
        _draw_in_idle(maxima, found, moving[owners])
    if maxima.surface.discounts_rounding:
        # A height that is low for its discount is no evidence.
        errors = maxima.surface.rounding_error(found.points[usable])
        allowed = SETTLED + RELATIVE_NOISE * np.abs(found.values[usable])
        found.status[np.flatnonzero(usable)[errors > allowed]] = Status.NOISY
    return [found.take(rows) for rows in np.split(np.arange(len(starts)), np.cumsum(sizes)[:-1])]


def _draw_in_idle(maxima: KnownMaxima, found: Optimum, held: Array) -> None:
    """Bring back logarithms that have drifted along a plateau, or they would pass for a ridge."""
    reach = np.maximum(np.abs(maxima.peaks[0]), LARGE_LOG)
    nearer = np.clip(found.points, -reach, reach)
    nearer = np.where(maxima.surface.logarithmic & ~held, nearer, found.points)
    rows = np.flatnonzero((nearer != found.points).any(axis=1) & np.isfinite(found.values))
    if rows.size:
        rows = rows[maxima.surface.value(nearer[rows]) > found.values[rows] - NEGLIGIBLE]
        found.points[rows] = nearer[rows]


def _batches(chosen: Array, dimension: int) -> list[Array]:
    """Split rows so that their matrices stay of moderate size."""
    rows = np.flatnonzero(chosen)
    pieces = min(-(-len(rows) * dimension**2 // BATCH_NUMBERS), len(rows))
    return np.array_split(rows, pieces) if pieces else []


def _without_start(surface: Surface, job: Job) -> Array:
    """Return what a lack of any finite start shows: a support boundary, or only a failure."""
    path, failed = job.path, np.full(len(job.levels), bool(surface.problem.likelihood.errors))
    far = np.isnan(job.starts).any(axis=1) & (np.abs(job.levels) > LARGE_LOG) & path.is_log
    if far.any():
        points = np.tile(path.nodes.points[path.peak], (int(far.sum()), 1))
        points[:, path.constraint.axis] = job.levels[far] * path.constraint.sign
        failed[far] |= surface.is_undefined(points)
    return np.where(failed, Status.STALLED, Status.INVALID).astype(np.int8)


def _on_planes(maxima: KnownMaxima, normals: Array, starts: Array, floors: Array) -> Optimum:
    """Maximise on the hyperplane through each start."""
    surface, rows = maxima.surface.for_climbs(len(starts)), np.arange(len(starts))
    axes = tangent_axes(maxima.axes_at(starts), normals)
    if maxima.is_brief and axes.shape[2]:
        return _briefly(maxima, surface, starts, axes, rows, floors)
    if not maxima.regular or not axes.shape[2]:
        return ascend(surface, starts, axes, floors=floors, top=maxima.top)
    # Where the peak's own quadratic holds, its Hessian has already been measured.
    best = bfgs(surface, starts, axes @ axes.mT, QUICK_TOLERANCE, QUICK_EVALUATIONS)
    doubted = (best.status != Status.CONVERGED) | ~maxima.is_quadratic(best)
    return _checked(maxima, surface, best, axes, rows, floors, doubted)


def _briefly(
    maxima: KnownMaxima,
    objective: Surface | Penalised,
    starts: Array,
    axes: Array,
    rows: Array,
    floors: Array,
) -> Optimum:
    """Trust BFGS where it has converged, unless a logarithm is stuck or rounding may mislead."""
    limit, rough = SHORT_RUN.evaluations(axes.shape[2]), objective.with_tolerance(BRIEF_TOLERANCE)
    best = bfgs(rough, starts, axes @ axes.mT, BRIEF_TOLERANCE, limit, rows)
    is_stuck = maxima.may_be_stuck(best.points, best.last[1] * axes.any(axis=2))
    is_stuck &= best.values > np.maximum(maxima.top - DECISIVE_ROOT**2 / 2, floors)
    doubted = (best.status != Status.CONVERGED) & (best.values > floors) | is_stuck
    doubted |= best.values > maxima.top + SAME_HEIGHT
    if (far := np.flatnonzero(~maxima.is_quadratic(best))).size:
        doubted[far] |= objective.rounding_error(best.points[far], rows[far]) > SCAN_NOISE
    return _checked(maxima, objective, best, axes, rows, floors, doubted)


def _checked(
    maxima: KnownMaxima,
    objective: Objective,
    best: Optimum,
    axes: Array,
    rows: Array,
    floors: Array,
    doubted: Array,
) -> Optimum:
    if (own := np.flatnonzero(doubted)).size:
        least = maxima.top - DECISIVE_ROOT**2 / 2 if maxima.is_brief else -np.inf
        climb = partial(ascend, floors=floors[own], top=maxima.top, least_crossed=least)
        best.put(own, climb(objective, best.points[own], axes[own], rows=rows[own]))
    return best


@dataclass(frozen=True)
class _AtLevels(Penalised):
    """Draws feature `owners[i]` to `levels[i]` in row i."""

    constraints: Sequence[Constraint]
    owners: Array
    levels: Array
    widths: Array

    def violation(self, points: Array, rows: Array) -> Array:
        values = np.empty((len(rows), 1))
        for constraint, own in self._by_owner(rows):
            values[own] = constraint.values(points[own])
        return (values - self.levels[rows, None]) / self.widths[rows, None]

    def linearised(self, points: Array, rows: Array) -> tuple[Array, Array]:
        values, normals = np.empty((len(rows), 1)), np.empty(points[:, None].shape)
        for constraint, own in self._by_owner(rows):
            values[own], normals[own] = constraint.linearised(points[own])
        widths = self.widths[rows, None]
        return (values - self.levels[rows, None]) / widths, normals / widths[:, None]

    def _by_owner(self, rows: Array) -> list[tuple[Constraint, Array]]:
        owners = self.owners[rows]
        return [(self.constraints[owner], owners == owner) for owner in np.unique(owners)]


def _on_curves(maxima: KnownMaxima, objective: _AtLevels, starts: Array, floors: Array) -> Optimum:
    """Maximise near each level, and follow the profile's slope for the rest of the way."""
    live = np.arange(len(starts))
    best = Optimum(starts.copy(), np.empty(len(starts)), np.empty(len(starts), np.int8))
    for _ in range(STIFFENINGS):
        points, axes = best.points[live], maxima.axes_at(best.points[live])
        normals = finite_or_zero(objective.linearised(points, live)[1] @ axes)
        size = np.sum(normals**2, axis=2, keepdims=True) + TINY
        axes = axes - (1 - (1 + size) ** (-1 / 2)) / size * (axes @ normals.mT) @ normals
        if maxima.is_brief:
            run = _briefly(maxima, objective, points, axes, live, floors[live])
        else:
            run = ascend(objective, points, axes, rows=live, floors=floors[live], top=maxima.top)
        stretch = np.nan_to_num(np.abs(objective.violation(run.points, live)[:, 0]))
        run.values -= stretch**2 / 2
        best.put(live, run)
        slack, factors = narrowing(stretch, maxima.top - run.values)
        slack &= run.values > floors[live]
        widths, live = objective.widths.copy(), live[slack]
        widths[live] *= factors[slack]
        objective = replace(objective, widths=widths)
        if not live.size:
            break
    return best


def starts_at(maxima: KnownMaxima, path: Path, levels: Array, rng: np.random.Generator) -> Array:
    """Return the best start on each level, or NaN if none is finite."""
    guesses = _guesses(path, levels, maxima.is_brief and not maxima.rugged)
    starts = best_on_level(maxima, path, levels, guesses)
    lost = np.flatnonzero(np.isnan(starts).any(axis=1))
    if lost.size and starts.shape[1] > 1:
        widths = np.geomspace(*RESCUE_WIDTHS, RESCUES)[:, None]
        moves = widths * rng.normal(size=(len(lost), RESCUES, starts.shape[1])) @ maxima.axes.T
        neighbours = guesses[lost][:, np.arange(RESCUES) % 2]
        starts[lost] = best_on_level(maxima, path, levels[lost], neighbours + moves)
    return starts


def best_on_level(maxima: KnownMaxima, path: Path, levels: Array, guesses: Array) -> Array:
    """Move each level's row of guesses onto it, and return the highest; NaN if none is finite."""
    surface, constraint, (count, width, dimension) = maxima.surface, path.constraint, guesses.shape
    usable = np.isfinite(guesses).all(axis=2)
    if not usable.any():
        return np.full((count, dimension), np.nan)
    points, wanted = guesses[usable], levels.repeat(width)[usable.ravel()]
    options = np.full((2, count, width, dimension), np.nan)
    moved = onto_levels(
        constraint, surface.box, points, wanted[:, None], maxima.axes @ maxima.axes.T
    )[0]
    if constraint.axis is not None:
        # The other coordinates may do better where they are than where the metric sends them.
        moved[:, constraint.axis] = points[:, constraint.axis] = wanted * constraint.sign
        differs = np.any(
            np.abs(points - moved) > SAME_GUESS * maxima.deviation, axis=1, keepdims=True
        )
        options[1][usable] = np.where(differs, points, np.nan)
    options[0][usable] = moved
    entered = np.concatenate(options, axis=1)
    heights, valid = np.full(entered.shape[:2], -np.inf), np.isfinite(entered).all(axis=2)
    distinct, copies = np.unique(entered[valid], axis=0, return_inverse=True)
    heights[valid] = surface.with_tolerance(RANKING).value(distinct)[copies]
    if constraint.normals is None:
        # A start that falls short of its level pays for the penalty.
        own = levels[np.nonzero(valid)[0]]
        gaps = constraint.values(entered[valid])[:, 0] - own
        stretch = gaps / (PENALTY_WIDTH * path.spacing(own))
        heights[valid] -= np.nan_to_num(stretch**2 / 2, nan=np.inf, posinf=np.inf)
    best = np.arange(count), np.argmax(heights, axis=1)
    return np.where(np.isfinite(heights[best])[:, None], entered[best], np.nan)


def _guesses(path: Path, levels: Array, only_lines: bool) -> Array:
    """Return each level's two neighbours, then points on curves through pairs of nodes near it."""
    known = np.flatnonzero(np.isfinite(path.nodes.values))
    places, points = path.levels[known], path.nodes.points[known]
    after = np.searchsorted(places, levels)
    near = [np.clip(after + shift, 0, len(known) - 1) for shift in (-2, -1, 0, 1)]
    guesses = [points[near[1]], points[near[2]]]
    guesses += [grown(path, points[n], places[n], levels) for n in near[1:3] if not only_lines]
    for a, b in zip(near[:-1], near[1:], strict=True):
        ridges = _along_ridges(path, levels, (places[a], places[b]), points[a], points[b])
        guesses += ridges[:1] if only_lines else ridges
    return np.stack(guesses, axis=1)


def grown(path: Path, points: Array, places: Array, levels: Array) -> Array:
    """Scale points from their `places` to new levels, as along the ridge of a separation.

    The plain coordinates grow in proportion, and so do the quantities whose logarithms are large.
    """
    growth = (np.exp(levels - places) if path.is_log else levels / places)[:, None]
    return np.where(path.logs, points + np.log(growth) * (points > 1), points * growth)


def _along_ridges(
    path: Path, levels: Array, known: tuple[Array, Array], first: Array, second: Array
) -> list[Array]:
    """Follow the usual shapes of a ridge: straight as it stands, in logarithms, and without any."""
    a, b = known
    plain = ((levels - a) / (b - a))[:, None]
    if path.is_log:
        in_logs, natural = plain, (np.expm1(levels - a) / np.expm1(b - a))[:, None]
    else:
        in_logs, natural = (np.log(levels / a) / np.log(b / a))[:, None], plain
    change = second - first
    power = np.where(first * second > 0, first * (second / first) ** in_logs, first)
    return [
        first + plain * change,
        np.where(path.logs, first + in_logs * change, power),
        first + np.where(path.logs, np.log1p(natural * np.expm1(change)), natural * change),
    ]
