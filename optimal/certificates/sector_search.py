"""Which polar cells of z₁ = Σφ_n·u_n and z₂ = Σφ̄_n·u_n a surface can reach with its coefficients."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.problem import power

SECTORS = 96
RINGS = 96
HALF = np.pi / SECTORS
EDGES = np.exp(1j * HALF * (2 * np.arange(SECTORS + 1) - 1))
_CENTRES = np.exp(2j * HALF * np.arange(SECTORS + 2))
_TRADE_OFFS = np.linspace(0, np.pi / 2, 25)[1:]
_COSECANTS = 1 / np.sin(_TRADE_OFFS)
_COTANGENTS = np.cos(_TRADE_OFFS) * _COSECANTS


def supports(hull: np.ndarray | None) -> np.ndarray:
    """Return the most that Re(φ·e^{j(α_k − α_i)}) can be, for sectors k and i; no rows for an ideal surface."""
    if hull is None:
        return np.zeros((0, SECTORS))
    most, sectors = (_CENTRES[:SECTORS, None] * hull).real.max(axis=1), np.arange(SECTORS)
    return most[(sectors[:, None] - sectors) % SECTORS]


@inner_kernel
def _set_reaches(weights: np.ndarray, hardware: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[i]`` to a ceiling on Re(e^{−jα_i}·Σφ_n·weights_n)/cos δ over all surfaces."""
    ideal = 0.0
    for n in range(len(weights)):
        ideal += np.sqrt(power(weights[n]))
    for i in range(SECTORS):
        shares[i], out[i] = 0.0, 0.0 if len(hardware) else ideal
    for n in range(len(weights) if len(hardware) else 0):
        # A weight is a sum of the two centres beside it, and a support function is sublinear.
        k = int(np.floor(np.arctan2(weights[n].imag, weights[n].real) / (2 * HALF))) % SECTORS
        shares[k] += (_CENTRES[k + 1] * weights[n].conjugate()).imag / np.sin(2 * HALF)
        shares[(k + 1) % SECTORS] += (weights[n] * _CENTRES[k].conjugate()).imag / np.sin(2 * HALF)
    for k in range(len(hardware)):
        share = shares[k]
        for i in range(SECTORS if share else 0):
            out[i] += share * hardware[k, i]
    for i in range(SECTORS):
        out[i] = min(out[i], ideal) / np.cos(HALF)


def reaches(along: np.ndarray, hardware: np.ndarray) -> np.ndarray:
    """Return a ceiling on |z₁| in each sector."""
    out = np.zeros(SECTORS)
    _set_reaches(along, hardware, np.zeros(SECTORS), out)
    return out


@inner_kernel
def _set_partner_rings(limits: np.ndarray, sector: int, full: float, room: np.ndarray, rings: np.ndarray) -> None:
    """For z₁ in each ring, set the outermost ring of z₂ with |z₁|·cos τ + |z₂|·sin τ within all limits, or −1."""
    for ring in range(RINGS):
        room[ring] = RINGS
    for trade in range(len(_TRADE_OFFS)):
        start, slope = limits[trade, sector] * RINGS / full * _COSECANTS[trade], _COTANGENTS[trade]
        for ring in range(RINGS):
            left = start - slope * ring
            room[ring] = left if left < room[ring] else room[ring]
    for ring in range(RINGS):
        rings[ring] = int(np.ceil(room[ring])) if room[ring] > -1e-6 else -1


@kernel
def best_pair(along: np.ndarray, hardware: np.ndarray, full: float, outward: np.ndarray, back: np.ndarray) -> float:
    """Return the largest product of ``outward`` at z₁'s cell and ``back`` at z₂'s, with rings out to ``full``."""
    mixed, shares, limits = (
        np.zeros(len(along), np.complex128),
        np.zeros(SECTORS),
        np.zeros((len(_TRADE_OFFS), SECTORS)),
    )
    room, rings, best = np.zeros(RINGS), np.zeros(RINGS, np.int64), 0.0
    for total in range(SECTORS):
        for trade in range(len(_TRADE_OFFS)):
            cos, turned_sin = np.cos(_TRADE_OFFS[trade]), np.sin(_TRADE_OFFS[trade]) * _CENTRES[total]
            for n in range(len(along)):
                mixed[n] = cos * along[n] + turned_sin * along[n].conjugate()
            _set_reaches(mixed, hardware, shares, limits[trade])
        for sector in range(SECTORS):
            # An ideal surface reaches equally far in every sector.
            if sector == 0 or len(hardware):
                _set_partner_rings(limits, sector, full, room, rings)
            partner = (total - sector) % SECTORS
            for ring in range(RINGS):
                if rings[ring] >= 0:
                    best = max(best, outward[sector, ring + 1] * back[partner, rings[ring]])
    return best
