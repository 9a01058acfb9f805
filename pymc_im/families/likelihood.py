"""The default family: the observed likelihood ratio, read against its simulated distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from pymc_im.arrays import Array, unit_vectors
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution
from pymc_im.engine.calibration.steadiness import steady_bootstrap
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.profile import TracedProfile
from pymc_im.engine.optimisers.base import Objective
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Approximation, Family, NaturalScale, State, Tuning
from pymc_im.families.joint_design import (
    DRAW_CAP,
    design_peaks,
    joint_design,
    joint_positions,
    pivot_at,
    pivoted,
)

LOWEST_DRAW = 1e-12  # a draw's level is kept off zero
DRAW_PRECISION = 1e-2  # it is found to this share of the spread of the draws' radii
BRIEF_PRECISION = 6e-2  # the same where evaluations are costly; it widens that spread by 0.2%
XI_LEVELS = 1e-3, 0.99  # a design point's own contour gives a finite ξ only between these
FIELD_AXES = {
    "positions": ("law", "coordinate"),
    "nugget": ("law",),
    "knots": ("knot",),
    "table": ("law", "knot"),
    "sizes": ("law",),
}


@dataclass(frozen=True)
class Likelihood(Family):
    """Approximate the contour by the simulated distribution of the likelihood-ratio statistic.

    The distribution is simulated at the 2d ends of the axes of the cut at `alpha`. If these agree
    they are pooled. If not, more points are added and the distributions are blended. The result
    follows the shape of the likelihood and is calibrated at every level, up to Monte Carlo and
    blending error, which `check` measures.
    """

    name = "likelihood"

    def tune(self, tuning: Tuning) -> Procedure[Approximation]:
        estimate, state = tuning.estimate, State()
        if tuning.line is not None:
            traced = TracedProfile.of(estimate, tuning.line.constraint.features[0])
            profile, null, design, tails = yield from steady_bootstrap(
                traced, tuning.line, tuning.replicates
            )
            places = estimate.chart.from_z(profile.levels[:, None])[:, 0]
            state["line"] = (("line_axis", "line_point"), np.array([places, profile.positions]))
            state["line_tails"] = ("line_measure", "side", "line_point"), tails
        else:
            design, null = yield from joint_design(tuning)
            state["law_peaks"] = (), len(design_peaks(estimate))
        state |= saved_null(null) | history(design, null, tuning.alpha)
        return self.restore(estimate, tuning.scale, state)

    def restore(self, estimate: Estimate, scale: NaturalScale, state: State) -> Approximation:
        return _Blend(estimate, restored_null(state, estimate.dimension), state)


class _Blend(Approximation):
    def __init__(self, estimate: Estimate, null: NullDistribution, state: State) -> None:
        self.estimate, self.null, self.state = estimate, null, state
        self._peaks = design_peaks(estimate)[: 1 if "line" in state else int(state["law_peaks"][1])]
        self.follows_potential, self.line_null = null.pooled, null if "line" in state else None
        if "line_tails" in state:
            self.line_tails = state["line"][1][1], state["line_tails"][1]

    @property
    def potential(self) -> Objective:
        is_pivoted = self.estimate.problem.penalty and "line" not in self.state
        return self if is_pivoted else self.estimate.surface

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return -pivot_at(self.estimate, points) / 2

    def contour(self, points: Array) -> Array:
        return self._contour(points, self._statistic(points))

    def _contour(self, points: Array, statistics: Array) -> Array:
        if "line" in self.state:
            positions = np.interp(points, *self.state["line"][1])
        else:
            positions = joint_positions(self.estimate, self._peaks, points, statistics)
        return self.null.survival(positions, statistics)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        estimate, null = self.estimate, self.null
        levels = rng.uniform(LOWEST_DRAW, 1, count)
        directions = estimate.rays(unit_vectors(rng.normal(size=(count, estimate.dimension))))
        large_sample = np.sqrt(chdtri(estimate.dimension, levels))
        origins = self._origins(levels, rng)
        # With one distribution the wanted statistic is known, and a ray's smooth one finds it.
        guess = null.roots(levels) if null.pooled else large_sample
        wanted = np.log(guess) if null.pooled else _log_radius(levels, estimate.dimension)

        is_brief = estimate.survey.maxima.is_brief
        smooth = is_brief or null.pooled and estimate.allows_controls and estimate.regular
        precision = BRIEF_PRECISION if is_brief else DRAW_PRECISION
        surface = estimate.surface.with_tolerance(precision).for_climbs(count)

        def excess(lengths: Array, rows: Array) -> Array:
            points = estimate.along(directions[rows], lengths, origins[rows])
            statistics = self._statistic(points, surface.value(points, rows))
            if null.pooled:
                return np.log(statistics) / 2 - wanted[rows]
            return _log_radius(self._contour(points, statistics), estimate.dimension) - wanted[rows]

        longest = DRAW_CAP * np.maximum(large_sample, 1)
        tolerance = precision * _radius_spread(estimate.dimension)
        lengths, capped = find_crossing(
            excess, guess, longest=longest, tolerance=tolerance, smooth=smooth
        )
        return estimate.along(directions, lengths, origins), capped

    def _origins(self, levels: Array, rng: np.random.Generator) -> Array:
        estimate = self.estimate
        peaks = np.r_[[estimate.mle], estimate.lower_peaks]
        if len(peaks) == 1:
            return np.broadcast_to(estimate.mle, (len(levels), estimate.dimension))
        squares = chdtri(estimate.dimension, np.r_[1, self.contour(estimate.lower_peaks)])
        return peaks[peaks_above(squares, levels, estimate.dimension, rng)]

    def _statistic(self, points: Array, values: Array | None = None) -> Array:
        statistics = self.estimate.statistic(points, values)
        return statistics if "line" in self.state else pivoted(self.estimate, points, statistics)


def peaks_above(squares: Array, levels: Array, freedom: int, rng: np.random.Generator) -> Array:
    """Choose a peak above each level: by the volume of its cut, or with no volume the lowest.

    `squares` are the χ² values at the peaks' contours.
    """
    room = chdtri(max(freedom, 1), levels)[:, None] - squares
    if freedom:
        weights = (np.maximum(room, 0) / room[:, :1]) ** (freedom / 2)
    else:
        weights = room == np.where(room > 0, room, np.inf).min(axis=1, keepdims=True)
    shares = np.cumsum(weights, axis=1)
    return np.argmax(shares > rng.random((len(levels), 1)) * shares[:, -1:], axis=1)


def _radius_spread(freedom: int) -> float:
    """Return the standard deviation of the cube root of a chi-square (Wilson and Hilferty)."""
    return float(np.sqrt(2 / (9 * freedom)))


def _log_radius(contour: Array, freedom: int) -> Array:
    """Return nearly the log of the chi-square radius at these levels, far more cheaply."""
    if freedom == 1:
        return np.log(-ndtri(contour / 2))
    if freedom == 2:
        return np.log(-2 * np.log(contour)) / 2
    return 1.5 * np.arcsinh(-ndtri(contour) * _radius_spread(freedom))


def saved_null(null: NullDistribution) -> State:
    return {f"law_{name}": (axes, getattr(null, name)) for name, axes in FIELD_AXES.items()}


def restored_null(state: State, dimension: int) -> NullDistribution:
    if "law_table" not in state:
        return NullDistribution.chi_square(dimension)
    return NullDistribution(dimension, *(state[f"law_{name}"][1] for name in FIELD_AXES))


def history(design: list[DesignPoint], null: NullDistribution, alpha: float) -> State:
    if not design:
        return {"xi": ((), 1.0)}
    positions = np.array([point.position for point in design])
    xi = np.broadcast_to(null.xi(positions[: 1 if null.pooled else None], alpha), len(design))
    if design[0].pointwise:
        radii = [chdtri(1, np.clip(point.contour, *XI_LEVELS)) for point in design]
        xi = np.sqrt([point.observed for point in design] / np.array(radii))
    return {
        "xi": (("anchor",), xi.copy()),
        "anchor_statistic": (("anchor",), np.array([a.observed for a in design])),
        "anchor_contour": (("anchor",), np.array([a.contour for a in design])),
        "anchor_replicates": (("anchor",), np.array([len(a.statistics) for a in design])),
    }
