"""The graphs of one model, built once and reused while only its data change."""

import math
import weakref
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.sparse import as_sparse_variable
from scipy import sparse

from pymc_im.compiler.density import Density, gradient_of, stabilised
from pymc_im.compiler.graphs import as_tensor, guard_parameters, is_random, operation, plain
from pymc_im.compiler.peepholes import pick_from_vectors, unguarded
from pymc_im.compiler.reference import BY_PYTENSOR
from pymc_im.compiler.shapes import shape_of
from pymc_im.errors import ModelError
from pymc_im.likelihoods.adjustments import Adjustments
from pymc_im.likelihoods.latent.joint import JointGraphs, latent_support
from pymc_im.likelihoods.penalties import PenaltyGraphs
from pymc_im.likelihoods.shown import (
    are_counts,
    are_whole,
    ordinary_draws,
    require_continuous_latent,
    with_round_trip,
)
from pymc_im.likelihoods.summed.domains import Domain, find_domains, first_cap
from pymc_im.likelihoods.summed.latents import DiscreteLatents
from pymc_im.likelihoods.summed.summation import Summation
from pymc_im.model.data_checks import fixed_inputs, require_usable_outcome
from pymc_im.model.enumerated import as_threshold, whole_support
from pymc_im.model.labels import names
from pymc_im.model.latents import is_discrete
from pymc_im.model.observations import log_density_terms, observed_values
from pymc_im.model.priors import find_support
from pymc_im.model.roles import Roles, find_roles
from pymc_im.model.space import Space
from pymc_im.model.supports import Interval, Support, Whole
from pymc_im.upstream.names import Ops

MOST_PARAMETERS = 2000  # each refit keeps a dense matrix over them
MOST_LATENTS = 20_000  # each of thousands of refits integrates them out many times
FEW_PARAMETERS = 8  # for this few, differences beat a gradient that sums a series for each row

Shapes = Mapping[Variable, tuple[int, ...]]

_cache: "weakref.WeakKeyDictionary[Any, tuple[Any, CompiledModel]]" = weakref.WeakKeyDictionary()


