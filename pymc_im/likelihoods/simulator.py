"""Simulate a model's data sets, with any random censoring, inside their support."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.compiler.program import Program
from pymc_im.engine.core.problem import Data, SimulationError, Simulator
from pymc_im.errors import FREQUENCY_WEIGHTS, ModelError
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.likelihoods.shown import are_whole
from pymc_im.model.labels import names

EDGE_NUMBERS = 2**15  # simulated values that show whether many round to an edge

ROUND_DECIMALS = 6  # a continuous draw has more decimals than this

LARGEST = 1e150  # larger numbers have no finite square, as those below `TINY` have no reciprocal


@dataclass(frozen=True)
class ModelSimulator(Simulator):
    """`latents` draws the true latents with the data, and then gives their coordinates."""

    data: ModelData
    sampler: GraphSampler
    latents: tuple[GraphSampler, Program] | None = None

    @classmethod
    def of(cls, data: ModelData, keeps_latents: bool = False) -> "ModelSimulator":
        compiled, latents = data.compiled, None
        if keeps_latents and compiled.joint is not None:
            inputs = data.space.inputs
            drawn = [*compiled.outcomes.values(), *compiled.joint.natural]
            flags = [False] * len(inputs) + [True] * len(drawn)
            coordinates = Program([*inputs, *drawn], compiled.joint.coordinates, data.fixed, flags)
            latents = data.sampler_of(compiled.full_draws), coordinates
        return cls(data, data.sampler_of(compiled.draws), latents)

    @cached_property
    def mixes_points(self) -> bool:
        return self.latents is None and self.sampler.has_loop

    def __call__(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        return self.together(self.sampler, z, size, rng)[0]

    def with_latents(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Data]:
        if self.latents is None or (joint := self.data.compiled.joint) is None:
            return self(z, size, rng), ()
        sampler, coordinates = self.latents
        raw, latents = self.together(sampler, z, size, rng)
        return raw, (joint.latents.join(coordinates(*self.data.space.split(z), *raw, *latents)),)

    def together(
        self, sampler: GraphSampler, z: Array, size: int, rng: np.random.Generator
    ) -> tuple[Data, Data]:
        """Return data sets, and the further outputs of a sampler that draws them and more."""
        drawn, count = self._drawn(z, size, rng, sampler), len(self.data.outcomes)
        return self._inside(z, drawn[:count]), drawn[count:]

    def rounds_to_edge(self, z: Array) -> bool:
        """Whether data simulated at a point often round to an edge of their support."""
        size = 1 + EDGE_NUMBERS // self.data.outcome_size
        raw = self._drawn(z, size, np.random.default_rng(0), self.sampler)
        return any(a is not b for a, b in zip(raw, self._inside(z, raw), strict=True))

    def _inside(self, z: Array, raw: Data) -> Data:
        def log_densities(row: int) -> Sequence[Array]:
            parameters = self.data.space.split(z[row] if z.ndim > 1 else z)
            return self._terms(*parameters, *(array[row] for array in raw))

        return inside_support(raw, list(self.data.observed_values.values()), log_densities)

    def _drawn(self, z: Array, size: int, rng: np.random.Generator, sampler: GraphSampler) -> Data:
        """Return the outcomes, the limits, and any further outputs of the `sampler`."""
        observed = self.data.observed_values
        limits = [
            censoring.draw((size, *observed[rv].shape), rng)
            for rv, censoring in self.data.censoring.items()
        ]
        try:
            raw = sampler(self.data.space.split(z), limits, size, rng, z.ndim > 1)
        except (AssertionError, IndexError, TypeError) as error:
            raise ModelError(
                f"Simulating {self.data.data_names} fails ({type(error).__name__}: {error}). Check "
                "that pm.draw works on it; a `shape` or `steps` may be missing, or a `random` "
                "function may be wrong."
            ) from error
        except NotImplementedError as error:
            raise ModelError(
                f"{names([*observed, *self.data.roles.hidden])} has no simulator ({error}), "
                "and an IM is calibrated by simulation. Give pm.CustomDist a `random` or `dist` "
                f"function. {FREQUENCY_WEIGHTS}"
            ) from error
        for (rv, outcome), drawn in zip(observed.items(), raw, strict=False):
            if drawn.shape[1:] != outcome.shape:
                raise ModelError(
                    f"{rv.name} simulates data of shape {drawn.shape[1:]}, but its observed data "
                    f"have shape {outcome.shape}. Give it the shape of its data, and have any "
                    "`random` function honour `size`."
                )
        return (*map(_typed, raw, observed.values()), *limits, *raw[len(observed) :])

    @cached_property
    def _terms(self) -> Program:
        """The elementwise log-densities of one data set, at one point."""
        compiled = self.data.compiled
        inputs = [*compiled.space.inputs, *compiled.outcomes.values()]
        return Program(inputs, compiled.elementwise, self.data.fixed)


def _typed(drawn: Array, outcome: Array) -> Array:
    if drawn.dtype.kind != "f" or outcome.dtype.kind == "f":
        return drawn
    if not are_whole(drawn):
        raise SimulationError("a count is not a whole number")
    return drawn.astype(outcome.dtype)


def inside_support(
    raw: Data, observed: Sequence[Array], log_densities: Callable[[int], Sequence[Array]]
) -> Data:
    """Move each extreme value with no finite density to the next number towards the data.

    `log_densities` gives each variable's elementwise terms, for the data set in one row.
    """
    moved = list(raw)
    for number, (batch, outcome) in enumerate(zip(raw, observed, strict=False)):
        if batch.dtype.kind != "f" or not batch.size:
            continue
        for extreme in (batch.min(), batch.max()):
            hits = batch == extreme
            # A continuous draw is a round number, or repeats, only on an edge or in an atom.
            if extreme != np.round(extreme, ROUND_DECIMALS) and np.count_nonzero(hits) < 2:
                continue
            row = int(np.argmax(hits.reshape(len(batch), -1).any(axis=1)))
            terms = log_densities(row)[number]
            own = terms[hits[row]] if terms.shape == outcome.shape else terms
            if not np.isfinite(own).all():
                moved[number] = np.where(hits, _beside(extreme, np.median(outcome)), moved[number])
    return tuple(moved)


def _beside(edge: float, inside: float) -> float:
    if edge == 0 or np.isinf(edge):
        return float(np.copysign(TINY, inside) if edge == 0 else np.copysign(LARGEST, edge))
    return float(np.nextafter(edge, inside))
