"""Plan the Cholesky factorisation of matrices that share one sparse pattern.

Each *sweep* eliminates, all at once, unknowns that have few neighbours and are not neighbours of
each other: multiple minimum degree, which on a chain is cyclic reduction. When a sweep would cost
more than it saves, what is left is factored as dense blocks (`blocks.py`).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pymc_im.arrays import Array

UPDATE_COST = 10  # nanoseconds to update one entry of one matrix in a sweep
SWEEP_COST = 1000  # those of a sweep's calls, spread over a usual batch
BLOCK_COST = 2000  # those of the call for a dense block
DENSE_COST = 0.5  # those for each k² (k + offset), in a dense block of size k
DENSE_OFFSET = 50  # that offset
STAGE_COST = 20_000  # those of the calls for each further stage, spread over a usual batch


@dataclass(frozen=True)
class Sweep:
    """Its `pivots`, and the *links* from those to their neighbours.

    Attributes
    ----------
    links, owners, neighbours
        Each link's entry, the number of its pivot in `pivots`, and its other unknown.
    pairs, joints
        All ordered pairs of links that share a pivot, and the entry that joins their neighbours.
    """

    pivots: Array
    links: Array
    owners: Array
    neighbours: Array
    pairs: tuple[Array, Array]
    joints: Array

    @cached_property
    def by_pivot(self) -> "Sums":
        return Sums(self.pivots[self.owners])

    @cached_property
    def by_neighbour(self) -> "Sums":
        return Sums(self.neighbours)

    @cached_property
    def by_link(self) -> "Sums":
        return Sums(self.links[self.pairs[0]])

    @cached_property
    def updates(self) -> tuple[Array, Array, "Sums"]:
        """Each pair once, and the sums that take their products from the entries."""
        once = self.pairs[0] <= self.pairs[1]
        return self.pairs[0][once], self.pairs[1][once], Sums(self.joints[once])


class Sums:
    """Subtracts rows of terms from the rows of an array at `places`, which may repeat."""

    def __init__(self, places: Array) -> None:
        self.places, self._matrix = places, None
        distinct, which = np.unique(places, return_inverse=True)
        if len(distinct) < len(places):
            self.places = distinct
            self._matrix = sparse.csr_array((np.ones(len(places)), (which, np.arange(len(places)))))

    def subtract(self, array: Array, terms: Array) -> None:
        array[self.places] -= terms if self._matrix is None else self._matrix @ terms


class Totals(NamedTuple):
    """Row k of `members` marks some unknowns, among all of which the matrix has `weights[k]` more.

    That is what a soft constraint on their sum adds, as in an ICAR.
    """

    members: Array
    weights: Array

    @classmethod
    def none(cls, size: int) -> "Totals":
        return cls(np.empty((0, size)), np.empty(0))

    def times(self, vectors: Array) -> Array:
        return vectors @ self.members.T * self.weights @ self.members


class Plan:
    """Entries are numbered with the diagonal first, then the others and the fill, then padding.

    Attributes
    ----------
    given
        The numbers of the entries that were `listed`, which leave out the `totals`.
    blocks, block_entries
        The unknowns of each dense block in each stage, padded with `size`, and their entries.
    parts
        Row k marks the unknowns of the k-th set that is independent of all others.
    """

    def __init__(
        self, size: int, rows: Array, columns: Array, totals: Totals | None = None
    ) -> None:
        self.size, graph = size, _graph(size, rows, columns)
        self.listed, self.totals = (rows, columns), Totals.none(size) if totals is None else totals
        owners = connected_components(graph, directed=False)[1]
        for members in self.totals.members > 0:
            owners[np.isin(owners, owners[members])] = owners[members][0]
        owners = np.unique(owners, return_inverse=True)[1]
        self.parts = sparse.csr_array((np.ones(size), (owners, np.arange(size))))
        left, sweeps = np.arange(size), []
        while left.size:
            pivots = _independent(graph)
            rest = np.setdiff1d(np.arange(len(left)), pivots)
            links = graph[pivots][:, rest]
            cost = SWEEP_COST + UPDATE_COST * np.sum(np.diff(links.indptr) ** 2.0)
            if cost > (dense := _dense_cost(_blocks(graph))):
                break
            fill = (graph[rest][:, rest] + links.T @ links).nonzero()
            reduced = _graph(len(rest), *fill)
            if cost + _dense_cost(_blocks(reduced)) > dense:
                break
            owner, neighbour = links.nonzero()
            sweeps.append((left[pivots], owner, left[rest][neighbour]))
            left, graph = left[rest], reduced
        self.blocks = np.r_[left, size][_blocks(graph)]

        before = np.r_[np.full_like(self.blocks[:1], size), self.blocks[:-1]]
        beside = np.concatenate([before, self.blocks][len(before) == 1 :], axis=2)
        inner = self.blocks[..., None], beside[:, :, None]
        keys = [self._keys(p[owner], other) for p, owner, other in sweeps]
        keys.append(self._keys(*left[np.array(graph.nonzero())]))
        known = np.unique(np.concatenate(keys, axis=None))
        self._known = known[(known >= size) & (known < self._padding)]
        self.count = size + len(self._known) + 1
        self.given, self.block_entries = self._entries(rows, columns), self._entries(*inner)
        self.sweeps = [self._sweep(*sweep) for sweep in sweeps]

    @property
    def numbers(self) -> int:
        """About how many numbers of one matrix a step of a factorisation works on."""
        return max([self.count + self.block_entries[0].size, *(len(s.joints) for s in self.sweeps)])

    @cached_property
    def in_blocks(self) -> tuple[Array, Array, Array]:
        """The entries that lie in the blocks, each with its stage and one place in that."""
        entries, places = np.unique(self.block_entries, return_index=True)
        return entries, *np.divmod(places, self.block_entries[0].size)

    @property
    def _padding(self) -> int:
        return self.size * (self.size + 1)

    def _keys(self, first: Array, second: Array) -> Array:
        low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
        return np.where(high == self.size, self._padding, low + (high - low) * self.size)

    def _entries(self, first: Array, second: Array) -> Array:
        keys = self._keys(first, second)
        places = np.searchsorted(self._known, keys)
        places[np.r_[self._known, -1][places] != keys] = len(self._known)
        return np.where(keys < self.size, keys, self.size + places)

    def _sweep(self, pivots: Array, owners: Array, neighbours: Array) -> Sweep:
        shape, numbers = (len(owners), len(pivots)), np.arange(len(owners))
        member = sparse.csr_array((np.ones(len(owners), bool), (numbers, owners)), shape)
        first, second = (member @ member.T).nonzero()
        links = self._entries(pivots[owners], neighbours)
        joints = self._entries(neighbours[first], neighbours[second])
        return Sweep(pivots, links, owners, neighbours, (first, second), joints)


def _graph(size: int, rows: Array, columns: Array) -> sparse.csr_array:
    ends = np.c_[[rows, columns], [columns, rows]]
    ends = ends[:, ends[0] != ends[1]]
    return sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))


def _independent(graph: sparse.csr_array) -> Array:
    """Pick unknowns with about the fewest neighbours, no two of them neighbours."""
    degrees = np.diff(graph.indptr)
    free, chosen = degrees <= 2 * degrees.min() + 1, []
    for node in np.argsort(degrees, kind="stable"):
        if free[node]:
            chosen.append(node)
            free[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = False
    return np.sort(chosen)


def _blocks(graph: sparse.csr_array) -> Array:
    """Return the cheaper way to lay the unknowns out in stages, padded with their number."""
    labels = connected_components(graph, directed=False)[1]
    counts, size = np.bincount(labels), len(labels)
    apart = np.full((1, len(counts), counts.max(initial=0)), size)
    apart[0, np.arange(apart.shape[2]) < counts[:, None]] = np.argsort(labels, kind="stable")
    if not graph.nnz:
        return apart
    # In an order with a narrow band, strips as wide as that meet only their neighbours.
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    width = np.ptp(np.argsort(order)[np.array(graph.nonzero())], axis=0).max()
    strips = np.r_[order, np.full(-size % width, size)].reshape(-1, 1, width)
    return min(apart, strips, key=_dense_cost)


def _dense_cost(blocks: Array) -> float:
    stages, count, size = blocks.shape
    one = count * (BLOCK_COST + DENSE_COST * size**2 * (size + DENSE_OFFSET))
    # A link costs about as much as its block.
    return one + (stages - 1) * (STAGE_COST + 2 * one)
