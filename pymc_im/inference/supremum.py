"""The supremum of the joint contour over regions and over formulas."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.constraints import Feature
from pymc_im.engine.logic import (
    FALSE,
    NEGATIVE,
    POSITIVE,
    TRUE,
    ZERO,
    Formula,
    Sign,
    any_of,
    clauses,
    holds,
    mirrored,
    signs_in,
    substituted,
)
from pymc_im.engine.observed.probing import COMPARED_AT, constraint_on
from pymc_im.engine.observed.regions import TRIES, Regions, local_maxima, seed_points
from pymc_im.families.base import Approximation
from pymc_im.families.joint_design import DRAW_CAP

TRIALS = 12  # random steps of each length
FEW_TRIALS = 4  # the same in many regions
MANY_REGIONS = 400  # from which fewer are tried
POLISH_STEPS = np.geomspace(1.0, 0.03, 10)  # those lengths, in standard deviations
STRICT_MARGIN = 1e-6  # where a feature is zero on a region, "positive" means so many spreads above
NEGLIGIBLE = 1e-6  # a smaller contour is not worth polishing
SPREAD_QUANTILE = 0.4  # of a feature's changes, as seeds reach far out: about its spread
CHANCE_ZEROS = 3  # a feature that is zero at more seeds is so on a whole region
NO_SPREAD = 1e-14  # a difference of equal expressions has no more
ROUNDED_ZERO = 1e-13  # nor any value above this
MOVED = 1e-12  # a feature that changes by this is no constant
HAIR = 1e-9  # a face lies this far inside its bound, which the chart's round trip can miss


def highest(
    approximation: Approximation, regions: Regions, tries: int = TRIES
) -> tuple[Array, Array]:
    """Return the greatest contour in each region, zero if it is empty, and where it is reached."""
    points, inside = local_maxima(regions, tries)
    heights = approximation.contour(points.reshape(-1, points.shape[-1])).reshape(inside.shape)
    heights = np.where(inside, heights, 0.0)
    best = np.arange(len(points)), np.argmax(heights, axis=1)
    return polished(approximation, regions, points[best], heights[best])


def polished(
    approximation: Approximation, regions: Regions, points: Array, heights: Array
) -> tuple[Array, Array]:
    """Climb the contour itself, where it does not peak exactly with the likelihood."""
    live = np.flatnonzero((heights > NEGLIGIBLE) & (heights < 1))
    if approximation.follows_potential or not live.size:
        return heights, points
    estimate, rng = regions.estimate, np.random.default_rng(0)
    points, heights = points.copy(), heights.copy()
    width = FEW_TRIALS if len(live) > MANY_REGIONS else TRIALS
    repeated = regions.take(live.repeat(width))
    for step in POLISH_STEPS:
        moves = (
            rng.normal(size=(width // 2, estimate.dimension)) * step / np.sqrt(estimate.dimension)
        )
        trials = points[live, None] + np.concatenate([moves, -moves]) @ estimate.covariance_root.T
        trials, inside = repeated.restore(trials.reshape(-1, estimate.dimension))
        reached = np.where(inside, approximation.contour(trials), 0.0).reshape(-1, width)
        choice = np.argmax(reached, axis=1)
        better = np.flatnonzero(reached.max(axis=1) > heights[live])
        heights[live[better]] = reached[better, choice[better]]
        points[live[better]] = trials[better * width + choice[better]]
    return heights, points


def _coordinate(chart: Chart, index: int, offset: float, z: Array) -> Array:
    return chart.from_z(z)[:, index] - offset


class Geometry:
    """Turns formulas in the signs of `features` into regions."""

    def __init__(self, approximation: Approximation, features: Sequence[Feature]) -> None:
        estimate = self.estimate = approximation.landscape
        self.features = list(features)
        self._points = seed_points(
            estimate, replace(constraint_on(estimate, *features), normals=None)
        )
        z = estimate.chart.to_z(self._points)
        self._values = [feature(z) for feature in self.features]
        self._faces: dict[tuple[int, float], int] = {}

    def bounds(self, formula: Formula) -> list[dict[int, tuple[float, float]]]:
        """Return bounds on numbered features for each of the regions that make up the formula."""
        rule: dict[int, dict[int, Formula]] = {}
        for sign in signs_in(formula):
            rule.setdefault(sign.feature, {})[sign.allowed] = self._sharpened(sign)
        return [
            {k: self._range(k, allowed) for k, allowed in clause if allowed != NEGATIVE | POSITIVE}
            for clause in clauses(substituted(formula, rule))
        ]

    def regions(self, bounds: Sequence[dict[int, tuple[float, float]]]) -> Regions:
        used = sorted({k for row in bounds for k in row})
        ends = np.array([[row.get(k, (-np.inf, np.inf)) for k in used] for row in bounds])
        constraint = constraint_on(self.estimate, *(self.features[k] for k in used))
        if not constraint.moving.size:
            constraint = replace(constraint, moving=np.arange(self.estimate.dimension))
        spread = np.array([self.spread(k) for k in used])
        return Regions(
            self.estimate, replace(constraint, spread=spread), ends[..., 0], ends[..., 1]
        )

    def spread(self, feature: int) -> float:
        values = self._values[feature][np.isfinite(self._values[feature])]
        changes = np.abs(values - np.median(values)) if values.size else values
        return float(np.quantile(changes[changes > 0], SPREAD_QUANTILE)) if changes.any() else 1.0

    def _is_flat(self, feature: int) -> bool:
        return bool(np.count_nonzero(self._values[feature] == 0) > CHANCE_ZEROS)

    def _range(self, feature: int, allowed: int) -> tuple[float, float]:
        """Return the closure of the signs, since the contour's supremum is the same over it."""
        strict = self._is_flat(feature) and not allowed & ZERO
        margin = STRICT_MARGIN * self.spread(feature) * strict
        return -np.inf if allowed & NEGATIVE else margin, np.inf if allowed & POSITIVE else -margin

    def _sharpened(self, sign: Sign) -> Formula:
        """Settle constant features, merge equal ones, and add edges of the support."""
        number, allowed, values = sign.feature, sign.allowed, self._values[sign.feature]
        noise = ROUNDED_ZERO if self.spread(number) < NO_SPREAD else 0.0
        if np.ptp(values) <= noise and not self.may_move(number):
            return TRUE if holds(values[0] * (abs(values[0]) > noise), allowed) else FALSE
        for other in range(number):
            for factor in (1, -1):
                if np.ptp(values) > 0 and np.array_equal(values, factor * self._values[other]):
                    return self._sharpened(
                        Sign(other, allowed if factor == 1 else mirrored(allowed))
                    )
        if allowed == NEGATIVE | POSITIVE and self._is_flat(number):
            return any_of([Sign(number, NEGATIVE), Sign(number, POSITIVE)])
        return any_of([sign, *self._edges(sign)])

    def may_move(self, feature: int) -> bool:
        """Whether a feature that is constant around the estimate changes further out."""
        far = self.estimate.box.clip(
            self.estimate.mle + DRAW_CAP * (self._points - self.estimate.mle)
        )
        return np.ptp(self.features[feature](self.estimate.chart.to_z(far))) > MOVED

    def _edges(self, sign: Sign) -> list[Formula]:
        """Return the edges on which the sign holds but fails just inside, as `sd == 0` does."""
        chart, feature, edges = self.estimate.chart, self.features[sign.feature], []
        for side, ends in enumerate(chart.bounds):
            for j in map(int, np.flatnonzero(np.isfinite(ends))):
                face = self._points[:COMPARED_AT].copy()
                face[:, j] = ends[j]
                on_edge = holds(feature(chart.to_z_limit(face)), sign.allowed)
                if on_edge.all() and not holds(feature(chart.to_z(face)), sign.allowed).all():
                    edges.append(
                        Sign(self._face(j, ends[j]), ZERO | (POSITIVE if side else NEGATIVE))
                    )
        return list(edges)

    def _face(self, index: int, end: float) -> int:
        if (index, end) not in self._faces:
            self._faces[index, end] = len(self.features)
            inside = end + HAIR * np.sign(np.mean(self._points[:, index]) - end)
            self.features.append(partial(_coordinate, self.estimate.chart, index, inside))
            self._values.append(self._points[:, index] - inside)
        return self._faces[index, end]
