"""The function of each node when some of its inputs have a leading batch axis."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import ScalarOp
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from scipy import special

from pymc_im.compiler.graphs import is_sparse
from pymc_im.compiler.rules.averages import MeanOuter, mean_outer_rule
from pymc_im.compiler.rules.base import (
    Function,
    Link,
    Rule,
    aligned,
    is_array,
    is_builtin,
    row_by_row,
    spread,
    unpacked,
)
from pymc_im.compiler.rules.branches import if_else, sparse_product
from pymc_im.compiler.rules.elementwise import scalar_function
from pymc_im.compiler.rules.indexing import has_batched_mask, index_tuple, indexing_rule
from pymc_im.compiler.rules.layout import by_columns, empty
from pymc_im.compiler.rules.linear_algebra import linear_algebra, matmul
from pymc_im.compiler.rules.loops import scan
from pymc_im.compiler.rules.lowering import blockwise, dimshuffle, lower
from pymc_im.compiler.rules.sampling import batch_sampler, is_users
from pymc_im.compiler.rules.truncation import with_tails
from pymc_im.upstream.names import READS, SHAPES, UNCHANGING, WRITES, Ops, op_name
from pymc_im.upstream.private import TruncatedRV

_REDUCTIONS: dict[str, Function] = {
    Ops.Mul: np.prod,
    Ops.AND: np.logical_and.reduce,
    Ops.OR: np.logical_or.reduce,
    Ops.Maximum: np.max,
    Ops.Minimum: np.min,
    Ops.Add: np.sum,
}
_ALONG_AXES: dict[str, Function] = {
    Ops.Softmax: special.softmax,
    Ops.LogSoftmax: special.log_softmax,
}
_PASS_THROUGH = *UNCHANGING, Ops.ScalarFromTensor, Ops.TensorFromScalar, Ops.DisconnectedGrad
# Inputs from this position on decide the shape of the output.
_SHAPING: dict[str, int] = {
    Ops.Nonzero: 0,
    Ops.Unique: 0,
    Ops.ARange: 0,
    Ops.AllocEmpty: 0,
    Ops.Eye: 0,
    Ops.MakeSlice: 0,
    Ops.Alloc: 1,
    Ops.Reshape: 1,
    Ops.Repeat: 1,
}


def batch_rule(node: Apply, flags: list[bool], link: Link) -> Rule | None:
    """Return None for a node that the batch does not affect."""
    op, name = node.op, op_name(node.op)
    has_stream = any(isinstance(v.type, RandomType) for v in node.inputs)
    draws = has_stream and any(map(is_array, node.outputs))
    if not any(flags) and not draws:
        return None
    if is_sparse(op):
        product = sparse_product(node, flags)
        return Rule(product) if product else _row_by_row(node, flags, link)
    if isinstance(op, MeanOuter):
        return mean_outer_rule(flags)
    if name == Ops.IfElse:
        return Rule(if_else(node, flags), needs_count=True)
    if not is_builtin(op) and not isinstance(op, OpFromGraph | RandomVariable | ScalarOp):
        return _row_by_row(node, flags, link)
    if isinstance(op, Elemwise):
        shape = node.outputs[0].type.shape if len(node.outputs) == 1 else ()
        return Rule(by_columns(lower(node, link), shape))
    if name == Ops.AllocDiag and node.inputs[0].ndim == 1 and not op.offset:
        return Rule(_diagonal_matrices)
    if isinstance(op, ScalarOp):
        return Rule(scalar_function(op, node))
    if isinstance(op, DimShuffle):
        return Rule(dimshuffle(op, 1))
    if isinstance(op, RandomVariable) and not is_users(op):
        return Rule(batch_sampler(node, flags), needs_count=True)
    if isinstance(op, OpFromGraph):
        inner = link(op.inner_inputs, op.inner_outputs, None, flags)
        run = with_tails(inner.run, node, flags, link) if isinstance(op, TruncatedRV) else inner.run
        return Rule(lambda *arguments: unpacked(node, run(*arguments)), needs_count=True)
    if isinstance(op, Scan):
        return Rule(scan(node, flags, link), needs_count=True)
    if isinstance(op, Blockwise):
        return Rule(linear_algebra(op.core_op) or blockwise(node, flags, link))
    if name in READS + WRITES:
        return indexing_rule(node, flags)
    if name in SHAPES:
        which = slice(None) if name == Ops.Shape else op.i
        return Rule(lambda x: np.array(x.shape[1:], np.int64)[which], batched=False)
    if isinstance(op, CheckAndRaise):
        return Rule(_checked(op), batched=flags[0])
    if name in _PASS_THROUGH:
        return Rule(lambda x, *_: x, batched=flags[0])
    if name in (Ops.Join, Ops.MakeVector):
        return Rule(_join(node, flags), needs_count=True)
    function = _dot(node, flags) if name == Ops.Dot else linear_algebra(op) or _by_axis(node)
    return Rule(function) if function else _row_by_row(node, flags, link)


def is_ragged(
    node: Apply, flags: list[bool], nodes: Sequence[Apply], outputs: Sequence[Variable]
) -> bool:
    """Whether the node's output could have a different shape in each row."""
    name = op_name(node.op)
    if any(flag and not is_array(v) for v, flag in zip(node.inputs, flags, strict=True)):
        return True
    if any(hasattr(output.type, "format") for output in node.outputs):
        return True
    if isinstance(node.op, Scan):
        stops = node.op.info.as_while
        return flags[0] or stops and not all(_ends_only(v, nodes, outputs) for v in node.outputs)
    if name not in READS + WRITES:
        return any(flags[_SHAPING.get(name, len(flags)) :])
    first = 2 if name in WRITES else 1
    slices = [entry for entry in index_tuple(node.op, flags[first:]) if isinstance(entry, slice)]
    if any(s.start or s.stop or s.step for s in slices):
        return True
    if not has_batched_mask(node, flags):
        return False

    def copies_under_mask(write: Apply) -> bool:
        """Recognise ``x[mask] = y[mask]``, as in rejection sampling, which needs no row's shape."""
        if op_name(write.op) not in WRITES or len(write.inputs) != 3:
            return False
        read = write.inputs[1].owner
        return bool(read) and op_name(read.op) in READS and [*read.inputs[1:]] == [write.inputs[2]]

    if len(index_tuple(node.op, flags[first:])) > 1 or name in WRITES:
        return not copies_under_mask(node) or len(index_tuple(node.op, flags[first:])) > 1
    users = [other for other in nodes if node.outputs[0] in other.inputs]
    return node.outputs[0] in outputs or not all(map(copies_under_mask, users))


