"""Rewrite the sums and products in a derivative so that they take fewer passes over a batch.

PyTensor multiplies everything out and leaves the rest to a compiler's fused loop. In NumPy each
operation is a pass. So factors that terms share are drawn out, as in Horner's rule, and each
product takes its commonest factors first, so that many begin alike.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_im.compiler.graphs import descendants, operation, rebuild, without_compiler
from pymc_im.upstream.names import Ops

ARITHMETIC = Ops.Add, Ops.Sub, Ops.Neg, Ops.Mul, Ops.TrueDiv

Term = tuple[float, tuple[int, ...]]
"""A coefficient, and the numbers of its factors."""


def economical(
    outputs: Sequence[Variable], inputs: Sequence[Variable], value: Variable
) -> list[Any]:
    """Rewrite graphs of `inputs`. What `value` needs stays as it is, and so rounds as before."""
    nodes, kept = list(toposort(outputs)), set(ancestors([value]))
    free = {v for node in nodes for v in node.outputs if _is_arithmetic(v) and v not in kept}
    uses = Counter([*outputs, *(v for node in nodes for v in node.inputs)])
    inner = {v for node in nodes if node.outputs[0] in free for v in node.inputs if uses[v] == 1}
    algebra = _Algebra(inner & free)
    roots = [node.outputs[0] for node in nodes if node.outputs[0] in free - inner]
    sums = {root: algebra.factored(algebra.expanded(root)) for root in roots}
    varying = descendants(inputs, outputs)
    writer = _Writer(algebra, list(sums.values()))

    def edit(node: Apply, new: list[Any]) -> list[Any] | None:
        output = node.outputs[0]
        if output not in free:
            return None
        for old, replacement in zip(node.inputs, new, strict=True):
            writer.leaves[old] = replacement, old in varying
        if output not in sums:
            return node.outputs
        return [_shaped_like(output, writer.total(sums[output], output.ndim))]

    with without_compiler():
        return rebuild(outputs, {}, edit)


def _is_arithmetic(variable: Variable) -> bool:
    is_elementwise = isinstance(variable.owner.op, Elemwise)
    return is_elementwise and operation(variable) in ARITHMETIC and variable.dtype == "float64"


def _shaped_like(old: Any, new: Any) -> Any:
    """Restore any axis that only a uniform constant had."""
    axes = zip(old.type.shape, new.type.shape, strict=True)
    lost = [length or 1 if left == 1 else 1 for length, left in axes]
    return new * np.ones(lost) if math.prod(lost) > 1 else new


class _Algebra:
    """Numbers each distinct factor: a variable, a list of terms, or one over another factor."""

    def __init__(self, inner: set[Variable]) -> None:
        self.inner, self.factors = inner, list[Any]()
        self._numbers: dict[Any, int] = {}

    def expanded(self, variable: Variable) -> list[Term]:
        """Return the terms of an operation, looking through those that nothing else uses."""
        name, parts = operation(variable), [self._terms(v) for v in variable.owner.inputs]
        if name in (Ops.Neg, Ops.Sub):
            parts[-1] = [(-coefficient, factors) for coefficient, factors in parts[-1]]
        if name not in (Ops.Mul, Ops.TrueDiv):
            return [term for part in parts for term in part]
        terms = list(map(self._as_one, parts))
        if name == Ops.TrueDiv:
            terms[1] = 1.0, (self._number(self._number((terms[1],))),)
        return [(math.prod(c for c, _ in terms), tuple(sorted(f for _, fs in terms for f in fs)))]

    def factored(self, terms: list[Term]) -> tuple[Term, ...]:
        """Draw out the factor that most terms share, for as long as there is one."""
        while True:
            counts = Counter(f for _, factors in terms for f in sorted(set(factors)))
            common, count = (counts.most_common(1) or [(0, 0)])[0]
            if count < 2:
                return tuple(terms)
            sharing = [(c, _without(fs, common)) for c, fs in terms if common in fs]
            coefficient, factors = self._as_one(sharing)
            terms = [term for term in terms if common not in term[1]]
            terms.append((coefficient, tuple(sorted((*factors, common)))))

    def _terms(self, variable: Variable) -> list[Term]:
        if variable in self.inner:
            return self.expanded(variable)
        if isinstance(variable, Constant) and len(values := np.unique(variable.data)) == 1:
            return [(float(values[0]), ())]
        return [(1.0, (self._number(variable),))]

    def _as_one(self, terms: list[Term]) -> Term:
        factored = self.factored(terms)
        return factored[0] if len(factored) == 1 else (1.0, (self._number(factored),))

    def _number(self, factor: Any) -> int:
        if factor not in self._numbers:
            self._numbers[factor] = len(self.factors)
            self.factors.append(factor)
        return self._numbers[factor]


def _without(factors: tuple[int, ...], one: int) -> tuple[int, ...]:
    place = factors.index(one)
    return factors[:place] + factors[place + 1 :]


class _Writer:
    """Builds operations of two operands each, and none of them twice.

    `leaves` gives each variable's replacement, and whether it depends on the inputs.
    """

    def __init__(self, algebra: _Algebra, sums: list[tuple[Term, ...]]) -> None:
        self.leaves: dict[Variable, tuple[Any, bool]] = {}
        self._factors = algebra.factors
        sums = sums + [factor for factor in self._factors if isinstance(factor, tuple)]
        self._counts = Counter(f for terms in sums for _, factors in terms for f in factors)
        self._built: dict[Any, Any] = {}
        self._varying: set[Variable] = set()

    def total(self, terms: tuple[Term, ...], ndim: int) -> Any:
        # The sign of a term is free in a sum, but one term has to keep its own.
        lead = int(np.argmax([coefficient > 0 for coefficient, _ in terms]))
        minus = [c < 0 and k != lead for k, (c, _) in enumerate(terms)]
        parts = [
            self._product(-c if negated else c, factors, ndim)
            for negated, (c, factors) in zip(minus, terms, strict=True)
        ]
        total = parts[lead]
        for k in sorted(set(range(len(terms))) - {lead}, key=lambda k: self._cost(parts[k])):
            total = self._apply(pt.sub if minus[k] else pt.add, total, parts[k])
        return total

    def _product(self, coefficient: float, numbers: tuple[int, ...], ndim: int) -> Any:
        order = sorted(numbers, key=lambda number: (-self._counts[number], number))
        factors = [self._factor(number, ndim) for number in order]
        if coefficient != 1 or not factors:
            factors.append(self._constant(coefficient, ndim))
        dearest = max(map(self._cost, factors))
        cheap = sorted((x for x in factors if self._cost(x) < dearest), key=self._cost)
        factors = [x for x in factors if self._cost(x) == dearest]
        return self._chain([*factors, self._chain(cheap)] if cheap else factors)

    def _chain(self, factors: list[Any]) -> Any:
        return reduce(lambda left, right: self._apply(pt.mul, left, right), factors)

    def _factor(self, number: int, ndim: int) -> Any:
        # A factor made of constants alone may serve terms with different numbers of axes.
        if (key := ("factor", number, ndim)) not in self._built:
            factor = self._factors[number]
            if isinstance(factor, tuple):
                built = self.total(factor, ndim)
            elif isinstance(factor, int):
                built = self._apply(
                    pt.true_div, self._constant(1, ndim), self._factor(factor, ndim)
                )
            else:
                leaf, varies = self.leaves[factor]
                built = pt.cast(leaf, "float64")
                self._varying.update([built] * varies)
            self._built[key] = built
        return self._built[key]

    def _constant(self, value: float, ndim: int) -> Any:
        if (value, ndim) not in self._built:
            self._built[value, ndim] = pt.constant(np.full((1,) * ndim, value, float))
        return self._built[value, ndim]

    def _apply(self, function: Any, left: Any, right: Any) -> Any:
        key = function, left, right
        if key not in self._built:
            self._built[key] = function(left, right)
            self._varying.update([self._built[key]] * bool(self._varying & {left, right}))
        return self._built[key]

    def _cost(self, variable: Any) -> tuple[bool, int]:
        """Rank by whether it varies over the batch, and then by how many long axes it has."""
        return variable in self._varying, sum(length != 1 for length in variable.type.shape)
