"""The users of a linear precoder: their SINR, their sum rate, and the way to what they need.

The waveform is W/√P, so a user's row of ``received`` holds every stream's amplitude over σ, its own on the diagonal.
"""

import numpy as np

from risdfrc.kernels.arrays import NO_QOS, ZF, ProblemArrays, Signals, fill, power
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.surface import phase_gradients
from risdfrc.kernels.symbol_qos import add_user_gradients

SINR, RATE = ZF + 1, ZF + 2
TARGET_TOLERANCE = 1e-3
"""A SINR may be short by this share, and a sum rate by this many bit/s/Hz."""
TINY = 1e-150
_NEWTON_STEPS = 40


@inner_kernel
def signal_and_interference(signals: Signals, user: int) -> tuple[float, float]:
    """Return the power of a user's own stream and that of all others, over the noise."""
    row, leak = signals.received[len(signals.mix) + user], 0.0
    for stream in range(len(row)):
        leak += 0.0 if stream == user else power(row[stream])
    return power(row[user]), leak


@inner_kernel
def user_sinr(signals: Signals, user: int) -> float:
    """Return |g_k w_k|² / (Σ_{j≠k} |g_k w_j|² + σ²)."""
    own, leak = signal_and_interference(signals, user)
    return own / (leak + 1)


@inner_kernel
def bits(sinr: float) -> float:
    """Return log₂(1 + SINR)."""
    return np.log1p(sinr) / np.log(2.0)


@inner_kernel
def sinr_for(rate: float) -> float:
    """Return the SINR that gives a rate in bit/s/Hz, but no more than any channel could: 602 dB."""
    return np.expm1(min(rate, 200.0) * np.log(2.0))


@inner_kernel
def sum_rate(signals: Signals) -> float:
    """Return the users' rates together, in bit/s/Hz."""
    total = 0.0
    for user in range(len(signals.user_rms)):
        total += bits(user_sinr(signals, user))
    return total


@inner_kernel
def shortfall(problem: ProblemArrays, signals: Signals, tolerance: float) -> tuple[int, float]:
    """Return how many needs are missed, and the share of the needed rate that is missing, averaged over the needs."""
    qos, needs = problem.model[0].qos, problem.sinr_targets
    if qos == NO_QOS:
        return 0, 0.0
    if qos == RATE:
        missing = problem.model[0].rate_floor - sum_rate(signals)
        return (0, 0.0) if missing <= tolerance else (1, missing / problem.model[0].rate_floor)
    count, total = 0, 0.0
    for user in range(len(needs)):
        sinr = user_sinr(signals, user)
        if not sinr >= needs[user] * (1 - tolerance):
            count += 1
            total += 1 - bits(sinr) / bits(needs[user])
    return count, total / len(needs)


@inner_kernel
def set_targets(problem: ProblemArrays, signals: Signals, targets: np.ndarray) -> None:
    """Set the SINR that each user should have: Γ, or its part of the sum rate.

    A missing or spare rate is shared out by the square of each user's slope in W, which to first order is the
    smallest move. The more is missing, the less that order says, and the more evenly it is shared.
    """
    qos, users = problem.model[0].qos, len(targets)
    if qos != RATE:
        for user in range(users):
            targets[user] = 0.0 if qos == NO_QOS else problem.sinr_targets[user]
        return
    total, floor = 0.0, problem.model[0].rate_floor
    for user in range(users):
        own, leak = signal_and_interference(signals, user)
        slope = signals.user_rms[user] / (own + leak + 1)
        targets[user] = slope**2 * own * (1 + leak * own / (leak + 1) ** 2) + TINY
        total += targets[user]
    missing = floor - sum_rate(signals)
    even = min(2 * max(missing, 0.0) / (floor + TINY), 1.0)
    for user in range(users):
        share = (1 - even) * targets[user] / total + even / users
        targets[user] = sinr_for(max(bits(user_sinr(signals, user)) + share * missing, 0.0))


@inner_kernel
def _nearest_leak(own: float, leak: float, ratio: float) -> float:
    """Return the a of the point on b = ratio·√(a² + 1) that is nearest to (leak, own), by Newton's method."""
    stiffness, pull = 1 + ratio * ratio, ratio * own
    nearest = min(leak, (leak + max(pull, 0.0)) / stiffness)
    for _ in range(_NEWTON_STEPS):
        shrink = 1 / np.sqrt(nearest * nearest + 1)
        step = (nearest * (stiffness - pull * shrink) - leak) / max(stiffness - pull * shrink**3, TINY)
        nearest = max(nearest - step, 0.0)
        if abs(step) <= 1e-7 * nearest:
            break
    return nearest


