"""The eigenvalue certificate, which holds for a G of any rank."""

import numpy as np

from risdfrc.optimal.certificates.target import RoundTrip

_STEPS = 60


def form_bound(factor: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a ceiling on ‖Fv‖² over |v_n| ≤ 1, and the size of each entry of Fv at the relaxation's optimum.

    For any y > 0, FᴴF ⪯ s·diag(y) with s = λ_max(F diag(y)⁻¹ Fᴴ), so s·Σy is one. The iteration only finds a good y.
    """
    scale = np.abs(factor).max()
    if not scale > 0:
        return 0.0, np.zeros(len(factor))
    factor = factor / scale
    directions, adjoint = np.linalg.svd(factor, full_matrices=False)[2].conj().T, factor.conj().T
    for _ in range(_STEPS):
        pull = adjoint @ (factor @ directions)
        weights = np.linalg.norm(pull, axis=1)
        weights += 1e-12 * weights.max()
        directions = pull / weights[:, None]
    ceiling = np.linalg.eigvalsh((factor / weights) @ adjoint)[-1] * weights.sum()
    return float(ceiling * scale**2), scale * np.linalg.norm(factor @ directions, axis=1)


def _on_hardware(factor: np.ndarray, hull: np.ndarray | None) -> np.ndarray:
    """Return the factor in [ψ; 1], for φ = centre + radius·ψ with ψ in the unit disc or, for one bit, [−1, 1]."""
    if hull is None:
        return factor
    centre = complex(hull.real.max() + hull.real.min(), hull.imag.max() + hull.imag.min()) / 2
    radius = hull[0] - centre if len(hull) == 2 else np.abs(hull - centre).max()
    moved = np.column_stack([radius * factor[:, :-1], factor[:, -1] + centre * factor[:, :-1].sum(axis=1)])
    return np.vstack([moved.real, moved.imag]) if len(hull) == 2 else moved


def eigenvalue_bound(trip: RoundTrip) -> float:
    """Bound ‖t‖₁·‖r‖ by √M/2 times a Hermitian form in [φ; 1]: ‖t‖² + ‖r‖², then a weighted one that fits better."""
    antennas, outward = len(trip.direct), np.vstack([trip.paths, trip.direct]).T
    factor = np.vstack([outward, outward if trip.reciprocal else outward.conj()])
    plain, sizes = form_bound(factor)
    sizes += 1e-6 * sizes.max()
    shares = sizes[:antennas] / sizes[:antennas].mean() if trip.constant_modulus else np.ones(antennas)
    balance = np.linalg.norm(sizes[antennas:]) / np.linalg.norm(sizes[:antennas] / shares**0.5)
    weights = np.r_[balance / shares, np.full(antennas, 1 / balance)]
    fitted = form_bound(_on_hardware(factor * weights[:, None] ** 0.5, trip.hull))[0]
    return antennas**0.5 * min(plain, fitted) / 2
