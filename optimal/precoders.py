"""The inner precoders: a fast waveform for a given RIS, for each signal model."""

import numpy as np

from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, fill, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.linear_qos import RATE, TINY, set_zero_forcing_beams
from risdfrc.kernels.linear_repair import norm, project_precoder, rescale
from risdfrc.kernels.links import transmit
from risdfrc.kernels.surface import phasor
from risdfrc.kernels.symbol_qos import qos_shape, separation
from risdfrc.kernels.symbol_repair import repair_waveform

_TURNS = 24
_COSINES = np.cos(2 * np.pi * np.arange(_TURNS) / _TURNS)
_SINES = np.sin(2 * np.pi * np.arange(_TURNS) / _TURNS)
_MENDING_ROUNDS = 12


@inner_kernel
def _best_turn(problem: ProblemArrays, signals: Signals, slot: int, gains: np.ndarray, misses: np.ndarray) -> complex:
    """Return the common phasor that brings a slot's symbols nearest to their sets. The radar barely notices it."""
    shape, echoes = qos_shape(problem.model), problem.model[0].echoes
    misses.fill(0.0)
    for user in range(len(gains)):
        symbol, radius = gains[user] * problem.weights[echoes + user, slot], problem.radii[user]
        scale = 1 / signals.user_rms[user] ** 2
        # The turns are the inner loop, which vectorises.
        for turn in range(len(misses)):
            distance = separation(symbol * complex(_COSINES[turn], _SINES[turn]), shape, radius, 0.0)[0]
            misses[turn] += scale * max(distance, 0.0) ** 2
    best, least = 0, np.inf
    for turn in range(len(misses)):
        if misses[turn] < least:
            best, least = turn, misses[turn]
    return complex(_COSINES[best], _SINES[best])


@kernel
def steer(problem: ProblemArrays, signals: Signals) -> None:
    """Set the waveform of signals whose links are up to date to the target's beam, turned slot by slot."""
    antennas, samples = signals.waveform.shape
    model = problem.model[0]
    beam, gains = np.ones(antennas, np.complex128), np.zeros(len(signals.user_rms), np.complex128)
    for m in range(antennas):
        if power(signals.rows[0, m]) > 0:
            beam[m] = signals.rows[0, m].conjugate() * (1 / abs(signals.rows[0, m]))
        for user in range(len(gains)):
            gains[user] += signals.rows[model.echoes + user, m] * beam[m]
    misses = np.zeros(_TURNS)
    for slot in range(samples):
        # With no symbols to turn to, a chirp: under equal slots, delayed clutter would look just like the target.
        chirp = phasor(np.pi * slot**2 / samples)
        turn = chirp if model.qos == NO_QOS else _best_turn(problem, signals, slot, gains, misses)
        for m in range(antennas):
            signals.waveform[m, slot] = turn * beam[m]


@kernel
def precode(problem: ProblemArrays, signals: Signals) -> None:
    """Set the waveform of signals whose links are up to date. It ignores clutter, which the receive filter handles."""
    steer(problem, signals)
    repair_waveform(problem, signals, _MENDING_ROUNDS)


# A fast precoder for a given surface: zero forcing for the users, and all spare power toward the target.
#
# Stream k is x_k times its user's forcing beam, plus b_k times the part of the target's beam that no user hears. The
# two arrive at the target in phase.

_RIDGE = 1e-10
_SHARING_ROUNDS = 8
_MENDING_STEPS = 60


@inner_kernel
def _water_fill(floor: float, gains: np.ndarray, targets: np.ndarray) -> None:
    """Set the SINRs that reach a sum rate with the least power, over channels of these power gains."""
    level = np.inf
    for _ in range(len(gains)):
        count, logs = 0, 0.0
        for gain in gains:
            if gain * level > 1:
                count, logs = count + 1, logs + np.log2(gain)
        level = 2 ** min((floor - logs) / max(count, 1), 200.0)
    for user in range(len(gains)):
        targets[user] = max(gains[user] * level - 1, 0.0)


