"""A fast waveform for a given surface: aim at the target, turn each slot toward its symbols, then mend."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.mending import mend_waveform
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, power
from risdfrc.kernels.qos import excess
from risdfrc.kernels.surface import phasor

_TURNS = 24
_MENDING_ROUNDS = 12


@inner_kernel
def _best_turn(problem: Problem, signals: Signals, slot: int, gains: np.ndarray) -> complex:
    """Return the common phasor that brings a slot's symbols nearest to their sets. The radar barely notices it."""
    model = problem.model[0]
    best, least = 1 + 0j, np.inf
    turn, step = 1 + 0j, complex(np.cos(2 * np.pi / _TURNS), np.sin(2 * np.pi / _TURNS))
    for _ in range(_TURNS):
        miss = 0.0
        for user in range(len(gains)):
            point = turn * gains[user] * problem.weights[model.echoes + user, slot]
            miss += power(excess(point, model, problem.radii[user], 0.0)) / signals.reach[user] ** 2
        if miss < least:
            best, least = turn, miss
        turn *= step
    return best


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
    for slot in range(samples):
        # With no symbols to turn to, a chirp: under equal slots, delayed clutter would look just like the target.
        chirp = phasor(np.pi * slot**2 / samples)
        turn = chirp if model.qos == NO_QOS else _best_turn(problem, signals, slot, gains)
        for m in range(antennas):
            signals.waveform[m, slot] = turn * beam[m]


@kernel
def precode(problem: Problem, signals: Signals) -> None:
    """Set the waveform of signals whose links are up to date. It ignores clutter, which the receive filter handles."""
    steer(problem, signals)
    mend_waveform(problem, signals, _MENDING_ROUNDS)
