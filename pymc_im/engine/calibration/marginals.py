"""A marginal contour on a grid: how it is read from a profile, and its cuts."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from pymc_im.arrays import TINY, Array
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution
from pymc_im.engine.calibration.tails import tail_contours
from pymc_im.engine.observed.profile import GRID_SIZE, HUGE, Profile

TAILS = "likelihood", "equal", "upper", "lower"
RESOLVED = 3.2  # a contour of so many times its error rests on ten replicates
COARSEST = 0.05  # no resolution is coarser, however few the replicates
UNKNOWN_RESOLUTION = 0.005  # that of a result without errors; a grid that ends higher is open


@dataclass(frozen=True)
class Marginal:
    """The contour of one feature.

    `limits` holds what the feature tends to beyond each end of the grid: the end of a cut that
    is still open there. `doubtful` marks the values at which no fit could be checked, so that the
    contour there is only an upper bound. `error` is the contour's Monte Carlo standard error.
    `tails` holds the one-sided p-values that give the lower and the upper limit, then their errors.
    `unsteady` marks the ends, for each of `TAILS`, that were moved outwards by their Monte Carlo
    error. `wilks` is the large-sample contour, and `floor` the resolution of one that was continued
    into its far tails; a saved result keeps neither.
    """

    values: Array
    contour: Array
    limits: Array
    mle: float
    se: float
    xi: float
    doubtful: Array
    error: Array
    tails: Array | None = None
    unsteady: Array = field(default_factory=lambda: np.zeros((len(TAILS), 2), bool))
    wilks: "Marginal | None" = None
    floor: float = 0.0

    @classmethod
    def constant(cls, value: float) -> "Marginal":
        values, sure = np.full(GRID_SIZE, value), np.zeros(GRID_SIZE, bool)
        ones, zeros = np.ones(GRID_SIZE), np.zeros(GRID_SIZE)
        tails = np.array([[ones, ones], [zeros, zeros]])
        return cls(values, ones, np.full(2, value), value, 0.0, 1.0, sure, zeros, tails)

    @classmethod
    def unidentified(cls, limits: Array, stand_in: float) -> "Marginal":
        """Return the contour of a feature that the data say nothing of."""
        ends = np.where(
            np.isfinite(limits), limits, stand_in + np.array([-1, 1]) * (1 + abs(stand_in))
        )
        values = np.linspace(ends[0], ends[1], GRID_SIZE)
        return replace(cls.constant(stand_in), values=values, limits=limits, se=np.inf)

    def has(self, tails: str) -> bool:
        return tails == "likelihood" or self.tails is not None

    def with_tails(self, kind: str) -> "Marginal":
        """Return the marginal whose cuts have one of `TAILS`."""
        if kind == "likelihood":
            return self
        assert self.tails is not None
        (low, high), errors = self.tails
        own = replace(self, unsteady=self.unsteady[[TAILS.index(kind)]])
        if kind == "equal":
            contour = tail_contour(low, high, kind)
            return replace(own, contour=contour, error=2 * np.where(low < high, *errors))
        # The side with no limit is all plausible, whatever lies between its peaks.
        inwards = slice(None, None, 1 if kind == "lower" else -1)
        chances, error = self.tails[:, int(kind == "upper"), inwards]
        contour = np.r_[np.maximum.accumulate(chances[:-1]), 1.0]
        bounded = np.arange(len(contour)) <= np.argmax(contour > 1 / 2)
        doubtful = self.doubtful & bounded[inwards]
        return replace(own, contour=contour[inwards], error=error[inwards], doubtful=doubtful)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the hull of the values whose contour is above `alpha`."""
        found = self.region(alpha)
        return found[0][0], found[-1][1]

    def end_errors(self, alpha: float) -> tuple[float, float]:
        """Return half of how far each end moves as the contour moves by its error both ways."""
        if np.isnan(self.error).any():
            return np.nan, np.nan
        moved = (np.clip(self.contour + sign * self.error, 0, 1) for sign in (1, -1))
        wide, narrow = (replace(self, contour=contour).interval(alpha) for contour in moved)
        lower, upper = (
            0.0 if a == b else abs(a - b) / 2 for a, b in zip(wide, narrow, strict=True)
        )
        return lower, upper

    def region(self, alpha: float) -> list[tuple[float, float]]:
        """Return the separate pieces of the cut at `alpha`."""
        found: list[tuple[float, float]] = []
        for lower, upper in pieces(self.values, self.contour, alpha):
            # Values that have saturated can make two pieces touch.
            touches = found and lower <= found[-1][1]
            lower = found.pop()[0] if touches else max(lower, self.limits[0])
            found.append((float(lower), float(min(upper, self.limits[1]))))
        return found

    @property
    def resolution(self) -> float:
        """The level from which down the contour is extrapolated, or its grid has ended."""
        ends = self.contour[[0, -1]]
        is_rough = ~(self.error * RESOLVED <= self.contour) & (self.contour < COARSEST)
        levels = np.r_[0, ends[ends < UNKNOWN_RESOLUTION], self.contour[is_rough]]
        return self.floor or (UNKNOWN_RESOLUTION if np.isnan(self.error).any() else levels.max())

    def heights(self, values: Array) -> Array:
        """Interpolate the contour on the scale on which the ends of intervals are."""
        return 2 * ndtr(np.interp(values, self.values, ndtri(np.maximum(self.contour, TINY) / 2)))

    def least_level(self, value: float) -> tuple[float, bool]:
        """Return the least level whose interval leaves a value out, and whether it is in doubt."""
        if not self.limits[0] <= value <= self.limits[1]:
            return 0.0, False
        own = float(self.heights(np.array([value]))[0])
        sides = (self.contour[rows] for rows in (self.values <= value, self.values >= value))
        level = min(max(own, side.max(initial=0)) for side in sides)
        is_beyond = level < UNKNOWN_RESOLUTION and not self.values[0] <= value <= self.values[-1]
        return min(level, 1.0), is_beyond or bool(np.interp(value, self.values, self.doubtful) > 0)

    def unverified(self, alpha: float) -> list[str]:
        """Name the ends of the interval that were moved outwards for want of a checked fit."""
        inside = np.flatnonzero(self.contour > alpha)
        ends = {"lower": inside[0], "upper": inside[-1]} if inside.size else {}
        return [name for name, end in ends.items() if self.doubtful[end]]

    def supremum(self, lower: float, upper: float) -> tuple[float, bool]:
        """Return the greatest contour between two values, and whether that is in doubt."""
        inside, ends = (self.values >= lower) & (self.values <= upper), np.array([lower, upper])
        ends = ends[np.isfinite(ends)]
        heights = np.r_[0, self.contour[inside], self.at(ends)]
        doubts = np.r_[
            False, self.doubtful[inside], np.interp(ends, self.values, self.doubtful) > 0
        ]
        return float(heights.max()), bool(doubts[np.argmax(heights)])

    def at(self, values: Array) -> Array:
        """Interpolate the contour. Between the grid and a limit it keeps its last value."""
        inside = (values >= self.limits[0]) & (values <= self.limits[1])
        return np.where(inside, np.interp(values, self.values, self.contour), 0.0)


