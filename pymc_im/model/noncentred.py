"""Recognise non-centred random effects: standard variates that a free scale multiplies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_im.model.graphs import depends_on, is_random, operation, plain
from pymc_im.model.linking.indexing import READS, WRITES
from pymc_im.model.linking.program import batched_program, evaluate
from pymc_im.model.shapes import shape_of

PRODUCTS = ("Mul", "Dot", "TrueDiv", "SolveTriangular", "StructuredDot", "Einsum", "Scan")
REARRANGEMENTS = (
    *("DimShuffle", "Reshape", "Alloc", "Join", "MakeVector", "Repeat", "CumOp", "Sum", "Neg"),
    *("Add", "Sub", "SpecifyShape", "Identity", "ViewOp", "DeepCopyOp", "Second", "Cast"),
    *READS,
    *WRITES,
)
POSITIVE = ("Exp", "Softplus", "Sqrt", "Cholesky")
# The test for redundancy is dense, and nobody means a longer standard vector as parameters.
LONGEST_TESTED = 300
ROWS_TESTED = 3000


def scaled_variates(
    roots: Sequence[Variable],
    sinks: Sequence[Variable],
    free: Sequence[Variable],
    transforms: Mapping[Variable, Any],
) -> dict[Variable, tuple[bool, list[Variable]]]:
    """Find the roots that, read as parameters, would make a factor of theirs redundant.

    Returns
    -------
    dict
        For each, whether it is surely a non-centred effect, and the variables in its factors.
    """
    kinds = {rv: getattr(transforms.get(rv), "name", None) for rv in free}
    roots = [rv for rv in roots if rv.type.ndim and kinds[rv] in (None, "zerosum", "log")]
    if not roots or len(free) < 2:
        return {}
    stand_ins = {rv: pt.tensor(dtype=rv.type.dtype, shape=shape_of(rv)) for rv in free}
    graphs = plain([v for v in sinks if hasattr(v.type, "dtype")], stand_ins)
    nodes, found = list(toposort(graphs)), {}
    constrained = [stand_ins[rv] for rv in free if kinds[rv] not in (None, "zerosum")]
    for rv in roots:
        variate = stand_ins[rv]
        others = [v for v in stand_ins.values() if v is not variate]
        products, factors = _products(nodes, variate, others)
        scales = depends_on(factors, others, through_shapes=False)
        if (
            not products
            or np.prod(variate.type.shape) < 2
            or not _redundant(products, variate, scales)
        ):
            continue
        elsewhere = _uses_outside(graphs, products, [variate, *scales])
        signed = [v for v in ancestors(factors) if operation(v) in POSITIVE]
        is_scale = set(_uses_outside(factors, signed, scales)) <= set(constrained)
        exclusive = variate not in elsewhere and len(elsewhere) < len(scales)
        named = [other for other in free if stand_ins[other] in scales]
        found[rv] = is_scale and exclusive and _is_standard(rv), named
    return found


def _uses_outside(
    outputs: Sequence[Variable], walls: list[Variable], candidates: list[Variable]
) -> list[Variable]:
    reached = depends_on(outputs, [*walls, *candidates], through_shapes=False)
    return [variable for variable in candidates if variable in reached]


def _products(
    nodes: list[Apply], variate: Variable, others: list[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """Follow linear maps of `variate` to where something free multiplies them."""
    linear, own, moving = {variate}, {variate}, set(others)
    products, factors = [], []
    for node in nodes:
        name = operation(node.outputs[0])
        if name.startswith("Shape"):
            continue
        free = [v for v in node.inputs if v in moving]
        if linear.intersection(node.inputs):
            if free and name in PRODUCTS and not own.intersection(free):
                products += [v for v in node.outputs if getattr(v.type, "dtype", "") == "float64"]
                factors += free
            elif not free and name in PRODUCTS + REARRANGEMENTS:
                linear.update(node.outputs)
        for group in (own, moving):
            if group.intersection(node.inputs):
                group.update(node.outputs)
    return products, factors


def _redundant(products: list[Variable], variate: Variable, scales: list[Variable]) -> bool:
    """Whether some change of the scales can be undone by a change of the variate."""
    inputs = [variate, *scales]
    sizes = [int(np.prod(v.type.shape)) for v in inputs]
    if any(map(is_random, ancestors(products))) or any(v.type.dtype != "float64" for v in inputs):
        return False
    if max(sizes[0], sum(sizes[1:])) > LONGEST_TESTED:
        return True
    centre = np.random.default_rng(0).uniform(0.3, 0.7, sum(sizes))
    points = centre + 1e-5 * np.concatenate([np.eye(len(centre)), -np.eye(len(centre))])
    program, rows = batched_program(inputs, products), []
    for block in np.array_split(points, 1 + len(points) // 16):
        parts = zip(np.split(block, np.cumsum(sizes)[:-1], axis=1), inputs, strict=True)
        values = program(*(part.reshape(-1, *v.type.shape) for part, v in parts))
        flat = np.hstack([value.reshape(len(block), -1) for value in values])
        rows.append(flat[:, np.random.default_rng(0).permutation(flat.shape[1])[:ROWS_TESTED]])
    ahead, behind = np.split(np.concatenate(rows), 2)
    slopes = (ahead - behind).T
    if not np.isfinite(slopes).all():
        return True
    own, other = slopes[:, : sizes[0]], slopes[:, sizes[0] :]
    basis, singular, _ = np.linalg.svd(other, full_matrices=False)
    basis = basis[:, singular > 1e-7 * singular[0]]
    left = basis - own @ np.linalg.lstsq(own, basis, rcond=1e-9)[0]
    return bool(basis.size) and np.linalg.svd(left, compute_uv=False)[-1] < 1e-4


def _is_standard(rv: Variable) -> bool:
    """Whether the prior is symmetric with location zero and scale one."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)
    name = str(getattr(op, "name", "") or type(op).__name__).lower()
    if "zerosum" in name or "randomwalk" in name:
        return True
    if name not in ("normal", "t", "studentt", "laplace", "logistic", "multivariate_normal"):
        return False
    location, scale = evaluate(*plain(rv.owner.inputs[-2:], {}))
    unit = np.eye(scale.shape[-1]) if name == "multivariate_normal" else 1
    return bool(np.all(location == 0) and np.all(scale == unit))
