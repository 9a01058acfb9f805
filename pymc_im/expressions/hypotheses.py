"""Read a Boolean PyTensor expression as a formula in the signs of smooth features."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import depends_on, operation, rebuild
from pymc_im.compiler.program import evaluate
from pymc_im.engine.logic import (
    FALSE,
    NEGATIVE,
    POSITIVE,
    TRUE,
    ZERO,
    Formula,
    Sign,
    all_of,
    any_of,
    negated,
)
from pymc_im.expressions.features import Element, Features
from pymc_im.upstream.names import READS, WRITES, Ops, op_name

COMPARISONS: dict[str, int] = {
    Ops.GT: POSITIVE,
    Ops.GE: POSITIVE | ZERO,
    Ops.LT: NEGATIVE,
    Ops.LE: NEGATIVE | ZERO,
    Ops.EQ: ZERO,
    Ops.NEQ: NEGATIVE | POSITIVE,
}
PIECEWISE_FORMS: dict[str, Callable[..., Any]] = {
    Ops.Sign: lambda x: pt.cast(x > 0, "float64") - pt.cast(x < 0, "float64"),
    Ops.Maximum: lambda a, b: pt.switch(a > b, a, b),
    Ops.Minimum: lambda a, b: pt.switch(a < b, a, b),
    Ops.Clip: lambda x, low, high: pt.switch(x < low, low, pt.switch(x > high, high, x)),
}
MOST_SWITCHES = 8  # comparisons inside an expression, on which it is split into cases


def _switch(test: Formula, a: Formula, b: Formula) -> Formula:
    return any_of([all_of([test, a]), all_of([negated(test), b])])


def _differ(a: Formula, b: Formula) -> Formula:
    return _switch(a, negated(b), b)


def _all(*parts: Formula) -> Formula:
    return all_of(parts)


def _any(*parts: Formula) -> Formula:
    return any_of(parts)


CONNECTIVES: dict[str, Callable[..., Formula]] = {
    Ops.AND: _all,
    Ops.OR: _any,
    Ops.Mul: _all,
    Ops.Add: _any,
    Ops.Invert: negated,
    Ops.Identity: lambda part: part,
    Ops.XOR: _differ,
    Ops.NEQ: _differ,
    Ops.EQ: lambda a, b: negated(_differ(a, b)),
    Ops.Switch: _switch,
}


def require_hypothesis(hypothesis: Any) -> None:
    if isinstance(hypothesis, bool | np.bool_):
        raise TypeError(
            f"The hypothesis is a plain {hypothesis}: Python's `==` and `!=` do not compare "
            "PyTensor variables. Write pt.eq(b, 0) or pt.neq(b, 0), with `import pytensor.tensor "
            "as pt`."
        )
    if not isinstance(hypothesis, Variable) or getattr(hypothesis.type, "dtype", "") != "bool":
        raise TypeError(
            "A hypothesis is a Boolean PyTensor expression of the parameters, such as `b > 0` or "
            f"`(b > 0) & (b < 1)`, not {hypothesis!r}."
        )


class Reader:
    """Collects the features whose signs its formulas refer to.

    Attributes
    ----------
    differences
        Feature k is the left side of a comparison less its right side.
    subjects
        For feature k, the side that depends on the parameters, or the difference if both do.
    """

    def __init__(self, features: Features) -> None:
        self.features = features
        self.differences: list[Element] = []
        self.subjects: list[Element] = []
        self._parameters = features.linked.space.inputs
        self._read: dict[Variable, Array] = {}

    def hypothesis(self, hypothesis: Any) -> Formula:
        require_hypothesis(hypothesis)
        size = self.features.expression(hypothesis).size
        if size != 1:
            raise ValueError(
                f"The hypothesis has {size} elements. Choose one, or combine them with `.all()` "
                "or `.any()`."
            )
        return self._formulas(self._lowered(hypothesis)).item()

    def pieces(self, element: Element) -> list[tuple[Formula, Element]]:
        """Split a feature that contains comparisons into conditions and smooth features."""
        cases = self._cases(self._lowered(element.expression.source))
        return [
            (condition, Element(self.features.expression(piece), element.index, element.label))
            for condition, piece in cases
        ]

    def _lowered(self, variable: Variable) -> Variable:
        """Return the graph in terms of the coordinates, with its kinks written as comparisons."""

        def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
            form = PIECEWISE_FORMS.get(operation(node.outputs[0]))
            is_real = isinstance(node.op, Elemwise) and node.outputs[0].dtype == "float64"
            return [form(*inputs)] if form and is_real and self._moves(node.outputs[0]) else None

        return rebuild([self.features.graph(variable)], {}, edit)[0]

    def _moves(self, variable: Variable) -> bool:
        return bool(depends_on([variable], self._parameters, through_shapes=False))

    def _value(self, variable: Variable) -> Array:
        return self.features.expression(variable)(
            np.zeros((1, self.features.linked.problem.dimension))
        )[0]

    def _formulas(self, variable: Variable) -> Array:
        """Return a formula for each element of a Boolean tensor."""
        if variable not in self._read:
            self._read[variable] = np.asarray(self._parse(variable), object)
        return self._read[variable]

    def _parse(self, variable: Variable) -> Any:
        name = operation(variable)
        if not self._moves(variable):
            return np.where(self._value(variable), np.array(TRUE), np.array(FALSE))
        node = variable.owner
        logical = [getattr(v.type, "dtype", "") == "bool" for v in node.inputs]
        if name in (Ops.IsNan, Ops.IsInf):
            return np.full(self._value(variable).shape, FALSE)
        if isinstance(node.op, Elemwise):
            if all(logical) and name in CONNECTIVES:
                connect = np.frompyfunc(CONNECTIVES[name], len(logical), 1)
                return connect(*map(self._formulas, node.inputs))
            if name in COMPARISONS:
                return self._compare(node.inputs[0], node.inputs[1], COMPARISONS[name])
        if isinstance(node.op, CAReduce) and all(logical):
            needs_all = op_name(node.op.scalar_op) in (Ops.AND, Ops.Minimum)
            return self._reduce(node, all_of if needs_all else any_of)
        if isinstance(node.op, Elemwise | CAReduce):
            if name == Ops.Cast and len(logical) == 1:
                return self._compare(node.inputs[0], pt.constant(0.0), COMPARISONS[Ops.NEQ])
        elif not any(
            self._moves(v) for v, kept in zip(node.inputs, logical, strict=True) if not kept
        ):
            return self._rearrange(variable, logical)
        raise ValueError(
            f"The hypothesis uses {node.op}, which cannot be read as logic. Build it from "
            "comparisons with `&`, `|`, `~`, `.all()` and `.any()`."
        )

    def _reduce(self, node: Apply, connect: Callable[[Any], Formula]) -> Array:
        parts = self._formulas(node.inputs[0])
        axes = range(parts.ndim) if node.op.axis is None else node.op.axis
        moved = np.moveaxis(parts, list(axes), range(-len(axes), 0))
        result = np.empty(moved.shape[: parts.ndim - len(axes)], object)
        for index in np.ndindex(result.shape):
            result[index] = connect(moved[index + (...,)].ravel())
        return result

    def _rearrange(self, variable: Variable, logical: list[bool]) -> Array:
        """Follow an operation that only moves elements, by applying it to their positions."""
        node, pool, inputs = variable.owner, list[Formula](), []
        takes_indices = op_name(node.op) in READS + WRITES
        for position, (source, kept) in enumerate(zip(node.inputs, logical, strict=True)):
            if kept and not (takes_indices and position and not self._moves(source)):
                parts = self._formulas(source)
                inputs.append(pt.constant(len(pool) + np.arange(parts.size).reshape(parts.shape)))
                pool += list(parts.ravel())
            else:
                is_array = hasattr(source.type, "broadcastable")
                inputs.append(pt.constant(self._value(source)) if is_array else source)
        is_vector = op_name(node.op) == Ops.MakeVector
        places = (
            pt.stack(inputs) if is_vector else node.op.make_node(*inputs).outputs[variable.index]
        )
        return np.array([*pool, None], object)[evaluate(places)[0]]

    def _compare(self, left: Any, right: Any, allowed: int) -> Array:
        difference = pt.cast(left, "float64") - pt.cast(right, "float64")
        moving = [side for side in (left, right) if self._moves(side)]
        subject = pt.broadcast_to(moving[0], difference.shape) if len(moving) == 1 else difference
        shape = self._value(difference).shape
        options: list[list[Formula]] = [[] for _ in range(int(np.prod(shape)))]
        cases = self._cases(difference)
        for condition, piece in cases:
            expression = self.features.expression(piece)
            about = self.features.expression(subject) if len(cases) == 1 else expression
            for index, alternatives in enumerate(options):
                alternatives.append(all_of([condition, Sign(len(self.differences), allowed)]))
                self.differences.append(Element(expression, index, "a side of the comparison"))
                self.subjects.append(Element(about, index, "the hypothesis's feature"))
        return np.array([*map(any_of, options), None], object)[:-1].reshape(shape)

    def _cases(self, variable: Variable) -> list[tuple[Formula, Variable]]:
        """Fix the comparisons inside a number in every way; none if there are too many."""
        tests = [
            v
            for v in ancestors([variable], blockers=self._parameters)
            if getattr(v.type, "dtype", "") == "bool" and v.owner is not None and self._moves(v)
        ]
        tests = depends_on([variable], tests)
        shapes = [self._value(test).shape for test in tests]
        if not 0 < sum(int(np.prod(shape)) for shape in shapes) <= MOST_SWITCHES:
            return [(TRUE, variable)]
        formulas = [formula for test in tests for formula in self._formulas(test).ravel()]
        splits = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
        cases = []
        for outcome in itertools.product((True, False), repeat=len(formulas)):
            parts = np.split(np.array(outcome), splits)
            fixed = [pt.constant(p.reshape(s)) for p, s in zip(parts, shapes, strict=True)]
            condition = all_of(
                f if on else negated(f) for f, on in zip(formulas, outcome, strict=True)
            )
            cases.append((condition, rebuild([variable], dict(zip(tests, fixed, strict=True)))[0]))
        return cases
