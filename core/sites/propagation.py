"""Links in free space, from the exact distance between every element and every point."""

from dataclasses import dataclass

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True, eq=False)
class Aperture:
    """An array at a wavelength."""

    centre_m: np.ndarray
    normal: np.ndarray
    offsets_m: np.ndarray
    """(elements, 3), from the centre."""
    wavelength_m: float
    cell_gain: float | None
    """4πA/λ², the power gain of a surface's cell along the normal; None for isotropic antennas."""

    @property
    def elements_m(self) -> np.ndarray:
        """Where the elements are, (elements, 3)."""
        return self.centre_m + self.offsets_m


def _distances_m(sender: Aperture, points_m: np.ndarray) -> np.ndarray:
    away = points_m - sender.centre_m
    squares = away @ (-2 * sender.offsets_m.T)
    squares += (away * away).sum(axis=-1, keepdims=True)
    squares += (sender.offsets_m * sender.offsets_m).sum(axis=-1)
    return np.sqrt(squares, out=squares)


def _cell_amplitude(cell_gain: float, height_m: np.ndarray, distance_m: np.ndarray) -> np.ndarray:
    """Return √(4πA·cos θ)/λ toward a point at a height above the cell's plane. A cell sees nothing behind it."""
    return np.sqrt(cell_gain * np.maximum(height_m, 0) / distance_m)


def rows_to(sender: Aperture, points_m: np.ndarray) -> np.ndarray:
    """Return √G·λ/(4πd)·exp(−j2πd/λ) from each element to isotropic points (..., 3), as (..., elements)."""
    distance_m = _distances_m(sender, points_m)
    amplitude = sender.wavelength_m / (4 * np.pi) / distance_m
    if sender.cell_gain is not None:
        height_m = (points_m - sender.centre_m) @ sender.normal
        amplitude *= _cell_amplitude(sender.cell_gain, height_m[..., None], distance_m)
    # Whole cycles are taken out first: the sine of a small angle is faster.
    cycles = distance_m / sender.wavelength_m
    angle = 2 * np.pi * (np.rint(cycles) - cycles)
    rows = np.empty(angle.shape, complex)
    rows.real = amplitude * np.cos(angle)
    rows.imag = amplitude * np.sin(angle)
    return rows


def link_between(sender: Aperture, receiver: Aperture) -> np.ndarray:
    """Return the link between two arrays, (receiver's elements, sender's elements)."""
    link = rows_to(sender, receiver.elements_m)
    if receiver.cell_gain is not None:
        height_m = (sender.elements_m - receiver.centre_m) @ receiver.normal
        link *= _cell_amplitude(receiver.cell_gain, height_m, _distances_m(sender, receiver.elements_m))
    return link
