"""Factor a batch of sparse symmetric matrices as L D Lᵀ, by one plan.

The batch is the last axis inside, so that each of the plan's steps moves whole rows of memory.
"""

from collections.abc import Callable

import numpy as np

from pymc_im.arrays import Array, finite_or_zero, times
from pymc_im.likelihoods.latent.blocks import Blocks
from pymc_im.likelihoods.latent.elimination import Plan

LEAST_DIAGONAL = 1e-3  # a ridge must also stiffen a diagonal entry of zero


class Factored:
    """Takes the listed entries of a matrix in each row, and vectors likewise.

    `log_determinant` is NaN for a matrix that is not positive definite. `ridge` adds that multiple
    of each diagonal entry's size to it.
    """

    def __init__(self, plan: Plan, entries: Array, ridge: float = 0.0) -> None:
        self.plan, matrix = plan, np.zeros((plan.count, len(entries)))
        matrix[plan.given] = entries.T
        if ridge:
            matrix[: plan.size] += ridge * (np.abs(matrix[: plan.size]) + LEAST_DIAGONAL)
        self._diagonal, self._lower = np.ones((plan.size + 1, len(entries))), []
        for sweep in plan.sweeps:
            self._diagonal[sweep.pivots] = pivots = matrix[sweep.pivots]
            links = matrix[sweep.links]
            self._lower.append(links / pivots[sweep.owners])
            first, second, sums = sweep.updates
            sums.subtract(matrix, self._lower[-1][first] * links[second])
        self.log_determinant = np.log(self._diagonal).sum(axis=0)
        if plan.blocks.size:
            blocks = matrix.T.take(plan.block_entries, axis=1)
            own = blocks[..., -plan.blocks.shape[-1] :]
            np.einsum("...ii->...i", own)[...] += plan.blocks == plan.size
            self._blocks = Blocks(blocks.swapaxes(0, 1))
            self.log_determinant += 2 * np.log(self._blocks.diagonal).sum(axis=1)
        self.log_determinant[np.isinf(self.log_determinant)] = np.nan

    @property
    def pivots(self) -> Array:
        """The entries of D, with a row for each matrix."""
        if not self.plan.blocks.size:
            return self._diagonal.T
        return np.c_[self._diagonal.T, self._blocks.diagonal**2]

    def solve(self, vectors: Array) -> Array:
        x = self._substituted(vectors) / self._diagonal
        self._on_blocks(x, Blocks.forwards, Blocks.backwards)
        return self._substituted_back(x)

    def coloured(self, noise: Array) -> Array:
        """Map standard normal vectors to normal ones that have the matrices as their precision."""
        x = self._inside(noise) / np.sqrt(self._diagonal)
        self._on_blocks(x, Blocks.backwards)
        return self._substituted_back(x)

    def whitened(self, vectors: Array) -> Array:
        """Invert `coloured`."""
        x = self._inside(vectors)
        for sweep, lower in zip(self.plan.sweeps, self._lower, strict=True):
            sweep.by_pivot.subtract(x, -lower * x[sweep.neighbours])
        self._on_blocks(x, Blocks.times)
        return (x * np.sqrt(self._diagonal))[:-1].T

    def inverse(self) -> Array:
        """Return the listed entries of the inverses, by Takahashi's recurrence."""
        plan = self.plan
        inverse = np.zeros((plan.count, len(self.log_determinant)))
        inverse[: plan.size] = 1 / self._diagonal[:-1]
        if plan.blocks.size:
            entries, stages, places = plan.in_blocks
            blocks = self._blocks.inverse()
            inverse[entries] = blocks.reshape(*blocks.shape[:2], -1)[stages, :, places]
        for sweep, lower in zip(plan.sweeps[::-1], self._lower[::-1], strict=True):
            sweep.by_link.subtract(inverse, lower[sweep.pairs[1]] * inverse[sweep.joints])
            sweep.by_pivot.subtract(inverse, lower * inverse[sweep.links])
        return inverse[plan.given].T

    def _inside(self, vectors: Array) -> Array:
        x = np.zeros(self._diagonal.shape)
        x[:-1] = vectors.T
        return x

    def _on_blocks(self, x: Array, *steps: Callable[[Blocks, Array], Array]) -> None:
        if (blocks := self.plan.blocks).size:
            vectors = x[blocks].transpose(0, 3, 1, 2)[..., None]
            for step in steps:
                vectors = step(self._blocks, vectors)
            x[blocks] = vectors[..., 0].transpose(0, 2, 3, 1)

    def _substituted(self, vectors: Array) -> Array:
        x = self._inside(vectors)
        for sweep, lower in zip(self.plan.sweeps, self._lower, strict=True):
            sweep.by_neighbour.subtract(x, lower * x[sweep.pivots[sweep.owners]])
        return x

    def _substituted_back(self, x: Array) -> Array:
        for sweep, lower in zip(self.plan.sweeps[::-1], self._lower[::-1], strict=True):
            sweep.by_pivot.subtract(x, lower * x[sweep.neighbours])
        return np.ascontiguousarray(x[:-1].T)


