"""The empirical-risk IM: a loss in place of the likelihood, and the bootstrap as the simulator."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_im.arrays import Array
from pymc_im.compiler.program import batched_program
from pymc_im.engine.observed.information import LONGEST_UNIT, unit_lengths
from pymc_im.engine.observed.search import find_peaks
from pymc_im.engine.optimisers.ascent import maximise
from pymc_im.engine.optimisers.base import Status
from pymc_im.engine.optimisers.curvature import square_root
from pymc_im.engine.problem import Data, Penalty, SimulationError
from pymc_im.errors import ModelError
from pymc_im.likelihoods.plain import ModelProblem

# Two pilots: a small one for a metric, then one for the covariance. Large data get fewer resamples,
# down to so many for each coordinate.
PILOT_SIZES, PILOT_NUMBERS, PER_COORDINATE = (60, 600), 2**23, 5
# Their fits are precise, since the loss's scale is not yet known. A smaller mean gain is none.
TOLERANCE, NO_GAIN = 1e-7, 1e-6
# A move is pulled in to this multiple of this quantile. The first guess keeps the rank full.
OUTLIER_FACTOR, OUTLIER_QUANTILE, GUESS_SHARE = 3, 0.9, 1e-6
# Two rows have only three resamples.
FEWEST_ROWS = 3
# Losses with less spread than this are all equal.
NO_SPREAD = 1e-100


class LossProblem(ModelProblem):
    """A data set is a count for each row, and a shift of the coordinates.

    A bootstrap sample's true minimiser is the estimate. Shifting moves that to any point, so the
    engine can simulate anywhere, and finds the bootstrap law of the statistic everywhere. The loss
    is multiplied by `temperature`, which puts the statistic on a chi-square's scale and, being
    the same for data and replicates, leaves the contour as it is.
    """

    validity = "asymptotic: calibrated by the bootstrap, so not guaranteed in small samples"
    is_density = has_exact_density = False
    has_kinks = True
    centre: Array | None = None

    def _bind(self, options: Mapping[str, Any]) -> None:
        super()._bind(options)
        self.rows = self.compiled.weights.type.shape[0]
        if self.rows < FEWEST_ROWS:
            raise ModelError(
                f"The Loss {self.data_names} has {self.rows} rows, too few to resample. Add data."
            )
        self.row_size = max(self.rows, self.space.size)
        self._untempered = self.penalty

    def _observe(self, outcomes: Data) -> None:
        self.outcomes = outcomes
        self.observed = self.prepare((np.ones((1, self.rows)), np.zeros((1, self.space.size))))

    def prepare(self, raw: Data, hidden: Data = ()) -> Data:
        return (*super().prepare(raw[:-1]), raw[-1])

    def require_faithful(self, points: Array) -> None:
        weights = {self.compiled.weights: np.ones(self.rows)}
        self._require_agreement(self._evaluated, self.compiled.reference, weights, points)

    def log_likelihood(self, z: Array, data: Data) -> Array:
        return self.temperature * super().log_likelihood(z - data[-1], data[:-1])

    def with_gradient(self, z: Array, data: Data) -> tuple[Array, Array]:
        value, gradient = super().with_gradient(z - data[-1], data[:-1])
        return self.temperature * value, self.temperature * gradient

    def rounding_error(self, z: Array, data: Data) -> Array:
        return self.temperature * super().rounding_error(z - data[-1], data[:-1])

    def simulate(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        if self.centre is None:
            raise SimulationError("the minimiser is not known yet")
        picks = (
            rng.integers(self.rows, size=(size, self.rows)) + self.rows * np.arange(size)[:, None]
        )
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(size, -1)
        return counts.astype(float), np.tile(z - self.centre, (size, 1))

    @property
    def state(self) -> dict[str, Any]:
        assert self.centre is not None
        return {"temperature": self.temperature, "centre": self.centre.tolist()}

    def restored(self, state: Mapping[str, Any]) -> "LossProblem":
        other = copy.copy(self)
        other.temperature, other.centre = state["temperature"], np.array(state["centre"])
        if self._untempered is not None:
            other.penalty = _tempered(self._untempered, other.temperature)
        return other

    def settled(self, starts: Array) -> "LossProblem":
        """Find the unpenalised minimiser, then the temperature and covariance by a pilot."""
        pilot = copy.copy(self)
        pilot.penalty, pilot.centre, centre = None, None, self.starts[0]
        for _ in range(2):
            pilot.temperature = self._rough_temperature(centre)
            peaks = find_peaks(pilot, starts)
            centre = peaks.ends.points[0]
            starts = centre[None]
        pilot.centre, rng = centre, np.random.default_rng(0)
        surface = peaks.surface
        covariance = np.diag(np.minimum(unit_lengths(surface, centre), LONGEST_UNIT) ** 2)
        for size in PILOT_SIZES:
            size = max(min(size, PILOT_NUMBERS // self.rows), PER_COORDINATE * self.dimension)
            replicates = surface.on(pilot.prepare(pilot.simulate(centre, size, rng)))
            points = np.tile(centre, (size, 1))
            best = maximise(replicates, surface.box, points, covariance, tolerance=TOLERANCE)
            usable = best.status == Status.CONVERGED
            gain = np.mean((best.values - replicates.value(points))[usable]) if usable.any() else 0
            if not gain > NO_GAIN:
                raise ModelError(
                    f"Resampling the rows of {self.data_names} does not move its minimiser, so "
                    "the bootstrap shows no uncertainty: the rows are tied or fitted exactly, or "
                    "the loss has no minimum or is a step function. Use more varied data, or a "
                    "likelihood."
                )
            pilot.temperature *= self.dimension / (2 * gain)
            covariance = _spread(best.points[usable] - centre, covariance)
        settled = self.restored(pilot.state)
        settled.covariance, settled.starts = covariance, np.concatenate([starts, self.starts])
        return settled

    def _rough_temperature(self, z: Array) -> float:
        """One over the spread of the rows' losses, so that the loss's units do not matter."""
        losses = batched_program(
            self.space.inputs, self.compiled.terms(self.space.values), self.fixed
        )(*self.space.split(z[None]))[0]
        spread = losses[np.isfinite(losses)].std() if np.isfinite(losses).any() else 0
        return float(1 / spread) if spread > NO_SPREAD else 1.0


def _spread(moves: Array, guess: Array) -> Array:
    """Return the covariance of the moves, with the few that ran far away pulled in."""
    limit = OUTLIER_FACTOR * np.quantile(np.abs(moves), OUTLIER_QUANTILE, axis=0)
    shrink = np.fmax(np.nan_to_num(np.abs(moves) / limit, posinf=1).max(axis=1, keepdims=True), 1)
    root = square_root(guess)
    return np.atleast_2d(np.cov((moves / shrink).T)) + GUESS_SHARE * root @ root.T


@dataclass(frozen=True)
class _Scaled:
    penalty: Penalty
    factor: float

    def __call__(self, z: Array) -> tuple[Array, Array]:
        value, gradient = self.penalty.smooth(z) if self.penalty.smooth else (0 * z[:, 0], 0 * z)
        return self.factor * value, self.factor * gradient


def _tempered(penalty: Penalty, factor: float) -> Penalty:
    return Penalty(factor * penalty.l1, factor * penalty.stiffness, _Scaled(penalty, factor))
