"""The saved format: the `im` and `contour` groups, in both directions."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import TAILS, Marginal, StepMarginal
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.probing import probe_points
from pymc_im.engine.observed.profile import GRID_SIZE
from pymc_im.engine.observed.survey import Survey
from pymc_im.engine.replicates.maximiser import Strategy
from pymc_im.families.base import Family, State
from pymc_im.inference.fitting import Inference
from pymc_im.likelihoods.bootstrap import loss_state, restored
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.result.containers import group
from pymc_im.result.upgrade import upgraded_contour, upgraded_im
from pymc_im.settings import Settings

FORMAT_VERSION = 8
PROBES = 8  # points at which a query recognises the model by its log-likelihood
UNCALIBRATED = "large-sample (xi = 1): not calibrated by simulation"


def im_group(
    inference: Inference, linked: LinkedModel, settings: Settings, concerns: list[str]
) -> xr.Dataset:
    estimate, simulation = inference.estimate, inference.simulation
    chart, state = estimate.chart, loss_state(estimate.problem)
    maxima = estimate.survey.maxima
    probes = np.concatenate([estimate.mle[None], probe_points(estimate, PROBES - 1)])
    variables: State = {
        **inference.approximation.state,
        "max_log_likelihood": ((), estimate.max_log_likelihood / state.get("temperature", 1)),
        "refits": ((), simulation.refits),
        "failed_refits": ((), simulation.failed),
        "simulated_datasets": ((), simulation.replicates),
        "centre": (("coordinate",), estimate.mle),
        "whitening_axes": (("coordinate", "direction"), estimate.covariance_root),
        "runaway": (("coordinate",), estimate.infinite.astype(np.int8)),
        "rivals": (("rival", "coordinate"), estimate.lower_peaks),
        "twins": (("twin", "coordinate"), maxima.tied_peaks),
        "landmarks": (("landmark", "coordinate"), maxima.known_points.points),
        "chart_kind": (("coordinate",), chart.kind),
        "chart_rate": (("coordinate",), chart.rate),
        "chart_knees": (("edge", "coordinate"), chart.knees),
        "probe_points": (("probe", "coordinate"), probes),
        "probe_log_likelihood": (("probe",), estimate.surface.value(probes)),
    }
    for rv, censoring in linked.censoring.items():
        axis = (f"{rv.name}_censoring",)
        variables[f"{rv.name}_censoring_limit"] = axis, censoring.support
        variables[f"{rv.name}_censoring_mass"] = axis, censoring.mass
    # netCDF reads an axis of length zero as unlimited, so empty arrays are left out.
    return xr.Dataset(
        {name: entry for name, entry in variables.items() if np.size(entry[1])},
        attrs={
            "format_version": FORMAT_VERSION,
            "family": settings.family.name,
            "family_options": json.dumps(settings.family.options()),
            "alpha": settings.alpha,
            "replicates": settings.replicates,
            "nuisance": settings.nuisance,
            "seed": str(settings.seed),
            "regular": int(estimate.regular),
            "rugged": int(maxima.rugged),
            "unbounded": int(maxima.unbounded),
            "controls": int(estimate.allows_controls),
            "restarts": int(inference.strategy.restarts),
            "refit_tolerance": inference.strategy.tolerance,
            "optimism": inference.strategy.bound_factor,
            "finite_differences": int(estimate.surface.use_differences),
            "validity": linked.validity if settings.replicates else UNCALIBRATED,
            "warnings": json.dumps(concerns),
            "parameters": json.dumps({block.name: block.shape for block in linked.space.blocks}),
            "latent": json.dumps([rv.name for rv in linked.roles.hidden]),
            **linked.adjustments.attrs,
            "data_digest": linked.digest,
            "problem_state": json.dumps(state),
        },
    )


@dataclass(frozen=True)
class StoredMarginal:
    """The marginal of the element of `variable` at the flat position `index`."""

    label: str
    variable: str
    index: int
    marginal: Marginal


def contour_group(entries: Sequence[StoredMarginal]) -> xr.Dataset:
    if not entries:
        return xr.Dataset({"stored_marginals": 0})

    size = max(GRID_SIZE, *(len(entry.marginal.values) for entry in entries))

    def stacked(field: str) -> Array:
        return np.array([getattr(entry.marginal, field) for entry in entries])

    def gridded(field: str) -> Array:
        """A shorter grid repeats its last point."""
        arrays = (getattr(entry.marginal, field) for entry in entries)
        return np.array([x[..., np.minimum(np.arange(size), x.shape[-1] - 1)] for x in arrays])

    labels = np.array([entry.label for entry in entries])
    return xr.Dataset(
        {
            "contour": (("feature", "grid"), gridded("contour")),
            "value": (("feature", "grid"), gridded("values")),
            "doubtful": (("feature", "grid"), gridded("doubtful").astype(np.int8)),
            "mc_error": (("feature", "grid"), gridded("error")),
            "tail": (("feature", "side", "grid"), gridded("tails")[:, 0]),
            "tail_mc_error": (("feature", "side", "grid"), gridded("tails")[:, 1]),
            "unsteady": (("feature", "tails", "side"), stacked("unsteady").astype(np.int8)),
            "limit": (("feature", "side"), stacked("limits")),
            **{name: (("feature",), stacked(name)) for name in ("mle", "se", "xi")},
            "runs": (("feature",), np.array([_runs(entry.marginal) for entry in entries])),
            "variable": (("feature",), np.array([entry.variable for entry in entries])),
            "element": (("feature",), np.array([entry.index for entry in entries])),
        },
        {
            "feature": labels,
            "grid": np.arange(size),
            "side": ["lower", "upper"],
            "tails": list(TAILS),
        },
    )


def _runs(marginal: Marginal) -> int:
    return len(marginal.values) // 2 if isinstance(marginal, StepMarginal) else 0


def _marginal(fields: list[Any], runs: int) -> Marginal:
    # A shorter grid was padded with its last point.
    size = 2 * runs or max(GRID_SIZE, int(np.argmax(fields[0] == fields[0][-1])) + 1)
    kind = StepMarginal if runs else Marginal
    return kind(*(x[..., :size] if np.ndim(x) else x for x in fields))


class Saved:
    """Reads a result of `fit_im`, fresh or from disk."""

    def __init__(self, idata: Any) -> None:
        im = group(idata, "im")
        if im is None or "format_version" not in im.attrs:
            raise TypeError(
                "The first argument must be a result of pim.fit_im(), which has an `im` group."
            )
        if int(im.attrs["format_version"]) > FORMAT_VERSION:
            raise ValueError(
                f"This result has format version {im.attrs['format_version']}, and this pymc_im "
                f"reads up to {FORMAT_VERSION}. Upgrade pymc_im."
            )
        self.idata, self.im = idata, upgraded_im(im)
        self.attrs = self.im.attrs
        self.alpha = float(im.attrs["alpha"])
        self.warnings: list[str] = json.loads(im.attrs["warnings"])

    @property
    def marginals(self) -> list[StoredMarginal]:
        stored = group(self.idata, "contour")
        if stored is None or "feature" not in stored.dims:
            return []
        stored = upgraded_contour(stored)
        fields = "value", "contour", "limit", "mle", "se", "xi"
        arrays = [stored[name].to_numpy() for name in fields]
        arrays += [stored["doubtful"].to_numpy() > 0, stored["mc_error"].to_numpy()]
        if "tail" in stored:
            arrays.append(np.stack([stored["tail"], stored["tail_mc_error"]], axis=1))
        if "unsteady" in stored:
            arrays.append(stored["unsteady"].to_numpy() > 0)
        names = [stored[name].to_numpy() for name in ("feature", "variable", "element", "runs")]
        return [
            StoredMarginal(str(label), str(variable), int(index), _marginal(row, int(count)))
            for label, variable, index, count, *row in zip(*names, *arrays, strict=True)
        ]

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(shape) for name, shape in json.loads(self.attrs["parameters"]).items()}

    @property
    def settings(self) -> Settings:
        name = self.attrs["family"]
        if name not in Family.known:
            raise ValueError(
                f"This result was fitted with the family {name}. Define or import that class first."
            )
        family = Family.known[name](**json.loads(self.attrs["family_options"]))
        replicates, seed = int(self.attrs["replicates"]), int(self.attrs["seed"])
        return Settings(self.alpha, family, replicates, self.attrs["nuisance"], seed)

    @property
    def strategy(self) -> Strategy:
        tolerance, bound_factor = self.attrs["refit_tolerance"], self.attrs["optimism"]
        return Strategy(bool(self.attrs["restarts"]), float(tolerance), float(bound_factor))

    @property
    def state(self) -> State:
        return {
            str(name): (tuple(map(str, array.dims)), array.to_numpy())
            for name, array in self.im.data_vars.items()
        }

    def estimate(self, problem: Problem) -> Estimate:
        arrays: dict[str, Any] = {name: array for name, (_, array) in self.state.items()}
        state = json.loads(self.attrs["problem_state"])
        problem = restored(problem, state)
        chart = Chart(arrays["chart_kind"], arrays["chart_rate"], arrays["chart_knees"])
        surface = Surface(problem, chart, use_differences=bool(self.attrs["finite_differences"]))
        # Empty arrays are not stored.
        lower_peaks, tied_peaks, plausible = (
            arrays.get(name, np.empty((0, problem.dimension)))
            for name in ("rivals", "twins", "landmarks")
        )
        centre = arrays["centre"]
        top = float(arrays["max_log_likelihood"]) * state.get("temperature", 1)
        peaks = chart.to_z(np.r_[[centre], lower_peaks])
        flags = (bool(self.attrs[name]) for name in ("rugged", "unbounded"))
        maxima = replace(
            KnownMaxima.known(surface.unbounded(), peaks, tied_peaks, plausible, *flags), top=top
        )
        regular, infinite = bool(self.attrs["regular"]), arrays["runaway"].astype(bool)
        axes, surface = arrays["whitening_axes"], replace(maxima.surface, chart=chart)
        estimate = Estimate(
            surface, centre, top, axes, regular, infinite, lower_peaks, Survey(maxima)
        )
        return replace(estimate, allows_controls=bool(self.attrs["controls"])).scaled()
