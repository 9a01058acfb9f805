"""Calibrate many rows of a curve from a few of them, where some parameters are discrete.

A row's distribution depends on how it changes between the plausible cells, which shows in its
large-sample interval. The rows that differ most in that are simulated. Any other is read against
the distributions of its two nearest, and takes the wider result.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from pymc_im.arrays import TINY, Array, finite_or_zero, spread_out
from pymc_im.discrete.cells import Cells
from pymc_im.discrete.envelope import Envelope
from pymc_im.discrete.features import CellConstraint
from pymc_im.engine.calibration.design import grid_bootstrap, traced_far_enough
from pymc_im.engine.calibration.marginals import Marginal, profile_tails
from pymc_im.engine.calibration.null import NullDistribution
from pymc_im.engine.calibration.steadiness import simulated_marginal
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.simulation import stream
from pymc_im.inference.front import Simulate
from pymc_im.inference.marginals import profile_bootstrap
from pymc_im.settings import Settings

SHARE = 4  # a simulated row has so many times fewer replicates, as two serve each other row
NEAREST = 2  # simulated rows against which each is read
OPEN = 10.0  # widths away, from where an end counts as open


def curve_marginals(
    cells: Cells, constraints: Sequence[CellConstraint], settings: Settings, simulate: Simulate
) -> list[list[Marginal]]:
    """Return each row's marginals, of whose intervals the hull is to be taken."""
    alpha, size = settings.alpha, -(-settings.replicates // SHARE)
    profiles = [Envelope(cells, constraint) for constraint in constraints]
    traits = _traits(
        [simulated_marginal(own, NullDistribution.chi_square(1), None, alpha) for own in profiles],
        alpha,
    )
    sampled = spread_out(traits, OPTIONS.sampled_rows, OPTIONS.alike)
    seeds = stream(settings.seed, "curve").spawn(len(sampled))
    procedures = [
        grid_bootstrap(
            profiles[row], profile_bootstrap(cells, constraints[row], k, settings, seed), size
        )
        for k, (row, seed) in enumerate(zip(sampled, seeds, strict=True))
    ]
    found = simulate(procedures, [constraints[row] for row in sampled])

    def read(row: int, source: int) -> Marginal:
        _, null, design = found[source]
        profile = traced_far_enough(profiles[row], null)
        return simulated_marginal(profile, null, profile_tails(profile, design), alpha)

    nearest = np.argsort(cdist(traits, traits[sampled]), axis=1)[:, :NEAREST]
    return [[read(row, source) for source in own] for row, own in enumerate(nearest)]


def _traits(marginals: list[Marginal], alpha: float) -> Array:
    """Return each row's estimate and ends, in the usual width of an interval."""
    table = np.array([[own.mle, *own.interval(alpha)] for own in marginals])
    widths = finite_or_zero(table[:, 2] - table[:, 1])
    return np.clip((table - np.median(table[:, 0])) / (np.median(widths) + TINY), -OPEN, OPEN)
