"""The profile test of several equalities at once."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from pymc_im.arrays import TINY, finite_or_zero
from pymc_im.engine.core.p_values import monte_carlo_p_value
from pymc_im.engine.geometry.constraints import Feature
from pymc_im.engine.logic import NEGATIVE, POSITIVE, ZERO, Formula, Sign, all_of, clauses
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.observed.regions import Regions, constrained_maxima
from pymc_im.engine.replicates.outcomes import TooMany
from pymc_im.engine.replicates.simulation import stream
from pymc_im.inference.front import IM, Bound, ObservedFit
from pymc_im.inference.marginals import profile_bootstrap
from pymc_im.inference.verified import joint_possibility

DEPENDENT = 1e-5  # an equality follows from the others if less of its gradient is its own
FACTOR = 2  # times the replicates for the test, as the two ends of a marginal have


def _equality_cases(formula: Formula) -> list[list[int]]:
    """Return the features that are zero in each case. One that is merely not zero is free."""
    found = clauses(formula)
    if any(signs not in (ZERO, NEGATIVE | POSITIVE) for clause in found for _, signs in clause):
        raise ValueError(
            'method="profile" needs a hypothesis about one feature, with the same expression in '
            "every comparison, such as `(b > 0) & (b < 1)`; or one of equalities alone, such as "
            '`pt.eq(b[1:], 0).all()`. Use method="joint" for this one.'
        )
    return [sorted(k for k, signs in clause if signs == ZERO) for clause in found]


def possibility_of_equalities(
    fit: ObservedFit, im: IM, features: Sequence[Feature], formula: Formula
) -> Bound:
    cases = [_all_zero(fit, im, [features[k] for k in case]) for case in _equality_cases(formula)]
    return max(cases, default=Bound(0.0))


def _all_zero(fit: ObservedFit, im: IM, features: Sequence[Feature]) -> Bound:
    if not features:
        return Bound(1.0)
    estimate, settings, zeros = im.approximation.estimate, im.settings, np.zeros((1, len(features)))
    constraint = constraint_on(estimate, *features)
    points, observed = constrained_maxima(Regions(estimate, constraint, zeros, zeros))
    if np.isinf(observed[0]) or estimate.surface.is_cut_short(points)[0]:
        # Finding no point, or one beyond a cap, proves nothing, so the joint test decides.
        formula = all_of(Sign(k, ZERO) for k in range(len(features)))
        return joint_possibility(im.approximation, list(features), formula)
    normals = finite_or_zero(constraint.jacobian(estimate.mle[None])[0] @ estimate.covariance_root)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + TINY
    triangle, order = linalg.qr(normals.T, mode="r", pivoting=True)
    rank = max(np.count_nonzero(np.abs(np.diag(triangle)) > DEPENDENT), 1)
    if not settings.replicates:
        return Bound(float(chdtrc(rank, observed[0])))
    constraint = constraint_on(estimate, *(features[k] for k in order[:rank]))
    if test := fit.exact_test(constraint, settings):
        with suppress(TooMany):
            return Bound(float(test.p_values(points, np.sqrt(observed))[0, 0]))
    sampler = profile_bootstrap(
        estimate, constraint, 0, settings, stream(settings.seed, "equalities")
    )
    ((sample,),) = im.simulate([sampler.sample(points, FACTOR * settings.replicates)], [constraint])
    return Bound(float(monte_carlo_p_value(sample.statistics, observed[0])))
