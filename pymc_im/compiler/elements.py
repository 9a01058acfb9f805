"""Graphs for one element of a tensor, whose place is an input."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_im.compiler.graphs import descendants, operation, rebuild
from pymc_im.compiler.program import Program
from pymc_im.compiler.rules.indexing import index_tuple
from pymc_im.upstream.names import READS, SHAPES, Ops

Indices = dict[int, Any]
"""For some axes, a vector of one index."""


def with_known_shapes(outputs: Sequence[Variable], values: Mapping[Variable, Any]) -> list[Any]:
    """Replace each shape that the graphs read by what it is at these values of their inputs."""
    shapes = [v for v in ancestors(outputs, list(values)) if operation(v) in SHAPES]
    pairs = zip(shapes, Program([], shapes, values)(), strict=True)
    return rebuild(outputs, {v: pt.constant(np.asarray(x, np.int64)) for v, x in pairs})


def elements(
    tensors: Sequence[Variable], indices: Sequence[Variable], inputs: Sequence[Variable]
) -> list[Any]:
    """Return each tensor's element at `indices`, with as little work on the `inputs` as can be."""
    picker = _Picker(descendants(inputs, tensors))
    return [picker.pick(tensor, dict(enumerate(indices))).reshape(()) for tensor in tensors]


class _Picker:
    """Moves indexing up a graph. The indexed axes stay, with length one."""

    def __init__(self, moving: set[Variable]) -> None:
        self._moving = moving
        self._known: dict[Any, Any] = {}

    def pick(self, variable: Any, indices: Indices) -> Any:
        indices = {axis: i for axis, i in indices.items() if variable.type.shape[axis] != 1}
        key = variable, *sorted(indices.items(), key=lambda item: item[0])
        if key not in self._known:
            is_lifted = variable.owner is not None and variable in self._moving
            self._known[key] = (self._lifted if is_lifted else _taken)(variable, indices)
        return self._known[key]

    def _lifted(self, variable: Any, indices: Indices) -> Any:
        node = variable.owner
        op, name, first = node.op, operation(variable), node.inputs[0]
        if isinstance(op, Elemwise):
            picked = [self.pick(v, indices) for v in node.inputs]
            return op.make_node(*picked).outputs[variable.index]
        if isinstance(op, DimShuffle):
            inner = {int(op.new_order[axis]): index for axis, index in indices.items()}
            return self.pick(first, inner).dimshuffle(op.new_order)
        if isinstance(op, CAReduce) and indices:
            kept = [axis for axis in range(first.ndim) if axis not in (op.axis or ())]
            return op(self.pick(first, {kept[axis]: index for axis, index in indices.items()}))
        if name in (Ops.ViewOp, Ops.SpecifyShape):
            return self.pick(first, indices)
        if name == Ops.Alloc and len(indices) == variable.ndim:
            added = variable.ndim - first.ndim
            own = {axis - added: index for axis, index in indices.items() if axis >= added}
            return pt.shape_padleft(self.pick(first, own), added)
        if name == Ops.Dot and indices and max(v.ndim for v in node.inputs) == 2:
            rows = {0: indices[0]} if first.ndim == 2 and 0 in indices else {}
            last, right = variable.ndim - 1, node.inputs[1]
            columns = {1: indices[last]} if right.ndim == 2 and last in indices else {}
            return pt.dot(self.pick(first, rows), self.pick(right, columns))
        if name in READS and (lifted := self._through_indices(node, indices)) is not None:
            return lifted
        # A single element may still be read further up.
        inputs = [self.pick(v, {}) for v in node.inputs] if len(node.outputs) == 1 else node.inputs
        return _taken(rebuild([variable], dict(zip(node.inputs, inputs, strict=True)))[0], indices)

    def _through_indices(self, node: Apply, indices: Indices) -> Any:
        """Lift ``x[places]`` and ``x[places, k]``, which choose each row's group."""
        first, places = node.inputs[0], index_tuple(node.op, node.inputs[1:])
        if not all(getattr(v, "dtype", "").startswith(("int", "uint")) for v in places):
            return None
        places, inner = tuple(map(pt.as_tensor, places)), {}
        axes = max(v.ndim for v in places)
        for axis, place in enumerate(places):
            added = axes - place.ndim
            own = {k - added: i for k, i in indices.items() if added <= k < axes}
            inner[axis] = self.pick(place, own)
        if any(length != 1 for place in inner.values() for length in place.type.shape):
            return None
        inner = {axis: place.reshape((1,)) for axis, place in inner.items()}
        inner |= {k - axes + len(places): i for k, i in indices.items() if k >= axes}
        return self.pick(first, inner).dimshuffle(*["x"] * axes, *range(len(places), first.ndim))


def _taken(variable: Any, indices: Indices) -> Any:
    for axis, index in indices.items():
        variable = pt.specify_broadcastable(pt.take(variable, index, axis), axis)
    return variable


def narrowest(
    outputs: Sequence[Variable],
    sources: Sequence[Variable],
    excluded: Sequence[Variable],
    values: Mapping[Variable, Any],
) -> dict[Any, tuple[int, ...]]:
    """Return the fewest numbers through which all that the `sources` do reaches the outputs.

    They are variables, with their shapes at these `values`, that depend on none of the `excluded`.
    Among equally few, those nearest the sources are chosen.
    """
    moving, barred = descendants(sources, outputs), descendants(excluded, outputs)
    floats = [v for v in moving if getattr(v.type, "dtype", "") == "float64"]
    shapes = dict(zip(floats, map(np.shape, Program([], floats, values)()), strict=True))
    cut = dict.fromkeys(v for v in outputs if v in moving)
    best, fewest = cut, np.inf
    for node in [None, *reversed(list(toposort(outputs)))]:
        if node is not None and any(v in cut for v in node.outputs):
            kept = [v for v in cut if v not in node.outputs]
            cut = dict.fromkeys([*kept, *(v for v in node.inputs if v in moving)])
        if all(v in shapes and v not in barred for v in cut):
            count = sum(int(np.prod(shapes[v])) for v in cut)
            best, fewest = (cut, count) if count <= fewest else (best, fewest)
    return {v: shapes[v] for v in best}
