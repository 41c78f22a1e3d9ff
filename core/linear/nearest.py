"""The nearest precoder within the power budget that gives each user a SINR. It never looks at the radar."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import transmit
from risdfrc.kernels.problem import Problem, Signals, power
from risdfrc.linear.users import NEED_TOLERANCE, TINY, keep_excess, own_turn, shortfall

ARRIVED = NEED_TOLERANCE / 10
"""The tolerance at which mending ends."""
# Aiming this much above the targets ends the approach in finitely many steps.
_AIM = 1 + 1e-4
_SETTLED = 1e-10


@inner_kernel
def norm(matrix: np.ndarray) -> float:
    """Return the Frobenius norm."""
    total = 0.0
    for value in matrix.reshape(matrix.size):
        total += power(value)
    return np.sqrt(total)


@inner_kernel
def rescale(matrix: np.ndarray, factor: float) -> None:
    """Multiply in place."""
    values = matrix.reshape(matrix.size)
    for i in range(len(values)):
        values[i] *= factor


@inner_kernel
def _set_precoder(problem: Problem, signals: Signals, given: np.ndarray, prices: np.ndarray, turns: np.ndarray) -> None:
    """Set and transmit the precoder that is best at these multipliers: ``given``, pushed along the users' rows."""
    echoes, (antennas, streams) = len(signals.mix), given.shape
    for m in range(antennas):
        for stream in range(streams):
            signals.waveform[m, stream] = given[m, stream]
    for user in range(len(prices)):
        scale = problem.weights[echoes + user, 0].real / signals.reach[user] ** 2
        for stream in range(streams):
            push = scale * prices[user, stream] * (turns[user] if stream == user else 1.0)
            for m in range(antennas):
                signals.waveform[m, stream] -= signals.rows[echoes + user, m].conjugate() * push
    rescale(signals.waveform, 1 / max(norm(signals.waveform), 1.0))
    transmit(problem, signals)


@inner_kernel
def _coupling(signals: Signals) -> float:
    """Return a ceiling on the largest eigenvalue of the Gram matrix of the users' unit rows."""
    rows, largest = signals.rows[len(signals.mix) :], 1.0
    for one in range(len(rows)):
        total = 0.0
        for other in range(len(rows)):
            overlap = 0j
            for m in range(rows.shape[1]):
                overlap += rows[one, m] * rows[other, m].conjugate()
            total += np.sqrt(power(overlap)) / (norm(rows[one]) * norm(rows[other]) + TINY)
        largest = max(largest, total)
    return largest


@kernel
def approach(problem: Problem, signals: Signals, targets: np.ndarray, limit: int) -> bool:
    """Move a transmitted precoder toward the nearest that meets the SINR ``targets``; return whether the QoS holds.

    With the phase of each user's own stream held, that is a convex projection. This takes up to ``limit`` steps of
    accelerated ascent on its dual, and drops the momentum whenever it points the wrong way.
    """
    echoes, users, streams = len(signals.mix), len(targets), signals.waveform.shape[1]
    given, turns = signals.waveform.copy(), np.zeros(users, np.complex128)
    room = np.zeros((3, users, streams), np.complex128)
    prices, ahead, fresh = room[0], room[1], room[2]
    for user in range(users):
        turns[user] = own_turn(signals, user)
    coupling, run, change, size = _coupling(signals), 0, 0.0, 0.0
    for _ in range(limit):
        if change <= _SETTLED * size and shortfall(problem, signals, ARRIVED)[0] == 0:
            break
        agreement, change, size = 0.0, 0.0, 0.0
        for user in range(users):
            for stream in range(streams):
                point = signals.received[echoes + user, stream] * (turns[user].conjugate() if stream == user else 1.0)
                fresh[user, stream] = point + coupling * ahead[user, stream]
            keep_excess(fresh[user], user, _AIM * targets[user])
            for stream in range(streams):
                value = fresh[user, stream] = fresh[user, stream] * (1 / coupling)
                step, unit = value - ahead[user, stream], 1 / signals.reach[user] ** 2
                agreement += unit * (step * (value - prices[user, stream]).conjugate()).real
                change, size = change + unit * power(step), size + unit * power(value)
        run = run + 1 if agreement > 0 else 1
        for user in range(users):
            for stream in range(streams):
                value = fresh[user, stream]
                ahead[user, stream] = value + (run - 1) / (run + 2) * (value - prices[user, stream])
                prices[user, stream] = value
        _set_precoder(problem, signals, given, ahead, turns)
    return shortfall(problem, signals, ARRIVED)[0] == 0
