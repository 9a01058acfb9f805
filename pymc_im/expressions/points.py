"""Check a point that a user gives, and turn it into rows of coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_im.arrays import Array
from pymc_im.errors import listed
from pymc_im.model.space import Space


def points_to_coordinates(
    space: Space, point: Any, model_names: Sequence[str], fallback: Array | None = None
) -> tuple[Array, tuple[int, ...]]:
    """Return a point's rows of coordinates, NaN outside the support, and its batch shape."""
    if not hasattr(point, "keys"):
        raise TypeError("A point is a dict from parameter names to values.")
    given = {getattr(key, "name", key): point[key] for key in point.keys()}  # noqa: SIM118 (also a Dataset)
    needed = [block.name for block in space.blocks]
    unknown = [str(name) for name in given if name not in model_names]
    absent = [name for name in needed if name not in given]
    if unknown or absent:
        fault = (
            f"names {listed(unknown)}, which the model does not have"
            if unknown
            else f"lacks {listed(absent)}"
        )
        raise ValueError(f"The point {fault}. Give a value for each of {listed(needed)}.")
    values, batches = {}, []
    for block in space.blocks:
        value = values[block.name] = np.asarray(given[block.name], float)
        split = value.ndim - len(block.shape)
        if split < 0 or value.shape[split:] != block.shape or np.isnan(value).any():
            raise ValueError(
                f"The value of {block.name} must have shape {block.shape} after any batch axes, "
                f"and no NaN; it has shape {value.shape}."
            )
        batches.append(value.shape[:split])
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError as error:
        raise ValueError(
            f"The batch axes of {listed(needed)} do not broadcast: {batches}."
        ) from error
    if not np.prod(batch):
        return np.empty((0, space.size)), batch
    flat = {
        b.name: np.broadcast_to(values[b.name], batch + b.shape).reshape(-1, *b.shape)
        for b in space.blocks
    }
    return space.narrowed(space.whole.coordinates(flat), fallback), batch
