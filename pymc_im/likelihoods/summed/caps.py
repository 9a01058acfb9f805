"""Choose how far a latent count with no upper bound is summed.

The sum leaves out all greater counts, so it is never above the likelihood and has no false peak.
Where they matter it is too low, and `is_cut_short` keeps that from counting against a value.
"""

from collections.abc import Callable

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.observed.estimation import find_estimate
from pymc_im.errors import ModelError
from pymc_im.likelihoods.adjustments import Readjust
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.likelihoods.summed.elimination import WIDEST_TABLE
from pymc_im.model.labels import names

PLAUSIBLE = 7.0  # the cap must leave room wherever the statistic is lower: to the 99% ends
WORTH_DOUBLING = 0.5  # a cap costs much, so after one doubling the maximum must rise by this


def with_room(problem_at: Callable[[int], LinkedModel]) -> LinkedModel:
    """Return the problem with a cap that the data leave no plausible way to reach, if any has."""
    linked, maximum = problem_at(0), -np.inf
    if linked.compiled.discrete.capped and linked.problem.coordinates.discrete:
        raise ModelError(
            f"The latent count {names(linked.compiled.discrete.capped)} has no upper bound, and "
            "cannot be summed out beside a discrete parameter. Give it a bound, as with "
            "pm.Truncated."
        )
    while linked.compiled.discrete.capped and 2 * linked.adjustments.cap < WIDEST_TABLE:
        try:
            estimate = find_estimate(linked.problem)[0]
        except ModelError:
            break
        known = estimate.survey.maxima.known_points
        plausible = known.points[known.values > estimate.max_log_likelihood - PLAUSIBLE / 2]
        if (
            estimate.max_log_likelihood < maximum + WORTH_DOUBLING
            or not linked.problem.coordinates.is_cut_short(plausible).any()
        ):
            break
        linked, maximum = problem_at(2 * linked.adjustments.cap), estimate.max_log_likelihood
    return linked


def require_room(linked: LinkedModel, z: Array) -> None:
    """Have the cap doubled if data simulated at a point often reach it."""
    if not linked.problem.coordinates.is_cut_short(z[None])[0]:
        return
    if 2 * linked.adjustments.cap >= WIDEST_TABLE:
        raise ValueError(
            "At `truth`, a latent count is too large to be summed out. Choose another."
        )
    raise Readjust(cap=2 * linked.adjustments.cap)
