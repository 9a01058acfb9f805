"""Calibrate many predictands from a few of them.

A row's distribution depends on where its error comes from, and on how lopsided its profile is. Rows
that differ most in those are simulated, and their distributions are pooled or blended for the
others.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from pymc_im.arrays import Array, bisect, spread_out
from pymc_im.engine.calibration.bootstrap import ParametricBootstrap, over_all_parameters
from pymc_im.engine.calibration.design import LARGEST_ROOT
from pymc_im.engine.calibration.nuisance import NullSample, Search
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution
from pymc_im.engine.calibration.tails import TailDistribution
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.prediction.ends import Endpoints, EndpointSolver
from pymc_im.engine.prediction.predictands import Row
from pymc_im.engine.prediction.statistic import Prediction
from pymc_im.engine.replicates.maximiser import Maximiser
from pymc_im.engine.replicates.requests import Request
from pymc_im.engine.replicates.simulation import LONG_ROUND, Procedure, stream
from pymc_im.engine.replicates.statistic import LikelihoodRatio, Statistic

TOTAL_FACTOR = 2  # the simulated rows share so many times the replicates, as a marginal's ends do
LEAST_SHARE = 2  # each has at least one over this of them
MOST_LOPSIDED = 10  # a profile whose sides differ by a greater factor counts as an open one
HALVINGS = 21  # which find a critical root to 60 / 2^20
CHEAP_FACTOR = 8  # times the replicates for a band or a single row, at most, if they are cheap
RANDOM_COST = 3  # a random row's replicates cost about this many times a curve's


@dataclass(frozen=True)
class Effort:
    """How to calibrate. `simulate` runs procedures against a statistic."""

    alpha: float
    replicates: int
    supremum: bool
    seed: int
    maximiser: Maximiser
    simulate: Callable[[Statistic, Sequence[Procedure[Any]]], list[Any]]


@dataclass(frozen=True)
class RowDistributions:
    """The distributions of the unsigned root, or with a `side`, of its tail there."""

    solver: EndpointSolver
    effort: Effort
    together: bool
    _known: dict[int, list[DesignPoint]] = field(default_factory=dict)

    @cached_property
    def wilks(self) -> Endpoints:
        """The large-sample ends: all the lower ones, then all the upper ones."""
        count = len(self.solver.centres.numbers)
        front = self.solver.begun(np.tile(np.arange(count), 2), np.repeat([-1, 1], count))
        # They only place the design points, and are starts for the real ends.
        return self.solver.reach(
            front, np.full(2 * count, -ndtri(self.effort.alpha / 2)), OPTIONS.reach / 3
        )

    def chances(self, side: int, entries: Array, roots: Array) -> tuple[Array, Array]:
        """Return the p-values of these signed roots, and their Monte Carlo errors."""
        return self._reader(side)(entries, roots)

    def critical(self, side: int, level: float, ends: Array) -> Array:
        """Return the roots, counted outwards, at which these rows of `wilks` have this p-value."""
        read, entries, sides = self._reader(side), self.wilks.entries[ends], self.wilks.sides[ends]
        low = np.full(len(ends), -LARGEST_ROOT if side else 0)
        high = np.full(len(ends), LARGEST_ROOT)
        _, high = bisect(lambda r: read(entries, -sides * r)[0] > level, low, high, HALVINGS)
        return np.where(high < LARGEST_ROOT, high, np.inf)

    def _reader(self, side: int) -> Callable[[Array, Array], tuple[Array, Array]]:
        # A curve's profile sampler serves both tails.
        key = side if self._is_global else 0
        if key not in self._known:
            self._known[key] = self._design(key) if self.effort.replicates else []
        design = self._known[key]
        tail = TailDistribution.from_design(design, side) if side else None
        null = tail.null if tail else NullDistribution.from_design(design, 1)

        def at(places: Array, roots: Array) -> Array:
            return tail.chance(places, roots) if tail else null.survival(places, roots**2)

        def read(entries: Array, roots: Array) -> tuple[Array, Array]:
            places = self._positions(entries, roots)
            chances, doubts = at(places, roots), self._doubts[entries]
            if not null.pooled and doubts.any():
                each = [at(np.broadcast_to(place, places.shape), roots) for place in null.positions]
                chances += doubts * np.maximum(np.max(each, axis=0) - chances, 0)
            return chances, null.error(places, chances)

        return read

    @property
    def _is_global(self) -> bool:
        """Whether the distribution is the same at every value of a row."""
        return self.together or self.solver.predictands.is_random

    @cached_property
    def _traits(self) -> Array:
        lengths = self.wilks.lengths / np.maximum(self.wilks.roots, OPTIONS.reach)
        ratios = np.nan_to_num(np.divide(*lengths.reshape(2, -1)), nan=1)
        lopsided = np.log(np.clip(ratios, 1 / MOST_LOPSIDED, MOST_LOPSIDED)) / np.log(MOST_LOPSIDED)
        return np.c_[self.solver.centres.directions, lopsided]

    def _positions(self, entries: Array, roots: Array) -> Array:
        if self._is_global:
            return self._traits[entries]
        return np.c_[
            self._traits[entries] * np.sign(roots)[:, None], OPTIONS.per_root * np.abs(roots)
        ]

    @cached_property
    def _sampled(self) -> Array:
        """Begin with the most central row."""
        order = np.argsort(np.linalg.norm(self._traits - self._traits.mean(axis=0), axis=1))
        return order[spread_out(self._traits[order], OPTIONS.sampled_rows, OPTIONS.alike)]

    @cached_property
    def _doubts(self) -> Array:
        """How far each row leans to the heaviest sample, for want of a sampled row like it."""
        gaps = cdist(self._traits, self._traits[self._sampled]).min(axis=1)
        return np.clip(gaps / OPTIONS.unlike - 1, 0, 1)

    def _design(self, side: int) -> list[DesignPoint]:
        solver, effort, sampled = self.solver, self.effort, self._sampled
        estimate, numbers = solver.estimate, solver.centres.numbers
        is_random = solver.predictands.is_random
        size = math.ceil(effort.replicates * max(TOTAL_FACTOR / len(sampled), 1 / LEAST_SHARE))
        if self.together or self._is_global and len(sampled) == 1:
            cost = max(estimate.work.numbers, 1) * (RANDOM_COST if is_random else 1)
            cost += len(numbers) * self.together
            least, most = TOTAL_FACTOR * effort.replicates, CHEAP_FACTOR * effort.replicates
            size = min(max(LONG_ROUND // cost, least), most)
        ends = self.wilks.take(np.r_[sampled, sampled + len(numbers)])
        if not self._is_global:
            return self._along_profiles(ends, -(-size // 2))
        # An open side's last point is absurdly far away.
        points = np.where(np.isfinite(ends.lengths)[:, None], ends.points, estimate.mle)
        near = [points] if self.together else [points[ends.entries == entry] for entry in sampled]
        every = np.flatnonzero(solver.centres.entries >= 0) if is_random else numbers
        row_sets = (every,) if self.together else tuple(numbers[sampled, None])
        statistic = Prediction(effort.maximiser, solver.predictands, row_sets, self.together, side)
        seeds = stream(effort.seed, "prediction").spawn(len(near))
        floor = ndtri(effort.alpha / (1 if side else 2)) ** 2
        searches = [
            Search(Request(estimate.mle, size, seed, k, floor), effort.alpha, sides=(side,))
            for k, seed in enumerate(seeds)
        ]
        procedure = over_all_parameters(estimate, searches, near, effort.supremum)
        (samples,) = effort.simulate(statistic, [procedure])
        return [own.at(self._traits[k], 0.0) for k, own in zip(sampled, samples, strict=False)]

    def _along_profiles(self, ends: Endpoints, size: int) -> list[DesignPoint]:
        """Simulate a curve at Wilks's ends, and again at those calibrated ones that lie far off."""
        design = self._at_ends(ends, size)
        if not design:
            return design
        self._known[0] = design
        rows = np.flatnonzero(np.isin(self.wilks.entries, ends.entries))
        wanted, ends = self.critical(0, self.effort.alpha, rows), self.wilks.take(rows)
        far = np.flatnonzero((np.abs(wanted - ends.roots) > OPTIONS.reach) & np.isfinite(wanted))
        return design + self._at_ends(self.solver.reach(ends.take(far), wanted[far]), size)

    def _at_ends(self, ends: Endpoints, size: int) -> list[DesignPoint]:
        estimate = self.solver.estimate
        effort = self.effort
        numbers = self.solver.centres.numbers
        ends = ends.take(np.flatnonzero(np.isfinite(ends.lengths)))
        entries = np.unique(ends.entries)
        constraints = [
            constraint_on(estimate, Row(self.solver.predictands, numbers[e])) for e in entries
        ]
        fronts = [ends.take(ends.entries == entry) for entry in entries]
        seeds = stream(effort.seed, f"curve {len(self._known)}").spawn(len(entries))
        procedures = [
            ParametricBootstrap(
                estimate, constraints[k], k, effort.alpha, effort.supremum, seeds[k]
            ).sample(front.points, size)
            for k, front in enumerate(fronts)
        ]
        design: list[DesignPoint] = []
        ratio = LikelihoodRatio(effort.maximiser, constraints)
        for front, samples in zip(fronts, effort.simulate(ratio, procedures), strict=True):
            observed = estimate.statistic(front.points)
            places = self._positions(front.entries, -front.sides * np.sqrt(observed))
            design += map(NullSample.at, samples, places, observed, -front.sides)
        return design
