"""Read a parameter's support, and nothing else, from its prior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.arrays import bisect
from pymc_im.compiler.graphs import (
    guard_parameters,
    is_random,
    operation,
    plain,
    typed_like,
    without_compiler,
)
from pymc_im.compiler.program import Program, batched_program, evaluate
from pymc_im.errors import ModelError
from pymc_im.model.supports import Composed, Interval, Simplex, Support, Transformed
from pymc_im.upstream.names import Kinds, Ops, Transforms, op_name
from pymc_im.upstream.private import default_transform

ELEMENTWISE = (Transforms.LOG, Transforms.LOGODDS, Transforms.INTERVAL, Transforms.LOG_EXP_M1)
# Common priors whose transform is known to be their support, which saves probing them.
TRUSTED = (
    Ops.NormalRV,
    Ops.FlatRV,
    Ops.HalfNormalRV,
    Ops.HalfFlatRV,
    Ops.ExponentialRV,
    Ops.BetaRV,
    Ops.UniformRV,
)
MOST_ARGUMENTS = 50  # entries of each argument, around which other priors are probed
_MAGNITUDES = np.r_[np.geomspace(1e-12, 1e12, 49), 0.1, 0.5, 0.9, 2, 5]
PROBES = np.unique(np.r_[-_MAGNITUDES, 0, _MAGNITUDES])
FAR = 1e300  # a transform's values at this coordinate are its bounds
HALVINGS = 60  # which locate an edge to the last bit
STATED = 1e-9, 1e-15  # relative and absolute tolerances within which an edge is an argument
UNDERFLOW = 300  # a log-density that is this far down before it ends has underflowed: no edge


def find_support(rv: Variable, transform: Any, shape: tuple[int, ...]) -> Support:
    """Combine the prior's own bounds with the structure that its transform imposes."""
    default = default_transform(rv)
    steps = list(getattr(transform, "transform_list", [] if transform is None else [transform]))
    if default is not None and all(step.name != default.name for step in steps):
        steps.insert(0, default)
    if [step.name for step in steps] in (
        [Transforms.SIMPLEX],
        [Transforms.SIMPLEX, Transforms.SUMTO1],
    ) and _sums_over_last_axis(rv, steps[0]):
        return Simplex()
    if not steps and _is_symmetric(rv, shape):
        raise ModelError(
            f"{rv.name} must be symmetric, and this version of PyMC has no transform that keeps "
            "it so. Use pm.LKJCholeskyCov for a covariance."
        )
    support: Support | None = None
    if getattr(rv.owner.op, "ndim_supp", 0) == 0 or steps and steps[0].name in ELEMENTWISE:
        leading = []
        while steps and steps[0].name in ELEMENTWISE and not _has_random_bounds(rv, steps[0]):
            leading.append(steps.pop(0))
        if leading or not steps or steps[0].name == Transforms.ORDERED:
            support = _interval(rv, leading[:1] + ([] if default is None else leading[1:]), shape)
    for step in steps:
        inner = Transformed(step, rv)
        trivial = isinstance(support, Interval) and not support.logarithmic(shape).any()
        support = inner if support is None or trivial else Composed(support, inner)
    return support or Interval(np.full(shape, -np.inf), np.full(shape, np.inf))


def _is_symmetric(rv: Variable, shape: tuple[int, ...]) -> bool:
    """Whether the prior allows the identity matrix, and not a lopsided one beside it."""
    if getattr(rv.owner.op, "ndim_supp", 0) != 2 or shape[-1] != shape[-2]:
        return False
    if (density := _density(rv, shape)) is None:
        return False
    matrices = [np.eye(shape[-1]) + tilt * np.eye(shape[-1], k=1) for tilt in (0, 1 / 2)]
    even, lopsided = density(np.array([np.broadcast_to(x, shape) for x in matrices]))[0]
    return bool(np.isfinite(even).all() and not np.isfinite(lopsided).any())


