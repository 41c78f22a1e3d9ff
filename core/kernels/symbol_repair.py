"""Moving a waveform's phases as little as possible until its symbols meet the QoS. It never looks at the radar."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.algebra import solve_shifted
from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE, QosShape, qos_shape, separation

_MAX_STEPS = 40
# Aiming this far inside a set, as a share of the user's reach, ends the approach in finitely many steps.
_AIM = 1e-5
_RESTARTS_PER_ROUND = 4
_REMEMBERED_SLOTS = 32
_SAME = 1e-26
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Slot(NamedTuple):
    """One slot's problem, and room to solve it."""

    rows: np.ndarray
    """(K, M): from the slot's samples to the users' symbols."""
    user_rms: np.ndarray
    radii: np.ndarray
    shape: QosShape
    point: np.ndarray
    trial: np.ndarray
    slopes: np.ndarray
    """(2K, M): J, the derivatives of the misses in the phases."""
    misses: np.ndarray
    """(2K,): r."""
    step: np.ndarray
    curvature: np.ndarray


@inner_kernel
def _linearise(slot: _Slot, sent: np.ndarray) -> tuple[float, float, int]:
    """Fill J and r, with a row for each symbol that faces an edge of its set and two for one that faces a corner.

    Return the squared distance from the aim, which the steps lower, the worst true distance, and the rows filled.
    """
    cost, worst, count = 0.0, 0.0, 0
    for user in range(len(slot.user_rms)):
        radius, user_rms, symbol = slot.radii[user], slot.user_rms[user], 0j
        for m in range(len(sent)):
            symbol += slot.rows[user, m] * sent[m]
        distance, normal, corner = separation(symbol, slot.shape, radius, _AIM * user_rms)
        if distance <= 0:
            continue
        worst = max(worst, separation(symbol, slot.shape, radius, 0.0)[0])
        cost += (distance / user_rms) ** 2
        turn = 1j * normal.conjugate() * (1 / user_rms)
        for m in range(len(sent)):
            slope = turn * (slot.rows[user, m] * sent[m])
            slot.slopes[count, m], slot.slopes[count + 1, m] = slope.real, slope.imag
        slot.misses[count], slot.misses[count + 1] = distance / user_rms, 0.0
        count += 2 if corner else 1
    return cost, worst, count


@inner_kernel
def _gauss_newton_step(slot: _Slot, count: int, damping: float) -> None:
    """Set ``trial`` to ``point`` with its phases turned by −(JᵀJ + damping·I)⁻¹Jᵀr, which uses r up.

    That equals −Jᵀ(JJᵀ + damping·I)⁻¹r, and the smaller of the two systems is solved.
    """
    slopes, antennas = slot.slopes, len(slot.point)
    if count < antennas:
        for i in range(count):
            for j in range(i + 1):
                total = 0.0
                for m in range(antennas):
                    total += slopes[i, m] * slopes[j, m]
                slot.curvature[i, j] = total
        solve_shifted(slot.curvature, damping, slot.misses[:count], 0)
    for m in range(antennas):
        total = 0.0
        for i in range(count):
            total -= slopes[i, m] * slot.misses[i]
        slot.step[m] = total
    if count >= antennas:
        for m in range(antennas):
            for j in range(m + 1):
                total = 0.0
                for i in range(count):
                    total += slopes[i, m] * slopes[i, j]
                slot.curvature[m, j] = total
        solve_shifted(slot.curvature, damping, slot.step, 0)
    for m in range(antennas):
        turn = slot.step[m]
        slot.trial[m] = slot.point[m] * complex(1.0, turn) * (1 / np.sqrt(1 + turn * turn))


@inner_kernel
def _assign(target: np.ndarray, source: np.ndarray) -> None:
    for m in range(len(target)):
        target[m] = source[m]


@inner_kernel
def _descend(slot: _Slot, near_enough: float) -> tuple[float, bool]:
    """Move ``point`` toward the sets, unless it is ``near_enough``; return the cost left and whether it got there."""
    cost, worst, count = _linearise(slot, slot.point)
    if worst <= near_enough:
        return cost, True
    caution = 0.3
    for _ in range(_MAX_STEPS):
        if worst <= QOS_TOLERANCE / 10 or caution > 1e3:
            break
        _gauss_newton_step(slot, count, caution * np.sqrt(cost) + 1e-12)
        trial_cost, trial_worst, count = _linearise(slot, slot.trial)
        if trial_cost < cost:
            stuck = trial_cost > 0.999 * cost
            cost, worst, caution = trial_cost, trial_worst, caution / 2
            _assign(slot.point, slot.trial)
            if stuck:
                break
        else:
            caution *= 8
            count = _linearise(slot, slot.point)[2]
    return cost, worst <= QOS_TOLERANCE / 2


