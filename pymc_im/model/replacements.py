"""Recognise idioms that cannot be simulated, and write the code that replaces each.

Terms are recognised by their values at an arbitrary point, and so in whatever way they are written.
"""

import inspect
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import guard_parameters, operation, plain, without_compiler
from pymc_im.compiler.program import evaluate
from pymc_im.compiler.shapes import shape_of
from pymc_im.model.labels import names
from pymc_im.model.redundancy import ORDINARY
from pymc_im.upstream.names import READS, Ops, Transforms
from pymc_im.upstream.private import default_transform

MAGNITUDES = 1.0, 10.0, 1e-2, 1e3  # of the parameters, as a tail may round to 0 or 1
MOST_PAIRINGS = 60  # of the inputs that are tried
WHOLE = 1e-5  # a multiple of one term this close to a whole number is a count of rows
MOST_ROWS = 1e6  # a larger multiple is none
# What a user's graph may raise when it is given other inputs.
MISFITS = AssertionError, AttributeError, LookupError, NotImplementedError, TypeError, ValueError

Point = dict[Variable, Any]


@dataclass(frozen=True)
class _Censored:
    """The rows of the observed `rv` that a Potential holds, and the call that makes its `dist`."""

    potential: Variable
    rv: Variable
    side: str
    limits: Array
    dist: str

    def is_fixed(self, values: Array) -> bool:
        """Whether all have one limit, which no observed value passes."""
        sign = 1 if self.side == "right" else -1
        return bool(np.ptp(self.limits) == 0 and np.all(sign * values <= sign * self.limits[0]))


def censoring_calls(model: Any, potentials: Sequence[Variable]) -> list[str]:
    """Say what replaces the Potentials that are an observed variable's log-cdf or log-survival."""
    found, calls = [own for p in potentials if (own := _censored_in(model, p))], []
    for rv in dict.fromkeys(own.rv for own in found):
        parts, values = [own for own in found if own.rv is rv], _value(model.rvs_to_values[rv], {})
        sides = {own.side: float(own.limits[0]) for own in parts}
        kind, flags = "pm.Censored", ""
        if len(sides) == len(parts) and all(own.is_fixed(values) for own in parts):
            options = f"lower={sides.get('left')}, upper={sides.get('right')}"
        elif len(sides) == 1:
            kind, options = "pim.RandomCensored", f"censored=censored, side={parts[0].side!r}"
            flags = " `censored` is True for those."
        else:
            options = "lower=lower, upper=upper"
            flags = " `lower` and `upper` hold every row's limits, as the design fixed them."
        count = sum(len(own.limits) for own in parts)
        calls.append(
            f"The Potential {names(own.potential for own in parts)} is the likelihood of {count:,} "
            f"{'- or '.join(sides)}-censored rows of {rv.name}, and a Potential cannot be "
            f"simulated. Replace {rv.name} and it with\n\n    {kind}({rv.name!r}, {parts[0].dist}, "
            f"{options}, observed=values)\n\nThe distribution's arguments and `values` must cover "
            f"all {count + len(values):,} rows, with its limit for each censored one.{flags}"
        )
    return calls


def _censored_in(model: Any, potential: Variable) -> _Censored | None:
    for rv, size in itertools.product(model.observed_RVs, MAGNITUDES):
        point, values = _point(model, size), _value(model.rvs_to_values[rv], {})
        with suppress(*MISFITS), without_compiler(), warnings.catch_warnings(action="ignore"):
            if found := _censoring(rv, potential, point, len(values)):
                return _Censored(potential, rv, *found, _written(rv, point))
    return None


