"""The direct solver's objective: −log SINR with an augmented Lagrangian on each user's set of streams.

Its numbers are W's 2MS, then K that share out a sum rate, then the surface's N phases. User k's part of the floor is
in proportion to its number's square, so a sum rate is a SINR problem whose targets move.
"""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.linear_qos import (
    RATE,
    TINY,
    replace_by_residual,
    set_precoder,
    sinr_for,
    stream_phasor,
    variable_gradients,
)
from risdfrc.kernels.linear_repair import norm
from risdfrc.kernels.links import clear_gradients, transmit, update_links
from risdfrc.kernels.radar import add_sinr_gradient, radar_sinr
from risdfrc.kernels.surface import set_reflection
from risdfrc.kernels.symbol_qos import add_user_gradients


class Lagrangian(NamedTuple):
    """The QoS terms of the objective, and room for its derivatives."""

    multipliers: np.ndarray
    """(K, S), complex; that of a user's own stream is real, and turns with the stream."""
    excesses: np.ndarray
    """(K, S), complex, in the same frame."""
    scales: np.ndarray
    """(K,): each user's reach at the start, which makes its residuals of order one."""
    targets: np.ndarray
    """(K,): the SINRs."""
    target_slopes: np.ndarray
    """(K,): the objective's derivative in each √target."""
    slopes: np.ndarray
    """(2, 2MS + K + N)."""


def new_lagrangian(problem: ProblemArrays, signals: Signals) -> Lagrangian:
    """Return zero multipliers, for signals whose links are up to date."""
    users, streams = len(signals.user_rms), signals.waveform.shape[1]
    multipliers, excesses = np.zeros((2, users, streams), complex)
    slopes = np.zeros((2, 2 * signals.waveform.size + users + signals.reflection.shape[1]))
    return Lagrangian(
        multipliers, excesses, signals.user_rms.copy(), problem.sinr_targets.copy(), np.zeros(users), slopes
    )


@inner_kernel
def objective(problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float) -> tuple[float, float]:
    """Return the objective and the SINR of propagated signals, and set the users' ``received_gradient``."""
    sinr = radar_sinr(signals)
    value = -np.log(sinr)
    for user in range(0 if problem.model[0].qos == NO_QOS else len(terms.scales)):
        link, scale, turn = len(signals.mix) + user, terms.scales[user], stream_phasor(signals, user)
        shift, stiffness, row = scale / weight, weight / scale**2, terms.excesses[user]
        for stream in range(len(row)):
            point = signals.received[link, stream] * (turn.conjugate() if stream == user else 1.0)
            row[stream] = point + shift * terms.multipliers[user, stream]
        cost, slope = replace_by_residual(row, user, terms.targets[user])
        value += stiffness * cost
        terms.target_slopes[user] = stiffness * slope
        for stream in range(len(row)):
            signals.received_gradient[link, stream] = stiffness * row[stream] * (turn if stream == user else 1.0)
    return value, sinr


@inner_kernel
def _share_out(floor: float, shares: np.ndarray, terms: Lagrangian) -> float:
    """Set the targets from the shares; return the rate for each unit of a share's square."""
    total = TINY
    for share in shares:
        total += share * share
    for user in range(len(shares)):
        terms.targets[user] = sinr_for(floor * shares[user] ** 2 / total)
    return floor / total


@inner_kernel
def multiplier_per_bit(terms: Lagrangian, user: int) -> float:
    """Return the objective's derivative in the rate that a user is to get, after ``objective``."""
    target = terms.targets[user]
    return terms.target_slopes[user] * np.log(2.0) * (1 + target) / (2 * np.sqrt(target) + TINY)


@inner_kernel
def _share_slopes(unit: float, shares: np.ndarray, terms: Lagrangian, out: np.ndarray) -> None:
    outward, total = 0.0, TINY
    for user in range(len(shares)):
        out[user] = 2 * unit * shares[user] * multiplier_per_bit(terms, user)
        outward += out[user] * shares[user]
        total += shares[user] ** 2
    for user in range(len(shares)):
        out[user] -= outward / total * shares[user]


@inner_kernel
def _hold_length(numbers: np.ndarray, length: float, slopes: np.ndarray) -> float:
    """Return a cost for the numbers' norm leaving ``length``, and add its slopes.

    Only their direction counts, so one long step could otherwise carry them out to where every slope is tiny.
    """
    size = norm(numbers) + TINY
    for i in range(len(numbers)):
        slopes[i] += 2 * (size / length - 1) * numbers[i] / (size * length)
    return (size / length - 1) ** 2


@inner_kernel
def value_and_slopes(
    problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float, numbers: np.ndarray, surface: bool
) -> float:
    """Return the objective at ``numbers`` and set ``terms.slopes[1]`` to its gradient. The surface may be held."""
    first, users, qos = 2 * signals.waveform.size, len(terms.scales), problem.model[0].qos
    size, shares, slopes = set_precoder(signals, numbers), numbers[first : first + users], terms.slopes[1]
    if surface:
        set_reflection(problem, signals, numbers[first + users :])
        update_links(problem, signals)
    transmit(problem, signals)
    unit = _share_out(problem.model[0].rate_floor, shares, terms) if qos == RATE else 0.0
    value, sinr = objective(problem, signals, terms, weight)
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, -1 / sinr, surface)
    if qos != NO_QOS:
        add_user_gradients(problem, signals, surface)
    variable_gradients(problem, signals, numbers, terms.slopes)
    for i in range(first):
        slopes[i] /= size
    value += _hold_length(numbers[:first], 1.0, slopes)
    if qos == RATE:
        _share_slopes(unit, shares, terms, slopes[first:])
        value += _hold_length(shares, np.sqrt(users), slopes[first:])
    return value


@inner_kernel
def update_multipliers(terms: Lagrangian, weight: float) -> float:
    """Take the dual step after ``objective``; return the largest residual, as a share of the user's reach."""
    residual = 0.0
    for user in range(len(terms.scales)):
        for stream in range(terms.excesses.shape[1]):
            multiplier = weight / terms.scales[user] * terms.excesses[user, stream]
            residual = max(residual, power(multiplier - terms.multipliers[user, stream]))
            terms.multipliers[user, stream] = multiplier
    return np.sqrt(residual) / weight


@inner_kernel
def multiplier_energy(terms: Lagrangian) -> float:
    """Return ‖λ‖². Over twice the weight, it is the constant by which ``objective`` exceeds the Lagrangian."""
    return norm(terms.multipliers) ** 2
