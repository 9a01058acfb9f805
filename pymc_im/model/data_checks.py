"""Checks on a model's data that need no fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_im.errors import ModelError
from pymc_im.model.graphs import is_random, operation, plain
from pymc_im.model.linking.program import evaluate
from pymc_im.model.truncation import first_fraction, rounded_away


def fixed_inputs(
    outputs: Sequence[Variable], blockers: Sequence[Variable]
) -> Iterator[tuple[Variable, np.ndarray]]:
    """Yield the constants and shared data of which the outputs use more than the shape."""
    lengths = [v for v in ancestors(outputs, blockers) if operation(v).startswith("Shape")]
    for variable in ancestors(outputs, blockers=[*blockers, *lengths]):
        if isinstance(variable, Constant | SharedVariable) and hasattr(variable.type, "dtype"):
            value = (
                variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
            )
            if isinstance(value, np.ndarray | np.number):
                yield variable, np.asarray(value)


def covariates(
    outputs: Sequence[Variable], free: Sequence[Variable]
) -> list[tuple[Variable, np.ndarray]]:
    """Return the fixed arrays that multiply a function of the free variables."""
    moving, factors = set(free), []
    for node in toposort(outputs, blockers=free):
        if moving.intersection(node.inputs) or is_random(node.outputs[-1]):
            moving.update(node.outputs)
            if operation(node.outputs[0]) in ("Mul", "Dot", "XDot"):
                factors += [v for v in node.inputs if v not in moving]
    return list(zip(factors, map(np.asarray, evaluate(*plain(factors, {}))), strict=True))


def describe(variable: Variable, value: np.ndarray) -> str:
    return (
        f"the input {variable.name}"
        if variable.name
        else f"an input array of shape {np.squeeze(value).shape}"
    )


def require_usable_outcome(model: Any, rv: Variable, value: np.ndarray) -> None:
    if not np.isfinite(value).all():
        raise ModelError(
            f"The data of {rv.name} hold NaN or infinite values. Remove those rows, or pass "
            "missing outcomes as NaN directly to `observed=`."
        )
    if value.dtype.kind == "f":
        return
    sources = [
        source
        for _, source in fixed_inputs([model.rvs_to_values[rv]], [])
        if source.shape == value.shape
    ]
    if any(not np.isfinite(source).all() for source in sources):
        raise ModelError(f"The data of {rv.name} hold NaN or infinite values. Remove those rows.")
    for fraction in (rounded_away(rv), *map(first_fraction, sources)):
        if fraction is not None:
            raise ModelError(
                f"{rv.name} is discrete, but its data hold the fractional value {fraction:g}, "
                "which is outside its support and which PyMC truncates. Correct the data, or use "
                "a continuous distribution."
            )
