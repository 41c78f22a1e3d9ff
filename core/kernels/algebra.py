"""Linear algebra on small arrays, where a call to BLAS or LAPACK would cost more than the work."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel


@inner_kernel
def solve_shifted(matrix: np.ndarray, shift: float, vector: np.ndarray, first: int) -> None:
    """Overwrite ``vector[first:]`` with (A + shift·I)⁻¹ times it, where A is ``matrix[first:, first:]``.

    A is positive semidefinite; its lower triangle is read, and overwritten with the Cholesky factor.
    """
    size = len(vector)
    for i in range(first, size):
        for j in range(first, i + 1):
            value = matrix[i, j]
            for k in range(first, j):
                value -= matrix[i, k] * matrix[j, k].conjugate()
            # A pivot is at least the shift; only rounding can take it lower. The diagonal holds reciprocals.
            matrix[i, j] = value * matrix[j, j].real if j < i else 1 / np.sqrt(max(value.real, 0.0) + shift)
        for k in range(first, i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] *= matrix[i, i].real
    for i in range(size - 1, first - 1, -1):
        for k in range(i + 1, size):
            vector[i] -= matrix[k, i].conjugate() * vector[k]
        vector[i] *= matrix[i, i].real


@inner_kernel
def clear(matrix: np.ndarray) -> None:
    """Set a matrix to zero."""
    flat = matrix.reshape(matrix.size)
    for i in range(len(flat)):
        flat[i] = 0.0


@inner_kernel
def add_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add left·right to ``out``. The longest of the three loops goes innermost when ``right`` is one column."""
    rows, inner = left.shape
    if right.shape[1] == 1:
        column = right.reshape(inner)
        for i in range(rows):
            total = 0j
            for k in range(inner):
                total += left[i, k] * column[k]
            out[i, 0] += total
        return
    for i in range(rows):
        for k in range(inner):
            factor = left[i, k]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[k, j]


@inner_kernel
def add_transposed_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add leftᵀ·right to ``out``."""
    inner, rows = left.shape
    if right.shape[1] == 1:
        column = out.reshape(rows)
        for k in range(inner):
            factor = right[k, 0]
            for i in range(rows):
                column[i] += left[k, i] * factor
        return
    for k in range(inner):
        for i in range(rows):
            factor = left[k, i]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[k, j]


@kernel
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left·right."""
    out = np.zeros((left.shape[0], right.shape[1]), np.complex128)
    add_product(left, right, out)
    return out


@kernel
def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left·rightᵀ, which suits a few long rows."""
    out = np.zeros((len(left), len(right)), np.complex128)
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0j
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[i, j] = total
    return out


@kernel
def transposed(matrix: np.ndarray) -> np.ndarray:
    """Return the transpose, as a new array."""
    out = np.zeros((matrix.shape[1], matrix.shape[0]), np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@kernel
def conjugated(matrix: np.ndarray, scale: float) -> np.ndarray:
    """Return the conjugate times a number."""
    out = np.zeros(matrix.shape, np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i, j] = complex(scale * matrix[i, j].real, -scale * matrix[i, j].imag)
    return out


@inner_kernel
def solve_plus_identity(matrix: np.ndarray, right: np.ndarray) -> None:
    """Overwrite ``right`` with (I + matrix)⁻¹·right, for a positive semidefinite matrix, which is used up."""
    size = len(matrix)
    for pivot in range(size):
        scale = 1 / (1 + max(matrix[pivot, pivot].real, 0.0))
        for i in range(size):
            if i != pivot:
                factor = matrix[i, pivot] * scale
                for j in range(pivot + 1, size):
                    matrix[i, j] -= factor * matrix[pivot, j]
                for j in range(right.shape[1]):
                    right[i, j] -= factor * right[pivot, j]
        for j in range(pivot + 1, size):
            matrix[pivot, j] *= scale
        for j in range(right.shape[1]):
            right[pivot, j] *= scale
