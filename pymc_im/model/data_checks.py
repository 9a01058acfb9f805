"""Checks on a model's data that need no fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy import sparse

from pymc_im.compiler.graphs import is_random, operation, plain
from pymc_im.compiler.program import evaluate
from pymc_im.compiler.rules.base import is_array
from pymc_im.compiler.shapes import shape_of
from pymc_im.errors import ModelError
from pymc_im.model.observations import require_gaps_kept
from pymc_im.model.truncation import first_fraction, rounded_away
from pymc_im.upstream.names import SHAPES, Kinds, Ops


def fixed_inputs(
    outputs: Sequence[Variable], blockers: Sequence[Variable]
) -> Iterator[tuple[Variable, np.ndarray]]:
    """Yield the constants and shared data of which the outputs use more than the shape."""
    lengths = [v for v in ancestors(outputs, blockers) if operation(v) in SHAPES]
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
            if operation(node.outputs[0]) in (Ops.Mul, Ops.Dot):
                factors += [v for v in node.inputs if v not in moving]
    values = evaluate(*plain(factors, {}))
    return [
        (v, x.data if sparse.issparse(x) else np.asarray(x))
        for v, x in zip(factors, values, strict=True)
    ]


def describe(variable: Variable, value: np.ndarray) -> str:
    if variable.name:
        return f"the input {variable.name}"
    return f"an input array of shape {np.squeeze(value).shape}"


def _require_matching_shape(rv: Variable, shape: tuple[int, ...]) -> None:
    """Refuse a column of outcomes that would be compared with every row's prediction."""
    op = rv.owner.op
    has_tables = any(getattr(op, "ndims_params", None) or ()) or Kinds.Mixture in operation(rv)
    if len(shape) < 2 or 1 not in shape or getattr(op, "ndim_supp", None) != 0 or has_tables:
        return
    for parameter in filter(is_array, rv.owner.inputs):
        own = shape_of(parameter) if parameter.ndim and parameter.dtype.startswith("float") else ()
        if any(a > b == 1 for a, b in zip(own[::-1], shape[::-1], strict=False)):
            raise ModelError(
                f"The data of {rv.name} have shape {shape}, but its distribution has a parameter "
                f"of shape {tuple(n for n in own if n != 1)}, so each value would meet every row. "
                "Flatten the data, as with `y.ravel()`, or `df['y']` for `df[['y']]`."
            )


def require_usable_outcome(model: Any, rv: Variable, value: np.ndarray) -> None:
    if Kinds.Simulator in operation(rv):
        raise ModelError(
            f"{rv.name} is a pm.Simulator, which has no likelihood, only a random distance, and an "
            "IM needs one. Write it as a pm.CustomDist with `logp` and `random`."
        )
    _require_matching_shape(rv, value.shape)
    require_gaps_kept(model, rv, value)
    if not np.isfinite(value).all():
        raise ModelError(
            f"The data of {rv.name} hold NaN or infinite values. Remove those rows, or pass "
            "missing outcomes as NaN directly to `observed=`."
        )
    if value.dtype.kind == "f":
        return
    sources = [x for _, x in fixed_inputs([model.rvs_to_values[rv]], []) if x.shape == value.shape]
    if any(not np.isfinite(source).all() for source in sources):
        raise ModelError(f"The data of {rv.name} hold NaN or infinite values. Remove those rows.")
    for fraction in (rounded_away(rv), *map(first_fraction, sources)):
        if fraction is not None:
            raise ModelError(
                f"{rv.name} is discrete, but its data hold the fractional value {fraction:g}, "
                "which is outside its support and which PyMC truncates. Correct the data, or use "
                "a continuous distribution."
            )
