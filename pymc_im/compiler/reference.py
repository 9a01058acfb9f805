"""PyTensor's own evaluation of a graph: as a reference, or on one of its backends."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.vm import VMLinker
from pytensor.tensor.random.type import RandomType

from pymc_im.compiler.graphs import rebuild, without_compiler

BY_PYTENSOR = pt.dscalar("by_pytensor")
"""A program that has this among its fixed inputs runs by PyTensor, one row at a time."""

# A compiled function has one set of buffers.
_running = threading.RLock()


def _typed(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, RandomType):
        # PyTensor draws from a copy, and would repeat itself.
        return value.spawn(1)[0]
    return variable.type.filter(value, allow_downcast=True)


def _cut_at(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[list[Any], list[Any]]:
    """Return a copy of the graph that starts at the inputs, even those that have a history."""
    roots = [variable.type() for variable in inputs]
    return roots, rebuild(outputs, dict(zip(inputs, roots, strict=True)))


class Interpreted:
    """Runs each operation's Python implementation, so that nothing is rewritten or compiled."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        roots, outputs = _cut_at(inputs, outputs)
        shared = [v for v in ancestors(outputs) if isinstance(v, SharedVariable)]
        self._shared = [variable.get_value(borrow=True) for variable in shared]
        with without_compiler(), warnings.catch_warnings(action="ignore"):
            # In PyTensor 2 an Op keeps its inner function, which must not be ours in the user's.
            graph = FunctionGraph([*roots, *shared], outputs).clone(clone_inner_graphs=True)
            linker = VMLinker(allow_gc=True, use_cloop=False, c_thunks=False).accept(graph)
            self._run, self._cells, self._results = linker.make_thunk()
        self._inputs = graph.inputs

    def __call__(self, *arguments: Any) -> list[Any]:
        with _running, without_compiler(), warnings.catch_warnings(action="ignore"):
            for cell, variable, value in zip(
                self._cells, self._inputs, [*arguments, *self._shared], strict=True
            ):
                cell.storage[0] = _typed(value, variable)
            self._run()
            return [np.array(cell.storage[0]) for cell in self._results]


class Compiled:
    """`pytensor.function` with its default rewrites, in the default mode or in Python."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], in_python: bool = False
    ) -> None:
        self._inputs, outputs = _cut_at(inputs, outputs)
        mode = pytensor.Mode("py", "fast_run").excluding("fusion", "inplace") if in_python else None
        with (
            without_compiler() if in_python else _running,
            warnings.catch_warnings(action="ignore"),
        ):
            self._function = pytensor.function(
                self._inputs, outputs, mode, on_unused_input="ignore"
            )

    def __call__(self, *arguments: Any) -> list[Any]:
        with _running:
            return self._function(*map(_typed, arguments, self._inputs))


class NativeFunction:
    """Takes the `fixed` inputs, then a batch of the others. Each process compiles its own."""

    _lock = threading.Lock()

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        fixed: Sequence[Variable],
        options: Mapping[str, Any],
    ) -> None:
        batch = [pt.tensor(dtype=v.type.dtype, shape=(None, *v.type.shape)) for v in inputs]
        graphs = vectorize_graph(outputs, dict(zip(inputs, batch, strict=True)))
        graphs = [
            new if new.ndim > old.ndim else pt.broadcast_to(new, (batch[0].shape[0], *new.shape))
            for old, new in zip(outputs, graphs, strict=True)
        ]
        # Nodes come first so that pickling meets them in order and does not recurse deeply.
        self.nodes = list(toposort(graphs))
        self.inputs, self.outputs, self.options = [*fixed, *batch], graphs, dict(options)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_function"}

    @cached_property
    def _function(self) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            return pytensor.function(
                self.inputs, self.outputs, **{"on_unused_input": "ignore", **self.options}
            )

    def __call__(self, *arguments: Any) -> list[Any]:
        # A compiled function has one set of buffers.
        with self._lock:
            typed = [
                np.array(a, v.type.dtype, order="C")
                for a, v in zip(arguments, self.inputs, strict=True)
            ]
            return self._function(*typed)
