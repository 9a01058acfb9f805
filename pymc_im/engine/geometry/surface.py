"""The objective that every fit maximises, in working coordinates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.core.problem import Data, DataSets, Problem
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.sharing import LONG_ROW, for_each
from pymc_im.engine.optimisers.base import Box
from pymc_im.engine.stages import watcher

CAP_STRAIN = 1.0  # a fit bends to stay within a sum's cap, which adds half this to its statistic
LOG_REACH = 5.0  # the longest step in a logarithm, so that it cannot leap to an overflow
DIFFERENCE_STEP = 1e-5  # in standard errors: about the cube root of the rounding, which is best
DISCOUNT = 3.0  # measured rounding errors taken off a value, since one may be luckily small
LEAST_STEP = 1e-9  # as a share of the coordinate, which keeps it above rounding far out on a ridge
LEAST_SIZE = 1e-2  # of a coordinate, before its scale is known
SIZE_IN_ERRORS = 10  # standard errors that its size is then taken to be


@dataclass(frozen=True)
class Surface:
    """The penalised log-likelihood of a batch of data sets, or of the observed one.

    Methods take a point and a data set's index in each row. They return ``-inf`` where the
    likelihood is zero or undefined. If it `discounts_rounding`, no climb is drawn into noise.
    """

    problem: Problem
    chart: Chart
    data: DataSets | None = None
    penalised: bool = True
    use_differences: bool = False
    scale: Array | None = None
    discounts_rounding: bool = False

    @property
    def logarithmic(self) -> Array:
        return self.problem.coordinates.logarithmic

    @property
    def has_exact_score(self) -> bool:
        traits = self.problem.traits
        return traits.has_gradient and traits.is_density and not self.use_differences

    def on(self, raw: Data, latents: Data = ()) -> "Surface":
        """Return the surface of other data sets."""
        return replace(self, data=self.problem.likelihood.prepare(raw, latents))

    def for_climbs(self, count: int) -> "Surface":
        """Return the observed surface for climbs that always pass their `rows`."""
        return replace(self, data=self.problem.observed.for_climbs(count))

    def fork(self, rows: Array | None = None) -> "Surface":
        """Return the surface of these data sets, for climbs that leave this one as it is."""
        data = self.data or self.problem.observed
        return replace(self, data=(data if rows is None else data.take(rows)).fork())

    def warm_started(self, peak: Array, axes: Array) -> "Surface":
        """Return a surface without bounds, made quicker to evaluate around a peak."""
        observed = self.problem.likelihood.warm_started(self.problem.observed, peak, axes)
        return replace(self, problem=replace(self.problem, observed=observed))

    def unbounded(self) -> "Surface":
        """Return the same surface in the problem's own coordinates, which have no bounds."""
        return replace(self, chart=Chart.identity(self.problem.dimension), scale=None)

    def with_tolerance(self, tolerance: float) -> "Surface":
        likelihood = self.problem.likelihood.with_tolerance(tolerance)
        return replace(self, problem=replace(self.problem, likelihood=likelihood))

    def is_cut_short(self, points: Array) -> Array:
        return self.problem.coordinates.is_cut_short(self.chart.to_z(points))

    def simulated(
        self, point: Array, count: int, rng: np.random.Generator
    ) -> Iterator[tuple["Surface", Array]]:
        """Yield batches of at least `count` data sets in all, each with copies of `point`."""
        size = int(np.clip(BATCH_NUMBERS // self.problem.cost.row_size, 1, count))
        for _ in range(0, count, size):
            drawn = self.problem.simulate.with_latents(self.chart.to_z(point), size, rng)
            yield self.on(*drawn), np.tile(point, (size, 1))

    @cached_property
    def box(self) -> Box:
        penalty = self.problem.penalty if self.penalised else None
        l1 = penalty.l1 if penalty is not None and penalty.l1.any() else None
        return Box(*self.chart.bounds, np.where(self.logarithmic, LOG_REACH, np.inf), l1)

    def value(self, points: Array, rows: Array | None = None) -> Array:
        z = self.chart.to_z(points)
        values = np.empty(len(z))

        def fill(block: slice, data: DataSets) -> None:
            values[block] = self.problem.likelihood.value(z[block], data)

        self._by_blocks(fill, len(z), rows)
        values -= self._penalty(z)[0] + self._discount(points, rows)
        return np.where(np.isfinite(values), values, -np.inf)

    def exact_ratios(self, starts: Array, hidden: Data, others: Array) -> Array:
        """Return exact log-likelihood ratios of each set of `others` against the `starts`.

        The data sets must have been simulated at the starts, so that each ratio has mean one.
        """
        z, ratios = self.chart.to_z(np.r_[[starts], others]), np.empty(others.shape[:2])

        def fill(block: slice, data: DataSets) -> None:
            own = tuple(array[block] for array in hidden)
            ratios[:, block] = self.problem.likelihood.exact_log_ratios(
                z[0, block], z[1:, block], data, own
            )

        self._by_blocks(fill, len(starts), None)
        return ratios

    def rounding_error(self, points: Array, rows: Array | None = None) -> Array:
        z, errors = self.chart.to_z(points), np.empty(len(points))

        def fill(block: slice, data: DataSets) -> None:
            errors[block] = self.problem.likelihood.rounding_error(z[block], data)

        self._by_blocks(fill, len(z), rows)
        return np.maximum(finite_or_zero(errors), 0)

    def is_undefined(self, points: Array) -> Array:
        """Mark where the observed likelihood is not a number, as opposed to zero."""
        return np.isnan(observed_value(self.problem, self.chart.to_z(points)))

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        """Return the values, and the gradient of all but the L1 penalty."""
        if self.use_differences or not self.problem.traits.has_gradient:
            return self._differences(points, rows)
        z, slope = self.chart.to_z_with_slope(points)
        values, gradients = np.empty(len(z)), np.empty(z.shape)

        def fill(block: slice, data: DataSets) -> None:
            values[block], gradients[block] = self.problem.likelihood.with_gradient(z[block], data)

        self._by_blocks(fill, len(z), rows)
        penalty, pull = self._penalty(z)
        values -= penalty + self._discount(points, rows)
        gradients = (gradients - pull) * slope
        if not np.isfinite(gradients.sum()):
            # Far in a tail the chain rule meets 0 / 0, though the value is still exact.
            lost = np.flatnonzero(np.isfinite(values) & ~np.isfinite(gradients).all(axis=1))
            if lost.size:
                own = lost if rows is None else rows[lost]
                gradients[lost] = self._differences(points[lost], own)[1]
        return np.where(np.isfinite(values), values, -np.inf), gradients

    def _discount(self, points: Array, rows: Array | None) -> Array | float:
        return DISCOUNT * self.rounding_error(points, rows) if self.discounts_rounding else 0.0

    def penalty(self, points: Array) -> Array:
        return np.zeros(len(points)) + self._penalty(self.chart.to_z(points))[0]

    def _penalty(self, z: Array) -> tuple[Array | float, Array | float]:
        penalty = self.problem.penalty
        if penalty is None or not self.penalised:
            return 0.0, 0.0
        value, gradient = penalty.smooth(z) if penalty.smooth else (0.0, 0.0)
        return value + np.abs(z) @ penalty.l1, gradient

    def _by_blocks(
        self, fill: Callable[[slice, DataSets], None], count: int, rows: Array | None
    ) -> None:
        cost, data = self.problem.cost, self.data or self.problem.observed
        if len(data.rows) == 1:
            rows = np.zeros(count, int)
        chosen = np.arange(count) if rows is None else rows
        blocks = -(-count * cost.row_size // max(cost.block_size, 1))
        length = max(1, -(-count // max(blocks, 1)))

        def run(first: int) -> None:
            block = slice(first, min(first + length, count))
            watcher().evaluated(block.stop - first)
            fill(block, data.take(chosen[block]))

        for_each(run, range(0, count, length), cost.row_size >= LONG_ROW and cost.allows_threads)

    def _differences(self, points: Array, rows: Array | None) -> tuple[Array, Array]:
        count, dimension = points.shape
        guess = np.maximum(np.abs(points), LEAST_SIZE) / SIZE_IN_ERRORS
        scale = guess if self.scale is None else self.scale
        steps = np.maximum(DIFFERENCE_STEP * scale, LEAST_STEP * np.abs(points))
        rows = np.arange(count) if rows is None else rows
        values, gradients = self.value(points, rows), np.empty(points.shape)
        pieces = int(np.clip(count * dimension**2 // BATCH_NUMBERS, 1, dimension))
        for group in np.array_split(np.arange(dimension), pieces):
            nudges = np.eye(dimension)[group, None] * steps
            moved = self.box.clip(points + np.stack([nudges, -nudges]))
            beside = self.value(moved.reshape(-1, dimension), np.tile(rows, 2 * len(group)))
            beside = beside.reshape(moved.shape[:3])
            valid = np.isfinite(beside)
            reached = moved[:, np.arange(len(group)), :, group].swapaxes(0, 1)
            place = np.where(valid, reached, points.T[group])
            height = np.where(valid, beside, values)
            if self.box.l1 is not None:
                height = height + self.box.l1[group, None] * np.abs(place)
            gradients[:, group] = ((height[0] - height[1]) / (place[0] - place[1])).T
        return values, gradients


def observed_value(problem: Problem, z: Array) -> Array:
    """Return the log-likelihood of the observed data, with no penalty, and NaN where undefined."""
    return problem.likelihood.value(z, problem.observed.take(np.zeros(len(z), int)))
