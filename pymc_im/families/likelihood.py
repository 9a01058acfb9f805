"""The default family: the observed likelihood ratio, read against its simulated law."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from pymc_im.arrays import Array, unit_vectors
from pymc_im.engine.calibration.anchors import profile_law, tails_of
from pymc_im.engine.calibration.laws import Anchor, BlendedLaw
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.profile import TracedProfile
from pymc_im.engine.optimisers.base import Objective
from pymc_im.engine.optimisers.rays import find_crossing
from pymc_im.engine.replicates.simulation import Procedure
from pymc_im.families.base import Approximation, Family, NaturalScale, State, Tuning
from pymc_im.families.joint_anchors import (
    DRAW_CAP,
    anchored_peaks,
    joint_anchors,
    joint_positions,
    pivot_at,
)
from pymc_im.families.pivots import pivoted

LOWEST_DRAW = 1e-12  # a draw's level is kept off zero
DRAW_PRECISION = 1e-2  # it is found to this share of the spread of the draws' radii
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
    """Approximate the contour by the simulated law of the likelihood-ratio statistic.

    The law is simulated at the 2d ends of the axes of the cut at `alpha`. If these agree they
    are pooled. If not, more points are added and the laws are blended. The result follows the
    shape of the likelihood and is calibrated at every level, up to Monte Carlo and blending
    error, which `check` measures.
    """

    name = "likelihood"

    def tune(self, tuning: Tuning) -> Procedure[Approximation]:
        estimate, state = tuning.estimate, State()
        if tuning.line is not None:
            traced = TracedProfile.of(estimate, tuning.line.target.features[0])
            profile, law, anchors = yield from profile_law(traced, tuning.line, tuning.replicates)
            places = estimate.surface.chart.from_z(profile.levels[:, None])[:, 0]
            state["line"] = (("line_axis", "line_point"), np.array([places, profile.positions]))
            tails = yield from tails_of(profile, tuning.line, anchors, tuning.replicates)
            state["line_tails"] = ("line_measure", "side", "line_point"), tails
        else:
            anchors, pool = yield from joint_anchors(tuning)
            law = BlendedLaw.from_anchors(anchors, estimate.dimension, pool)
            state["law_peaks"] = (), len(anchored_peaks(estimate))
        state |= saved_law(law) | history(anchors, law, tuning.alpha)
        return self.restore(estimate, tuning.scale, state)

    def restore(self, estimate: Estimate, scale: NaturalScale, state: State) -> Approximation:
        return _Blend(estimate, restored_law(state, estimate.dimension), state)


class _Blend(Approximation):
    def __init__(self, estimate: Estimate, law: BlendedLaw, state: State) -> None:
        self.estimate, self.law, self.state = estimate, law, state
        self._peaks = anchored_peaks(estimate)[
            : 1 if "line" in state else int(state["law_peaks"][1])
        ]

    @property
    def potential(self) -> Objective:
        return (
            self
            if self.estimate.problem.penalty and "line" not in self.state
            else self.estimate.surface
        )

    def value(self, points: Array, rows: Array | None = None) -> Array:
        return -pivot_at(self.estimate, points) / 2

    @property
    def follows_potential(self) -> bool:
        return self.law.pooled

    @property
    def line_law(self) -> BlendedLaw | None:
        return self.law if "line" in self.state else None

    @property
    def line_tails(self) -> tuple[Array, Array] | None:
        if "line_tails" not in self.state:
            return None
        return self.state["line"][1][1], self.state["line_tails"][1]

    def contour(self, points: Array) -> Array:
        return self._contour(points, self._statistic(points))

    def _contour(self, points: Array, statistics: Array) -> Array:
        if "line" in self.state:
            positions = np.interp(points, *self.state["line"][1])
        else:
            positions = joint_positions(self.estimate, self._peaks, points, statistics)
        return self.law.survival(positions, statistics)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        estimate, law = self.estimate, self.law
        levels = rng.uniform(LOWEST_DRAW, 1, count)
        directions = estimate.rays(unit_vectors(rng.normal(size=(count, estimate.dimension))))
        large_sample = np.sqrt(chdtri(estimate.dimension, levels))
        origins = self._origins(levels, rng)
        # With one law the wanted statistic is known, and the ray's smooth statistic finds it.
        guess = law.roots(levels) if law.pooled else large_sample
        wanted = np.log(guess) if law.pooled else _log_radius(levels, estimate.dimension)

        smooth = law.pooled and estimate.allows_controls and estimate.regular
        surface = estimate.surface.with_tolerance(DRAW_PRECISION).for_climbs(count)

        def excess(lengths: Array, rows: Array) -> Array:
            points = estimate.along(directions[rows], lengths, origins[rows])
            statistics = self._statistic(points, surface.value(points, rows))
            if law.pooled:
                return np.log(statistics) / 2 - wanted[rows]
            return _log_radius(self._contour(points, statistics), estimate.dimension) - wanted[rows]

        longest = DRAW_CAP * np.maximum(large_sample, 1)
        tolerance = DRAW_PRECISION * _radius_spread(estimate.dimension)
        lengths, capped = find_crossing(
            excess, guess, longest=longest, tolerance=tolerance, smooth=smooth
        )
        return estimate.along(directions, lengths, origins), capped

    def _origins(self, levels: Array, rng: np.random.Generator) -> Array:
        """Give each draw a peak that rises above its level, by the volume of the cut around it."""
        estimate = self.estimate
        peaks = np.r_[[estimate.centre], estimate.lower_peaks]
        if len(peaks) == 1:
            return np.broadcast_to(estimate.centre, (len(levels), estimate.dimension))
        squares = chdtri(estimate.dimension, np.r_[1, self.contour(estimate.lower_peaks)])
        room = np.maximum(chdtri(estimate.dimension, levels)[:, None] - squares, 0)
        shares = np.cumsum((room / room[:, :1]) ** (estimate.dimension / 2), axis=1)
        return peaks[np.argmax(shares >= rng.random((len(levels), 1)) * shares[:, -1:], axis=1)]

    def _statistic(self, points: Array, values: Array | None = None) -> Array:
        statistics = self.estimate.statistic(points, values)
        return statistics if "line" in self.state else pivoted(self.estimate, points, statistics)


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


def saved_law(law: BlendedLaw) -> State:
    return {f"law_{name}": (axes, getattr(law, name)) for name, axes in FIELD_AXES.items()}


def restored_law(state: State, dimension: int) -> BlendedLaw:
    if "law_table" not in state:
        return BlendedLaw.chi_square(dimension)
    return BlendedLaw(dimension, *(state[f"law_{name}"][1] for name in FIELD_AXES))


def history(anchors: list[Anchor], law: BlendedLaw, alpha: float) -> State:
    if not anchors:
        return {"xi": ((), 1.0)}
    positions = np.array([anchor.position for anchor in anchors])
    xi = np.broadcast_to(law.xi(positions[: 1 if law.pooled else None], alpha), len(anchors))
    if anchors[0].pointwise:
        radii = [chdtri(1, np.clip(anchor.contour, *XI_LEVELS)) for anchor in anchors]
        xi = np.sqrt([anchor.observed for anchor in anchors] / np.array(radii))
    return {
        "xi": (("anchor",), xi.copy()),
        "anchor_statistic": (("anchor",), np.array([a.observed for a in anchors])),
        "anchor_contour": (("anchor",), np.array([a.contour for a in anchors])),
        "anchor_replicates": (("anchor",), np.array([len(a.statistics) for a in anchors])),
    }
