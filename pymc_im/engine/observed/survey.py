"""Survey the observed log-likelihood: its peaks, and the profile of each coordinate.

The profiles run where no chart caps a coordinate. They show which sides are open, and their nodes
are the known points against which every later fit to the observed data is checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_im.arrays import TINY, Array
from pymc_im.engine.geometry.structure import (
    FEATURE_PROBES,
    PROBE_RADII,
    feature_range,
    probed_target,
)
from pymc_im.engine.geometry.targets import Feature, Target
from pymc_im.engine.observed.axes import LOG_SPREAD
from pymc_im.engine.observed.search import Peaks
from pymc_im.engine.observed.terrain import Terrain
from pymc_im.engine.observed.tracing.fits import Job, solve
from pymc_im.engine.observed.tracing.guesses import starts_at
from pymc_im.engine.observed.tracing.path import DEPTH, SAME_HEIGHT, Path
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
    """A terrain, and the paths of its coordinates where they are at hand."""

    terrain: Terrain
    coordinates: dict[int, Path] = field(default_factory=dict)

    @property
    def has_ridges(self) -> bool:
        """Whether plausible points lie far from where the curvature at the peak puts them."""
        plausible = self.terrain.known_points
        radii = np.linalg.norm(
            (plausible.points - self.terrain.peaks[0]) @ self.terrain.whitener.T, axis=1
        )
        return bool(np.any(radii > RIDGE * DEPTH))

    @property
    def is_plain(self) -> bool:
        """Whether all that was seen is one smooth hill."""
        return self.terrain.regular and not self.terrain.rugged and not self.has_ridges

    def paths(self, features: Sequence[Feature], depth: float = DEPTH) -> list[Path]:
        """Trace the profile of each feature."""
        paths = [self._begun(self._target(feature)) for feature in features]
        self.deepen(paths, depth)
        # A feature such as 1 / b has flat level sets, but they do not come in order.
        folded = [number for number, path in enumerate(paths) if not _is_monotone(path)]
        # An angle folds back onto its tied peaks, which are not followed.
        folded = [] if len(self.terrain.tied_peaks) else folded
        for number in folded:
            paths[number] = self._begun(self._target(features[number], flat=False))
        self.deepen([paths[number] for number in folded], depth)
        return paths

    def deepen(self, paths: Sequence[Path], depth: float) -> None:
        Tracer(self.terrain, paths, depth).run()

    def solve(self, path: Path, levels: Array) -> Optimum:
        """Fit at these levels, from the path's nodes, and leave the path as it is."""
        starts = starts_at(self.terrain, path, levels, np.random.default_rng(0))
        return solve(self.terrain, [Job(path, levels, starts, np.full(len(levels), -np.inf))])[0]

    def _target(self, feature: Feature, flat: bool = True) -> Target:
        terrain = self.terrain
        whitened = np.random.default_rng(0).normal(size=(FEATURE_PROBES, len(terrain.axes)))
        whitened *= np.linspace(*PROBE_RADII, FEATURE_PROBES)[:, None] / np.abs(whitened).max(
            axis=1, keepdims=True
        )
        probes = terrain.peaks[0] + np.r_[0 * whitened[:1], whitened] @ terrain.axes.T
        target = probed_target((feature,), terrain.surface, terrain.axes, probes, flat)
        # Near an edge or on a ridge, known points show the feature's spread better than axes.
        drops = terrain.top - terrain.known_points.values
        shoulders = terrain.known_points.points[(drops > SHOULDER[0]) & (drops < SHOULDER[1])]
        if target.normals is None and len(shoulders) and not terrain.regular:
            changes = np.abs(target.values(shoulders) - target.values(terrain.peaks[:1]))
            spread = np.quantile(np.nan_to_num(changes), SHOULDER_QUANTILE, axis=0)
            target = replace(target, spread=np.where(spread > 0, spread, target.spread))
        return target

    def _begun(self, target: Target) -> Path:
        if target.axis in self.coordinates:
            return self.coordinates[target.axis].for_target(target)
        return _new_path(self.terrain, target)


