"""Local rewrites that make a log-density cheaper or more precise than PyTensor leaves it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.sparse import structured_dot
from pytensor.tensor.elemwise import Elemwise

from pymc_im.compiler.graphs import (
    depends_on,
    descendants,
    guard_parameters,
    inner_graph,
    is_random,
    is_sparse,
    operation,
    rebuild,
)
from pymc_im.upstream.names import ADDITIONS, Ops, op_name
from pymc_im.upstream.private import CheckParameterValue


def exact_tails(outputs: Sequence[Variable]) -> list[Any]:
    """Recover a survival function from a distribution function that was built from it.

    One minus the other underflows in the tail, where a censored row then seems impossible.
    """

    def complement(x: Any) -> Any:
        name, inputs = operation(x), x.owner.inputs if x.owner else []
        if name == Ops.Log1mexp:
            return inputs[0]
        if name == Ops.Alloc or x.owner and isinstance(x.owner.op, CheckParameterValue):
            inner = complement(inputs[0])
            return None if inner is None else x.owner.op(inner, *inputs[1:])
        found = [complement(v) for v in inputs[1:]] if name == Ops.Switch else []
        if any(branch is not None for branch in found):
            branches = (
                pt.log1mexp(v) if b is None else b for v, b in zip(inputs[1:], found, strict=True)
            )
            return pt.switch(inputs[0], *branches)
        return None

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        simpler = complement(inputs[0]) if operation(node.outputs[0]) == Ops.Log1mexp else None
        return None if simpler is None else [simpler]

    return rebuild(outputs, {}, edit)


def maps_as_arrays(
    outputs: Sequence[Variable],
    guard: Callable[[Sequence[Variable]], list[Any]] = guard_parameters,
    despite_indices: bool = False,
) -> list[Any]:
    """Do all steps of a loop at once, if none needs another's result.

    That is so for the log-density of an observed series, however it was simulated.
    """

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        op = node.op
        if not isinstance(op, Scan) or op.info.as_while or op.info.n_nit_sot < len(node.outputs):
            return None
        steps, count = inputs[0], op.info.n_seqs
        outer = [
            *(v[:steps] for v in inputs[1 : 1 + count]),
            *inputs[1 + count + op.info.n_nit_sot :],
        ]
        if not count or any(map(is_random, ancestors(op.inner_outputs))):
            return None
        if not despite_indices and _has_moving_shape(op):
            return None
        roots, body = inner_graph(op)
        arrays = vectorize_graph(guard(body), dict(zip(roots, outer, strict=True)))
        whole = all(a.ndim == v.ndim for a, v in zip(arrays, node.outputs, strict=True))
        return arrays if whole else None

    return rebuild(outputs, {}, edit)


def _has_moving_shape(op: Scan) -> bool:
    """Whether an integer from a sequence may be an index or a length."""
    counters = [
        v for v in op.inner_inputs[: op.info.n_seqs] if not v.type.dtype.startswith("float")
    ]
    nodes = [node for node in toposort(op.inner_outputs) if not isinstance(node.op, Elemwise)]
    others = [v for n in nodes for v in n.inputs if "int" in getattr(v.type, "dtype", "")]
    return bool(depends_on(others, counters))


def sparse_by_columns(outputs: Sequence[Variable]) -> list[Any]:
    """Multiply a sparse matrix by a column, since PyTensor's gradient fails for a vector."""

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        if not (is_sparse(node.op) and op_name(node.op) == Ops.Dot and node.outputs[0].ndim == 1):
            return None
        matrix, vector = inputs if inputs[1].ndim == 1 else (inputs[1].T, inputs[0])
        return [structured_dot(matrix, vector[:, None])[:, 0]]

    return rebuild(outputs, {}, edit)


def pick_from_vectors(outputs: Sequence[Variable]) -> list[Any]:
    """Take an entry of a stacked vector without computing the others.

    In the shape of PyMC's multivariate random walks, another entry holds a check that fails.
    """

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        picks = operation(node.outputs[0]) == Ops.Subtensor and node.outputs[0].ndim == 0
        if picks and operation(inputs[0]) == Ops.MakeVector and hasattr(inputs[1], "data"):
            return [inputs[0].owner.inputs[int(inputs[1].data)]]
        return None

    return rebuild(outputs, {}, edit)


def _negated(x: Any) -> Any:
    """Return y if x is minus y, else None."""
    if operation(x) == Ops.Neg:
        return x.owner.inputs[0]
    if operation(x) == Ops.Mul and len(x.owner.inputs) == 2:
        factor = getattr(x.owner.inputs[0], "data", None)
        if factor is not None and np.size(factor) == 1 and factor == -1:
            return x.owner.inputs[1]
    return None


def fold_branches(outputs: Sequence[Variable]) -> list[Any]:
    """Turn a choice between f(x) and f(-x), as for a binary outcome, into f of x times a sign."""

    def folded(test: Any, a: Any, b: Any) -> Any:
        minus_a, minus_b = _negated(a), _negated(b)
        if minus_a is b or minus_b is a:
            return b * pt.switch(test, np.float64(-1), np.float64(1))
        if minus_a is not None and minus_b is not None:
            inner = folded(test, minus_a, minus_b)
            return None if inner is None else -inner
        same = a.owner and b.owner and a.owner.op == b.owner.op and isinstance(a.owner.op, Elemwise)
        if same and len(a.owner.inputs) == 1:
            inner = folded(test, a.owner.inputs[0], b.owner.inputs[0])
            return None if inner is None else a.owner.op(inner)
        return None

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        output = node.outputs[0]
        is_choice = operation(output) == Ops.Switch and output.dtype == "float64"
        new = folded(*inputs) if is_choice else None
        return None if new is None else [new]

    return rebuild(outputs, {}, edit)


