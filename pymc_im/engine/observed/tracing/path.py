"""The observed profile likelihood of one feature, as nodes.

A node's height is that of a real point, so the profile is at least as high there. Only a node that
`ascend` has checked also shows that it is no higher. Any other is no evidence against its level:
it takes the height of its neighbour on the side of the peak.
"""

import copy

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.optimisers.base import Optimum, Status

WIDEST_STEP = 0.6  # the root statistic's greatest change between neighbouring nodes
GREATEST_BEND = 0.015  # how far from straight a cubic through them may be
RANGE_MARGIN = 1e-4  # a bounded feature is followed to within this many spreads of its bound
NEAR_THE_TOP = 0.15  # below this root the contour is near one, and the square root magnifies noise
SAME_HEIGHT = 5e-3  # heights that differ by less are the same maximum
MAX_ROOT = 5.2  # the root to which a path is traced at first: a large-sample contour of 2e-7
BRIEF_MAX_ROOT = 4.2  # the same, at 3e-5, where fits are costly: the far tail has the slowest
FIRST_STEP = 0.5  # spreads between the first nodes
FAR_STEP = 0.2  # far out, nodes are this share of the way apart


class Path:
    """Nodes sorted by `levels`. Methods take `top`, the height of the estimate.

    Attributes
    ----------
    nodes
        The best point at each level. Its value is minus infinity where none is known.
    fresh
        The nodes that have not yet been offered to their neighbours as starts.
    limits
        The levels past which the profile is not followed, as it nears a spike or `bounds`.
    bounds
        The levels that no point passes: a feature's range, or a support boundary behind a spike.
    dropped
        The highest point that was dropped at each limit.
    max_root
        The root statistic to which it has been traced.
    restarted
        The levels at which independent starts have been tried.
    """

    def __init__(self, constraint: Constraint, peak: Array, height: float, logs: Array) -> None:
        self.constraint, self.logs, self.spread = constraint, logs, float(constraint.spread[0])
        self.is_log = constraint.axis is not None and bool(logs[constraint.axis])
        self.levels = constraint.levels(peak[None])[:, 0]
        self.nodes = Optimum.alike(peak[None].copy(), np.array([height]), Status.CONVERGED)
        self.fresh, self.limits = np.zeros(1, bool), np.array([-np.inf, np.inf])
        self.origin, self.max_root = float(self.levels[0]), 0.0
        self.restarted: set[float] = set()
        self.bounds = np.array([-np.inf, np.inf])
        self.dropped = np.empty((0, len(peak)))

    def confine(self, bounds: Array) -> None:
        """Stop just short of the ends of the feature's range, where its level sets degenerate."""
        self.bounds, inside = bounds, bounds + RANGE_MARGIN * self.spread * np.array([1, -1])
        self.limits = np.array([min(inside[0], self.origin), max(inside[1], self.origin)])

    def for_constraint(self, constraint: Constraint) -> "Path":
        """Return a copy for a feature that is a monotone function of this one's coordinate."""
        other, sign = copy.copy(self), constraint.sign
        order = np.arange(len(self.levels))[::sign]
        other.constraint = constraint
        other.nodes = self.nodes.take(order)
        other.fresh = self.fresh[order]
        other.levels, other.limits = sign * self.levels[order], sign * self.limits[::sign]
        other.origin, other.restarted = sign * self.origin, {sign * x for x in self.restarted}
        other.bounds = sign * self.bounds[::sign]
        return other

    @property
    def checked(self) -> Array:
        return self.nodes.status == Status.CONVERGED

    @property
    def peak(self) -> int:
        return int(np.argmax(self.nodes.values))

    def roots(self, top: float) -> Array:
        """Return each node's own root statistic, which the profile's cannot exceed."""
        return np.sqrt(2 * np.maximum(top - self.nodes.values, 0))

    def record(self, levels: Array, found: Optimum) -> None:
        """Keep the best of the old and new results at each level."""
        improper = np.isin(found.status, (Status.SPIKE, Status.NOISY))
        found = Optimum(found.points, np.where(improper, -np.inf, found.values), found.status)
        old, nodes = len(self.levels), Optimum.join([self.nodes, found])
        levels = np.r_[self.levels, levels]
        # A checked maximum is preferred to an unchecked point that is barely higher.
        merit = nodes.values + SAME_HEIGHT * (nodes.status == Status.CONVERGED)
        order = np.lexsort((-merit, levels))
        kept = order[np.r_[True, np.diff(levels[order]) > 0]]
        place = np.minimum(np.searchsorted(self.levels, levels[kept]), old - 1)
        same = self.levels[place] == levels[kept]
        drops = 2 * (nodes.values.max() - nodes.values[kept])
        rose = nodes.values[kept] > self.nodes.values[place] + SAME_HEIGHT * (1 + drops)
        self.fresh = ~same | rose | self.fresh[place]
        self.levels, self.nodes = levels[kept], nodes.take(kept)

    def keep(self, rows: Array) -> None:
        self.levels = self.levels[rows]
        self.nodes = self.nodes.take(rows)
        self.fresh = self.fresh[rows]

    def spacing(self, levels: Array) -> Array:
        """Return about how far apart the nodes are at each level."""
        usual = np.maximum(FIRST_STEP * self.spread, FAR_STEP * np.abs(levels - self.origin))
        padded = np.r_[-np.inf, self.levels, np.inf]
        below, above = (np.searchsorted(self.levels, levels, side) for side in ("left", "right"))
        return np.minimum(usual, (padded[above + 1] - padded[below]) / 2)