def _ends_only(
    trace: Variable, nodes: Sequence[Apply], outputs: Sequence[Variable], spare: float = np.inf
) -> bool:
    """Whether only the last step of a loop's output is used, which padding leaves as it is.

    Slices on the way may drop as many first steps as there are to `spare`.
    """

    def takes_last(node: Apply) -> bool:
        indices = [getattr(v, "data", np.inf) for v in node.inputs[1:]]
        if op_name(node.op) != Ops.Subtensor or node.inputs[0] is not trace:
            return False
        first = index_tuple(node.op, indices)[0]
        if isinstance(first, slice):
            dropped, to_the_end = max(first.start or 0, 0), first.stop is None and not first.step
            fits = to_the_end and dropped <= spare
            return fits and _ends_only(node.outputs[0], nodes, outputs, np.fmax(spare - dropped, 0))
        return bool(first == -1)

    users = [node for node in nodes if trace in node.inputs]
    return not is_array(trace) or trace not in outputs and all(map(takes_last, users))


def needless_buffers(nodes: Sequence[Apply], outputs: Sequence[Variable]) -> list[Variable]:
    """Return the buffers of loops that are run for their last step alone, which need no room.

    PyMC's truncations and hurdles ask for 10,000 draws of each value.
    """

    def is_own(variable: Variable, name: str) -> bool:
        uses = sum(node.inputs.count(variable) for node in nodes)
        return uses == 1 and variable.owner in nodes and op_name(variable.owner.op) == name

    found = []
    for node in (node for node in nodes if isinstance(node.op, Scan) and node.op.info.as_while):
        pairs = node.op.outer_sitsot(node.inputs), node.op.outer_sitsot_outs(node.outputs)
        for buffer, trace in zip(*pairs, strict=True):
            is_blank = is_own(buffer, Ops.IncSubtensor)
            is_blank = is_blank and is_own(buffer.owner.inputs[0], Ops.AllocEmpty)
            found += [buffer] * (is_blank and _ends_only(trace, nodes, outputs, spare=1))
    return found


