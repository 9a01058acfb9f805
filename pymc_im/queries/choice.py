"""Choose a summary's rows, as ArviZ's `var_names`, `filter_vars` and `coords` do."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_im.errors import listed
from pymc_im.expressions.selection import VarNames, name_list
from pymc_im.result.containers import group
from pymc_im.result.saved import StoredMarginal
from pymc_im.settings import one_of

Known = Sequence[tuple[str, str]]
"""The label and the variable of each row that is at hand."""


@dataclass(frozen=True)
class Choice:
    """The `names` that are wanted, or None for all, and those that are `dropped`."""

    names: list[str] | None
    dropped: frozenset[str]

    @classmethod
    def of(cls, var_names: VarNames, filter_vars: str | None, known: Known) -> "Choice":
        if filter_vars is not None:
            one_of("filter_vars", filter_vars, "like", "regex")
        given, literal = name_list(var_names), {name for pair in known for name in pair}
        if not given:
            return cls(given, frozenset())
        negated = [name for name in given if name.startswith("~") and name not in literal]
        wanted, dropped = [n for n in given if n not in negated], [name[1:] for name in negated]
        if filter_vars:
            wanted, dropped = (_matching(own, filter_vars, known) for own in (wanted, dropped))
        _require_known([] if wanted else dropped, known)
        return cls(wanted or None, frozenset(dropped))

    def keeps(self, label: str, variable: str) -> bool:
        return label not in self.dropped and variable not in self.dropped

    def among(self, known: Known) -> list[int]:
        _require_known(self.names or [], known)
        return [
            number
            for number, pair in enumerate(known)
            if self.keeps(*pair) and (self.names is None or not set(pair).isdisjoint(self.names))
        ]


def _require_known(names: Sequence[str], known: Known) -> None:
    if unknown := [name for name in names if not any(name in pair for pair in known)]:
        raise KeyError(f"There is no row for {listed(unknown)}. Choose from {_choices(known)}.")


def _choices(known: Known) -> str:
    return listed(variable for _, variable in known)


def _matching(patterns: list[str], kind: str, known: Known) -> list[str]:
    try:
        searches = [re.compile(p if kind == "regex" else re.escape(p)) for p in patterns]
    except re.error as error:
        raise ValueError(f"`var_names` holds no regular expression ({error}).") from error
    # A variable may have only some of its rows at hand.
    found = [label for label, variable in known if any(s.search(variable) for s in searches)]
    if patterns and not found:
        raise KeyError(
            f"No stored variable matches {listed(patterns)}. They are {_choices(known)}."
        )
    return found


def at_coords(
    rows: list[StoredMarginal], coords: Mapping[str, Any] | None, idata: Any
) -> list[StoredMarginal]:
    """Keep the rows at these labels, and those of variables that lack the dimension."""
    posterior = group(idata, "posterior")
    if not coords or posterior is None:
        return rows
    kept = {}
    for dim, labels in coords.items():
        if dim not in posterior.indexes or dim in ("chain", "draw"):
            known = listed(str(d) for d in posterior.dims if d not in ("chain", "draw"))
            raise KeyError(f"`coords` names {dim!r}, which is no dimension. Choose from {known}.")
        index = posterior.indexes[dim]
        try:
            kept[dim] = np.ravel(pd.Series(range(len(index)), index).loc[labels])
        except KeyError as error:
            raise KeyError(
                f"{dim} lacks {labels!r}. Its labels are {listed(map(str, index))}."
            ) from error

    def is_kept(row: StoredMarginal) -> bool:
        if row.variable not in posterior:
            return True
        own = posterior[row.variable].isel(chain=0, draw=0)
        places = zip(own.dims, np.unravel_index(row.index, own.shape), strict=True)
        return all(place in kept.get(str(dim), [place]) for dim, place in places)

    return list(filter(is_kept, rows))
