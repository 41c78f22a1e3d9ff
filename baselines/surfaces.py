"""Baselines that choose the surface naively, and then get the direct solver's best waveform for it."""

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.errors import checked_int
from risdfrc.instance import Instance
from risdfrc.optimal.direct.search import Search
from risdfrc.optimal.direct.solver import solve_direct


def _random_phases(instance: Instance, generator: np.random.Generator) -> np.ndarray:
    return generator.uniform(-np.pi, np.pi, instance.ris_elements)


def solve_no_ris(instance: Instance, seed: int = 0) -> Answer:
    """Do without the surface."""
    return solve_direct(instance.without_ris(), seed)


def solve_random_phase(instance: Instance, seed: int = 0) -> Answer:
    """Set the surface at random."""
    surface = np.exp(1j * _random_phases(instance, np.random.default_rng(seed)))
    start = Design(np.ones((instance.antennas, instance.samples)), surface)
    return solve_direct(instance, seed, warm_start=start, fixed_ris=True)


def solve_greedy_phase(instance: Instance, seed: int = 0, *, levels: int = 16) -> Answer:
    """From a random surface, give each element in turn its best of ``levels`` phases, alternating with the waveform.

    A surface with ``phase_bits`` is searched on its own levels.
    """
    levels = 2**instance.phase_bits if instance.phase_bits else checked_int("levels", levels, 2, 4096)
    search = Search(instance, seed)
    on_grid = np.rint(_random_phases(instance, search.generator) * levels / (2 * np.pi)) * 2 * np.pi / levels
    candidate = search.start(on_grid, False)
    for _ in range(2):
        candidate = search.finish_waveform(search.search_elements(candidate, levels), 3)
    return search.answer()