def tail_contour(low: Array, high: Array, kind: str) -> Array:
    """Combine the p-values that give the lower and the upper limit."""
    return {"lower": low, "upper": high}.get(kind, np.minimum(2 * np.minimum(low, high), 1))


def hull(places: Array, contour: Array, alpha: float) -> tuple[float, float]:
    """Return the outermost crossings of `alpha`, infinite on a side that has none."""
    found = pieces(places, contour, alpha)
    return found[0][0], found[-1][1]


def pieces(places: Array, contour: Array, alpha: float) -> list[tuple[float, float]]:
    """Return the crossings of `alpha` around each run of places whose contour is above it."""
    inside = contour > alpha
    inside[np.argmax(contour)] = True
    # On this scale a contour is close to linear.
    probits = -ndtri(np.maximum(contour, TINY) / 2)

    def crossing(inner: int, step: int) -> float:
        if not 0 <= inner + step < len(places):
            return step * np.inf
        pair = [inner, inner + step]
        return float(np.interp(-ndtri(alpha / 2), probits[pair], places[pair]))

    changes = np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2)
    return [(crossing(first, -1), crossing(after - 1, 1)) for first, after in changes]


@dataclass(frozen=True)
class StepMarginal(Marginal):
    """The contour of a discrete feature. `values` holds the two ends of each run, in order."""

    @classmethod
    def from_runs(
        cls, runs: Array, table: Array, mle: float, se: float, xi: float
    ) -> "StepMarginal":
        """The rows of `table` are the contour, the tails, and their errors. Runs may overlap."""
        order = np.lexsort(runs.T[::-1])
        runs, table = runs[order], table[:, order]
        if np.any(runs[1:, 0] < np.maximum.accumulate(runs[:-1, 1])):
            cuts = np.unique(runs)
            merged = np.zeros((len(table), len(cuts) - 1))
            for (first, last), column in zip(np.searchsorted(cuts, runs), table.T, strict=True):
                own = merged[:, min(first, len(cuts) - 2) : max(last, first + 1)]
                np.maximum(own, column[:, None], out=own)
            runs, table = np.c_[cuts[:-1], cuts[1:]], merged
        values, table = runs.ravel(), table.repeat(2, axis=1)
        sure, tails = np.zeros(len(values), bool), np.array([table[1:3], table[4:]])
        return cls(values, table[0], values[[0, -1]], mle, se, xi, sure, table[3], tails)

    def region(self, alpha: float) -> list[tuple[float, float]]:
        inside = (self.contour > alpha) | (self.contour == self.contour.max())
        changes = np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2)
        return [(float(self.values[a]), float(self.values[b - 1])) for a, b in changes]

    def supremum(self, lower: float, upper: float) -> tuple[float, bool]:
        """A range leaves out its ends, unless they are one."""
        lows, highs = self.values[::2], self.values[1::2]
        meets = (
            (lows <= upper) & (highs >= lower)
            if lower == upper
            else (lows < upper) & (highs > lower)
        )
        return float(self.contour[::2][meets].max(initial=0)), False

    def at(self, values: Array) -> Array:
        return np.array([self.supremum(value, value)[0] for value in values])

    heights = at


