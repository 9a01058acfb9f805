"""The parametric bootstrap, over the plausible values of what a hypothesis leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from pymc_im.arrays import Array
from pymc_im.engine.calibration.nuisance import (
    NullSample,
    Pool,
    Search,
    least_favourable,
    pooled,
)
from pymc_im.engine.calibration.plausible import PlausibleSet
from pymc_im.engine.core.p_values import ALL_SIDES
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.requests import Mixture, Request, requests_at
from pymc_im.engine.replicates.simulation import Procedure

FEWEST_TO_SEARCH = 20  # fewer replicates tell no candidates apart, so all go to the estimate
ENOUGH = 0.6  # of the replicates: a sample of a profile that is worth this needs no more
CHEAP_NUMBERS = 5000  # in one evaluation: up to this, more candidates cost a fit little
FRACTIONS = 1.0, 0.5  # of the way to the edge: a distribution changes little in a standard error


@dataclass(frozen=True)
class ParametricBootstrap:
    """Simulates the profile statistic of constraint number `index` at constrained maxima."""

    estimate: Estimate
    constraint: Constraint
    index: int
    alpha: float
    supremum: bool
    seed: np.random.SeedSequence
    is_exact: bool = False

    def sample(self, points: Array, size: int) -> Procedure[list[NullSample]]:
        """Return a sample of the statistic for each point, worth about `size` replicates."""
        searches = self._searches(points, size)
        return least_favourable(self.estimate, searches, len(self.constraint.features), ENOUGH)

    def pools(
        self, points: Array, sizes: Array, like: Sequence[NullSample | None]
    ) -> Procedure[list[Pool]]:
        """Simulate once at each point, with any sample of a distribution `like` its own."""
        pairs = zip(self._searches(points, sizes), like, strict=True)
        return pooled(self.estimate, [replace(own, like=known) for own, known in pairs], 1)

    def _searches(self, points: Array, size: int | Array) -> list[Search]:
        observed = self.estimate.statistic(points)
        requests = requests_at(points, size, self.seed, self.index, observed, self.is_exact)
        roots = self._signs(points) * np.sqrt(observed)
        if not self.has_search or np.min(size) < FEWEST_TO_SEARCH:
            return [Search(request, self.alpha) for request in requests]
        sides = ALL_SIDES if len(self.constraint.features) == 1 else (0,)
        candidates = self.plausible.around(points, chdtri(1, self.alpha), *self._layout)
        return [
            Search(_among(request, own), self.alpha, root, sides)
            for request, own, root in zip(requests, candidates, roots, strict=True)
        ]

    @property
    def _layout(self) -> tuple[int, tuple[float, ...]]:
        """Return the lines and fractions. Each candidate costs an evaluation of every replicate."""
        estimate, is_large = self.estimate, self.estimate.has_many_outcomes
        # Under a penalty the design points are many, and each has few replicates to divide.
        if not (is_large or estimate.problem.penalty) and estimate.work.numbers <= CHEAP_NUMBERS:
            return OPTIONS.lines, FRACTIONS
        is_plain = is_large and estimate.regular and estimate.problem.traits.is_density
        return OPTIONS.lines - 1 - is_plain, FRACTIONS[:1]

    def _signs(self, points: Array) -> Array:
        """Return those of the observed roots, which are positive below the estimate."""
        levels = self.constraint.levels(np.r_[[self.estimate.mle], points])[:, 0]
        return np.where(levels[0] < levels[1:], -1, 1)

    @cached_property
    def plausible(self) -> PlausibleSet:
        return PlausibleSet(self.estimate, self.constraint)

    @property
    def has_search(self) -> bool:
        return self.supremum and self.plausible.dimension > 0


def over_all_parameters(
    estimate: Estimate, searches: Sequence[Search], near: Sequence[Array], supremum: bool
) -> Procedure[list[NullSample]]:
    """Search for a prediction or a comparison, whose likeliest parameters are those `near`."""
    edges = np.empty((0, estimate.dimension))
    if supremum and estimate.free.any() and searches[0].request.size >= FEWEST_TO_SEARCH:
        cut, plausible = OPTIONS.cut_factor * chdtri(1, searches[0].alpha), PlausibleSet(estimate)
        fractions = FRACTIONS[: 1 + (plausible.dimension == 1)]
        edges = plausible.around(estimate.mle[None], cut, OPTIONS.free_lines, fractions)[0, 1:]
    searches = [
        replace(search, request=_among(search.request, np.r_[own, edges], len(own)))
        for search, own in zip(searches, near, strict=True)
    ]
    if not len(edges):
        searches = [replace(search, sides=()) for search in searches]
    return least_favourable(estimate, searches)


def _among(request: Request, candidates: Array, near: int = 1) -> Request:
    """The first candidates are the likeliest."""
    shares = np.ones(len(candidates), int)
    shares[:near] = max(round(OPTIONS.near_share * len(candidates) / near), 1)
    return replace(request, mixture=Mixture(candidates, shares))
