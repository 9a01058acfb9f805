"""Fill in what a result of an earlier format lacks. No other file asks which format it has."""

import json
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import xarray as xr

from pymc_im.engine.observed.redundancy import Pins
from pymc_im.likelihoods.adjustments import Adjustments
from pymc_im.model.markers import Declared


def upgraded_im(im: xr.Dataset) -> xr.Dataset:
    # Format 1 took all positions from the estimate, and format 2 kept no sizes.
    missing: dict[str, Any] = {"law_peaks": 1}
    if "law_nugget" in im:
        missing["law_sizes"] = np.nan * im["law_nugget"]
    defaults = {"rugged": 0, "unbounded": 0, "controls": 0, "optimism": np.inf, "latent": "[]"}
    im = im.assign({name: value for name, value in missing.items() if name not in im})
    return im.assign_attrs(defaults | im.attrs)


def upgraded_contour(contour: xr.Dataset) -> xr.Dataset:
    """Doubts came with format 2, errors with 3 and runs with 5. Tails, from 4, stay absent."""
    heights = contour["contour"]
    missing = {
        "doubtful": 0 * heights,
        "mc_error": np.nan * heights,
        "runs": 0 * contour["element"],
    }
    return contour.assign({name: value for name, value in missing.items() if name not in contour})


def adjustments_of(attrs: Mapping[str, Any]) -> Adjustments:
    """Return how the model was read, so that the likelihood is again the one that was fitted."""
    fields = json.loads(attrs.get("pins", "{}").replace("twins", "equivalents"))
    kinds = {"indices": int, "followers": int}
    arrays = {k: None if x is None else np.array(x, kinds.get(k)) for k, x in fields.items()}
    pins = Pins(**cast(Any, arrays)) if arrays else None
    roles = (frozenset(json.loads(attrs[key])) for key in ("latent", "parameters"))
    version = int(attrs["format_version"])
    earlier = Declared(*roles) if version < 5 else None
    mismatch, cap = str(attrs.get("evaluator_mismatch", "")), int(attrs.get("latent_cap", 0))
    return Adjustments(mismatch, cap, pins, earlier, bool(attrs.get("latent_grid")), version < 7)