@inner_kernel
def _mend_slot(slot: _Slot, given: np.ndarray, rounds: int, best: np.ndarray) -> bool:
    """Mend one slot from where it is, then from ever farther starts. Keep the nearest success, or the least miss."""
    _assign(best, given)
    best_rank, mended = np.inf, False
    for attempt in range(1 + rounds * _RESTARTS_PER_ROUND):
        spread = min(0.6 * ((attempt + _RESTARTS_PER_ROUND - 1) // _RESTARTS_PER_ROUND), np.pi)
        for m in range(len(given)):
            slot.point[m] = given[m]
            if attempt:
                # A Weyl sequence: as good as random here, and repair needs no seed.
                jitter = spread * (2 * ((attempt * len(given) + m) ** 2 * _GOLDEN_RATIO % 1) - 1)
                slot.point[m] *= complex(np.cos(jitter), np.sin(jitter))
        rank, arrived = _descend(slot, 0.0 if attempt else QOS_TOLERANCE / 2)
        if arrived:
            rank, mended = -4.0 * len(given), True
            for m in range(len(given)):
                rank += power(slot.point[m] - given[m])
        if rank < best_rank:
            best_rank = rank
            _assign(best, slot.point)
        if mended and attempt % _RESTARTS_PER_ROUND == 0:
            break
    for m in range(len(given)):
        given[m] = best[m]
    return mended


@inner_kernel
def _earlier_copy(weights: np.ndarray, given: np.ndarray, violated: np.ndarray, index: int) -> int:
    """Return a mended slot that posed the same problem as this one, up to a common turn, or −1.

    A few users have few patterns of symbols, so a precoded waveform repeats itself.
    """
    for other in range(max(index - _REMEMBERED_SLOTS, 0), index):
        turn, difference = given[0, index] * given[0, other].conjugate(), 0.0
        for user in range(len(weights)):
            difference += power(weights[user, index] * turn - weights[user, other])
        if violated[other] or difference > _SAME * power(weights[0, index]):
            continue
        difference = 0.0
        for m in range(len(given)):
            difference += power(given[m, index] - turn * given[m, other])
        if difference <= _SAME:
            return other
    return -1


@kernel
def repair_waveform(problem: ProblemArrays, signals: Signals, rounds: int) -> np.ndarray:
    """Mend the unit-modulus waveform of signals whose links are up to date; return which slots are still violated.

    A stuck slot gets up to ``rounds`` rounds of restarts. Once three slots have failed the design is lost anyway, and
    the rest get none.
    """
    antennas, samples = signals.waveform.shape
    violated = np.zeros(samples, np.bool_)
    if problem.model[0].qos == NO_QOS:
        return violated
    users, echoes = len(signals.user_rms), problem.model[0].echoes
    vectors = np.zeros((3, antennas), np.complex128)
    slot = _Slot(
        np.zeros((users, antennas), np.complex128),
        signals.user_rms,
        problem.radii,
        qos_shape(problem.model),
        vectors[0],
        vectors[1],
        np.zeros((2 * users, antennas)),
        np.zeros(2 * users),
        np.zeros(antennas),
        np.zeros((antennas, antennas)),
    )
    waveform, given, weights = signals.waveform, signals.waveform.copy(), problem.weights[echoes:]
    failed = 0
    for index in range(samples):
        other = _earlier_copy(weights, given, violated, index) if failed < 3 else -1
        if other >= 0:
            for m in range(antennas):
                waveform[m, index] = waveform[m, other] * given[0, index] * given[0, other].conjugate()
            continue
        for user in range(users):
            for m in range(antennas):
                slot.rows[user, m] = signals.rows[echoes + user, m] * weights[user, index]
        violated[index] = not _mend_slot(slot, waveform[:, index], rounds if failed < 3 else 0, vectors[2])
        failed += violated[index]
    return violated
