"""The likelihood of a hierarchical model by Laplace's method, for a batch.

With f the joint log-density of the data and the m latents, û its mode and H minus its Hessian
there, the log-likelihood is f(û) + (m log 2π - log det H) / 2. Its gradient allows for the move of
û and the change of H, as in TMB (Kristensen and others, 2016).

A mixture, or a curve in a missing covariate, can cancel the curvature of a latent's own
distribution. The approximation then has a pole, though the integral has none, so H gets a floor.
"""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array, dot
from pymc_im.compiler.graphs import operation
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.rounding import rounding_error
from pymc_im.engine.core.problem import Data, DataSets, LogLikelihood
from pymc_im.engine.cost import Work
from pymc_im.likelihoods.compiled import CompiledModel
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.isolation import isolating_errors, tolerate
from pymc_im.likelihoods.latent.conditional import Conditional, Structure
from pymc_im.likelihoods.latent.derivatives import Batch, JointFunction
from pymc_im.likelihoods.latent.factorisation import Factored, factorised
from pymc_im.likelihoods.latent.joint import JointGraphs
from pymc_im.likelihoods.latent.modes import AIM, ROUGH_AIM, Home, Mode, WarmDataSets
from pymc_im.likelihoods.plain import counted_work, in_blocks
from pymc_im.likelihoods.simulator import ModelSimulator
from pymc_im.model.observations import has_gaps_in_rows
from pymc_im.model.space import Space
from pymc_im.upstream.names import Kinds

RELATIVE_ERROR = 1e-12  # far from the mode, this share of a tiny log-density is no cancellation
AIM_PER_TOLERANCE = 2  # a gradient allows for the distance left to the mode, so this is enough
DRAW_AIM = 0.3  # the step left is still taken, and no draw could show the curvature over it
MISFIT_DRAWS = 15  # a misfit is a mean over the latents, so a few draws are enough
FLOOR = 0.8  # the share of the latents' own curvature, which a concave likelihood never goes below


