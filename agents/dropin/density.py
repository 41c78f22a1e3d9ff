"""The density of an action that is a sum of moves with noisy gains."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel

PHASE_STD = 0.02
"""The noise on each number of an action, which gives every action a density."""


@inner_kernel
def _invert(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place by Gauss-Jordan elimination, and return its log determinant."""
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        pivot_row, scale = matrix[i], 1 / matrix[i, i]
        log_determinant -= np.log(scale)
        pivot_row[i] = 1.0
        for k in range(size):
            pivot_row[k] *= scale
        for j in range(size):
            row, factor = matrix[j], matrix[j, i]
            if j != i and factor != 0:
                row[i] = 0.0
                for k in range(size):
                    row[k] -= factor * pivot_row[k]
    return log_determinant


@inner_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def explain(
    moves: np.ndarray, deviations: np.ndarray, stds: np.ndarray, shifts: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the log densities of actions' deviations from their means.

    Also set the mean and the variance of the gains' noise, given those deviations. Woodbury's identity keeps every
    matrix as small as the number of moves.
    """
    batch, count, length = moves.shape
    densities, rows = np.zeros(batch), np.zeros((count, length))
    precision, overlaps, deviation = np.zeros((count, count)), np.zeros(count), np.zeros(length)
    for b in range(batch):
        for n in range(length):
            deviation[n] = deviations[b, n] / PHASE_STD
        for i in range(count):
            scale = stds[i] / PHASE_STD
            for n in range(length):
                rows[i, n] = scale * moves[b, i, n]
            overlaps[i] = _dot(rows[i], deviation)
            for j in range(i + 1):
                precision[i, j] = precision[j, i] = _dot(rows[i], rows[j])
            precision[i, i] += 1
        total = _invert(precision) + _dot(deviation, deviation) + length * np.log(2 * np.pi * PHASE_STD**2)
        for i in range(count):
            shift = _dot(precision[i], overlaps)
            total -= shift * overlaps[i]
            shifts[b, i], variances[b, i] = stds[i] * shift, stds[i] ** 2 * precision[i, i]
        densities[b] = -total / 2
    return densities
