"""Refit data sets from the estimate, and take the same statistics of them as of the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_im.arrays import Array, joined
from pymc_im.checking.residuals import Arguments, Residuals, Variate
from pymc_im.checking.statistics import built_in, curve_through, places_of
from pymc_im.engine.core.problem import Data, SimulationError
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.observed.probing import has_moving_support
from pymc_im.engine.replicates.batch import Drawn, parts_of
from pymc_im.engine.replicates.maximiser import Maximiser
from pymc_im.engine.replicates.requests import Replicates, Request
from pymc_im.engine.replicates.statistic import Statistic
from pymc_im.errors import ModelError, listed
from pymc_im.likelihoods.latent.modes import ROUGH_AIM
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.data_checks import fixed_inputs

TOLERANCE = 1e-3  # a refit that leaves this much moves a statistic by a twentieth of its spread
PILOT = 400  # data sets that show each row's spread
FEWEST = 20  # such data sets, however large they are
PILOT_NUMBERS = 2**20  # numbers in all of them, at most
QUANTILES = 100  # of the residuals that are kept for the plot, at most
GRID = np.linspace(-1, 1, 41)  # where the plot's trend is kept
MOST_INPUTS = 10  # along which trends are sought, since each dilutes the others

TASK_SIZE = 500  # replicates in a task at most, so that two cores share the default
TASK_SHARE = 8  # a task holds this many times less than a batch, for the residuals' memory

Column = tuple[str, str]
"""A statistic's name, and the variable that it is of. One of the user's has none."""


@dataclass(frozen=True)
class Findings:
    """For each data set: its statistics, its residuals' quantiles, and their trend with the fit."""

    statistics: dict[Column, Array]
    quantiles: Array
    curves: Array

    @property
    def table(self) -> Array:
        return np.column_stack([*self.statistics.values(), self.quantiles, self.curves])

    def followed_by(self, table: Array) -> "Findings":
        """Append the data sets of another's `table`."""
        ends = np.cumsum([len(self.statistics), self.quantiles.shape[1]])
        statistics, *curves = np.split(np.r_[self.table, table], ends, axis=1)
        return Findings(dict(zip(self.statistics, statistics.T, strict=True)), *curves)


