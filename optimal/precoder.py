"""A fast waveform for a given surface: aim at the target, turn each slot toward its symbols, then mend."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.mending import mend_waveform
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, power
from risdfrc.kernels.qos import separation
from risdfrc.kernels.qos_shape import qos_shape
from risdfrc.kernels.surface import phasor

_TURNS = 24
_COSINES = np.cos(2 * np.pi * np.arange(_TURNS) / _TURNS)
_SINES = np.sin(2 * np.pi * np.arange(_TURNS) / _TURNS)
_MENDING_ROUNDS = 12


@inner_kernel
def _best_turn(problem: Problem, signals: Signals, slot: int, gains: np.ndarray, misses: np.ndarray) -> complex:
    """Return the common phasor that brings a slot's symbols nearest to their sets. The radar barely notices it."""
    shape, echoes = qos_shape(problem.model), problem.model[0].echoes
    misses.fill(0.0)
    for user in range(len(gains)):
        symbol, radius = gains[user] * problem.weights[echoes + user, slot], problem.radii[user]
        scale = 1 / signals.reach[user] ** 2
        # The turns are the inner loop, which vectorises.
        for turn in range(len(misses)):
            distance = separation(symbol * complex(_COSINES[turn], _SINES[turn]), shape, radius, 0.0)[0]
            misses[turn] += scale * max(distance, 0.0) ** 2
    best, least = 0, np.inf
    for turn in range(len(misses)):
        if misses[turn] < least:
            best, least = turn, misses[turn]
    return complex(_COSINES[best], _SINES[best])


@kernel
def steer(problem: Problem, signals: Signals) -> None:
    """Set the waveform of signals whose links are up to date to the target's beam, turned slot by slot."""
    antennas, samples = signals.waveform.shape
    model = problem.model[0]
    beam, gains = np.ones(antennas, np.complex128), np.zeros(len(signals.reach), np.complex128)
    for m in range(antennas):
        if power(signals.rows[0, m]) > 0:
            beam[m] = signals.rows[0, m].conjugate() * (1 / abs(signals.rows[0, m]))
        for user in range(len(gains)):
            gains[user] += signals.rows[model.echoes + user, m] * beam[m]
    misses = np.zeros(_TURNS)
    for slot in range(samples):
        # With no symbols to turn to, a chirp: under equal slots, delayed clutter would look just like the target.
        chirp = phasor(np.pi * slot**2 / samples)
        turn = chirp if model.qos == NO_QOS else _best_turn(problem, signals, slot, gains, misses)
        for m in range(antennas):
            signals.waveform[m, slot] = turn * beam[m]


@kernel
def precode(problem: Problem, signals: Signals) -> None:
    """Set the waveform of signals whose links are up to date. It ignores clutter, which the receive filter handles."""
    steer(problem, signals)
    mend_waveform(problem, signals, _MENDING_ROUNDS)
