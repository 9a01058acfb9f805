"""Starting points for the search, from `initvals` and from the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import OFF_THE_EDGE, Array
from pymc_im.compiler.graphs import plain, without_compiler
from pymc_im.compiler.program import evaluate
from pymc_im.errors import listed
from pymc_im.model.space import EDGE, Block, Space
from pymc_im.model.user_data import in_model_order
from pymc_im.upstream.private import support_point

InitialValues = Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None


def starting_points(model: Any, space: Space, initvals: InitialValues) -> Array:
    """Return a row of coordinates for each set of `initvals`, then the model's own."""
    sets = [initvals] if initvals is None or isinstance(initvals, Mapping) else list(initvals)
    own, space = space, space.whole
    defaults = {block.name: _default(model, block, space) for block in space.blocks}
    rows = []
    for given in [*filter(None, sets), {}]:
        if not isinstance(given, Mapping):
            raise TypeError(
                "`initvals` must be a dict from parameter names to values, or a list of such dicts."
            )
        values, coordinates = dict(defaults), dict[str, Array]()
        for key, value in given.items():
            block, transformed = _block_for(model, space, key)
            if block is not None and not isinstance(value, str):
                shape = block.z.type.shape if transformed else block.shape
                chosen = coordinates if transformed else values
                read = in_model_order(model, block.name, value, 0 if transformed else len(shape))
                chosen[block.name] = _shaped(block.name, read.values, shape)
        point = {name: value[None] for name, value in values.items()}
        row = space.coordinates(point, check=False)[0]
        for block in space.blocks:
            if block.name in coordinates:
                row[block.place] = coordinates[block.name].ravel()
        inside = np.where(
            (np.abs(row) == EDGE) & space.logarithmic, np.sign(row) * OFF_THE_EDGE, row
        )
        rows.append(np.where(np.isnan(row), 0.0, inside))
    return own.narrowed(np.array(rows))


def _block_for(model: Any, space: Space, key: Any) -> tuple[Block | None, bool]:
    """Return the parameter that a key names, if any, and whether it names the transformed value."""
    name = key.name if isinstance(key, Variable) else key
    for rv in model.free_RVs:
        if name in (rv.name, model.rvs_to_values[rv].name):
            return next((block for block in space.blocks if block.rv is rv), None), name != rv.name
    raise ValueError(
        f"`initvals` names {name!r}, which is not a free variable. Use: "
        f"{listed(b.name for b in space.blocks)}."
    )


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`initvals` for {name} must be numbers of shape {shape}.") from error


def _default(model: Any, block: Block, space: Space) -> Array:
    """Return the variable's `initval`, or the middle of its prior; NaN if neither is usable."""
    initial = model.rvs_to_initial_values.get(block.rv)
    try:
        with without_compiler():
            graph = (
                support_point(block.rv) if initial is None or isinstance(initial, str) else initial
            )
            zeros = {b.rv: pt.zeros(b.shape) for b in space.blocks}
            value = evaluate(*plain([graph], zeros))[0] if isinstance(graph, Variable) else graph
        return np.broadcast_to(np.asarray(value, float), block.shape)
    except (NotImplementedError, ValueError, AssertionError):
        return np.full(block.shape, np.nan)
