"""A linear precoder's moves on raw channels: changes that pull what a link receives in some direction.

Nothing here says how much of the other streams a user can bear. Its pulls are filed by the angle between all that it
receives and its own stream, and the policy learns a gain for each angle.
"""

import numpy as np

from risdfrc.agents.dropin.reading import direction, energy
from risdfrc.agents.dropin.waveform_moves import KNOTS, MEAN_BEHIND, MEAN_SIZE, WEAK_SHARE, between_knots
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Signals, power

_KNOTS_RAD = np.radians([0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 90.0])
# The first 2·KNOTS moves are the pulls on the user's own stream, and on the others, at each knot.
LEAKS, TARGET, CLUTTER = range(2 * KNOTS, 2 * KNOTS + 3)
PRECODER_MOVES = 2 * KNOTS + 3


@inner_kernel
def _add_pull(signals: Signals, link: int, stream: int, pull: complex, move: np.ndarray) -> None:
    """Add the least change of a stream's column that moves what the link receives of it by ``pull``."""
    for m in range(len(move)):
        change = pull * signals.rows[link, m].conjugate()
        move[m, 2 * stream] += change.real
        move[m, 2 * stream + 1] += change.imag


@inner_kernel
def _add_user_pulls(signals: Signals, user: int, moves: np.ndarray, figures: np.ndarray) -> None:
    link = len(signals.returns) + user
    received = signals.received[link]
    own, leak = np.sqrt(power(received[user])), np.sqrt(energy(received[:user]) + energy(received[user + 1 :]))
    knot, upper = between_knots(np.arctan2(leak, own), _KNOTS_RAD)
    for stream in range(len(received)):
        if stream == user:
            first, pull = knot, direction(received[user])
        else:
            first, pull = KNOTS + knot, -received[stream] * (min(4 * leak, 1.0) / leak)
            _add_pull(signals, link, stream, -4 * received[stream], moves[LEAKS])
        _add_pull(signals, link, stream, (1 - upper) * pull, moves[first])
        _add_pull(signals, link, stream, upper * pull, moves[first + 1])
    each = 1 / len(signals.reach)
    figures[knot] += each
    figures[WEAK_SHARE] += np.log10(own + 1e-4) * each
    figures[MEAN_SIZE] += 2 * own * each
    figures[MEAN_BEHIND] += np.log10(leak + 1e-4) * each


@inner_kernel
def add_precoder_moves(signals: Signals, moves: np.ndarray, figures: np.ndarray) -> float:
    """Add the (``PRECODER_MOVES``, M, 2S) changes and the users' figures; return the target's share of the power."""
    echoes, on_target = len(signals.returns), energy(signals.received[0])
    for stream in range(signals.waveform.shape[1]):
        _add_pull(signals, 0, stream, signals.received[0, stream] * (1 / np.sqrt(on_target)), moves[TARGET])
        for link in range(1, echoes):
            _add_pull(signals, link, stream, signals.received[link, stream], moves[CLUTTER])
    for user in range(len(signals.reach)):
        _add_user_pulls(signals, user, moves, figures)
    return on_target
