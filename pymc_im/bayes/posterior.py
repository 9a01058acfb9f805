"""Read features and hypotheses from the draws of `pm.sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.errors import listed
from pymc_im.expressions.hypotheses import require_hypothesis
from pymc_im.model.space import Space
from pymc_im.result.containers import group
from pymc_im.result.saved import Saved, StoredMarginal

SINGLE_PRECISION = 1e-6  # the relative error with which a sampler may have stored the data


def posterior_of(saved: Saved, bayes: Any) -> xr.Dataset:
    """Return the posterior draws, after checking that they are for the data of the IM."""
    posterior = group(bayes, "posterior")
    if posterior is None or group(bayes, "im") is not None:
        raise TypeError("`bayes` must be a result of pm.sample(), with a `posterior` group.")
    for name in ("observed_data", "constant_data"):
        ours, theirs = group(saved.idata, name), group(bayes, name)
        if ours is None or theirs is None:
            continue
        for key in set(ours.data_vars) & set(theirs.data_vars):
            first, second = (np.ravel(data[key]).astype(float) for data in (ours, theirs))
            if first.shape != second.shape or not np.allclose(
                first, second, SINGLE_PRECISION, 0, True
            ):
                raise ValueError(
                    f"The IM and the posterior were fitted to different values of {key}. Fit both "
                    "to the same data."
                )
    return posterior


def flat_draws(posterior: xr.Dataset, name: str) -> Array:
    """Return a variable's draws from all chains along one leading axis."""
    if name not in posterior:
        raise ValueError(
            f"The posterior has no {name}; it has {listed(map(str, posterior.data_vars))}. Sample "
            "the model that the IM was fitted to, and keep that variable."
        )
    draws = posterior[name].transpose("chain", "draw", ...).to_numpy()
    return draws.reshape(-1, *draws.shape[2:])


def element_draws(posterior: xr.Dataset, entry: StoredMarginal) -> Array:
    draws = flat_draws(posterior, entry.variable)
    return draws.reshape(len(draws), -1)[:, entry.index]


def coordinates_of(posterior: xr.Dataset, space: Space) -> Array:
    point = {block.name: flat_draws(posterior, block.name) for block in space.blocks}
    has_shapes = all(point[block.name].shape[1:] == block.shape for block in space.blocks)
    z = space.whole.coordinates(point) if has_shapes else None
    if z is None or np.isnan(z).any():
        raise ValueError(
            f"The posterior's draws of {listed(point)} have other shapes or supports than this "
            "model's. Sample the model that the IM was fitted to."
        )
    return z


def equal_tailed(draws: Array, alpha: float) -> Array:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


def checked_hypotheses(hypotheses: Any) -> dict[Any, Any]:
    if not isinstance(hypotheses, Mapping):
        raise TypeError('`hypotheses` must be a dict of names and hypotheses: {"b > 0": b > 0}.')
    for hypothesis in hypotheses.values():
        require_hypothesis(hypothesis)
    return dict(hypotheses)