@dataclass(frozen=True)
class Checker(Statistic):
    """The joint statistic shows whether a refit failed. Its `Findings` are the summaries.

    Those have `width` columns, as the data's do.
    """

    linked: LinkedModel
    own: Mapping[str, Callable[[Any], Any]]
    variates: list[Variate]
    inputs: list[dict[str, Array]]
    width: int = 0

    @classmethod
    def of(
        cls, maximiser: Maximiser, linked: LinkedModel, own: Mapping[str, Callable[[Any], Any]]
    ) -> "Checker":
        if linked.roles.losses:
            raise ModelError(
                "A model with pim.Loss has no distribution of the data, so there is none to check. "
                "Plot its residuals against its inputs."
            )
        bare, centre = cls(maximiser, linked, own, [], []), maximiser.estimate.mle
        size = int(np.clip(PILOT_NUMBERS // linked.problem.cost.row_size, FEWEST, PILOT))
        request, rng = Request(centre, size, np.random.SeedSequence(0)), np.random.default_rng(0)
        pilot = bare._arguments(np.tile(centre, (size, 1)), bare.simulate(request, rng).raw, rng)
        observed = linked.observed_values
        inputs = [_inputs_of(linked, rv, values.size) for rv, values in observed.items()]
        moves = has_moving_support(maximiser.estimate)
        variates = [Variate(linked, rv, pilot, moves) for rv in observed]
        return cls(maximiser, linked, own, variates, inputs)

    @property
    def kept_ranks(self) -> Array:
        """Which of the ordered residuals are kept: all, or some that are even as normal scores."""
        count = sum(values.size for values in self.linked.observed_values.values())
        if count <= QUANTILES:
            return np.arange(count)
        reach = -ndtri(1 / (2 * count))
        return np.unique((count * ndtr(np.linspace(-reach, reach, QUANTILES))).astype(int))

    def observed(self, rng: np.random.Generator) -> tuple[Findings, list[Residuals]]:
        return self._findings(self.estimate.mle[None], self.linked.outcomes, rng)

    def simulate(self, request: Request, rng: np.random.Generator) -> Drawn:
        try:
            return Drawn.at(self.estimate, request.point, request.size, rng)
        except SimulationError as error:
            raise ModelError(
                f"{self.linked.data_names} cannot be simulated at the estimate ({error}), so the "
                "model cannot be checked. Simplify it."
            ) from error

    def evaluate(self, requests: Sequence[Request], sets: Sequence[Drawn]) -> list[Replicates]:
        _, joint, maxima = self.maximiser(sets, tolerance=TOLERANCE)
        kept, rng = np.isfinite(joint), np.random.default_rng(requests[0].seed.spawn(1)[0])
        summaries = np.full((len(joint), self.width), np.nan)
        if kept.any():
            raw = tuple(array[kept] for array in joined([own.raw for own in sets]))
            summaries[kept] = self._findings(maxima[kept], raw, rng)[0].table
        outcome = replace(Replicates.signed(joint), summaries=summaries)
        return [outcome.take(np.r_[part]) for part in parts_of(sets)]

    @property
    def capacity(self) -> int:
        problem = self.estimate.problem
        numbers = TASK_SHARE * problem.cost.row_size + problem.dimension**2
        return int(np.clip(BATCH_NUMBERS // numbers, 1, TASK_SIZE))

    def _arguments(self, points: Array, raw: Data, rng: np.random.Generator) -> Arguments:
        linked, z = self.linked, self.estimate.chart.to_z(points)
        u, latents = np.empty((len(z), 0)), []
        if laplace := linked.laplace:
            u = laplace.conditional.mode(z, laplace.prepare(raw).arrays, None, ROUGH_AIM)[1].u
            latents = laplace.latents.split(u)
        return [*linked.space.split(z), *latents, *linked.draw_states(z, u, raw, rng), *raw]

    def _findings(
        self, points: Array, raw: Data, rng: np.random.Generator
    ) -> tuple[Findings, list[Residuals]]:
        arguments, statistics = self._arguments(points, raw, rng), dict[Column, Array]()
        found = [variate.residuals(arguments, rng) for variate in self.variates]
        for variate, residuals, inputs in zip(self.variates, found, self.inputs, strict=True):
            statistics |= {(k, variate.name): x for k, x in built_in(residuals, inputs).items()}
        for name, function in self.own.items():
            statistics[name, ""] = np.array(
                [self._own(name, function, one) for one in zip(*raw, strict=True)]
            )
        scores = np.concatenate([residuals.randomised for residuals in found], axis=1)
        places = np.concatenate([places_of(residuals.fits) for residuals in found], axis=1)
        curves = np.polynomial.legendre.legval(
            GRID, curve_through(places, np.nan_to_num(scores))[0].T
        )
        return Findings(statistics, np.sort(scores, axis=1)[:, self.kept_ranks], curves), found

    def _own(self, name: str, function: Callable[[Any], Any], arrays: Data) -> float:
        outcomes = {v.name: np.array(x) for v, x in zip(self.variates, arrays, strict=False)}
        is_dict = len(outcomes) > 1
        hint = f" It is given a dict of arrays, with the keys {listed(outcomes)}." * is_dict
        try:
            value = np.asarray(function(outcomes if is_dict else outcomes.popitem()[1]))
        except (AttributeError, LookupError, TypeError) as error:
            raise ValueError(f"The statistic {name} fails ({error!r}).{hint}") from error
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ValueError(
                f"The statistic {name} must return one number for a data set, not {value.dtype} of "
                f"shape {value.shape}.{hint}"
            )
        return float(value.item())


def _inputs_of(linked: LinkedModel, rv: Any, count: int) -> dict[str, Array]:
    """Return the places of the rows along each fixed input that has a value for each of them."""
    roles, found = linked.roles, dict[str, Array]()
    for variable, value in fixed_inputs(rv.owner.inputs, roles.boundary):
        columns: Any = (
            value.reshape(count, -1).T if value.shape[:1] == (count,) and value.ndim < 3 else []
        )
        for number, column in enumerate(columns):
            name = variable.name or f"the input that begins {column[0]:.4g}"
            name = f"column {number} of {variable.name or 'an input'}" if len(columns) > 1 else name
            places = places_of(column.astype(float))
            is_new = not any(np.allclose(places, s * x) for x in found.values() for s in (1, -1))
            if np.ptp(places) and is_new and len(found) < MOST_INPUTS:
                found[name] = places
    return found
