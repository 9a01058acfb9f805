"""Tell whether a stored marginal still belongs to the model's variable of that name."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_im.compiler.graphs import is_random, plain
from pymc_im.compiler.program import batched_program
from pymc_im.compiler.shapes import shape_of
from pymc_im.result.containers import group
from pymc_im.result.saved import Saved

COMPARED = 20  # draws
SAME = 1e-6  # relative, and of the largest value


def is_edited(saved: Saved, model: Any, name: str) -> bool:
    """Whether a Deterministic no longer gives its stored values, from those of the parameters."""
    variable, known = model.named_vars.get(name), model.named_vars
    if variable not in model.deterministics or not set(saved.parameters) <= set(known):
        return False
    if (stored := _stored_values(saved, [name, *saved.parameters])) is None:
        return True
    values, *points = stored
    inputs = {
        known[n]: pt.tensor(dtype=x.dtype.name, shape=x.shape[1:])
        for n, x in zip(saved.parameters, points, strict=True)
    }
    if any(shape_of(rv) != v.type.shape for rv, v in inputs.items()):
        return False
    data = {
        known[n]: pt.constant(x.to_numpy().reshape(x.shape[: known[n].type.ndim]))
        for source in ("constant_data", "observed_data")
        for n, x in (group(saved.idata, source) or {}).items()
        if n in known and x.ndim >= known[n].type.ndim
    }
    graphs = plain([variable], {**data, **inputs})
    if any(map(is_random, ancestors(graphs))):
        return True
    with np.errstate(all="ignore"):
        found = np.asarray(batched_program(list(inputs.values()), graphs)(*points)[0], float)
    if found.shape != values.shape:
        return True
    finite = np.isfinite(found) & np.isfinite(values)
    scale = np.abs(values[finite]).max(initial=0)
    return not np.allclose(found[finite], values[finite], SAME, SAME * scale)


def _stored_values(saved: Saved, names: list[str]) -> list[np.ndarray] | None:
    """Return some draws of each; failing that, the estimate."""
    draws, estimates = group(saved.idata, "posterior"), group(saved.idata, "mle")
    if draws is not None and all(
        n in draws and draws[n].dims[:2] == ("chain", "draw") for n in names
    ):
        return [draws[n].to_numpy()[0, :COMPARED] for n in names]
    if estimates is not None and all(n in estimates for n in names):
        return [estimates[n].to_numpy()[None] for n in names]
    return None
