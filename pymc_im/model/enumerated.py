"""The supports of parameters that are enumerated: whole numbers, and thresholds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_im.arrays import Array, in_batches
from pymc_im.compiler.dependence import dependence
from pymc_im.compiler.graphs import (
    STEPS,
    depends_on,
    guard_parameters,
    is_random,
    operation,
    plain,
    typed_like,
    without_compiler,
)
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.shapes import shape_of
from pymc_im.errors import ModelError
from pymc_im.model.priors import MOST_ARGUMENTS
from pymc_im.model.roles import Roles
from pymc_im.model.supports import LARGEST_WHOLE, Composed, Interval, Support, Threshold, Whole
from pymc_im.upstream.names import Ops
from pymc_im.upstream.private import support_point

COMPARISONS = Ops.GT, Ops.GE, Ops.LT, Ops.LE
SIZES = np.r_[np.arange(64), 2.0 ** np.arange(6, 51)]  # at which a support is probed, ±
THRESHOLD_SIZES = np.geomspace(1e-9, 1e15, 200)  # at which a threshold is tried too
HALVINGS = 80  # of a gap, until no float lies inside
BATCH_NUMBERS = 2**22  # on which its comparisons are evaluated at a time
MOST_EDGES = 20_000  # more steps are not listed


def whole_support(rv: Variable, known: Mapping[Variable, Support]) -> Whole:
    """Find the least and greatest values that the prior allows, at either end of any `known`."""
    if getattr(rv.owner.op, "ndim_supp", 0):
        raise ModelError(
            f"The elements of the discrete parameter {rv.name} share one support, which cannot be "
            "enumerated. Give each a prior of its own. If its distribution is part of the model, "
            f"call pim.declare(latent={[str(rv.name)]!r})."
        )
    shape, value = shape_of(rv), pt.tensor(dtype=rv.type.dtype, shape=shape_of(rv))
    graphs = [_prior(rv, value, _parents_at(rv, known, side)) for side in (0, 1)]
    program = batched_program([value], guard_parameters(graphs))

    def allows(values: Array) -> Array:
        return np.isfinite(program(values.astype(rv.type.dtype))).any(axis=0)

    numbers = np.round(np.r_[0, *(x.ravel()[:MOST_ARGUMENTS] for x in _numbers(graphs))])
    probes = np.unique(np.r_[-SIZES, SIZES, numbers - 1, numbers, numbers + 1])
    probes = probes[np.abs(probes) <= SIZES[-1]]
    finite = allows(np.broadcast_to(probes.reshape(-1, *(1,) * len(shape)), (len(probes), *shape)))
    bounds = []
    for sign in (1, -1):
        first = np.argmax(finite[::sign], axis=0)
        inner, outer = probes[::sign][first], probes[::sign][np.maximum(first - 1, 0)]
        while np.any(np.abs(inner - outer) > 1):
            middle = inner + np.trunc((outer - inner) / 2)
            allowed = allows(np.asarray(middle)[None])[0]
            inner, outer = np.where(allowed, middle, inner), np.where(allowed, outer, middle)
        bounds.append(np.where(first > 0, inner, -sign * np.inf))
    return Whole(bounds[0], bounds[1], rv.type.dtype)


def prior_terms(wholes: Mapping[Variable, Any], fixed: Mapping[Variable, Any]) -> list[Any]:
    """Return a graph for each of these values, which is finite where its prior allows it."""
    graphs = [
        _prior(rv, x, {**_parents_at(rv, {}, 0), **fixed, **wholes}) for rv, x in wholes.items()
    ]
    return guard_parameters([graph.sum() for graph in graphs])


def _prior(rv: Variable, value: Any, parents: Mapping[Variable, Any]) -> Any:
    own = plain([rv], {v: x for v, x in parents.items() if v is not rv})[0]
    with without_compiler():
        return plain([pm.logp(own, typed_like(own, value), warn_rvs=False)], {})[0]


def _parents_at(rv: Variable, known: Mapping[Variable, Support], side: int) -> dict[Variable, Any]:
    """Put each named variable behind a prior at its middle; a whole number, at one of its ends."""
    found: dict[Variable, Any] = {}
    named = [v for v in ancestors(rv.owner.inputs) if is_random(v) and v.name]
    for parent in depends_on(rv.owner.inputs, named):
        if isinstance(support := known.get(parent), Whole):
            end = np.clip((support.lower, support.upper)[side], -LARGEST_WHOLE, LARGEST_WHOLE)
            found[parent] = pt.constant(end.astype(support.dtype))
        else:
            with without_compiler():
                found[parent] = plain([support_point(parent)], _parents_at(parent, known, side))[0]
    return found


def _numbers(graphs: Sequence[Variable], given: Sequence[Any] = ()) -> list[Array]:
    leaves = [v for v in ancestors(graphs) if v.owner is None and hasattr(v.type, "dtype")]
    values: list[Any] = [
        v.data if isinstance(v, Constant) else getattr(v, "get_value", tuple)() for v in leaves
    ]
    arrays = [
        np.asarray(x, float) for x in (*values, *given) if isinstance(x, np.ndarray | np.number)
    ]
    return [x[np.isfinite(x)] for x in arrays]


def comparisons_of(rv: Variable, roles: Roles) -> list[Variable]:
    """Return the steps through which alone a parameter acts, if each is with fixed data only."""
    sinks, others = [*roles.sinks, *roles.penalties], [v for v in roles.boundary if v is not rv]
    steps = [v for v in ancestors(sinks, roles.boundary) if operation(v) in (*COMPARISONS, *STEPS)]
    steps = [v for v in steps if operation(v) != Ops.Mod and depends_on([v], [rv], False)]
    steps = [v for v in steps if not depends_on([v], others, False)]
    reached = depends_on(sinks, [*steps, *roles.boundary], False)
    return [] if rv in reached else [v for v in reached if v in steps]


def as_threshold(rv: Variable, roles: Roles, support: Support) -> Support:
    """Return the support of a real parameter: as it is, unless the parameter is a threshold."""
    steps = comparisons_of(rv, roles)
    if not steps:
        return support
    value = pt.tensor(dtype="float64", shape=shape_of(rv))
    graphs = plain(steps, {rv: value})
    links = dependence(graphs, [value], {value: np.ones(value.type.shape)})
    return (
        Threshold(support) if all(np.diff(m.indptr).max(initial=0) <= 1 for m in links) else support
    )


def stated_bounds(support: Support, shape: tuple[int, ...]) -> Array:
    support = support.outer if isinstance(support, Composed) else support
    if isinstance(support, Interval | Whole):
        return np.array(
            [np.broadcast_to(end, shape).ravel() for end in (support.lower, support.upper)]
        )
    return np.outer([-np.inf, np.inf], np.ones(int(np.prod(shape))))


def threshold_edges(rv: Variable, roles: Roles, element: int, lower: float, upper: float) -> Array:
    """Return the values of one element at which some comparison changes."""
    value, shape = pt.dscalar(), shape_of(rv)
    is_own = (np.arange(int(np.prod(shape))) == element).reshape(shape)
    graphs = plain(comparisons_of(rv, roles), {rv: pt.switch(is_own, value, np.ones(shape))})
    program, rng = batched_program([value], graphs), np.random.default_rng(0)
    sizes = [np.size(x) for x in Program([value], graphs)(np.ones(()))]
    weights = [rng.integers(2**40, size=size) for size in sizes]

    def signature(values: Array) -> Array:
        marks = np.zeros(len(values), np.int64)
        for rows in in_batches(len(values), sum(sizes), BATCH_NUMBERS):
            for outcomes, own in zip(program(values[rows]), weights, strict=True):
                marks[rows] += outcomes.reshape(len(rows), -1).astype(np.int64) @ own
        return marks

    known = np.unique(np.r_[0, -THRESHOLD_SIZES, THRESHOLD_SIZES, *map(np.ravel, _numbers(graphs))])
    beside = np.nextafter(known, [[-np.inf], [np.inf]])
    known = np.r_[known, (known[1:] + known[:-1]) / 2, *beside]
    inner = np.nextafter([lower, upper], [np.inf, -np.inf])
    known = np.unique(np.clip(known, *inner))
    marks = signature(known)
    for _ in range(HALVINGS):
        changes = np.flatnonzero(np.diff(marks))
        if len(changes) > MOST_EDGES:
            break
        middles = np.setdiff1d((known[changes] + known[changes + 1]) / 2, known)
        if not middles.size:
            break
        order = np.argsort(np.r_[known, middles])
        known, marks = np.r_[known, middles][order], np.r_[marks, signature(middles)][order]
    changes = np.flatnonzero(np.diff(marks))
    # Of two neighbouring floats, the edge is the one that a person would have typed.
    pairs = zip(known[changes].tolist(), known[changes + 1].tolist(), strict=True)
    return np.unique([min(pair, key=lambda x: len(repr(x))) for pair in pairs])
