"""Integrate a weakly measured factor on a grid, where Laplace's method would have false peaks.

If one of a few binary items has a steep loading, the mode of each factor satisfies that item at no
cost, and the normal law around it ignores that half its mass does not. So the approximation rises
far above the integral. The grid changes only the statistic: the factor is simulated, drawn and
predicted as any other latent.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.density import Density, gradient_of, stabilised
from pymc_im.compiler.graphs import guard_parameters
from pymc_im.compiler.peepholes import unguarded
from pymc_im.engine.problem import BLOCK_SIZE, Data, Problem
from pymc_im.likelihoods.latent.derivatives import Batch
from pymc_im.likelihoods.latent.laplace import LatentProblem
from pymc_im.likelihoods.latent.modes import ROUGH_AIM, Mode
from pymc_im.likelihoods.latent.nodes import NODES, factor_on_grid
from pymc_im.likelihoods.plain import ModelProblem
from pymc_im.model.noncentred import count_loadings, is_standard_normal

# With fewer loadings, they are the scales of ordinary random effects.
FEWEST_LOADINGS = 3
# With loadings of one, twenty binary items give this curvature. Laplace's method serves beyond.
WEAK_CURVATURE = 6.0
# The misfit is about 0.01 at a true peak, and has been 2 or more at false ones.
LARGEST_MISFIT = 0.25


def _factors(problem: LatentProblem) -> list[Variable]:
    """Return the latents that counts measure through loadings."""
    roles = problem.compiled.roles
    if any(outcome.dtype.kind == "f" for outcome in problem.outcomes):
        return []
    counts = {rv: count_loadings(rv, roles.sinks, roles.parameters) for rv in roles.latent}
    return [rv for rv, count in counts.items() if count >= FEWEST_LOADINGS]


def falsely_peaked(problem: ModelProblem, z: Array) -> list[Variable]:
    """Return the factors left to Laplace's method, if its normal law is far off at this point."""
    if not isinstance(problem, LatentProblem) or isinstance(problem, GridProblem):
        return []
    factors = _factors(problem)
    return factors if factors and problem.misfit(z) > LARGEST_MISFIT else []


def wants_grid(problem: ModelProblem) -> bool:
    """Whether the only latent is a standard factor, of which some few counts say little."""
    roles = problem.compiled.roles
    if not isinstance(problem, LatentProblem) or len(roles.hidden) > 1 or not problem.has_gradient:
        return False
    is_diagonal = len(problem.compiled.layout[1][0].seeds) == 1
    if not (is_diagonal and is_standard_normal(roles.latent[0]) and _factors(problem)):
        return False
    ones = 1.0 * ~problem.logarithmic[None]
    mode = problem.conditional.mode(ones, problem.observed[:-2], None, ROUGH_AIM)[1]
    return bool(np.median(mode.at.curvature) < WEAK_CURVATURE)


class GridProblem(LatentProblem):
    """Its likelihood is evaluated as a plain one, and keeps nothing between evaluations."""

    has_exact_density = False

    def _bind(self, options: Mapping[str, Any]) -> None:
        super()._bind(options)
        self.density = self._on_grid()
        self._link({})
        self.remembers, self.passes = False, 1
        self.row_size = max(self.density.widest, len(NODES) * self.latents.size)
        self.block_size = BLOCK_SIZE

    def _on_grid(self) -> Density:
        total, peepholes = factor_on_grid(self), not self.adjustments.mismatch
        self._reference = guard_parameters([total])[0]
        total = stabilised(total, peepholes)
        gradient = gradient_of(unguarded(total) if peepholes else total, self.space.inputs) or []
        data = list(self.compiled.outcomes.values())
        return Density(self.space.inputs, data, [total, *gradient], peepholes)

    def require_faithful(self, points: Array) -> None:
        super().require_faithful(points)
        self._require_agreement(self._evaluated, self._reference, self.data_inputs, points)

    def prepare(self, raw: Data, hidden: Data = ()) -> Data:
        return ModelProblem.prepare(self, raw)

    def _copies(self, count: int) -> Data:
        return tuple(a.repeat(count, axis=0) for a in self.conditional.prepare(*self.outcomes))

    def _observed_mode(self, z: Array) -> tuple[Batch, Mode]:
        return self.conditional.mode(z, self._copies(len(z)), None, ROUGH_AIM)

    log_likelihood, with_gradient = ModelProblem.log_likelihood, ModelProblem.with_gradient
    rounding_error, roughened = ModelProblem.rounding_error, ModelProblem.roughened
    homed, branched, observed_copies = Problem.homed, Problem.branched, Problem.observed_copies
    simulate_fully = Problem.simulate_fully
