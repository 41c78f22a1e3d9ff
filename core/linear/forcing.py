"""Zero forcing: for each user, the beam that no other user hears."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Signals, power
from risdfrc.linear.users import TINY


@inner_kernel
def set_forcing_beams(signals: Signals, ridge: float, gram: np.ndarray, beams: np.ndarray) -> None:
    """Set the rows of ``beams`` (K, M) to the columns of Gᴴ(GGᴴ + ridge·diag(GGᴴ))⁻¹, where G has the users' rows.

    ``gram`` is room of shape (K, K).
    """
    rows = signals.rows[len(signals.mix) :]
    users, antennas = rows.shape
    for one in range(users):
        for m in range(antennas):
            beams[one, m] = rows[one, m].conjugate()
        for other in range(users):
            total = 0j
            for m in range(antennas):
                total += rows[one, m].conjugate() * rows[other, m]
            gram[one, other] = total
        gram[one, one] = (1 + ridge) * gram[one, one] + TINY
    # Gauss-Jordan elimination, which a positive definite matrix needs no pivoting for.
    for pivot in range(users):
        scale = gram[pivot, pivot].conjugate() * (1 / power(gram[pivot, pivot]))
        for column in range(pivot + 1, users):
            gram[pivot, column] *= scale
        for m in range(antennas):
            beams[pivot, m] *= scale
        for user in range(users):
            if user != pivot:
                factor = gram[user, pivot]
                for column in range(pivot + 1, users):
                    gram[user, column] -= factor * gram[pivot, column]
                for m in range(antennas):
                    beams[user, m] -= factor * beams[pivot, m]
