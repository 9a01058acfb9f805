"""The values over which each discrete latent is summed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import guard_parameters
from pymc_im.compiler.program import Program, batched_program
from pymc_im.engine.core.problem import SimulationError
from pymc_im.errors import ModelError
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.model.labels import names
from pymc_im.model.observations import log_density_terms
from pymc_im.model.space import Space
from pymc_im.model.supports import Whole

CAP_FACTOR = 2  # a count is first summed up to this multiple of the largest observed one
CAP_MARGIN = 12  # and so much further
DRAWS = 16  # joint ones, which give each latent's parents ordinary values
FURTHEST = 10**6  # stands for the end of a discrete parameter that has none
BEYOND = 8  # a support that goes on this far beyond the cap has no end that matters


@dataclass(frozen=True)
class Domain:
    """If it `is_capped`, the support goes on. If it `is_lumped`, the last value stands for that."""

    shape: tuple[int, ...]
    values: Array
    is_capped: bool
    is_lumped: bool = False


def first_cap(outcomes: Sequence[Array]) -> int:
    counts = [int(x.max(initial=0)) for x in outcomes if x.dtype.kind != "f"]
    return CAP_FACTOR * max(counts, default=0) + CAP_MARGIN


def find_domains(
    summed: Sequence[Variable],
    draws: Mapping[Variable, Any],
    given: Mapping[Variable, Any],
    space: Space,
    cap: int,
    lumps_tails: bool,
) -> dict[Variable, Domain]:
    """Widen the range that was drawn for as long as each latent's own density allows.

    `draws` has a graph for every latent and outcome. A support may follow its parents, so
    the discrete parameters and the earlier latents are also tried at the ends of their ranges.
    """
    ordinary = {z: np.zeros(z.type.shape) for z in space.inputs}
    points = _points(space)
    try:
        sampler = GraphSampler([], [], list(draws.values()), ordinary)
        drawn = sampler([], [], DRAWS, np.random.default_rng(0))
    except SimulationError as error:
        raise ModelError(
            f"The discrete latent {names(summed)} cannot be simulated with the parameters at zero "
            f"or one ({error}), where its support is read. Keep its own parameters in range, as "
            "with pm.math.sigmoid or pm.math.exp."
        ) from error
    samples = dict(zip(draws, drawn, strict=True))
    inputs = {rv: pt.tensor(dtype=x.dtype.name, shape=x.shape[1:]) for rv, x in samples.items()}
    domains = {}
    for rv in summed:
        others = {v: x for v, x in inputs.items() if v is not rv}
        (term,) = guard_parameters(log_density_terms({rv: inputs[rv]}, {**given, **others}))
        program = batched_program([*space.inputs, *inputs.values()], [term])

        def allows(value: int, rv: Variable = rv, program: Program = program) -> bool:
            point = {**samples, rv: np.full_like(samples[rv], value)}
            try:
                return bool(np.isfinite(program(*points, *point.values())[0]).any())
            except IndexError:
                return False

        low, high = int(samples[rv].min()), int(samples[rv].max())
        while low > -cap and allows(low - 1):
            low -= 1
        while high <= low + cap + BEYOND and allows(high + 1):
            high += 1
        if low <= -cap and allows(low - 1):
            raise ModelError(
                f"The discrete latent {rv.name} has no least value from which to sum. Truncate it."
            )
        is_capped = high > low + cap + BEYOND and not getattr(rv.owner.op, "ndim_supp", 0)
        values = np.arange(low, (low + cap if is_capped else high) + 1)
        domains[rv] = Domain(samples[rv].shape[1:], values, is_capped, is_capped and lumps_tails)
        samples[rv] = samples[rv].copy()
        samples[rv][-4::2], samples[rv][-3::2] = values[0], values[-1]
    return domains


def _points(space: Space) -> list[Array]:
    """Return each draw's parameters: zeros, but for four that meet both ends of the latents."""
    points = space.split(np.zeros((DRAWS, space.size)))
    for block, rows in zip(space.blocks, points, strict=True):
        ends: Any = -1, 1
        if isinstance(support := block.support, Whole):
            ends = np.clip([support.lower, support.upper], -FURTHEST, FURTHEST)
        rows[-4:-2], rows[-2:] = ends
    return points
