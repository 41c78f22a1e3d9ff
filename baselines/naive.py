"""Baselines that choose the RIS, or the actions, naively."""

import numpy as np

from risdfrc.design import Design, SolverOutput
from risdfrc.envs.rollout import episode, task_for
from risdfrc.envs.task import Interface
from risdfrc.errors import checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import new_signals
from risdfrc.kernels.linear_repair import raise_norm
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import set_reflection
from risdfrc.optimal.direct.linear import LinearSearch, solve_direct_linear
from risdfrc.optimal.direct.symbol_level import SymbolLevelSearch, solve_direct
from risdfrc.optimal.initialisation import round_trip_start
from risdfrc.optimal.precoders import precode, zero_force


def precoded(instance: Instance, surface_rad: np.ndarray) -> tuple[Design, float]:
    """Return the design that the inner precoder makes for a surface's N phases, and its SINR in dB."""
    problem = pack(instance)
    signals = new_signals(problem)
    set_reflection(problem, signals, surface_rad)
    update_links(problem, signals)
    precode(problem, signals)
    transmit(problem, signals)
    return unpack_design(instance, signals), decibels(radar_sinr(signals))


def solve_aim(instance: Instance, seed: int = 0) -> SolverOutput:
    """Take the surface with the best round trip to the target, and the inner precoder's waveform for it.

    Both ignore the clutter. The surface also ignores the users, and is simply rounded to the hardware's levels.
    """
    design, sinr_db = precoded(instance, round_trip_start(pack(instance), seed))
    return SolverOutput(design, 1, "aimed", (sinr_db,))


def _random_phases(instance: Instance, generator: np.random.Generator) -> np.ndarray:
    return generator.uniform(-np.pi, np.pi, instance.ris_elements)


def solve_no_ris(instance: Instance, seed: int = 0) -> SolverOutput:
    """Do without the surface."""
    return solve_direct(instance.without_ris(), seed)


def solve_random_phase(instance: Instance, seed: int = 0) -> SolverOutput:
    """Set the surface at random."""
    surface = np.exp(1j * _random_phases(instance, np.random.default_rng(seed)))
    start = Design(np.ones((instance.antennas, instance.samples)), surface)
    return solve_direct(instance, seed, warm_start=start, fixed_ris=True)


def solve_greedy_phase(instance: Instance, seed: int = 0, *, levels: int = 16) -> SolverOutput:
    """From a random surface, give each element in turn its best of ``levels`` phases, alternating with the waveform.

    A surface with ``phase_bits`` is searched on its own levels.
    """
    levels = 2**instance.phase_bits if instance.phase_bits else checked_int("levels", levels, 2, 4096)
    search = SymbolLevelSearch(instance, seed)
    on_grid = np.rint(_random_phases(instance, search.generator) * levels / (2 * np.pi)) * 2 * np.pi / levels
    candidate = search.start(on_grid, False)
    for _ in range(2):
        candidate = search.finish_waveform(search.search_elements(candidate, levels), 3)
    return search.answer()


def precoded_linear(instance: Instance, surface_rad: np.ndarray) -> tuple[Design, float]:
    """Return the design that zero forcing makes for a surface's N phases, and its SINR in dB."""
    problem = pack(instance)
    signals = new_signals(problem)
    set_reflection(problem, signals, surface_rad)
    update_links(problem, signals)
    zero_force(problem, signals)
    raise_norm(problem, signals, 1.0)
    return unpack_design(instance, signals), decibels(radar_sinr(signals))


def solve_aim_linear(instance: Instance, seed: int = 0) -> SolverOutput:
    """Take the surface with the best round trip to the target, and zero forcing for it. Both ignore the clutter."""
    design, sinr_db = precoded_linear(instance, round_trip_start(pack(instance), seed))
    return SolverOutput(design, 1, "aimed", (sinr_db,))


def solve_no_ris_linear(instance: Instance, seed: int = 0) -> SolverOutput:
    """Do without the surface."""
    return solve_direct_linear(instance.without_ris(), seed)


def solve_random_phase_linear(instance: Instance, seed: int = 0) -> SolverOutput:
    """Set the surface at random."""
    phases = np.random.default_rng(seed).uniform(-np.pi, np.pi, instance.ris_elements)
    return solve_direct_linear(instance, seed, warm_start=precoded_linear(instance, phases)[0], fixed_ris=True)


def solve_greedy_phase_linear(instance: Instance, seed: int = 0, *, levels: int = 16) -> SolverOutput:
    """From a random surface, give each element in turn its best of ``levels`` phases, alternating with the precoder.

    A surface with ``phase_bits`` is searched on its own levels.
    """
    levels = 2**instance.phase_bits if instance.phase_bits else checked_int("levels", levels, 2, 4096)
    search = LinearSearch(instance, seed)
    candidate = search.start(search.generator.integers(levels, size=instance.ris_elements) * 2 * np.pi / levels, False)
    for _ in range(2):
        candidate = search.finish(search.search_elements(candidate, levels), False)
    return search.answer()


def solve_random_action(instance: Instance, seed: int = 0) -> SolverOutput:
    """Take uniform actions for one episode, and keep the design with the highest reward."""
    generator = np.random.default_rng([seed, 1])
    phases = len(task_for(instance, Interface()).controlled)
    steps = [
        (info["sinr_db"] - info["penalty"], info["sinr_db"], env.design)
        for env, info in episode(lambda _: generator.uniform(-1, 1, phases), [instance], Interface(), seed)
    ]
    best = max(steps, key=lambda step: step[0])
    return SolverOutput(best[2], len(steps), "episode ended", tuple(step[1] for step in steps))
