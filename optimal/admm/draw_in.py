"""Drawing a design that aims at the target into the QoS sets, by moving its waveform and its surface together."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import back_from_return, back_to_design, clear_gradients, propagate
from risdfrc.kernels.problem import Problem, Signals, power
from risdfrc.kernels.qos import add_user_gradients, excess
from risdfrc.kernels.surface import phase_gradients, set_surface, set_waveform

_STEPS = 60
_WEIGHTS = np.geomspace(2.0, 50.0, _STEPS)
_STEP_SIZES_RAD = np.geomspace(0.3, 0.05, _STEPS)
_MOMENTUM = 0.7


@inner_kernel
def _set_log_energy_gradient(values: np.ndarray, scale: float, gradient: np.ndarray) -> None:
    """Set the gradient of (scale/2)·log ‖values‖²."""
    energy = 1e-300
    for i in range(len(values)):
        energy += power(values[i])
    for i in range(len(values)):
        gradient[i] = values[i] * (1 / energy) * scale


@inner_kernel
def _set_gradients(problem: Problem, signals: Signals, weight: float, urgency: np.ndarray, margin: float) -> None:
    """Set the gradients of (ML/2)·log(the target's echo energy) − (weight/2)·Σ urgency·(distance to the set/reach)²."""
    model, size = problem.model[0], float(signals.waveform.size)
    clear_gradients(signals)
    _set_log_energy_gradient(signals.received[0], size, signals.received_gradient[0])
    back_to_design(problem, signals, 0, True)
    _set_log_energy_gradient(signals.returns[0], size, signals.row_scratch[1])
    back_from_return(problem, signals, 0, signals.row_scratch[1])
    for user in range(len(signals.reach)):
        link, reach = model.echoes + user, signals.reach[user]
        for slot in range(len(urgency)):
            miss = excess(signals.received[link, slot], model, problem.radii[user], margin * reach)
            signals.received_gradient[link, slot] = miss * (-weight * urgency[slot] / reach**2)
    add_user_gradients(problem, signals, True)


@inner_kernel
def _climb(
    problem: Problem, signals: Signals, phases: np.ndarray, urgency: np.ndarray, margin: float, work: np.ndarray
) -> None:
    slopes, means, squares = work[:2], work[2], work[3]
    for step in range(_STEPS + 1):
        set_waveform(signals, phases)
        set_surface(problem, signals, phases[signals.waveform.size :])
        propagate(problem, signals)
        if step == _STEPS:
            break
        _set_gradients(problem, signals, _WEIGHTS[step], urgency, margin)
        phase_gradients(problem, signals, phases, slopes)
        rate = max(1 / (step + 1), 0.1)
        for i in range(len(phases)):
            means[i] += (1 - _MOMENTUM) * (slopes[1, i] - means[i])
            squares[i] += rate * (slopes[1, i] ** 2 - squares[i])
            phases[i] += _STEP_SIZES_RAD[step] * means[i] / np.sqrt(squares[i] + 1e-12)


def draw_in(problem: Problem, signals: Signals, urgency: np.ndarray, margin: float) -> None:
    """Move the signals' design by a fixed number of Adam steps, under a rising penalty on the symbols' misses.

    ``urgency`` weighs each slot's misses, and ``margin`` draws the sets in by that share of a user's reach.
    """
    phases = np.concatenate([np.angle(signals.waveform).ravel(), surface_phases(signals)])
    _climb(problem, signals, phases, urgency, margin, np.zeros((4, len(phases))))


def surface_phases(signals: Signals) -> np.ndarray:
    """Return the N phases of the signals' surface."""
    return np.arctan2(signals.reflection[1], signals.reflection[0])
