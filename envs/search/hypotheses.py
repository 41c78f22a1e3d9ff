"""The grid of target channels on which the posterior lives, and the scenarios that it can describe."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from risdfrc.channels import path_amplitude, steering
from risdfrc.envs.search.planes import as_planes
from risdfrc.errors import InputError, warn
from risdfrc.objective import RADAR_SINR, objective_of
from risdfrc.physics import watts
from risdfrc.scenario import Scenario
from risdfrc.sites.propagation import rows_to

_FEWEST = 128
_MOST = 8192
_MOST_ENTRIES = 1 << 23  # Keeps the hypotheses' channels and their planes to 256 MiB.
_PROBES = 32
# The squared relative distance from a target's channel to the nearest hypothesis. Above the first, a beam that is aimed
# at that hypothesis loses a dB. The second is the aim, since the errors of a coarser grid add up over the pulses.
_COARSEST = 0.1
_FINE = 0.005
# That distance times the peak SINR. Beyond this, an echo can tell them apart, and the posterior is overconfident.
_UNRESOLVED = 0.75
# Irrational steps, so that a lattice's points fill the unit cube evenly.
_LATTICE_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1])


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """H places of the target, equally likely before the first pulse, in the order of their ``bearings``."""

    places: np.ndarray
    """Angles in degrees, (H,), or on a site positions in metres, (H, 3)."""
    bearings: np.ndarray
    """(H,): the sine of the azimuth from the surface's normal, in units of its beamwidth λ/(its width)."""
    direct: np.ndarray
    """h_tᴴ of each, complex (M, H)."""
    ris: np.ndarray
    """h_rtᴴ of each, complex (N, H)."""
    element_order: np.ndarray
    """(N,): the surface's elements, column after column."""

    @cached_property
    def planes(self) -> tuple[np.ndarray, np.ndarray]:
        """``direct`` and ``ris`` as the kernels take them."""
        return as_planes(self.direct), as_planes(self.ris)


def _hypotheses_at(scenario: Scenario, points: np.ndarray) -> Hypotheses:
    """Return the targets that the scenario makes of (H, axes) uniform numbers in [0, 1)."""
    s = scenario
    order = np.arange(s.ris_elements)
    if s.site is None or s.site.surface is None or s.site.target is None:
        places = cast(float, s.target_angle_deg) + s.target_angle_spread_deg * (2 * points[:, 0] - 1)
        direct = path_amplitude(s, s.bs_target_m, s.bs_target_exponent) * steering(places, s.antennas)
        ris = path_amplitude(s, s.ris_target_m, s.ris_target_exponent) * steering(places, s.ris_elements)
        bearings = np.sin(np.radians(places)) * s.ris_elements / 2
    else:
        station, surface = s.site.apertures
        size_m = np.array(s.site.target.size_m)
        places = np.tile(s.site.target.position_m, (len(points), 1))
        places[:, size_m > 0] += size_m[size_m > 0] * (points[:, : np.count_nonzero(size_m)] - 0.5)
        direct = s.site.points.passed[0, 0] * rows_to(station, places)
        ris = s.site.points.passed[1, 0] * rows_to(surface, places)
        away = places - surface.centre_m
        columns = s.site.surface.columns
        # The last element of a row less the first, which is nearly the width.
        across = (surface.offsets_m[columns - 1] - surface.offsets_m[0]) * columns / max(columns - 1, 1)
        bearings = away @ across / np.linalg.norm(away, axis=1) / surface.wavelength_m
        order = np.argsort(order % columns, kind="stable")
    ranked = np.argsort(bearings, kind="stable")
    return Hypotheses(places[ranked], bearings[ranked], direct[ranked].T.copy(), ris[ranked].T.copy(), order)


def _lattice(count: int) -> np.ndarray:
    """Return (count, 3) points that fill the unit cube evenly. Along the first axis they are a regular grid."""
    index = np.arange(count) + 0.5
    return np.column_stack([index / count, np.outer(index, _LATTICE_STEPS) % 1])


