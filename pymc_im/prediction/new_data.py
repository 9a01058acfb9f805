"""New values for a model's data and coords, checked as `pm.set_data` would, but never set."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import typed_like
from pymc_im.compiler.program import evaluate
from pymc_im.errors import listed


@dataclass(frozen=True)
class NewData:
    """`values` by `pm.Data` variable; `labels` and `lengths` by the dimensions that they give."""

    model: Any
    values: dict[Variable, Array]
    labels: dict[str, pd.Index]
    lengths: dict[str, int]

    @classmethod
    def checked(cls, model: Any, data: Any = None, coords: Any = None) -> "NewData":
        values, labels = {}, {}
        for name, value in _mapping("data", data).items():
            variable = _container(model, name)
            values[variable] = _checked(variable, value, variable in outcome_holders(model))
        for dim, given in _mapping("coords", coords).items():
            if dim not in model.dim_lengths:
                raise KeyError(
                    f"`coords` names {dim!r}, which is no dimension of the model. "
                    f"{suggestion(dim, model.dim_lengths)}"
                )
            if np.ndim(given) == 0 or not len(given):
                raise ValueError(f"`coords` must give {dim} a list of labels, not {given!r}.")
            labels[dim] = pd.Index(given, tupleize_cols=False)
        return cls(model, values, labels, _lengths(model, values, labels))

    @cached_property
    def changed(self) -> dict[Variable, Array]:
        return {v: x for v, x in self.values.items() if not np.array_equal(x, old_value(v))}

    @cached_property
    def resized(self) -> dict[str, int]:
        return {dim: n for dim, n in self.lengths.items() if n != self._old_length(dim)}

    @property
    def relabelled(self) -> list[str]:
        """The dimensions whose new labels do not begin with the fitted ones."""
        return [
            dim
            for dim, labels in self.labels.items()
            if (old := self.old_labels(dim)) is not None and not labels[: len(old)].equals(old)
        ]

    @property
    def extends(self) -> bool:
        """Whether anything is given as the fitted values and then some more."""
        labelled = [d for d in self.resized if d in self.labels and self.old_labels(d) is not None]
        has_more_labels = any(dim not in self.relabelled for dim in labelled)
        return has_more_labels or any(begins_with(x, old_value(v)) for v, x in self.changed.items())

    @cached_property
    def replacements(self) -> dict[Variable, Any]:
        model, values = self.model, dict(self.changed)
        for holder in outcome_holders(model):
            old = old_value(holder)
            own = zip(self.dims(holder), old.shape, strict=True)
            shape = tuple(self.resized.get(dim, length) for dim, length in own)
            if holder not in values and shape != old.shape:
                values[holder] = np.zeros(shape, old.dtype)
        lengths = {model.dim_lengths[d]: pt.constant(np.int64(n)) for d, n in self.resized.items()}
        return {**lengths, **{v: typed_like(v, pt.constant(x)) for v, x in values.items()}}

    def appended(self) -> "NewData":
        """Return the fitted values followed by the new ones."""
        values = {}
        for variable, new in self.values.items():
            old = old_value(variable)
            differing = [k for k in range(new.ndim) if new.shape[k] != old.shape[k]]
            named = [k for k, dim in enumerate(self.dims(variable)) if dim in self.labels]
            axis = [*differing, *named, 0][0]
            values[variable] = np.concatenate([old, new], axis) if new.ndim else new
        grown = {
            d: self._old_length(d) + self.lengths[d] for d in (*self.resized, *self.relabelled)
        }
        lengths = _lengths(self.model, values, {}) | grown
        return replace(self, values=values, labels={}, lengths=lengths)

    def dims(self, variable: Variable) -> list[str]:
        """Name each axis; with an empty name, if the model does not."""
        dims = self.model.named_vars_to_dims.get(variable.name) or ()
        return [dim or "" for dim in dims] + [""] * (variable.type.ndim - len(dims))

    def old_labels(self, dim: str) -> pd.Index | None:
        labels = self.model.coords.get(dim)
        return None if labels is None else pd.Index(labels, tupleize_cols=False)

    def _old_length(self, dim: str) -> int:
        return int(evaluate(pt.as_tensor(self.model.dim_lengths[dim]))[0])


def containers(model: Any) -> list[Variable]:
    return [v for v in model.named_vars.values() if isinstance(v, SharedVariable)]


def outcome_holders(model: Any) -> dict[Variable, Variable]:
    """Map each `pm.Data` that holds observed values to its observed variable."""
    holders, known = {}, containers(model)
    for rv in model.observed_RVs:
        value = model.rvs_to_values.get(rv, rv)
        while value.owner is not None and len(value.owner.inputs) == 1:
            value = value.owner.inputs[0]
        if value in known:
            holders[value] = rv
    return holders


def old_value(variable: Any) -> Array:
    return variable.get_value(borrow=True)


def begins_with(new: Array, old: Array) -> bool:
    return new.size > old.size and np.array_equal(new[tuple(map(slice, old.shape))], old)


def suggestion(name: Any, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), known := list(known), 1)
    choices = f"Choose from {listed(known)}." if known else "It has none."
    return f"Did you mean {close[0]!r}? {choices}" if close else choices


def _mapping(name: str, given: Any) -> Mapping[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.DataFrame):
        raise TypeError(f"`{name}` must be a dict by name, as for pm.set_data, not {given!r}.")
    return {getattr(key, "name", key): value for key, value in given.items()}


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


def _checked(variable: Variable, given: Any, is_outcome: bool) -> Array:
    name, old = variable.name, old_value(variable)
    try:
        value = np.array(np.ma.filled(np.ma.asarray(given, float), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`data` must give {name} numbers, coded as they were for the fit ({error})."
        ) from error
    value = value[None] if value.ndim == 0 and old.ndim == 1 else value
    if value.ndim != old.ndim or not value.size:
        wanted = ", ".join(["rows", *map(str, old.shape[1:])][: old.ndim])
        raise ValueError(
            f"`data` gives {name} the shape {value.shape}, and it was fitted with {old.shape}. "
            f"Give it the shape ({wanted}{',' * (old.ndim == 1)})."
        )
    if is_outcome:
        return np.nan_to_num(value).astype(old.dtype)
    if np.isnan(value).any():
        raise ValueError(f"`data` gives {name} missing values. Leave those rows out.")
    if old.dtype.kind != "f" and np.any(value != value.astype(old.dtype)):
        # Whole numbers in the fitted data need not mean that the input is an index.
        return value
    return value.astype(old.dtype)


def _lengths(
    model: Any, values: Mapping[Variable, Array], labels: Mapping[str, pd.Index]
) -> dict[str, int]:
    lengths = {dim: len(own) for dim, own in labels.items()}
    sources = dict.fromkeys(labels, "`coords`")
    for variable, value in values.items():
        dims = model.named_vars_to_dims.get(variable.name) or ()
        for dim, length in zip(dims, value.shape, strict=False):
            if dim is not None and lengths.setdefault(dim, length) != length:
                raise ValueError(
                    f"The dimension {dim} has length {lengths[dim]} in {sources[dim]}, but "
                    f"{length} in {variable.name}. Give both the same rows."
                )
            sources.setdefault(dim, str(variable.name))
    return lengths
