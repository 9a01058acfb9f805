"""Choose which variables a fit stores and which of their elements get a marginal."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from pytensor.graph.basic import Variable

from pymc_im.errors import ModelError
from pymc_im.model.features import Element, Expression, Features
from pymc_im.model.shapes import shape_of

DEFAULT_MARGINALS = 30
SMALL_DETERMINISTIC = 10
# By default a Deterministic is stored only up to this many values over all draws (200 MB).
DEFAULT_STORED_VALUES = 25 * 10**6
MOST_STORED_VALUES = 5 * 10**8
MOST_MARGINALS = 2000

VarNames = str | Variable | Iterable[str | Variable] | None


@dataclass(frozen=True)
class Selection:
    stored: dict[str, Expression]
    marginals: list[Element]
    without_marginal: list[str]
    not_stored: list[str]


def name_list(var_names: VarNames) -> list[str] | None:
    if var_names is None:
        return None
    items = (
        [var_names]
        if isinstance(var_names, str | Variable) or not isinstance(var_names, Iterable)
        else var_names
    )
    chosen = [item.name if isinstance(item, Variable) else item for item in items]
    if not all(isinstance(name, str) for name in chosen):
        raise TypeError(
            "`var_names` must hold the names of variables. For an expression, use pim.interval."
        )
    return list(dict.fromkeys(map(str, chosen)))


def select(features: Features, var_names: VarNames, draws: int) -> Selection:
    named, wanted = features.named, name_list(var_names)
    parameters = [block.name for block in features.problem.space.blocks]
    sizes = {name: math.prod(shape_of(variable)) for name, variable in named.items()}
    left_out = []
    if wanted is None:
        stored = [n for n in named if n in parameters or sizes[n] * draws <= DEFAULT_STORED_VALUES]
        rows = {outcome.shape[1:] for outcome in features.problem.outcomes if outcome.size > 3}
        marginals: list[Element] = []
        for name in stored:
            summary_like = sizes[name] <= SMALL_DETERMINISTIC and named[name].type.dtype.startswith(
                "float"
            )
            room = DEFAULT_MARGINALS - len(marginals)
            if name in parameters:
                marginals += features.elements(name)[:room]
                left_out += [name] * (sizes[name] > room)
            elif summary_like and sizes[name] <= room and shape_of(named[name]) not in rows:
                marginals += features.elements(name)
            else:
                left_out.append(name)
    else:
        crowded = [name for name in wanted if sizes.get(name, 1) > MOST_MARGINALS]
        found = {name: [] if name in crowded else features.lookup(name) for name in wanted}
        marginals = list({e.label: e for elements in found.values() for e in elements}.values())
        left_out = crowded
        stored = [
            n
            for n in named
            if n in parameters or n in crowded or any(e.variable == n for e in marginals)
        ]
    # A jump has no contour, and whether there is one shows only after the fit.
    left_out += [
        e.variable for e in marginals if e.expression.piecewise and e.variable not in parameters
    ]
    marginals = [e for e in marginals if not e.expression.piecewise or e.variable in parameters]
    total = draws * sum(sizes[name] for name in stored)
    if total > MOST_STORED_VALUES:
        raise ModelError(
            f"The result would hold {total:,} values, most of them in {max(stored, key=sizes.__getitem__)}, and the "
            f"limit is {MOST_STORED_VALUES:,}. Lower `draws` or `chains`, or leave variables out of `var_names`."
        )
    skipped = [name for name in named if name not in stored] if wanted is None else []
    return Selection(
        {name: features.expression(named[name]) for name in stored}, marginals, left_out, skipped
    )
