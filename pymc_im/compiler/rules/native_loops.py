"""PyTensor's Scan on its Numba backend, with each step working on the whole batch."""

import threading
import warnings
import weakref
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.type import TensorType

from pymc_im.compiler.graphs import inner_graph
from pymc_im.compiler.rules.base import Function, spread, unpacked
from pymc_im.compiler.tally import count_numbers
from pymc_im.errors import logger

BY_NUMBA = pt.dscalar("by_numba")
"""A program that has this among its fixed inputs compiles its loops."""

# A fit makes about 1,500 evaluations, and a call takes 3 µs. From this many calls in each, that is
# longer than compiling takes with an empty cache.
CALLS_WORTH_COMPILING = 3000

_compiled: "weakref.WeakKeyDictionary[Scan, dict[Any, Any]]" = weakref.WeakKeyDictionary()
# A compiled function has one set of buffers.
_lock = threading.RLock()


def has_numba() -> bool:
    return find_spec("numba") is not None


def native_scan(node: Apply, flags: list[bool]) -> Function | None:
    """Return a function of the batch size and the inputs, or None if Numba cannot run the loop."""
    op, info = node.op, node.op.info
    if info.as_while or flags[0] or not all(isinstance(v.type, TensorType) for v in node.inputs):
        return None
    buffers = info.n_mit_mot + info.n_mit_sot + info.n_sit_sot
    if buffers + info.n_nit_sot < len(node.outputs):
        return None
    timed = 1 + info.n_seqs + buffers
    # What is carried from step to step always has the batch axis.
    batched = [flag or 1 + info.n_seqs <= k < timed for k, flag in enumerate(flags)]
    with _lock:
        known = _compiled.setdefault(op, {})
        key = (*batched, *(v.type for v in node.inputs))
        if key not in known:
            known[key] = _compile(node, batched, timed)
    if (function := known[key]) is None:
        return None
    nodes = len(list(toposort(op.inner_outputs)))

    def run(count: int, *outer: Any) -> Any:
        arguments = []
        for k, (value, variable) in enumerate(zip(outer, node.inputs, strict=True)):
            value = spread(value, count) if batched[k] and not flags[k] else value
            value = value.swapaxes(0, 1) if batched[k] and k < timed else value
            arguments.append(np.array(value, variable.type.dtype, order="C"))
        count_numbers(count * int(outer[0]) * nodes)
        with _lock:
            return unpacked(node, [np.array(a.swapaxes(0, 1)) for a in function(*arguments)])

    return run


def _compile(node: Apply, batched: list[bool], timed: int) -> Any:
    op, info = node.op, node.op.info
    carried = len(op.inner_inputs) - info.n_seqs - info.n_non_seqs
    sequences, constants = batched[1 : 1 + info.n_seqs], batched[timed + info.n_nit_sot :]
    inner_flags = [*sequences, *[True] * carried, *constants]
    inner = [
        _with_axis(v, 0) if flag else v.type()
        for v, flag in zip(op.inner_inputs, inner_flags, strict=True)
    ]
    outer = [
        _with_axis(v, int(k < timed)) if flag else v.type()
        for k, (v, flag) in enumerate(zip(node.inputs, batched, strict=True))
    ]
    try:
        with warnings.catch_warnings(action="ignore"):
            roots, body = inner_graph(op)
            steps = vectorize_graph(body, dict(zip(roots, inner, strict=True)))
            rows = inner[inner_flags.index(True)].shape[0]
            steps = [
                new if new.ndim > old.ndim else pt.broadcast_to(new, (rows, *new.shape))
                for old, new in zip(body, steps, strict=True)
            ]
            loop = Scan(inner, steps, info, mode="NUMBA")(*outer, return_list=True)
            options = {"on_unused_input": "ignore", "trust_input": True}
            return pytensor.function(outer, loop, "NUMBA", **options)
    # Whatever PyTensor cannot compile, the interpreter still runs.
    except Exception as error:
        logger.info("Numba cannot compile a loop (%r), so the fit is slower.", error)
        return None


def _with_axis(variable: Variable, place: int) -> Variable:
    shape = variable.type.shape
    return pt.tensor(dtype=variable.type.dtype, shape=(*shape[:place], None, *shape[place:]))
