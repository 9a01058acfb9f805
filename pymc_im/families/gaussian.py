"""The paper's Gaussian family."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.profile import GRID_SIZE
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.errors import ModelError, listed
from pymc_im.families.algorithms import Schedule, Tuned, tune_boundary, tune_mass
from pymc_im.families.base import Approximation, Family, NaturalScale, State, Tuning

REACH = 6  # standard deviations to which a marginal is stored, where its contour is 2e-9
UNCORRELATED = 1e-6  # smaller correlations are the error of the differences


@dataclass(frozen=True)
class Gaussian(Schedule, Family):
    """Approximate the contour by that of a Gaussian at the estimate, with tuned spread.

    The Gaussian is on the unconstrained scale, and ξ multiplies the standard deviation along
    each eigenvector of the observed information. It is calibrated at `alpha` only, along those
    axes. A marginal is a Gaussian on the feature's own scale, wide enough to cover the profile
    IM's interval at `alpha`.

    Parameters
    ----------
    tuning : {"boundary", "mass"}
        ``"boundary"`` (the paper's Algorithm 2) tunes one ξ for each axis, so that the ellipsoid
        covers the exact cut. ``"mass"`` (Algorithm 1) tunes a single ξ, so that the Gaussian
        puts ``1 - alpha`` of its mass on the exact cut.
    start, steps, tolerance, max_iterations
        The first ξ; the step size as a function of the iteration, such as the paper's
        ``lambda t: 2 / (1 + t)``; the change in ξ at which to stop, such as the paper's 0.005;
        and the iteration cap. By default, steps adapt and tuning stops when the residual is
        within Monte Carlo error.
    """

    name = "gaussian"
    tuning: str = "boundary"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tuning not in ("boundary", "mass"):
            raise ValueError(f'`tuning` must be "boundary" or "mass", not {self.tuning!r}.')

    def tune(self, tuning: Tuning) -> Procedure[Approximation]:
        estimate = tuning.estimate
        stuck = estimate.infinite | estimate.box.on_bound(estimate.mle)
        if stuck.any():
            raise ModelError(
                f"The estimate of {listed(np.array(estimate.problem.labels)[stuck])} is on "
                "the edge of its support or infinite, where no Gaussian fits. Use "
                'family="likelihood".'
            )
        axes = _principal_axes(estimate)

        def draw(xi: float, count: int, rng: np.random.Generator) -> Array:
            return estimate.mle + xi * rng.normal(size=(count, estimate.dimension)) @ axes.T

        if not tuning.replicates:
            tuned = Tuned(np.ones(estimate.dimension), [], [], True)
        elif self.tuning == "mass":
            tuned = yield from tune_mass(tuning, draw, 1.0, self)
        else:
            tuned = yield from tune_boundary(tuning, axes, self)
        ellipsoid = _Ellipsoid(
            estimate, {**tuned.state, "principal_axes": (("coordinate", "direction"), axes)}
        )
        ellipsoid.concerns = tuned.concerns
        return ellipsoid

    def restore(self, estimate: Estimate, scale: NaturalScale, state: State) -> Approximation:
        return _Ellipsoid(estimate, state)

    def options(self) -> dict[str, str]:
        return {"tuning": self.tuning}

    def marginal(self, profile: Marginal, alpha: float, tuned: bool) -> Marginal:
        reaches = np.abs(np.array(profile.interval(alpha)) - profile.mle)
        reach = reaches.max()
        if not (np.isfinite(reach) and 0 < profile.se < np.inf):
            # No Gaussian covers an unbounded interval, so the calibrated contour stands.
            return profile
        xi = float(reach / profile.se / np.sqrt(chdtri(1, alpha))) if tuned else 1.0
        lowest, highest = np.clip(
            profile.mle + np.array([-REACH, REACH]) * xi * profile.se, *profile.limits
        )
        half = GRID_SIZE // 2
        values = np.r_[
            np.linspace(lowest, profile.mle, half, endpoint=False),
            np.linspace(profile.mle, highest, half + 1),
        ]
        squares = ((values - profile.mle) / (xi * profile.se)) ** 2
        contour = chdtrc(1, squares)
        doubtful = np.interp(values, profile.values, profile.doubtful) > 0
        # The Gaussian's width has the relative error of the end that it covers.
        share = profile.end_errors(alpha)[np.argmax(reaches)] / reach
        error = 2 * share * np.sqrt(squares / (2 * np.pi)) * np.exp(-squares / 2)
        return replace(
            profile, values=values, contour=contour, xi=xi, doubtful=doubtful, error=error
        )


def _principal_axes(estimate: Estimate) -> Array:
    """Return the information's eigenvectors, one standard deviation long, the widest first."""
    deviation = np.sqrt(np.diag(estimate.covariance))
    correlation = estimate.covariance / np.outer(deviation, deviation)
    if np.abs(correlation - np.eye(estimate.dimension)).max() < UNCORRELATED:
        # Equal variances leave the eigenvectors open, so take the parameters' own axes.
        return np.diag(deviation)
    vectors, lengths, _ = np.linalg.svd(estimate.covariance_root)
    largest = vectors[np.argmax(np.abs(vectors), axis=0), np.arange(estimate.dimension)]
    return vectors * np.sign(largest) * lengths


class _Ellipsoid(Approximation):
    def __init__(self, estimate: Estimate, state: State) -> None:
        self.estimate, self.state = estimate, state
        self._axes = state["principal_axes"][1] * state["xi"][1]
        self._whitener = np.linalg.inv(self._axes)

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return self.with_gradient(points)[0]

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        whitened = (points - self.estimate.mle) @ self._whitener.T
        return -np.sum(whitened**2, axis=1) / 2, -whitened @ self._whitener

    def contour(self, points: Array) -> Array:
        return chdtrc(self.estimate.dimension, -2 * self.value(points))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = (
            self.estimate.mle + rng.normal(size=(count, self.estimate.dimension)) @ self._axes.T
        )
        return self.estimate.box.clip(points), np.zeros(count, bool)
