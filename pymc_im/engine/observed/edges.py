"""Find the coordinates along which the log-likelihood levels off at an edge.

Near an edge it is about linear in the bounded quantity or its square, so along the logarithm its
steps shrink geometrically. Their ratio gives the rate that `Chart` needs.
"""

from dataclasses import replace

import numpy as np

from pymc_im.arrays import Array, evenly
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.geometry.chart import BOTH, EDGE_GAP, LOWER, UPPER, Chart
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.maxima import KnownMaxima
from pymc_im.engine.observed.survey import Survey
from pymc_im.engine.observed.tracing.sides import NEARLY_LEVEL, is_open

OFFSETS = np.arange(-45.0, 46.0)  # over which each coordinate is scanned
FINE_OFFSETS = np.linspace(-5, 5, 201)  # those for a cliff
LEVEL_GAP = 5 * EDGE_GAP  # its bound is this close to its limit, which rounding blurs
FAR = 40  # a logarithm has levelled off by this offset
DECAY_READ_AT = 1e-3  # the size of step at which decay is read: small, yet far above rounding
PLAUSIBLE_DROP = 12.0  # an unbounded coordinate gets an edge only if its plateau is this high
COMPANIONS = 6  # simulated data sets that are scanned too
FEW_COMPANIONS = 2  # the same where evaluations are costly
STEADY = 0.15  # a geometric decay's ratio changes by less than this share
RATIOS = 0.01, 0.75  # its range: a slower decay is a power law, and a faster one a cliff
WHOLE_RATE = 0.1  # rates are mostly 1 or 2, and one this close is rounded
SAME_RATE = 1.2  # two rates within this factor are the same
WINDOW = 3, 18  # the offsets read inside the knee and beyond it, since far ones are costly
MOST_CAPPED = 24  # plausible points beyond a bound that are tried on it, the furthest among them
STRETCH = 7  # offsets that are read at a time, where evaluations are costly
STEEP = 1.0  # a side that still falls by this for each offset, and no slower, has no edge


def find_chart(surveyed: Survey, z: Array) -> Chart:
    """Scan each coordinate through `z`, a point near the maximum."""
    has_cliffs, rng = surveyed.maxima.surface.discounts_rounding, np.random.default_rng(0)
    surface = replace(surveyed.maxima.surface, discounts_rounding=False)
    surveyed = replace(surveyed, maxima=replace(surveyed.maxima, surface=surface))
    problem = surface.problem
    chart = Chart.identity(problem.dimension)
    units = np.eye(problem.dimension)
    plain = units[~problem.coordinates.logarithmic]
    far = surface.value(np.concatenate([z - FAR * plain, z + FAR * plain])).reshape(2, -1)
    levels_off = ~problem.coordinates.logarithmic
    levels_off[levels_off] = far.max(axis=0) > surface.value(z[None])[0] - PLAUSIBLE_DROP
    for j in np.flatnonzero(problem.coordinates.logarithmic | levels_off).tolist():
        line = z + OFFSETS[:, None] * units[j]
        heights = _scanned(surface, line) if surveyed.maxima.is_brief else surface.value(line)
        rates = {}
        for side, sign in enumerate((-1, 1)):
            seen, path = _decay(heights[::sign]), surveyed.coordinates.get(j)
            if seen is None and not (path and path.is_log and is_open(path, sign, NEARLY_LEVEL)):
                continue
            if seen is None and has_cliffs:
                if (cliff := _cliff(surveyed, z, j, sign)) is None:
                    continue
                # Its rate would not suit an edge on the other side.
                rates, chart.knees[side, j] = {side: cliff[0]}, cliff[1]
                break
            # The data's own slope at the edge can vanish by chance, so replicates have a say.
            window = _window(seen)[::sign]
            others = (_decay(h[::sign]) for h in _companions(surveyed.maxima, z, line, window, rng))
            decays = [decay for decay in (seen, *others) if decay]
            if not decays:
                continue
            rate = min(rate for rate, _ in decays)
            knee = max(knee for other, knee in decays if other < SAME_RATE * rate)
            if _caps_nothing(surveyed, j, sign, z[j] + sign * (knee - np.log(EDGE_GAP) / rate)):
                rates[side], chart.knees[side, j] = rate, z[j] + sign * knee
        if rates:
            chart.kind[j] = BOTH if len(rates) == 2 else LOWER if 0 in rates else UPPER
            chart.rate[j] = min(rates.values())
    return chart


