"""The graphs of one model, built once and reused while only its data change."""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.errors import ModelError
from pymc_im.model.data_checks import require_usable_outcome
from pymc_im.model.density import Density, gradient_of, stabilised
from pymc_im.model.graphs import plain
from pymc_im.model.observations import log_density_terms, observed_values
from pymc_im.model.priors import find_support
from pymc_im.model.roles import Roles, find_roles, names
from pymc_im.model.shapes import shapes_of
from pymc_im.model.space import Space
from pymc_im.model.supports import Interval, Support

MOST_PARAMETERS = 2000

_cache: "weakref.WeakKeyDictionary[Any, tuple[Any, CompiledModel]]" = weakref.WeakKeyDictionary()


class CompiledModel:
    """The likelihood and simulator, with the model's shared data as inputs.

    Attributes
    ----------
    shared
        For each `pm.Data` array, the input that stands for it.
    outcomes
        For each observed variable, the input that stands for its value.
    """

    def __init__(
        self,
        roles: Roles,
        supports: Mapping[Variable, Support],
        shapes: Mapping[Variable, tuple[int, ...]],
        shared: Mapping[Variable, np.ndarray],
    ) -> None:
        self.roles, self.space = roles, Space(supports, shapes)
        self.shared = {
            v: pt.tensor(dtype=v.type.dtype, shape=x.shape)
            for v, x in shared.items()
            if not _is_length(x)
        }
        lengths = {v: pt.constant(x) for v, x in shared.items() if _is_length(x)}
        self.outcomes = {
            rv: pt.tensor(dtype=rv.type.dtype, shape=shapes[rv]) for rv in roles.observed
        }
        self.constants: dict[Variable, Any] = {**self.shared, **lengths}
        given = {**self.constants, **self.space.values}
        self.terms = log_density_terms(self.outcomes, given)
        total = stabilised(pt.add(*(term.sum() for term in self.terms), np.float64(0)))
        gradient = gradient_of(total, self.space.inputs)
        self.has_gradient = gradient is not None
        self.density = Density(
            self.space.inputs, list(self.outcomes.values()), [total, *(gradient or ())]
        )
        self.draws = plain(roles.observed, given)


def _is_length(value: np.ndarray) -> bool:
    return value.ndim == 0 and value.dtype.kind in "iu"


def compile_model(model: Any) -> tuple[CompiledModel, dict[Variable, np.ndarray], list[np.ndarray]]:
    """Return the model's graphs, a copy of its shared data by input, and its observed values."""
    roles = find_roles(model)
    outcomes = observed_values(model, roles.observed)
    if not any(value.size for value in outcomes):
        raise ModelError(
            f"{names(roles.observed)} has no rows, so there are no data to fit. Check any filter on the data."
        )
    for rv, value in zip(roles.observed, outcomes, strict=True):
        require_usable_outcome(model, rv, value)
    shapes = shapes_of(roles.parameters)
    sizes = {rv: int(np.prod(shape, dtype=object)) for rv, shape in shapes.items()}
    if sum(sizes.values()) > MOST_PARAMETERS:
        raise ModelError(
            f"The model has {sum(sizes.values()):,} parameters, most of them in {max(sizes, key=sizes.__getitem__).name}, "
            f"and the limit is {MOST_PARAMETERS:,}: each refit keeps a dense matrix over them. Use fewer."
        )
    shapes.update((rv, value.shape) for rv, value in zip(roles.observed, outcomes, strict=True))
    supports = {
        rv: find_support(rv, model.rvs_to_transforms.get(rv), shapes[rv]) for rv in roles.parameters
    }
    reachable = ancestors([*roles.observed, *model.deterministics], blockers=roles.parameters)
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
