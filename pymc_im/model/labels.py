"""Labels for the elements of a variable, as ArviZ prints them."""

import itertools
from collections.abc import Iterable
from typing import Any

import pandas as pd
from pytensor.graph.basic import Variable

from pymc_im.errors import listed

Variables = tuple[Variable, ...]


def element_labels(model: Any, name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    dims = model.named_vars_to_dims.get(name) or ()
    axes = []
    for axis, length in enumerate(shape):
        coords = model.coords.get(dims[axis]) if axis < len(dims) and dims[axis] else None
        usable = coords is not None and len(coords) == length
        axes.append(pd.Index(coords, tupleize_cols=False).to_numpy() if usable else range(length))
    return [f"{name}[{', '.join(map(str, index))}]" for index in itertools.product(*axes)]


def names(variables: Any) -> str:
    return listed(str(variable.name) for variable in variables)


def declaration(**roles: Iterable[Variable]) -> str:
    """Return the call that gives these variables these roles."""
    chosen = {role: [str(v.name) for v in variables] for role, variables in roles.items()}
    return f"pim.declare({', '.join(f'{role}={own!r}' for role, own in chosen.items() if own)})"
