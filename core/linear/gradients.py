"""A linear precoder as real numbers, and the gradients of its users' measures."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals, fill
from risdfrc.kernels.qos import add_user_gradients
from risdfrc.kernels.surface import amplitude_at, nearest_level
from risdfrc.linear.users import NEED_TOLERANCE, RATE, TINY, bits, own_and_leak, shortfall, user_sinr


@inner_kernel
def set_precoder(signals: Signals, numbers: np.ndarray) -> float:
    """Set the waveform, at full power, from the first 2MS numbers; return their norm.

    They are W's real and imaginary parts in pairs, antenna after antenna.
    """
    entries, total = signals.waveform.reshape(signals.waveform.size), TINY
    for i in range(2 * len(entries)):
        total += numbers[i] ** 2
    scale = 1 / np.sqrt(total)
    for i in range(len(entries)):
        entries[i] = complex(scale * numbers[2 * i], scale * numbers[2 * i + 1])
    return np.sqrt(total)


@inner_kernel
def read_precoder(matrix: np.ndarray, numbers: np.ndarray) -> None:
    """Set the first 2MS numbers from a matrix of the waveform's shape."""
    for i, entry in enumerate(matrix.reshape(matrix.size)):
        numbers[2 * i], numbers[2 * i + 1] = entry.real, entry.imag


@inner_kernel
def number_gradients(problem: Problem, signals: Signals, phases: np.ndarray, first: int, out: np.ndarray) -> None:
    """Turn the signals' gradients into two rows: W's 2MS numbers, and from ``first`` on the surface's ``phases``.

    Row 1 holds the derivatives in the numbers at full power. Row 0 holds those in the log-modulus: of all W for each
    of its numbers, and of its own coefficient for a phase.
    """
    count, model = signals.waveform.size, problem.model[0]
    entries, gradient = signals.waveform.reshape(count), signals.waveform_gradient.reshape(count)
    outward = 0.0
    for i in range(count):
        outward += entries[i].real * gradient[i].real + entries[i].imag * gradient[i].imag
    for i in range(count):
        along = gradient[i] - outward * entries[i]
        out[1, 2 * i], out[1, 2 * i + 1] = along.real, along.imag
    fill(out[0, : 2 * count], outward)
    phi, pull, radial, tangential = signals.reflection, signals.reflection_gradient, out[0, first:], out[1, first:]
    for n in range(phi.shape[1]):
        radial[n] = phi[0, n] * pull[0, n] + phi[1, n] * pull[1, n]
        tangential[n] = phi[0, n] * pull[1, n] - phi[1, n] * pull[0, n]
    if model.min_amplitude < 1:
        for n in range(phi.shape[1]):
            amplitude, slope = amplitude_at(nearest_level(phases[n], model.phase_levels), model)
            tangential[n] += radial[n] * slope / amplitude


@inner_kernel
def add_shortfall_gradient(problem: Problem, signals: Signals, scale: float, surface: bool) -> float:
    """Return the share of the needed rate that is missing, as ``shortfall`` does; add ``scale`` times its gradient."""
    count, missing = shortfall(problem, signals, NEED_TOLERANCE)
    if count == 0:
        return missing
    echoes, needs = len(signals.mix), problem.radii
    for user in range(len(needs)):
        if problem.model[0].qos == RATE:
            per_bit = -scale / needs[0]
        elif user_sinr(signals, user) < needs[user] * (1 - NEED_TOLERANCE):
            per_bit = -scale / (len(needs) * bits(needs[user]))
        else:
            per_bit = 0.0
        own, leak = own_and_leak(signals, user)
        per_amplitude = 2 * per_bit / (np.log(2.0) * (own + leak + 1))
        for stream in range(signals.waveform.shape[1]):
            factor = per_amplitude if stream == user else -per_amplitude * own / (leak + 1)
            signals.received_gradient[echoes + user, stream] = factor * signals.received[echoes + user, stream]
    add_user_gradients(problem, signals, surface)
    return missing
