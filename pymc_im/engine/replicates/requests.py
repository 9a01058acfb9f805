"""What procedures ask of the refitter, and what they get back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pymc_im.arrays import Array


class Controls(IntEnum):
    """Which control variates are wanted."""

    NONE = 0
    MEAN = 1
    MEAN_AND_SLOPES = 2

    def width(self, dimension: int) -> int:
        return (0, 2, 2 + dimension)[self]


@dataclass(frozen=True)
class Request:
    """Replicates wanted at one point. With a `target`, the statistic is the profile one.

    If it `is_exact`, every replicate is refitted in full, and from nothing but its own data. If
    not, only those that may tie with the `observed` statistic are.
    """

    point: Array
    size: int
    seed: np.random.SeedSequence
    target: int | None = None
    observed: float = np.nan
    controls: Controls = Controls.NONE
    is_exact: bool = False


@dataclass(frozen=True)
class Outcome:
    """A row for each replicate.

    Attributes
    ----------
    statistics
        A failed refit's is infinite, so it counts against rejecting any point. One with no regular
        maximum, only an infinite spike, has NaN: such data would have been refused.
    signs
        For one feature, the side of its true value on which the free maximum lies.
    scores
        The score along each of the estimate's axes, for profile requests.
    controls
        As from `control_variates`, if they were asked for.
    on_edge
        Whether the free maximum has a coordinate of the target on its bound.
    """

    statistics: Array
    signs: Array
    scores: Array
    controls: Array
    on_edge: Array

    @property
    def roots(self) -> Array:
        return self.signs * np.sqrt(self.statistics)

    @classmethod
    def failed(cls, count: int, request: Request, dimension: int) -> "Outcome":
        widths = dimension * (request.target is not None), request.controls.width(dimension)
        scores, controls = (np.zeros((count, width)) for width in widths)
        return cls(np.full(count, np.inf), np.ones(count), scores, controls, np.zeros(count, bool))

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def take(self, rows: Array) -> "Outcome":
        return Outcome(*(array[rows] for array in vars(self).values()))

    def without_spikes(self) -> "Outcome":
        """Leave out the replicates that have no regular maximum; if all do, they have failed."""
        kept = ~np.isnan(self.statistics)
        if not kept.any():
            return replace(self, statistics=np.full(len(kept), np.inf))
        return self if kept.all() else self.take(kept)


def requests_at(
    points: Array,
    size: int,
    seed: np.random.SeedSequence,
    target: int | None = None,
    observed: Array | None = None,
    is_exact: bool = False,
) -> list[Request]:
    observed = np.full(len(points), np.nan) if observed is None else observed
    rows = zip(points, seed.spawn(len(points)), observed, strict=True)
    return [
        Request(point, size, own, target, statistic, is_exact=is_exact)
        for point, own, statistic in rows
    ]
