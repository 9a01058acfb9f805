"""The graphs of one model, built once and reused while only its data change."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.errors import ModelError
from pymc_im.model.data_checks import require_usable_outcome
from pymc_im.model.density import Density, gradient_of, stabilised
from pymc_im.model.graphs import is_random, operation, plain
from pymc_im.model.latent.joint import JointGraphs, latent_support
from pymc_im.model.observations import log_density_terms, observed_values
from pymc_im.model.peepholes import pick_from_vectors
from pymc_im.model.penalties import PenaltyGraphs
from pymc_im.model.priors import find_support
from pymc_im.model.roles import Roles, find_roles, names
from pymc_im.model.shapes import shape_of
from pymc_im.model.space import Space
from pymc_im.model.supports import Interval, Support

MOST_PARAMETERS = 2000
MOST_LATENTS = 20_000
# For this few, differences are quicker than a gradient that sums a series for each row.
FEW_PARAMETERS = 8

_cache: "weakref.WeakKeyDictionary[Any, tuple[Any, CompiledModel]]" = weakref.WeakKeyDictionary()


class CompiledModel:
    """The likelihood and simulator, with the model's shared data as inputs.

    Attributes
    ----------
    shared
        For each `pm.Data` array, the input that stands for it.
    outcomes
        For each observed variable, then each set of random limits, the input for its value.
    layout
        A digest of the shared data, and the latents' structure under them.
    """

    def __init__(
        self,
        roles: Roles,
        supports: Mapping[Variable, Support],
        shapes: Mapping[Variable, tuple[int, ...]],
        shared: Mapping[Variable, np.ndarray],
    ) -> None:
        self.roles, self.space = roles, Space({rv: supports[rv] for rv in roles.parameters}, shapes)
        for block in self.space.blocks:
            if any(map(is_random, ancestors([block.value]))):
                raise ModelError(
                    f"The bounds of {block.name} depend on a variable that is no parameter. Give "
                    "fixed bounds."
                )
        arrays = {v: x for v, x in shared.items() if not _is_length(x)}
        self.shared = {v: pt.tensor(dtype=v.type.dtype, shape=x.shape) for v, x in arrays.items()}
        self.constants: dict[Variable, Any] = {
            v: self.shared[v] if v in arrays else pt.constant(x) for v, x in shared.items()
        }
        limits = [limit for limit, _ in roles.limits]
        self.outcomes = {
            v: pt.tensor(dtype=v.type.dtype, shape=shapes[v]) for v in (*roles.observed, *limits)
        }
        given = {**self.constants, **self.space.values}
        drawn = plain(roles.observed, {**given, **{v: self.outcomes[v] for v in limits}})
        self.draws = pick_from_vectors(drawn)
        self.penalties = (
            PenaltyGraphs(roles.penalties, self.space, given) if roles.penalties else None
        )
        self.joint: JointGraphs | None = None
        self.layout: tuple[bytes, Any] = b"", None
        if roles.latent:
            latents = Space({rv: supports[rv] for rv in roles.latent}, shapes)
            self.joint = JointGraphs(roles, self.space, latents, self.outcomes, given)
            self.density, self.has_gradient = self.joint.density, self.joint.has_gradient
            return
        terms, data = self.terms(self.space.values), list(self.outcomes.values())
        for loss in roles.losses:
            self.weights = pt.tensor(dtype="float64", shape=shapes[loss][:1])
            terms, data = [self.weights * terms[0]], [self.weights]
        total = stabilised(pt.add(*(term.sum() for term in terms), np.float64(0)))
        gradient = gradient_of(total, self.space.inputs)
        if self.space.size <= FEW_PARAMETERS and any(map(_is_series, ancestors(gradient or []))):
            gradient = None
        self.has_gradient = gradient is not None
        self.density = Density(self.space.inputs, data, [total, *(gradient or ())])

    def terms(self, parameters: Mapping[Variable, Any]) -> list[Any]:
        """Return the elementwise terms of the data, with any latents' coordinates at zero."""
        given = {
            **self.constants,
            **parameters,
            **{v: self.outcomes[v] for v, _ in self.roles.limits},
        }
        for block in self.joint.latents.blocks if self.joint else ():
            given[block.rv] = plain([block.support.natural(pt.zeros(block.z.type.shape))], given)[0]
        if self.roles.losses:
            loss = plain(self.roles.losses[0].owner.inputs, given)[0]
            return [-loss.sum(axis=tuple(range(1, loss.ndim)))]
        return log_density_terms({rv: self.outcomes[rv] for rv in self.roles.observed}, given)


def _is_series(variable: Variable) -> bool:
    return operation(variable).endswith("ScalarLoop")


def _is_length(value: np.ndarray) -> bool:
    return value.ndim == 0 and value.dtype.kind in "iu"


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


def compile_model(model: Any) -> tuple[CompiledModel, dict[Variable, np.ndarray], list[np.ndarray]]:
    """Return the model's graphs, a copy of its shared data by input, and its observed values."""
    roles = find_roles(model)
    limits = [limit for limit, _ in roles.limits]
    outcomes = observed_values([*(model.rvs_to_values[rv] for rv in roles.observed), *limits])
    if outcomes and not any(value.size for value in outcomes):
        raise ModelError(
            f"{names(roles.observed)} has no rows, so there are no data to fit. Check any filter "
            "on the data."
        )
    for rv, value in zip(roles.observed, outcomes, strict=False):
        require_usable_outcome(model, rv, value)
    shapes = {
        **_checked_shapes(
            roles.parameters,
            "parameters",
            MOST_PARAMETERS,
            "each refit keeps a dense matrix over them",
        ),
        **_checked_shapes(
            roles.latent,
            "latent values",
            MOST_LATENTS,
            "finding their structure takes quadratic time",
        ),
        **{loss: shape_of(loss.owner.inputs[0]) for loss in roles.losses},
        **{v: value.shape for v, value in zip((*roles.observed, *limits), outcomes, strict=True)},
    }
    supports = {
        rv: (latent_support if rv in roles.latent else find_support)(
            rv, model.rvs_to_transforms.get(rv), shapes[rv]
        )
        for rv in roles.parameters + roles.latent
    }
    reachable = ancestors([*roles.sinks, *roles.penalties, *model.deterministics], roles.parameters)
    shared = {
        v: v.get_value()
        for v in reachable
        if isinstance(v, SharedVariable) and hasattr(v.type, "broadcastable")
    }

    key = (
        roles,
        list(shapes.values()),
        [
            (s.lower.tobytes(), s.upper.tobytes())
            for s in supports.values()
            if isinstance(s, Interval)
        ],
        [(v, int(x) if _is_length(x) else x.shape) for v, x in shared.items()],
    )
    if model not in _cache or _cache[model][0] != key:
        _cache[model] = key, CompiledModel(roles, supports, shapes, shared)
    compiled = _cache[model][1]
    return compiled, {stand_in: shared[v] for v, stand_in in compiled.shared.items()}, outcomes
