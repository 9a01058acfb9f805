"""A log-density and its gradient, compiled for a batch of points and data sets."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_im.compiler.arithmetic import economical
from pymc_im.compiler.graphs import (
    descendants,
    early_work,
    guard_parameters,
    rebuild,
    rewritten,
    without_compiler,
)
from pymc_im.compiler.peepholes import (
    drop_sure_checks,
    exact_tails,
    fold_branches,
    maps_as_arrays,
    share_exponentials,
    sparse_by_columns,
)
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.reference import NativeFunction


def stabilised(graph: Variable, peepholes: bool) -> Any:
    """Rewrite a log-density. Without `peepholes`, only PyTensor's own rewrites change its form."""
    graphs = guard_parameters(exact_tails(maps_as_arrays([graph])) if peepholes else [graph])
    graphs = rewritten(sparse_by_columns(graphs), "ShapeOpt", "canonicalize", "stabilize")
    return (drop_sure_checks(fold_branches(graphs)) if peepholes else graphs)[0]


def gradient_of(cost: Variable, inputs: Sequence[Variable]) -> list[Any] | None:
    """Return the gradient, or None if some operation has none."""
    try:
        with without_compiler():
            gradients = pytensor.grad(cost, list(inputs), disconnected_inputs="ignore")
    except (NotImplementedError, MethodNotDefined, TypeError, ValueError):
        return None
    return [pt.specify_shape(g, x.type.shape) for g, x in zip(gradients, inputs, strict=True)]


class Density:
    """Batched graphs for some outputs of `points` and `data`, of which the first is the value.

    Work that depends on the data alone is split off into `prepare`, to be done once for each
    data set and not at each step of its refit.
    """

    def __init__(
        self,
        points: Sequence[Variable],
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        peepholes: bool,
        exclude: Sequence[str] = (),
    ) -> None:
        # Lifting a reshape through elementwise work would have the gradient do that work again.
        stages = "ShapeOpt", "canonicalize", "stabilize", "specialize"
        outputs = rewritten(outputs, *stages, exclude=["local_dimshuffle_lift", *exclude])
        outputs = share_exponentials(outputs) if peepholes else outputs
        prepared = early_work(outputs, data, points, _keeps_shape) or list(data[:1])
        stand_ins = [variable.type() for variable in prepared]
        outputs = rebuild(outputs, dict(zip(prepared, stand_ins, strict=True)))
        self.prepare = list(data), prepared
        self.inputs = [*points, *stand_ins]
        self.outputs = economical(outputs, self.inputs, outputs[0]) if peepholes else outputs
        self._native: dict[Any, NativeFunction] = {}

    @cached_property
    def widest(self) -> int:
        sizes = (math.prod(length or 1 for length in v.type.shape) for v in self.inputs)
        return max(widest(self.inputs, self.outputs), *sizes)

    def link_at_one_point(self, fixed: Mapping[Variable, Any]) -> Program:
        """Return a function for all outputs, of a single point and a batch of data sets."""
        points = len(self.inputs) - len(self.prepare[1])
        return Program(
            self.inputs, self.outputs, fixed, [i >= points for i in range(len(self.inputs))]
        )

    def link(
        self, which: Sequence[int], fixed: Mapping[Variable, Any], options: Mapping[str, Any]
    ) -> Callable[..., list[Any]]:
        """Return a function for some outputs: on NumPy, or compiled with these options."""
        outputs = [self.outputs[i] for i in which]
        if not options:
            return batched_program(self.inputs, outputs, fixed)
        key = tuple(which), repr(options)
        if key not in self._native:
            self._native[key] = NativeFunction(self.inputs, outputs, list(fixed), options)
        return partial(self._native[key], *fixed.values())


def _keeps_shape(node: Apply) -> bool:
    """Whether the result is sure to have the same shape for every data set."""
    return isinstance(node.op, Elemwise | DimShuffle | CAReduce)


def widest(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> int:
    """Return the most numbers that one step is known to make for each row of a batch."""
    shapes = (getattr(v.type, "shape", ()) for v in descendants(inputs, outputs) - set(inputs))
    return max((math.prod(length or 1 for length in shape) for shape in shapes), default=1)
