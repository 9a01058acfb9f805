"""The likelihood of a hierarchical model by Laplace's method, for a batch.

With f the joint log-density of the data and the m latents, û its mode and H minus its Hessian
there, the log-likelihood is f(û) + (m log 2π - log det H) / 2. Its gradient allows for the move of
û and the change of H, as in TMB (Kristensen and others, 2016).
"""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pymc_im.arrays import Array, dot
from pymc_im.compiler.graphs import operation
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.rounding import rounding_error
from pymc_im.engine.problem import BLOCK_SIZE, Data, Problem
from pymc_im.likelihoods.isolation import isolating_errors, tolerate
from pymc_im.likelihoods.latent.conditional import Conditional
from pymc_im.likelihoods.latent.derivatives import Batch, JointFunction
from pymc_im.likelihoods.latent.factorisation import Factored
from pymc_im.likelihoods.latent.floor import CurvatureFloor
from pymc_im.likelihoods.latent.memory import Home, Memory
from pymc_im.likelihoods.latent.modes import AIM, NEWTON_STEPS, ROUGH_AIM, Mode
from pymc_im.likelihoods.plain import ModelProblem
from pymc_im.model.observations import has_gaps_in_rows
from pymc_im.model.space import Space
from pymc_im.upstream.names import Kinds

# Away from the mode the density can be tiny, and this share of its logarithm is no cancellation.
RELATIVE_ERROR = 1e-12
# A gradient allows for the distance left to the mode, so a climb needs it only this small.
AIM_PER_TOLERANCE = 2
# A misfit is a mean over the latents, so a few draws of them are enough.
MISFIT_DRAWS = 15


