"""Find the maximum of the observed log-likelihood from several starts."""

from dataclasses import dataclass

import numpy as np

from pymc_im.engine.chart import Chart
from pymc_im.engine.curvature import gradient_is_right, rough_metric, square_root
from pymc_im.engine.edges import find_chart
from pymc_im.engine.optimise import Optimum, Status, bfgs
from pymc_im.engine.problem import Array, Problem
from pymc_im.engine.sturdy import maximise
from pymc_im.engine.surface import Surface
from pymc_im.errors import ModelError, listed

SCATTERED_STARTS = 10
# The first pass stops early, before it runs into the rounding noise far along a plateau.
ROUGH, PRECISE = 1e-5, 1e-12
EQUAL_HEIGHT = 1e-3


@dataclass(frozen=True)
class Peaks:
    """Local maxima in working coordinates, the highest first."""

    surface: Surface
    points: Array
    values: Array
    converged: bool


def find_peaks(problem: Problem, extra_starts: Array) -> Peaks:
    """Climb from the model's starts and from scattered ones. No user seed is involved."""
    rng = np.random.default_rng(0)
    plain = Surface(problem, Chart.identity(problem.dimension))
    starts = _finite_starts(plain, np.concatenate([extra_starts, problem.starts]), rng)
    axes = square_root(rough_metric(plain, starts[:1])[0])
    if problem.has_gradient and not _gradient_holds(plain, starts[0], axes):
        plain = Surface(problem, plain.chart, use_differences=True)
    rough = _ranked(plain, _climb(plain, starts, ROUGH), starts[0])

    chart = find_chart(plain, rough.points[0], rng)
    surface = Surface(problem, chart, use_differences=plain.use_differences)
    tops = chart.from_z(_distinct(rough).points[:4])
    axes = square_root(rough_metric(surface, tops[:1])[0])
    widths = np.geomspace(2, 20, SCATTERED_STARTS)[:, None] / np.sqrt(problem.dimension)
    around = (widths * rng.normal(size=(SCATTERED_STARTS, problem.dimension))) @ axes.T
    around = np.clip(around, -surface.box.reach, surface.box.reach)
    second = np.concatenate([tops, surface.box.clip(tops[0] + around)])
    second = second[np.isfinite(surface.value(second))]
    found = _distinct(_ranked(surface, _climb(surface, second, 1e-7), chart.from_z(starts[0])))

    best = found.points[:1]
    top = maximise(surface, surface.box, best, rough_metric(surface, best), tolerance=PRECISE)
    top = _ranked(surface, top, chart.from_z(starts[0]))
    found.points[0], found.values[0] = top.points[0], top.values[0]
    return Peaks(surface, found.points, found.values, top.status[0] == Status.CONVERGED)


def _gradient_holds(surface: Surface, point: Array, axes: Array) -> bool:
    unpenalised = Surface(surface.problem, surface.chart, penalised=False)
    return gradient_is_right(unpenalised, point, axes)


def _finite_starts(surface: Surface, given: Array, rng: np.random.Generator) -> Array:
    """Return the given starts and scattered ones, casting wider until some are finite."""
    given = np.nan_to_num(given, nan=0, posinf=3, neginf=-3)
    dimension = given.shape[1]
    shape = (SCATTERED_STARTS, dimension)
    stretched = given[0] * np.exp(0.7 * rng.normal(size=shape) * ~surface.problem.compressed)
    nudges = rng.normal(size=shape) * np.geomspace(1e-3, 2, SCATTERED_STARTS)[:, None]
    tried = np.concatenate([given, np.zeros((1, dimension)), stretched + nudges])
    tried = tried[np.sort(np.unique(tried, axis=0, return_index=True)[1])]
    finite = np.isfinite(surface.value(tried))
    for width in (1, 2, 4, 8, 12):
        if finite.sum() >= 3:
            break
        wide = width * rng.normal(size=(200, dimension))
        wide = np.where(surface.problem.compressed, 2 * wide, np.sinh(wide))
        wide = np.where(rng.random(wide.shape) < 0.7, wide, given[0])
        tried = np.concatenate([tried, wide])
        finite = np.concatenate([finite, np.isfinite(surface.value(wide))])
    if not finite.any():
        raise ModelError(surface.problem.explain_impossible(tried))
    return tried[finite][: len(given) + 1 + SCATTERED_STARTS]