def _scanned(surface: Surface, line: Array) -> Array:
    """Read heights from the middle outwards, until a side has levelled off or is seen not to."""
    heights, middle = np.full(len(line), np.nan), len(line) // 2
    stretches = {sign: middle + sign * np.arange(STRETCH) for sign in (-1, 1)}
    while stretches:
        rows = np.concatenate(list(stretches.values()))
        heights[rows], before, stretches = surface.value(line[rows]), stretches, {}
        for sign, own in before.items():
            earlier, last = np.abs(np.diff(heights[own[-3:]]))
            is_level = _decay(heights[::sign]) is not None
            is_falling = not np.isfinite(last) or last > max(RATIOS[1] * earlier, STEEP)
            following = own + sign * STRETCH
            if not (is_level or is_falling) and 0 <= following[-1] < len(line):
                stretches[sign] = following
    return heights


def _cliff(surveyed: Survey, z: Array, j: int, sign: int) -> tuple[float, float] | None:
    """Return a rate and a knee for a side that levels off ever faster, just before rounding wins.

    That is so for the logarithm of a logarithm. The rate is the mean one, from knee to bound.
    """
    surface, line = surveyed.maxima.surface, np.tile(z, (len(FINE_OFFSETS), 1))
    line[:, j] += sign * FINE_OFFSETS
    line = line[np.logical_and.accumulate(surface.rounding_error(line) < EDGE_GAP)]
    gaps = np.abs((heights := surface.value(line)) - heights[-1:])
    inside, short = np.flatnonzero(gaps > 1), np.flatnonzero(gaps > LEVEL_GAP)
    if not inside.size or short[-1] + 2 >= len(line):
        return None
    knee, bound = line[inside[-1], j], line[short[-1] + 1, j]
    rate = float(-np.log(EDGE_GAP) / abs(bound - knee))
    return (rate, float(knee)) if _caps_nothing(surveyed, j, sign, bound) else None


def _caps_nothing(surveyed: Survey, j: int, sign: int, bound: float) -> bool:
    """Whether a bound on coordinate j costs no plausible point any height.

    It would on a ridge, along which other coordinates have to follow this one.
    """
    surface, plausible = surveyed.maxima.surface, surveyed.maxima.known_points
    points = plausible.points[sign * plausible.points[:, j] > sign * bound]
    points = points[np.argsort(points[:, j])][evenly(len(points), MOST_CAPPED)]
    path = surveyed.coordinates.get(j)
    if path is not None and is_open(path, sign, NEARLY_LEVEL):
        points = np.r_[points, path.nodes.points[path.checked][::sign][-1:]]
    capped = points.copy()
    capped[:, j] = bound
    return bool(np.all(surface.value(capped) > surface.value(points) - NEARLY_LEVEL))


def _companions(
    maxima: KnownMaxima, z: Array, line: Array, window: Array, rng: np.random.Generator
) -> Array:
    """Return the log-likelihood in a window of `line` for a few data sets simulated at `z`."""
    surface, count = maxima.surface, FEW_COMPANIONS if maxima.is_brief else COMPANIONS
    try:
        drawn = surface.problem.simulate.with_latents(z, count, rng)
    except SimulationError:
        return np.empty((0, len(line)))
    rows, heights = np.arange(count).repeat(window.sum()), np.full((count, len(line)), np.nan)
    values = surface.on(*drawn).fork(rows).value(np.tile(line[window], (count, 1)))
    heights[:, window] = values.reshape(count, -1)
    return heights


def _window(decay: tuple[float, float] | None) -> Array:
    """Mark the offsets at which other data sets would show about this decay; with none, all."""
    if decay is None:
        return np.ones(len(OFFSETS), bool)
    rate, knee = decay
    return (knee - WINDOW[0] < OFFSETS) & (knee + WINDOW[1] / min(rate, 1) > OFFSETS)


def _decay(heights: Array) -> tuple[float, float] | None:
    """Return the rate of a geometric approach to a limit, and the offset one unit from it."""
    steps = np.diff(heights)
    ratios = steps[1:] / steps[:-1]
    falls = (np.abs(steps[:-2]) >= DECAY_READ_AT) & (np.abs(steps[1:-1]) < DECAY_READ_AT)
    steady = (np.abs(ratios[1:] / ratios[:-1] - 1) < STEADY) & (ratios[1:] > RATIOS[0])
    places = np.flatnonzero(falls & steady & (ratios[1:] < RATIOS[1])) + 1
    if not places.size:
        return None
    k = places[np.argmin(np.abs(OFFSETS[places]))]
    rate = -np.log(ratios[k])
    rate = round(rate) if abs(rate - round(rate)) < WHOLE_RATE else rate
    left = abs(steps[k]) / (1 - np.exp(-rate))
    return float(rate), float(OFFSETS[k] + np.log(left) / rate)
