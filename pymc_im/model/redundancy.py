"""Whether a change in a vector's factors can be undone by a change in the vector itself.

That is a fact of the graph, so it holds at every point or at hardly any. It is tested at several
magnitudes of the factors, with each row of the Jacobian scaled, so that units do not matter.
"""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pymc_im.arrays import TINY, Array
from pymc_im.compiler.program import batched_program

ORDINARY = 0.3, 0.7  # the range from which points are drawn, which suits any support
MAGNITUDES = 1.0, 1e-2, 1e-4, 1e-7, 1e2  # sizes that the factors take in turn
STEP = 1e-5  # of the differences, relatively
ROUNDING = 1e-14  # the relative error of a value
UNDERFLOW = 1e-200  # a smaller product has underflowed
HARMLESS = 1e-9  # unless it is zero too with factors of this size
VISIBLE = 1e-8  # a slope is lost in rounding if the step changes its value by a smaller share
NOTHING_LEFT = 1e-4  # a share of a factor's slopes, left by the vector, that is surely none
SOMETHING_LEFT = 1e-3  # one that is surely some
MOST_NUMBERS = 5 * 10**7  # in a Jacobian that is taken
WIDEST_DENSE = 600  # Jacobian that is solved densely
COLUMNS = 32  # of it that are taken at a time
SOLVED = 1e-9  # the error to which a wider one is solved
ITERATIONS = 300  # for that, at most
RESCALED = 1e-6  # the factors merely rescale if all but this share of the vector's effect is theirs


def is_redundant(
    products: Sequence[Variable], variate: Variable, factors: Sequence[Variable]
) -> bool | None:
    """Return None if the test is inconclusive. `products` are linear in the variate."""
    inputs = [variate, *factors]
    sizes = [int(np.prod(v.type.shape)) for v in inputs]
    program, edges = batched_program(inputs, products), np.cumsum(sizes)[:-1]

    def values(points: Array) -> Array:
        parts = zip(np.split(points, edges, axis=1), inputs, strict=True)
        found = program(*(part.reshape(-1, *v.type.shape) for part, v in parts))
        return np.hstack([value.reshape(len(points), -1) for value in found])

    shares = []
    for magnitude in MAGNITUDES:
        point = np.random.default_rng(0).uniform(*ORDINARY, sum(sizes))
        point[sizes[0] :] *= magnitude
        shares.append(_share_left(values, point, sizes))
        if shares[-1] > SOMETHING_LEFT:
            return False
    told = [share for share in shares if not np.isnan(share)]
    return True if told and max(told) < NOTHING_LEFT else None


def _share_left(values: Callable[[Array], Array], point: Array, sizes: list[int]) -> float:
    """Return the least share of a change of the factors that is not undone; NaN if unknown."""
    here, length = values(point[None])[0], sizes[0]
    rows = np.isfinite(here) & (np.abs(here) > UNDERFLOW)
    if not rows.all() and not np.array_equal(
        rows, values(np.r_[point[:length], np.full(len(point) - length, HARMLESS)][None])[0] != 0
    ):
        return np.nan  # some rows have overflowed or underflowed

    def slopes(moves: Array) -> Array:
        changes = (values(point * (1 + STEP * moves)) - values(point * (1 - STEP * moves))).T
        changes = changes[rows] / np.abs(here[rows, None])
        return np.where(np.abs(changes) > ROUNDING, changes, 0.0)

    def columns(first: int, last: int) -> sparse.csc_array:
        blocks = np.array_split(np.arange(first, last), 1 + (last - first) // COLUMNS)
        units = (1.0 * (np.arange(len(point)) == block[:, None]) for block in blocks)
        return sparse.hstack([sparse.csc_array(slopes(moves)) for moves in units], format="csc")

    # Most often, the factors as a whole rescale the products, just as the vector as a whole does.
    owners = np.repeat(np.arange(len(sizes)), sizes)
    wholes = 1.0 * (owners == np.arange(len(sizes))[:, None])
    own, *others = slopes(np.r_[wholes, wholes[1:] / point * np.abs(point[-1])]).T
    basis = _basis(np.array(others).T)
    if basis is not None and np.linalg.norm(
        own - basis @ (basis.T @ own)
    ) < RESCALED * np.linalg.norm(own):
        return 0.0
    if len(point) * max(len(here), len(point)) > MOST_NUMBERS or len(point) - length > WIDEST_DENSE:
        return np.nan
    basis, own = _basis(columns(length, len(point)).toarray()), columns(0, length)
    if basis is None or not np.isfinite(own.data).all():
        return np.nan
    own = own @ sparse.diags_array(1 / np.maximum(sparse.linalg.norm(own, axis=0), TINY))
    if length <= WIDEST_DENSE:
        undone = own @ np.linalg.lstsq(own.toarray(), basis, rcond=SOLVED)[0]
    else:
        runs = [
            lsqr(own, column, atol=SOLVED, btol=SOLVED, iter_lim=ITERATIONS) for column in basis.T
        ]
        if any(run[1] > 2 for run in runs):
            return np.nan
        undone = own @ np.array([run[0] for run in runs]).T
    return float(np.linalg.svd(basis - undone, compute_uv=False)[-1])


def _basis(slopes: Array) -> Array | None:
    """Return an orthonormal basis of the columns, unless rounding has swamped some of them."""
    size = np.abs(slopes).max(axis=0, initial=0)
    if not np.isfinite(size).all() or not size.any() or np.any((size > 0) & (size < VISIBLE)):
        return None
    basis, singular, _ = np.linalg.svd(slopes[:, size > 0] / size[size > 0], full_matrices=False)
    return basis[:, singular > STEP * singular[0]]
