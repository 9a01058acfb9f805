"""A curved feature that is infinite at the estimate, such as a risk ratio after no events.

Its spread there says nothing of the values that the data refute, so its profile would step over
them all. It is followed on a scale that is logarithmic far out.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.geometry.constraints import ORDINARY_PROBES, Constraint, Feature
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.probing import constraint_on
from pymc_im.engine.observed.profile import HUGE


@dataclass(frozen=True)
class Compressed:
    """The `unit` is the feature's usual size."""

    feature: Feature
    unit: float

    def __call__(self, z: Array) -> Array:
        return np.arcsinh(self.feature(z) / self.unit)

    def expanded(self, marginal: Marginal) -> Marginal:
        """Return the feature's own marginal, from that of this one."""
        values, limits, mle = (
            self.unit * np.sinh(own) for own in (marginal.values, marginal.limits, marginal.mle)
        )
        wilks = marginal.wilks and self.expanded(marginal.wilks)
        values = values.clip(-HUGE, HUGE)
        return replace(
            marginal, values=values, limits=limits, mle=float(mle), se=np.inf, wilks=wilks
        )


def without_pole(estimate: Estimate, feature: Feature) -> Constraint:
    constraint, edge = constraint_on(estimate, feature), estimate.chart.to_z_limit(estimate.mle)
    if constraint.normals is not None or not np.isinf(feature(edge[None])[0]):
        return constraint
    ordinary = np.random.default_rng(0).normal(size=(ORDINARY_PROBES, estimate.dimension))
    unit = float(np.median(np.abs(feature(ordinary))))
    return constraint_on(estimate, Compressed(feature, unit)) if 0 < unit < np.inf else constraint
