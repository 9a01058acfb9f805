"""Remove a redundancy by pinning some coordinates, without leaving out any distribution.

Two points are *equivalent* if they give the data the same distribution: if every data set has the
same log-likelihood at both. Pins are accepted only if far-flung points each have an equivalent that
keeps them. A feature is identified if it is the same at equivalent points.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.identification import INVOLVED, Redundant
from pymc_im.engine.observed.information import coordinate_units

DATA_SETS = 16  # on which two points are compared
PER_COORDINATE = 1.5  # further ones
EXACT_MATCH = 1e-5  # the share of the log-likelihoods' spread to which equivalent points agree
ROUGH_MATCH = 1e-4  # the same without an exact gradient
PROBES = 5  # random points that must have an equivalent
LOG_MOVE = 1.0  # how far they move a logarithm
PLAIN_MOVE = 3.0  # standard deviations that they move any other coordinate
PUSHED = 3  # coordinates involved that are each pushed, to points that must have one too
PUSH = 4.0  # how far they go
FAR = 1e4  # standard deviations for which a straight line of equivalent points must hold
EDGE = 16.0  # a logarithm is pinned this far out to stand for the edge of its support
EVALUATIONS = 60  # from each start of a search, at most
PREFERENCE = 1e3  # the factor by which a kind of coordinate is preferred for a pin
STEPS = 12  # in which equivalent points are followed from the point itself, if the starts fail
HALVINGS = 5  # of a step that loses them, in all
LAST_DIGITS = 1e-12  # a point is of no use if a relative nudge of this size breaks the match
BLUNT = 1e-2  # a lower slope, in a logarithm or as a share of the other points', shows a plateau
NEARER = 0.3, 0.03  # points at these shares of the way from the origin must have an equivalent too
LEAST_SQUARES_TOLERANCES = {"ftol": 1e-12, "xtol": 1e-14, "gtol": None}  # to the last digits


@dataclass(frozen=True)
class Pins:
    """Coordinates `indices` are held at `values`.

    Attributes
    ----------
    followers
        The other coordinates in which equivalent points differ.
    equivalents
        Some points that break the pins, and then their equivalent points that keep them.
    drift
        If equivalent points lie on straight lines: how all coordinates move with each pinned one.
    """

    indices: Array
    values: Array
    followers: Array
    equivalents: Array
    drift: Array | None

    def equivalent_of(self, surface: Surface, points: Array) -> Array:
        """Return each point's equivalent that keeps the pins; NaN where none is found."""
        if self.drift is not None:
            return points - (points[:, self.indices] - self.values) @ self.drift
        found = np.array(points)
        for row in np.flatnonzero(np.any(points[:, self.indices] != self.values, axis=1)):
            target = _Equivalents(surface, points[row])
            equivalent = target.find(self, found[:row][-1:], *self.equivalents[1])
            found[row] = np.nan if equivalent is None else equivalent
        return found


def find_pins(redundant: Redundant) -> Pins | None:
    """Try the likelier choices first. With none, the likelihood is flat for some other reason."""
    surface, point, flat = redundant.surface, redundant.point, redundant.flat
    logs, rng = surface.logarithmic, np.random.default_rng(0)
    units = coordinate_units(surface, point)
    involved = np.linalg.norm(flat, axis=0) > INVOLVED
    # Many coordinates move less each, so that together they stay in range.
    plain = PLAIN_MOVE * units / np.sqrt(1 + np.sum(~logs) / PROBES)
    moves = np.where(logs, np.where(involved, LOG_MOVE, units), plain)
    probes = list(point + moves * rng.normal(size=(PROBES, len(point))))
    # Far out on a ridge, everything looks redundant.
    probes += [share * probes[0] for share in NEARER]
    # A probability at its edge hides that it could trade with another.
    probes += [np.where(involved & logs, np.clip(probes[0], -LOG_MOVE, LOG_MOVE), probes[0])]
    moderate = len(probes)
    # A pin may leave out small sums, large products or one sign.
    singly = [np.arange(len(point)) == k for k in np.flatnonzero(involved)[:PUSHED]]
    for moved in (involved, *singly):
        ends = (point - PUSH, point + PUSH, -PUSH, PUSH) if np.any(moved & logs) else ()
        probes += [np.where(moved & logs, end, point) for end in ends]
        probes += [np.where(moved & ~logs, -point - moves, point)] * bool(np.any(moved & ~logs))
    tried = [_Equivalents(surface, probe) for probe in probes]
    targets = [target for target in tried if target.is_usable]
    shown = max(sum(target.is_usable for target in tried[:moderate]), PROBES)
    basis, choices = flat * involved / redundant.sizes, list(_choices(flat, logs))
    for values in _values(point, logs & involved) if len(targets) >= PROBES else ():
        for indices in choices:
            drift = np.linalg.solve(basis[:, indices], basis)
            followers = np.setdiff1d(np.flatnonzero(involved), indices)
            proposal = Pins(indices, values[indices], followers, np.empty(0), drift)
            if pins := _verified(proposal, targets, shown):
                is_straight = pins.drift is not None and not np.any(logs & involved)
                far = FAR * units[indices] @ drift
                # A direction that is merely ill-conditioned shows its slope further on.
                has_slope = is_straight and not targets[0].matches(targets[0].point + far)
                return None if has_slope else pins
    return None


