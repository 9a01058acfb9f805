"""Sparse curvatures are read and factored as NumPy does the dense ones."""

import numpy as np
import pytest
from scipy import linalg, sparse

from pymc_im.likelihoods.latent.colouring import Colouring, nonzero_pattern
from pymc_im.likelihoods.latent.elimination import Plan, Totals
from pymc_im.likelihoods.latent.factorisation import Factored, factorised


def band(size, width):
    return np.abs(np.arange(size)[:, None] - np.arange(size)) <= width


def two_factors(first, second):
    design = np.c_[np.eye(first.max() + 1)[first], np.eye(second.max() + 1)[second]]
    return design.T @ design > 0


def scattered(size, rng):
    links = rng.random((size, size)) < 1.5 / size
    return links | links.T | np.eye(size, dtype=bool)


ROWS = np.arange(1500)
# Each pattern, and the most seeds that it needs.
PATTERNS = {
    "diagonal": (band(30, 0), 1),
    "one": (band(1, 0), 1),
    "dense": (band(25, 25), 25),
    "chain": (band(700, 1), 3),
    "second-order chain": (band(300, 2), 5),
    "nested": (two_factors(ROWS // 5, ROWS // 50), 2),
    "crossed": (two_factors(ROWS // 5, ROWS % 5), 6),
    "uneven blocks": (linalg.block_diag(*(np.ones((k, k)) for k in (40, 2, 33, 1))) > 0, 40),
    "lattice": (np.kron(band(12, 1), band(12, 0)) | np.kron(band(12, 0), band(12, 1)), 9),
    "map": (np.kron(band(30, 1), band(31, 0)) | np.kron(band(30, 0), band(31, 1)), 9),
    "scattered": (scattered(250, np.random.default_rng(0)), 20),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_against_numpy(name):
    (pattern, most_seeds), rng = PATTERNS[name], np.random.default_rng(0)
    size = len(pattern)
    matrices = rng.normal(size=(3, size, size)) * pattern
    matrices = matrices + matrices.mT
    matrices += np.eye(size) * (1 + np.abs(matrices).sum(axis=1, keepdims=True))
    found = nonzero_pattern(lambda vectors: vectors @ matrices[0], size).toarray()
    assert (found >= pattern).all() and found.sum() <= 1.05 * pattern.sum()

    colouring = Colouring.of(sparse.csr_array(pattern))
    assert len(colouring.seeds) <= most_seeds
    entries = colouring.entries(colouring.seeds @ matrices)
    factored = Factored(Plan(size, colouring.rows, colouring.columns), entries)
    inverses, vectors = np.linalg.inv(matrices), rng.normal(size=(3, size))
    np.testing.assert_allclose(factored.log_determinant, np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(factored.solve(vectors), np.einsum("ijk,ik->ij", inverses, vectors))
    listed = inverses[:, colouring.rows, colouring.columns]
    np.testing.assert_allclose(factored.inverse(), listed, atol=1e-12)
    traces = colouring.trace_weights(listed) * (colouring.seeds @ matrices[::-1])
    np.testing.assert_allclose(traces.sum(axis=(1, 2)), np.sum(inverses * matrices[::-1], (1, 2)))
    coloured = factored.coloured(vectors)
    squares = np.einsum("ij,ijk,ik->i", coloured, matrices, coloured)
    np.testing.assert_allclose(squares, np.sum(vectors**2, axis=1))
    np.testing.assert_allclose(factored.whitened(coloured), vectors)


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_singular_lattice_under_a_constraint_on_each_sum(blocks):
    links = PATTERNS["lattice"][0] & ~np.eye(144, dtype=bool)
    laplacians = linalg.block_diag(*[np.diag(links.sum(axis=0)) - links] * blocks)
    totals = Totals(np.kron(np.eye(blocks), np.ones(144)), np.array([50.0, 0.2])[:blocks])
    size, rng = len(laplacians), np.random.default_rng(0)
    parts = laplacians + np.eye(size) * np.array([0, 0.3])[:, None, None]
    matrices = parts + totals.times(np.eye(size))
    rows, columns = np.nonzero(np.tril(laplacians))
    factored = factorised(Plan(size, rows, columns, totals), parts[:, rows, columns])
    inverses, vectors = np.linalg.inv(matrices), rng.normal(size=(2, size))
    np.testing.assert_allclose(factored.log_determinant, np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(factored.solve(vectors), np.einsum("ijk,ik->ij", inverses, vectors))
    np.testing.assert_allclose(factored.inverse(), inverses[:, rows, columns], atol=1e-10)
    coloured = factored.coloured(vectors)
    squares = np.einsum("ij,ijk,ik->i", coloured, matrices, coloured)
    np.testing.assert_allclose(squares, np.sum(vectors**2, axis=1))
    np.testing.assert_allclose(factored.whitened(coloured), vectors, atol=1e-9)


def test_a_large_map_is_factored_in_strips_as_wide_as_a_side():
    rows, columns = np.nonzero(np.tril(PATTERNS["map"][0]))
    stages, _, width = Plan(30 * 31, rows, columns).blocks.shape
    assert stages > 5 and width < 2 * 30


def test_a_chain_costs_in_proportion_to_its_length():
    def numbers(size):
        links = np.arange(size - 1)
        plan = Plan(size, np.r_[:size, links + 1], np.r_[:size, links])
        return plan.numbers + sum(len(sweep.joints) for sweep in plan.sweeps)

    assert numbers(5000) < 11 * numbers(500)


@pytest.mark.parametrize("name", ["chain", "dense", "map"])
def test_a_matrix_that_is_not_positive_definite_spoils_only_its_own_row(name):
    colouring = Colouring.of(sparse.csr_array(PATTERNS[name][0]))
    entries = np.where(colouring.rows == colouring.columns, [[5.0], [0.5]], 1.0)
    with np.errstate(all="ignore"):
        factored = Factored(
            Plan(len(colouring.colours), colouring.rows, colouring.columns), entries
        )
    assert np.isfinite(factored.log_determinant).tolist() == [True, False]