def _mismatch(scenario: Scenario, grid: Hypotheses) -> tuple[np.ndarray, np.ndarray]:
    """Return some targets' squared relative distances to the nearest hypothesis, and their SINRs under a full beam."""
    probes = _hypotheses_at(scenario, np.random.default_rng(0).random((_PROBES, 3)))
    # A focused surface adds its elements' amplitudes, so that each counts √N times as much as in a norm.
    gains = np.linalg.norm(scenario.draw(0).bs_to_ris, axis=1, keepdims=True) * scenario.ris_elements**0.5
    truths, candidates = (np.vstack([each.direct, gains * each.ris]) for each in (probes, grid))
    energies = np.sum(np.abs(truths) ** 2, axis=0)
    overlaps = np.abs(truths.conj().T @ candidates)
    distances = energies + (np.sum(np.abs(candidates) ** 2, axis=0) - 2 * overlaps).min(axis=1)
    snr = scenario.samples * 10 ** (scenario.power_dbw / 10) * scenario.target_rcs / watts(scenario.radar_noise_dbm)
    # At best the direct path and the surface's add in amplitude.
    peak_gains = (np.linalg.norm(probes.direct, axis=0) + np.linalg.norm(gains * probes.ris, axis=0)) ** 2
    return distances / energies, snr * peak_gains**2


def check_searchable(scenario: Scenario) -> None:
    """Raise an error unless the scenario has a target to search for, whose channel follows from its place."""
    if objective_of(scenario) is not RADAR_SINR:  # No other scenario can lack a target.
        raise InputError("a search is scored by the radar SINR; leave objective and problem out")
    if scenario.ris_elements == 0:
        raise InputError("a search steers the surface, but ris_elements is 0")
    if scenario.site is None:
        if not scenario.target_angle_spread_deg:
            raise InputError(
                "the target's angle is known, so there is nothing to find; set target_angle_spread_deg, or take the "
                "scenario 'search'"
            )
    elif scenario.site.target is None or not any(scenario.site.target.size_m):
        raise InputError("the target's position is known, so there is nothing to find; set site.target.size_m")
    elif scenario.site.target.rician_factor is not None:
        raise InputError(
            "with site.target.rician_factor the target's channel does not follow from its position, so the search's "
            "posterior cannot describe it; leave that key out"
        )


@lru_cache(maxsize=4)
def _grid(scenario: Scenario) -> tuple[Hypotheses, str]:
    """Return the smallest grid that is fine enough, or else the largest with a warning's text."""
    count = _FEWEST
    while True:
        grid = _hypotheses_at(scenario, _lattice(count))
        distances, peak_sinrs = _mismatch(scenario, grid)
        distance = np.median(distances)
        unresolved = np.mean(distances * peak_sinrs) <= _UNRESOLVED
        if distance <= _FINE and unresolved:
            return grid, ""
        if 2 * count > min(_MOST, _MOST_ENTRIES // scenario.ris_elements):
            break
        count *= 2
    region = "target_angle_spread_deg" if scenario.site is None else "site.target.size_m"
    if distance > _COARSEST:
        raise InputError(f"{count} hypotheses cannot cover the target's places; make {region} or the surface smaller")
    if unresolved:
        return grid, ""
    return grid, (
        f"at a SINR of up to {10 * np.log10(peak_sinrs.max()):.0f} dB, echoes resolve the target more finely than "
        f"the search's {count} hypotheses do, so its posterior is overconfident; lower power_dbw or {region}"
    )


def hypotheses_of(scenario: Scenario) -> Hypotheses:
    """Return a grid over the scenario's distribution of the target that is finer than one echo can resolve.

    Raises:
        InputError: If no grid within the size limit describes the target.

    Warns:
        InputWarning: If the largest grid covers the target's places, but too coarsely for the SINR.
    """
    check_searchable(scenario)
    grid, warning = _grid(scenario)
    if warning:
        warn(warning)
    return grid
