"""The empirical-risk IM: a loss in place of the likelihood, and the bootstrap as the simulator.

A data set is a count for each row, and a shift of the coordinates. A bootstrap sample's true
minimiser is the estimate. Shifting moves that to any point, so the engine can simulate anywhere,
and finds the bootstrap distribution of the statistic everywhere.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_im.arrays import Array
from pymc_im.compiler.program import batched_program
from pymc_im.engine.core.problem import (
    Data,
    DataSets,
    LogLikelihood,
    Penalty,
    Problem,
    SimulationError,
    Simulator,
)
from pymc_im.engine.cost import Work
from pymc_im.engine.observed.information import LONGEST_UNIT, unit_lengths
from pymc_im.engine.observed.search import find_peaks
from pymc_im.engine.optimisers.ascent import maximise
from pymc_im.engine.optimisers.base import Status
from pymc_im.engine.optimisers.curvature import square_root
from pymc_im.errors import ModelError
from pymc_im.likelihoods.data import ModelData
from pymc_im.likelihoods.plain import GraphLikelihood

PILOT_SIZES = 60, 600  # a small pilot for a metric, then one for the covariance
PILOT_NUMBERS = 2**23  # in all its resamples, so large data get fewer
PER_COORDINATE = 5  # resamples, at least
TOLERANCE = 1e-7  # the fits are precise, since the loss's scale is not yet known
NO_GAIN = 1e-6  # a smaller mean gain is none
OUTLIER_FACTOR = 3  # a move is pulled in to this multiple of a high quantile
OUTLIER_QUANTILE = 0.9  # of the moves
GUESS_SHARE = 1e-6  # of the first guess, which keeps the covariance's rank full
NO_SPREAD = 1e-100  # losses with less are all equal


@dataclass
class LossLikelihood(LogLikelihood):
    """Minus the loss, times a `temperature` that puts the statistic on a chi-square's scale.

    That is the same for the data and the replicates, and so leaves the contour as it is.
    """

    graph: GraphLikelihood
    temperature: float = 1.0

    def __post_init__(self) -> None:
        self.errors = self.graph.errors

    def prepare(self, raw: Data, latents: Data = ()) -> DataSets:
        counts = self.graph.prepare(raw[:-1])
        return DataSets((*counts.stored, raw[-1]), counts.rows)

    def value(self, z: Array, data: DataSets) -> Array:
        return self.temperature * self.graph.value(*_shifted(z, data))

    def with_gradient(self, z: Array, data: DataSets) -> tuple[Array, Array]:
        value, gradient = self.graph.with_gradient(*_shifted(z, data))
        return self.temperature * value, self.temperature * gradient

    def rounding_error(self, z: Array, data: DataSets) -> Array:
        return self.temperature * self.graph.rounding_error(*_shifted(z, data))

    def work(self, z: Array, data: DataSets) -> Work:
        return self.graph.work(z, _shifted(z, data)[1])


def _shifted(z: Array, data: DataSets) -> tuple[Array, DataSets]:
    return z - data.stored[-1][data.rows], DataSets(data.stored[:-1], data.rows)


@dataclass(frozen=True)
class Resampler(Simulator):
    rows: int
    minimiser: Array | None = None

    def __call__(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        if self.minimiser is None:
            raise SimulationError("the minimiser is not known yet")
        picks = rng.integers(self.rows, size=(size, self.rows))
        picks += self.rows * np.arange(size)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(size, -1)
        return counts.astype(float), np.tile(z - self.minimiser, (size, 1))


def loss_state(problem: Problem) -> dict[str, Any]:
    """Return what `settled` found, as JSON for `restored`; nothing unless there is a loss."""
    loss, resampler = problem.likelihood, problem.simulate
    if not (isinstance(loss, LossLikelihood) and isinstance(resampler, Resampler)):
        return {}
    return {"temperature": loss.temperature, "centre": np.array(resampler.minimiser).tolist()}


def restored(problem: Problem, state: Mapping[str, Any]) -> Problem:
    return _tempered(problem, state["temperature"], np.array(state["centre"])) if state else problem


def _tempered(problem: Problem, temperature: float, minimiser: Array | None) -> Problem:
    loss, resampler, penalty = problem.likelihood, problem.simulate, problem.penalty
    assert isinstance(loss, LossLikelihood) and isinstance(resampler, Resampler)
    if penalty is not None:
        smooth = partial(_scaled, penalty, temperature)
        penalty = Penalty(temperature * penalty.l1, temperature * penalty.stiffness, smooth)
    loss, resampler = LossLikelihood(loss.graph, temperature), Resampler(resampler.rows, minimiser)
    return replace(problem, likelihood=loss, simulate=resampler, penalty=penalty)


def _scaled(penalty: Penalty, factor: float, z: Array) -> tuple[Array, Array]:
    value, gradient = penalty.smooth(z) if penalty.smooth else (0 * z[:, 0], 0 * z)
    return factor * value, factor * gradient


def settled(problem: Problem, data: ModelData, starts: Sequence[Array]) -> Problem:
    """Find the unpenalised minimiser, then the temperature and covariance by a pilot."""
    plain, centre = replace(problem, penalty=None), problem.coordinates.starts[0]
    for _ in range(2):
        temperature = _rough_temperature(data, centre)
        peaks = find_peaks(_tempered(plain, temperature, None), starts)
        starts = [centre := peaks.ends.points[0]]
    rng, most = np.random.default_rng(0), PILOT_NUMBERS // data.compiled.weights.type.shape[0]
    covariance = np.diag(np.minimum(unit_lengths(peaks.surface, centre), LONGEST_UNIT) ** 2)
    for size in PILOT_SIZES:
        size = max(min(size, most), PER_COORDINATE * problem.dimension)
        pilot, points = _tempered(plain, temperature, centre), np.tile(centre, (size, 1))
        surface = replace(peaks.surface, problem=pilot).on(pilot.simulate(centre, size, rng))
        best = maximise(surface, points, covariance, TOLERANCE)
        usable = best.status == Status.CONVERGED
        gain = np.mean((best.values - surface.value(points))[usable]) if usable.any() else 0
        if not gain > NO_GAIN:
            raise ModelError(
                f"Resampling the rows of {data.data_names} does not move its minimiser, so "
                "the bootstrap shows no uncertainty: the rows are tied or fitted exactly, or "
                "the loss has no minimum or is a step function. Use more varied data, or a "
                "likelihood."
            )
        temperature *= problem.dimension / (2 * gain)
        covariance = _spread(best.points[usable] - centre, covariance)
    known = np.r_[[centre], problem.coordinates.starts]
    coordinates = replace(problem.coordinates, covariance=covariance, starts=known)
    return replace(_tempered(problem, temperature, centre), coordinates=coordinates)


def _rough_temperature(data: ModelData, z: Array) -> float:
    """One over the spread of the rows' losses, so that the loss's units do not matter."""
    terms = batched_program(data.space.inputs, data.compiled.terms(data.space.values), data.fixed)
    losses = terms(*data.space.split(z[None]))[0]
    spread = losses[np.isfinite(losses)].std() if np.isfinite(losses).any() else 0
    return float(1 / spread) if spread > NO_SPREAD else 1.0


def _spread(moves: Array, guess: Array) -> Array:
    """Return the covariance of the moves, with the few that ran far away pulled in."""
    limit = OUTLIER_FACTOR * np.quantile(np.abs(moves), OUTLIER_QUANTILE, axis=0)
    shrink = np.fmax(np.nan_to_num(np.abs(moves) / limit, posinf=1).max(axis=1, keepdims=True), 1)
    root = square_root(guess)
    return np.atleast_2d(np.cov((moves / shrink).T)) + GUESS_SHARE * root @ root.T