def imputed_censoring(model: Any, unused: Sequence[Variable]) -> tuple[list[Variable], str]:
    """Find free copies of an outcome that a transform holds beyond a limit, and say what to do."""
    held = [
        v
        for v in unused
        if getattr(model.rvs_to_transforms.get(v), "name", "") == Transforms.INTERVAL
        and getattr(default_transform(v), "name", "") != Transforms.INTERVAL
    ]
    for rv in model.observed_RVs:
        if copies := [v for v in held if operation(v) == operation(rv)]:
            dist = "dist"
            with suppress(*MISFITS), without_compiler(), warnings.catch_warnings(action="ignore"):
                dist = _written(rv, _point(model, 1.0))
            return copies, (
                f"{names(copies)} looks like censored rows of {rv.name}, imputed beyond a limit. "
                "Those rows are left out, so the result is biased and not calibrated. Replace "
                f"{rv.name} and it with\n\n    pm.Censored({rv.name!r}, {dist}, lower=lower, "
                "upper=upper, observed=values)\n\nwhere `values` covers all rows, with its limit "
                "for each censored one."
            )
    return [], ""


def _point(model: Any, size: float) -> Point:
    rng = np.random.default_rng(0)
    real = [rv for rv in model.free_RVs if rv.type.dtype == "float64"]
    return {rv: pt.constant(size * rng.uniform(*ORDINARY, shape_of(rv))) for rv in real}


def _value(graph: Variable, given: Mapping[Variable, Any]) -> Array:
    return np.asarray(evaluate(*guard_parameters(plain([graph], given)))[0])


def _leaves(graphs: Sequence[Variable], point: Point) -> dict[Variable, Array]:
    roots = [v for v in ancestors(graphs, list(point)) if v.owner is None]
    found = [v for v in roots if hasattr(v.type, "broadcastable")]
    return {v: _value(v, {}) for v in found}


def _arguments(rv: Variable) -> list[Variable]:
    return list(rv.owner.op.dist_params(rv.owner))


def _censoring(
    rv: Variable, potential: Variable, point: Point, rows: int
) -> tuple[str, Array] | None:
    """Return the side and the limits, if the Potential is that of some other rows of `rv`."""
    stated, theirs = _value(potential, point).sum(), _leaves([potential], point)
    for arguments in _for_other_rows(rv, point, theirs, rows):
        with suppress(*MISFITS):
            dist = _kind(rv)[1].rv_op(*arguments)
            for limits in _candidates(potential, point, theirs):
                with suppress(*MISFITS):
                    below = _value(pm.logcdf(dist, limits.astype(float), warn_rvs=False), {})
                    for side, terms in (("left", below), ("right", np.log(-np.expm1(below)))):
                        # One limit may stand for several rows.
                        count = stated / terms.sum()
                        is_whole = 0.5 < count < MOST_ROWS and abs(count - round(count)) < WHOLE
                        fits = is_whole and (round(count) == 1 or terms.size == 1)
                        if fits and terms.sum() < -1e-6:
                            every = np.broadcast_to(limits, terms.shape).ravel()
                            return side, every.repeat(round(count))
    return None


def _for_other_rows(
    rv: Variable, point: Point, theirs: Mapping[Variable, Array], rows: int
) -> Iterator[list[Any]]:
    """Yield the distribution's arguments with its own rows' inputs swapped for the Potential's."""
    ours = {
        v: x
        for v, x in _leaves(_arguments(rv), point).items()
        if v not in theirs and x.size > 1 and (len(x) == rows or x.dtype == bool)
    }
    arrays = [y for y in theirs.values() if y.size > 1]
    options = [
        [y for y in arrays if y.shape[1:] == x.shape[1:] and y.dtype.kind == x.dtype.kind]
        for x in ours.values()
    ]
    for chosen in itertools.islice(itertools.product(*options), MOST_PAIRINGS):
        swaps = {v: pt.constant(y) for v, y in zip(ours, chosen, strict=True)}
        with suppress(*MISFITS):
            yield [pt.constant(_value(v, {**point, **swaps})) for v in _arguments(rv)]


def _candidates(
    potential: Variable, point: Point, theirs: Mapping[Variable, Array]
) -> Iterator[Array]:
    """Yield what may be the limits: an input or a selection from one, also taken as a logarithm."""
    reads = [v for v in ancestors([potential], list(point)) if operation(v) in READS]
    picks = [v for v in reads if v.owner.inputs[0] in theirs]
    for values in itertools.chain(theirs.values(), (_value(v, {}) for v in picks)):
        if values.dtype != bool and values.ndim < 2:
            yield from (values, np.exp(values))


