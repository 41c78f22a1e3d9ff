"""Baselines that choose the surface naively. All but ``aim`` then get the direct solver's best precoder for it."""

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.errors import checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.problem import new_signals
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import set_surface
from risdfrc.linear.restoring import raise_norm
from risdfrc.optimal.linear.precoder import precode
from risdfrc.optimal.linear.search import Search
from risdfrc.optimal.linear.solver import solve_direct
from risdfrc.optimal.round_trip import round_trip_start


def precoded(instance: Instance, surface_rad: np.ndarray) -> tuple[Design, float]:
    """Return the design that zero forcing makes for a surface's N phases, and its SINR in dB."""
    problem = pack(instance)
    signals = new_signals(problem)
    set_surface(problem, signals, surface_rad)
    update_links(problem, signals)
    precode(problem, signals)
    raise_norm(problem, signals, 1.0)
    return unpack_design(instance, signals), decibels(radar_sinr(signals))


def solve_aim(instance: Instance, seed: int = 0) -> Answer:
    """Take the surface with the best round trip to the target, and zero forcing for it. Both ignore the clutter."""
    design, sinr_db = precoded(instance, round_trip_start(pack(instance), seed))
    return Answer(design, 1, "aimed", (sinr_db,))


def solve_no_ris(instance: Instance, seed: int = 0) -> Answer:
    """Do without the surface."""
    return solve_direct(instance.without_ris(), seed)


def solve_random_phase(instance: Instance, seed: int = 0) -> Answer:
    """Set the surface at random."""
    phases = np.random.default_rng(seed).uniform(-np.pi, np.pi, instance.ris_elements)
    return solve_direct(instance, seed, warm_start=precoded(instance, phases)[0], fixed_ris=True)


def solve_greedy_phase(instance: Instance, seed: int = 0, *, levels: int = 16) -> Answer:
    """From a random surface, give each element in turn its best of ``levels`` phases, alternating with the precoder.

    A surface with ``phase_bits`` is searched on its own levels.
    """
    levels = 2**instance.phase_bits if instance.phase_bits else checked_int("levels", levels, 2, 4096)
    search = Search(instance, seed)
    candidate = search.start(search.generator.integers(levels, size=instance.ris_elements) * 2 * np.pi / levels, False)
    for _ in range(2):
        candidate = search.finish(search.search_elements(candidate, levels), False)
    return search.answer()
