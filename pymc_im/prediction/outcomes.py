"""A new outcome's distribution: its graphs, its scale, and where it can lie."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import rebuild, without_compiler
from pymc_im.prediction.rows import RowPrograms
from pymc_im.prediction.scores import Scale, Scorer
from pymc_im.upstream.private import CheckParameterValue

POINTS = 32  # at which a support is tried, since it may move with the parameters
REACH = 0.1, 10  # their coordinates' distance from the estimate, in multiples of their size
FAR = 1e15  # a value this large stands for infinity
HALVINGS = 100  # which find an edge from there
BEYOND = 1e-9, 1, 1e3  # distances by which an edge at zero or one is crossed
SPREAD_QUANTILES = 0.16, 0.84  # two standard deviations of a normal distribution lie between
UNDERFLOW = -600  # a log-density that ends below this has only underflowed


def outcome_graphs(rv: Any, value: Any, shape: tuple[int, ...]) -> list[Any]:
    """Return every element's log-density at one `value`, and its log-cdf if PyMC knows that."""
    spread = pt.alloc(value, *shape) if shape else value
    with without_compiler():
        graphs = [pm.logp(rv, spread, warn_rvs=False)]
        with suppress(NotImplementedError, TypeError, ValueError):
            graphs.append(pm.logcdf(rv, spread, warn_rvs=False))

    def unchecked(node: Apply, inputs: list[Any]) -> list[Any] | None:
        # A check reads all rows, and would let a bad one spoil the others.
        return inputs[:1] if isinstance(node.op, CheckParameterValue) else None

    return rebuild(graphs, {}, unchecked)


class Outcome:
    """Learns what it needs from `draws` at the estimate `z`, and by trial around there."""

    def __init__(
        self, programs: RowPrograms, data: Sequence[Array], places: Array, z: Array, draws: Array
    ) -> None:
        rng = np.random.default_rng(0)
        sizes = np.r_[0, np.geomspace(*REACH, POINTS - 1)][:, None] * (1 + np.abs(z))
        points = (z + sizes * rng.normal(size=(POINTS, len(z)))).repeat(len(places), axis=0)
        data = [np.broadcast_to(array, (len(points), *array.shape[1:])) for array in data]
        self._programs, self._inside = programs, draws[0].astype(float)
        self._arguments = programs.arguments(points, data, np.tile(places, POINTS))
        self._effects = rng.normal(size=(len(points), programs.effects))
        self.scale = self._scale(draws)
        low, high = np.quantile(
            self.scale.drawn(draws.astype(float), rng), SPREAD_QUANTILES, axis=0
        )
        self._spreads = np.where(high > low, (high - low) / 2, 1.0)

    def scores(
        self, arguments: Sequence[Array], effects: Array, rows: Array, values: Array
    ) -> Array:
        def terms(output: int, natural: Array, owners: Array) -> Array:
            if np.array_equal(owners, np.arange(len(rows))):
                return self._programs(output, arguments, effects, natural)
            return self._programs(output, [a[owners] for a in arguments], effects[owners], natural)

        log_cdf = partial(terms, 1) if self._programs.count > 1 else None
        return Scorer(self.scale, partial(terms, 0), log_cdf)(values, self._spreads[rows])

    @cached_property
    def edges(self) -> list[Array]:
        """The least and the greatest value of each row."""
        found, is_count = [], self.scale is Scale.COUNT
        for side in (-1, 1):
            inner, outer = self._inside, np.full(len(self._inside), side * FAR)
            is_open = self._allows(outer)
            for _ in range(0 if is_open.all() else HALVINGS):
                middle = (inner + outer) / 2
                allowed = self._allows(np.round(middle) if is_count else middle)
                inner, outer = np.where(allowed, middle, inner), np.where(allowed, outer, middle)
            if is_count:
                # The two have met at a half, which may round either way.
                outer = np.round(outer - side / 2) + 0.0
            is_open |= self._highest(np.round(inner) if is_count else inner) < UNDERFLOW
            found.append(np.where(is_open, side * np.inf, outer))
        return found

    def _scale(self, draws: Array) -> Scale:
        if draws.dtype.kind != "f":
            return Scale.COUNT
        if draws.min() < 0 or any(self._allows(-gap).any() for gap in BEYOND):
            return Scale.LINEAR
        if np.any(draws == 0) and self._allows(0.0).all():
            return Scale.ATOM_AT_ZERO
        is_share = draws.max() <= 1 and not any(self._allows(1 + gap).any() for gap in BEYOND)
        return Scale.LOGIT if is_share else Scale.LOG

    def _allows(self, values: Array | float) -> Array:
        return self._highest(values) > -np.inf

    def _highest(self, values: Array | float) -> Array:
        values = np.tile(np.broadcast_to(values, len(self._inside)), POINTS).astype(float)
        terms = self._programs(0, self._arguments, self._effects, values)
        return np.fmax.reduce(terms.reshape(POINTS, -1), initial=-np.inf)
