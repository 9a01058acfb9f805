"""Notice fractional values that PyMC rounds away when it stores a discrete outcome.

PyMC casts observed data to integers while the model is built, and keeps no copy of the
original. So this wraps that step, to take a note. The step itself runs unchanged.
"""

import functools
import weakref
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

_fractions: "weakref.WeakKeyDictionary[Variable, float]" = weakref.WeakKeyDictionary()


def first_fraction(data: Any) -> float | None:
    values = np.ma.compressed(data) if isinstance(data, np.ndarray) else np.empty(0)
    if values.dtype.kind != "f":
        return None
    fractions = values[np.isfinite(values) & (values != np.trunc(values))]
    return float(fractions[0]) if fractions.size else None


def rounded_away(rv: Variable) -> float | None:
    """Return a fractional value that was among the data given for `rv`."""
    return _fractions.get(rv)


def watch_observed_data() -> None:
    original = pm.Model.make_obs_var

    @functools.wraps(original)
    def make_obs_var(self: Any, rv_var: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        result = original(self, rv_var, data, *args, **kwargs)
        fraction = first_fraction(data) if rv_var.dtype.startswith(("int", "uint")) else None
        if fraction is not None:
            _fractions[self.observed_RVs[-1]] = fraction
        return result

    pm.Model.make_obs_var = make_obs_var