def _climb(surface: Surface, starts: Array, tolerance: float) -> Optimum:
    """Run BFGS in rounds, each with a newly measured metric, until a round gains nothing."""
    best = Optimum(starts.copy(), surface.value(starts), np.full(len(starts), Status.INVALID))
    live = np.arange(len(starts))
    for attempt in range(12):
        points, before = best.points[live], best.values[live]
        metric = rough_metric(surface, points)
        result = bfgs(surface, surface.box, points, metric, tolerance=tolerance, evaluations=50)
        best.improve(live, result)
        gain = result.values - before
        # A straggler that could not catch up in a hundred such rounds is dropped.
        hopeful = (attempt < 2) | (result.values + 100 * gain > best.values.max())
        live = live[(gain > 1e-3) & hopeful]
        if not live.size:
            break
    top = np.argsort(-best.values)[:3]
    stuck = top[best.status[top] != Status.CONVERGED]
    if stuck.size:
        points = best.points[stuck]
        metric = rough_metric(surface, points)
        best.improve(stuck, maximise(surface, surface.box, points, metric, tolerance=tolerance))
    return best


def _ranked(surface: Surface, found: Optimum, start: Array) -> Optimum:
    """Sort by height, leaving out runs that went up an infinite spike.

    A mixture's likelihood is unbounded too, but has a proper local maximum, which is kept.
    """
    # Among equal peaks the earliest start wins, so that `initvals` choose the labelling.
    order = np.argsort(-np.minimum(found.values, found.values.max() - EQUAL_HEIGHT), kind="stable")
    spiked = np.array([_on_spike(surface, found.points[i], found.values[i]) for i in order])
    proper = order[~spiked]
    if spiked.any():
        proper = proper[found.status[proper] == Status.CONVERGED]
    if not proper.size:
        travel = np.abs(found.points[order[0]] - start) * (1e-9 + surface.problem.compressed)
        names = [surface.problem.labels[j] for j in np.flatnonzero(travel >= travel.max() / 2)]
        raise ModelError(
            f"The likelihood is unbounded: it grows without limit as {listed(names)} runs to the "
            "edge of its support, so the model can reproduce the data exactly (one observation, "
            "equal values or a perfect fit). Add data, or fix that parameter at a known value."
        )
    return Optimum(found.points[proper], found.values[proper], found.status[proper])


def _on_spike(surface: Surface, point: Array, value: float) -> bool:
    """Whether the search ended where floating point, and not the model, stopped it."""
    z = surface.chart.to_z(point)
    nudges = 1e-12 * np.random.default_rng(0).normal(size=(8, len(point)))
    change = np.abs(surface.value(point * (1 + nudges)) - value)
    change = change[np.isfinite(change)]
    if change.size and change.max() > 1e-4 + 1e-9 * abs(value):
        return True
    extreme = surface.problem.compressed & (np.abs(z) > 100)
    if not extreme.any():
        return False
    return bool(value - surface.value((point - np.sign(z) * extreme)[None])[0] > 0.1)


def _distinct(found: Optimum) -> Optimum:
    """Keep the highest point, and one converged point for each other place."""
    kept = [0]
    for i in np.flatnonzero(found.status == Status.CONVERGED):
        close = np.isclose(found.points[kept], found.points[i], rtol=0.02, atol=1e-3).all(axis=1)
        if not close.any():
            kept.append(int(i))
    return Optimum(found.points[kept], found.values[kept], found.status[kept])
