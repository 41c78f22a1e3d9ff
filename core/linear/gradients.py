"""A linear precoder as real numbers, and the gradients of its users' measures."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals, fill
from risdfrc.kernels.qos import add_user_gradients
from risdfrc.kernels.surface import phase_gradients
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
def number_gradients(problem: Problem, signals: Signals, numbers: np.ndarray, out: np.ndarray) -> None:
    """Turn the signals' gradients into two rows over the ``numbers``, which begin with W's and end with the N phases.

    Row 1 holds the derivatives in the numbers at full power. Row 0 holds those in the log-modulus: of all W for each
    of its numbers, and of its own coefficient for a phase.
    """
    count, elements = signals.waveform.size, signals.reflection.shape[1]
    first = len(numbers) - elements
    # This leaves the surface's derivatives behind one column for each entry of W, so they are moved up.
    phase_gradients(problem, signals, numbers[first - count :], out)
    for row in range(2):
        for n in range(elements - 1, -1, -1):
            out[row, first + n] = out[row, count + n]
        fill(out[row, 2 * count : first], 0.0)
    entries, gradient = signals.waveform.reshape(count), signals.waveform_gradient.reshape(count)
    outward = 0.0
    for i in range(count):
        outward += out[0, i]
    for i in range(count):
        along = gradient[i] - outward * entries[i]
        out[1, 2 * i], out[1, 2 * i + 1] = along.real, along.imag
    fill(out[0, : 2 * count], outward)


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
