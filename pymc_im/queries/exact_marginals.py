"""A marginal contour at given values, simulated at each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import tail_contour
from pymc_im.engine.calibration.tails import p_values_at
from pymc_im.engine.observed.identification import is_identified
from pymc_im.engine.replicates.simulation import exact_contour, stream
from pymc_im.expressions.features import Element
from pymc_im.inference.marginals import profile_bootstrap
from pymc_im.queries.contours import DEFAULT_REPLICATES
from pymc_im.queries.fitted import Fitted


def exact_marginal(
    fitted: Fitted,
    elements: Sequence[Element],
    values: Array,
    method: str,
    tails: str = "likelihood",
) -> tuple[Array, Array]:
    """Return the contour at the constrained estimate for each row of `values`, and its error."""
    estimate, settings = fitted.estimate, fitted.settings
    size, contour = settings.replicates or DEFAULT_REPLICATES, np.zeros(len(values))
    if not len(values):
        return contour, contour
    if not all(is_identified(fitted.problem, element) for element in elements):
        return contour + 1, contour
    seed = stream(settings.seed, "exact marginal")
    constraint, points, observed = fitted.fit.constrained_maxima(elements, values)
    possible = np.isfinite(observed)
    if method == "joint":
        contour = fitted.simulate([exact_contour(points, observed, size, seed)])[0][0]
    elif possible.any():
        plain = replace(estimate, allows_controls=False)
        sampler = replace(profile_bootstrap(plain, constraint, 0, settings, seed), is_exact=True)
        samples = fitted.simulate([sampler.sample(points[possible], size)], [constraint])[0]
        signs = np.where(elements[0](estimate.z[None]) < values[possible, 0], -1, 1)
        roots = signs * np.sqrt(observed[possible])
        both, low, high = np.array(list(map(p_values_at, samples, roots))).T
        contour[possible] = both if tails == "likelihood" else tail_contour(low, high, tails)
    contour[possible] = fitted.beyond_caps(points[possible], contour[possible])
    # An equal-tailed contour is twice a share of the replicates.
    return contour, np.sqrt(contour * (1 + (tails == "equal") - contour) / size)
