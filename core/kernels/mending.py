"""Moving a waveform's phases as little as possible until its symbols meet the QoS. It never looks at the radar."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.cholesky import solve_shifted
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, power
from risdfrc.kernels.qos import QOS_TOLERANCE, separation

_MAX_STEPS = 40
# Aiming this far inside a set, as a share of the user's reach, ends the approach in finitely many steps.
_AIM = 1e-5
_RESTARTS_PER_ROUND = 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Work(NamedTuple):
    """Room for one slot."""

    point: np.ndarray
    trial: np.ndarray
    best: np.ndarray
    slopes: np.ndarray
    step: np.ndarray
    curvature: np.ndarray


@inner_kernel
def _symbol(problem: Problem, signals: Signals, link: int, slot: int, sent: np.ndarray) -> complex:
    total = 0j
    for m in range(len(sent)):
        total += signals.rows[link, m] * sent[m]
    return total * problem.weights[link, slot]


@inner_kernel
def _miss(problem: Problem, signals: Signals, slot: int, sent: np.ndarray) -> tuple[float, float]:
    """Return the squared distance from the aim, which the steps lower, and the worst true distance."""
    model = problem.model[0]
    cost, worst = 0.0, 0.0
    for user in range(len(signals.reach)):
        point = _symbol(problem, signals, model.echoes + user, slot, sent)
        radius, reach = problem.radii[user], signals.reach[user]
        cost += (max(separation(point, model, radius, _AIM * reach)[0], 0.0) / reach) ** 2
        worst = max(worst, separation(point, model, radius, 0.0)[0])
    return cost, worst


@inner_kernel
def _gauss_newton_step(problem: Problem, signals: Signals, slot: int, damping: float, work: _Work) -> None:
    """Set ``work.trial`` to ``work.point`` after one damped Gauss-Newton step in its phases."""
    model, antennas = problem.model[0], len(work.point)
    work.curvature.fill(0.0)
    work.step.fill(0.0)
    for user in range(len(signals.reach)):
        link, reach = model.echoes + user, signals.reach[user]
        point = _symbol(problem, signals, link, slot, work.point)
        distance, normal, corner = separation(point, model, problem.radii[user], _AIM * reach)
        if distance <= 0:
            continue
        turn = 1j * normal.conjugate() * problem.weights[link, slot] * (1 / reach)
        for m in range(antennas):
            slope = turn * signals.rows[link, m] * work.point[m]
            work.slopes[m] = slope if corner else slope.real
            work.step[m] -= slope.real * distance / reach
            for j in range(m + 1):
                work.curvature[m, j] += (work.slopes[m] * work.slopes[j].conjugate()).real
    solve_shifted(work.curvature, damping, work.step, 0)
    for m in range(antennas):
        turned = work.point[m] * complex(1.0, work.step[m])
        work.trial[m] = turned * (1 / np.sqrt(power(turned)))


@inner_kernel
def _assign(target: np.ndarray, source: np.ndarray) -> None:
    for m in range(len(target)):
        target[m] = source[m]


@inner_kernel
def _descend(problem: Problem, signals: Signals, slot: int, work: _Work) -> tuple[float, bool]:
    """Move ``work.point`` toward the sets; return the cost left and whether it got there."""
    cost, worst = _miss(problem, signals, slot, work.point)
    caution = 0.3
    for _ in range(_MAX_STEPS):
        if worst <= QOS_TOLERANCE / 10 or caution > 1e3:
            break
        _gauss_newton_step(problem, signals, slot, caution * np.sqrt(cost) + 1e-12, work)
        trial_cost, trial_worst = _miss(problem, signals, slot, work.trial)
        if trial_cost < cost:
            stuck = trial_cost > 0.999 * cost
            cost, worst, caution = trial_cost, trial_worst, caution / 2
            _assign(work.point, work.trial)
            if stuck:
                break
        else:
            caution *= 8
    return cost, worst <= QOS_TOLERANCE / 2


@inner_kernel
def _mend_slot(problem: Problem, signals: Signals, slot: int, rounds: int, work: _Work) -> bool:
    """Mend one slot from where it is, then from ever farther starts. Keep the nearest success, or the least miss."""
    given = signals.waveform[:, slot]
    _assign(work.best, given)
    if _miss(problem, signals, slot, work.best)[1] <= QOS_TOLERANCE / 2:
        return True
    best_rank, mended = np.inf, False
    for attempt in range(1 + rounds * _RESTARTS_PER_ROUND):
        spread = min(0.6 * ((attempt + _RESTARTS_PER_ROUND - 1) // _RESTARTS_PER_ROUND), np.pi)
        for m in range(len(given)):
            # A Weyl sequence: as good as random here, and repair needs no seed.
            jitter = spread * (2 * ((attempt * len(given) + m) ** 2 * _GOLDEN_RATIO % 1) - 1)
            work.point[m] = given[m] * complex(np.cos(jitter), np.sin(jitter)) if attempt else given[m]
        rank, arrived = _descend(problem, signals, slot, work)
        if arrived:
            rank, mended = -4.0 * len(given), True
            for m in range(len(given)):
                rank += power(work.point[m] - given[m])
        if rank < best_rank:
            best_rank = rank
            _assign(work.best, work.point)
        if mended and attempt % _RESTARTS_PER_ROUND == 0:
            break
    for m in range(len(given)):
        given[m] = work.best[m]
    return mended


@kernel
def mend_waveform(problem: Problem, signals: Signals, rounds: int) -> np.ndarray:
    """Mend the unit-modulus waveform of signals whose links are up to date; return which slots are still violated.

    A stuck slot gets up to ``rounds`` rounds of restarts. Once three slots have failed the design is lost anyway, and
    the rest get none.
    """
    antennas, samples = signals.waveform.shape
    violated = np.zeros(samples, np.bool_)
    if problem.model[0].qos == NO_QOS:
        return violated
    vectors = np.zeros((4, antennas), np.complex128)
    work = _Work(vectors[0], vectors[1], vectors[2], vectors[3], np.zeros(antennas), np.zeros((antennas, antennas)))
    failed = 0
    for slot in range(samples):
        violated[slot] = not _mend_slot(problem, signals, slot, rounds if failed < 3 else 0, work)
        failed += violated[slot]
    return violated
