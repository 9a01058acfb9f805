"""Keep Laplace's method finite under a mixture, or a curve in a missing covariate.

Those can bend upwards in a latent, and cancel the curvature of the latent's own distribution. The
approximation then has a pole, though the integral has none. So the curvature is given a floor.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.likelihoods.latent.conditional import Conditional, Structure
from pymc_im.likelihoods.latent.factorisation import Factored
from pymc_im.likelihoods.latent.joint import JointGraphs
from pymc_im.likelihoods.latent.modes import Mode
from pymc_im.model.space import Space

FLOOR = 0.8  # the share of the latents' own curvature, which a concave likelihood never goes below


class CurvatureFloor:
    """`graphs` are those of the latents alone."""

    def __init__(
        self,
        graphs: JointGraphs,
        space: Space,
        fixed: Mapping[Variable, Any],
        outcomes: Mapping[Variable, Array],
        structure: Structure,
    ) -> None:
        self._own = Conditional(graphs, space, fixed, outcomes)
        self._own.link(structure, fixed)
        self._data = self._own.prepare(*(value[None] for value in outcomes.values()))

    def excess(self, z: Array, mode: Mode) -> Array:
        """Return by how much the log-likelihood is higher than it would be with the floor."""
        batch = self._own.batch(z, tuple(array.repeat(len(z), axis=0) for array in self._data))
        least = (
            FLOOR
            * Factored(self._own.plan, self._own.joint.expansion(batch, mode.u).curvature).pivots
        )
        return np.sum(np.fmax(np.log(least / mode.factored.pivots), 0), axis=1) / 2
