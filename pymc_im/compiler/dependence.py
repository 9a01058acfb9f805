"""Which elements of a tensor depend on which elements of some inputs, read from the graph.

Where an operation's structure is not known, every element depends on all that goes in.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import descendants, inner_graph, operation, rebuild
from pymc_im.compiler.program import Program
from pymc_im.compiler.rules.indexing import index_tuple
from pymc_im.upstream.names import MOVES, READS, SHAPES, WRITES, Ops

ALONG_AXES = Ops.Softmax, Ops.LogSoftmax, Ops.CumOp


def dependence(
    outputs: Sequence[Variable], sources: Sequence[Variable], values: Mapping[Variable, Any]
) -> list[sparse.csr_array]:
    """Return for each output a matrix with a row for each element, and a column for each of those
    of the `sources`. `values` holds any value for each input of the graphs.
    """
    outputs = _opened(outputs)
    nodes = list(toposort(outputs))
    needed = list(dict.fromkeys([*outputs, *sources, *(v for n in nodes for v in n.inputs)]))
    # In PyTensor 2, a slice beside an array of indices is a variable of its own.
    needed = [v for v in needed if hasattr(v.type, "dtype") or operation(v) == Ops.MakeSlice]
    known = dict(zip(needed, Program([], needed, values)(), strict=True))
    tracer = _Tracer(known, descendants(values, outputs), sources)
    for node in nodes:
        if operation(node.outputs[0]) not in SHAPES and any(v in tracer.found for v in node.inputs):
            tracer.found |= {v: tracer.through(node, v) for v in node.outputs if v in known}
    return [tracer.of(output) for output in outputs]


def _opened(outputs: Sequence[Variable]) -> list[Any]:
    """Put the inner graph in place of each operation that wraps one, as a log-sum-exp does."""

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        if not isinstance(node.op, OpFromGraph):
            return None
        roots, body = inner_graph(node.op)
        return _opened(rebuild(body, dict(zip(roots, inputs, strict=True))))

    return rebuild(outputs, {}, edit)


class _Tracer:
    def __init__(
        self, known: Mapping[Variable, Any], unsteady: set[Variable], sources: Sequence[Variable]
    ) -> None:
        self.known, self.unsteady = known, unsteady
        ends = np.cumsum([0, *(np.size(known[v]) for v in sources)])
        self.width, identity = int(ends[-1]), sparse.eye_array(ends[-1], dtype=bool, format="csr")
        self.found = {v: identity[ends[k] : ends[k + 1]] for k, v in enumerate(sources)}

    def of(self, variable: Variable) -> sparse.csr_array:
        nothing = sparse.csr_array((np.size(self.known[variable]), self.width), dtype=bool)
        return self.found.get(variable, nothing)

    def through(self, node: Apply, output: Variable) -> sparse.csr_array:
        shape, total = np.shape(self.known[output]), self.of(output)
        inputs = node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs
        for place, variable in enumerate(inputs):
            if variable in self.found and self._meets_design(node, place):
                design = sparse.csr_array(np.atleast_2d(self.known[node.inputs[0]]) != 0)
                total = total + design @ self.found[variable]
            elif variable in self.found:
                own, groups = self._groups(node, place, shape)
                own, each = np.ravel(own), np.arange(np.size(own))
                count = max(own.max(initial=0), np.max(groups, initial=0)) + 1
                merge = sparse.csr_array((np.ones(len(own), bool), (own, each)), (count, len(own)))
                total = (
                    total + (merge @ self.found[variable])[np.broadcast_to(groups, shape).ravel()]
                )
        return total

    def _meets_design(self, node: Apply, place: int) -> bool:
        """Whether an input is a column that a fixed matrix multiplies."""
        shape = np.shape(self.known[node.inputs[place]])
        is_column = operation(node.outputs[0]) == Ops.Dot and place == 1 and shape[1:] in ((), (1,))
        return is_column and node.inputs[0] not in self.unsteady

    def _groups(self, node: Apply, place: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Number an input's elements and the output's, so that each depends on its own number."""
        op, name = node.op, operation(node.outputs[0])
        own = np.shape(self.known[node.inputs[place]])
        if isinstance(op, Elemwise | CheckAndRaise) or name == Ops.ScalarFromTensor:
            return _numbered(own), _numbered(own)
        if isinstance(op, Blockwise):
            batch = _numbered(own[: op.batch_ndim(node)])
            return _widened(batch, own), _widened(batch, shape)
        if isinstance(op, CAReduce) or name in ALONG_AXES:
            axes = np.arange(len(own))[np.s_[:] if op.axis is None else np.ravel(op.axis)]
            kept = _numbered(tuple(1 if k in axes else n for k, n in enumerate(own)))
            reduced = kept.reshape(shape) if len(shape) < len(own) else kept
            return np.broadcast_to(kept, own), reduced
        if name == Ops.Dot and len(own) == 2 and not place:
            return _widened(_numbered(own[:1]), own), _widened(_numbered(own[:1]), shape)
        if name in (Ops.Join, Ops.MakeVector):
            return 1 + _numbered(own), self._moved(node, place)
        if name in MOVES and not place and self.unsteady.isdisjoint(node.inputs[1:]):
            return 1 + _numbered(own), self._moved(node, place)
        if name in READS and not place and (free := self._unsteady_axes(node)):
            kept = _numbered(tuple(1 if k in free else n for k, n in enumerate(own)))
            return np.broadcast_to(kept, own), np.broadcast_to(kept, own)[self._index(node, 1)]
        if name in READS and place and own and node.inputs[place].dtype != "bool":
            return _numbered(own), self._as_index(node, place, shape)
        if name in WRITES and self.unsteady.isdisjoint(node.inputs[2:]):
            places = _numbered(shape)[self._index(node, 2) if place else ...]
            if places.shape == own:
                return places, _numbered(shape)
        return np.zeros(own, int), np.zeros((), int)

    def _index(self, node: Apply, first: int) -> tuple[Any, ...]:
        values = [self.known.get(v, getattr(v, "data", ())) for v in node.inputs[first:]]
        return index_tuple(node.op, values)

    def _unsteady_axes(self, node: Apply) -> list[int]:
        """Return the axes along which a read may go anywhere; none if a slice or a mask moves."""
        flags = [v in self.unsteady for v in node.inputs[1:]]
        entries = zip(index_tuple(node.op, flags), self._index(node, 1), strict=True)
        used = [(flag, x) for flag, x in entries if x is not None]
        axes = [k for k, (flag, x) in enumerate(used) if flag is True and not isinstance(x, slice)]
        has_mask = any(np.asarray(x).dtype == bool for _, x in used)
        return axes if len(axes) == sum(flags) and not has_mask else []

    def _moved(self, node: Apply, place: int) -> Array:
        """Apply the operation to one input's numbers, from one on, and to zeros beside it."""
        name, arrays = operation(node.outputs[0]), [self.known.get(v, ()) for v in node.inputs]
        numbers = 1 + _numbered(np.shape(arrays[place]))
        if name in MOVES:
            steady = [pt.constant(numbers), *node.inputs[1:]]
            moved = node.op.make_node(*steady).outputs[:1]
            return Program([], moved, self.known)()[0]
        parts = [
            numbers if k == place else np.zeros(np.shape(x), int) for k, x in enumerate(arrays)
        ]
        if name == Ops.MakeVector:
            return np.array(parts)
        if hasattr(node.op, "axis"):
            return np.concatenate(parts, node.op.axis)
        return np.concatenate(parts[1:], int(self.known[node.inputs[0]]))

    def _as_index(self, node: Apply, place: int, shape: tuple[int, ...]) -> Array:
        """Lay an index's numbers along the axes of the output that it makes."""
        pattern = self._index(node, 1)
        arrays = [k for k, x in enumerate(pattern) if x is not None and not isinstance(x, slice)]
        block = np.broadcast_shapes(*(np.shape(pattern[k]) for k in arrays))
        # NumPy puts the indexed axes in place if they are adjacent, and first if not.
        first = arrays[0] if arrays[-1] - arrays[0] + 1 == len(arrays) else 0
        numbers = np.broadcast_to(_numbered(np.shape(self.known[node.inputs[place]])), block)
        return numbers.reshape(block + (1,) * (len(shape) - first - len(block)))


def _numbered(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def _widened(leading: Array, shape: tuple[int, ...]) -> Array:
    padded = leading.reshape(leading.shape + (1,) * (len(shape) - leading.ndim))
    return np.broadcast_to(padded, shape)
