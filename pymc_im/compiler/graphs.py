"""Graph manipulations that the rest of this layer shares."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Prod, Sum
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_im.upstream.mends import mended_cdfs
from pymc_im.upstream.names import SHAPES, Ops
from pymc_im.upstream.private import CheckParameterValue

_rewriting = threading.RLock()
STEPS = (
    Ops.Floor,
    Ops.Ceil,
    Ops.Trunc,
    Ops.RoundHalfToEven,
    Ops.RoundHalfAwayFromZero,
    Ops.Sign,
    Ops.IntDiv,
    Ops.Mod,
)


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep PyTensor from calling the C compiler to fold constants, or keeping tracebacks.

    All graphs are derived in here, so PyMC's wrong cdfs are mended too.
    """
    with (
        _rewriting,
        pytensor.config.change_flags(cxx="", traceback__limit=0),
        np.errstate(all="ignore"),
        mended_cdfs(),
    ):
        yield


def has_dims(variable: Variable) -> bool:
    """Whether this is a `pymc.dims` variable."""
    return hasattr(variable.type, "dims")


def as_tensor(variable: Variable) -> Any:
    return variable.values if has_dims(variable) else variable  # type: ignore[attr-defined]


def typed_like(original: Variable, tensor: Variable) -> Variable:
    """Wrap `tensor` so that it can stand in for `original`."""
    if not has_dims(original):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, dims=original.type.dims)


def is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def rebuild(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable], edit: Any = None
) -> list[Any]:
    """Copy graphs with some variables replaced, leaving the originals untouched.

    ``edit(node, new_inputs)`` may return the outputs to use in place of a node's.
    """
    memo = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [memo.get(variable, variable) for variable in node.inputs]
        new = edit(node, inputs) if edit else None
        if new is None:
            changed = any(a is not b for a, b in zip(inputs, node.inputs, strict=True))
            new = _reapplied(node, inputs) if changed else node.outputs
        for old, replacement in zip(node.outputs, new, strict=True):
            memo.setdefault(old, replacement)
    return [memo.get(variable, variable) for variable in outputs]


def _reapplied(node: Apply, inputs: list[Variable]) -> list[Variable]:
    if isinstance(node.op, Sum | Prod) and inputs[0].type.dtype != node.inputs[0].type.dtype:
        # These keep the type in which they accumulate.
        return type(node.op)(axis=node.op.axis).make_node(*inputs).outputs
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def rewritten(outputs: Sequence[Variable], *include: str, exclude: Sequence[str] = ()) -> list[Any]:
    """Apply PyTensor's rewrites to a copy of the graphs, keeping their inputs."""
    copies = rebuild(outputs, {}, _reapplied)
    with without_compiler():
        excluded = "inplace", "fusion", "cxx_only", "BlasOpt", *exclude
        return list(rewrite_graph(copies, include=include, exclude=excluded))


def plain(outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]) -> list[Any]:
    """Substitute tensors for variables, and return graphs free of named dimensions."""
    stand_ins = {old: typed_like(old, new) for old, new in replacements.items()}
    tensors = [as_tensor(output) for output in rebuild(outputs, stand_ins)]
    if any(has_dims(variable) for variable in ancestors(tensors)):
        tensors = rewritten(rebuild(tensors, {}, _without_views), "lower_xtensor")
    return tensors


def _without_views(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A Deterministic is a view, which PyTensor does not lower."""
    return inputs if operation(node.outputs[0]) == Ops.ViewOp else None


def guard_parameters(outputs: Sequence[Variable]) -> list[Any]:
    """Make an invalid parameter give minus infinity for its own row, and raise nothing."""

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        valid = pt.all([pt.as_tensor(condition) for condition in inputs[1:]])
        return [pt.switch(valid, inputs[0], -np.inf)]

    return rebuild(outputs, {}, edit)


def operation(variable: Variable) -> str:
    """Name the operation that makes `variable`; for a vectorised one, its core."""
    op = variable.owner.op if variable.owner else None
    core = op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)
    return "" if op is None else type(core).__name__


def depends_on(
    outputs: Iterable[Variable], candidates: Iterable[Variable], through_shapes: bool = True
) -> list[Variable]:
    """Return the candidates that the outputs use directly, not through another candidate."""
    outputs, candidates = list(outputs), list(candidates)
    blockers = list(candidates)
    if not through_shapes:
        blockers += [v for v in ancestors(outputs, candidates) if operation(v) in SHAPES]
    reached = set(ancestors(outputs, blockers=blockers))
    return [variable for variable in candidates if variable in reached]


def descendants(inputs: Iterable[Variable], outputs: Sequence[Variable]) -> set[Variable]:
    """Return the inputs, and all on the way to the outputs that depends on them."""
    found = set(inputs)
    for node in toposort(outputs):
        if found.intersection(node.inputs):
            found.update(node.outputs)
    return found


def early_work(
    outputs: Sequence[Variable],
    early: Iterable[Variable],
    late: Iterable[Variable],
    is_movable: Callable[[Apply], bool],
) -> list[Any]:
    """Return the last variables on the way to the outputs that depend on `early` inputs alone."""
    early, late, frontier = set(early), set(late), []
    for node in toposort(outputs):
        used = [variable for variable in node.inputs if variable in early]
        if late.intersection(node.inputs) or used and not is_movable(node):
            late.update(node.outputs)
            frontier += used
        elif used:
            early.update(node.outputs)
    return list(dict.fromkeys(frontier + [v for v in outputs if v in early]))


def is_piecewise(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> bool:
    """Whether graphs compare or round the inputs, and so may jump."""
    steps = [
        v
        for v in ancestors(outputs)
        if not getattr(v.type, "dtype", "float").startswith("float") or operation(v) in STEPS
    ]
    return bool(depends_on(steps, inputs, through_shapes=False))


def is_sparse(op: Any) -> bool:
    return type(op).__module__.startswith("pytensor.sparse")


def inner_graph(op: Any) -> tuple[list[Variable], list[Any]]:
    """Return a copy of a loop's inputs and outputs, since in PyTensor 3 its own are frozen."""
    fresh = {v: v.type() for v in op.inner_inputs}
    outputs = rebuild(op.inner_outputs, fresh, lambda old, new: old.op.make_node(*new).outputs)
    return list(fresh.values()), outputs


def has_steps(outputs: Sequence[Variable], blockers: Sequence[Variable] = ()) -> bool:
    """Whether graphs run along an axis, in a running sum or a loop of known length."""
    nodes = {v.owner for v in ancestors(outputs, blockers) if v.owner and v not in blockers}
    return any(
        has_steps(node.op.inner_outputs)
        if isinstance(node.op, OpFromGraph)
        else operation(node.outputs[0]) == Ops.CumOp
        or (isinstance(node.op, Scan) and not node.op.info.as_while)
        for node in nodes
    )
