"""What a model does with each of its `pm.Data` inputs, read from its graph."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import depends_on, is_random, operation, plain
from pymc_im.compiler.rules.indexing import index_tuple
from pymc_im.compiler.shapes import shape_of
from pymc_im.model.user_data import axis_names
from pymc_im.upstream.names import READS, SHAPES, UNCHANGING, Ops
from pymc_im.upstream.private import CensoredRV

BITWISE = Ops.AND, Ops.OR, Ops.XOR, Ops.Invert


@dataclass(frozen=True)
class Choosing:
    """An input chooses among so many groups, which are those of `dim` if that is not empty."""

    length: int
    dim: str


@dataclass(frozen=True)
class Uses:
    model: Any

    @cached_property
    def _graph(self) -> list[Variable]:
        return list(ancestors([*self.model.basic_RVs, *self.model.deterministics]))

    def needs_integers(self, data: Variable) -> bool:
        """Whether it is more than a number to compute with: an index, a length or a count."""
        wanted = []
        for node in (v.owner for v in self._graph if v.owner):
            name = operation(node.outputs[0])
            is_arithmetic = isinstance(node.op, Elemwise | DimShuffle | CAReduce)
            if name in BITWISE or not (is_arithmetic or name in (Ops.Dot, *UNCHANGING, *SHAPES)):
                own = node.inputs[name in READS :]
                wanted += [v for v in own if "int" in getattr(v.type, "dtype", "")]
        return bool(depends_on(wanted, [data], False))

    def is_limit(self, data: Variable) -> bool:
        censored = [v.owner for v in self._graph if v.owner and isinstance(v.owner.op, CensoredRV)]
        return bool(depends_on([v for node in censored for v in node.inputs[1:]], [data], False))

    def choosing(self, data: Variable) -> Choosing | None:
        """Return what it chooses, if it is itself an index."""
        found = set()
        for node in (v.owner for v in self._graph if operation(v) in READS):
            entries = [x for x in index_tuple(node.op, node.inputs[1:]) if x is not None]
            for axis, entry in enumerate(entries):
                if isinstance(entry, Variable) and uncast(entry) is data and entry.dtype != "bool":
                    array = plain([node.inputs[0]], {})[0]
                    dims = set(self._dims_along(node.inputs[0], axis)) - {""}
                    found |= {(shape_of(array)[axis], dim) for dim in dims or [""]}
        named = {dim for _, dim in found if dim}
        return Choosing(min(found)[0], named.pop() if len(named) == 1 else "") if found else None

    def _dims_along(self, variable: Variable, axis: int) -> Iterator[str]:
        """Yield the names that an axis has in the variables whose elements it keeps in place."""
        node = variable.owner
        if variable.type.shape[axis] == 1:
            return
        if self.model.named_vars.get(variable.name) is variable:
            yield axis_names(self.model, variable.name, variable.type.ndim)[axis]
        if node is None or is_random(variable):
            return
        if isinstance(node.op, DimShuffle):
            yield from self._dims_along(node.inputs[0], node.op.new_order[axis])
        elif isinstance(node.op, Elemwise) or operation(variable) in UNCHANGING:
            for own in node.inputs if isinstance(node.op, Elemwise) else node.inputs[:1]:
                yield from self._dims_along(own, axis)
        elif operation(variable) == Ops.Dot and all(v.type.ndim == 2 for v in node.inputs):
            yield from self._dims_along(node.inputs[axis], axis)


def uncast(variable: Variable) -> Variable:
    while operation(variable) in (Ops.Cast, Ops.ScalarFromTensor, *UNCHANGING):
        variable = variable.owner.inputs[0]
    return variable


def containers(model: Any) -> list[Variable]:
    return [v for v in model.named_vars.values() if isinstance(v, SharedVariable)]


def outcome_holders(model: Any) -> dict[Variable, Variable]:
    """Map each `pm.Data` that holds observed values, on any scale, to its observed variable."""
    holders, known = {}, containers(model)
    for rv in model.observed_RVs:
        value = model.rvs_to_values.get(rv, rv)
        while value.owner is not None and len(value.owner.inputs) == 1:
            value = value.owner.inputs[0]
        if value in known:
            holders[value] = rv
    return holders


def old_value(variable: Any) -> Array:
    return variable.get_value(borrow=True)
