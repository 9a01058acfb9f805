"""Read the `data` and `coords` of a prediction, by label, or say what is wrong with them."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.errors import listed
from pymc_im.model.roles import Roles
from pymc_im.model.user_data import Labelled, axis_names, by_name, model_labels
from pymc_im.prediction.new_data import NewData, lengths_of
from pymc_im.prediction.uses import Uses, containers, old_value, outcome_holders


def read_new_data(
    model: Any, roles: Roles, data: Any, coords: Any, new: Collection[Variable]
) -> NewData:
    """The latents in `new` have room for groups that were not seen."""
    given = {} if data is None else by_name(data, "`data`")
    if not isinstance(data, Mapping) or isinstance(data, xr.Dataset):
        # A table may well have other columns too.
        known = {v.name for v in containers(model)}
        given = {name: x for name, x in given.items() if name in known} or given
    tables = {(v := _container(model, name)): _shaped(model, v, x) for name, x in given.items()}
    reader = _Reader(model, roles, bool(new))
    reader.take_labels(tables, {} if coords is None else by_name(coords, "`coords`"))
    values = {variable: reader.values(variable, table) for variable, table in tables.items()}
    lengths = lengths_of(model, values, reader.labels)
    return NewData(model, values, reader.labels, lengths, reader.chosen)


@dataclass
class _Reader:
    """`labels` are new ones. Where fitted labels are only `chosen`, all keeps its fitted order."""

    model: Any
    roles: Roles
    has_new_groups: bool
    labels: dict[str, pd.Index] = field(default_factory=dict)
    chosen: dict[str, pd.Index] = field(default_factory=dict)
    rows: dict[Any, pd.Index] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.uses = Uses(self.model)
        self.owners = {
            dim: rv.name for rv in self.roles.parameters for dim in self._dims(rv) if dim
        }

    def _dims(self, variable: Variable) -> list[str]:
        return axis_names(self.model, variable.name, variable.type.ndim)

    def take_labels(self, tables: Mapping[Variable, Labelled], coords: Mapping[str, Any]) -> None:
        model = self.model
        stated = {dim: _checked_labels(model, dim, given) for dim, given in coords.items()}
        columns = {dim for v in containers(model) for dim in self._dims(v)[1:]}
        for variable, table in tables.items():
            dim, own = [*self._dims(variable), ""][0], [*table.labels, None][0]
            if own is not None and dim and dim not in self.owners and dim == own.name:
                stated.setdefault(dim, own)
        for dim, labels in stated.items():
            old = model_labels(model, dim)
            is_known = old is not None and old.is_unique and labels.isin(old).all()
            is_shuffled = is_known and dim in columns and len(labels) == len(old)  # type: ignore[arg-type]
            if is_known and (dim in self.owners or is_shuffled or not tables):
                self.chosen[dim] = labels
            elif dim in self.owners and old is not None and not labels.equals(old):
                raise ValueError(
                    f"`coords` gives {dim} the label {listed(map(str, labels.difference(old)))}, "
                    f"but the parameter {self.owners[dim]} is fitted for {listed(map(str, old))} "
                    "alone. Choose from those; only a random effect has groups not yet seen."
                )
            else:
                self.labels[dim] = labels

    def values(self, variable: Variable, table: Labelled) -> Array:
        for axis, dim in enumerate(self._dims(variable)):
            table = self._ordered(table, axis, dim)
        name, old = variable.name, old_value(variable)
        if variable in outcome_holders(self.model):
            return (
                np.zeros(table.values.shape, old.dtype)
                if table.are_names
                else np.nan_to_num(table.numbers()).astype(old.dtype)
            )
        if pd.isna(table.values).any():
            raise ValueError(f"`data` gives {name} missing values. Leave those rows out.")
        value = self._codes(variable, table)
        if np.isinf(value).any() and not (np.isinf(old).any() or self.uses.is_limit(variable)):
            raise ValueError(f"`data` gives {name} infinite values. Leave those rows out.")
        if old.dtype.kind == "b" and np.isin(value, [0, 1]).all():
            return value.astype(bool)
        # Whole numbers in the fitted data do not make an input whole, and their powers overflow.
        is_whole = old.dtype.kind in "iu" and np.all(value % 1 == 0)
        return value.astype(np.int64) if is_whole and self.uses.needs_integers(variable) else value

    def _ordered(self, table: Labelled, axis: int, dim: str) -> Labelled:
        own, length = table.labels[axis], table.values.shape[axis]
        if dim in self.chosen and own is None and len(self.chosen[dim]) == length:
            table = table.with_labels(axis, self.chosen[dim])
        if dim not in self.labels and (axis or dim in self.owners or dim in self.chosen):
            return table.ordered(axis, model_labels(self.model, dim), dim)
        if own is None:
            return table
        if dim in self.labels and (axis or set(own) == set(self.labels[dim])):
            return table.ordered(axis, self.labels[dim], dim)
        # The rows of all inputs follow those of the first that has labels.
        first = self.rows.setdefault(dim or length, own)
        return table.ordered(axis, first, dim or "its rows") if set(own) == set(first) else table

    def _codes(self, variable: Variable, table: Labelled) -> Array:
        """Return numbers; for an index, the fitted places of the groups that it names."""
        name, choosing = variable.name, self.uses.choosing(variable)
        if choosing is None:
            return table.numbers()
        dim = choosing.dim
        groups = self.labels.get(dim, model_labels(self.model, dim))
        if groups is None or not table.are_names:
            codes = table.numbers()
            if codes.min() < 0 <= old_value(variable).min():
                raise ValueError(
                    f"`data` gives the index {name} the code {codes.min():g}, which pandas uses "
                    "for a level that is missing or was not seen, and which would stand for the "
                    "last group. Give the levels by name, or leave those rows out."
                )
            if dim not in self.chosen or codes.max() >= len(self.chosen[dim]):
                return codes
            table = replace(table, values=self.chosen[dim].to_numpy()[codes.astype(int)])
        assert groups is not None
        names = pd.Index(table.values.ravel())
        unseen = names.difference(groups, sort=False)
        if len(unseen) and not self.has_new_groups:
            latents = [str(rv.name) for rv in self.roles.latent if dim in self._dims(rv)]
            raise ValueError(
                f"`data` gives {name} the level {listed(map(str, unseen))}, which is not among "
                f"the fitted {listed(map(str, groups))}. Choose from those"
                + (f", or for a group not yet seen, pass new={latents!r}." if latents else ".")
            )
        return groups.append(unseen).get_indexer(names).reshape(table.values.shape).astype(float)


def suggestion(name: Any, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), known := list(known), 1)
    choices = f"Choose from {listed(known)}." if known else "It has none."
    return f"Did you mean {close[0]!r}? {choices}" if close else choices


def _checked_labels(model: Any, dim: str, given: Any) -> pd.Index:
    if dim not in model.dim_lengths:
        raise KeyError(
            f"`coords` names {dim!r}, which is no dimension of the model. "
            f"{suggestion(dim, model.dim_lengths)}"
        )
    if np.ndim(given) == 0 or not len(given):
        raise ValueError(f"`coords` must give {dim} a list of labels, not {given!r}.")
    labels = pd.Index(
        given.to_numpy() if isinstance(given, xr.DataArray) else list(given), tupleize_cols=False
    )
    if isinstance(model_labels(model, dim), pd.DatetimeIndex) and labels.inferred_type in (
        "string",
        "date",
    ):
        return pd.DatetimeIndex(labels)
    return labels


def _container(model: Any, name: Any) -> Variable:
    known = {str(v.name): v for v in containers(model)}
    if name in known:
        return known[name]
    if name in model.dim_lengths:
        raise KeyError(f"`data` names the dimension {name!r}. Pass its labels in `coords`.")
    if not known:
        raise KeyError(
            f"`data` names {name!r}, but the model has no pm.Data. Build it again with its inputs "
            f"wrapped, as in pm.Data({name!r}, values). There is no need to fit again."
        )
    raise KeyError(f"`data` names {name!r}, which is no pm.Data here. {suggestion(name, known)}")


def _shaped(model: Any, variable: Variable, given: Any) -> Labelled:
    name, old = str(variable.name), old_value(variable)
    table = Labelled.read(name, given).ending_with(axis_names(model, name, old.ndim))
    if table.values.ndim == 0 and old.ndim == 1:
        table = replace(table, values=table.values[None], labels=(None,), dims=("",))
    if table.values.ndim != old.ndim or not table.values.size:
        wanted = ", ".join(["rows", *map(str, old.shape[1:])][: old.ndim])
        raise ValueError(
            f"`data` gives {name} the shape {table.values.shape}, and it was fitted with "
            f"{old.shape}. Give it the shape ({wanted}{',' * (old.ndim == 1)})."
        )
    return table