def survey(peaks: Peaks) -> Survey:
    """Trace the coordinates, and start again if that shows a higher peak, a tied one or a spike."""
    for _ in range(MOST_SURVEYS):
        terrain, surface = Terrain.around(peaks), peaks.surface
        paths = {
            j: _new_path(terrain, Target.coordinate(surface.chart, j, terrain.deviation[j]))
            for j in _worth_surveying(terrain)
        }
        tracer = Tracer(terrain, list(paths.values()), DEPTH)
        tracer.run()
        starts = np.concatenate(
            [terrain.peaks[:0], *(_new_peaks(p, terrain) for p in paths.values())]
        )
        before, peaks = terrain, replace(peaks, rugged=tracer.rugged)
        if len(starts):
            peaks = peaks.joined(ascend(surface, surface.box, starts, terrain.axes_at(starts)))
            terrain = Terrain.around(peaks)
        fenced = terrain.unbounded and len(terrain.peaks) > len(before.peaks)
        news = terrain.unbounded != before.unbounded or len(terrain.tied_peaks) > 0 == len(
            before.tied_peaks
        )
        if not (fenced or news or terrain.top > before.top + HIGHER):
            break
    plausible = Optimum.join([terrain.known_points, *(path.nodes for path in paths.values())])
    top = terrain.top if terrain.unbounded else plausible.values.max()
    plausible = plausible.take(plausible.values > top - DEPTH**2 / 2)
    doubted = any(evidence(path, top, terrain.unbounded)[1].any() for path in paths.values())
    rugged = tracer.rugged or doubted
    return Survey(replace(terrain, top=top, known_points=plausible, rugged=rugged), paths)


def _new_path(terrain: Terrain, target: Target) -> Path:
    peak, logs = terrain.peaks[0], terrain.surface.logarithmic
    if target.axis is not None and logs[target.axis]:
        target = replace(target, spread=np.minimum(target.spread, LOG_SPREAD / 2))
    path = Path(target, peak, float(terrain.surface.value(peak[None])[0]), logs)
    if target.normals is None:
        path.confine(feature_range(target, terrain.known_points.points))
    return path


def _worth_surveying(terrain: Terrain) -> list[int]:
    logs, dimension = terrain.surface.logarithmic, len(terrain.axes)
    if dimension <= MOST_SURVEYED:
        return list(range(dimension))
    if terrain.regular:
        return []
    flatness = terrain.deviation / np.where(logs, LOG_SPREAD, np.abs(terrain.peaks[0]) + TINY)
    # A flat axis ends at its greatest length, and any other falls short of it.
    return sorted(np.argsort(np.abs(np.log(flatness)))[:MOST_SURVEYED].tolist())


def _new_peaks(path: Path, terrain: Terrain) -> Array:
    """Return the nodes from which a free climb may reach a peak that is not yet known."""
    heights = np.r_[-np.inf, path.nodes.values, -np.inf]
    highest = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    distinct = heights[1:-1] > np.minimum(heights[:-2], heights[2:]) + SAME_HEIGHT
    distinct[[0, -1]] = False
    known = np.abs(path.levels[:, None] - path.target.levels(terrain.peaks)[:, 0]).min(axis=1)
    lower = (
        highest & distinct & (known > KNOWN_PEAK * path.spread) & (path.roots(terrain.top) < DEPTH)
    )
    lower[path.peak] |= path.nodes.values[path.peak] > terrain.top + SAME_HEIGHT
    spikes = path.nodes.points[(path.nodes.status == Status.SPIKE) & (not terrain.unbounded)]
    return np.r_[path.nodes.points[lower], path.fenced_off, spikes[:2]]


def _is_monotone(path: Path) -> bool:
    values = path.target.values(path.nodes.points[np.isfinite(path.nodes.values)])[:, 0]
    values = values[np.isfinite(values)]
    return path.target.normals is None or not np.any(
        np.diff(values) < -ROUNDING_FALL * np.abs(values[1:])
    )