def _kind(rv: Variable) -> tuple[str, Any]:
    members = reversed(vars(pm).items())
    classes = {getattr(k, "rv_type", None): (n, k) for n, k in members if inspect.isclass(k)}
    return classes[type(rv.owner.op)]


def _written(rv: Variable, point: Point) -> str:
    """Write the call that makes the distribution, with the model's names where it has them."""
    (name, kind), arguments = _kind(rv), _arguments(rv)
    parameters = inspect.signature(kind.dist).parameters.values()
    keywords = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    wanted = [_value(v, point) for v in arguments]
    inverses = Ops.Reciprocal, Ops.TrueDiv
    forms = [
        [v, v.owner.inputs[-1]] if operation(v) in inverses else [v] for v in map(_bare, arguments)
    ]
    for chosen in itertools.product(*(own[::-1] for own in forms)):
        for keys in itertools.permutations(keywords, len(chosen)):
            with suppress(*MISFITS):
                dist = kind.dist(**{k: _value(v, point) for k, v in zip(keys, chosen, strict=True)})
                found = [_value(v, {}) for v in _arguments(dist)]
                if all(np.allclose(*pair) for pair in zip(found, wanted, strict=True)):
                    pairs = (
                        f"{k}={_label(_bare(v), k)}" for k, v in zip(keys, chosen, strict=True)
                    )
                    return f"pm.{name}.dist({', '.join(pairs)})"
    return f"pm.{name}.dist(...)"


def _bare(variable: Variable) -> Variable:
    """Take off what a distribution adds to its argument."""
    while not variable.name and operation(variable) in (Ops.DimShuffle, Ops.Cast, Ops.Mul):
        if operation(variable) == Ops.Mul:
            others = [
                v for v in variable.owner.inputs if not np.all(getattr(_bare(v), "data", 0) == 1)
            ]
            return _bare(others[0]) if len(others) == 1 else variable
        variable = variable.owner.inputs[0]
    return variable


def _label(variable: Variable, otherwise: str) -> str:
    if np.size(getattr(variable, "data", ())) == 1:
        return f"{variable.data.item():g}"  # type: ignore[attr-defined]
    return variable.name if variable.name and variable.name.isidentifier() else otherwise


def autoregression_call(rv: Variable, outcome: Array, free: Sequence[Variable], lags: int) -> str:
    """Return the `pm.AR` of a normal outcome whose mean is linear in its last values, if so."""
    rng, found = np.random.default_rng(0), ""
    real = [v for v in free if v.name and v.type.dtype == "float64" and v is not rv]
    point = {v: pt.constant(rng.uniform(*ORDINARY, shape_of(v))) for v in real}
    if operation(rv) != Ops.NormalRV or outcome.ndim != 1 or len(outcome) <= 2 * lags + 1:
        return found
    with suppress(*MISFITS):
        mean, sigma = (np.broadcast_to(_value(v, point), outcome.shape) for v in _arguments(rv))
        past = np.array([np.ones(len(outcome)), *(np.roll(outcome, k + 1) for k in range(lags))]).T
        weights = np.linalg.lstsq(past[lags:], mean[lags:])[0]
        if not np.allclose(past[lags:] @ weights, mean[lags:]) or np.ptp(sigma):
            return found
        labels = {
            float(x): f"{v.name}{list(i) or ''}"
            for v, own in point.items()
            for i, x in np.ndenumerate(own.data)
        }
        constant = bool(abs(weights[0]) > 1e-8 * np.abs(mean).max())
        defaults = ["intercept", *(f"rho_{k + 1}" for k in range(lags)), "sigma"]
        *terms, noise = (
            next(
                (text for x, text in labels.items() if np.isclose(x, value)),
                "0.0" if abs(value) < 1e-8 else default,
            )
            for value, default in zip([*weights, sigma[0]], defaults, strict=True)
        )
        found = (
            f"pm.AR({rv.name!r}, rho=pm.math.stack([{', '.join(terms[1 - constant :])}]), "
            f"sigma={noise}, constant={constant}, init_dist=pm.DiracDelta.dist(series[:{lags}]), "
            "observed=series)"
        )
    return found
