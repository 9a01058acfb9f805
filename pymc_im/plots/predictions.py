"""A prediction against one input, with the fitted data."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.errors import listed
from pymc_im.plots.style import IM_COLOUR, add_legend, axes_or_new, text
from pymc_im.queries.backdrop import OBSERVED

FEWEST_FOR_A_BAND = 6  # fewer rows are drawn apart, since a band would suggest values between
DATA_COLOUR = "0.25"


def plot_prediction(prediction: xr.Dataset, x: Any = None, *, ax: Any = None) -> Any:
    """Plot the estimate and the calibrated intervals of `predict`.

    The fitted data are shown too, if they are on the prediction's scale and `x` is known for them.
    An end that the data do not bound runs to the edge of the plot.

    Parameters
    ----------
    prediction : xarray.Dataset
        A result of `predict`, with one dimension.
    x : array or str, optional
        A value for each row, or the name of a coordinate or of an entry of `data`. By default, the
        only entry of `data`, or else the dimension.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(prediction, xr.Dataset) or "estimate" not in prediction:
        raise TypeError("The first argument must be a result of pim.predict().")
    if prediction["estimate"].ndim > 1:
        raise ValueError(
            f"The prediction has the dimensions {listed(map(str, prediction.dims))}. Choose along "
            "all but one of them, with `.sel` or `.isel`."
        )
    prediction = prediction if prediction.dims else prediction.expand_dims("row")
    name, places = _places(prediction, x)
    is_text = places.dtype.kind not in "biufM"
    order = np.arange(len(places)) if is_text else np.argsort(places, kind="stable")
    places = np.array(list(map(text, places))) if is_text else places[order]
    table = np.array([prediction[key].to_numpy()[order] for key in ("estimate", "lower", "upper")])
    attrs, ax = prediction.attrs, axes_or_new(ax)
    inputs = attrs.get(f"{OBSERVED}_{name}")
    shown = np.r_[table.ravel(), [] if inputs is None else attrs[OBSERVED]]
    finite = shown[np.isfinite(shown)]
    margin = 0.1 * (np.ptp(finite) or 1.0)
    bottom, top = finite.min() - margin, finite.max() + margin
    estimate, lower, upper = np.clip(table, bottom, top)

    kind = "simultaneous " * int(attrs["simultaneous"])
    kind += f"{attrs['tails']} limit" if attrs["tails"] in ("lower", "upper") else "interval"
    style = {"color": IM_COLOUR, "label": f"{100 * attrs['ci_prob']:.4g}% {kind}"}
    is_unordered = is_text or name.startswith(f"{attrs['variable']}_dim_")
    if is_unordered or len(np.unique(places)) < max(len(places), FEWEST_FOR_A_BAND):
        ax.vlines(places, lower, upper, linewidth=2, **style)
        ax.plot(places, estimate, "o", color=IM_COLOUR, label="Estimate")
    else:
        ax.fill_between(places, lower, upper, alpha=0.25, linewidth=0, **style)
        ax.plot(places, estimate, color=IM_COLOUR, label="Estimate")
    if inputs is not None:
        inputs = np.asarray(inputs, "M8[ns]") if places.dtype.kind == "M" else inputs
        ax.plot(inputs, attrs[OBSERVED], ".", color=DATA_COLOUR, label="Data")
    if np.isinf(table).any():
        ax.set_ylim(bottom, top)
    if places.dtype.kind == "M":
        # Whole dates at every tick run into each other.
        ax.tick_params(axis="x", labelrotation=30)
    ax.set(xlabel=text(name), ylabel=text(attrs["variable"]))
    add_legend(ax)
    return ax


def _places(prediction: xr.Dataset, x: Any) -> tuple[str, Array]:
    """Return the name of `x`, if the prediction knows those values, and the values."""
    (dim,) = prediction["estimate"].dims
    known = {str(k): v.to_numpy() for k, v in prediction.coords.items() if v.ndim and k != dim}
    default = next(iter(known)) if len(known) == 1 else str(dim)
    known[str(dim)] = prediction[dim].to_numpy()
    if x is None or isinstance(x, str):
        if (name := x or default) not in known:
            raise KeyError(
                f"The prediction has no {x!r} for each row. Choose from {listed(known)}, or pass "
                "the values."
            )
        return name, known[name]
    values = np.asarray(x)
    if values.shape != prediction["estimate"].shape:
        raise ValueError(
            f"`x` must have a value for each of the {prediction['estimate'].size} rows, not the "
            f"shape {values.shape}."
        )
    return next((k for k, v in known.items() if np.array_equal(v, values)), ""), values
