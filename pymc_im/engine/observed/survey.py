"""Survey the observed log-likelihood: its peaks, and the profile of each coordinate.

The profiles run where no chart caps a coordinate. They show which sides are open, and their nodes
are the known points against which every later fit to the observed data is checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.geometry.constraints import (
    FEATURE_PROBES,
    Constraint,
    Feature,
    feature_range,
    probe_moves,
    probed_constraint,
)
from pymc_im.engine.observed.information import LOG_SPREAD
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.search import Peaks
from pymc_im.engine.observed.tracing.fits import Job, solve, starts_at
from pymc_im.engine.observed.tracing.path import MAX_ROOT, SAME_HEIGHT, Path
from pymc_im.engine.observed.tracing.sides import evidence
from pymc_im.engine.observed.tracing.tracer import Tracer
from pymc_im.engine.optimisers.ascent import ascend
from pymc_im.engine.optimisers.base import Optimum, Status

MOST_SURVEYED = 30  # beyond this many coordinates, only those that look flat are surveyed
MOST_SURVEYS = 4  # in all, if each finds something new
HIGHER = 0.05  # a peak that is higher by this starts another
RIDGE = 4.0  # a known point this many times as far out as the tracing went lies on a ridge
SHOULDER = 0.1, 1.5  # known points this far below the top are about one standard error out
SHOULDER_QUANTILE = 0.75  # of their distances, which is taken for the spread
KNOWN_PEAK = 0.1  # a peak of a profile this many spreads from a known one is that one
ROUNDING_FALL = 1e-9  # a monotone feature may fall by this share through rounding


@dataclass(frozen=True)
class Survey:
    """The known maxima, and the paths of its coordinates where they are at hand."""

    maxima: KnownMaxima
    coordinates: dict[int, Path] = field(default_factory=dict)

    @property
    def has_ridges(self) -> bool:
        """Whether plausible points lie far from where the curvature at the peak puts them."""
        plausible = self.maxima.known_points
        radii = np.linalg.norm(
            (plausible.points - self.maxima.peaks[0]) @ self.maxima.whitener.T, axis=1
        )
        return bool(np.any(radii > RIDGE * MAX_ROOT))

    @property
    def is_plain(self) -> bool:
        """Whether all that was seen is one smooth hill."""
        return self.maxima.regular and not self.maxima.rugged and not self.has_ridges

    def paths(self, features: Sequence[Feature], max_root: float | None = None) -> list[Path]:
        """Trace the profile of each feature, by default as far as the coordinates' were."""
        max_root = max_root or self.maxima.max_root
        paths = [self._begun(self._constraint(feature)) for feature in features]
        self.extend(paths, max_root)
        # A feature such as 1 / b has flat level sets, but they do not come in order.
        folded = [number for number, path in enumerate(paths) if not _is_monotone(path)]
        # An angle folds back onto its tied peaks, which are not followed.
        folded = [] if len(self.maxima.tied_peaks) else folded
        for number in folded:
            paths[number] = self._begun(self._constraint(features[number], flat=False))
        self.extend([paths[number] for number in folded], max_root)
        return paths

    def extend(self, paths: Sequence[Path], max_root: float) -> None:
        Tracer(self.maxima, paths, max_root).run()

    def solve(self, path: Path, levels: Array) -> Optimum:
        """Fit at these levels, from the path's nodes, and leave the path as it is."""

        starts = starts_at(self.maxima, path, levels, np.random.default_rng(0))
        job = Job(path, levels, starts, np.full(len(levels), -np.inf))
        return solve(self.maxima, [job])[0]

    def _constraint(self, feature: Feature, flat: bool = True) -> Constraint:
        maxima = self.maxima
        whitened = probe_moves(FEATURE_PROBES, len(maxima.axes))
        probes = maxima.peaks[0] + np.r_[0 * whitened[:1], whitened] @ maxima.axes.T
        constraint = probed_constraint((feature,), maxima.surface, maxima.axes, probes, flat)
        # Near an edge or on a ridge, known points show the feature's spread better than axes.
        drops = maxima.top - maxima.known_points.values
        shoulders = maxima.known_points.points[(drops > SHOULDER[0]) & (drops < SHOULDER[1])]
        if constraint.normals is None and len(shoulders) and not maxima.regular:
            changes = np.abs(constraint.values(shoulders) - constraint.values(maxima.peaks[:1]))
            spread = np.quantile(np.nan_to_num(changes), SHOULDER_QUANTILE, axis=0)
            constraint = replace(constraint, spread=np.where(spread > 0, spread, constraint.spread))
        return constraint

    def _begun(self, constraint: Constraint) -> Path:
        if constraint.axis in self.coordinates:
            return self.coordinates[constraint.axis].for_constraint(constraint)
        return _new_path(self.maxima, constraint)


