"""Integrate a weakly measured factor on a grid, where Laplace's method would have false peaks.

If one of a few binary items has a steep loading, the mode of each factor satisfies that item at no
cost, and the normal distribution around it ignores that half its mass does not. So the
approximation rises far above the integral. The grid changes only the statistic: the factor is
simulated, drawn and predicted as any other latent.
"""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.density import Density, gradient_of, stabilised
from pymc_im.compiler.graphs import guard_parameters
from pymc_im.compiler.peepholes import unguarded
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.latent.laplace import LaplaceLikelihood
from pymc_im.likelihoods.latent.modes import ROUGH_AIM
from pymc_im.likelihoods.latent.nodes import factor_on_grid
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.noncentred import count_loadings, is_standard_normal

FEWEST_LOADINGS = 3  # fewer are the scales of ordinary random effects
WEAK_CURVATURE = 6.0  # that of twenty binary items with loadings of one; Laplace serves beyond
LARGEST_MISFIT = 0.25  # it is about 0.01 at a true peak, and has been 2 or more at false ones


def _factors(data: ModelData) -> list[Variable]:
    """Return the latents that counts measure through loadings."""
    roles = data.compiled.roles
    if any(outcome.dtype.kind == "f" for outcome in data.outcomes):
        return []
    counts = {rv: count_loadings(rv, roles.sinks, roles.parameters) for rv in roles.latent}
    return [rv for rv, count in counts.items() if count >= FEWEST_LOADINGS]


def falsely_peaked(linked: LinkedModel, z: Array) -> list[Variable]:
    """Return the factors left to Laplace's method, if that is far off at this point."""
    if linked.laplace is None or linked.adjustments.on_grid or not (factors := _factors(linked)):
        return []
    return factors if linked.laplace.misfit(z, linked.problem.observed) > LARGEST_MISFIT else []


def wants_grid(data: ModelData, laplace: LaplaceLikelihood) -> bool:
    """Whether the only latent is a standard factor, of which some few counts say little."""
    if len(data.roles.hidden) > 1 or not data.compiled.has_gradient:
        return False
    is_diagonal = len(laplace.joint.colouring.seeds) == 1
    if not (is_diagonal and is_standard_normal(data.roles.latent[0]) and _factors(data)):
        return False
    ones, observed = 1.0 * ~data.space.logarithmic[None], laplace.prepare(data.outcomes)
    mode = laplace.conditional.mode(ones, observed.arrays, None, ROUGH_AIM)[1]
    return bool(np.median(mode.at.curvature) < WEAK_CURVATURE)


def grid_density(data: ModelData) -> tuple[Density, Variable]:
    """Return the log-likelihood with its factor summed, and the same graph before any rewrite."""
    total, peepholes = factor_on_grid(data), not data.compiled.adjustments.mismatch
    reference, inputs = guard_parameters([total])[0], data.space.inputs
    total = stabilised(total, peepholes)
    gradient = gradient_of(unguarded(total) if peepholes else total, inputs) or []
    outcomes = list(data.compiled.outcomes.values())
    return Density(inputs, outcomes, [total, *gradient], peepholes), reference
