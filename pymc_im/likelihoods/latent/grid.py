"""Integrate a weakly measured factor on a grid, where Laplace's method would have false peaks.

If one of a few binary items has a steep loading, the mode of each factor satisfies that item at no
cost, and the normal distribution around it ignores that half its mass does not. So the
approximation rises far above the integral. The grid changes only the statistic: the factor is
simulated, drawn and predicted as any other latent.

In general the grid's nodes are summed as a discrete latent. But if a table's rows of responses
differ only in their factor, each item's term is needed only once for each node and each response.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import stats

from pymc_im.arrays import Array
from pymc_im.compiler.density import Density, gradient_of, stabilised
from pymc_im.compiler.graphs import guard_parameters, rebuild
from pymc_im.compiler.peepholes import unguarded
from pymc_im.compiler.program import Program
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.latent.laplace import LaplaceLikelihood
from pymc_im.likelihoods.latent.modes import ROUGH_AIM
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.likelihoods.summed.domains import Domain
from pymc_im.likelihoods.summed.summation import Summation
from pymc_im.model.noncentred import count_loadings, is_standard_normal
from pymc_im.model.observations import log_density_terms
from pymc_im.model.redundancy import ORDINARY

FEWEST_LOADINGS = 3  # fewer are the scales of ordinary random effects
WEAK_CURVATURE = 6.0  # that of twenty binary items with loadings of one; Laplace serves beyond
LARGEST_MISFIT = 0.25  # it is about 0.01 at a true peak, and has been 2 or more at false ones
STEP = 0.4  # the trapezoid rule is then right to 1e-3 for a conditional deviation down to 0.25
STEPS = 12  # each way, which leave out 1e-6 of a standard normal
NODES = STEP * np.arange(-STEPS, STEPS + 1)
MOST_LEVELS = 12  # of responses that are tabulated
IMPOSSIBLE = -1e6  # what an impossible response counts, so that a product with zero is zero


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


def factor_on_grid(data: ModelData) -> Any:
    compiled = data.compiled
    assert compiled.joint is not None
    (block,) = compiled.joint.latents.blocks
    # The data decide which terms a factor reaches, so they are compiled in.
    given = {
        v: pt.constant(data.fixed[x]) if v in compiled.shared else x
        for v, x in compiled.constants.items()
    }
    factor, node = (pt.tensor(dtype=kind, shape=block.shape) for kind in ("float64", "int64"))
    terms = log_density_terms({block.rv: factor, **compiled.outcomes}, given | data.space.values)
    if len(terms) == 2 and (total := _by_table(data, factor, terms[1])) is not None:
        return total
    own, *others = rebuild(terms, {factor: STEP * node})
    domain = Domain(block.shape, np.arange(-STEPS, STEPS + 1), False)
    return Summation({block.rv: domain}, {block.rv: node}, [own + np.log(STEP)], others).total


def _by_table(data: ModelData, factor: Any, term: Any) -> Any | None:
    """Return the total, if random factors and responses show that the table holds every term."""
    (outcome,), rows = data.compiled.outcomes.values(), math.prod(factor.type.shape)
    shape, rng = outcome.type.shape, np.random.default_rng(0)
    if len(shape) != 2 or shape[0] != rows:
        return None
    point = data.space.split(rng.uniform(*ORDINARY, data.space.whole.size))

    def at(factors: Array, responses: Array) -> Any:
        given = factors.reshape(factor.type.shape), np.broadcast_to(responses, shape)
        constants = {
            v: pt.constant(x.astype(v.dtype)) for v, x in zip((factor, outcome), given, strict=True)
        }
        return rebuild(guard_parameters([term]), constants)[0]

    def value(graph: Any) -> Array:
        return Program(data.space.inputs, [graph])(*point)[0]

    possible = (
        np.isfinite(value(at(np.zeros(rows), np.array(k)))).any() for k in range(MOST_LEVELS + 1)
    )
    levels = len(list(itertools.takewhile(bool, possible)))
    if not 0 < levels <= MOST_LEVELS or np.isfinite(value(at(np.zeros(rows), np.array(-1)))).any():
        return None
    table = _table(at, rows, levels)
    nodes, responses = rng.integers(len(NODES), size=rows), rng.integers(levels, size=shape)
    known, actual = value(table), value(at(NODES[nodes], responses))
    looked_up = known[responses, np.arange(shape[1]), nodes[:, None]]
    if actual.shape != shape or not np.allclose(looked_up, np.maximum(actual, IMPOSSIBLE), 1e-9):
        return None
    chosen = pt.eq(outcome[:, None], np.arange(levels)[:, None]).astype("float64")
    heights = chosen.reshape((rows, -1)) @ table.reshape((-1, len(NODES)))
    return pt.logsumexp(heights + stats.norm.logpdf(NODES) + np.log(STEP), axis=1).sum()


def _table(at: Callable[[Array, Array], Any], rows: int, levels: int) -> Any:
    """Return the terms by response, item and node. Each row of the model takes one pair."""
    pairs = levels * len(NODES)
    slots = np.arange(-(-pairs // rows) * rows).reshape(-1, rows) % pairs
    parts = [at(NODES[own % len(NODES)], own[:, None] // len(NODES)) for own in slots]
    table = pt.concatenate(parts)[:pairs].reshape((levels, len(NODES), -1))
    return pt.maximum(table, IMPOSSIBLE).dimshuffle(0, 2, 1)
