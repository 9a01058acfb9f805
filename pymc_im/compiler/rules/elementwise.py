"""PyTensor's scalar operations as NumPy functions on whole arrays."""

import functools
import importlib
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.scalar.basic import Composite, ScalarOp
from pytensor.scalar.loop import ScalarLoop
from scipy import special

from pymc_im.compiler.rules.base import Function
from pymc_im.upstream.names import Ops, op_name

FEWEST_TABULATED = 2000  # numbers in a batch, for a table to pay
FEWEST_GUARDED = 4000  # the same for a look at whether a switch goes only one way
SHORTEST_ROW = 40  # for which a table pays
TABLE_SAVING = 4  # a table must be this many times shorter than a row
GLANCE = 8  # entries that rule out most rows which are not counts
DECIMALS = 6  # to which those entries are read
ROUNDING = 1e-15  # a match must be to the last bits


def _switch(condition: Any, chosen: Any, other: Any) -> Any:
    are_single = np.size(chosen) == np.size(other) == 1
    if are_single and np.ndim(condition) >= max(np.ndim(chosen), np.ndim(other)):
        # A lookup, unlike `where`, is not slowed by an unpredictable condition.
        return np.concatenate([other, chosen], axis=None).take(condition != 0)
    # A guard of the support mostly goes one way throughout, which is far quicker to see.
    for whole, rest, is_taken in ((other, chosen, _is_nowhere), (chosen, other, np.all)):
        if np.size(whole) > FEWEST_GUARDED and np.size(rest) == 1 and is_taken(condition):
            shape = np.broadcast(condition, whole, rest).shape
            if whole.shape == shape and whole.dtype == np.result_type(whole, rest):
                return whole
    return np.where(condition, chosen, other)


def _is_nowhere(condition: Any) -> bool:
    return not np.any(condition)


def _log1mexp(x: Any) -> Any:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _folded(ufunc: np.ufunc) -> Function:
    def fold(*terms: Any) -> Any:
        # Small operands first, so that few passes are over the full batch.
        return functools.reduce(ufunc, sorted(terms, key=np.size))

    return fold


