"""Sum a product of tables over their discrete variables, as a graph that can be differentiated.

Each round eliminates, all at once, many variables of which no two share a table. Independent labels
take one round. A chain loses every other state in each, so it takes a few, and needs no loop.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_im.arrays import TINY, Array

IMPOSSIBLE = -1e30  # the logarithm of zero inside the sums, where a gradient must stay finite
WIDEST_TABLE = 4096  # combinations, each of which costs as much as a whole plain likelihood


class TooCoupledError(Exception):
    """A table would be too wide. `variable` is one of those in it."""

    def __init__(self, variable: int) -> None:
        super().__init__(variable)
        self.variable = variable


@dataclass(frozen=True)
class Tables:
    """Log-values with an axis for each column of `scopes`, and a last one for its rows."""

    values: Any
    scopes: Array


def summed_over(tables: Sequence[Tables], sizes: Array) -> tuple[Any, list[Tables]]:
    """Return the logarithm of the sum, and the tables whose first variables were summed in turn."""
    live, steps, totals = list(tables), [], []
    while live:
        cliques = _independent_cliques(live, sizes)
        live, joined = _gathered(_merged(live, sizes), cliques, sizes)
        steps += joined
        for step in joined:
            message = _log_sum(step.values)
            if step.scopes.shape[1] == 1:
                totals.append(message.sum())
            else:
                live.append(Tables(message, step.scopes[:, 1:]))
    total = pt.add(*totals, np.float64(0))
    return pt.switch(total < IMPOSSIBLE / 2, -np.inf, total), steps


def drawn_backwards(
    steps: Sequence[Array], scopes: Sequence[Array], count: int, rng: np.random.Generator
) -> Array:
    """Draw all `count` variables, for each row of a batch of `summed_over`'s steps."""
    rows = np.arange(len(steps[0]))[:, None]
    states = np.zeros((len(rows), count), int)
    for values, scope in zip(steps[::-1], scopes[::-1], strict=True):
        given = tuple(states[:, column] for column in scope.T[1:])
        chances = np.moveaxis(values, 1, -1)[rows, *given, np.arange(len(scope))]
        states[:, scope[:, 0]] = np.argmax(chances + rng.gumbel(size=chances.shape), axis=-1)
    return states


def _log_sum(values: Any) -> Any:
    # Any shift will do, and a rounded one has no gradient to compute.
    top = pt.floor(pt.maximum(values.max(axis=0), IMPOSSIBLE))
    return top + pt.log(pt.exp(values - top).sum(axis=0) + TINY)


def _independent_cliques(tables: Sequence[Tables], sizes: Array) -> list[list[int]]:
    """Choose the variables with fewest neighbours, and list each before those."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for scope in (row for table in tables for row in table.scopes.tolist()):
        for variable in scope:
            neighbours[variable].update(scope)
    order = sorted(neighbours, key=lambda variable: (len(neighbours[variable]), variable))
    # Taking the inner links of a chain too costs a wider table, and saves most of the rounds.
    most, blocked, cliques = max(len(neighbours[order[0]]), 3), set[int](), []
    for variable in order:
        own = neighbours[variable]
        fits = math.prod(sizes[list(own)].tolist()) <= WIDEST_TABLE
        if variable not in blocked and len(own) <= most and fits:
            blocked |= own
            cliques.append([variable, *sorted(own - {variable})])
    if not cliques:
        raise TooCoupledError(order[0])
    return sorted(cliques)


def _merged(tables: Sequence[Tables], sizes: Array) -> Iterator[Tables]:
    """Join single tables of one shape, as a model written in a Python loop has many."""
    singles = defaultdict(list)
    for table in tables:
        if len(table.scopes) > 1:
            yield table
        else:
            singles[tuple(sizes[table.scopes[0]])].append(table)
    for own in singles.values():
        values = pt.concatenate([table.values for table in own], axis=-1)
        yield Tables(values, np.concatenate([table.scopes for table in own]))


def _gathered(
    tables: Iterator[Tables], cliques: list[list[int]], sizes: Array
) -> tuple[list[Tables], list[Tables]]:
    """Return what the cliques' first variables have no part in, and a table for each clique."""
    by_shape: dict[tuple[int, ...], list[list[int]]] = defaultdict(list)
    homes = {}
    for clique in cliques:
        shape = tuple(sizes[clique].tolist())
        homes[clique[0]] = shape, len(by_shape[shape]), clique
        by_shape[shape].append(clique)
    left, parts = [], defaultdict(list)
    for table in tables:
        routes, untouched = defaultdict(list), []
        for row, scope in enumerate(table.scopes.tolist()):
            if home := next((homes[v] for v in scope if v in homes), None):
                routes[home[0], tuple(map(home[2].index, scope))].append((home[1], row))
            else:
                untouched.append(row)
        if untouched:
            left.append(Tables(taken(table, np.array(untouched)), table.scopes[untouched]))
        for (shape, axes), pairs in routes.items():
            columns, rows = np.array(sorted(pairs)).T
            own = _added_up(
                taken(table, rows), [shape[k] for k in axes], columns, len(by_shape[shape])
            )
            order = [axes.index(k) if k in axes else "x" for k in range(len(shape))]
            parts[shape].append(own.dimshuffle(*order, len(axes)))
    joined = []
    for shape, members in by_shape.items():
        total = pt.broadcast_to(sum(parts[shape][1:], parts[shape][0]), (*shape, len(members)))
        joined.append(Tables(total, np.array(members)))
    return left, joined


def taken(table: Tables, rows: Array) -> Any:
    """Return the values of some rows; by a slice where that can be, since it copies nothing."""
    steps = np.unique(np.diff(rows)) if len(rows) > 1 else np.ones(1, int)
    if len(steps) > 1 or steps[0] < 1:
        return table.values[..., rows]
    if len(rows) == len(table.scopes):
        return table.values
    return table.values[..., int(rows[0]) : int(rows[-1]) + 1 : int(steps[0])]


def _added_up(values: Any, shape: list[int], columns: Array, count: int) -> Any:
    """Add the values along the last axis into these `columns`, which are in order."""
    each = len(columns) // count
    if np.array_equal(columns, np.arange(count).repeat(each)):
        return values if each == 1 else values.reshape((*shape, count, each)).sum(axis=-1)
    return pt.inc_subtensor(pt.zeros((*shape, count))[..., columns], values)
