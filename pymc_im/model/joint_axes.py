"""Along which axes the elements of a random variable depend on each other."""

import math
import weakref
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_im.arrays import Array, evenly
from pymc_im.compiler.graphs import (
    depends_on,
    guard_parameters,
    has_steps,
    is_random,
    plain,
    without_compiler,
)
from pymc_im.compiler.program import batched_program
from pymc_im.compiler.shapes import shape_of
from pymc_im.upstream.private import is_custom

CHANGED = 8  # elements, from the first to the last
UNREADABLE = AssertionError, IndexError, NotImplementedError, TypeError, ValueError

_known: "weakref.WeakKeyDictionary[Variable, int]" = weakref.WeakKeyDictionary()


def core_axes(rv: Variable) -> int:
    """Count those last axes. PyMC states that of its own distributions; a user's logp shows it."""
    op = rv.owner.op
    if (stated := getattr(op, "ndim_supp", 0) or 0) or not (is_custom(op) and rv.type.ndim):
        return stated
    if rv not in _known:
        _known[rv] = _by_terms(rv)
    return _known[rv]


def has_ties(rv: Variable, values: Array) -> bool:
    """Whether a user's logp is more than a sum over the elements, though it may return that sum."""
    if not core_axes(rv):
        return False
    places = evenly(values.size - 1, CHANGED)
    first, second = (np.arange(values.size) == places[:, None] + step for step in (0, 1))
    changes = np.array([first & second, first, second, first | second])
    try:
        terms = _evaluated(*_terms(rv), np.where(changes, values.max(), values.min()))
    except UNREADABLE:
        return True
    if not np.isfinite(terms).all():
        return True
    neither, one, other, both = terms.reshape(4, len(places), -1).sum(axis=2)
    return not np.allclose(both - one, other - neither)


def _by_terms(rv: Variable) -> int:
    """Change a few elements in turn, and see which terms follow."""
    shape, is_series = shape_of(rv), has_steps([rv], _parents(rv))
    places = evenly(math.prod(shape), CHANGED)
    table = 1 + 2 * (np.arange(math.prod(shape)) == np.r_[-1, places][:, None])
    try:
        value, terms = _terms(rv)
        if terms.ndim < len(shape):
            return len(shape) - terms.ndim
        found = _evaluated(value, terms, table)
    except UNREADABLE:
        return len(shape) * is_series
    if found[0].shape != shape:
        return len(shape)
    if not np.isfinite(found).all():
        # These arbitrary values show nothing, so any loop or running sum counts.
        return len(shape) * (is_series or has_steps([terms]))
    changed, *moved = np.nonzero(found[1:] != found[0])
    differs = np.any(np.array(np.unravel_index(places[changed], shape)) != moved, axis=1)
    return len(shape) - int(np.argmax(np.r_[differs, True]))


def _terms(rv: Variable) -> tuple[Any, Any]:
    """Return a value and its logp, with each parent at one."""
    value = pt.tensor(dtype=rv.type.dtype, shape=shape_of(rv))
    ones: Any = {v: pt.ones(shape_of(v), v.type.dtype) for v in _parents(rv)}
    with without_compiler():
        graph = pm.logp(plain([rv], ones)[0], value, warn_rvs=False)
        return value, guard_parameters(plain([graph], {}))[0]


def _evaluated(value: Any, terms: Any, table: Array) -> Array:
    """Return the terms at each flat value along the last axis of `table`."""
    roots = [v for v in explicit_graph_inputs([terms]) if not hasattr(v, "get_value")]
    given = {v: np.ones(v.type.shape, v.type.dtype) for v in roots if v is not value}
    table = table.astype(value.dtype).reshape(-1, *value.type.shape)
    with without_compiler():
        return batched_program([value], [terms], given)(table)[0]


def _parents(rv: Variable) -> list[Variable]:
    random = [v for v in ancestors(rv.owner.inputs) if is_random(v) and hasattr(v.type, "dtype")]
    return depends_on(rv.owner.inputs, random)
