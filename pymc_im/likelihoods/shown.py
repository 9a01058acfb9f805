"""What draws at ordinary parameters show of a variable, where its type or its transform may not."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import SimulationError
from pymc_im.errors import ModelError
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.model.labels import declaration
from pymc_im.model.space import Space
from pymc_im.upstream.private import CensoredRV

COORDINATES = 0.0, 1.0, -1.0  # of all parameters, at the points that are tried
NUMBERS = 300  # drawn at each, about
LARGEST_COUNT = 2**40  # floats that are much larger are all whole


@np.errstate(all="ignore")
def ordinary_draws(
    graphs: Sequence[Variable], space: Space, fixed: Mapping[Variable, Any], size: int
) -> list[Array]:
    """Draw variables of at least `size` elements. With no point that allows it, return none."""
    sampler, rng, found = (
        GraphSampler(space.inputs, [], graphs, fixed),
        np.random.default_rng(0),
        [],
    )
    for coordinate in COORDINATES:
        # Whatever is wrong with a simulator is explained when it is first used.
        with suppress(AssertionError, IndexError, NotImplementedError, SimulationError, TypeError):
            point = space.split(np.full(space.size, coordinate))
            found.append(sampler(point, [], -(-NUMBERS // max(size, 1)), rng))
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def are_whole(values: Array) -> bool:
    return bool(np.all((np.abs(values) < LARGEST_COUNT) & (values == np.round(values))))


def are_counts(rv: Variable, draws: Array) -> bool:
    """Whether draws are whole numbers, and not merely at some limits."""
    limits = 2 if isinstance(rv.owner.op, CensoredRV) else 1
    return are_whole(draws) and len(np.unique(draws)) > limits


def with_round_trip(value: Any, support: Any) -> Any:
    """Stack a latent's value and what becomes of it on the way through its coordinates."""
    return pt.stack([value, support.natural(support.coordinates(value))])


def require_continuous_latent(rv: Variable, trips: Array) -> None:
    """`trips` are draws of `with_round_trip`."""
    drawn, back = trips.swapaxes(0, 1)
    if are_counts(rv, drawn):
        raise ModelError(
            f"The latent {rv.name} takes whole numbers, but has the type of a continuous variable. "
            'Give its pm.CustomDist `dtype="int64"`, or write it as a pm.Categorical.'
        )
    if not np.isclose(drawn, back)[np.isfinite(drawn)].all():
        raise ModelError(
            f"{rv.name} is latent, and its transform restricts or orders it, but its distribution "
            "draws other values too. Drop the transform, and use a distribution with that support, "
            "such as pm.HalfNormal or pm.Truncated. If its distribution is only a prior, call "
            f"{declaration(parameters=[rv])}."
        )