def _density(rv: Variable, shape: tuple[int, ...]) -> Program | None:
    """Return the prior's log-density for a batch of values, if it has one that is fixed."""
    value = pt.tensor(dtype="float64", shape=shape)
    try:
        with without_compiler():
            graph = plain([pm.logp(rv, typed_like(rv, value), warn_rvs=False)], {})[0]
    except NotImplementedError:
        return None
    core = getattr(rv.owner.op, "ndim_supp", 0) or 0
    if graph.ndim != value.ndim - core or any(map(is_random, ancestors([graph]))):
        return None
    return batched_program([value], guard_parameters([graph]))


def _sums_over_last_axis(rv: Variable, transform: Any) -> bool:
    return not hasattr(transform, "core_dim") or rv.type.dims[-1] == transform.core_dim


def _ends(rv: Variable, transform: Any, shape: tuple[int, ...]) -> list[Any]:
    far = [pt.constant(np.full(shape, value)) for value in (-FAR, FAR)]
    return plain([Transformed(transform, rv).natural(z) for z in far], {})


def _has_random_bounds(rv: Variable, transform: Any) -> bool:
    if transform.name != Transforms.INTERVAL:
        return False
    return any(map(is_random, ancestors(_ends(rv, transform, (1,) * rv.type.ndim))))


def _interval(rv: Variable, transforms: list[Any], shape: tuple[int, ...]) -> Interval:
    lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
    for transform in transforms:
        ends = np.sort(
            [np.broadcast_to(end, shape) for end in evaluate(*_ends(rv, transform, shape))], axis=0
        )
        ends = np.where(np.abs(ends) >= FAR / 2, np.copysign(np.inf, ends), ends)
        lower, upper = np.maximum(lower, ends[0]), np.minimum(upper, ends[1])
    op = rv.owner.op
    chosen = any(t.name == Transforms.INTERVAL for t in transforms) or Kinds.Censored in op_name(op)
    if operation(rv) not in TRUSTED and getattr(op, "ndim_supp", 0) == 0:
        lower, upper = _narrow_by_density(rv, lower, upper)
    return Interval(lower, upper, chosen)


def _narrow_by_density(
    rv: Variable, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find where the prior's density is zero, since a transform need not match the support."""
    if (program := _density(rv, lower.shape)) is None:
        return lower, upper

    def density(values: np.ndarray) -> np.ndarray:
        inside = (values > lower) & (values < upper)
        return np.where(
            inside, np.nan_to_num(program(values)[0], nan=-np.inf, neginf=-np.inf), -np.inf
        )

    arguments = [np.ravel(v.data)[:MOST_ARGUMENTS] for v in ancestors([rv]) if _is_number(v)]
    numbers = np.unique(np.r_[0, 1, -1, *arguments])
    numbers = numbers[np.isfinite(numbers)]
    probes = np.unique(
        np.r_[PROBES, numbers, (numbers[1:] + numbers[:-1]) / 2, numbers + 1, numbers - 1]
    )
    grid = np.broadcast_to(probes.reshape(-1, *(1,) * lower.ndim), (len(probes), *lower.shape))
    heights = density(grid)
    finite = np.isfinite(heights)
    peak, bounds = heights.max(axis=0), []
    for bound, order in ((lower, slice(None)), (upper, slice(None, None, -1))):
        first = np.argmax(finite[order], axis=0)
        inner, outer = probes[order][first], probes[order][np.maximum(first - 1, 0)]
        inner = bisect(
            lambda x: np.isfinite(density(np.asarray(x)[None])[0]), inner, outer, HALVINGS
        )[0]
        nearest = numbers[np.argmin(np.abs(np.asarray(inner)[..., None] - numbers), axis=-1)]
        stated = np.isclose(inner, nearest, *STATED)
        abrupt = density(np.asarray(inner)[None])[0] > peak - UNDERFLOW
        bounds.append(
            np.where((first > 0) & (stated | abrupt), np.where(stated, nearest, inner), bound)
        )
    return bounds[0], bounds[1]


def _is_number(variable: Any) -> bool:
    return isinstance(getattr(variable, "data", None), np.ndarray | np.number)
