"""Two certificates that bound the target's round-trip gain over all RIS settings. Their proofs are in docs/bound.md."""

from dataclasses import dataclass

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.algebra import add_scaled, fill, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.packing import pack
from risdfrc.optimal.initialisation import hardware_coefficients

# With this many phases the hull of a continuous surface exceeds its coefficients by far less than the bound's gap.
_CELLS = 1024


@dataclass(frozen=True)
class RoundTrip:
    """t = direct + φᵀ·paths. The return r is t if reciprocal, and otherwise the conjugate of direct + φᴴ·paths."""

    direct: np.ndarray
    """(M,)."""
    paths: np.ndarray
    """(N, M)."""
    reciprocal: bool
    constant_modulus: bool
    """Whether a sample of unit mean power gains at most ‖t‖₁, and not √M·‖t‖₂."""
    hull: np.ndarray | None
    """Points whose convex hull holds every coefficient of an impaired surface."""


def coefficient_hull(instance: Instance) -> np.ndarray | None:
    """Return points whose convex hull holds zero and every coefficient of the surface; None if it is ideal."""
    if instance.ideal_surface:
        return None
    phases, coefficients = hardware_coefficients(pack(instance), _CELLS)
    if instance.phase_bits is not None:
        return coefficients
    # β has one peak, so between two phases of the grid it is largest at one of them, except beside that peak.
    amplitudes = np.abs(coefficients)
    amplitudes[amplitudes.argmax()] = 1.0
    highest = np.maximum(amplitudes, np.maximum(np.roll(amplitudes, 1), np.roll(amplitudes, -1)))
    return highest / np.cos(np.pi / _CELLS) * np.exp(1j * phases)


# The bound holds after any number of steps; more only tighten it.
_STEPS = 60


