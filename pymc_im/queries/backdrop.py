"""Give a prediction what its plot needs: the new inputs, and the fitted data on its own scale.

The fitted data go in the attrs, since a further dimension would spoil `to_dataframe`.
"""

import numpy as np
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import depends_on
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.model.observations import with_gaps
from pymc_im.prediction.new_data import NewData
from pymc_im.prediction.uses import containers, old_value, outcome_holders
from pymc_im.queries.fitted import Fitted
from pymc_im.result.containers import labelled

OBSERVED = "observed"
NEAR = 0.1  # a curve goes through the data if a typical row's mean is this share of its range away
DRAWS = 20, 200  # for that mean: the least, for large data, and the most
MOST_POINTS = 5000  # a plot can show no more, and netCDF holds no larger attribute


def with_backdrop(prediction: xr.Dataset, fitted: Fitted, name: str, given: NewData) -> xr.Dataset:
    if prediction["estimate"].ndim != 1:
        return prediction
    (dim,), model = prediction["estimate"].dims, given.model
    held = [v for v in containers(model) if v not in outcome_holders(model)]
    used = [v for v in held if v in given.values] or depends_on([model[name]], held, False)
    inputs = {v: np.array(given.values.get(v, old_value(v))).squeeze() for v in used}
    inputs = {
        v: x.ravel() for v, x in inputs.items() if x.ndim < 2 and x.size == prediction.sizes[dim]
    }
    new = {v.name: (dim, x) for v, x in inputs.items() if v.name not in prediction.variables}
    prediction, observed = prediction.assign_coords(new), _on_scale_of(name, fitted)
    if observed is None or observed.ndim != 1:
        return prediction
    columns = {OBSERVED: observed, **{f"{OBSERVED}_{v.name}": old_value(v).ravel() for v in inputs}}
    if model.coords.get(dim) is not None and dim in given.labels or not given.replacements:
        labels = labelled({name: observed}, {}, model.named_vars_to_dims, model.coords).get(dim)
        if labels is not None:
            is_time = labels.dtype.kind == "M"
            columns[f"{OBSERVED}_{dim}"] = (
                np.array(labels, "M8[ns]").astype(int) if is_time else np.array(labels)
            )
    columns = {
        k: x for k, x in columns.items() if x.shape == observed.shape and x.dtype.kind in "biuf"
    }
    return prediction.assign_attrs(
        {k: 1 * x[:: -(-len(x) // MOST_POINTS)] for k, x in columns.items()}
    )


def _on_scale_of(name: str, fitted: Fitted) -> Array | None:
    """Return the outcome, or its share of the trials, if the variable is or describes that."""
    linked, variable = fitted.linked, fitted.features.model[name]
    values, compiled = linked.observed_values, linked.compiled
    if gapped := with_gaps(fitted.features.model, name):
        whole = np.full(gapped.seen.shape, np.nan)
        whole[gapped.seen] = values[gapped.part].ravel()
        return whole
    if variable in values or len(values) != 1:
        return values.get(variable)
    ((outcome, observed),) = values.items()
    if observed.ndim != 1 or depends_on([variable], compiled.roles.unused):
        return None
    trials = [v for v in outcome.owner.inputs[2:] if getattr(v, "dtype", "").startswith("int")]
    simulator = linked.sampler_of(compiled.drawing([outcome, variable, *trials]))
    z = fitted.estimate.z
    size = int(np.clip(BATCH_NUMBERS // len(observed), *DRAWS))
    try:
        raw, (curve, *divisors) = linked.simulator.together(
            simulator, z, size, np.random.default_rng(0)
        )
    except SimulationError:
        return None
    for divisor in (np.ones((1, 1)), *divisors) if curve.shape == raw[0].shape else ():
        gaps = raw[0] / divisor.reshape(len(divisor), -1) - curve
        if np.median(np.abs(gaps.mean(axis=0)) / np.ptp(gaps, axis=0)) < NEAR:
            return observed / divisor[0]
    return None
