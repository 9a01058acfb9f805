"""The nuisance values among which the supremum is taken.

In the spirit of Berger and Boos (1994), they are those that the data leave plausible. They lie on
lines through the constrained estimate, each along one coordinate's profile. No seed plays a part.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.engine.geometry.constrained import onto_levels, tangent_metric
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.optimisers.rays import find_crossing

FURTHEST_EDGE = 30.0  # standard errors out, to which the plausible set's edge is sought
EDGE_PRECISION = 0.02  # its relative error, which the statistic's distribution cannot feel
PARALLEL = 0.95  # a coordinate with this correlation to a chosen one shows nothing new
LOG_MERIT = 0.02  # what a scale is granted over other coordinates, if the likelihood shows little
MERIT_DECIMALS = 4  # so that the order settles a tie, as between the two terms of a sum


@dataclass(frozen=True)
class PlausibleSet:
    """The parameters that share a point's level of the `constraint`, if there is one."""

    estimate: Estimate
    constraint: Constraint | None = None

    @property
    def dimension(self) -> int:
        return int(self.estimate.free.sum()) - (self.constraint.rank if self.constraint else 0)

    def around(self, points: Array, cut: float, lines: int, fractions: Iterable[float]) -> Array:
        """Return each point, and then those at these fractions of each way to the set's edge.

        At the edge, the statistic is higher by `cut`. The axes are point, candidate and coordinate.
        """
        chosen = self._coordinates[:lines]
        within = self._within(points)[:, chosen]
        spreads = np.sqrt(within[:, np.arange(len(chosen)), chosen])
        lines_through = finite_or_zero(within / spreads[..., None])
        directions = np.concatenate([lines_through, -lines_through], axis=1)
        origins = points.repeat(directions.shape[1], axis=0)
        directions = directions.reshape(origins.shape)
        surface, found = self.estimate.surface, [points[:, None]]
        heights = surface.value(points).repeat(2 * len(chosen))

        def excess(lengths: Array, rows: Array) -> Array:
            moved, arrived = self._moved(origins[rows], lengths[:, None] * directions[rows])
            drops = np.where(arrived, 2 * (heights[rows] - surface.value(moved)), np.inf)
            return np.log(np.maximum(drops, 0) / cut) / 2

        guess = np.full(len(origins), np.sqrt(cut))
        lengths = find_crossing(excess, guess, longest=FURTHEST_EDGE, tolerance=EDGE_PRECISION)[0]
        # A line that ends on a bound, or on a plateau, is divided up to where it stops moving.
        steps = self._limited(origins, lengths[:, None] * directions) - origins
        for fraction in fractions:
            moved, arrived = self._moved(origins, fraction * steps)
            arrived &= np.isfinite(surface.value(moved))
            moved = np.where(arrived[:, None], moved, origins)
            found.append(moved.reshape(len(points), -1, points.shape[1]))
        return np.concatenate(found, axis=1)

    def _limited(self, origins: Array, steps: Array) -> Array:
        """Along a plateau every value is plausible, and the distribution stops changing."""
        surface = self.estimate.surface
        reach = np.where(surface.logarithmic & (surface.chart.kind == 0), surface.box.reach, np.inf)
        return surface.box.clip(origins + np.clip(steps, -reach, reach))

    def _moved(self, origins: Array, steps: Array) -> tuple[Array, Array]:
        moved, constraint = self._limited(origins, steps), self.constraint
        if constraint is None or not constraint.rank:
            return moved, np.ones(len(moved), bool)
        levels = constraint.levels(origins)
        return onto_levels(constraint, self.estimate.box, moved, levels, self._covariance)

    @cached_property
    def _covariance(self) -> Array:
        return self.estimate.covariance * np.outer(self.estimate.free, self.estimate.free)

    def _within(self, points: Array) -> Array:
        """Return the covariance given each point's level."""
        metric = np.tile(self._covariance, (len(points), 1, 1))
        if self.constraint is None:
            return metric
        return tangent_metric(metric, finite_or_zero(self.constraint.jacobian(points)))

    @cached_property
    def _coordinates(self) -> list[int]:
        """Order the coordinates by how much they change the information about the features."""
        estimate, within = self.estimate, self._within(self.estimate.mle[None])[0]
        spreads = np.sqrt(np.diag(within))
        merits = LOG_MERIT * estimate.surface.logarithmic
        if self.constraint is not None:
            merits = merits + np.abs(within @ self._bend(self.constraint)) / (spreads + TINY)
        correlations = np.abs(within) / (np.outer(spreads, spreads) + TINY)
        chosen: list[int] = []
        for index in np.argsort(-merits.round(MERIT_DECIMALS), kind="stable").tolist():
            if spreads[index] > 0 and not np.any(correlations[index, chosen] > PARALLEL):
                chosen.append(index)
        return (chosen or np.flatnonzero(estimate.free).tolist())[: 2 * self.dimension - 1]

    def _bend(self, constraint: Constraint) -> Array:
        """Return the second difference of the gradient, a standard error along the features."""
        estimate = self.estimate
        normals = finite_or_zero(constraint.jacobian(estimate.mle[None])[0])
        moves = normals @ self._covariance
        moves = finite_or_zero(moves / np.sqrt(np.sum(moves * normals, axis=1, keepdims=True)))
        points = estimate.box.clip(estimate.mle + np.r_[0 * moves[:1], moves, -moves])
        gradients = finite_or_zero(estimate.surface.with_gradient(points)[1])
        return np.sum(gradients[1:] - gradients[0], axis=0)
