"""Check a point that a user gives, and turn it into rows of coordinates."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.errors import listed
from pymc_im.model.space import Space
from pymc_im.model.user_data import axis_names, by_name, in_model_order


def points_to_coordinates(
    space: Space, point: Any, model: Any, fallback: Array | None = None
) -> tuple[Array, tuple[int, ...]]:
    """Return a point's rows of coordinates, NaN outside the support, and its batch shape."""
    given = _broadcast(by_name(point, "A point"), space, model)
    needed = [block.name for block in space.blocks]
    unknown = [str(name) for name in given if name not in model.named_vars]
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
        own = in_model_order(model, block.name, given[block.name], len(block.shape))
        value = values[block.name] = own.numbers()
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


def _broadcast(given: dict[str, Any], space: Space, model: Any) -> dict[str, Any]:
    """Give the parameters that are DataArrays the same batch axes, by name and by label."""
    arrays = {b.name: x for b in space.blocks if isinstance(x := given.get(b.name), xr.DataArray)}
    own = set()
    for block in (block for block in space.blocks if block.name in arrays and block.shape):
        dims, named = arrays[block.name].dims, axis_names(model, block.name, len(block.shape))
        own |= set(named if set(named) <= set(dims) else dims[-len(named) :])
    try:
        aligned = xr.align(*arrays.values(), join="inner", exclude=own)
    except ValueError as error:
        raise ValueError(f"The batch axes of {listed(arrays)} do not match ({error}).") from error
    if any(a.size != b.size for a, b in zip(aligned, arrays.values(), strict=True)):
        raise ValueError(f"The batch axes of {listed(arrays)} have different labels. Align them.")
    return given | dict(zip(arrays, xr.broadcast(*aligned, exclude=own), strict=True))