class CompiledModel:
    """The likelihood and simulator, with the model's shared data as inputs.

    Attributes
    ----------
    shared
        For each `pm.Data` array, the input that stands for it.
    outcomes
        For each observed variable, then each set of random limits, the input for its value.
    reference
        The log-density as PyMC derives it, before any rewrite.
    discrete, summation
        The discrete latents, and how they are summed out if there are any.
    layout
        A digest of the shared data, and the latents' structure under them.
    """

    def __init__(
        self,
        roles: Roles,
        supports: Mapping[Variable, Support],
        shapes: Shapes,
        shared: Mapping[Variable, np.ndarray],
        adjustments: Adjustments,
        whole: Sequence[Variable],
    ) -> None:
        """The data of the observed variables in `whole` are whole numbers, kept as floats."""
        self.adjustments, mismatch = adjustments, adjustments.mismatch
        self.roles, self.space = roles, Space({rv: supports[rv] for rv in roles.parameters}, shapes)
        for block in self.space.blocks:
            if any(map(is_random, ancestors([block.value]))):
                raise ModelError(
                    f"The bounds of {block.name} depend on a variable that is no parameter. Give "
                    "fixed bounds."
                )
        arrays = {v: x for v, x in shared.items() if _is_input(x, roles)}
        self.shared = {v: pt.tensor(dtype=v.type.dtype, shape=x.shape) for v, x in arrays.items()}
        self.constants: dict[Variable, Any] = {
            v: self.shared[v] if v in arrays else _constant(x) for v, x in shared.items()
        }
        self.limits = {v: pt.tensor(dtype=v.type.dtype, shape=shapes[v]) for v, _ in roles.limits}
        given = {**self.constants, **self.space.values}
        self.discrete = DiscreteLatents(self._domains() if roles.summed else {})
        self.summation: Summation | None = None
        self.draws = self.drawing(roles.observed)
        fixed = {self.shared[v]: x for v, x in arrays.items()}
        counts = self._counts(whole, shapes, fixed)
        self.outcomes = {
            v: pt.tensor(dtype="int64" if v in counts else v.type.dtype, shape=shapes[v])
            for v in roles.observed
        } | self.limits
        self._require_continuous_latents(supports, shapes, fixed)
        self.penalties = (
            PenaltyGraphs(roles.penalties, self.space, given) if roles.penalties else None
        )
        self.joint: JointGraphs | None = None
        self.layout: tuple[bytes, Any] = b"", None
        if roles.latent:
            latents = Space({rv: supports[rv] for rv in roles.latent}, shapes)
            self.joint = JointGraphs(
                roles, self.space, latents, self.outcomes, given, not mismatch, self.discrete
            )
            self.summation = self.joint.summation
            self.full_draws = self.drawing([*roles.observed, *roles.latent])
            self.reference = guard_parameters([self.joint.reference])[0]
            self.density, self.has_gradient = self.joint.density, self.joint.has_gradient
            return
        terms, data = self._joint_terms(self.space.values), list(self.outcomes.values())
        for loss in roles.losses:
            self.weights = pt.tensor(dtype="float64", shape=shapes[loss][:1])
            terms, data = [self.weights * terms[0]], [self.weights]
        total, self.summation = self.discrete.total(terms)
        self.reference = guard_parameters([total])[0]
        total = stabilised(total, not mismatch)
        gradient = gradient_of(total if mismatch else unguarded(total), self.space.inputs)
        if self.space.size <= FEW_PARAMETERS and any(map(_is_series, ancestors(gradient or []))):
            gradient = None
        self.has_gradient = gradient is not None
        self.density = Density(self.space.inputs, data, [total, *(gradient or ())], not mismatch)

    def drawing(self, variables: Sequence[Variable]) -> list[Any]:
        """Return graphs that draw these together, given the parameters and any random limits."""
        given = {**self.constants, **self.space.values, **self.limits}
        return pick_from_vectors(plain(self.discrete.within_caps(variables), given))

    def _counts(
        self, whole: Sequence[Variable], shapes: Shapes, fixed: Mapping[Variable, Any]
    ) -> list[Variable]:
        """Return those that are discrete, as a truncated or a custom count is, for all its type."""
        size = min((math.prod(shapes[rv]) for rv in whole), default=0)
        drawn = ordinary_draws(self.drawing(whole), self.space, fixed, size) if whole else []
        return [rv for rv, own in zip(whole, drawn, strict=False) if are_counts(rv, own)]

    def _require_continuous_latents(
        self, supports: Mapping[Variable, Support], shapes: Shapes, fixed: Mapping[Variable, Any]
    ) -> None:
        for rv in self.roles.latent:
            # The usual random effect needs no trial.
            if operation(rv) != Ops.NormalRV or not isinstance(supports[rv], Interval):
                graphs = self.drawing([with_round_trip(as_tensor(rv), supports[rv])])
                for trips in ordinary_draws(graphs, self.space, fixed, math.prod(shapes[rv])):
                    require_continuous_latent(rv, trips)

    def _domains(self) -> dict[Variable, Domain]:
        roles, given = self.roles, {**self.constants, **self.space.values}
        random = [*roles.hidden, *roles.observed]
        draws = dict(zip(random, pick_from_vectors(plain(random, given)), strict=True))
        cap, lumps_tails = self.adjustments.cap, self.adjustments.before_format_7
        return find_domains(roles.summed, draws, given, self.space, cap, lumps_tails)

    @cached_property
    def elementwise(self) -> list[Any]:
        """The terms of the data as PyMC derives them, before any rewrite."""
        return guard_parameters(self.terms(self.space.values))

    @cached_property
    def latents_alone(self) -> JointGraphs:
        assert self.joint is not None
        # PyMC has a density for the gaps in a variable only together with its observed part.
        owners = {rv.owner for rv in self.roles.imputed}
        observed = tuple(rv for rv in self.roles.observed if rv.owner in owners)
        others = {rv: value for rv, value in self.outcomes.items() if rv not in observed}
        given = {**self.constants, **self.space.values, **others, **self.discrete.lowest}
        roles, peepholes = replace(self.roles, observed=observed), not self.adjustments.mismatch
        return JointGraphs(
            roles, self.space, self.joint.latents, self.outcomes, given, peepholes, mode_only=True
        )

    @cached_property
    def by_element(self) -> Density:
        """The same terms, rewritten for speed."""
        peepholes = not self.adjustments.mismatch
        terms = [stabilised(term, peepholes) for term in self.terms(self.space.values)]
        return Density(self.space.inputs, list(self.outcomes.values()), terms, False)

    def terms(self, parameters: Mapping[Variable, Any]) -> list[Any]:
        """Return terms of the data that are finite where those are possible.

        Continuous latents have their coordinates at zero, and discrete ones suit each element best.
        """
        return [reduce(pt.maximum, copies) for copies in self.terms_by_state(parameters)]

    def terms_by_state(self, parameters: Mapping[Variable, Any]) -> list[list[Any]]:
        """Return each term of the data, at several states of the discrete latents."""
        terms = self._joint_terms(parameters)[len(self.roles.summed) :]
        return [self.discrete.at_ends(term) for term in terms]

    def _joint_terms(self, parameters: Mapping[Variable, Any]) -> list[Any]:
        """Return the elementwise terms of the discrete latents, and then those of the data."""
        given = {**self.constants, **parameters, **self.limits}
        for block in self.joint.latents.blocks if self.joint else ():
            middle = block.support.natural(pt.zeros(block.z.type.shape))
            given[block.rv] = plain([middle], {**given, **self.discrete.lowest})[0]
        if self.roles.losses:
            loss = plain(self.roles.losses[0].owner.inputs, given)[0]
            return [-loss.sum(axis=tuple(range(1, loss.ndim)))]
        observed = {rv: self.outcomes[rv] for rv in self.roles.observed}
        return log_density_terms({**self.discrete.inputs, **observed}, given)


