"""The far tail of the signed root r, beyond the reach of a simulation (Skovgaard, 1996).

The tail is about Φ(-r) + φ(r) (1/u - 1/r), with an error that stays relative however far out. The
statistic u needs derivatives in the data. They are the regressions, over data sets simulated at the
estimate, of the log-likelihood ratio and the constrained estimate's score on the estimate's score.
Those are exact in an exponential family, and need no refit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_im.arrays import Array, dot, finite_or_zero
from pymc_im.engine.geometry.constrained import tangent_axes
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.base import Box
from pymc_im.engine.optimisers.curvature import measured_axes

DATA_SETS = 200  # for the regressions, which then err by a few percent
PER_COORDINATE = 10  # and so many more for each coordinate


def applies(estimate: Estimate) -> bool:
    problem = estimate.problem
    return estimate.smooth and problem.traits.has_exact_density and not problem.penalty


def log_tails(
    estimate: Estimate, constraint: Constraint, points: Array, rng: np.random.Generator
) -> Array:
    """Return the log of the chance, at constrained estimates, of a root as far to the same side."""
    roots, tangents = np.sqrt(estimate.statistic(points)), _tangents(estimate, constraint, points)
    count, scores, responses = DATA_SETS + PER_COORDINATE * estimate.dimension, [], []
    for surface, starts in estimate.surface.simulated(estimate.mle, count, rng):
        heights, gradients = surface.with_gradient(starts)
        there = (surface.fork().with_gradient(np.broadcast_to(at, starts.shape)) for at in points)
        pairs = zip(there, tangents, strict=True)
        responses.append([np.c_[heights - own, slopes @ axes] for (own, slopes), axes in pairs])
        scores.append(np.c_[gradients @ estimate.covariance_root, np.ones(len(starts))])
    slopes = np.linalg.pinv(finite_or_zero(np.concatenate(scores))) @ np.concatenate(responses, 1)
    ratios = roots / np.abs(np.linalg.det(slopes[:, :-1]))
    heavy = stats.norm.sf(roots) + stats.norm.pdf(roots) * (ratios - 1) / roots
    # That sum can be negative in a light tail. Barndorff-Nielsen's r* is too wide in a heavy one.
    return np.where(ratios > 1, np.log(heavy), stats.norm.logsf(roots - np.log(ratios) / roots))


def _tangents(estimate: Estimate, constraint: Constraint, points: Array) -> Array:
    """Return axes along each level set, in which the observed information is the identity."""
    surface, normals = estimate.surface, constraint.jacobian(points)[:, 0]
    image = normals @ estimate.covariance
    multipliers = dot(surface.with_gradient(points)[1], image) / dot(normals, image)
    axes = tangent_axes(estimate.covariance_root, normals[:, None])
    lagrangian, rows = _Lagrangian(surface, constraint, multipliers), np.arange(len(points))
    # Far out the information may have changed by more than one call allows.
    for _ in range(2):
        axes = measured_axes(lagrangian, points, axes, np.full(points.shape, np.inf), rows)
    return axes


@dataclass(frozen=True)
class _Lagrangian:
    """Its curvature along a curved level set is that of the likelihood on the set."""

    surface: Surface
    constraint: Constraint
    multipliers: Array

    @property
    def box(self) -> Box:
        return self.surface.box

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return self.with_gradient(points, rows)[0]

    def with_gradient(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        (values, gradients), pulls = self.surface.with_gradient(points), self.multipliers[rows]
        levels, normals = self.constraint.levels(points), self.constraint.jacobian(points)
        return values - pulls * levels[:, 0], gradients - pulls[:, None] * normals[:, 0]
