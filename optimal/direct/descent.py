"""One local descent of the direct solver: L-BFGS between dual steps, under a rising weight."""

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.mending import mend_waveform
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.radar import radar_sinr
from risdfrc.kernels.surface import read_waveform_phases, set_surface, set_waveform
from risdfrc.optimal.direct.lagrangian import Lagrangian, update_multipliers, value_and_slopes
from risdfrc.optimal.direct.lbfgs import advance, new_lbfgs, restart

_MAX_DUAL_STEPS = 16
_WEIGHT_GROWTH = 1.6
_MENDING_ROUNDS = 6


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
    search = new_lbfgs(phases, size)
    for i in range(first, size):
        search.inverse_diagonal[i] = (size - first) / first * (1 + weight)
    set_waveform(signals, phases)
    set_surface(problem, signals, phases[first:])
    update_links(problem, signals)
    steps = 0
    for dual_step in range(_MAX_DUAL_STEPS if steps_each else 0):
        restart(search, 1 / (1 + weight))
        going = True
        while going:
            value = value_and_slopes(problem, signals, terms, weight, search.trial, size > first)
            going = advance(search, value, terms.slopes[1], steps_each, 1e-8 * size)
        taken = search.state[0].taken
        steps += taken
        if update_multipliers(problem, signals, terms, weight) < tolerance and (dual_step > 1 or taken < steps_each):
            break
        weight *= _WEIGHT_GROWTH
    violated = mend_waveform(problem, signals, _MENDING_ROUNDS)
    read_waveform_phases(signals, phases)
    transmit(problem, signals)
    return radar_sinr(signals), violated, steps
