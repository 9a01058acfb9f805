"""The function of each node, for inputs without a batch axis."""

from functools import cache, partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.utils import MethodNotDefined
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import TensorType

from pymc_im.compiler.graphs import is_sparse
from pymc_im.compiler.reference import Compiled
from pymc_im.compiler.rules.base import Function, Link, is_array, is_builtin, unpacked
from pymc_im.compiler.rules.branches import if_else
from pymc_im.compiler.rules.elementwise import scalar_function
from pymc_im.compiler.rules.linear_algebra import linear_algebra
from pymc_im.compiler.rules.loops import scan
from pymc_im.compiler.rules.sampling import sampler
from pymc_im.upstream.names import Ops, op_name
from pymc_im.upstream.private import core_node


def lower(node: Apply, link: Link) -> Function:
    op = node.op
    if op_name(op) == Ops.IfElse:
        return partial(if_else(node), 0)
    if isinstance(op, Elemwise):
        return scalar_function(op.scalar_op, node)
    if isinstance(op, DimShuffle):
        return dimshuffle(op, 0)
    if isinstance(op, RandomVariable):
        return sampler(op)
    if isinstance(op, OpFromGraph):
        inner = link(op.inner_inputs, op.inner_outputs)
        return lambda *arguments: unpacked(node, inner(*arguments))
    if isinstance(op, Scan):
        loop = scan(node, None, link)
        return lambda *arguments: loop(0, *arguments)
    if isinstance(op, Blockwise):
        return linear_algebra(op.core_op) or blockwise(node, [False] * len(node.inputs), link)
    if is_sparse(op) or not is_builtin(op):
        return _performed(node)
    if op_name(op) == Ops.Sum and not node.inputs[0].type.ndim:
        # PyTensor builds a sum over a scalar's last axis, as for a CAR, but cannot run it.
        return np.asarray
    if op_name(op) == Ops.Dot:
        return np.dot
    if op_name(op) == Ops.Alloc:
        return lambda value, *shape: np.broadcast_to(value, tuple(map(int, shape)))
    return linear_algebra(op) or _performed(node)


def dimshuffle(op: DimShuffle, leading: int) -> Function:
    order = (*range(leading), *(axis + leading for axis in (*op.shuffle, *op.drop)))
    new = (None if axis == "x" else slice(None) for axis in op.new_order)
    index = (*(slice(None),) * leading, *new, *(0,) * len(op.drop), ...)
    if order == tuple(sorted(order)):
        return lambda array: np.asarray(array)[index]
    return lambda array: np.asarray(array).transpose(order)[index]


def blockwise(node: Apply, flags: list[bool], link: Link) -> Function:
    """Run a Blockwise as its core operation, batched over all its leading axes at once."""
    depth, core = node.op.batch_ndim(node), core_node(node)
    varies = [
        flag or not all(v.type.broadcastable[:depth])
        for v, flag in zip(node.inputs, flags, strict=True)
    ]
    program = link(core.inputs, core.outputs, None, varies)

    def run(*arguments: Any) -> Any:
        splits = [(np.asarray(a), depth + flag) for a, flag in zip(arguments, flags, strict=True)]
        batch = np.broadcast_shapes(*(a.shape[:k] for a, k in splits))
        count = int(np.prod(batch))
        rows = [
            np.broadcast_to(a, batch + a.shape[k:]).reshape(count, *a.shape[k:])
            if flag
            else a.reshape(a.shape[k:])
            for (a, k), flag in zip(splits, varies, strict=True)
        ]
        return unpacked(
            node, [result.reshape(batch + result.shape[1:]) for result in program.run(count, *rows)]
        )

    return run


def _performed(node: Apply) -> Function:
    tensors = [isinstance(v.type, TensorType) and is_array(v) for v in node.inputs]
    compiled = cache(lambda: Compiled(node.inputs, node.outputs))

    def run(*arguments: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [np.asarray(a) if w else a for a, w in zip(arguments, tensors, strict=True)]
        try:
            node.op.perform(node, arrays, cells)
        except (NotImplementedError, MethodNotDefined):
            return unpacked(node, compiled()(*arrays))
        return unpacked(node, [cell[0] for cell in cells])

    return run