def _is_series(variable: Variable) -> bool:
    return operation(variable) == Ops.ScalarLoop


def _constant(value: Any) -> Any:
    return as_sparse_variable(value) if sparse.issparse(value) else pt.constant(value)


def _is_input(value: Any, roles: Roles) -> bool:
    """Whether shared data can stay an input. A length or a sparse matrix is compiled in.

    So is everything beside discrete latents, since the data decide which of those meet.
    """
    if roles.summed or sparse.issparse(value):
        return False
    return not (value.ndim == 0 and value.dtype.kind in "iu")


def _checked_shapes(
    variables: Sequence[Variable], kind: str, limit: int, reason: str
) -> dict[Variable, tuple[int, ...]]:
    shapes = {rv: shape_of(rv) for rv in variables}
    sizes = {rv: int(np.prod(shape, dtype=object)) for rv, shape in shapes.items()}
    if sum(sizes.values()) > limit:
        raise ModelError(
            f"The model has {sum(sizes.values()):,} {kind}, most of them in "
            f"{max(sizes, key=sizes.__getitem__).name}, and the limit is {limit:,}: {reason}. Use "
            "fewer."
        )
    return shapes


def compile_model(
    model: Any, adjustments: Adjustments
) -> tuple[CompiledModel, dict[Variable, np.ndarray], list[np.ndarray]]:
    """Return the model's graphs, a copy of its shared data by input, and its observed values."""
    roles = find_roles(model, adjustments.earlier_roles)
    limits = [limit for limit, _ in roles.limits]
    outcomes = observed_values([*(model.rvs_to_values[rv] for rv in roles.observed), *limits])
    if outcomes and not any(value.size for value in outcomes):
        raise ModelError(
            f"{names(roles.observed)} has no rows, so there are no data to fit. Check any filter "
            "on the data."
        )
    for rv, value in zip(roles.observed, outcomes, strict=False):
        require_usable_outcome(model, rv, value)
    dense = "each refit keeps a dense matrix over them"
    often = "each of thousands of refits integrates them out many times"
    shapes = _checked_shapes(roles.parameters, "parameters", MOST_PARAMETERS, dense)
    shapes |= _checked_shapes(roles.hidden, "latent values", MOST_LATENTS, often)
    shapes |= {loss: shape_of(loss.owner.inputs[0]) for loss in roles.losses}
    shapes |= {v: x.shape for v, x in zip((*roles.observed, *limits), outcomes, strict=True)}
    supports = _supports(model, roles, shapes)
    reachable = ancestors([*roles.sinks, *roles.penalties, *model.deterministics], roles.parameters)
    shared = {
        v: v.get_value()
        for v in reachable
        if isinstance(v, SharedVariable) and hasattr(v.type, "broadcastable")
    }

    if roles.summed and not adjustments.cap:
        adjustments = replace(adjustments, cap=first_cap(outcomes))
    pairs = zip(roles.observed, outcomes, strict=False)
    whole = [rv for rv, x in pairs if x.dtype.kind == "f" and are_whole(x) and not limits]
    key = (
        roles,
        whole,
        list(shapes.values()),
        adjustments.cap,
        adjustments.before_format_7 and bool(roles.summed or roles.imputed),
        adjustments.earlier_roles is None,
        _compiled_in(model, roles, supports, shared),
    )
    is_stale = model not in _cache or _cache[model][0] != key
    if is_stale or adjustments.mismatch and not _cache[model][1].adjustments.mismatch:
        adjustments = replace(adjustments, pins=None)
        _cache[model] = key, CompiledModel(roles, supports, shapes, shared, adjustments, whole)
    compiled = _cache[model][1]
    fixed = {stand_in: shared[v] for v, stand_in in compiled.shared.items()}
    if compiled.adjustments.mismatch:
        fixed[BY_PYTENSOR] = np.zeros(())
    types = (v.type.dtype for v in compiled.outcomes.values())
    return compiled, fixed, list(map(np.asarray, outcomes, types))


