"""Find the latents' conditional mode in each row of a batch, by Newton's method from a warm start.

A row whose full steps make slow progress gets a line search. Each independent group of latents has
its own step length there, found from its own slope, so that no group holds back the others.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_im.arrays import Array, dot, finite_or_zero
from pymc_im.engine.core.problem import DataSets
from pymc_im.likelihoods.latent.derivatives import Batch, Expansion, Seeded
from pymc_im.likelihoods.latent.elimination import Plan
from pymc_im.likelihoods.latent.factorisation import Factored, factorised

NEWTON_STEPS = 50  # it takes about five, and under twenty where groups separate
AIM = 1e-12  # the squared distance to the mode, at which the determinant is right to 1e-6
ROUGH_AIM = 2e-4  # enough for control variates: it is then right to about 0.003
ACCEPTABLE = 1e-6  # a search that rounding stops further out has failed
# A line search reads each independent part's slope at these multiples of its Newton step.
MULTIPLES = np.array([1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.4, 1, 2, 4, 10])
EVEN_SHARES = np.linspace(0, 1, 11)[1:]  # where it reads a bracket, as it zooms in
ZOOMS = 8  # at most
TIGHT_BRACKET = 1.0  # it stops once the log-density can differ by only this within the bracket
SLOW_PROGRESS = 0.25  # it follows a step that left this much of the squared distance; 1/e in tails
RETREAT = 0.15  # the factor on a step after which a density that is not concave still falls
MOST_FALLS = 6  # such steps
RIDGES = 2 * 10.0 ** np.arange(-1, 7)  # multiples of its diagonal, to make a curvature positive
STRAIGHT_FOR = 4.0  # standard errors for which the modes follow the parameters in a straight line


@dataclass(frozen=True)
class Mode:
    """The expansion at which a search ended, its factored curvature, and the Newton step left."""

    at: Expansion
    factored: Factored
    step: Array

    @classmethod
    def from_expansion(cls, plan: Plan, at: Expansion) -> "Mode":
        factored = factorised(plan, at.curvature)
        return cls(at, factored, factored.solve(at.score))

    @property
    def u(self) -> Array:
        return self.at.u + self.step

    @property
    def distance(self) -> Array:
        """The squared length of `step`, in the latents' conditional standard deviations."""
        return dot(self.step, self.at.score)


def find_mode(joint: Seeded, batch: Batch, first: Mode, aim: float) -> Mode:
    """Go on from `first` until each row's distance is below `aim`."""
    at, last, plan, count = first.at, first, first.factored.plan, len(first.step)
    live, left, falls = np.arange(count), np.full(count, np.inf), np.zeros(count)
    for _ in range(NEWTON_STEPS):
        steps, before = _ascent(last), left[live]
        left[live] = dot(steps, last.at.score)
        near, slow = left[live] < ACCEPTABLE, left[live] > SLOW_PROGRESS * before
        # A row that is near its mode and gets no nearer has met rounding error.
        going = (left[live] > aim) & ~(near & (left[live] > before / 2))
        going &= falls[live] < MOST_FALLS
        live, steps, near, slow = (a[going] for a in (live, steps, near, slow & ~near))
        if not live.size:
            break
        if slow.any():
            rows = live[slow]
            steps[slow] = _searched(joint, plan.parts, batch.take(rows), at.take(rows), steps[slow])
        steps *= RETREAT ** np.maximum(falls[live, None] - 1, 0)
        trial = joint.expansion(batch.take(live), at.u[live] + steps)
        rose = (trial.height > at.height[live]) | near & np.isfinite(trial.height)
        falls[live], fell = np.where(rose, 0, falls[live] + 1), np.flatnonzero(~rose)
        trial.put(fell, at.take(live[fell]))
        at.put(live, trial)
        last = Mode.from_expansion(plan, trial)
    if len(last.step) < count:
        last = Mode.from_expansion(plan, at)
    last.factored.log_determinant[~(left <= max(ACCEPTABLE, aim))] = np.nan
    return last