class LaplaceLikelihood(LogLikelihood):
    """Integrates the latents out, exactly where the log-density is quadratic in them."""

    def __init__(self, data: ModelData, linking: Mapping[Variable, Any]) -> None:
        compiled, fixed, self.space = data.compiled, data.fixed, data.space
        assert compiled.joint is not None
        graphs = self.graphs = compiled.joint
        self.latents, self.errors = graphs.latents, []
        self._aim = self._value_aim = AIM
        self.conditional = Conditional(graphs, self.space, fixed, data.data_inputs)
        self._back = batched_program([*self.space.inputs, *graphs.adjoints], graphs.back, fixed)
        size = max(data.outcome_size, self.latents.size)
        key = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in fixed.values())).digest()
        if compiled.layout[0] != key:
            compiled.layout = key, self.conditional.structure(ModelSimulator.of(data), size)
        colouring, plan = structure = compiled.layout[1]
        self.conditional.link(structure, linking)
        self.joint, self._floor = self.conditional.joint, None
        if _may_have_poles(compiled, graphs.is_quadratic):
            parts = self.space, fixed, data.data_inputs, structure
            self._floor = CurvatureFloor(compiled.latents_alone, *parts)
        hoisted = self.conditional.hoist(*self.space.split(np.zeros((1, self.space.size))))
        size = max(size, sum(array.size for array in hoisted) // 2)
        copies = 1 if self.joint.is_unrolled else len(colouring.seeds) // 2
        per_seed = max(graphs.seed_size, self.latents.size) if graphs.is_quadratic else size
        per_seed = self.latents.size if self.joint.is_by_row(len(colouring.seeds)) else per_seed
        self.row_size = max(size, copies * min(per_seed, size), plan.numbers // 2)

    def prepare(self, raw: Data, latents: Data = ()) -> DataSets:
        arrays = in_blocks(self.conditional.prepare, raw, self.row_size)
        rows = np.arange(len(raw[0]))
        if self.graphs.is_quadratic:
            return DataSets(arrays, rows)
        modes = np.full((len(rows), self.latents.size), latents[0] if latents else np.nan)
        # A single data set is evaluated at many points at once, and must not depend on the past.
        is_single = len(rows) == 1 and not latents
        return WarmDataSets(arrays, rows, self.latents.size, rows, None if is_single else modes)

    def with_tolerance(self, tolerance: float) -> Self:
        other = copy.copy(self)
        other._aim = AIM_PER_TOLERANCE * tolerance
        # A value alone does not allow for the distance left, and errs by its root.
        other._value_aim = min(other._aim, max(ROUGH_AIM, other._aim * tolerance))
        return other

    def warm_started(self, observed: DataSets, peak: Array, axes: Array) -> DataSets:
        if not isinstance(observed, WarmDataSets):
            return observed
        points = np.r_[[peak], peak + axes.T, peak - axes.T]
        try:
            modes = self._observed_mode(points, replace(observed, home=None), AIM)[1].u
        # A user's Op may raise anything. Newton's method then starts from the prior.
        except Exception as error:
            tolerate(self, error)
            return observed
        return replace(observed, home=Home.from_modes(peak, axes, modes))

    def work(self, z: Array, data: DataSets) -> Work:
        return counted_work(self, self.graphs.has_gradient, z, data)

    def joint_heights(self, observed: DataSets, latents: Array, z: Array) -> list[Array]:
        """Return the joint density at these coordinates of the latents, by both its programs."""
        batch = self.conditional.batch(z, observed.take(np.zeros(len(z), int)).arrays)
        u = np.tile(latents, (len(z), 1))
        return [self.joint.height(batch, u), self.joint.height_and_score(batch, u)[0]]

    def draw(self, z: Array, observed: DataSets, rng: np.random.Generator) -> Array:
        """Draw the latents' coordinates given the data, from a normal at their mode."""
        mode = self._observed_mode(z, observed, DRAW_AIM)[1]
        u = mode.u + mode.factored.coloured(rng.normal(size=mode.step.shape))
        return np.where(np.isfinite(u), u, self.conditional.prior_middle(z))

    def exact_log_ratios(self, z: Array, others: Array, data: DataSets, latents: Data) -> Array:
        """Use the joint density of the data and the true latents, standardised at their mode.

        Any affine map of the latents that depends on the data and θ alone leaves a true density.
        Where Laplace's method is good, this one leaves next to nothing about θ in the latents.
        """
        try:
            batch, mode = self._mode(z, data, ROUGH_AIM)
            noise, ratios = mode.factored.whitened(latents[0] - mode.u), []
            base = self._integrated(self.joint.height(batch, latents[0]), mode.factored)
            for other in others:
                batch, mode = self._mode(other, data.fork(), ROUGH_AIM)
                height = self.joint.height(batch, mode.u + mode.factored.coloured(noise))
                ratios.append(self._integrated(height, mode.factored) - base)
        # A user's Op may raise anything. Without controls, plain replicates are used.
        except Exception as error:
            tolerate(self, error)
            return np.full(others.shape[:2], np.nan)
        return np.array(ratios)

    def misfit(self, z: Array, observed: DataSets) -> float:
        """Return how far the joint log-density lies below its normal form, for each latent."""
        batch, mode = self._observed_mode(np.tile(z, (MISFIT_DRAWS, 1)), observed)
        noise = np.random.default_rng(0).normal(size=mode.step.shape)
        heights = self.joint.height(batch, mode.u + mode.factored.coloured(noise))
        falls = self.joint.height(batch, mode.u) - heights - dot(noise, noise) / 2
        return float(np.median(falls)) / self.latents.size

    @isolating_errors
    def value(self, z: Array, data: DataSets) -> Array:
        batch, mode = self._mode(z, data, self._value_aim)
        excess = self._floor.excess(z, mode) if self._floor else 0
        return self._integrated(self.joint.height(batch, mode.u), mode.factored) - excess

    @isolating_errors
    def with_gradient(self, z: Array, data: DataSets) -> tuple[Array, Array]:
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
            excess = self._floor.excess(z, mode)
            missed, gradient[excess > 0] = missed - excess, np.nan
        return self._integrated(height, mode.factored) + missed, gradient

    @isolating_errors
    def rounding_error(self, z: Array, data: DataSets) -> Array:
        """Measure the joint density's error, with the latents at the middle of their prior."""
        heights, u = [], self.conditional.prior_middle(z)
        for hoist, height in self._perturbed_joint:
            heights.append(height(Batch(hoist(*self.space.split(z)), data.arrays), u)[0])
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

    def _integrated(self, height: Array, factored: Factored) -> Array:
        return height + (self.latents.size * np.log(2 * np.pi) - factored.log_determinant) / 2

    def _observed_mode(
        self, z: Array, observed: DataSets, aim: float = ROUGH_AIM
    ) -> tuple[Batch, Mode]:
        return self._mode(z, observed.take(np.zeros(len(z), int)), aim)

    def _mode(self, z: Array, data: DataSets, aim: float) -> tuple[Batch, Mode]:
        if not isinstance(data, WarmDataSets):
            return self.conditional.mode(z, data.arrays, None, aim)
        batch, mode = self.conditional.mode(z, data.arrays, data.guesses(z), aim)
        data.keep(mode.u)
        return batch, mode


def _may_have_poles(compiled: CompiledModel, is_quadratic: bool) -> bool:
    """Whether the data can cancel a latent's own curvature, as a mixture or a square can."""
    roles, adjustments = compiled.roles, compiled.adjustments
    # Unless such a row is normal, its own curvature changes with the data and gives no floor.
    if (
        any(map(has_gaps_in_rows, roles.imputed))
        and not is_quadratic
        and not compiled.latents_alone.is_quadratic
    ):
        return False
    if roles.summed or any(Kinds.Mixture in operation(rv) for rv in roles.observed):
        return not adjustments.earlier_roles
    return bool(roles.imputed) and not (is_quadratic or adjustments.before_format_7)


class CurvatureFloor:
    """`graphs` are those of the latents alone."""

    def __init__(
        self,
        graphs: JointGraphs,
        space: Space,
        fixed: Mapping[Variable, Any],
        outcomes: Mapping[Variable, Array],
        structure: Structure,
    ) -> None:
        self._own = Conditional(graphs, space, fixed, outcomes)
        self._own.link(structure, fixed)
        self._data = self._own.prepare(*(value[None] for value in outcomes.values()))

    def excess(self, z: Array, mode: Mode) -> Array:
        """Return by how much the log-likelihood is higher than it would be with the floor."""
        batch = self._own.batch(z, tuple(array.repeat(len(z), axis=0) for array in self._data))
        least = (
            FLOOR
            * factorised(self._own.plan, self._own.joint.expansion(batch, mode.u).curvature).pivots
        )
        return np.sum(np.fmax(np.log(least / mode.factored.pivots), 0), axis=1) / 2
