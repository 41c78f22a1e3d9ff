"""A proven ceiling on the SINR of any design. The proofs are in docs/solvers.md.

Clutter only lowers the SINR, so SINR ≤ ς₀²·L·(P/M)·‖t‖₁²·‖r‖²/ς_z² with the target's t and r. Each of two
certificates bounds ‖t‖₁·‖r‖ over all surfaces with |φ_n| ≤ 1, and the lower one counts.
"""

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.radar import MIN_SINR
from risdfrc.physics import watts

_SECTORS = 96
_RINGS = 96
_TRADE_OFFS = 24


def upper_bound_db(instance: Instance) -> float:
    """Return a SINR in dB that no design exceeds, under any G, QoS, clutter, Doppler and surface hardware."""
    direct, paths = instance.target_direct, instance.target_ris[:, None] * instance.bs_to_ris
    scale = max(np.abs(direct).max(), np.abs(paths).max(initial=0)) or 1.0
    direct, paths = direct / scale, paths / scale
    if paths.any():
        gain = min(bound(direct, paths, instance.reciprocal) for bound in (_eigenvalue_bound, _sector_bound))
    else:
        gain = np.abs(direct).sum() * np.linalg.norm(direct)
    snr = instance.target_rcs * instance.samples * instance.amplitude**2 / watts(instance.radar_noise_dbm)
    # The last factor covers rounding, and moduli that are right only to 1e-9.
    return float(10 * np.log10(max(snr * (gain * scale**2) ** 2, MIN_SINR) * (1 + 1e-7)))


def _form_bound(factor: np.ndarray) -> float:
    """Return a ceiling on ‖Fv‖² over |v_n| ≤ 1.

    For any y > 0, FᴴF ⪯ s·diag(y) with s = λ_max(F diag(y)⁻¹ Fᴴ), so s·Σy is one. The iteration only finds a good y.
    """
    directions = np.linalg.svd(factor, full_matrices=False)[2].conj().T
    for _ in range(60):
        pull = factor.conj().T @ (factor @ directions)
        weights = np.linalg.norm(pull, axis=1)
        weights += 1e-12 * weights.max()
        directions = pull / weights[:, None]
    return np.linalg.eigvalsh((factor / weights) @ factor.conj().T)[-1] * weights.sum()


def _eigenvalue_bound(direct: np.ndarray, paths: np.ndarray, reciprocal: bool) -> float:
    """Bound ‖t‖₁·‖r‖ ≤ √M·(‖t‖² + ‖r‖²)/2, a Hermitian form in [φ; 1]. With a reciprocal return, r is t."""
    outward = np.vstack([paths, direct]).T
    return len(direct) ** 0.5 * _form_bound(np.vstack([outward, outward if reciprocal else outward.conj()])) / 2


def _sector_bound(direct: np.ndarray, paths: np.ndarray, reciprocal: bool) -> float:
    """Bound ‖t‖₁·‖r‖ through the strongest singular pair u·b of the paths, with the rest as a slack.

    Then t = h + z₁b and r̄ = h + z₂b, with z₁ = Σφ_n·u_n and z₂ = Σφ̄_n·u_n. Polar cells cover both planes.
    """
    left, values, right = np.linalg.svd(paths, full_matrices=False)
    along, beam = left[:, 0] * values[0], right[0]
    slack = values[1:].max(initial=0) * len(along) ** 0.5
    half = np.pi / _SECTORS
    edges = np.exp(1j * half * (2 * np.arange(_SECTORS + 1) - 1))
    full = np.abs(along).sum()

    def norms(radii: np.ndarray, order: int) -> np.ndarray:
        """Bound ‖h + zb‖ over each sector out to each radius, by the corners of a triangle around it."""
        corners = np.linalg.norm(direct + (edges[:, None] * radii / np.cos(half))[..., None] * beam, order, axis=-1)
        extra = slack * (len(direct) ** 0.5 if order == 1 else 1)
        return np.maximum(np.maximum(corners[:-1], corners[1:]), np.linalg.norm(direct, order)) + extra

    radii = np.linspace(0, full, _RINGS + 1)
    outward, back = norms(radii, 1), norms(radii, 2)
    if reciprocal:
        return (outward[:, -1] * back[:, -1]).max()
    share = np.linspace(0, np.pi / 2, _TRADE_OFFS + 1)[1:, None]
    best = 0.0
    for total in range(_SECTORS):
        # z₁ in sector i and z₂ in sector total − i: ρ₁·cos τ + ρ₂·sin τ cannot pass the support, whatever τ.
        mixed = np.cos(share) * along + np.sin(share) * np.exp(2j * half * total) * along.conj()
        support = np.abs(mixed).sum(axis=1, keepdims=True) / np.cos(half)
        room = ((support - np.cos(share) * radii[:-1]) / np.sin(share)).min(axis=0)
        ring = np.clip(np.ceil(room / full * _RINGS), 0, _RINGS).astype(int)
        partners = back[(total - np.arange(_SECTORS)) % _SECTORS]
        best = max(best, (outward[:, 1:] * partners[:, ring]).max())
    return best