def _supports(model: Any, roles: Roles, shapes: Shapes) -> dict[Variable, Support]:
    found: dict[Variable, Support] = {}
    for rv in roles.parameters + roles.latent:
        transform = model.rvs_to_transforms.get(rv)
        if rv in roles.latent:
            found[rv] = latent_support(rv, transform, shapes[rv])
        elif is_discrete(rv):
            found[rv] = whole_support(rv, found)
        else:
            found[rv] = find_support(rv, transform, shapes[rv])
            found[rv] = found[rv] if roles.losses else as_threshold(rv, roles, found[rv])
    return found


def _compiled_in(
    model: Any, roles: Roles, supports: Mapping[Variable, Support], shared: Mapping[Variable, Any]
) -> list[Any]:
    """Return a fingerprint of every value that the graphs keep, and do not take as an input.

    Those are the bounds, whatever else a support reads from its prior, and the constants, which may
    share their memory with an array that the user has edited since.
    """
    graphs = [*roles.sinks, *roles.penalties, *model.deterministics]
    values = [
        v.data
        for v in ancestors(graphs, roles.parameters)
        if isinstance(v, Constant) and hasattr(v.type, "dtype")
    ]
    values += [np.shape(x) if _is_input(x, roles) else x for x in shared.values()]
    for rv in roles.parameters:
        support = supports[rv]
        if isinstance(support, Interval | Whole):
            values += [support.lower, support.upper]
        else:
            values += [value for _, value in fixed_inputs(rv.owner.inputs, roles.boundary)]
    return [list(shared), *map(_digest, values)]


def _digest(value: Any) -> Any:
    if sparse.issparse(value):
        matrix = value.tocoo()
        return matrix.shape, *map(_digest, (matrix.data, matrix.row, matrix.col))
    return np.shape(value), zlib.crc32(np.ascontiguousarray(value))
