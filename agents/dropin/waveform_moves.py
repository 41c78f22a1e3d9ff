"""The waveform's moves on raw channels: turns that pull what a link receives in some direction.

Nothing here says where a user's signal belongs. Its pulls are filed by its angle from its symbol, and the policy
learns a gain for each angle.
"""

import numpy as np

from risdfrc.agents.dropin.reading import direction, energy
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals, power

KNOTS = 8
_KNOTS_RAD = np.radians([0.0, 15.0, 30.0, 45.0, 60.0, 90.0, 135.0, 180.0])
# The first 2·KNOTS moves are the pulls along the symbol, and toward its axis, at each knot.
(FAINT, WEAK, AHEAD, TARGET, TARGET_BENT, CLUTTER, SLOT_SINE, SLOT_DOUBLE, SLOT_AHEAD, SLOT_ANGLE, SLOT_EVEN_ANGLE) = (
    range(2 * KNOTS, 2 * KNOTS + 11)
)
WAVEFORM_MOVES = 2 * KNOTS + 11
# The summary has the share of the users' signals between each two knots, and then these.
WEAK_SHARE, MEAN_SIZE, MEAN_BEHIND = range(KNOTS - 1, KNOTS + 2)
USER_FIGURES = KNOTS + 2


@inner_kernel
def between_knots(angle_rad: float, knots_rad: np.ndarray) -> tuple[int, float]:
    """Return the knot below an angle, and how far the angle is on its way to the next."""
    knot = 0
    while knot < len(knots_rad) - 2 and knots_rad[knot + 1] < angle_rad:
        knot += 1
    return knot, (angle_rad - knots_rad[knot]) / (knots_rad[knot + 1] - knots_rad[knot])


@inner_kernel
def _add_echo_pulls(signals: Signals, slot: int, moves: np.ndarray) -> None:
    echoes, antennas = signals.returns.shape
    scale, against = np.sqrt(antennas / 1.5), direction(signals.received[0, slot]).conjugate()
    for m in range(antennas):
        share = scale * signals.rows[0, m] * signals.waveform[m, slot] * against
        moves[TARGET, m, slot] = -share.imag
        moves[TARGET_BENT, m, slot] = -share.imag * (1 - share.real)
        for link in range(1, echoes):
            share = signals.rows[link, m] * signals.waveform[m, slot] * signals.received[link, slot].conjugate()
            moves[CLUTTER, m, slot] -= share.imag / (echoes - 1)


@inner_kernel
def _add_user_pulls(
    problem: Problem, signals: Signals, link: int, slot: int, ahead: complex, moves: np.ndarray, figures: np.ndarray
) -> None:
    point, antennas = signals.received[link, slot], len(signals.waveform)
    size, side = np.sqrt(power(point)), 1.0 if point.imag >= 0 else -1.0
    knot, upper = between_knots(np.arccos(min(max(direction(point).real, -1.0), 1.0)), _KNOTS_RAD)
    faint, weak = max(1 - 8 * size, 0.0), max(1 - 2 * size, 0.0)
    weight = np.sqrt(antennas / 1.5) * problem.weights[link, slot]
    for m in range(antennas):
        share = weight * signals.rows[link, m] * signals.waveform[m, slot]
        along, toward = -share.imag, -side * share.real
        moves[knot, m, slot] += (1 - upper) * along
        moves[knot + 1, m, slot] += upper * along
        moves[KNOTS + knot, m, slot] += (1 - upper) * toward
        moves[KNOTS + knot + 1, m, slot] += upper * toward
        moves[FAINT, m, slot] += faint * along
        moves[WEAK, m, slot] += weak * along
        moves[AHEAD, m, slot] -= (share.real * ahead.imag + along * min(ahead.real, 0.0)) / 2
    each = 1 / (len(signals.reach) * signals.waveform.shape[1])
    figures[knot] += 4 * each
    figures[WEAK_SHARE] += 2 * weak * each
    figures[MEAN_SIZE] += size * each
    figures[MEAN_BEHIND] += 4 * max(-point.real, 0.0) * each


@inner_kernel
def add_waveform_moves(problem: Problem, signals: Signals, moves: np.ndarray, figures: np.ndarray) -> float:
    """Add the (``WAVEFORM_MOVES``, M, L) turns and the users' figures; return the share of the power on the target.

    A user's signal is *ahead* where it would land if the slot's samples were lined up for the target.
    """
    antennas, samples = signals.waveform.shape
    echoes, users = len(signals.returns), len(signals.reach)
    lined_up = signals.received_gradient[echoes:, 0]
    for user in range(users):
        lined_up[user] = 0
        for m in range(antennas):
            lined_up[user] += signals.rows[echoes + user, m] * direction(signals.rows[0, m]).conjugate()
    for slot in range(samples):
        _add_echo_pulls(signals, slot, moves)
        sine, double, all_ahead, even_ahead = 0.0, 0.0, 0j, 0j
        for user in range(users):
            link = echoes + user
            ahead = lined_up[user] * direction(signals.received[0, slot]) * problem.weights[link, slot]
            _add_user_pulls(problem, signals, link, slot, ahead, moves, figures)
            turn = direction(signals.received[link, slot])
            sine += turn.imag / users
            double += (turn * turn).imag / users
            all_ahead += ahead / users
            even_ahead += ahead * (1 / np.sqrt(power(ahead) + 0.04))
        angle, even_angle = np.arctan2(all_ahead.imag, all_ahead.real), np.arctan2(even_ahead.imag, even_ahead.real)
        for m in range(antennas):  # These turn the whole slot.
            moves[SLOT_SINE, m, slot], moves[SLOT_DOUBLE, m, slot] = -sine, -double
            moves[SLOT_AHEAD, m, slot] = -all_ahead.imag
            moves[SLOT_ANGLE, m, slot], moves[SLOT_EVEN_ANGLE, m, slot] = -angle / 2, -even_angle / 2
    return energy(signals.received[0]) / (antennas * samples)
