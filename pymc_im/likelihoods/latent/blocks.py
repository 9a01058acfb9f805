"""Factor the dense blocks that are left when no sweep pays, as L Lᵀ.

They come in *stages*. The blocks of one stage are independent, and each is linked only to its own
in the stages before and after. So separate groups are one stage, and a map is a chain of strips.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_im.arrays import Array
from pymc_im.compiler.rules.linear_algebra import SMALL_MATRIX, cholesky, solve


class Blocks:
    """Takes `matrices` with the axes (stage, batch, block, row, column), and vectors likewise.

    The last columns are a block's own. With several stages, as many before them hold its link back.
    """

    def __init__(self, matrices: Array) -> None:
        size, self._shape = matrices.shape[-2], matrices.shape
        self._roots, self._links, self._inverted = [cholesky(matrices[0, ..., -size:])], [], []
        for stage in matrices[1:]:
            self._inverted.append(_triangular_inverse(self._roots[-1]))
            self._links.append(link := stage[..., :size] @ self._inverted[-1].mT)
            self._roots.append(cholesky(stage[..., size:] - link @ link.mT))

    @property
    def diagonal(self) -> Array:
        """That of L, with a row for each matrix."""
        parts = [np.einsum("ijkk->ijk", root).reshape(len(root), -1) for root in self._roots]
        return np.concatenate(parts, axis=1)

    @cached_property
    def _halves(self) -> list[Array]:
        """Each block's inverse factor: one call, where substitution takes many."""
        return [*self._inverted, _triangular_inverse(self._roots[-1])]

    def forwards(self, vectors: Array) -> Array:
        """Apply the inverse of L."""
        found = [self._halves[0] @ vectors[0]]
        for half, link, own in zip(self._halves[1:], self._links, vectors[1:], strict=True):
            found.append(half @ (own - link @ found[-1]))
        return np.array(found)

    def backwards(self, vectors: Array) -> Array:
        """Apply the inverse of Lᵀ."""
        found = [self._halves[-1].mT @ vectors[-1]]
        for k in reversed(range(len(self._links))):
            found.append(self._halves[k].mT @ (vectors[k] - self._links[k].mT @ found[-1]))
        return np.array(found[::-1])

    def times(self, vectors: Array) -> Array:
        """Apply Lᵀ."""
        found = np.array(self._roots).mT @ vectors
        for k, link in enumerate(self._links):
            found[k] += link.mT @ vectors[k + 1]
        return found

    def inverse(self) -> Array:
        """Return the inverses' entries in the places that were given."""
        inverse, size = np.empty(self._shape), self._shape[-2]
        inverse[-1, ..., -size:] = self._halves[-1].mT @ self._halves[-1]
        for k in reversed(range(len(self._links))):
            pull = self._links[k] @ self._halves[k]
            inverse[k + 1, ..., :size] = across = -inverse[k + 1, ..., size:] @ pull
            inverse[k, ..., size:] = self._halves[k].mT @ self._halves[k] - pull.mT @ across
        return inverse


def _triangular_inverse(roots: Array) -> Array:
    if roots.shape[-1] <= SMALL_MATRIX:
        return solve(roots, np.eye(roots.shape[-1]))
    inverse = roots.copy()
    for matrix in inverse.reshape(-1, *roots.shape[-2:]):
        # Transposed, a matrix in rows is in the order of LAPACK, and so is not copied.
        matrix[:] = lapack.dtrtri(matrix.T, overwrite_c=True)[0].T
    return inverse
