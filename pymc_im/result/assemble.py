"""Put a fit's groups together in the container that `pm.sample` returns."""

import datetime
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.compiler.shapes import shape_of
from pymc_im.result.containers import OLD_ARVIZ, container, group, labelled
from pymc_im.upstream.private import find_constants

NOT_A_POSTERIOR = (
    "Not a posterior: independent draws from the approximation of a possibilistic inferential "
    "model. No prior was used. Read calibrated intervals with pymc_im.summary."
)
NO_GUARANTEE = (
    "Latent: drawn given each draw of the parameters and the data; if continuous, from a normal "
    "approximation. These draws carry no IM guarantee."
)


def assemble(
    model: Any,
    draws: Mapping[str, Array],
    conditional: Sequence[str],
    mle: Mapping[str, Array],
    observed: Mapping[str, Array],
    groups: Mapping[str, xr.Dataset],
    idata_kwargs: Mapping[str, Any],
) -> Any:
    """Return the result. Each array in `draws` starts with the chain and draw axes."""
    coords = {**model.coords, **(idata_kwargs.get("coords") or {})}
    dims = {**model.named_vars_to_dims, **(idata_kwargs.get("dims") or {})}
    chains, length = next(iter(draws.values())).shape[:2]
    posterior = labelled(
        draws, {"chain": np.arange(chains), "draw": np.arange(length)}, dims, coords
    )
    posterior.attrs = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc_im",
        "inference_library_version": version("pymc_im"),
        "description": NOT_A_POSTERIOR,
    }
    for name in conditional:
        posterior[name].attrs["description"] = NO_GUARANTEE
    # ArviZ 0.23 gives a scalar observation an axis.
    observed = {name: np.array(value, ndmin=int(OLD_ARVIZ)) for name, value in observed.items()}
    constants = {name: np.array(value) for name, value in find_constants(model).items()}
    plain = {"mle": mle, "observed_data": observed, "constant_data": constants}
    datasets = {
        name: labelled(values, {}, dims, coords) for name, values in plain.items() if values
    }
    for key in ("log_likelihood", "log_prior"):
        if wanted := idata_kwargs.get(key):
            datasets[key] = _log_densities(model, posterior, key, wanted)
    return container({"posterior": posterior, **datasets, **groups})


def _log_densities(model: Any, posterior: xr.Dataset, key: str, wanted: Any) -> xr.Dataset:
    """PyMC asks for every free variable, also those on which no term of the data depends."""
    absent = [rv for rv in model.free_RVs if rv.name not in posterior]
    leading = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    sizes = tuple(map(len, leading.values()))
    blanks = {rv.name: np.zeros(sizes + shape_of(rv), rv.type.dtype) for rv in absent}
    idata = container({"posterior": posterior.assign(labelled(blanks, leading, {}, {}))})
    compute = pm.compute_log_likelihood if key == "log_likelihood" else pm.stats.compute_log_prior
    if wanted is True:
        known = model.observed_RVs if key == "log_likelihood" else model.free_RVs
        wanted = [rv.name for rv in known if rv not in absent]
    found = group(compute(idata, var_names=wanted, model=model, progressbar=False), key)
    assert found is not None
    return found