def survey(peaks: Peaks) -> Survey:
    """Trace the coordinates, and start again if that shows a higher peak, a tied one or a spike."""
    for _ in range(MOST_SURVEYS):
        maxima, surface = KnownMaxima.around(peaks), peaks.surface
        paths = {
            j: _new_path(maxima, Constraint.coordinate(surface.chart, j, maxima.deviation[j]))
            for j in _worth_surveying(maxima)
        }
        tracer = Tracer(maxima, list(paths.values()), maxima.max_root)
        tracer.run()
        starts = np.concatenate(
            [maxima.peaks[:0], *(_new_peaks(p, maxima) for p in paths.values())]
        )
        before, peaks = maxima, replace(peaks, rugged=tracer.rugged)
        if len(starts):
            peaks = peaks.joined(ascend(surface, starts, maxima.axes_at(starts)))
            maxima = KnownMaxima.around(peaks)
        is_limited = maxima.unbounded and len(maxima.peaks) > len(before.peaks)
        is_tied = len(maxima.tied_peaks) > 0 and not len(before.tied_peaks)
        news = is_tied or maxima.unbounded != before.unbounded
        if not (is_limited or news or maxima.top > before.top + HIGHER):
            break
    plausible = Optimum.join([maxima.known_points, *(path.nodes for path in paths.values())])
    top = maxima.top if maxima.unbounded else plausible.values.max()
    plausible = plausible.take(plausible.values > top - MAX_ROOT**2 / 2)
    doubted = any(evidence(path, top, maxima.unbounded)[1].any() for path in paths.values())
    rugged = tracer.rugged or doubted
    return Survey(replace(maxima, top=top, known_points=plausible, rugged=rugged), paths)


def _new_path(maxima: KnownMaxima, constraint: Constraint) -> Path:
    peak, logs = maxima.peaks[0], maxima.surface.logarithmic
    if constraint.axis is not None and logs[constraint.axis]:
        constraint = replace(constraint, spread=np.minimum(constraint.spread, LOG_SPREAD / 2))
    path = Path(constraint, peak, float(maxima.surface.value(peak[None])[0]), logs)
    if constraint.normals is None:
        path.confine(feature_range(constraint, maxima.known_points.points, logs))
    return path


def _worth_surveying(maxima: KnownMaxima) -> list[int]:
    logs, dimension = maxima.surface.logarithmic, len(maxima.axes)
    if dimension <= MOST_SURVEYED:
        return list(range(dimension))
    if maxima.regular:
        return []
    flatness = maxima.deviation / np.where(logs, LOG_SPREAD, np.abs(maxima.peaks[0]) + TINY)
    # A flat axis ends at its greatest length, and any other falls short of it.
    return sorted(np.argsort(np.abs(np.log(flatness)))[:MOST_SURVEYED].tolist())


def _new_peaks(path: Path, maxima: KnownMaxima) -> Array:
    """Return the nodes from which a free climb may reach a peak that is not yet known."""
    heights = np.r_[-np.inf, path.nodes.values, -np.inf]
    highest = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    distinct = heights[1:-1] > np.minimum(heights[:-2], heights[2:]) + SAME_HEIGHT
    distinct[[0, -1]] = False
    known = np.abs(path.levels[:, None] - path.constraint.levels(maxima.peaks)[:, 0]).min(axis=1)
    lower = highest & distinct & (known > KNOWN_PEAK * path.spread)
    lower &= path.roots(maxima.top) < maxima.max_root
    lower[path.peak] |= path.nodes.values[path.peak] > maxima.top + SAME_HEIGHT
    spikes = path.nodes.points[(path.nodes.status == Status.SPIKE) & (not maxima.unbounded)]
    return np.r_[path.nodes.points[lower], path.dropped, spikes[:2]]


def _is_monotone(path: Path) -> bool:
    values = path.constraint.values(path.nodes.points[np.isfinite(path.nodes.values)])[:, 0]
    values = values[np.isfinite(values)]
    falls = np.diff(values) < -ROUNDING_FALL * np.abs(values[1:])
    return path.constraint.normals is None or not falls.any()