def _tabulated(function: Function) -> Function:
    """Evaluate a slow function once for each count, where each row is counts plus one number."""

    def run(x: Any) -> Any:
        large = np.ndim(x) == 2 and x.size > FEWEST_TABULATED and x.shape[1] > SHORTEST_ROW
        if not large or np.any(np.round(np.diff(x[0, :GLANCE]), DECIMALS) % 1):
            return function(x)
        lowest = x.min(axis=1, keepdims=True)
        counts = np.rint(x - lowest)
        width = int(np.fmin(counts.max() + 1, x.shape[1] // TABLE_SAVING))
        table = function(lowest + np.arange(width))
        places = counts.astype(np.intp) + width * np.arange(len(x))[:, None]
        values = table.take(places, mode="clip")
        others = np.flatnonzero(~((counts < width) & (np.abs(lowest + counts - x) <= ROUNDING * x)))
        values.flat[others] = function(x.flat[others])
        return values

    return run


_BINARY: dict[str, np.ufunc] = {Ops.Add: np.add, Ops.Mul: np.multiply}
_BY_NAME: dict[str, Function] = {
    **{name: _folded(ufunc) for name, ufunc in _BINARY.items()},
    Ops.Switch: _switch,
    Ops.Cast: lambda x: x,
    Ops.Identity: lambda x: x,
    Ops.Second: lambda like, x: np.broadcast_to(x, np.broadcast(like, x).shape),
    Ops.Reciprocal: lambda x: 1.0 / x,
    # Unlike in NumPy, the lower limit wins. PyMC relies on that for left censoring.
    Ops.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    Ops.IntDiv: np.floor_divide,
    Ops.Mod: np.mod,
    Ops.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    Ops.Log1mexp: _log1mexp,
    Ops.GammaLn: _tabulated(special.gammaln),
    Ops.Psi: _tabulated(special.digamma),
    Ops.TriGamma: lambda x: special.zeta(2, x),
    Ops.PolyGamma: special.polygamma,
    Ops.Erfcx: special.erfcx,
}


def _named(path: str) -> Function | None:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name, None)


def scalar_function(op: ScalarOp, node: Apply) -> Function:
    """Return the array version of `op`. Floating-point work is done in double precision."""
    input_types, output_types = [v.dtype for v in node.inputs], [v.dtype for v in node.outputs]
    if isinstance(op, ScalarLoop):
        return _loop(op)
    if isinstance(op, Composite):
        inner = _inner(op)
        return inner if len(output_types) > 1 else lambda *arguments: inner(*arguments)[0]
    spec = getattr(op, "nfunc_spec", None)
    function = _BY_NAME.get(op_name(op)) or (spec and _named(spec[0]))
    if op_name(op) in _BINARY and len(input_types) == 2:
        function = _BINARY[op_name(op)]
    if not function:
        function = getattr(op, "on_arrays", None) or np.vectorize(op.impl, otypes=output_types)
    if len(output_types) > 1:
        return function
    dtype = np.dtype(output_types[0])
    dtype = np.dtype(float) if dtype.kind == "f" else dtype
    first = 1 if op_name(op) in (Ops.Switch, Ops.Second) else 0
    kinds = [np.dtype(name).kind for name in input_types[first:]]
    if all(kind == "f" for kind in kinds) and dtype.kind == "f" and op_name(op) != Ops.Cast:
        return function
    # NumPy would take the logarithm of a small integer in half precision.
    widen = dtype.kind == "f" and "f" not in kinds or dtype.kind == "i" and set(kinds) == {"b"}
    # Terms are combined in any order, and two flags or short integers would not make their sum.
    widen |= op_name(op) in (Ops.Add, Ops.Mul, Ops.Sub) and (len(kinds) > 2 or dtype.kind != "f")

    def typed(*arguments: Any) -> Any:
        if widen:
            arguments = (*arguments[:first], *(np.asarray(a, dtype) for a in arguments[first:]))
        return np.asarray(function(*arguments), dtype)

    return typed


def _inner(op: Composite | ScalarLoop) -> Function:
    """Evaluate the scalar graph inside `op` on arrays."""
    graph = op.fgraph
    steps = [(node, scalar_function(node.op, node)) for node in graph.toposort()]

    def run(*arguments: Any) -> list[Any]:
        known = dict(zip(graph.inputs, arguments, strict=True))

        def read(variable: Any) -> Any:
            if not isinstance(variable, Constant):
                return known[variable]
            return np.asarray(
                variable.data, float if variable.dtype.startswith("float") else variable.dtype
            )

        for node, function in steps:
            result = function(*map(read, node.inputs))
            known.update(
                zip(node.outputs, result if len(node.outputs) > 1 else [result], strict=True)
            )
        return [read(variable) for variable in graph.outputs]

    return run


def _loop(op: ScalarLoop) -> Function:
    """Run a scalar loop, such as a series in a gradient, on the entries that are not yet done."""
    body = _inner(op)
    carried = len(op.fgraph.outputs) - op.is_while

    def run(*arguments: Any) -> Any:
        broadcast = np.broadcast_arrays(*arguments)
        limit, *state = (array.ravel() for array in broadcast)
        results = [
            array.astype(float if array.dtype.kind == "f" else array.dtype)
            for array in state[:carried]
        ]
        finished = np.zeros(limit.size, bool)
        live = np.flatnonzero(limit > 0)
        state = [array[live] for array in state]
        for step in range(1, int(limit.max(initial=0)) + 1):
            if not live.size:
                break
            new = [np.broadcast_to(array, live.shape) for array in body(*state)]
            state[:carried] = new[:carried]
            until = new[-1].astype(bool) if op.is_while else np.zeros(live.size, bool)
            done = until | (limit[live] <= step) | np.isnan(new[0])
            if done.any():
                finished[live[done]] = until[done]
                for result, array in zip(results, new, strict=False):
                    result[live[done]] = array[done]
                live, state = live[~done], [array[~done] for array in state]
        outputs = [a.reshape(broadcast[0].shape) for a in results + [finished] * op.is_while]
        return outputs if len(outputs) > 1 else outputs[0]

    return run
