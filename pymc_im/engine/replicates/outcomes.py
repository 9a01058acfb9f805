"""List the data sets that a model can give, from its likelihood alone.

1. Split the outcomes into blocks: single numbers, or rows whose numbers can only change together.
2. Find each block's values by stepping from the observed ones, while their probability is visible.
3. Combine the blocks one by one. Data sets whose likelihoods are proportional have the same
   statistics, so they are merged into a *class*. Twenty coin tosses make 21 classes.

Step 3 takes the blocks to be independent. If the classes' log-likelihoods are not the sums that
this implies, all outcomes are one block.

Where that makes too many, one feature's statistic may still rest on a few blocks, as a contrast of
two groups among ten does. The others then stay as observed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_im.arrays import Array

MOST_CLASSES = 20_000  # more take longer to refit than a simulation does
MOST_COMBINED = 10**6  # pairs of a class and a block's value, in one step
MOST_JOINED = 16  # numbers in a block: even of two values each, more make too many classes
MOST_KEPT = 100  # blocks in a part; with more, its jumps are small
SAME_RATIO = 1e-7  # log-likelihood ratios agree within this
ADDITIVE = 1e-6  # the relative error to which independent blocks add up


class TooMany(Exception):
    """The data sets cannot be listed."""


@dataclass(frozen=True)
class Lister:
    """`heights` gives a row of log-likelihoods for each flat data set.

    Its first `telling` columns tell classes apart. A value is left out if its log-probability is
    below `least` in all the others.
    """

    observed: Array
    heights: Callable[[Array], Array]
    telling: int
    least: float

    def classes(self, shapes: list[tuple[int, ...]]) -> tuple[Array, Array]:
        """Return a data set of each class, and the log of the class's probability over its own."""
        for blocks in (self._blocks(shapes), [np.arange(len(self.observed))]):
            if max(map(len, blocks)) > MOST_JOINED:
                break
            rows, repeats, expected = self._combined(blocks, self._values(blocks))
            found = self.heights(rows)[:, : self.telling]
            if np.allclose(found, expected, ADDITIVE, ADDITIVE):
                return rows, repeats
        raise TooMany

    def classes_of_part(
        self, shapes: list[tuple[int, ...]], matters: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Do the same with most blocks as observed. `matters` marks changes that must be listed."""
        blocks, changed = self._blocks(shapes), []
        if len(blocks) < 2 or max(map(len, blocks)) > MOST_JOINED:
            raise TooMany
        for block in blocks:
            beside = _unseen(self.observed[block][None], set(), 0)
            changed.append(np.tile(self.observed, (len(beside), 1)))
            changed[-1][:, block] = beside
        owners = np.repeat(np.arange(len(blocks)), list(map(len, changed)))
        kept = np.unique(owners[matters(np.concatenate(changed))]).tolist()
        if not 0 < len(kept) < min(len(blocks), MOST_KEPT):
            raise TooMany
        values, base = self._values(blocks), self.heights(self.observed[None])
        # The blocks are independent, and complete, if their probabilities multiply to one.
        totals = base + sum(logsumexp(heights, axis=0) - base for _, heights in values)
        if not np.allclose(totals, 0, 0, ADDITIVE * len(blocks)):
            raise TooMany
        return self._combined([blocks[k] for k in kept], [values[k] for k in kept])[:2]

    def _blocks(self, shapes: list[tuple[int, ...]]) -> list[Array]:
        blocks, first = [], 0
        for shape in shapes:
            places = np.arange(first, first := first + int(np.prod(shape)))
            moves = np.eye(len(self.observed), dtype=int)[places[: shape[-1] if shape else 1]]
            is_tied = not np.isfinite(self.heights(self.observed + np.r_[moves, -moves])).any()
            blocks += list(places.reshape(-1, len(moves) if is_tied else 1))
        return blocks

    def _values(self, blocks: list[Array]) -> list[tuple[Array, Array]]:
        """Return each block's values, with the heights of the data when it has them."""
        fronts = [self.observed[block][None] for block in blocks]
        values, seen = list(fronts), [{front.tobytes()} for front in fronts]
        heights = [self.heights(self.observed[None])] * len(blocks)
        for turn in range(MOST_CLASSES):
            fronts = [_unseen(front, own, turn) for front, own in zip(fronts, seen, strict=True)]
            if not (sizes := np.array(list(map(len, fronts)))).any():
                break
            if sizes.sum() * len(self.observed) > MOST_COMBINED * MOST_JOINED:
                raise TooMany
            rows, firsts = np.tile(self.observed, (sizes.sum(), 1)), np.cumsum(sizes) - sizes
            for block, front, first in zip(blocks, fronts, firsts, strict=True):
                rows[first : first + len(front), block] = front
            for k, new in enumerate(np.split(self.heights(rows), firsts[1:])):
                kept = self._is_visible(new - np.r_[heights[k], new].max(axis=0))
                fronts[k], heights[k] = fronts[k][kept], np.r_[heights[k], new[kept]]
                values[k] = np.r_[values[k], fronts[k]]
            if max(map(len, values)) > MOST_CLASSES:
                raise TooMany
        return list(zip(values, heights, strict=True))

    def _is_visible(self, log_chances: Array) -> Array:
        return np.any(log_chances[:, self.telling :] > self.least, axis=1)

    def _combined(
        self, blocks: list[Array], found: list[tuple[Array, Array]]
    ) -> tuple[Array, Array, Array]:
        """Also return the telling heights that the classes have if the blocks are independent."""
        base, telling = self.heights(self.observed[None]), self.telling
        chances, repeats, totals, choices = np.zeros(base.shape), np.zeros(1), 0 * base, []
        for values, heights in found:
            if len(chances) * len(values) > MOST_COMBINED:
                raise TooMany
            own = heights - (total := logsumexp(heights, axis=0))
            pairs = (chances[:, None, :telling] + own[:, :telling]).reshape(-1, telling)
            kept, repeats = _merged(pairs, repeats.repeat(len(values)))
            old, new = np.divmod(kept, len(values))
            chances, totals = chances[old] + own[new], totals + total - base
            visible = self._is_visible(chances + repeats[:, None])
            chances, repeats = chances[visible], repeats[visible]
            choices.append((old[visible], values[new[visible]]))
            if len(chances) > MOST_CLASSES:
                raise TooMany
        rows, owners = np.tile(self.observed, (len(chances), 1)), np.arange(len(chances))
        for block, (old, chosen) in zip(blocks[::-1], choices[::-1], strict=True):
            rows[:, block], owners = chosen[owners], old[owners]
        return rows, repeats, (chances + totals + base)[:, :telling]


def _unseen(front: Array, seen: set[bytes], turn: int) -> Array:
    """Return the neighbours of these values that are new. A single number takes longer strides."""
    units = np.eye(width := front.shape[1], dtype=int)
    steps = 2 ** np.arange(min(2 * turn + 1, MOST_JOINED) if width == 1 else 1)[:, None] * units
    swaps = (units[:, None] - units)[units == 0]
    beside = (front[:, None] + np.r_[steps, -steps, swaps]).reshape(-1, width)
    new = set(map(bytes, beside)) - seen
    seen |= new
    return np.frombuffer(b"".join(sorted(new)), front.dtype).reshape(-1, width)


def _merged(heights: Array, repeats: Array) -> tuple[Array, Array]:
    """Return one row of each class, and its new log count of repeats."""
    if not np.isfinite(heights).all():
        raise TooMany
    ratios = np.round((heights[:, 1:] - heights[:, :1]) / SAME_RATIO)
    order = np.lexsort(ratios.T)
    firsts = np.flatnonzero(np.r_[True, np.diff(ratios[order], axis=0).any(axis=1)])
    totals = np.logaddexp.reduceat((heights[:, 0] + repeats)[order], firsts)
    return order[firsts], totals - heights[order[firsts], 0]
