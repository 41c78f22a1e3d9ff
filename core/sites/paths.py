"""Links from the path lists that ray tracers export."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risdfrc.errors import InputError, checked_choice, warn
from risdfrc.files.scenario_files import ScenarioLike, resolve_site
from risdfrc.instance import complex_array, shape_text
from risdfrc.sites.propagation import Aperture, link_between, rows_to

_FAR_WAVELENGTHS = 1e9  # A wave from this far is plane.


def link_from_paths(
    scenario: ScenarioLike,
    sender: str,
    receiver: str,
    gains: ArrayLike,
    departure_deg: ArrayLike,
    arrival_deg: ArrayLike | None = None,
    lengths_m: ArrayLike | None = None,
) -> np.ndarray:
    """Return the link that P paths make between two arrays of a scenario's site: G as (N, M), or a row.

    ``sender`` is "base_station" or "surface", and ``receiver`` is "surface" or "point", a single antenna.

    ``gains``, (P,), are complex amplitudes between isotropic antennas at the arrays' centres, with the carrier's
    phase: λ/(4πd)·exp(−j2πd/λ) in free space. The gain of the surface's cells is added here.

    ``departure_deg`` and ``arrival_deg``, (P, 2), are azimuth and elevation in the site's frame: from +x toward +y,
    and up from the horizon. Both point away from their array, along the path. A point needs no ``arrival_deg``.

    With ``lengths_m``, (P,), wavefronts are spherical; without, they are plane.
    """
    site = resolve_site(scenario)[1]
    sender = checked_choice("sender", sender, ("base_station", "surface"))
    receiver = checked_choice("receiver", receiver, ("surface", "point"))
    if sender == receiver:
        raise InputError("the surface has no link to itself; choose sender='base_station' or receiver='point'")
    if site.surface is None and "surface" in (sender, receiver):
        raise InputError("the site has no surface; add a table [site.surface]")
    amplitudes = complex_array("gains", gains).ravel()
    if np.abs(amplitudes).max(initial=0) > 1:
        warn("gains has a value above one, which no passive path has; give linear amplitudes, not dB")
    count = len(amplitudes)
    departures = _directions("departure_deg", departure_deg, count)
    lengths = np.full(count, _FAR_WAVELENGTHS * site.wavelength_m)
    if lengths_m is not None:
        lengths = _real("lengths_m", lengths_m, (count,))
        if lengths.min(initial=np.inf) < site.wavelength_m:
            raise InputError("lengths_m has a path shorter than a wavelength; give delays times the speed of light")
    station, surface = site.apertures
    if receiver == "point":
        return summed_row(surface if sender == "surface" else station, amplitudes, departures, lengths)
    if arrival_deg is None:
        raise InputError("arrival_deg is missing; a link to the surface needs it")
    return summed_link(
        station, surface, amplitudes, departures, _directions("arrival_deg", arrival_deg, count), lengths
    )


def _real(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = complex_array(name, value)
    if array.imag.any() or (array.squeeze().shape != np.empty(shape).squeeze().shape and (array.size or shape[0])):
        raise InputError(
            f"{name} is {shape_text(array.shape)}, but {shape[0]} gains need {shape_text(shape)} real numbers"
        )
    return array.real.reshape(shape)


def _directions(name: str, angles_deg: Any, count: int) -> np.ndarray:
    azimuth, elevation = np.radians(_real(name, angles_deg, (count, 2))).T
    if np.abs(elevation).max(initial=0) > np.pi / 2 + 1e-6:
        raise InputError(f"{name} has an elevation beyond ±90°; give (azimuth, 90 − zenith angle) for each path")
    return unit_vectors(azimuth, elevation)


def unit_vectors(azimuth_rad: np.ndarray, elevation_rad: np.ndarray) -> np.ndarray:
    """Return directions, with x, y and z as a new last axis."""
    level = np.cos(elevation_rad)
    return np.stack([level * np.cos(azimuth_rad), level * np.sin(azimuth_rad), np.sin(elevation_rad)], axis=-1)


def _over_free_space(gains: np.ndarray, lengths_m: np.ndarray, wavelength_m: float) -> np.ndarray:
    """Return what is left of each gain once the free space along its path is taken out."""
    turns = lengths_m / wavelength_m
    return gains * 4 * np.pi * turns * np.exp(2j * np.pi * (turns % 1))


def summed_row(sender: Aperture, gains: np.ndarray, departures: np.ndarray, lengths_m: np.ndarray) -> np.ndarray:
    """Return the row to a point. Unfolded, each path is free space up to a mirror image of that point."""
    images_m = sender.centre_m + lengths_m[:, None] * departures
    return _over_free_space(gains, lengths_m, sender.wavelength_m) @ rows_to(sender, images_m)


def summed_link(
    sender: Aperture,
    receiver: Aperture,
    gains: np.ndarray,
    departures: np.ndarray,
    arrivals: np.ndarray,
    lengths_m: np.ndarray,
) -> np.ndarray:
    """Return the link to an array, from its mirror images.

    Each path is unfolded by the one mirror that would bend it as it is bent. That is exact for the line of sight and
    for one reflection; after more, the phase between two elements a and b off centre can be wrong by 4πab/(λ·length).
    """
    link = np.zeros((len(receiver.offsets_m), len(sender.offsets_m)), complex)
    factors = _over_free_space(gains, lengths_m, sender.wavelength_m)
    for factor, departure, arrival, length_m in zip(factors, departures, arrivals, lengths_m, strict=True):
        bend, mirror = departure + arrival, np.eye(3)
        if bend @ bend > 1e-8:
            mirror -= 2 * np.outer(bend, bend) / (bend @ bend)
        centre_m = sender.centre_m + length_m * departure
        image = replace(
            receiver, centre_m=centre_m, normal=mirror @ receiver.normal, offsets_m=receiver.offsets_m @ mirror
        )
        link += factor * link_between(sender, image)
    return link