def _form_bound(factor: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a ceiling on ‖Fv‖² over |v_n| ≤ 1, and the size of each entry of Fv at the relaxation's optimum.

    For any y > 0, FᴴF ⪯ s·diag(y) with s = λ_max(F diag(y)⁻¹ Fᴴ), so s·Σy is one. The iteration only finds a good y.
    """
    scale = np.abs(factor).max()
    if not scale > 0:
        return 0.0, np.zeros(len(factor))
    factor = factor / scale
    directions = np.linalg.svd(factor, full_matrices=False)[2].conj().T
    adjoint = factor.conj().T
    for _ in range(_STEPS):
        gradient = adjoint @ (factor @ directions)
        weights = np.linalg.norm(gradient, axis=1)
        weights += 1e-12 * weights.max()
        directions = gradient / weights[:, None]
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
    antennas = len(trip.direct)
    outward = np.vstack([trip.paths, trip.direct]).T
    factor = np.vstack([outward, outward if trip.reciprocal else outward.conj()])
    plain, sizes = _form_bound(factor)
    sizes += 1e-6 * sizes.max()
    shares = sizes[:antennas] / sizes[:antennas].mean() if trip.constant_modulus else np.ones(antennas)
    balance = np.linalg.norm(sizes[antennas:]) / np.linalg.norm(sizes[:antennas] / shares**0.5)
    weights = np.r_[balance / shares, np.full(antennas, 1 / balance)]
    fitted = _form_bound(_on_hardware(factor * weights[:, None] ** 0.5, trip.hull))[0]
    return antennas**0.5 * min(plain, fitted) / 2


# The grid of the sector certificate. A sector's half-angle δ loosens each norm by 1/cos δ, which is 0.005 dB.
_SECTORS = 96
_RINGS = 96
_HALF_ANGLE = np.pi / _SECTORS
_EDGES = np.exp(1j * _HALF_ANGLE * (2 * np.arange(_SECTORS + 1) - 1))
_CENTRES = np.exp(2j * _HALF_ANGLE * np.arange(_SECTORS + 2))
_TRADE_OFFS = np.linspace(0, np.pi / 2, 25)[1:]
_COSECANTS = 1 / np.sin(_TRADE_OFFS)
_COTANGENTS = np.cos(_TRADE_OFFS) * _COSECANTS


def _support_table(hull: np.ndarray | None) -> np.ndarray:
    """Return the most that Re(φ·e^{j(α_k − α_i)}) can be, for sectors k and i; no rows for an ideal surface."""
    if hull is None:
        return np.zeros((0, _SECTORS))
    most = (_CENTRES[:_SECTORS, None] * hull).real.max(axis=1)
    sectors = np.arange(_SECTORS)
    return most[(sectors[:, None] - sectors) % _SECTORS]


@inner_kernel
def _set_sector_radii(weights: np.ndarray, hardware: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[i]`` to a ceiling on Re(e^{−jα_i}·Σφ_n·weights_n)/cos δ over all surfaces."""
    ideal = 0.0
    for n in range(len(weights)):
        ideal += np.sqrt(power(weights[n]))
    fill(shares, 0.0)
    fill(out, 0.0 if len(hardware) else ideal)
    for n in range(len(weights) if len(hardware) else 0):
        # A weight is a sum of the two centres beside it, and a support function is sublinear.
        k = int(np.floor(np.arctan2(weights[n].imag, weights[n].real) / (2 * _HALF_ANGLE))) % _SECTORS
        shares[k] += (_CENTRES[k + 1] * weights[n].conjugate()).imag / np.sin(2 * _HALF_ANGLE)
        shares[(k + 1) % _SECTORS] += (weights[n] * _CENTRES[k].conjugate()).imag / np.sin(2 * _HALF_ANGLE)
    for k in range(len(hardware)):
        if shares[k]:
            add_scaled(out, shares[k], hardware[k])
    for i in range(_SECTORS):
        out[i] = min(out[i], ideal) / np.cos(_HALF_ANGLE)


@inner_kernel
def _set_partner_rings(limits: np.ndarray, sector: int, full: float, largest: np.ndarray, rings: np.ndarray) -> None:
    """For z₁ in each ring, set the outermost ring of z₂ with |z₁|·cos τ + |z₂|·sin τ within all limits, or −1."""
    fill(largest, float(_RINGS))
    for trade in range(len(_TRADE_OFFS)):
        start = limits[trade, sector] * _RINGS / full * _COSECANTS[trade]
        slope = _COTANGENTS[trade]
        for ring in range(_RINGS):
            left = start - slope * ring
            largest[ring] = left if left < largest[ring] else largest[ring]
    for ring in range(_RINGS):
        rings[ring] = int(np.ceil(largest[ring])) if largest[ring] > -1e-6 else -1


@kernel
def _best_pair(along: np.ndarray, hardware: np.ndarray, full: float, outward: np.ndarray, back: np.ndarray) -> float:
    """Return the largest product of ``outward`` at z₁'s cell and ``back`` at z₂'s, with rings out to ``full``."""
    mixed = np.zeros(len(along), np.complex128)
    shares = np.zeros(_SECTORS)
    limits = np.zeros((len(_TRADE_OFFS), _SECTORS))
    largest = np.zeros(_RINGS)
    rings = np.zeros(_RINGS, np.int64)
    best = 0.0
    for total in range(_SECTORS):
        for trade in range(len(_TRADE_OFFS)):
            cos = np.cos(_TRADE_OFFS[trade])
            rotated_sin = np.sin(_TRADE_OFFS[trade]) * _CENTRES[total]
            for n in range(len(along)):
                mixed[n] = cos * along[n] + rotated_sin * along[n].conjugate()
            _set_sector_radii(mixed, hardware, shares, limits[trade])
        for sector in range(_SECTORS):
            # An ideal surface reaches equally far in every sector.
            if sector == 0 or len(hardware):
                _set_partner_rings(limits, sector, full, largest, rings)
            partner = (total - sector) % _SECTORS
            for ring in range(_RINGS):
                if rings[ring] >= 0:
                    best = max(best, outward[sector, ring + 1] * back[partner, rings[ring]])
    return best


# The sector certificate, which is tight where one path over the surface is much the strongest.
#
# With that singular pair u·b of the paths, t = h + z₁b and r̄ = h + z₂b but for a rest, where z₁ = Σφ_n·u_n and
# z₂ = Σφ̄_n·u_n. Polar cells cover both planes.

# The μ of docs/bound.md. Each gives a valid ceiling, and a cell takes the least.
_BEAM_SHARES = (0.0, 0.1, 0.25, 0.5)


def _sector_norms(centre: np.ndarray, beam: np.ndarray, radii: np.ndarray, order: int) -> np.ndarray:
    """Bound ‖centre + z·beam‖ over each sector out to each radius, by the corners of a triangle around it."""
    ends = radii / np.cos(_HALF_ANGLE)
    corners = np.linalg.norm(centre + (_EDGES[:-1, None] * ends)[..., None] * beam, order, axis=-1)
    if len(radii) == 1:  # With the same radii in every sector, neighbours share a corner.
        others = np.roll(corners, -1, axis=0)
    else:
        others = np.linalg.norm(centre + (_EDGES[1:, None] * ends)[..., None] * beam, order, axis=-1)
    return np.maximum(np.maximum(corners, others), np.linalg.norm(centre, order))


def _norm_tables(trip: RoundTrip, beam: np.ndarray, slack: float, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ceilings on ‖t‖₁ and on ‖t‖₂ for each sector and radius. ``slack`` caps the norm of the rest."""
    root = len(beam) ** 0.5
    back = _sector_norms(trip.direct, beam, radii, 2) + slack
    if slack > 1e-6 * radii.max():
        # The rest is orthogonal to b, so it adds in quadrature, and it shrinks as the surface serves b.
        links = np.vstack([trip.paths, trip.direct])
        along = links @ beam.conj()
        across = (links - np.outer(along, beam)).T
        on_beam = _sector_norms(along[-1:], np.ones(1), radii, 2)
        for share in _BEAM_SHARES:
            ceiling = _form_bound(np.vstack([across, share**0.5 * along]))[0]
            back = np.minimum(back, np.sqrt(ceiling + (1 - share) * on_beam**2))
    if not trip.constant_modulus:
        return root * back, back
    return np.minimum(_sector_norms(trip.direct, beam, radii, 1) + root * slack, root * back), back


def sector_bound(trip: RoundTrip) -> float:
    """Bound ‖t‖₁·‖r‖ by its largest value over the cells that the surface can reach."""
    left, values, right = np.linalg.svd(trip.paths, full_matrices=False)
    along = left[:, 0] * values[0]
    beam = right[0]
    slack = values[1:].max(initial=0) * len(along) ** 0.5
    full = np.abs(along).sum()
    hardware = _support_table(trip.hull)
    if trip.reciprocal:
        radii = np.zeros(_SECTORS)
        _set_sector_radii(along, hardware, np.zeros(_SECTORS), radii)
        outward, back = _norm_tables(trip, beam, slack, np.minimum(radii, full)[:, None])
        return float((outward * back).max())
    radii = np.linspace(0, full, _RINGS + 1)
    return _best_pair(along, hardware, full, *_norm_tables(trip, beam, slack, radii[None]))