class Constrained(Factored):
    """Matrices that are sparse but for the plan's `totals`, each of which adds w 11ᵀ to a block.

    The sparse part may be singular, so one unknown of each block is stiffened in it, and that is
    taken off again. With L the factor of that, the matrix is L (I + W C Wᵀ) Lᵀ for a thin W.
    """

    def __init__(self, plan: Plan, entries: Array, ridge: float = 0.0) -> None:
        members, weights = plan.totals
        pins = members.argmax(axis=1)
        places, entries = np.argmax(plan.given == pins[:, None], axis=1), entries.copy()
        stiffness = np.abs(entries[:, places]) + LEAST_DIAGONAL
        entries[:, places] += stiffness
        super().__init__(plan, entries, ridge)
        columns = np.r_[members, np.arange(plan.size) == pins[:, None]]
        thin = [self._halved(np.tile(column, (len(entries), 1))) for column in columns]
        frame, lengths = np.linalg.qr(finite_or_zero(np.stack(thin, axis=2)))
        changes = np.c_[np.tile(weights, (len(entries), 1)), -finite_or_zero(stiffness)]
        values, vectors = np.linalg.eigh(finite_or_zero(lengths * changes[:, None] @ lengths.mT))
        self._axes, self._stretches = frame @ vectors, 1 + values
        self.log_determinant += np.log(self._stretches).sum(axis=1)
        self.log_determinant[np.isinf(self.log_determinant)] = np.nan

    def solve(self, vectors: Array) -> Array:
        return super().coloured(self._stretched(self._halved(vectors), -1))

    def coloured(self, noise: Array) -> Array:
        return super().coloured(self._stretched(noise, -1 / 2))

    def whitened(self, vectors: Array) -> Array:
        return self._stretched(super().whitened(vectors), 1 / 2)

    def inverse(self) -> Array:
        inverse, (rows, columns) = super().inverse(), self.plan.listed
        for axis, stretch in zip(np.moveaxis(self._axes, 2, 0), self._stretches.T, strict=True):
            image = super().coloured(axis)
            inverse += (1 / stretch - 1)[:, None] * image[:, rows] * image[:, columns]
        return inverse

    def _halved(self, vectors: Array) -> Array:
        """Apply the inverse of L."""
        x = self._substituted(vectors) / np.sqrt(self._diagonal)
        self._on_blocks(x, Blocks.forwards)
        return x[:-1].T

    def _stretched(self, vectors: Array, power: float) -> Array:
        along = times(self._axes.mT, vectors)
        return vectors + times(self._axes, (self._stretches**power - 1) * along)


def factorised(plan: Plan, entries: Array, ridge: float = 0.0) -> Factored:
    return (Constrained if len(plan.totals.weights) else Factored)(plan, entries, ridge)
