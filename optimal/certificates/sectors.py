"""The sector certificate, which is tight where one path over the surface is much the strongest.

With that singular pair u·b of the paths, t = h + z₁b and r̄ = h + z₂b but for a rest, where z₁ = Σφ_n·u_n and
z₂ = Σφ̄_n·u_n. Polar cells cover both planes.
"""

import numpy as np

from risdfrc.optimal.certificates.eigenvalue import form_bound
from risdfrc.optimal.certificates.sector_search import EDGES, HALF, RINGS, best_pair, reaches, supports
from risdfrc.optimal.certificates.target import RoundTrip

_BEAM_SHARES = (0.0, 0.1, 0.25, 0.5)


def _sector_norms(centre: np.ndarray, beam: np.ndarray, radii: np.ndarray, order: int) -> np.ndarray:
    """Bound ‖centre + z·beam‖ over each sector out to each radius, by the corners of a triangle around it."""
    ends = radii / np.cos(HALF)
    if len(radii) == 1:
        corners = np.linalg.norm(centre + (EDGES[:, None] * ends)[..., None] * beam, order, axis=-1)
        first, second = corners[:-1], corners[1:]
    else:
        first, second = (
            np.linalg.norm(centre + (edges[:, None] * ends)[..., None] * beam, order, axis=-1)
            for edges in (EDGES[:-1], EDGES[1:])
        )
    return np.maximum(np.maximum(first, second), np.linalg.norm(centre, order))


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
            ceiling = form_bound(np.vstack([across, share**0.5 * along]))[0]
            back = np.minimum(back, np.sqrt(ceiling + (1 - share) * on_beam**2))
    if not trip.constant_modulus:
        return root * back, back
    return np.minimum(_sector_norms(trip.direct, beam, radii, 1) + root * slack, root * back), back


def sector_bound(trip: RoundTrip) -> float:
    """Bound ‖t‖₁·‖r‖ by its largest value over the cells that the surface can reach."""
    left, values, right = np.linalg.svd(trip.paths, full_matrices=False)
    along, beam = left[:, 0] * values[0], right[0]
    slack = values[1:].max(initial=0) * len(along) ** 0.5
    full, hardware = np.abs(along).sum(), supports(trip.hull)
    if trip.reciprocal:
        radii = np.minimum(reaches(along, hardware), full)[:, None]
        outward, back = _norm_tables(trip, beam, slack, radii)
        return float((outward * back).max())
    radii = np.linspace(0, full, RINGS + 1)
    return best_pair(along, hardware, full, *_norm_tables(trip, beam, slack, radii[None]))
