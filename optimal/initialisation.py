"""The surface that maximises the target's round-trip gain, where the solvers start."""

import numpy as np

from risdfrc.kernels.arrays import ProblemArrays, Signals, new_signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import back_from_return, back_to_surface, update_echo_link
from risdfrc.kernels.surface import set_reflection

_STARTS = 24
_MAX_STEPS = 100
_GRID = 64
_TINY = 1e-150


@inner_kernel
def _log_gain_and_gradient(problem: ProblemArrays, signals: Signals) -> float:
    """Return log(‖t‖₁·‖r‖) of the target, and set the reflection's gradient to that of it."""
    update_echo_link(problem, signals, 0)
    row, column, gradients = signals.rows[0], signals.returns[0], signals.row_scratch
    outward, back = _TINY, _TINY
    for m in range(len(row)):
        outward += np.sqrt(power(row[m]))
        back += power(column[m])
    for m in range(len(row)):
        gradients[0, m] = row[m] * (1 / (outward * np.sqrt(power(row[m])) + _TINY))
        gradients[1, m] = column[m] * (1 / back)
    signals.reflection_gradient.fill(0.0)
    back_to_surface(problem, signals, 0, 1.0, gradients[0])
    back_from_return(problem, signals, 0, gradients[1])
    return np.log(outward) + np.log(back) / 2


@kernel
def _climb_all(problem: ProblemArrays, phases: np.ndarray) -> np.ndarray:
    """Climb from each row of phases, in place, by turning every element to its gradient; return the log gains."""
    signals = new_signals(problem)
    phi, gradient = signals.reflection, signals.reflection_gradient
    gains = np.empty(len(phases))
    for start in range(len(phases)):
        for n in range(phi.shape[1]):
            phi[0, n], phi[1, n] = np.cos(phases[start, n]), np.sin(phases[start, n])
        gain = _log_gain_and_gradient(problem, signals)
        for _ in range(_MAX_STEPS):
            for n in range(phi.shape[1]):
                real, imag = gradient[0, n] + _TINY * phi[0, n], gradient[1, n] + _TINY * phi[1, n]
                length = np.sqrt(real * real + imag * imag)
                phi[0, n], phi[1, n] = real / length, imag / length
            previous, gain = gain, _log_gain_and_gradient(problem, signals)
            if abs(gain - previous) < 1e-6:
                break
        gains[start] = gain
        for n in range(phi.shape[1]):
            phases[start, n] = np.arctan2(phi[1, n], phi[0, n])
    return gains


def round_trip_optima(problem: ProblemArrays, generator: np.random.Generator) -> np.ndarray:
    """Return the distinct local maxima of ‖t‖₁·‖r‖ that random starts reach, as rows of phases, the best first.

    Without clutter and QoS, the best constant-modulus waveform gives a SINR proportional to the square of that gain.
    """
    phases = generator.uniform(-np.pi, np.pi, (_STARTS, problem.bs_to_ris.shape[2]))
    gains = _climb_all(problem, phases)
    order = np.argsort(-gains, kind="stable")
    return phases[order[np.r_[True, np.diff(gains[order]) < -1e-4]]]


def round_trip_start(problem: ProblemArrays, seed: int = 0) -> np.ndarray:
    """Return the N phases with the highest round-trip gain found."""
    return round_trip_optima(problem, np.random.default_rng(seed))[0]


def hardware_coefficients(problem: ProblemArrays, grid: int = _GRID) -> tuple[np.ndarray, np.ndarray]:
    """Return the surface's phase levels, or a ``grid`` of phases if it has none, and the coefficient at each."""
    count = int(problem.model[0]["phase_levels"]) or grid
    phases, signals = (
        2 * np.pi * np.arange(count) / count,
        new_signals(problem)._replace(reflection=np.zeros((2, count))),
    )
    set_reflection(problem, signals, phases)
    return phases, signals.reflection[0] + 1j * signals.reflection[1]


def climb_on_hardware(problem: ProblemArrays, start: np.ndarray) -> np.ndarray:
    """Return the N phases of a local maximum of ‖t‖₁·‖r‖ over the coefficients that the hardware can make."""
    levels, coefficients = hardware_coefficients(problem)
    signals, phases, best = new_signals(problem), start, -np.inf
    for _ in range(_MAX_STEPS):
        set_reflection(problem, signals, phases)
        gain = _log_gain_and_gradient(problem, signals)
        if gain <= best:
            break
        best, start = gain, phases
        phases = levels[(signals.reflection_gradient.T @ [coefficients.real, coefficients.imag]).argmax(axis=1)]
    return start
