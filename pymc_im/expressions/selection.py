"""Choose which variables a fit stores and which of their elements get a marginal."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from pytensor.graph.basic import Variable

from pymc_im.compiler.shapes import shape_of
from pymc_im.errors import ModelError
from pymc_im.expressions.features import Element, Expression, Features

DEFAULT_MARGINALS = 30  # each costs as much as the joint contour
SMALL_DETERMINISTIC = 10  # a longer one is mostly one value for each row, and gets none
DEFAULT_STORED_VALUES = 25 * 10**6  # of a Deterministic, over all draws: 200 MB
MOST_STORED_VALUES = 5 * 10**8  # even on request, a result stays under 4 GB
MOST_MARGINALS = 2000  # as many as there may be parameters

VarNames: TypeAlias = str | Variable | Iterable[str | Variable] | None


@dataclass(frozen=True)
class Selection:
    stored: dict[str, Expression]
    conditional: list[str]
    marginals: list[Element]
    without_marginal: list[str]
    not_stored: list[str]


def name_list(var_names: VarNames) -> list[str] | None:
    if var_names is None:
        return None
    is_single = isinstance(var_names, str | Variable) or not isinstance(var_names, Iterable)
    items: Any = [var_names] if is_single else var_names
    chosen = [item.name if isinstance(item, Variable) else item for item in items]
    if not all(isinstance(name, str) for name in chosen):
        raise TypeError(
            "`var_names` must hold the names of variables. For an expression, use pim.interval."
        )
    return list(dict.fromkeys(map(str, chosen)))


def select(features: Features, var_names: VarNames, draws: int) -> Selection:
    named, conditional, wanted = features.named, features.conditional, name_list(var_names)
    roles = features.linked.roles
    free = [str(rv.name) for rv in roles.parameters + roles.hidden]
    sizes = {name: math.prod(shape_of(v)) for name, v in {**named, **conditional}.items()}
    if wanted is None:
        stored = [n for n in sizes if n in free or sizes[n] * draws <= DEFAULT_STORED_VALUES]
        marginals, left_out = _default_marginals(
            features, {n: sizes[n] for n in stored if n in named}, free
        )
    else:
        left_out = [name for name in wanted if name in named and sizes[name] > MOST_MARGINALS]
        features_wanted = [name for name in wanted if name not in [*left_out, *conditional]]
        found = [element for name in features_wanted for element in features.lookup(name)]
        marginals = list({element.label: element for element in found}.values())
        stored = [n for n in sizes if n in free + wanted or any(e.variable == n for e in found)]
    # A jump has no contour, and whether there is one shows only after the fit.
    jumpy = {e.variable for e in marginals if e.expression.piecewise and e.variable not in free}
    total = draws * sum(sizes[name] for name in stored)
    if total > MOST_STORED_VALUES:
        raise ModelError(
            f"The result would hold {total:,} values, most of them in "
            f"{max(stored, key=sizes.__getitem__)}, and the limit is {MOST_STORED_VALUES:,}. "
            "Lower `draws` or `chains`, or leave variables out of `var_names`."
        )
    return Selection(
        {name: features.expression(named[name]) for name in stored if name in named},
        [name for name in stored if name in conditional],
        [element for element in marginals if element.variable not in jumpy],
        [*left_out, *sorted(jumpy)],
        [name for name in sizes if name not in stored] if wanted is None else [],
    )


def _default_marginals(
    features: Features, sizes: dict[str, int], free: list[str]
) -> tuple[list[Element], list[str]]:
    """Return the elements of the parameters and of small summaries, and the variables left out."""
    per_row = {outcome.shape[1:] for outcome in features.linked.outcomes if outcome.size > 3}
    marginals: list[Element] = []
    left_out = []
    for name, size in sizes.items():
        variable, room = features.model[name], DEFAULT_MARGINALS - len(marginals)
        has_cells = bool(features.linked.problem.coordinates.discrete)
        is_real = variable.type.dtype.startswith("float") or has_cells
        is_summary = is_real and size <= min(SMALL_DETERMINISTIC, room)
        taken = name in free or is_summary and shape_of(variable) not in per_row
        marginals += features.elements(name)[:room] if taken else []
        left_out += [name] * (size > room or not taken)
    return marginals, left_out
