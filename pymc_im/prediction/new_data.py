"""New values for a model's data and coords, which are never set in the model itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import typed_like
from pymc_im.compiler.program import evaluate
from pymc_im.model.user_data import axis_names, model_labels
from pymc_im.prediction.steps import steps_through
from pymc_im.prediction.uses import old_value, outcome_holders


@dataclass(frozen=True)
class NewData:
    """`values` by `pm.Data` variable; `labels` and `lengths` by the dimensions that they give.

    Of a dimension's labels, new or fitted, the result may hold only some that are `chosen`.
    """

    model: Any
    values: dict[Variable, Array] = field(default_factory=dict)
    labels: dict[str, pd.Index] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)
    chosen: dict[str, pd.Index] = field(default_factory=dict)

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
        lengths = lengths_of(self.model, values, {}) | grown
        return replace(self, values=values, labels={}, lengths=lengths)

    def without_gaps(self) -> "NewData":
        """Return the same for a series, with every step up to those that are asked for."""
        labels, chosen = dict(self.labels), dict(self.chosen)
        for dim, own in self.labels.items():
            if (old := self.old_labels(dim)) is None:
                continue
            past = 0 if dim in self.relabelled else len(old)
            if len(own) == past:
                continue
            every, steps = steps_through(dim, old, own[past:])
            if np.array_equal(steps, np.arange(len(steps))):
                continue
            if self.values:
                raise ValueError(
                    f"The labels of {dim} skip steps of the series or are out of order, and the "
                    "data for each step are needed. Give `coords` and `data` for every step after "
                    f"{old[-1]}, in order."
                )
            labels[dim], chosen[dim] = own[:past].astype(object).append(every), own
        return replace(
            self, labels=labels, lengths=lengths_of(self.model, self.values, labels), chosen=chosen
        )

    def dims(self, variable: Variable) -> list[str]:
        return axis_names(self.model, variable.name, variable.type.ndim)

    def old_labels(self, dim: str) -> pd.Index | None:
        return model_labels(self.model, dim)

    def _old_length(self, dim: str) -> int:
        return int(evaluate(pt.as_tensor(self.model.dim_lengths[dim]))[0])


def begins_with(new: Array, old: Array) -> bool:
    return new.size > old.size and np.array_equal(new[tuple(map(slice, old.shape))], old)


def lengths_of(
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
