"""The paper's Dirichlet family, for a vector of probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from pymc_im.arrays import Array
from pymc_im.errors import ModelError, listed
from pymc_im.families.scaled import FitSummary, ScaledFamily

CONSTANT_SUM = 1e-9  # the share of variance that rounding leaves in the sum of a simplex


@dataclass(frozen=True)
class Dirichlet(ScaledFamily):
    """Approximate the contour by that of a Dirichlet whose mean is the estimate.

    Its precision is n ξ, where n is the multinomial sample size that carries the observed
    information. The paper's Algorithm 1 tunes ξ, so the Dirichlet puts ``1 - alpha`` of its
    mass on the exact cut. The model's only parameter must be one vector on the simplex.

    Parameters
    ----------
    start, steps, tolerance, max_iterations
        As for `Gaussian`.
    """

    name = "dirichlet"
    power = -0.5

    def draw(
        self, fit: FitSummary, xi: float, size: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        name, concentration = _concentration(fit, xi)
        return {name: rng.dirichlet(concentration, size)}

    def log_density(self, fit: FitSummary, xi: float, point: dict[str, Array]) -> Array:
        name, concentration = _concentration(fit, xi)
        return xlogy(concentration - 1, point[name]).sum(axis=-1)


def _concentration(fit: FitSummary, xi: float) -> tuple[str, Array]:
    name, mean = next(iter(fit.mle.items()))
    is_constant = abs(fit.covariance.sum()) < CONSTANT_SUM * np.trace(fit.covariance)
    on_simplex = mean.ndim == 1 and np.isclose(mean.sum(), 1) and is_constant
    if len(fit.mle) > 1 or not on_simplex:
        raise ModelError(
            "The Dirichlet family needs a single parameter on the simplex, but the model has "
            f'{listed(fit.mle)}. Use family="likelihood".'
        )
    if mean.min() <= 0:
        raise ModelError(
            f"An entry of {name} is estimated at zero, where no Dirichlet fits. Use "
            'family="likelihood".'
        )
    return name, xi * mean * (1 - mean @ mean) / np.trace(fit.covariance)