def drop_sure_checks(outputs: Sequence[Variable]) -> list[Any]:
    """Skip the check that a sigmoid is at most one, which would cost an exp for each row."""

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        is_check = operation(node.outputs[0]) == Ops.LE and operation(inputs[0]) == Ops.Sigmoid
        if not is_check or not np.all(getattr(inputs[1], "data", 0) == 1):
            return None
        return [pt.le(inputs[0].owner.inputs[0], inputs[1] * np.inf)]

    return rebuild(outputs, {}, edit)


def unguarded(total: Variable) -> Any:
    """Drop the checks that would make a whole log-density minus infinity, for its derivatives.

    Where one fails, no derivative is used.
    """
    name, inputs = operation(total), list(total.owner.inputs) if total.owner else []
    if name == Ops.Switch:
        kept = [v for v in inputs[1:] if not np.all(getattr(v, "data", 0) == -np.inf)]
        fits = len(kept) == 1 and kept[0].type.broadcastable == total.type.broadcastable
        return unguarded(kept[0]) if fits and kept[0].dtype == total.dtype else total
    if name not in (Ops.Add, Ops.Sum, Ops.DimShuffle, Ops.Join, Ops.MakeVector):
        return total
    new = [unguarded(v) for v in inputs]
    return (
        total if new == inputs else total.owner.clone_with_new_inputs(new, strict=False).outputs[0]
    )


def _without_sign(x: Any) -> Any:
    """Strip negations and factors of plus or minus one, such as `fold_branches` makes."""

    def is_sign(factor: Any) -> bool:
        options = factor.owner.inputs[1:] if operation(factor) == Ops.Switch else [factor]
        options = [v.owner.inputs[0] if operation(v) == Ops.DimShuffle else v for v in options]
        return all(np.all(np.abs(getattr(option, "data", 0)) == 1) for option in options)

    if operation(x) == Ops.Neg:
        return _without_sign(x.owner.inputs[0])
    others = [v for v in x.owner.inputs if not is_sign(v)] if operation(x) == Ops.Mul else []
    return _without_sign(others[0]) if len(others) == 1 else x


def share_exponentials(outputs: Sequence[Variable]) -> list[Any]:
    """Let the softplus and sigmoid of x and of -x, as in a logistic model, share one exp."""
    shared: dict[Variable, tuple[Any, Any, Any]] = {}

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        name = operation(node.outputs[0])
        if name not in (Ops.Softplus, Ops.Sigmoid):
            return None
        x = inputs[0]
        root = _without_sign(x)
        if root not in shared:
            small = pt.exp(-pt.abs(root))
            shared[root] = small, pt.log1p(small), 1 / (1 + small)
        small, logarithm, reciprocal = shared[root]
        if name == Ops.Softplus:
            return [pt.maximum(x, np.float64(0)) + logarithm]
        return [pt.maximum(small, x >= 0) * reciprocal]

    return rebuild(outputs, {}, edit)


def gram_products(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Any]:
    """Turn Xᵀ(c X v) into c (XᵀX) v, where X does not depend on the `inputs`.

    That is the curvature of a Gaussian linear model, which then costs nothing for each row.
    """
    moving = descendants(inputs, outputs)

    def times(matrix: Any, column: Any) -> Any:
        """Return the product as a vector, or None if it would still need a pass over the rows."""
        name, parts = operation(column), column.owner.inputs if column.owner else []
        if name in (Ops.DimShuffle, Ops.SpecifyShape) and _long_axes(parts[0]) == 1:
            return times(matrix, parts[0])
        if name == Ops.Dot and parts[0].ndim == 2 and parts[0] not in moving:
            return pt.dot(pt.dot(matrix, parts[0]), parts[1].ravel())
        if name not in (Ops.Mul, Ops.TrueDiv, Ops.Neg, *ADDITIONS):
            return None
        varying = [v for v in parts if v in moving and _long_axes(v)]
        if name in ADDITIONS:
            terms = [times(matrix, v) if v in varying else None for v in parts]
            return None if any(term is None for term in terms) else column.owner.op(*terms)
        if len(varying) != 1 or name == Ops.TrueDiv and varying[0] is not parts[0]:
            return None
        # The other factors are single numbers, or fixed weights of the rows.
        ones = pt.ones((1,), "float64")
        fixed = [ones if v in moving else v.ravel() for v in parts]
        weights = ones if name == Ops.Neg else column.owner.op(*fixed)
        if (product := times(matrix * weights, varying[0])) is None:
            return None
        single = [
            product if v in varying else v.reshape((1,)) if v in moving else ones for v in parts
        ]
        return column.owner.op(*single)

    def edit(node: Apply, new: list[Any]) -> list[Any] | None:
        if operation(node.outputs[0]) != Ops.Dot or node.inputs[0] in moving:
            return None
        matrix, column = node.inputs
        is_column = matrix.ndim == 2 and column.type.shape[1:] in ((), (1,))
        product = times(matrix, column) if is_column else None
        return None if product is None else [product if column.ndim == 1 else product[:, None]]

    return rebuild(outputs, {}, edit)


def _long_axes(variable: Variable) -> int:
    return sum(length != 1 for length in variable.type.shape)
