"""Recognise non-centred random effects: standard variates that a free scale multiplies."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_im.compiler.graphs import depends_on, is_random, operation, plain, rebuild
from pymc_im.compiler.program import evaluate
from pymc_im.compiler.shapes import shape_of
from pymc_im.model.redundancy import ORDINARY, is_redundant
from pymc_im.model.spatial import is_icar
from pymc_im.upstream.names import (
    ADDITIONS,
    JOINS,
    MOVES,
    SHAPES,
    UNCHANGING,
    WRITES,
    Kinds,
    Ops,
    Transforms,
)

PRODUCTS = (
    Ops.Mul,
    Ops.Dot,
    Ops.TrueDiv,
    Ops.SolveTriangular,
    Ops.StructuredDot,
    Ops.Einsum,
    Ops.Scan,
)
LINEAR_MAPS = Ops.CumOp, Ops.Sum, Ops.Neg, Ops.Second, Ops.Cast
REARRANGEMENTS = *MOVES, *UNCHANGING, *JOINS, *WRITES, *ADDITIONS, *LINEAR_MAPS
POSITIVE = (Ops.Exp, Ops.Softplus, Ops.Sqrt, Ops.Cholesky)
SYMMETRIC = (Ops.NormalRV, Ops.StudentTRV, Ops.LaplaceRV, Ops.LogisticRV, Ops.MvNormalRV)


@dataclass
class Trail:
    """Where the linear maps of a variate meet something free, and what joins it on the way."""

    products: list[Variable] = field(default_factory=list)
    factors: list[Variable] = field(default_factory=list)
    addends: list[Variable] = field(default_factory=list)
    neighbours: list[Variable] = field(default_factory=list)
    is_correlated: bool = False  # a Cholesky factor multiplies it, as in a Gaussian process


def scaled_variates(
    roots: Sequence[Variable],
    sinks: Sequence[Variable],
    free: Sequence[Variable],
    data: Sequence[Variable],
    transforms: Mapping[Variable, Any],
    rows: Collection[int],
) -> dict[Variable, tuple[bool, list[Variable]]]:
    """Find the roots that, read as parameters, would make a factor of theirs redundant.

    `data` are the observed and imputed variables, and `rows` the lengths of tables of outcomes.

    Returns
    -------
    dict
        For each, whether it is surely a non-centred effect, and the variables in its factors.
    """
    kinds = {rv: getattr(transforms.get(rv), "name", None) for rv in free}
    roots = [rv for rv in roots if kinds[rv] in (None, Transforms.ZEROSUM, Transforms.LOG)]
    if not any(rv.type.ndim for rv in roots) or len(free) < 2:
        return {}
    reader, found = _Reader(roots, sinks, kinds, data), {}
    for rv in (rv for rv in roots if math.prod(shape_of(rv)) > 1):
        if verdict := reader.verdict(rv, rows):
            found[rv] = verdict
    scales = [set(factors) for is_sure, factors in found.values() if is_sure]
    for rv in reader.standard - found.keys():
        own = reader.named(reader.trails[rv].factors)
        if set(own) in scales and reader.is_exclusive(rv) and not reader.trails[rv].addends:
            found[rv] = math.prod(shape_of(rv)) == 1, own
    return found


class _Reader:
    def __init__(
        self,
        roots: Sequence[Variable],
        sinks: Sequence[Variable],
        kinds: Mapping[Variable, Any],
        data: Sequence[Variable],
    ) -> None:
        self.kinds, rng = kinds, np.random.default_rng(0)
        self.inputs = {rv: pt.tensor(dtype=rv.type.dtype, shape=shape_of(rv)) for rv in kinds}
        known = {}
        for rv in data:
            values = rng.uniform(*ORDINARY, shape_of(rv)).round(6 * ("float" in rv.type.dtype))
            known[rv] = pt.constant(values.astype(rv.type.dtype))
        self.graphs = plain([v for v in sinks if hasattr(v.type, "dtype")], self.inputs | known)
        self.standard, nodes = set(filter(_is_standard, roots)), list(toposort(self.graphs))
        followed = [rv for rv in roots if rv.type.ndim or rv in self.standard]
        self.trails = {rv: _trail(nodes, self.inputs[rv], self._others(rv)) for rv in followed}

    def _others(self, rv: Variable) -> list[Variable]:
        return [v for other, v in self.inputs.items() if other is not rv]

    def named(self, graphs: Sequence[Variable]) -> list[Variable]:
        reached = depends_on(graphs, self.inputs.values(), False)
        return [rv for rv, v in self.inputs.items() if v in reached]

    def is_exclusive(self, rv: Variable) -> bool:
        return not _uses_outside(self.graphs, self.trails[rv].products, [self.inputs[rv]])

    def verdict(self, rv: Variable, rows: Collection[int]) -> tuple[bool, list[Variable]] | None:
        trail, named = self.trails[rv], self.named(self.trails[rv].factors)
        scales = [self.inputs[v] for v in named]
        joined = self.named(trail.addends + trail.neighbours)
        is_drawn = any(map(is_random, ancestors(trail.products)))
        if not named or is_drawn or any(v.dtype != "float64" for v in scales):
            return None
        signed = [v for v in ancestors(trail.factors) if operation(v) in POSITIVE]
        # Shares of a total, as in a monotonic effect, have no size to trade with the variate's.
        if not signed and all(self.kinds[v] == Transforms.SIMPLEX for v in named):
            return None
        # Loadings are few, and a factor has a value for each row of the outcomes.
        length = set(rows) & set(shape_of(rv)) - {n for v in named + joined for n in shape_of(v)}
        is_variate = rv in self.standard and self.is_exclusive(rv)
        is_factor = bool(length) and is_variate
        is_sum = all(v in self.standard and v.type.ndim for v in self.named(trail.addends))
        is_sum &= not trail.addends or all(math.prod(v.type.shape) == 1 for v in scales)
        if not (is_factor or is_sum and set(joined) <= self.standard - set(named)):
            return None
        others = [self.inputs[v] for v in joined if v not in named]
        alone = rebuild(trail.products, {v: pt.zeros(v.type.shape, v.dtype) for v in others})
        redundant = is_factor or is_redundant(alone, self.inputs[rv], scales)
        if redundant is False:
            return None
        bounded = [self.inputs[v] for v in named if self.kinds[v] not in (None, Transforms.ZEROSUM)]
        is_scale = set(_uses_outside(trail.factors, signed, scales)) <= set(bounded)
        # A scale may serve several effects, but some part of it must serve nothing else.
        effects = [
            p for v in self.standard if self.is_exclusive(v) for p in self.trails[v].products
        ]
        is_own = len(_uses_outside(self.graphs, trail.products + effects, scales)) < len(scales)
        # Nobody states correlations in a prior that is only meant to be vague.
        is_effect = trail.is_correlated or bool(redundant) and is_scale and is_own
        return is_factor or is_variate and is_effect, named


def _uses_outside(
    outputs: Sequence[Variable], walls: list[Variable], candidates: list[Variable]
) -> list[Variable]:
    reached = depends_on(outputs, [*walls, *candidates], through_shapes=False)
    return [variable for variable in candidates if variable in reached]


def _trail(nodes: list[Apply], variate: Variable, others: list[Variable]) -> Trail:
    """Follow linear maps of `variate` to where something free multiplies them."""
    linear, own, moving, trail = {variate}, {variate}, set(others), Trail()
    joins: dict[Variable, list[Variable]] = {}
    for node in nodes:
        name = operation(node.outputs[0])
        if name in SHAPES:
            continue
        free = [v for v in node.inputs if v in moving and v not in linear]
        if linear.intersection(node.inputs):
            trail.is_correlated |= name == Ops.Dot and any(map(_is_cholesky, node.inputs))
            if free and name in PRODUCTS and not own.intersection(free):
                trail.products += [
                    v for v in node.outputs if getattr(v.type, "dtype", "") == "float64"
                ]
                trail.factors += free
            elif name in (ADDITIONS + JOINS if free else PRODUCTS + REARRANGEMENTS):
                linear.update(node.outputs)
                joins[node.outputs[0]] = free
        for group in (own, moving):
            if group.intersection(node.inputs):
                group.update(node.outputs)
    for passed in (v for v in ancestors(trail.products) if v in joins):
        joiners = trail.addends if operation(passed) in ADDITIONS else trail.neighbours
        joiners += joins[passed]
    return trail


def _is_cholesky(variable: Variable) -> bool:
    if operation(variable) == Ops.DimShuffle:
        return _is_cholesky(variable.owner.inputs[0])
    return operation(variable) == Ops.Cholesky


def _is_standard(rv: Variable) -> bool:
    """Whether the prior is symmetric with location zero, and has scale one or correlations."""
    name = operation(rv)
    if Kinds.ZeroSum in name or Kinds.RandomWalk in name or is_icar(rv):
        return True
    if name not in SYMMETRIC:
        return False
    arguments = plain(rv.owner.inputs[-2:], {})
    if any(map(is_random, ancestors(arguments))):
        return False
    location, scale = evaluate(*arguments)
    unit = np.eye(scale.shape[-1]) if name == Ops.MvNormalRV else np.ones(())
    return bool(np.all(location == 0) and (np.all(scale == unit) or np.any(scale * (1 - unit))))


def is_standard_normal(rv: Variable) -> bool:
    return operation(rv) == Ops.NormalRV and _is_standard(rv)


def count_loadings(rv: Variable, sinks: Sequence[Variable], parameters: Sequence[Variable]) -> int:
    """Return how many elements of the parameters multiply a variate."""
    trail = _trail(list(toposort(sinks, [rv, *parameters])), rv, list(parameters))
    return sum(math.prod(shape_of(v)) for v in depends_on(trail.factors, parameters, False))