@inner_kernel
def _share_power(least: np.ndarray, along: np.ndarray, unheard: float, own: np.ndarray, extra: np.ndarray) -> None:
    """Set x ≥ ``least`` and b, of norm one together, to raise Σ (x_k·along_k + b_k·unheard)², by power iteration."""
    for user in range(len(own)):
        own[user], extra[user] = least[user], along[user] + 1e-6
    for _ in range(_SHARING_ROUNDS):
        for user in range(len(own)):
            arriving = own[user] * along[user] + extra[user] * unheard
            own[user], extra[user] = arriving * along[user], arriving * unheard
        scale = 1e50
        for _ in range(len(own) + 1):
            held, free = 0.0, TINY
            for user in range(len(own)):
                if scale * own[user] <= least[user]:
                    held, free = held + least[user] ** 2, free + extra[user] ** 2
                else:
                    free += own[user] ** 2 + extra[user] ** 2
            scale = np.sqrt(max(1 - held, 0.0) / free)
        for user in range(len(own)):
            own[user], extra[user] = max(scale * own[user], least[user]), scale * extra[user]


@inner_kernel
def _unheard_beam(signals: Signals, beams: np.ndarray, out: np.ndarray) -> None:
    """Subtract from the target's beam in ``out`` all that the users would hear of it."""
    rows = signals.rows[len(signals.mix) :]
    for user in range(len(rows)):
        heard = 0j
        for m in range(len(out)):
            heard += rows[user, m] * out[m]
        for m in range(len(out)):
            out[m] -= heard * beams[user, m]


@kernel
def zero_force(problem: ProblemArrays, signals: Signals) -> None:
    """Set and transmit the precoder of signals whose links are up to date. It ignores clutter.

    Where zero forcing needs more power than there is, it is mended for a few steps.
    """
    (antennas, _), users, qos = signals.waveform.shape, len(signals.user_rms), problem.model[0].qos
    gram, vectors = np.zeros((users, users), np.complex128), np.zeros((users + 2, antennas), np.complex128)
    beams, aimed, unheard, room = vectors[2:], vectors[0], vectors[1], np.zeros((6, users))
    gains, targets, least, along, own, extra = room[0], room[1], room[2], room[3], room[4], room[5]
    size = norm(signals.rows[0]) + TINY
    for m in range(antennas):
        aimed[m] = unheard[m] = signals.rows[0, m].conjugate() * (1 / size)
    if qos != NO_QOS:
        set_zero_forcing_beams(signals, _RIDGE if users <= antennas else 0.1, gram, beams)
        _unheard_beam(signals, beams, unheard)
    for user in range(users):
        length, arriving = norm(beams[user]) + TINY, 0j
        for m in range(antennas):
            arriving += aimed[m].conjugate() * beams[user, m]
        strength = np.sqrt(power(arriving))
        along[user], targets[user] = strength / length, problem.sinr_targets[user]
        gains[user] = (problem.weights[len(signals.mix) + user, 0].real / length) ** 2 if length > TINY else TINY
        rescale(beams[user], (arriving.conjugate() + TINY) * (1 / ((strength + TINY) * length)))
    if qos == RATE:
        _water_fill(problem.model[0].rate_floor, gains, targets)
    for user in range(users):
        least[user] = np.sqrt(targets[user] / gains[user])
    rescale(least, 1 / max(norm(least), 1.0))
    _share_power(least, along, norm(unheard), own, extra)
    rescale(unheard, 1 / (norm(unheard) + TINY))
    fill(signals.waveform, 0.0)
    for user in range(users):
        for m in range(antennas):
            signals.waveform[m, user] = own[user] * beams[user, m] + extra[user] * unheard[m]
    rescale(signals.waveform, 1 / (norm(signals.waveform) + TINY))
    transmit(problem, signals)
    project_precoder(problem, signals, targets, _MENDING_STEPS)
