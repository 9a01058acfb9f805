"""The values over which each discrete latent is summed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import guard_parameters
from pymc_im.compiler.program import Program
from pymc_im.engine.core.problem import SimulationError
from pymc_im.errors import ModelError
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.model.labels import names
from pymc_im.model.observations import log_density_terms

CAP_FACTOR = 2  # a count is first summed up to this multiple of the largest observed one
CAP_MARGIN = 12  # and so much further
DRAWS = 16  # joint ones, which give each latent's parents ordinary values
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
    ordinary: Mapping[Variable, Array],
    cap: int,
    lumps_tails: bool,
) -> dict[Variable, Domain]:
    """Widen the range that was drawn for as long as each latent's own density allows.

    `draws` has a graph for every latent and outcome, and `ordinary` a value for the graphs' inputs.
    """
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
        program = Program(list(inputs.values()), [term], ordinary, [True] * len(inputs))

        def allows(value: int, rv: Variable = rv, program: Program = program) -> bool:
            point = {**samples, rv: np.full_like(samples[rv], value)}
            try:
                return bool(np.isfinite(program(*point.values())[0]).any())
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
    return domains
