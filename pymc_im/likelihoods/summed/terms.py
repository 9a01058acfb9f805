"""Cut a log-density into terms that are as small as its graph allows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_im.compiler.graphs import depends_on, operation, rebuild
from pymc_im.compiler.peepholes import maps_as_arrays
from pymc_im.upstream.names import Ops
from pymc_im.upstream.private import CheckParameterValue

TOTALS = Ops.Sum, Ops.DimShuffle, Ops.SpecifyShape, Ops.ViewOp


def smallest_terms(terms: Sequence[Variable], latents: Sequence[Variable]) -> list[Any]:
    """Return tensors whose elements add up to those of the terms."""

    def guarded(graphs: Sequence[Variable]) -> list[Any]:
        return _guarded_by_element(graphs, latents)

    arrays = maps_as_arrays(terms, lambda body: _guarded_by_element(body, []), True)
    return guarded([part for term in arrays for part in _summands(term, latents)])


def _summands(term: Any, latents: Sequence[Variable]) -> Iterator[Any]:
    """Undo the sums at the top of a graph, such as a chain's over its steps."""
    name, inputs = operation(term), term.owner.inputs if term.owner else []
    if not depends_on([term], latents, False):
        yield term
    elif name in TOTALS:
        yield from _summands(inputs[0], latents)
    elif isinstance(term.owner.op, CheckParameterValue) and not depends_on(
        inputs[1:], latents, False
    ):
        yield from _summands(inputs[0], latents)
        yield term.owner.op(pt.constant(np.float64(0)), *inputs[1:])
    elif name == Ops.Add and _adds_totals(term):
        yield from (part for summand in inputs for part in _summands(summand, latents))
    else:
        yield term


def _adds_totals(term: Any) -> bool:
    inputs = term.owner.inputs
    same = all(v.type.broadcastable == term.type.broadcastable for v in inputs)
    return same and any(operation(v) in (Ops.Sum, Ops.Add) for v in inputs)


def _guarded_by_element(graphs: Sequence[Variable], latents: Sequence[Variable]) -> list[Any]:
    """Let a parameter that some unknown makes invalid rule out its own element alone."""

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        term = inputs[0]
        for test in (leaf for condition in inputs[1:] for leaf in _conjuncts(condition)):
            extra = range(term.ndim if depends_on([test], latents, False) else 0, test.ndim)
            term = pt.switch(pt.all(test, axis=tuple(extra)) if extra else test, term, -np.inf)
        return [term]

    return rebuild(graphs, {}, edit)


def _conjuncts(condition: Any) -> Iterator[Any]:
    if operation(condition) in (Ops.All, Ops.MakeVector, Ops.ScalarFromTensor):
        yield from (leaf for part in condition.owner.inputs for leaf in _conjuncts(part))
    else:
        yield pt.as_tensor(condition)


def with_safe_logarithms(term: Variable, latents: Sequence[Variable]) -> Any:
    """Keep a value that an unknown makes impossible from turning the gradient into 0 / 0."""

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        zero = {Ops.Log: 0, Ops.Log1p: -1}.get(operation(node.outputs[0]))  # type: ignore[call-overload]
        if zero is None or not depends_on(inputs, latents, False):
            return None
        is_zero = pt.eq(inputs[0], zero)
        return [pt.switch(is_zero, -np.inf, node.op(inputs[0] + is_zero))]

    return rebuild([term], {}, edit)[0]
