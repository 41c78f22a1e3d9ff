"""A solver for tiny positive definite systems, where a call to LAPACK would cost more than the work."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel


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
