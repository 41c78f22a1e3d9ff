"""The repair of a linear precoder: back into the power budget, then the smallest move that serves the users."""

from collections.abc import Iterator

import numpy as np

from risdfrc.kernels.links import transmit
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.linear.duality import balanced_precoder, water_filling_rates
from risdfrc.linear.nearest import ARRIVED, approach
from risdfrc.linear.users import RATE, TINY, own_turn, set_targets, shortfall

_STEPS = 1500
_BISECTIONS = 30


def user_rows(problem: Problem, signals: Signals) -> np.ndarray:
    """Return the users' channels times √P/σ, (K, M), for signals whose links are up to date."""
    echoes = len(signals.mix)
    return signals.rows[echoes:] * problem.weights[echoes:, :1]


def restore_precoder(problem: Problem, signals: Signals) -> bool:
    """Mend and transmit the precoder of signals whose links are up to date; return whether it meets the QoS.

    SINR targets are met whenever this surface allows it. Otherwise the precoder is the one that misses them least.
    It never ends with less power than it was given within the budget.
    """
    given = signals.waveform / max(float(np.linalg.norm(signals.waveform)), 1.0)
    if _serves(problem, signals, given):
        return True
    served = _move_to_users(problem, signals, given)
    raise_norm(problem, signals, float(np.linalg.norm(given)))
    return served


def raise_norm(problem: Problem, signals: Signals, least: float) -> None:
    """Scale a weaker precoder up to the norm ``least``, and transmit it.

    Mending cuts interference and so sheds power. Scaling it back raises the SINR of every user and of the radar.
    """
    size = float(np.linalg.norm(signals.waveform))
    if 0 < size < least:
        signals.waveform[:] *= least / size
        transmit(problem, signals)


def _move_to_users(problem: Problem, signals: Signals, given: np.ndarray) -> bool:
    """Set the precoder nearest to ``given`` that serves the users, or the nearest miss; return whether it serves."""
    turns = np.array([own_turn(signals, user) for user in range(len(signals.reach))])
    for targets in _targets(problem, signals):
        _serves(problem, signals, given)
        if approach(problem, signals, targets, _STEPS):
            return True
        near, safe = signals.waveform.copy(), np.zeros_like(given)
        safe[:, : len(turns)] = balanced_precoder(user_rows(problem, signals), targets) * turns
        if _serves(problem, signals, safe):
            _blend(problem, signals, near, safe)
            return True
    return False


def _serves(problem: Problem, signals: Signals, precoder: np.ndarray) -> bool:
    signals.waveform[:] = precoder
    transmit(problem, signals)
    return shortfall(problem, signals, ARRIVED)[0] == 0


def _targets(problem: Problem, signals: Signals) -> Iterator[np.ndarray]:
    """Yield SINRs that would meet the QoS: the nearest, then for a sum rate ones that take ever less power."""
    nearest = np.zeros(len(signals.reach))
    set_targets(problem, signals, nearest)
    yield nearest
    if problem.model[0]["qos"] == RATE:
        cheap = water_filling_rates(user_rows(problem, signals))
        cheap *= problem.radii[0] / (cheap.sum() + TINY)
        for share in (0.25, 0.5, 1.0):
            yield np.exp2(np.minimum((1 - share) * np.log2(1 + nearest) + share * cheap, 200)) - 1


def _blend(problem: Problem, signals: Signals, near: np.ndarray, safe: np.ndarray) -> None:
    """Go from ``near`` toward ``safe`` until the QoS holds."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _serves(problem, signals, near + middle * (safe - near)):
            high = middle
        else:
            low = middle
    _serves(problem, signals, near + high * (safe - near))
