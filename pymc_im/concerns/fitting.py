"""Word the reasons why a finished fit needs care."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_im.discrete.cells import Cells
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.probing import has_moving_support
from pymc_im.engine.replicates.simulation import Simulation
from pymc_im.errors import FREQUENCY_WEIGHTS, listed, logger
from pymc_im.inference.fitting import Inference
from pymc_im.likelihoods.fidelity import mismatch_message
from pymc_im.likelihoods.latent.grid import falsely_peaked
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.labels import names
from pymc_im.model.replacements import imputed_censoring
from pymc_im.model.reuse import reused_outcomes

FAILED_SHARE = 0.01  # of failed refits, which raises a contour by more than its Monte Carlo error
OPEN = 0.05  # a side whose contour ends above this is open at the usual levels


def model_concerns(model: Any, linked: LinkedModel) -> Iterator[str]:
    roles = linked.roles
    if linked.adjustments.mismatch:
        yield mismatch_message(linked.adjustments.mismatch)
    imputed, advice = imputed_censoring(model, roles.unused)
    if imputed:
        yield advice
    if unused := [rv for rv in roles.unused if rv not in imputed]:
        yield (
            f"{names(unused)} feeds no likelihood, so the data say nothing about it. It is "
            "left out of the result, with the Deterministics that use it. Remove it, or connect "
            "it to an observed variable."
        )
    yield from reused_outcomes(linked.observed_values, roles.boundary)


def refit_concerns(
    simulation: Simulation, linked: LinkedModel, say_unbounded: bool = False
) -> Iterator[str]:
    if say_unbounded or simulation.irregular > FAILED_SHARE * simulation.replicates:
        left_out = (
            f" {simulation.irregular:,} of {simulation.replicates:,} replicates have none and are "
            "left out, so the guarantee holds given that one exists."
        ) * bool(simulation.irregular)
        yield (
            f"The likelihood of {linked.data_names} is unbounded for some values of "
            f"{listed(linked.problem.labels)}, as in threshold and extreme-value models. Its "
            f"regular local maximum is used, for the data and the replicates alike.{left_out} An "
            "interval is open on a side where it meets those values. To avoid this, bound the "
            "shape or the scale to its regular range."
        )
    if simulation.failed > FAILED_SHARE * simulation.replicates:
        yield (
            f"{simulation.failed:,} of {simulation.replicates:,} refits of simulated "
            f"{linked.data_names} failed. Each counts in favour of the parameter value, so the "
            "result is conservative: intervals are too wide. Simplify or rescale the model, or "
            "bound parameters at which it overflows."
        )


def fit_concerns(inference: Inference, linked: LinkedModel) -> Iterator[str]:
    estimate, labels = inference.estimate, np.array(linked.problem.labels)
    if not inference.fit.converged:
        yield (
            f"The search for the maximum over {listed(labels)} did not converge, so the estimate "
            "and the contours may be wrong. Pass `initvals` near the maximum, or reparametrise "
            "the model."
        )
    if isinstance(estimate, Cells):
        yield from _spike_concerns(estimate)
    else:
        yield from _tied_peak_concerns(estimate, linked)
    chart = estimate.chart
    if factors := falsely_peaked(linked, chart.to_z(estimate.mle)):
        yield (
            f"At the estimate, Laplace's method is far from the integral over {names(factors)}, so "
            "this is probably a false peak at a steep loading. The estimate means little, and "
            "the intervals may be wrong. Bound the loadings, as with pm.Uniform, or use a single "
            "standard normal factor, which is summed on a grid."
        )
    mismatch = inference.mismatched
    if mismatch and linked.simulator.rounds_to_edge(chart.to_z(estimate.mle)):
        yield (
            f"Many simulated values of {linked.data_names} round to the edge of their support, "
            f"which distorts the calibration of {listed(mismatch)}. Numbers are far finer near 0 "
            "than near 1, so model 1 - y for proportions near 1, or the logarithm of tiny values."
        )
    elif mismatch:
        yield (
            f"The simulator of {linked.data_names} disagrees with its logp: on simulated data, "
            f"the score of {listed(mismatch)} does not have the mean and variance of a true "
            "likelihood. The result is calibrated for the simulator, so it is wrong if that is. "
            f"Make `random` and `logp` describe the same distribution. {FREQUENCY_WEIGHTS}"
        )
    yield from inference.approximation.concerns
    # A mixture has spikes too, but those matter only where an interval meets them.
    is_open = any(m.contour[[0, -1]].max() > OPEN for m in inference.marginals)
    spike_matters = estimate.unbounded and (has_moving_support(estimate) or is_open)
    yield from refit_concerns(inference.simulation, linked, spike_matters)


def _tied_peak_concerns(estimate: Estimate, linked: LinkedModel) -> Iterator[str]:
    # The round trip folds the copies of an angle into one.
    chart, space, maxima = estimate.chart, linked.space, estimate.survey.maxima
    peaks = chart.from_z(
        space.coordinates(space.natural(np.r_[maxima.peaks[:1], maxima.tied_peaks]))
    )
    differing = listed(
        np.array(linked.problem.labels)[np.any(np.abs(peaks - peaks[0]) > estimate.scale, axis=0)]
    )
    # The model's own start is always there, so two mean that the user gave one.
    if differing and len(linked.problem.coordinates.starts) == 2:
        logger.info("Of equally high peaks in %s, the one nearest `initvals` is used.", differing)
    elif differing:
        yield (
            f"The likelihood has several equally high peaks in {differing}, as when labels or "
            "signs can be swapped. The result describes one of them. Choose it with an ordered or "
            "positive prior, or with `initvals`."
        )


def _spike_concerns(cells: Cells) -> Iterator[str]:
    if len(cells.spikes):
        labels = listed(cells.problem.labels[k] for k in cells.columns)
        values = listed(
            (" and ".join(f"{x:g}" for x in row) for row in cells.spikes[:, cells.columns]), 6
        )
        yield (
            f"The likelihood is unbounded where {labels} is {values}, as when a segment with a "
            "scale of its own holds one observation. Nothing refutes those values, so they are in "
            "the region. All else is for the other values alone. Leave them out of the prior's "
            "range."
        )
