"""The update directions that ``SharedPolicy`` derives from raw channels."""

import numpy as np

from risdfrc.kernels.arrays import ProblemArrays, Signals, new_signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import transmit, update_links

TINY = 1e-150


@inner_kernel
def _take_planes(numbers: np.ndarray, at: int, real: np.ndarray, imag: np.ndarray, scale: float) -> int:
    pairs = numbers[at:]
    for i in range(len(real)):
        real[i], imag[i] = scale * pairs[2 * i], scale * pairs[2 * i + 1]
    return at + 2 * len(real)


@inner_kernel
def _take_complex(numbers: np.ndarray, at: int, out: np.ndarray, scale: float) -> int:
    for i in range(len(out)):
        out[i] = complex(scale * numbers[at + 2 * i], scale * numbers[at + 2 * i + 1])
    return at + 2 * len(out)


@inner_kernel
def _peak(numbers: np.ndarray, at: int, entries: int) -> float:
    """Return the largest modulus of the channel at this place, which follows it in units of 200 dB."""
    return 10.0 ** (10.0 * numbers[at + 2 * entries])


@inner_kernel
def read_channels(numbers: np.ndarray, linear: bool, problem: ProblemArrays, signals: Signals) -> None:
    """Set the channels, the conjugate symbols and the design, and from them the links' rows."""
    _, antennas, elements = problem.bs_to_ris.shape
    at, scale = 0, _peak(numbers, 0, antennas * elements)
    for m in range(antennas):
        at = _take_planes(numbers, at, problem.bs_to_ris[0, m], problem.bs_to_ris[1, m], scale)
    at += 1
    for link in range(len(problem.direct_rows)):
        at = 1 + _take_complex(numbers, at, problem.direct_rows[link], _peak(numbers, at, antennas))
        scale = _peak(numbers, at, elements)
        at = 1 + _take_planes(numbers, at, problem.ris_rows[0, link], problem.ris_rows[1, link], scale)
    if not linear:
        for link in range(len(signals.returns), len(problem.weights)):
            at = _take_complex(numbers, at, problem.weights[link], 1.0)
    for m in range(antennas):
        at = _take_complex(numbers, at, signals.waveform[m], 1.0)
    _take_planes(numbers, at, signals.reflection[0], signals.reflection[1], 1.0)
    update_links(problem, signals)


@inner_kernel
def energy(values: np.ndarray) -> float:
    """Return the sum of the squared moduli, which is never quite zero."""
    total = TINY
    for value in values:
        total += power(value)
    return total


@inner_kernel
def direction(value: complex) -> complex:
    """Return a number over its modulus, or zero."""
    return value * (1 / np.sqrt(power(value) + TINY))


@inner_kernel
def receive(problem: ProblemArrays, signals: Signals) -> None:
    """Scale every row to norm one and set ``received``, where a user's symbol lies on the positive real axis."""
    for row in signals.rows:
        scale = 1 / np.sqrt(energy(row))
        for m in range(len(row)):
            row[m] *= scale
    transmit(problem, signals)


OUTWARD, BACK, CLUTTER_OUTWARD, CLUTTER_BACK, USERS, BOTH_WAYS, OUTWARD_BENT, BACK_BENT = range(8)
SURFACE_MOVES = 8


@inner_kernel
def _set_shares(problem: ProblemArrays, signals: Signals, link: int, sign: float, against: np.ndarray) -> float:
    """Set ``surface_scratch`` to the inner products of each element's path with a row, and return their mean power.

    A sign of −1 conjugates the reflection, as the paper's return path does.
    """
    g, h, phi, shares = problem.bs_to_ris, problem.ris_rows, signals.reflection, signals.surface_scratch
    elements = g.shape[2]
    for n in range(elements):
        shares[0, n], shares[1, n] = 0.0, 0.0
    for m in range(len(against)):
        real, imag = against[m].real, against[m].imag
        for n in range(elements):
            shares[0, n] += g[0, m, n] * real + g[1, m, n] * imag
            shares[1, n] += g[1, m, n] * real - g[0, m, n] * imag
    total = TINY
    for n in range(elements):
        real = h[0, link, n] * phi[0, n] - sign * h[1, link, n] * phi[1, n]
        imag = h[1, link, n] * phi[0, n] + sign * h[0, link, n] * phi[1, n]
        real, imag = real * shares[0, n] - imag * shares[1, n], real * shares[1, n] + imag * shares[0, n]
        shares[0, n], shares[1, n] = real, sign * imag
        total += real * real + imag * imag
    return total / max(elements, 1)