def _searched(joint: Seeded, parts: Any, batch: Batch, at: Expansion, steps: Array) -> Array:
    """Scale each independent part of the steps to about where its own slope vanishes."""
    u, up = at.u, (at.score * steps) @ parts.T
    low, width, down = np.zeros(up.shape), np.ones(up.shape), np.zeros(up.shape)
    live, shares = np.arange(len(u)), MULTIPLES
    for _ in range(ZOOMS):
        places = low[live] + np.r_[0, shares][:, None, None] * width[live]
        rows = np.tile(live, len(shares))
        trials = u[rows] + places[1:].reshape(len(rows), -1) @ parts * steps[rows]
        slopes = (joint.height_and_score(batch.take(rows), trials)[1] * steps[rows]) @ parts.T
        slopes = np.r_[[up[live]], slopes.reshape(places[1:].shape)]
        last = np.logical_and.accumulate(slopes[1:] > 0).sum(axis=0)
        pair = np.array([last, np.minimum(last + 1, len(shares))])
        up[live], down[live] = np.take_along_axis(slopes, pair, axis=0)
        low[live], high = np.take_along_axis(places, pair, axis=0)
        width[live], shares = high - low[live], EVEN_SHARES
        live = live[~((up - down) * width < TIGHT_BRACKET)[live].all(axis=1)]
        if not live.size:
            break
    return steps * ((low + width * np.clip(finite_or_zero(up / (up - down)), 0, 1)) @ parts)


def _ascent(mode: Mode) -> Array:
    """Return Newton steps, stiffened where the log-density is not concave."""
    at, steps, plan = mode.at, mode.step.copy(), mode.factored.plan
    rows = np.flatnonzero(np.isnan(mode.factored.log_determinant))
    rows = rows[np.isfinite(at.curvature[rows]).all(axis=1)]
    for ridge in RIDGES:
        if not rows.size:
            break
        stiffer = factorised(plan, at.curvature[rows], ridge)
        steps[rows], rows = stiffer.solve(at.score[rows]), rows[np.isnan(stiffer.log_determinant)]
    return steps


@dataclass(frozen=True)
class Home:
    """The observed data's mode `u` at a peak `z`, and its change along each whitened axis."""

    z: Array
    whitener: Array
    u: Array
    slopes: Array

    @classmethod
    def from_modes(cls, z: Array, axes: Array, modes: Array) -> "Home":
        """`modes` are those at `z`, then one axis ahead of it, then one behind."""
        ahead, behind = np.split(modes[1:], 2)
        return cls(z, np.linalg.pinv(axes), modes[0], finite_or_zero(ahead - behind) / 2)

    def guesses(self, z: Array) -> Array:
        moves = (z - self.z) @ self.whitener.T
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        return self.u + moves / np.maximum(lengths / STRAIGHT_FOR, 1) @ self.slopes


@dataclass(frozen=True)
class WarmDataSets(DataSets):
    """Data set i keeps its latest mode in row `slots[i]` of `modes`, which `take` shares.

    Without `modes` nothing is kept, as a data set that is evaluated at many points needs.
    """

    width: int  # the number of latents
    slots: Array
    modes: Array | None
    home: Home | None = None

    def take(self, rows: Array) -> Self:
        return replace(self, rows=self.rows[rows], slots=self.slots[rows])

    def fork(self) -> Self:
        if self.modes is None:
            return self
        return replace(self, modes=self.modes[self.slots], slots=np.arange(len(self.slots)))

    def for_climbs(self, count: int) -> Self:
        if count == 1:
            return self
        rows, modes = self.rows.repeat(count), np.full((count, self.width), np.nan)
        return replace(self, rows=rows, slots=np.arange(count), modes=modes)

    def guesses(self, z: Array) -> Array | None:
        if self.modes is None or np.isnan(earlier := self.modes[self.slots]).all():
            return None if self.home is None else self.home.guesses(z)
        return earlier

    def keep(self, modes: Array) -> None:
        if self.modes is not None:
            self.modes[self.slots] = modes
