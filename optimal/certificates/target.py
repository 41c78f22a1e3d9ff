"""What the certificates know of the target's round trip."""

from dataclasses import dataclass

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.packing import pack
from risdfrc.optimal.round_trip import hardware_coefficients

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
