"""The profile IM of one feature: its observed profile, calibrated by simulation."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_im.engine.laws import Anchor, LawField, can_pool
from pymc_im.engine.marginals import GRID_SIZE, Marginal, hull
from pymc_im.engine.nuisance import ProfileSampler
from pymc_im.engine.paths import DEPTH, Path
from pymc_im.engine.problem import Array
from pymc_im.engine.simulation import Procedure

# The grid extends until the contour is below this.
SMALLEST_CONTOUR = 2e-4
# No profile is followed beyond this root statistic.
DEEPEST = 60.0


class Profile:
    """The observed profile on a grid.

    `positions` measure the way along it in units of the root statistic, with the sign of the side.
    """

    def __init__(self, path: Path, depth: float = DEPTH) -> None:
        self.path, self.depth = path, depth
        self.offsets, self.roots = path.curve(GRID_SIZE, depth)
        travelled = np.r_[0, np.cumsum(np.abs(np.diff(self.roots)))]
        self.positions = travelled - travelled[np.argmin(np.abs(self.offsets))]

    def contour(self, field: LawField) -> Array:
        return field.survival(self.positions[:, None], self.roots**2)

    def ends(self, field: LawField, alpha: float) -> Array:
        """Return the positions of the cut's ends, or of a side's last point if it has none."""
        return self.within(np.array(hull(self.positions, self.contour(field), alpha)))

    def within(self, positions: Array) -> Array:
        """Pull positions into the profile, dropping those on a side that has no length."""
        # Just short of the end, which on a plateau is absurdly far away.
        positions = np.clip(positions, 0.98 * self.positions[0], 0.98 * self.positions[-1])
        return np.unique(positions[np.abs(positions) > 0.1])

    def anchors(
        self, sampler: ProfileSampler, positions: Array, size: int, drifts: bool = False
    ) -> Procedure[list[Anchor]]:
        if not len(positions):
            return []
        points, observed = self.path.solve(np.interp(positions, self.positions, self.offsets))
        valid = np.isfinite(observed)
        if not valid.any():
            return []
        samples = yield from sampler.sample(points[valid], size)
        rows = zip(positions[valid, None], samples, observed[valid], strict=True)
        return [Anchor(*row, drifts) for row in rows]

    def marginal(self, contour: Array, alpha: float) -> Marginal:
        path, target = self.path, self.path.target
        radii = np.abs(hull(self.roots * np.sign(self.offsets), contour, alpha))
        radii = radii[np.isfinite(radii) & (radii > 0)]
        xi = float(radii.max() / np.sqrt(chdtri(1, alpha))) if radii.size else 1.0
        points = path.between(self.offsets)
        values = (
            path.origin + self.offsets * target.spread[0]
            if target.normals is None
            else target.values(points)[:, 0]
        )
        # A coordinate on its bound stands for the edge of the support itself.
        on_bound = np.any(np.isinf(target.chart.to_z_limit(points))[:, target.moving], axis=1)
        at_edge = np.where(on_bound, target.features[0](target.chart.to_z_limit(points)), values)
        limits = np.array([self._limit(points[i], values[i], s) for i, s in ((0, -1), (-1, 1))])
        contour = contour.copy()
        for side, infinity in enumerate((-np.inf, np.inf)):
            if (reached := at_edge == infinity).any():
                contour[reached], limits[side] = contour[reached].max(), infinity
        values = np.clip(np.where(np.isfinite(at_edge), at_edge, values), -1e300, 1e300)
        centre = int(np.argmin(np.abs(self.offsets)))
        values[centre:] = np.maximum.accumulate(values[centre:])
        values[centre::-1] = np.minimum.accumulate(values[centre::-1])
        limits = np.array([min(limits[0], values[0]), max(limits[1], values[-1])])
        mle = float(values[centre])
        return Marginal(values, contour, limits, mle, self._standard_error(values, mle), xi)

    def _limit(self, point: Array, value: float, sign: int) -> float:
        """Return what the feature tends to beyond the outermost point of one side."""
        path, target = self.path, self.path.target
        beyond = path.roots[sign * path.offsets > np.max(sign * self.offsets)]
        if beyond.size and np.isinf(beyond).all():
            return value
        if target.normals is None:
            return sign * np.inf
        far = np.where(
            target.normals != 0, sign * target.normals * np.inf, target.chart.to_z(point[None])
        )
        limit = float(target.features[0](far)[0])
        return sign * np.inf if np.isnan(limit) else limit

    def _standard_error(self, values: Array, mle: float) -> float:
        found, target = self.path.found, self.path.target
        if found.regular:
            error = float(np.linalg.norm(found.slopes(target.values)))
            if np.isfinite(error):
                return error
        # With no curvature to go by: the mean distance at which the statistic reaches one.
        ends = np.array(hull(values, np.exp(-self.roots), np.exp(-1)))
        reached = np.abs(ends[np.isfinite(ends)] - mle)
        unbounded = found.runaway[target.moving].any() and len(reached) < 2
        return float(reached.mean()) if reached.size and not unbounded else np.inf


def profile_law(
    sampler: ProfileSampler, replicates: int
) -> Procedure[tuple[Profile, LawField, list[Anchor]]]:
    """Simulate at the ends of the large-sample interval, and elsewhere if the laws differ."""
    profile, field = Profile(Path(sampler.found, sampler.target)), LawField.chi_square(1)
    if not replicates:
        return profile, field, []
    anchors = yield from profile.anchors(sampler, profile.ends(field, sampler.alpha), replicates)
    pool = not anchors or can_pool(anchors)
    field = LawField.from_anchors(anchors, 1, pool)
    profile = deep_enough(profile, field)
    # One anchor cannot show that the law is constant, and an edge changes it.
    settled = pool and len(anchors) == 2 and sampler.found.regular
    if (
        anchors
        and sampler.found.surface.problem.drifts
        and not (settled and _near_level(anchors, sampler.alpha))
    ):
        profile, anchors = yield from _follow(profile, sampler, anchors, replicates)
    elif anchors and not settled:
        anchors = yield from _refine(profile, sampler, anchors, replicates)
        if _runs_ahead(anchors, sampler.alpha):
            profile, anchors = yield from _follow(profile, sampler, anchors, replicates)
    else:
        return profile, field, anchors
    field = LawField.from_anchors(anchors, 1, False)
    return deep_enough(profile, field), field, anchors


def _near_level(anchors: list[Anchor], alpha: float) -> bool:
    return all(alpha / 2 < anchor.contour < 1.7 * alpha for anchor in anchors)


def _runs_ahead(anchors: list[Anchor], alpha: float) -> bool:
    """Whether the last anchors, meant for the ends of the cut, were still far inside it."""
    error = np.sqrt(alpha * (1 - alpha) / len(anchors[-1].statistics))
    last = [a for a in anchors[-2:] if abs(a.position[0]) > 3 and not a.lumpy]
    return any(anchor.contour > 1.3 * alpha + 4 * error for anchor in last)


def _follow(
    profile: Profile, sampler: ProfileSampler, anchors: list[Anchor], replicates: int
) -> Procedure[tuple[Profile, list[Anchor]]]:
    """Measure the contour point by point, outwards on each side until it has died away."""
    anchors, size = [replace(anchor, drifts=True) for anchor in anchors], -(-replicates // 3)
    radii, sides = np.array([0.3, 0.6, 0.9, 1.25, 2.1, 2.6, 3.1]), np.array([-1, 1])
    while sides.size and radii[0] < DEEPEST:
        if 1.2 * radii[-1] > profile.depth:
            profile.path.deepen(1.2 * radii[-1])
            profile = Profile(profile.path, 1.2 * radii[-1])
        anchors += yield from profile.anchors(
            sampler, profile.within(np.outer(sides, radii).ravel()), size, True
        )
        outermost = [max(anchors, key=lambda a, side=side: side * a.position[0]) for side in sides]  # type: ignore[misc]
        open_ = [
            a.contour > max(0.004, 3 / size) and abs(a.position[0]) > 0.99 * radii[-1]
            for a in outermost
        ]
        radii, sides = radii[-1] * np.array([1.15, 1.32, 1.52]), sides[open_]
    anchors.append(Anchor(np.zeros(1), np.zeros(4 * replicates), 0.0, True))
    for _ in range(3):
        places, heights = np.array(sorted((a.position[0], a.contour) for a in anchors)).T
        steep = np.abs(np.diff(heights)) > 0.15 + 2 / np.sqrt(size)
        anchors += yield from profile.anchors(
            sampler, (places[1:] + places[:-1])[steep] / 2, size, True
        )
    for _ in range(2):
        ends = profile.ends(LawField.from_anchors(anchors, 1, False), sampler.alpha)
        anchors += yield from profile.anchors(sampler, ends, replicates, True)
    return profile, anchors


def deep_enough(profile: Profile, field: LawField) -> Profile:
    """Extend the profile if the laws are so heavy that the contour is still visible at its ends."""
    factor = field.xi(profile.positions[[0, -1], None], SMALLEST_CONTOUR).max()
    depth = min(factor * np.sqrt(chdtri(1, SMALLEST_CONTOUR)), DEEPEST)
    if depth <= profile.depth:
        return profile
    profile.path.deepen(depth)
    return Profile(profile.path, depth)


def _refine(
    profile: Profile, sampler: ProfileSampler, anchors: list[Anchor], replicates: int
) -> Procedure[list[Anchor]]:
    lumpy = any(anchor.lumpy for anchor in anchors)
    radii = np.arange(0.2, 3.1, 0.2) if lumpy else np.array([0.8, 2.6])
    if lumpy and sampler.found.surface.problem.few_outcomes:
        # Jumps make an end sensitive to noise, and repeated data sets need no refit.
        anchors, replicates = [], 4 * replicates
    size = -(-replicates // 2)
    anchors = anchors + (
        yield from profile.anchors(sampler, profile.within(np.r_[-radii, radii]), size)
    )
    for _ in range(4):
        lumpy = any(anchor.lumpy for anchor in anchors)
        ends = profile.ends(LawField.from_anchors(anchors, 1, False), sampler.alpha)
        precise = np.array([a.position[0] for a in anchors if len(a.statistics) >= replicates])
        gaps = np.abs(ends[:, None] - precise).min(axis=1, initial=np.inf)
        distant = ends[gaps > (0.01 if lumpy else 0.3)]
        if not distant.size:
            break
        anchors += yield from profile.anchors(sampler, distant, replicates * (2 if lumpy else 1))
    return anchors
