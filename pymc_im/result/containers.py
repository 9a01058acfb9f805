"""ArviZ's two containers: `InferenceData` under PyMC 5 and `xarray.DataTree` under PyMC 6."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_im.errors import ModelError, listed

OLD_ARVIZ = int(pm.__version__.split(".")[0]) < 6


def group(idata: Any, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    is_inference_data = hasattr(idata, "groups") and hasattr(idata, "extend")
    return getattr(idata, name, None) if is_inference_data else None


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the groups in the container that the installed PyMC's `sample` returns."""
    if not OLD_ARVIZ:
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def dimension_concerns(dims: Mapping[str, Any]) -> Iterator[str]:
    """Refuse, or warn of, a dimension whose name the container or its file cannot hold."""
    slashed = [str(dim) for own in dims.values() for dim in own or () if "/" in str(dim)]
    if not slashed:
        return
    fault = f"The dimension {listed(slashed)} has a slash in its name"
    remedy = f"Rename it, as to {slashed[0].replace('/', '_per_')!r}."
    if not OLD_ARVIZ:
        raise ModelError(f"{fault}, which ArviZ's container cannot hold. {remedy}")
    yield f"{fault}, so the result cannot be saved. {remedy}"


def labelled(
    values: Mapping[str, np.ndarray],
    leading: Mapping[str, Any],
    dims: Mapping[str, Any],
    coords: Mapping[str, Any],
) -> xr.Dataset:
    """Build a dataset with the model's dims and coords, and ArviZ's defaults where it has none."""
    variables, indexes = {}, {dim: (dim, labels) for dim, labels in leading.items()}
    for name, value in values.items():
        shape, declared = value.shape[len(leading) :], list(dims.get(name) or ())
        own = [
            (declared[i] if i < len(declared) else None) or f"{name}_dim_{i}"
            for i in range(len(shape))
        ]
        for axis, (dim, length) in enumerate(zip(own, shape, strict=True)):
            if dim in own[:axis] or dim in indexes and len(indexes[dim][1]) != length:
                own[axis] = dim = f"{name}_dim_{axis}"
            given = coords.get(dim)
            indexes[dim] = _index(
                dim, given if given is not None and len(given) == length else np.arange(length)
            )
        variables[name] = ([*leading, *own], value)
    return xr.Dataset(variables, indexes)


def _index(dim: str, labels: Any) -> Any:
    index = pd.Index(labels, tupleize_cols=False)
    if getattr(index, "tz", None) is not None:
        # netCDF has no time zones.
        zones = {"time_zone": "UTC", "original_time_zone": str(index.tz)}
        return dim, index.tz_convert(None).to_numpy(), zones
    plain = index.dtype.kind in "biufmM"
    return dim, index.to_numpy() if plain else np.array([str(label) for label in index])