@inner_kernel
def replace_by_residual(row: np.ndarray, user: int, target: float) -> tuple[float, float]:
    """Replace a user's streams, its own turned to be real, by their excess over the nearest that have a SINR.

    Those form the convex set own ≥ √target·‖leaks, 1‖. Unlike a gap in SINR, the distance to it is as well scaled at
    60 dB as at 0. Return half its square, and the derivative of that in √target.
    """
    own, leak, ratio = row[user].real, 0.0, np.sqrt(target)
    for stream in range(len(row)):
        leak += 0.0 if stream == user else power(row[stream])
    if own >= ratio * np.sqrt(leak + 1):
        fill(row, 0.0)
        return 0.0, 0.0
    leak = np.sqrt(leak)
    nearest = _nearest_leak(own, leak, ratio)
    disturbance = np.sqrt(nearest * nearest + 1)
    for stream in range(len(row)):
        row[stream] *= (leak - nearest) / (leak + TINY)
    lacking = ratio * disturbance - own
    row[user] = -lacking
    return ((leak - nearest) ** 2 + lacking**2) / 2, lacking * disturbance


@inner_kernel
def stream_phasor(signals: Signals, user: int) -> complex:
    """Return the phasor of a user's own stream."""
    own = signals.received[len(signals.mix) + user, user]
    return own * (1 / np.sqrt(power(own))) if power(own) > TINY else 1 + 0j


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
def variable_gradients(problem: ProblemArrays, signals: Signals, numbers: np.ndarray, out: np.ndarray) -> None:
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
def add_shortfall_gradient(problem: ProblemArrays, signals: Signals, scale: float, surface: bool) -> float:
    """Return the share of the needed rate that is missing, as ``shortfall`` does; add ``scale`` times its gradient."""
    count, missing = shortfall(problem, signals, TARGET_TOLERANCE)
    if count == 0:
        return missing
    echoes, needs = len(signals.mix), problem.sinr_targets
    for user in range(len(needs)):
        if problem.model[0].qos == RATE:
            per_bit = -scale / problem.model[0].rate_floor
        elif user_sinr(signals, user) < needs[user] * (1 - TARGET_TOLERANCE):
            per_bit = -scale / (len(needs) * bits(needs[user]))
        else:
            per_bit = 0.0
        own, leak = signal_and_interference(signals, user)
        per_amplitude = 2 * per_bit / (np.log(2.0) * (own + leak + 1))
        for stream in range(signals.waveform.shape[1]):
            factor = per_amplitude if stream == user else -per_amplitude * own / (leak + 1)
            signals.received_gradient[echoes + user, stream] = factor * signals.received[echoes + user, stream]
    add_user_gradients(problem, signals, surface)
    return missing


@inner_kernel
def set_zero_forcing_beams(signals: Signals, ridge: float, gram: np.ndarray, beams: np.ndarray) -> None:
    """Set the rows of ``beams`` (K, M) to the columns of Gᴴ(GGᴴ + ridge·diag(GGᴴ))⁻¹, where G has the users' rows.

    ``gram`` is room of shape (K, K).
    """
    rows = signals.rows[len(signals.mix) :]
    users, antennas = rows.shape
    for one in range(users):
        for m in range(antennas):
            beams[one, m] = rows[one, m].conjugate()
        for other in range(users):
            total = 0j
            for m in range(antennas):
                total += rows[one, m].conjugate() * rows[other, m]
            gram[one, other] = total
        gram[one, one] = (1 + ridge) * gram[one, one] + TINY
    # Gauss-Jordan elimination, which a positive definite matrix needs no pivoting for.
    for pivot in range(users):
        scale = gram[pivot, pivot].conjugate() * (1 / power(gram[pivot, pivot]))
        for column in range(pivot + 1, users):
            gram[pivot, column] *= scale
        for m in range(antennas):
            beams[pivot, m] *= scale
        for user in range(users):
            if user != pivot:
                factor = gram[user, pivot]
                for column in range(pivot + 1, users):
                    gram[user, column] -= factor * gram[pivot, column]
                for m in range(antennas):
                    beams[user, m] -= factor * beams[pivot, m]
