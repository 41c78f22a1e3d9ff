"""Complex matrices with a column for each hypothesis, held as (rows, 2, H): a real and an imaginary plane.

Loops over the hypotheses then vectorise, and are several times as fast as on complex arrays. The other factor of a
product is always small, and an ordinary complex matrix.
"""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel


def as_planes(matrix: np.ndarray) -> np.ndarray:
    """Return the planes of a complex (rows, H) matrix."""
    return np.stack([matrix.real, matrix.imag], axis=1)


@inner_kernel
def add_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add the complex matrix ``left`` times the planes ``right`` to the planes ``out``."""
    for i in range(len(out)):
        for k in range(len(right)):
            real = left[i, k].real
            imag = left[i, k].imag
            for h in range(out.shape[2]):
                right_real = right[k, 0, h]
                right_imag = right[k, 1, h]
                out[i, 0, h] += real * right_real - imag * right_imag
                out[i, 1, h] += real * right_imag + imag * right_real


@kernel
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the planes of the complex matrix ``left`` times the planes ``right``."""
    out = np.zeros((len(left), 2, right.shape[2]))
    add_product(left, right, out)
    return out


@kernel
def column_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return leftᴴ·right for each hypothesis, as (2, H)."""
    out = np.zeros((2, left.shape[2]))
    for i in range(len(left)):
        for h in range(left.shape[2]):
            real = left[i, 0, h] * right[i, 0, h] + left[i, 1, h] * right[i, 1, h]
            imag = left[i, 0, h] * right[i, 1, h] - left[i, 1, h] * right[i, 0, h]
            out[0, h] += real
            out[1, h] += imag
    return out


@inner_kernel
def row_product(left: np.ndarray, right: np.ndarray) -> complex:
    """Return leftᴴ·right for two rows, each (2, H)."""
    real = 0.0
    imag = 0.0
    for h in range(left.shape[1]):
        real += left[0, h] * right[0, h] + left[1, h] * right[1, h]
        imag += left[0, h] * right[1, h] - left[1, h] * right[0, h]
    return complex(real, imag)


@inner_kernel
def multiply(planes: np.ndarray, factors: np.ndarray) -> None:
    """Multiply each entry in place by that of other planes."""
    for i in range(len(planes)):
        for h in range(planes.shape[2]):
            real = planes[i, 0, h] * factors[i, 0, h] - planes[i, 1, h] * factors[i, 1, h]
            imag = planes[i, 0, h] * factors[i, 1, h] + planes[i, 1, h] * factors[i, 0, h]
            planes[i, 0, h] = real
            planes[i, 1, h] = imag


@kernel
def conjugate_planes(planes: np.ndarray) -> np.ndarray:
    """Return the planes of the conjugate."""
    out = planes.copy()
    for i in range(len(out)):
        for h in range(out.shape[2]):
            out[i, 1, h] = -out[i, 1, h]
    return out


@kernel
def columns(planes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the planes of some hypotheses."""
    out = np.empty((len(planes), 2, len(chosen)))
    for i in range(len(planes)):
        for j in range(len(chosen)):
            out[i, 0, j] = planes[i, 0, chosen[j]]
            out[i, 1, j] = planes[i, 1, chosen[j]]
    return out
