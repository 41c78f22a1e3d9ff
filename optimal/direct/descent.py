"""One local descent of the direct solver: L-BFGS between dual steps, under a rising weight."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.mending import mend_waveform
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.radar import radar_sinr
from risdfrc.kernels.surface import read_waveform_phases, set_surface, set_waveform
from risdfrc.optimal.direct.lagrangian import Lagrangian, update_multipliers, value_and_slopes

_MEMORY = 6
_MAX_DUAL_STEPS = 16
_WEIGHT_GROWTH = 1.6
_MENDING_ROUNDS = 6


class _Memory(NamedTuple):
    """L-BFGS's latest steps and changes of gradient, and its working vectors."""

    steps: np.ndarray
    changes: np.ndarray
    curvatures: np.ndarray
    shares: np.ndarray
    gradient: np.ndarray
    direction: np.ndarray
    trial: np.ndarray
    inverse_diagonal: np.ndarray


@inner_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner_kernel
def _add(target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]


@inner_kernel
def _set_direction(memory: _Memory, stored: int, scale: float) -> None:
    """The two-loop recursion."""
    direction = memory.direction
    direction.fill(0.0)
    _add(direction, -1.0, memory.gradient)
    oldest = max(stored - _MEMORY, 0)
    for pair in range(stored - 1, oldest - 1, -1):
        i = pair % _MEMORY
        memory.shares[i] = _dot(memory.steps[i], direction) / memory.curvatures[i]
        _add(direction, -memory.shares[i], memory.changes[i])
    for i in range(len(direction)):
        direction[i] *= scale * memory.inverse_diagonal[i]
    for pair in range(oldest, stored):
        i = pair % _MEMORY
        _add(direction, memory.shares[i] - _dot(memory.changes[i], direction) / memory.curvatures[i], memory.steps[i])


@inner_kernel
def _minimise(
    problem: Problem,
    signals: Signals,
    terms: Lagrangian,
    weight: float,
    phases: np.ndarray,
    limit: int,
    memory: _Memory,
) -> int:
    """Take up to ``limit`` L-BFGS steps in as many phases as the memory has; return how many were taken."""
    size, slopes, trial = len(memory.gradient), terms.slopes[1], memory.trial
    surface = size > signals.waveform.size
    value = value_and_slopes(problem, signals, terms, weight, phases, surface)
    stored, scale = 0, 1 / (1 + weight)
    for iteration in range(limit):
        for i in range(size):
            memory.gradient[i] = slopes[i]
        _set_direction(memory, stored, scale)
        slope, length, reached = _dot(memory.gradient, memory.direction), 1.0, value
        if not slope < -1e-8 * size:
            return iteration
        for _ in range(20):
            for i in range(size):
                trial[i] = phases[i] + length * memory.direction[i]
            reached = value_and_slopes(problem, signals, terms, weight, trial, surface)
            if reached <= value + 1e-4 * length * slope:
                break
            length *= 0.3
        if not reached < value:
            value_and_slopes(problem, signals, terms, weight, phases, surface)
            return iteration
        curvature = length * (_dot(memory.direction, slopes) - slope)
        if curvature > 1e-14:
            pair, spread = stored % _MEMORY, 0.0
            for i in range(size):
                memory.steps[pair, i], memory.changes[pair, i] = trial[i] - phases[i], slopes[i] - memory.gradient[i]
                spread += memory.changes[pair, i] ** 2 * memory.inverse_diagonal[i]
            memory.curvatures[pair], scale, stored = curvature, curvature / spread, stored + 1
        for i in range(size):
            phases[i] = trial[i]
        value = reached
    return limit


@kernel
def descend(
    problem: Problem,
    signals: Signals,
    terms: Lagrangian,
    phases: np.ndarray,
    surface: bool,
    weight: float,
    steps_each: int,
    tolerance: float,
) -> tuple[float, np.ndarray, int]:
    """Descend from ``phases``, in place, and mend the end point, which the signals then hold.

    Return its SINR, which of its slots are still violated, and the L-BFGS steps taken. ``weight`` is the first QoS
    weight, and ``tolerance`` the residual that ends the dual steps, as a share of a user's reach.
    """
    first = signals.waveform.size
    size = len(phases) if surface else first
    pairs, vectors = np.zeros((2, _MEMORY, size)), np.ones((3, size))
    vectors[2, first:] = (size - first) / first * (1 + weight)
    memory = _Memory(
        pairs[0], pairs[1], np.zeros(_MEMORY), np.zeros(_MEMORY), vectors[0], vectors[1], phases.copy(), vectors[2]
    )
    set_waveform(signals, phases)
    set_surface(problem, signals, phases[first:])
    update_links(problem, signals)
    steps = 0
    for dual_step in range(_MAX_DUAL_STEPS if steps_each else 0):
        taken = _minimise(problem, signals, terms, weight, phases, steps_each, memory)
        steps += taken
        if update_multipliers(problem, signals, terms, weight) < tolerance and (dual_step > 1 or taken < steps_each):
            break
        weight *= _WEIGHT_GROWTH
    violated = mend_waveform(problem, signals, _MENDING_ROUNDS)
    read_waveform_phases(signals, phases)
    transmit(problem, signals)
    return radar_sinr(signals), violated, steps
