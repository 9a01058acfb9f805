"""Read a sparse symmetric matrix from its products with a few vectors, the *seeds*.

Columns that share no row that is read get one colour, and a seed is the indicator of a colour
(Powell and Toint, 1979). Each entry is read in the sparser of its two rows. So a chain needs three
seeds, nested effects one for each level, and crossed effects one more than the smaller factor has.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_im.arrays import Array

FEW_COLUMNS = 200  # up to this size, the pattern is read from a product with each unit vector
# Beyond it, columns are hashed into about √size buckets, so many times. An entry is taken to be
# there if all its buckets show one, in both of its rows. A false one only costs time.
HASHINGS = 4


def nonzero_pattern(multiply: Callable[[Array], Array], size: int) -> sparse.csr_array:
    """Return where a symmetric matrix may be nonzero. `multiply` takes vectors in rows."""
    if size <= FEW_COLUMNS:
        return sparse.csr_array(multiply(np.eye(size)) != 0)
    rng, count = np.random.default_rng(0), math.isqrt(size)
    entries: tuple[Array, ...] = ()
    for _ in range(HASHINGS):
        buckets = rng.permutation(size) % count
        members = buckets == np.arange(count)[:, None]
        # Unequal weights keep a row that sums to zero from cancelling.
        shown = multiply(members * rng.uniform(1, 2, size)).T != 0
        rows, columns = entries or (sparse.csr_array(shown) @ sparse.csr_array(members)).nonzero()
        kept = shown[rows, buckets[columns]] & shown[columns, buckets[rows]]
        entries = rows[kept], columns[kept]
    return sparse.csr_array((np.ones(len(entries[0]), bool), entries), (size, size))


@dataclass(frozen=True)
class Colouring:
    """Entry k is at `rows[k]` and `columns[k]`, and its mirror image is not listed."""

    colours: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> "Colouring":
        order = np.argsort(-np.diff(pattern.indptr), kind="stable")
        rank, (rows, columns) = np.argsort(order), pattern.nonzero()
        rows, columns = (index[rank[columns] <= rank[rows]] for index in (rows, columns))
        read = sparse.csr_array((np.ones(len(rows), bool), (columns, rows)), pattern.shape)
        clashes = read @ pattern
        clashes, colours = (clashes + clashes.T).tocsr(), np.full(len(order), -1)
        for column in order:
            taken = set(colours[clashes.indices[slice(*clashes.indptr[column : column + 2])]])
            colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
        return cls(colours, rows, columns)

    @cached_property
    def seeds(self) -> Array:
        return 1.0 * (self.colours == np.arange(self.colours.max() + 1)[:, None])

    @cached_property
    def _places(self) -> Array:
        return self.colours[self.columns] * len(self.colours) + self.rows

    def entries(self, products: Array) -> Array:
        """Return each matrix's entries, from products of shape (matrix, seed, row)."""
        return products.reshape(len(products), -1).take(self._places, axis=1)

    def trace_weights(self, inverse: Array) -> Array:
        """Return weights that sum any such products to tr(inverse @ matrix), given its entries."""
        weights = np.zeros((len(inverse), self.seeds.size))
        weights[:, self._places] = inverse * np.where(self.rows == self.columns, 1, 2)
        return weights.reshape(len(inverse), *self.seeds.shape)
