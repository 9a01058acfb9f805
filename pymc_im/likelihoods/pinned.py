"""Hold the redundant coordinates of a problem fixed."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.redundancy import Pins
from pymc_im.model.space import Space

SCATTER = 3.0  # draws move a pinned coordinate by this many times their own spread
LOG_SCATTER = 1.5  # and a logarithm by this at most


class PinnedSpace(Space):
    """Its rows leave the pinned coordinates out, but `split` also takes those of the `whole`."""

    def __init__(self, whole: Space, pins: Pins, surface: Surface) -> None:
        """`surface` is the likelihood over the whole space."""
        vars(self).update(vars(whole))
        self._whole, self.pins, self._surface = whole, pins, surface
        self.kept = np.setdiff1d(np.arange(whole.size), pins.indices)
        self.size = len(self.kept)

    @property
    def whole(self) -> Space:
        return self._whole

    @property
    def logarithmic(self) -> Array:
        return self.whole.logarithmic[self.kept]

    def widened(self, z: Array) -> Array:
        if z.shape[-1] == self.whole.size:
            return z
        full = np.empty((*z.shape[:-1], self.whole.size))
        full[..., self.kept], full[..., self.pins.indices] = z, self.pins.values
        return full

    def split(self, z: Array) -> list[Array]:
        return self.whole.split(self.widened(z))

    def join(self, parts: Sequence[Array]) -> Array:
        return self.whole.join(parts)[:, self.kept]

    def narrowed(self, z: Array, fallback: Array | None = None) -> Array:
        """Return the rows' equivalents; failing that, the `fallback` or the row less its pins."""
        equivalents, possible = z.copy(), ~np.isnan(z).any(axis=1)
        found = self.pins.equivalent_of(self._surface, z[possible])
        equivalents[possible] = np.where(
            np.isnan(found), z[possible] if fallback is None else self.widened(fallback), found
        )
        return np.where(possible[:, None], equivalents[:, self.kept], np.nan)

    def coordinates(self, point: Mapping[str, Array], check: bool = True) -> Array:
        return self.narrowed(self.whole.coordinates(point, check))

    def scattered(self, z: Array, rng: np.random.Generator) -> Array:
        """Move draws to random equivalents, where those lie on lines, so that no pin shows."""
        z, drift = self.widened(z), self.pins.drift
        if drift is None:
            return z
        moved = np.abs(drift) > 1e-9 * np.abs(drift).max(axis=1, keepdims=True)
        lengths = np.where(moved, SCATTER * z.std(axis=0) / np.abs(drift), 0).max(axis=1)
        limits = np.where(moved & self.whole.logarithmic, LOG_SCATTER / np.abs(drift), np.inf)
        lengths = np.minimum(np.where(lengths > 0, lengths, 1), limits.min(axis=1))
        return z + lengths * rng.normal(size=(len(z), len(drift))) @ drift
