"""Linear algebra on stacks of matrices, giving NaN where a single matrix fails."""

from typing import Any

import numpy as np
from scipy import linalg

from pymc_im.compiler.rules.base import Function, is_builtin
from pymc_im.upstream.names import Ops, op_name

SMALL_MATRIX = 12  # above this size, BLAS on each matrix beats NumPy on a row of all the matrices


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply stacks of matrices, as one large product where one side is shared."""
    rows, inner, columns = left.shape[-2], left.shape[-1], right.shape[-1]
    if inner and right.size == inner * columns and left.ndim >= right.ndim:
        flat = left.reshape(-1, inner) @ right.reshape(inner, columns)
        return flat.reshape(*left.shape[:-1], columns)
    if inner and left.size == rows * inner and right.ndim >= left.ndim:
        return matmul(right.swapaxes(-1, -2), left.swapaxes(-1, -2)).swapaxes(-1, -2)
    return left * right if inner == 1 else left @ right


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return lower factors, with NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        factor = np.zeros(matrices.shape)
        for j in range(matrices.shape[-1]):
            column = matrices[..., j:, j] - (factor[..., j:, :j] @ factor[..., j, :j, None])[..., 0]
            factor[..., j:, j] = column / np.sqrt(column[..., :1])
        return factor


def solve_triangular(
    matrices: np.ndarray, right: np.ndarray, lower: bool, unit: bool = False
) -> np.ndarray:
    size = matrices.shape[-1]
    if matrices.size == size**2 and right.ndim > 2 and right.ndim >= matrices.ndim:
        # One matrix serves all, so the right-hand sides are the columns of one system.
        columns = np.moveaxis(right, -2, 0)
        solved = solve_triangular(
            matrices.reshape(size, size), columns.reshape(size, -1), lower, unit
        )
        return np.moveaxis(solved.reshape(columns.shape), 0, -2)
    batch = np.broadcast_shapes(matrices.shape[:-2], right.shape[:-2])
    solution = np.array(np.broadcast_to(right, (*batch, *right.shape[-2:])), float)
    if size > SMALL_MATRIX:
        matrices = np.broadcast_to(matrices, (*batch, size, size))
        for index in np.ndindex(batch):
            # Transposed, a matrix in rows is in the order of BLAS, and so is not copied.
            solution[index] = linalg.blas.dtrsm(
                1.0, matrices[index].T, solution[index].T, side=1, lower=not lower, diag=unit
            ).T
        return solution
    for j in range(size) if lower else reversed(range(size)):
        done = slice(0, j) if lower else slice(j + 1, size)
        if done.start != done.stop:
            solution[..., j, :] -= np.einsum(
                "...k,...kc->...c", matrices[..., j, done], solution[..., done, :]
            )
        if not unit:
            solution[..., j, :] /= matrices[..., j, j, None]
    return solution


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve each system, with NaN for a singular one."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        usable = (np.abs(np.linalg.slogdet(matrices)[0]) == 1)[..., None, None]
        regular = np.where(usable, matrices, np.eye(matrices.shape[-1]))
        return np.where(usable, np.linalg.solve(regular, right), np.nan)


def _solver(op: Any) -> Function:
    def by_factor(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        factor = factor if op.lower else factor.swapaxes(-1, -2)
        return solve_triangular(
            factor.swapaxes(-1, -2), solve_triangular(factor, right, True), False
        )

    solvers: dict[str, Function] = {
        Ops.Solve: solve,
        Ops.CholeskySolve: by_factor,
        Ops.SolveTriangular: lambda a, b: solve_triangular(a, b, op.lower, op.unit_diagonal),
    }
    solver = solvers[op_name(op)]
    return solver if op.b_ndim == 2 else lambda a, b: solver(a, b[..., None])[..., 0]


def linear_algebra(op: Any) -> Function | None:
    """Return a version of `op` that takes any leading axes, or None."""
    name = op_name(op) if is_builtin(op) else ""
    if name == Ops.Cholesky:
        return cholesky if op.lower else lambda a: cholesky(a.swapaxes(-1, -2)).swapaxes(-1, -2)
    if name in (Ops.Solve, Ops.CholeskySolve, Ops.SolveTriangular):
        return _solver(op)
    functions: dict[str, Function] = {
        Ops.Dot: matmul,
        Ops.MatrixInverse: lambda a: solve(a, np.eye(a.shape[-1])),
        Ops.Det: np.linalg.det,
        Ops.SLogDet: np.linalg.slogdet,
    }
    return functions.get(name)
