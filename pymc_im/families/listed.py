"""The exact joint contour, where the data sets can be listed."""

from collections.abc import Callable

import numpy as np

from pymc_im.arrays import Array, in_batches
from pymc_im.engine.core.p_values import tie_margin
from pymc_im.engine.cost import BATCH_NUMBERS
from pymc_im.engine.optimisers.base import Objective
from pymc_im.engine.replicates.listing import Listing
from pymc_im.families.base import Approximation


class ListedContour(Approximation):
    """The draws come from a `smooth` approximation, since a contour with jumps has no rays.

    The data sets are listed only once the contour is asked for.
    """

    follows_potential = False

    def __init__(self, smooth: Approximation, listing: Callable[[], Listing | None]) -> None:
        self.smooth, self.listing = smooth, listing
        self.estimate, self.state = smooth.estimate, smooth.state | {"listed": ((), 1)}

    def contour(self, points: Array) -> Array:
        observed, listing = self.estimate.statistic(points), self.listing()
        found = self.smooth.contour(points)
        if listing is None:
            return found
        known = np.flatnonzero(np.isfinite(observed))
        for rows in (known[own] for own in in_batches(len(known), len(listing), BATCH_NUMBERS)):
            heights, chances = listing.evaluated(points[rows])
            heights -= self.estimate.surface.penalty(points[rows])[:, None]
            least = observed[rows] - tie_margin(observed[rows])
            # Whatever is not listed counts in favour of the point, and far out that may be much.
            exact = 1 - np.sum(chances, 1, where=2 * (listing.maxima[0] - heights) < least[:, None])
            is_near = observed[rows] < listing.root**2
            found[rows] = np.where(is_near, exact, np.fmin(exact, found[rows]))
        return np.clip(found, 0, 1)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.smooth.draw(count, rng)

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return self.smooth.value(points, rows)

    @property
    def potential(self) -> Objective:
        return self.smooth.potential
