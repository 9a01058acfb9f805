"""The one way in for a user's values: pandas, Polars, xarray, dicts, lists and arrays.

What has labels is matched by label. A position counts only where there are none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.errors import listed


@dataclass(frozen=True)
class Labelled:
    """Values for the variable `name`. Each axis may have `labels`, and a name in `dims`.

    If they `are_names`, they are categories and no numbers, whatever their type.
    """

    name: str
    values: Array
    labels: tuple[pd.Index | None, ...]
    dims: tuple[str, ...]
    are_names: bool

    @classmethod
    def read(cls, name: str, given: Any) -> "Labelled":
        given = pd.Series(given) if isinstance(given, Mapping) else given
        try:
            values = _array(given)
        except ValueError as error:
            raise ValueError(f"The values of {name} must form one array ({error}).") from error
        axes: list[Any] = [None] * values.ndim
        if isinstance(given, xr.DataArray):
            labels = tuple(given.indexes.get(dim) for dim in given.dims)
            return cls(name, values, labels, tuple(map(str, given.dims)), _are_names(given, values))
        if isinstance(given, pd.Series | pd.DataFrame):
            axes = [None if _is_default(axis) else axis for axis in given.axes]
        elif values.ndim == 2 and hasattr(given, "columns"):
            axes[1] = pd.Index(given.columns)
        return cls(name, values, tuple(axes), ("",) * values.ndim, _are_names(given, values))

    def ending_with(self, dims: Sequence[str]) -> "Labelled":
        """Put the axes with these names last, in this order, if all are there."""
        if not all(dims) or not set(dims) <= set(self.dims):
            return self
        order = [k for k, dim in enumerate(self.dims) if dim not in dims]
        return self.transposed([*order, *map(self.dims.index, dims)])

    def transposed(self, order: Sequence[int]) -> "Labelled":
        labels, dims = tuple(self.labels[k] for k in order), tuple(self.dims[k] for k in order)
        return replace(self, values=self.values.transpose(order), labels=labels, dims=dims)

    def with_labels(self, axis: int, labels: pd.Index | None) -> "Labelled":
        axis %= self.values.ndim
        return replace(self, labels=(*self.labels[:axis], labels, *self.labels[axis + 1 :]))

    def ordered(self, axis: int, wanted: pd.Index | None, dim: str) -> "Labelled":
        """Put one axis in the order of the `wanted` labels, if both have labels."""
        own = self.labels[axis]
        if own is None or wanted is None or own.equals(wanted):
            return self
        if own.inferred_type == "string" and own.is_unique:
            # A table's columns are often text, whatever they stand for.
            wanted = wanted.map(str)
        faults = {
            "lacks": wanted.difference(own, sort=False),
            "has the unknown": own.difference(wanted, sort=False),
            "repeats": own[own.duplicated()].append(wanted[wanted.duplicated()]).unique(),
        }
        if said := [f"{how} {listed(map(str, x))}" for how, x in faults.items() if len(x)]:
            raise ValueError(
                f"Along {dim}, {self.name} {' and '.join(said)}. Give it the labels "
                f"{listed(map(str, wanted))}, in any order, or a plain array in that order."
            )
        values = self.values.take(own.get_indexer(wanted), axis)
        return replace(self, values=values).with_labels(axis, wanted)

    def numbers(self) -> Array:
        """Return floats, with NaN for what is missing."""
        values, flat = self.values, self.values.ravel()
        kind = pd.api.types.infer_dtype(flat, skipna=True)
        if kind.startswith(("date", "time", "period")):
            raise TypeError(
                f"{self.name} takes numbers, and was given dates or times. Convert them as for the "
                "fit, such as to days since the same origin."
            )
        try:
            if kind in ("string", "complex"):
                raise ValueError(f"it has {flat[0]!r}")
            return np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{self.name} must be given numbers, coded as they were for the fit ({error})."
            ) from error


def by_name(given: Any, what: str) -> dict[Any, Any]:
    """Return the entries of a dict or a Series, or the columns of a table or a Dataset."""
    if hasattr(given, "keys"):
        return {getattr(key, "name", key): given[key] for key in given.keys()}  # noqa: SIM118 (not all are dicts)
    if hasattr(given, "columns"):
        return {key: given[key] for key in given.columns}
    raise TypeError(f"{what} must be a dict by name, or a table, not {given!r}.")


def axis_names(model: Any, name: str | None, ndim: int) -> list[str]:
    """Name each axis of a variable; with an empty name, if the model does not."""
    dims = model.named_vars_to_dims.get(name) or ()
    return [dim or "" for dim in dims] + [""] * (ndim - len(dims))


def model_labels(model: Any, dim: str) -> pd.Index | None:
    labels = model.coords.get(dim)
    return None if labels is None else pd.Index(labels, tupleize_cols=False)


def in_model_order(model: Any, name: str, given: Any, ndim: int) -> Labelled:
    """Read values of a variable with `ndim` axes, which follow any batch axes."""
    dims = axis_names(model, name, ndim)
    found = Labelled.read(name, given).ending_with(dims)
    for axis, dim in zip(range(-1, -found.values.ndim - 1, -1), dims[::-1], strict=False):
        found = found.ordered(axis, model_labels(model, dim), dim)
    return found


def _array(given: Any) -> Array:
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.filled(given.astype(float), np.nan)
    return np.array(given.to_numpy() if hasattr(given, "to_numpy") else given)


def _is_default(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis)))


def _are_names(given: Any, values: Array) -> bool:
    is_text = pd.api.types.infer_dtype(values.ravel(), skipna=True) == "string"
    return is_text or isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