def _choices(flat: Array, logs: Array) -> Iterator[Array]:
    """A bounded coordinate is best pinned, since a free one can then make up for any value."""
    early = np.linspace(2, 1, len(logs))
    tried = []
    for kind, order in ((logs, early), (logs, early[::-1]), (~logs, early)):
        weighted = (
            flat * (np.linalg.norm(flat, axis=0) > INVOLVED) * np.where(kind, PREFERENCE, 1) * order
        )
        indices = np.sort(linalg.qr(weighted, mode="r", pivoting=True)[1][: len(flat)])
        if indices.tolist() not in tried:
            tried.append(indices.tolist())
            yield indices


def _values(own: Array, logs: Array) -> Iterator[Array]:
    """Zero makes a reference level. A factor needs another value, and a sum an edge."""
    yield from (np.zeros(len(own)), 1.0 * ~logs, own)
    yield from (np.where(logs, edge, own) for edge in (-EDGE, EDGE) if logs.any())


def _verified(pins: Pins, targets: list["_Equivalents"], shown: int) -> Pins | None:
    """Each target must have an equivalent. The first `shown` pairs are kept, to judge features."""
    points = np.array([target.point for target in targets])
    guesses = pins.equivalent_of(targets[0].surface, points)
    if all(target.matches(guess) for target, guess in zip(targets, guesses, strict=True)):
        return replace(pins, equivalents=np.array([points, guesses])[:, :shown])
    found = list[Array]()
    for target, guess in zip(targets, guesses, strict=True):
        if (equivalent := target.find(pins, guess, *found[:1], -guess)) is None:
            return None
        found.append(equivalent)
    # On a plateau all points are equivalent, so a pair there would make any feature look arbitrary.
    pairs = zip(targets[:shown], found, strict=False)
    slopes = np.array(
        [target.steepness(equivalent)[pins.followers] for target, equivalent in pairs]
    )
    is_log = targets[0].surface.logarithmic[pins.followers]
    is_sharp = np.all(slopes >= BLUNT * np.where(is_log, 1, np.median(slopes, axis=0)), axis=1)
    kept = np.flatnonzero(is_sharp | (is_sharp.sum() < 2))
    return replace(pins, equivalents=np.array([points, found])[:, kept], drift=None)


class _Equivalents:
    """Data sets simulated at a point, with their log-likelihoods there."""

    def __init__(self, surface: Surface, point: Array) -> None:
        problem, self.point = surface.problem, point
        self.count = int(DATA_SETS + PER_COORDINATE * len(point))
        self.surface, self.is_usable = surface, False
        is_exact = surface.has_exact_score
        try:
            self.sets = surface.on(problem.simulate(point, self.count, np.random.default_rng(0)))
        except SimulationError:
            return
        self.heights = self._heights(point)
        spread = np.ptp(self.heights) + min(abs(self.heights[0]), 1)
        self.allowed = (EXACT_MATCH if is_exact else ROUGH_MATCH) * spread
        if np.isfinite(self.heights).all() and self.matches(point * (1 + LAST_DIGITS)):
            noise = self.sets.rounding_error(np.tile(point, (self.count, 1)))
            self.is_usable = not is_exact or bool(noise.max() < self.allowed)

    def matches(self, other: Array) -> bool:
        return bool(np.abs(self._heights(other) - self.heights).max() < self.allowed)

    def steepness(self, point: Array) -> Array:
        scores = self.sets.with_gradient(np.tile(point, (self.count, 1)))[1]
        return np.linalg.norm(finite_or_zero(scores), axis=0)

    def find(self, pins: Pins, *guesses: Array) -> Array | None:
        if not self.is_usable:
            return None
        for guess in np.vstack([self.point, *guesses]):
            if self.matches(found := self._solved(pins, pins.values, guess)):
                return found
        return self._followed(pins)

    def _followed(self, pins: Pins) -> Array | None:
        found, first = self.point, self.point[pins.indices]
        done, step, halvings, velocity = 0.0, 1 / STEPS, 0, np.zeros(len(found))
        while done < 1 and halvings <= HALVINGS:
            share = min(done + step, 1)
            values = pins.values + (1 - share) * (first - pins.values)
            trial = self._solved(pins, values, found + (share - done) * velocity)
            if self.matches(trial):
                velocity, found, done = (trial - found) / (share - done), trial, share
            else:
                step, halvings = step / 2, halvings + 1
        return found if done == 1 else None

    def _solved(self, pins: Pins, values: Array, guess: Array) -> Array:
        """Return the likest point that has these values at the pins."""

        def whole(followers: Array) -> Array:
            point = self.point.copy()
            point[pins.followers], point[pins.indices] = followers, values
            return point

        def gaps(followers: Array) -> Array:
            # Far from the equivalent point, a logarithm keeps one data set from deciding all.
            return np.arcsinh(self._heights(whole(followers)) - self.heights)

        def slopes(followers: Array) -> Array:
            heights, scores = self.sets.with_gradient(np.tile(whole(followers), (self.count, 1)))
            weights = np.hypot(1, heights - self.heights)[:, None]
            return finite_or_zero(scores[:, pins.followers] / weights)

        start = guess[pins.followers]
        if not start.size or not np.isfinite(gaps(start)).all():
            return whole(start)
        options: dict[str, Any] = {"max_nfev": EVALUATIONS, **LEAST_SQUARES_TOLERANCES}
        return whole(optimize.least_squares(gaps, start, slopes, x_scale="jac", **options).x)

    def _heights(self, point: Array) -> Array:
        return self.sets.value(np.tile(point, (self.count, 1)))
