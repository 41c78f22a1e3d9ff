"""Precoders that serve only the users, from the uplink that is dual to the downlink.

``rows`` is (K, M): the users' channels times √P/σ. The same total power gives the same SINRs in both directions, and
in the uplink the best beams are MMSE filters.
"""

import numpy as np

from risdfrc.linear.users import TINY

_ROUNDS, _UNDAMPED_ROUNDS = 300, 50
# Where the noise is lost beside the interference, the system for the downlink powers would be singular.
_ABOVE_ROUNDING = 1 + 1e-12


def _uplink(rows: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the unit MMSE beams (M, K), the power gain from each beam to each user (K, K), and the uplink SINRs."""
    left, values, right = np.linalg.svd(np.sqrt(powers)[:, None] * rows, full_matrices=False)
    beams = (right.conj().T * (values / (1 + values**2))) @ left.conj().T
    beams /= np.linalg.norm(beams, axis=0) + TINY
    gains = np.abs(rows @ beams) ** 2
    own = gains.diagonal()
    return beams, gains, powers * own / (powers @ (gains - np.diag(own)) + 1)


def balanced_precoder(rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the (M, K) precoder of norm one whose SINRs are the largest common multiple of ``targets``.

    So the targets can be met if and only if it meets them. Each user receives its own stream at phase zero.
    """
    precoder = np.zeros(rows.shape[::-1], complex)
    served = (targets > 0) & (np.linalg.norm(rows, axis=1) > 1e-30)
    if not served.any():
        return precoder
    rows, targets, powers = rows[served], targets[served], np.full(served.sum(), 1 / served.sum())
    for done in range(_ROUNDS):
        beams, gains, sinrs = _uplink(rows, powers)
        needs = targets / (sinrs + TINY)
        if needs.max() < (1 + 1e-6) * needs.min():
            break
        if done >= _UNDAMPED_ROUNDS:  # Two users who share a beam would trade their powers back and forth.
            needs = np.sqrt(needs)
        powers = powers * needs / (powers @ needs)
    system = -gains
    np.fill_diagonal(system, _ABOVE_ROUNDING * gains.diagonal() / (sinrs + TINY) + TINY)
    downlink = np.abs(np.linalg.solve(system, np.ones(len(rows))))
    precoder[:, served] = beams * np.sqrt(downlink / downlink.sum())
    return precoder


def water_filling_rates(rows: np.ndarray) -> np.ndarray:
    """Return rates in bit/s/Hz that the users can have together, with a sum near the highest.

    The power is water-filled over the MMSE beams. The weakest user is dropped for as long as that raises the sum.
    """
    best, powers = np.zeros(len(rows)), np.ones(len(rows))
    while powers.any():
        for _ in range(20):
            sinrs = _uplink(rows, powers / (powers.sum() + TINY))[2] * (powers > 0)
            powers = sinrs / (1 + sinrs)
        rates = np.log2(1 + sinrs)
        if rates.sum() <= best.sum() * (1 - 1e-3):
            break
        best = max(best, rates, key=np.sum)
        powers[np.argmin(np.where(powers > 0, powers, np.inf))] = 0
    return best