@inner_kernel
def _outward_shares(problem: ProblemArrays, signals: Signals, link: int) -> float:
    """Set the shares of what a link receives. Like its row, they are to be divided by the row's norm."""
    against, received = signals.row_scratch[0], signals.received[link]
    scale = 1 / energy(received)
    for m in range(len(against)):
        total = 0j
        for column in range(len(received)):
            total += received[column] * (problem.weights[link, column] * signals.waveform[m, column]).conjugate()
        against[m] = total * scale
    return _set_shares(problem, signals, link, 1.0, against)


@inner_kernel
def _back_shares(problem: ProblemArrays, signals: Signals, link: int) -> float:
    """Set the shares of what an echo brings back to the antennas."""
    against, column, reciprocal = signals.row_scratch[0], signals.returns[link], problem.model[0].reciprocal
    scale = 1 / energy(column)
    for m in range(len(against)):
        against[m] = scale * (column[m] if reciprocal else column[m].conjugate())
    return _set_shares(problem, signals, link, 1.0 if reciprocal else -1.0, against)


@inner_kernel
def _add_turn(signals: Signals, scale: float, move: np.ndarray) -> None:
    for n in range(len(move)):
        move[n] -= scale * signals.surface_scratch[1, n]


@inner_kernel
def _add_bent_turn(signals: Signals, scale: float, move: np.ndarray) -> None:
    for n in range(len(move)):
        move[n] -= scale * signals.surface_scratch[0, n] * signals.surface_scratch[1, n]


@inner_kernel
def add_surface_moves(problem: ProblemArrays, signals: Signals, outward_gain: float, moves: np.ndarray) -> None:
    """Add the (``SURFACE_MOVES``, N) turns that line each element up with a link's signal. All are of order one.

    ``outward_gain`` is the energy that the target's row had before it was scaled.
    """
    echoes, links = len(signals.returns), len(signals.rows)
    back = _back_shares(problem, signals, 0)
    _add_turn(signals, 1 / np.sqrt(back), moves[BACK])
    _add_bent_turn(signals, 1 / back, moves[BACK_BENT])
    outward = _outward_shares(problem, signals, 0)
    _add_turn(signals, 1 / np.sqrt(outward), moves[OUTWARD])
    _add_bent_turn(signals, 1 / outward, moves[OUTWARD_BENT])
    outward /= outward_gain
    outward_part, back_part = np.sqrt(outward / (outward + back)), np.sqrt(back / (outward + back))
    for n in range(moves.shape[1]):
        moves[BOTH_WAYS, n] = outward_part * moves[OUTWARD, n] + back_part * moves[BACK, n]
    for link in range(1, echoes):
        _add_turn(signals, 1 / np.sqrt(_outward_shares(problem, signals, link)) / (echoes - 1), moves[CLUTTER_OUTWARD])
        _add_turn(signals, 1 / np.sqrt(_back_shares(problem, signals, link)) / (echoes - 1), moves[CLUTTER_BACK])
    for link in range(echoes, links):
        _add_turn(signals, 1 / np.sqrt(_outward_shares(problem, signals, link)) / (links - echoes), moves[USERS])


# The waveform's moves on raw channels: turns that pull what a link receives in some direction.
#
# Nothing here says where a user's signal belongs. Its pulls are filed by its angle from its symbol, and the policy
# learns a gain for each angle.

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
    problem: ProblemArrays,
    signals: Signals,
    link: int,
    slot: int,
    ahead: complex,
    moves: np.ndarray,
    figures: np.ndarray,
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
    each = 1 / (len(signals.user_rms) * signals.waveform.shape[1])
    figures[knot] += 4 * each
    figures[WEAK_SHARE] += 2 * weak * each
    figures[MEAN_SIZE] += size * each
    figures[MEAN_BEHIND] += 4 * max(-point.real, 0.0) * each


@inner_kernel
def add_waveform_moves(problem: ProblemArrays, signals: Signals, moves: np.ndarray, figures: np.ndarray) -> float:
    """Add the (``WAVEFORM_MOVES``, M, L) turns and the users' figures; return the share of the power on the target.

    A user's signal is *ahead* where it would land if the slot's samples were lined up for the target.
    """
    antennas, samples = signals.waveform.shape
    echoes, users = len(signals.returns), len(signals.user_rms)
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


# A linear precoder's moves on raw channels: changes that pull what a link receives in some direction.
#
# Nothing here says how much of the other streams a user can bear. Its pulls are filed by the angle between all that it
# receives and its own stream, and the policy learns a gain for each angle.