def _checked(op: CheckAndRaise) -> Function:
    def run(value: Any, *conditions: Any) -> Any:
        if not all(np.all(condition) for condition in conditions):
            raise op.exc_type(op.msg)
        return value

    return run


def _diagonal_matrices(diagonals: np.ndarray) -> np.ndarray:
    matrices = np.zeros((*diagonals.shape, diagonals.shape[1]), diagonals.dtype)
    np.einsum("ijj->ij", matrices)[...] = diagonals
    return matrices


def _split(node: Apply, array: np.ndarray, *rest: Any) -> Any:
    # PyTensor 2 passes the axis as an input.
    axis = int(rest[0] if len(rest) > 1 else node.op.axis) % (array.ndim - 1) + 1
    return unpacked(node, np.split(array, np.cumsum(rest[-1])[:-1], axis))


def _join(node: Apply, flags: list[bool]) -> Function:
    op = node.op
    # PyTensor 2 passes the axis as the first input.
    skip = int(op_name(op) == Ops.Join and not hasattr(op, "axis"))

    def run(count: int, *arguments: Any) -> np.ndarray:
        if op_name(op) == Ops.MakeVector:
            stacked = np.empty((count, len(arguments)), np.result_type(op.dtype, *arguments))
            for column, argument in enumerate(arguments):
                stacked[:, column] = argument
            return stacked
        flagged = zip(arguments[skip:], flags[skip:], strict=True)
        parts = [part if flag else spread(part, count) for part, flag in flagged]
        axis = int(arguments[0] if skip else op.axis) % node.outputs[0].ndim + 1
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        return np.concatenate(parts, axis, out=empty(tuple(shape), np.result_type(*parts)))

    return run


def _dot(node: Apply, flags: list[bool]) -> Function:
    row, column = (variable.ndim == 1 for variable in node.inputs)

    def run(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = matmul(left[..., None, :] if row else left, right[..., None] if column else right)
        return product[..., 0 if row else slice(None), 0 if column else slice(None)]

    return run


def _by_axis(node: Apply) -> Function | None:
    """Return the function of an operation that only needs its axes moved along by one."""
    op, name, ndim = node.op, op_name(node.op), getattr(node.inputs[0].type, "ndim", 0)
    given = getattr(op, "axis", None)
    axes = tuple(
        int(a) % ndim + 1 for a in (range(ndim) if given is None else np.atleast_1d(given))
    )
    if isinstance(op, CAReduce):
        kind = op_name(op.scalar_op)
        if kind == Ops.Add and node.inputs[0].dtype.startswith("float"):
            # Unlike `np.sum`, `einsum` stays fast along a short last axis.
            kept = [i for i in range(ndim + 1) if i not in axes]
            return lambda x: np.einsum(x, list(range(ndim + 1)), kept)
        return (lambda x: _REDUCTIONS[kind](x, axis=axes)) if kind in _REDUCTIONS else None
    if name in _ALONG_AXES:
        return lambda x: _ALONG_AXES[name](x, axis=axes)
    if name == Ops.SoftmaxGrad:
        last = tuple(a - ndim - 1 for a in axes)
        return lambda pull, soft: soft * (pull - np.sum(pull * soft, axis=last, keepdims=True))
    if name == Ops.CumOp and len(axes) == 1:
        return lambda x: (np.cumsum if op.mode == "add" else np.cumprod)(x, axis=axes[0])
    if name == Ops.Argmax and len(axes) == 1:
        return lambda x: np.argmax(x, axis=axes[0])
    if name == Ops.Split:
        return partial(_split, node)
    if name == Ops.Reshape:
        return lambda x, shape: x.reshape(len(x), *shape)
    if name == Ops.Alloc:
        return lambda x, *shape: np.broadcast_to(aligned(x, len(shape)), (len(x), *map(int, shape)))
    if name == Ops.ExtractDiag:
        return lambda x: x.diagonal(op.offset, op.axis1 % ndim + 1, op.axis2 % ndim + 1)
    return None


def _row_by_row(node: Apply, flags: list[bool], link: Link) -> Rule:
    single = lower(node, link)
    whole = single if len(node.outputs) > 1 else lambda *row: [single(*row)]
    run = partial(row_by_row, whole, flags, node.outputs)
    return Rule(lambda *arguments: unpacked(node, run(*arguments)), needs_count=True)