class LatentProblem(ModelProblem):
    """Integrates the latents out, exactly where the log-density is quadratic in them."""

    _aim = AIM
    # Newton's method makes so many calls that saving those counts for more than the cache.
    block_size = 3 * BLOCK_SIZE

    def _bind(self, options: Mapping[str, Any]) -> None:
        assert self.compiled.joint is not None
        graphs = self.graphs = self.compiled.joint
        inputs, self.latents = self.space.inputs, graphs.latents
        self.conditional = Conditional(graphs, self.space, self.fixed, self.data_inputs)
        self._back = batched_program([*inputs, *graphs.adjoints], graphs.back, self.fixed)
        self._full_simulator = self.simulator_of(self.compiled.full_draws)
        drawn = [*self.compiled.outcomes.values(), *graphs.natural]
        flags = [False] * len(inputs) + [True] * len(drawn)
        self._coordinates = Program([*inputs, *drawn], graphs.coordinates, self.fixed, flags)
        # The score of an approximate likelihood need not have mean zero.
        self.is_density, self.few_outcomes = graphs.is_quadratic, False
        self.remembers = not graphs.is_quadratic
        self.passes = 1 if graphs.is_quadratic else NEWTON_STEPS
        self.row_size = max(self.row_size, self.latents.size)
        key = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in self.fixed.values()))
        if self.compiled.layout[0] != key.digest():
            self.compiled.layout = (
                key.digest(),
                self.conditional.structure(self.simulate, self.row_size),
            )
        self.conditional.link(self.compiled.layout[1], self.linking)
        (colouring, self.plan), self.joint = self.compiled.layout[1], self.conditional.joint
        self._floor = None
        if self._may_have_poles():
            parts = self.space, self.fixed, self.data_inputs, self.compiled.layout[1]
            self._floor = CurvatureFloor(self.compiled.latents_alone, *parts)
        hoisted = sum(
            array.size for array in self.conditional.hoist(*self.space.split(self.starts))
        )
        copies = 1 if self.joint.is_unrolled else len(colouring.seeds) // 2
        self.row_size = max(copies * max(self.row_size, hoisted // 2), self.plan.numbers // 2)

    def _may_have_poles(self) -> bool:
        """Whether the data can cancel a latent's own curvature, as a mixture or a square can."""
        roles, adjustments = self.compiled.roles, self.adjustments
        # Unless such a row is normal, its own curvature changes with the data and gives no floor.
        if (
            any(map(has_gaps_in_rows, roles.imputed))
            and not self.graphs.is_quadratic
            and not self.compiled.latents_alone.is_quadratic
        ):
            return False
        if roles.summed or any(Kinds.Mixture in operation(rv) for rv in roles.observed):
            return not adjustments.earlier_roles
        return bool(roles.imputed) and not (self.graphs.is_quadratic or adjustments.before_format_7)

    def in_space(self, space: Space) -> "LatentProblem":
        other = cast(LatentProblem, super().in_space(space))
        other.conditional = copy.copy(self.conditional)
        other.conditional.space = space
        return other

    @cached_property
    def allows_threads(self) -> bool:
        # Newton's method starts from the latest mode, so the order counts.
        return self.graphs.is_quadratic and super().allows_threads

    def roughened(self, tolerance: float) -> ModelProblem:
        other = copy.copy(self)
        other._aim = AIM_PER_TOLERANCE * tolerance
        return other

    def homed(self, z: Array, axes: Array) -> Problem:
        if self.graphs.is_quadratic:
            return self
        points, other = np.r_[[z], z + axes.T, z - axes.T], copy.copy(self)
        try:
            modes = self._mode(points, Memory().attached(self._copies(len(points))), AIM)[1].u
        # A user's Op may raise anything. Newton's method then starts from the prior.
        except Exception as error:
            tolerate(self, error)
            return self
        other.observed = Memory(home=Home.from_modes(z, axes, modes)).attached(self._copies(1))
        return other

    def prepare(self, raw: Data, hidden: Data = ()) -> Data:
        return self._memory(len(raw[0]), *hidden).attached(super().prepare(raw))

    def branched(self, data: Data) -> Data:
        memory = data[-1][0]
        modes = None if memory.modes is None else memory.modes[data[-2]]
        return replace(memory, modes=modes).attached(data[:-2])

    def observed_copies(self, count: int) -> Data | None:
        if self.graphs.is_quadratic or count == 1:
            return None
        return replace(self._memory(count), home=self.observed[-1][0].home).attached(
            self._copies(count)
        )

    def _copies(self, count: int) -> Data:
        return tuple(array.repeat(count, axis=0) for array in self.observed[:-2])

    def _memory(self, count: int, starts: Array | None = None) -> Memory:
        # A single data set is evaluated at many points at once, and must not depend on the past.
        if self.graphs.is_quadratic or count == 1 and starts is None:
            return Memory()
        return Memory(np.full((count, self.latents.size), np.nan if starts is None else starts))

    def simulate_fully(self, z: Array, size: int, rng: np.random.Generator) -> tuple[Data, Data]:
        if self.graphs.is_quadratic:
            return super().simulate_fully(z, size, rng)
        raw, latents = self.simulate_with(self._full_simulator, z, size, rng)
        return raw, (self.latents.join(self._coordinates(*self.space.split(z), *raw, *latents)),)

    def exact_log_ratios(self, z: Array, others: Array, data: Data, hidden: Data) -> Array:
        """Use the joint density of the data and the true latents, standardised at their mode.

        Any affine map of the latents that depends on the data and θ alone leaves a true density.
        Where Laplace's method is good, this one leaves next to nothing about θ in the latents.
        """
        if self.graphs.is_quadratic:
            return super().exact_log_ratios(z, others, data, hidden)
        try:
            batch, mode = self._mode(z, data, ROUGH_AIM)
            noise, ratios = mode.factored.whitened(hidden[0] - mode.u), []
            base = self._integrated(self.joint.height(batch, hidden[0]), mode.factored)
            for other in others:
                batch, mode = self._mode(other, self.branched(data), ROUGH_AIM)
                height = self.joint.height(batch, mode.u + mode.factored.coloured(noise))
                ratios.append(self._integrated(height, mode.factored) - base)
        # A user's Op may raise anything. Without controls, plain replicates are used.
        except Exception as error:
            tolerate(self, error)
            return np.full(others.shape[:2], np.nan)
        return np.array(ratios)

    def require_faithful(self, points: Array) -> None:
        """Check the joint density, at random coordinates of the latents."""
        probe = np.random.default_rng(0).normal(0, 1 / 2, self.latents.size)
        latents = dict(zip(self.latents.inputs, self.latents.split(probe), strict=True))

        def heights(z: Array) -> list[Array]:
            batch, u = self.conditional.batch(z, self._copies(len(z))), np.tile(probe, (len(z), 1))
            return [self.joint.height(batch, u), self.joint.height_and_score(batch, u)[0]]

        given = {**self.data_inputs, **latents}
        self._require_agreement(heights, self.compiled.reference, given, points)

    def misfit(self, z: Array) -> float:
        """Return how far the joint log-density lies below its normal form, for each latent."""
        batch, mode = self._observed_mode(np.tile(z, (MISFIT_DRAWS, 1)))
        noise = np.random.default_rng(0).normal(size=mode.step.shape)
        heights = self.joint.height(batch, mode.u + mode.factored.coloured(noise))
        falls = self.joint.height(batch, mode.u) - heights - dot(noise, noise) / 2
        return float(np.median(falls)) / self.latents.size

    @isolating_errors
    def log_likelihood(self, z: Array, data: Data) -> Array:
        batch, mode = self._mode(z, data, min(self._aim, ROUGH_AIM))
        excess = self._floor.excess(self.space.widened(z), mode) if self._floor else 0
        return self._integrated(self.joint.height(batch, mode.u), mode.factored) - excess

    @isolating_errors
    def with_gradient(self, z: Array, data: Data) -> tuple[Array, Array]:
        batch, mode = self._mode(z, data, self._aim)
        traces = self.joint.traces(batch, mode.at.u, -mode.factored.inverse() / 2)
        shift, missed = None, np.zeros(len(z))
        if not self.graphs.is_quadratic:
            # The determinant also changes with the mode: as θ moves it, and over the step left.
            slope = self.latents.join(traces[len(self.graphs.adjoints) :])
            shift, missed = mode.factored.solve(slope), dot(slope, mode.step)
        height, *parts = self.joint.gradient(batch, mode.u, shift)
        adjoints = [part + trace for part, trace in zip(parts, traces, strict=False)]
        gradient = self.space.join(self._back(*self.space.split(z), *adjoints))
        if self._floor:
            # Where the floor acts, the engine takes differences in place of a lost gradient.
            excess = self._floor.excess(self.space.widened(z), mode)
            missed, gradient[excess > 0] = missed - excess, np.nan
        return self._integrated(height, mode.factored) + missed, gradient

    @isolating_errors
    def rounding_error(self, z: Array, data: Data) -> Array:
        """Measure the joint density's error, with the latents at the middle of their prior."""
        heights, u = [], self.conditional.prior_middle(z)
        for hoist, height in self._perturbed_joint:
            heights.append(height(Batch(hoist(*self.space.split(z)), data[:-2]), u)[0])
        return rounding_error(*heights) - RELATIVE_ERROR * np.abs(heights[0])

    @cached_property
    def _perturbed_joint(self) -> list[tuple[Program, JointFunction]]:
        heights = copy.copy(self.joint.value), copy.copy(self.joint.value)
        for way, height in enumerate(heights):
            height.program = height.program.perturbed(way)
        others = [
            (self.conditional.hoist.perturbed(way), height) for way, height in enumerate(heights)
        ]
        return [(self.conditional.hoist, self.joint.value), *others]

    def draw_latents(self, z: Array, rng: np.random.Generator) -> Array:
        """Draw the latents' coordinates given the data, from the normal law at their mode."""
        draws = []
        for part in np.array_split(z, min(len(z), 1 + len(z) * self.row_size // self.block_size)):
            mode = self._observed_mode(part)[1]
            u = mode.u + mode.factored.coloured(rng.normal(size=mode.step.shape))
            draws.append(np.where(np.isfinite(u), u, self.conditional.prior_middle(part)))
        return np.concatenate(draws)

    def _observed_mode(self, z: Array) -> tuple[Batch, Mode]:
        return self._mode(z, tuple(a.repeat(len(z), axis=0) for a in self.observed), ROUGH_AIM)

    def _integrated(self, height: Array, factored: Factored) -> Array:
        return height + (self.latents.size * np.log(2 * np.pi) - factored.log_determinant) / 2

    def _mode(self, z: Array, data: Data, aim: float) -> tuple[Batch, Mode]:
        numbers, memory = data[-2], data[-1][0]
        batch, mode = self.conditional.mode(z, data[:-2], memory.guesses(z, numbers), aim)
        memory.keep(numbers, mode.u)
        return batch, mode