def profile_contour(profile: Profile, null: NullDistribution) -> Array:
    """Return the chance, at each level, of a statistic at least as large as the observed one."""
    return null.survival(profile.positions[:, None], profile.roots**2)


def profile_tails(profile: Profile, design: list[DesignPoint]) -> Array:
    """Return what `Marginal.tails` holds."""
    return tail_contours(design, profile.positions[:, None], profile.signed_roots)


def cut_ends(profile: Profile, null: NullDistribution, alpha: float) -> Array:
    """Return the positions of the ends of the cut's pieces; for an open side, its last."""
    found = pieces(profile.positions, profile_contour(profile, null), alpha)
    return profile.within(np.ravel(found))


def as_marginal(profile: Profile, contour: Array, alpha: float) -> Marginal:
    values, limits = profile.values_and_limits()
    mle, values, ends = float(values[profile.centre]), np.clip(values, -HUGE, HUGE), [0, -1]
    is_open = (profile.roots[ends] <= profile.max_root) & (
        profile.centre != np.r_[0, GRID_SIZE - 1]
    )
    values[ends] = np.where(is_open & np.isfinite(limits), limits, values[ends])
    error, xi = _standard_error(profile, values, mle), _xi(profile, contour, alpha)
    return Marginal(values, contour, limits, mle, error, xi, profile.doubtful, np.zeros(GRID_SIZE))


def _xi(profile: Profile, contour: Array, alpha: float) -> float:
    """Return the root statistic at the cut's further end, over its large-sample value."""
    radii = np.abs(hull(profile.roots * np.sign(profile.levels - profile.origin), contour, alpha))
    radii = radii[np.isfinite(radii) & (radii > 0)]
    return float(radii.max() / np.sqrt(chdtri(1, alpha))) if radii.size else 1.0


def _standard_error(profile: Profile, values: Array, mle: float) -> float:
    """Use the delta method or, with no curvature, the mean distance at which the statistic is 1."""
    if np.isfinite(error := profile.delta_error()):
        return error
    ends = np.array(hull(values, np.exp(-profile.roots), np.exp(-1)))
    reached = np.abs(ends[np.isfinite(ends)] - mle)
    unbounded = profile.estimate.infinite[profile.constraint.moving].any() and len(reached) < 2
    return float(reached.mean()) if reached.size and not unbounded else np.inf