_PRECODER_KNOTS_RAD = np.radians([0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 90.0])
# The first 2·KNOTS moves are the pulls on the user's own stream, and on the others, at each knot.
LEAKS, PRECODER_TARGET, PRECODER_CLUTTER = range(2 * KNOTS, 2 * KNOTS + 3)
PRECODER_MOVES = 2 * KNOTS + 3


@inner_kernel
def _add_pull(signals: Signals, link: int, stream: int, pull: complex, move: np.ndarray) -> None:
    """Add the least change of a stream's column that moves what the link receives of it by ``pull``."""
    for m in range(len(move)):
        change = pull * signals.rows[link, m].conjugate()
        move[m, 2 * stream] += change.real
        move[m, 2 * stream + 1] += change.imag


@inner_kernel
def _add_stream_pulls(signals: Signals, user: int, moves: np.ndarray, figures: np.ndarray) -> None:
    link = len(signals.returns) + user
    received = signals.received[link]
    own, leak = np.sqrt(power(received[user])), np.sqrt(energy(received[:user]) + energy(received[user + 1 :]))
    knot, upper = between_knots(np.arctan2(leak, own), _PRECODER_KNOTS_RAD)
    for stream in range(len(received)):
        if stream == user:
            first, pull = knot, direction(received[user])
        else:
            first, pull = KNOTS + knot, -received[stream] * (min(4 * leak, 1.0) / leak)
            _add_pull(signals, link, stream, -4 * received[stream], moves[LEAKS])
        _add_pull(signals, link, stream, (1 - upper) * pull, moves[first])
        _add_pull(signals, link, stream, upper * pull, moves[first + 1])
    each = 1 / len(signals.user_rms)
    figures[knot] += each
    figures[WEAK_SHARE] += np.log10(own + 1e-4) * each
    figures[MEAN_SIZE] += 2 * own * each
    figures[MEAN_BEHIND] += np.log10(leak + 1e-4) * each


@inner_kernel
def add_precoder_moves(signals: Signals, moves: np.ndarray, figures: np.ndarray) -> float:
    """Add the (``PRECODER_MOVES``, M, 2S) changes and the users' figures; return the target's share of the power."""
    echoes, on_target = len(signals.returns), energy(signals.received[0])
    for stream in range(signals.waveform.shape[1]):
        _add_pull(signals, 0, stream, signals.received[0, stream] * (1 / np.sqrt(on_target)), moves[PRECODER_TARGET])
        for link in range(1, echoes):
            _add_pull(signals, link, stream, signals.received[link, stream], moves[PRECODER_CLUTTER])
    for user in range(len(signals.user_rms)):
        _add_stream_pulls(signals, user, moves, figures)
    return on_target


# The summary of raw channels has these, and then the users' figures.
_TIME, _OUTWARD_GAIN, _BACK_GAIN, _LOG_ON_TARGET, _ON_TARGET, _USERS = range(6)
SUMMARY_FIGURES = _USERS + USER_FIGURES


@inner_kernel
def _usual_gain(problem: ProblemArrays) -> float:
    """Return the mean energy of the target's row under a random surface."""
    total, g, h = energy(problem.direct_rows[0]) + TINY, problem.bs_to_ris, problem.ris_rows
    for m in range(g.shape[1]):
        for n in range(g.shape[2]):
            total += (g[0, m, n] ** 2 + g[1, m, n] ** 2) * (h[0, 0, n] ** 2 + h[1, 0, n] ** 2)
    return total


@kernel
def write_channel_moves(
    observations: np.ndarray,
    problem: ProblemArrays,
    linear: bool,
    summaries: np.ndarray,
    waveform: np.ndarray,
    surface: np.ndarray,
) -> None:
    """Fill zeroed arrays, each with the batch as its first axis. ``problem`` is room for one observation's channels."""
    signals = new_signals(problem)
    for index in range(len(observations)):
        read_channels(observations[index], linear, problem, signals)
        summary, outward_gain, usual_gain = summaries[index], energy(signals.rows[0]), _usual_gain(problem)
        receive(problem, signals)
        if linear:
            on_target = add_precoder_moves(signals, waveform[index], summary[_USERS:])
        else:
            on_target = add_waveform_moves(problem, signals, waveform[index], summary[_USERS:])
        add_surface_moves(problem, signals, outward_gain, surface[index])
        summary[_TIME] = 4 * observations[index, -1] - 2
        summary[_OUTWARD_GAIN] = 2 * np.tanh(np.log(outward_gain / usual_gain) / 2)
        summary[_BACK_GAIN] = 2 * np.tanh(np.log(energy(signals.returns[0]) / usual_gain) / 2)
        summary[_LOG_ON_TARGET], summary[_ON_TARGET] = np.log(on_target + 1e-3), 2 * on_target - 1
