"""Show whether new data enter a variable row by row, by mixing their rows with the fitted ones."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import depends_on, is_random, plain
from pymc_im.compiler.program import evaluate
from pymc_im.compiler.shapes import shape_of
from pymc_im.prediction.uses import old_value

MISFITS = AssertionError, IndexError, TypeError, ValueError
MOST_ROWS = 2000  # of the new data that are tried, since a covariance has their square
SAME = 1e-7  # relative, and of the largest value


def summarised(
    graph: Sequence[Variable],
    point: Mapping[Variable, Array],
    changed: Mapping[Variable, Array],
    continues: bool,
) -> Iterator[Variable]:
    """Yield the changed inputs of which one row's value in the `graph` uses other rows too.

    Where a series `continues`, a row may use the earlier ones.
    """
    random = [v for v in graph if is_random(v) and v not in point and hasattr(v.type, "dtype")]
    arguments = [graph[0], *(v for rv in random for v in rv.owner.inputs)]
    real = [v for v in arguments if getattr(v.type, "dtype", "") == "float64" and v not in random]
    rng, given = np.random.default_rng(0), dict(point)
    given |= {rv: rng.uniform(1 / 2, 1, shape_of(rv)).astype(rv.type.dtype) for rv in random}
    tables = {v: x for v, x in changed.items() if x.ndim and x.shape[1:] == old_value(v).shape[1:]}
    for length in {len(old_value(v)) for v in tables}:
        new = {v: x for v, x in tables.items() if len(old_value(v)) == length}
        for output in real if max(map(len, new.values())) <= MOST_ROWS or not continues else ():
            if used := depends_on([output], [*new, *given]) and depends_on([output], new):
                with suppress(*MISFITS):
                    yield from () if _is_by_row(output, given, new, length, continues) else used


def _is_by_row(
    output: Variable,
    given: Mapping[Variable, Array],
    new: Mapping[Variable, Array],
    length: int,
    continues: bool,
) -> bool:
    def at(rows: Mapping[Variable, Array]) -> Array:
        values = {v: pt.constant(x) for v, x in {**given, **rows}.items()}
        return np.asarray(evaluate(*plain([output], values))[0])

    def agree(one: Array, other: Array, rows: slice) -> bool:
        index: Any = tuple(rows if n == length else slice(None) for n in fitted.shape)
        scale = np.abs(fitted[np.isfinite(fitted)]).max(initial=0)
        return np.allclose(one[index], other[index], SAME, SAME * scale, equal_nan=True)

    fitted, olds = at({}), {v: old_value(v) for v in new}
    if length not in fitted.shape and fitted.size > 1:
        # Such inputs are those of groups, which many rows share.
        return True
    if continues:
        return agree(fitted, at(new), slice(length))
    count = min(*map(len, new.values()), length // 2)
    mixed = at({v: np.concatenate([x[:count], olds[v][count:]]) for v, x in new.items()})
    if not agree(mixed, fitted, slice(count, None)):
        return False
    return agree(mixed, at({v: x[:MOST_ROWS] for v, x in new.items()}), slice(count))
