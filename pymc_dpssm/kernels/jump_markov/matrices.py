"""Dense matrix algebra for the moves of a jump Markov system. Each result is a new array.

Numba's own `np.linalg` takes seconds to compile for each function, and raises where a move needs to
reject. Matrices are C-ordered.
"""

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.numerics.linalg import add_scaled, long_dot, set_scaled
from pymc_dpssm.kernels.runtime.jit import inner_kernel


@inner_kernel
def identity(n: int) -> Array:
    """Return the identity matrix (n, n)."""
    result = np.zeros((n, n))
    for i in range(n):
        result[i, i] = 1.0
    return result


@inner_kernel
def block(matrix: Array, top: int, left: int, n_rows: int, n_columns: int) -> Array:
    """Return the block (n_rows, n_columns) whose first entry is `matrix[top, left]`."""
    result = np.zeros((n_rows, n_columns))
    for i in range(n_rows):
        for j in range(n_columns):
            result[i, j] = matrix[top + i, left + j]
    return result


@inner_kernel
def transposed(matrix: Array) -> Array:
    """Return the transpose."""
    result = np.zeros((matrix.shape[1], len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(result)):
            result[j, i] = matrix[i, j]
    return result


@inner_kernel
def product(left: Array, right: Array) -> Array:
    """Return left @ right."""
    result = np.zeros((len(left), right.shape[1]))
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result


@inner_kernel
def cholesky(matrix: Array) -> tuple[Array, float]:
    """Return the lower Cholesky factor, from the lower triangle, and its log-determinant.

    That is NaN, and the factor incomplete, unless the matrix is positive definite.
    """
    root, log_det = np.zeros((len(matrix), len(matrix))), 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] - long_dot(root[i, :j], root[j, :j])
            root[i, j] = rest / root[j, j] if j < i else np.sqrt(rest)
        if not 0.0 < root[i, i] < np.inf:
            return root, np.nan
        log_det += np.log(root[i, i])
    return root, log_det


@inner_kernel
def solve_triangular(triangle: Array, right: Array, is_lower: bool) -> Array:
    """Return triangle^-1 right, for a lower or an upper `triangle`."""
    n, n_columns = right.shape
    result = np.zeros((n, n_columns))
    for step in range(n):
        i = step if is_lower else n - 1 - step
        for j in range(n_columns):
            rest = right[i, j]
            for k in range(0 if is_lower else i + 1, i if is_lower else n):
                rest -= triangle[i, k] * result[k, j]
            result[i, j] = rest / triangle[i, i]
    return result


@inner_kernel
def inverse(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and log |det|, by Gauss-Jordan elimination with partial pivoting."""
    n, log_det = len(matrix), 0.0
    work = np.zeros((n, 2 * n))
    for i in range(n):
        set_scaled(work[i], 1.0, matrix[i], n)
        work[i, n + i] = 1.0
    for j in range(n):
        largest = j
        for i in range(j + 1, n):
            largest = i if abs(work[i, j]) > abs(work[largest, j]) else largest
        pivot = work[largest, j]
        log_det += np.log(abs(pivot))
        for k in range(2 * n):
            entry = work[largest, k]
            work[largest, k] = work[j, k]
            work[j, k] = entry / pivot
        for i in range(n):
            if i != j:
                add_scaled(work[i], -work[i, j], work[j], 2 * n)
    return block(work, 0, n, n, n), log_det


@inner_kernel
def add_row(triangle: Array, row: Array) -> None:
    """Update the factor R of a QR factorisation, in place, for one more `row`, by Givens rotations.

    R keeps a diagonal that is not negative, and the row is overwritten.
    """
    for i in range(len(row)):
        if row[i] != 0.0:
            radius = np.hypot(triangle[i, i], row[i])
            cosine, sine = triangle[i, i] / radius, row[i] / radius
            triangle[i, i] = radius
            for j in range(i + 1, len(row)):
                above = triangle[i, j]
                triangle[i, j] = cosine * above + sine * row[j]
                row[j] = cosine * row[j] - sine * above
