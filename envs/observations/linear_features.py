"""The ``features`` observation under linear precoding."""

from typing import Any, NamedTuple

import numpy as np

from risdfrc.envs.observations.directions import (
    DirectionTable,
    clipped,
    gradient_size,
    rough_angle,
    row_numbers,
    squash,
    write_slopes,
)
from risdfrc.envs.step import Observation, StepContext
from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, fill, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.linear_qos import (
    RATE,
    TARGET_TOLERANCE,
    TINY,
    bits,
    set_zero_forcing_beams,
    shortfall,
    sinr_for,
    stream_phasor,
    variable_gradients,
)
from risdfrc.kernels.linear_repair import norm
from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.kernels.symbol_qos import add_user_gradients
from risdfrc.optimal.direct.linear_lagrangian import Lagrangian, multiplier_per_bit, objective
from risdfrc.signal_model import signal_model

FEATURE_NAMES = (
    "priced_step",
    "priced_slope",
    "priced_radial",
    "radar_step",
    "radar_slope",
    "radar_radial",
    "users_step",
    "common_slope",
    "users_short",
    "rate_missing",
    "beam_gain",
    "price",
    "step_size",
    "last_size",
    "agreement",
    "last_action",
    "value",
    "is_ris",
    "time",
)
"""As many as for a pulse, and the last four in the same places, so that the same networks fit."""
(
    PRICED_STEP,
    PRICED_SLOPE,
    PRICED_RADIAL,
    RADAR_STEP,
    RADAR_SLOPE,
    RADAR_RADIAL,
    USERS_STEP,
    COMMON_SLOPE,
    USERS_SHORT,
    RATE_MISSING,
    BEAM_GAIN,
    PRICE,
    STEP_SIZE,
    LAST_SIZE,
    AGREEMENT,
    LAST_ACTION,
    VALUE,
    IS_RIS,
    TIME,
) = range(len(FEATURE_NAMES))
ROW = row_numbers(FEATURE_NAMES)
ROWS = len(FEATURE_NAMES)
_DIRECTIONS = ("priced_step", "priced_slope", "radar_step", "radar_slope", "users_step", "common_slope", "last_action")
LINEAR_ROWS = DirectionTable(FEATURE_NAMES, _DIRECTIONS)


class Work(NamedTuple):
    """Room to build the features of one instance."""

    table: np.ndarray
    """(rows, 2MS + N)."""
    terms: Lagrangian
    """Its ``slopes`` are (2, 2MS + N)."""
    gram: np.ndarray
    """(K, K), complex."""
    beams: np.ndarray
    """(K, M), complex: zero forcing, with a ridge."""
    moves: np.ndarray
    """(2, M, S), complex."""


@kernel
def new_work(signals: Signals) -> Work:
    """Return zeroed room for the signals' sizes."""
    (antennas, streams), users = signals.waveform.shape, len(signals.user_rms)
    count = 2 * antennas * streams + signals.reflection.shape[1]
    prices, numbers = np.zeros((2, users, streams), np.complex128), np.zeros((2, users))
    return Work(
        np.zeros((ROWS, count), np.float32),
        Lagrangian(prices[0], prices[1], signals.user_rms, numbers[0], numbers[1], np.zeros((2, count))),
        np.zeros((users, users), np.complex128),
        np.zeros((users, antennas), np.complex128),
        np.zeros((2, antennas, streams), np.complex128),
    )


# The users' prices, and the move of the precoder that they imply.
#
# The prices are the multipliers of the direct solver's Lagrangian. They take one dual step for each step of an episode.
# The memory holds two ledgers, from before and after that step: K·S complex prices, then the logs of K rate shares.

_FIRST_WEIGHT, _LAST_WEIGHT = 4.0, 40.0
_PRICE_RATE, _PRICE_LIMIT = 0.5, 30.0
# For each radian of the step, each user is aimed this many bit/s/Hz above its need.
_MARGIN = 0.6
_SHARE_RATE = 0.18
_POWER_PRICE_LIMIT = 10.0


def ledger_size(users: int, streams: int) -> int:
    """Return the length of one ledger."""
    return users * (2 * streams + 1)


@inner_kernel
def weight_at(time: float) -> float:
    """Return the weight ρ of the users' squared distances, which rises over an episode."""
    return _FIRST_WEIGHT * (_LAST_WEIGHT / _FIRST_WEIGHT) ** time


@inner_kernel
def _set_targets(problem: ProblemArrays, log_shares: np.ndarray, margin: float, targets: np.ndarray) -> None:
    """Set the SINRs to aim for, ``margin`` bit/s/Hz for each user above the need."""
    if problem.model[0].qos != RATE:
        for user in range(len(targets)):
            targets[user] = sinr_for(bits(problem.sinr_targets[user]) + margin)
        return
    total = 0.0
    for user in range(len(targets)):
        targets[user] = np.exp(log_shares[user])
        total += targets[user]
    for user in range(len(targets)):
        targets[user] = sinr_for((problem.model[0].rate_floor + margin * len(targets)) * targets[user] / total)


@inner_kernel
def _shift_shares(terms: Lagrangian, before: np.ndarray, after: np.ndarray, rate: float) -> None:
    """Move the sum rate toward the users for whom a bit costs less than the mean."""
    total = TINY
    for user in range(len(before)):
        total += multiplier_per_bit(terms, user)
    for user in range(len(before)):
        qos_residual = min(multiplier_per_bit(terms, user) * len(before) / total - 1, 2.0)
        after[user] = min(max(before[user] - rate * qos_residual, -20.0), 20.0)


@inner_kernel
def update_prices(problem: ProblemArrays, signals: Signals, context: StepContext, terms: Lagrangian) -> float:
    """Take the dual step and set the users' ``received_gradient`` to the ascent after it; return the prices' norm."""
    (users, streams), half = terms.multipliers.shape, len(context.memory) // 2
    before, after, weight = context.memory[:half], context.memory[half:], weight_at(context.time)
    if context.moved:
        for i in range(half):
            before[i] = after[i]
    prices, excesses = terms.multipliers.reshape(users * streams), terms.excesses
    for i in range(len(prices)):
        prices[i] = complex(before[2 * i], before[2 * i + 1])
    _set_targets(problem, before[-users:], _MARGIN * context.step_rad, terms.targets)
    objective(problem, signals, terms, weight)
    total = 0.0
    for user in range(users):
        user_rms, turn = signals.user_rms[user], stream_phasor(signals, user)
        for stream in range(streams):
            old, at = terms.multipliers[user, stream], 2 * (user * streams + stream)
            implied = 0j if problem.model[0].qos == NO_QOS else weight / user_rms * excesses[user, stream]
            new = old + _PRICE_RATE * (implied - old)
            if power(new) > _PRICE_LIMIT**2:
                new *= _PRICE_LIMIT / np.sqrt(power(new))
            after[at], after[at + 1] = new.real, new.imag
            force = (implied + new - old) * (-1 / user_rms)
            signals.received_gradient[len(signals.mix) + user, stream] = force * (turn if stream == user else 1.0)
            total += power(new)
    if problem.model[0].qos == RATE:
        _shift_shares(terms, before[-users:], after[-users:], _SHARE_RATE * np.sqrt(context.step_rad))
    return np.sqrt(total)


@inner_kernel
def _soften(signals: Signals, beams: np.ndarray, move: np.ndarray, heard: np.ndarray) -> None:
    """Multiply by I − BG. For beams B of ridge μ/ρ, that is μ times the inverse of the curvature μI + ρĜᴴĜ."""
    rows, (antennas, streams) = signals.rows[len(signals.mix) :], move.shape
    for user in range(len(rows)):
        for stream in range(streams):
            total = 0j
            for m in range(antennas):
                total += rows[user, m] * move[m, stream]
            heard[user, stream] = total
    for user in range(len(rows)):
        for m in range(antennas):
            for stream in range(streams):
                move[m, stream] -= beams[user, m] * heard[user, stream]


@inner_kernel
def _power_price(signals: Signals, work: Work) -> float:
    """Set ``work.moves`` to W's slopes and to W, softened; return the share of the second that keeps full power."""
    slopes, entries = work.terms.slopes[1], signals.waveform.reshape(signals.waveform.size)
    up, outward = work.moves[0].reshape(len(entries)), work.moves[1].reshape(len(entries))
    for i in range(len(entries)):
        up[i], outward[i] = complex(slopes[2 * i], slopes[2 * i + 1]), entries[i]
    for move in range(2):
        _soften(signals, work.beams, work.moves[move], work.terms.excesses)
    growth, unit = 0.0, TINY
    for i in range(len(entries)):
        growth += (entries[i].conjugate() * up[i]).real
        unit += (entries[i].conjugate() * outward[i]).real
    return growth / unit


@inner_kernel
def newton_move(signals: Signals, work: Work) -> None:
    """Replace W's slopes in ``work`` by μ times Newton's step along the sphere of full power."""
    price, slopes, count = _power_price(signals, work), work.terms.slopes[1], signals.waveform.size
    up, outward = work.moves[0].reshape(count), work.moves[1].reshape(count)
    for i in range(count):
        step = up[i] - price * outward[i]
        slopes[2 * i], slopes[2 * i + 1] = step.real, step.imag


@inner_kernel
def price_as_forced(problem: ProblemArrays, signals: Signals, work: Work) -> float:
    """Price what the users receive at what it costs the radar to hold it by zero forcing; return the prices' norm.

    ``work`` holds the slopes of log SINR. The users' ``received_gradient`` is set to the ascent.
    """
    echoes, (antennas, streams), slopes, total = len(signals.mix), signals.waveform.shape, work.terms.slopes[1], 0.0
    power_price = min(max(_power_price(signals, work), 0.0), _POWER_PRICE_LIMIT)
    if shortfall(problem, signals, TARGET_TOLERANCE)[0]:
        power_price = _POWER_PRICE_LIMIT
    for user in range(len(work.beams)):
        scale = 0.0 if problem.model[0].qos == NO_QOS else -1 / problem.weights[echoes + user, 0].real
        for stream in range(streams):
            price = 0j
            for m in range(antennas):
                at = 2 * (m * streams + stream)
                slope = complex(slopes[at], slopes[at + 1]) - power_price * signals.waveform[m, stream]
                price += scale * work.beams[user, m].conjugate() * slope
            signals.received_gradient[echoes + user, stream] = price
            total += power(price) * signals.user_rms[user] ** 2
    return np.sqrt(total)


# The curvature of −log SINR on the sphere of full power.
_RADAR_CURVATURE = 2.0
# Newton's step counts every entry of every user as held, so it is lengthened.
_CURVATURE_SHARE = 0.75
_FORCING_RIDGE = 1e-3


@inner_kernel
def _write_surface(slopes: np.ndarray, first: int, size: float, step_rad: float, table: np.ndarray) -> None:
    """Write three rows for the phases: the turn to the gradient, the slope, and the radial derivative."""
    radial, tangential, turns = slopes[0, first:], slopes[1, first:], table[0, first:]
    for n in range(len(turns)):
        turns[n] = clipped(np.pi / step_rad * rough_angle(radial[n] + TINY, tangential[n]))
    write_slopes(tangential, 1 / (size * step_rad), table[1, first:])
    write_slopes(radial, 1 / size, table[2, first:])


@inner_kernel
def _write_step(move: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Write a move of the precoder, shortened as a whole until it is an action."""
    longest = 1 / scale
    for value in move:
        longest = max(longest, abs(value))
    for i in range(len(move)):
        out[i] = move[i] / longest


@inner_kernel
def _radar_rows(problem: ProblemArrays, signals: Signals, context: StepContext, work: Work) -> float:
    """Write the rows of log SINR's gradient; return its size on the surface."""
    first, slopes, table = 2 * signals.waveform.size, work.terms.slopes, work.table
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, 1 / context.sinr, True)
    variable_gradients(problem, signals, context.variables, slopes)
    scale, size = np.sqrt(first) / (_RADAR_CURVATURE * context.step_rad), gradient_size(slopes, first)
    _write_step(slopes[1, :first], scale, table[RADAR_STEP])
    write_slopes(slopes[1, :first], scale * context.step_rad, table[RADAR_SLOPE, :first])
    fill(table[RADAR_RADIAL, :first], squash(slopes[0, 0] / _RADAR_CURVATURE))
    _write_surface(slopes, first, size, context.step_rad, table[RADAR_STEP:])
    # Kept until the priced slopes are known, whose difference from these is the users' pull.
    for i in range(slopes.shape[1]):
        table[USERS_STEP, i] = slopes[1, i]
    return size


@inner_kernel
def _priced_rows(problem: ProblemArrays, signals: Signals, context: StepContext, radar_size: float, work: Work) -> None:
    """Add the priced users to the radar's gradient, and write the rows of the sum."""
    first, slopes, table, step_rad = 2 * signals.waveform.size, work.terms.slopes, work.table, context.step_rad
    add_user_gradients(problem, signals, True)
    variable_gradients(problem, signals, context.variables, slopes)
    size, total = max(gradient_size(slopes, first), radar_size), 0.0
    _write_surface(slopes, first, size, step_rad, table[PRICED_STEP:])
    for i in range(first, slopes.shape[1]):
        table[USERS_STEP, i] = squash((slopes[1, i] - table[USERS_STEP, i]) / size)
        total += slopes[1, i]
    fill(table[COMMON_SLOPE, first:], squash(total / (max(slopes.shape[1] - first, 1) * size * step_rad)))
    if context.first_controlled:
        return
    weight = TINY if problem.model[0].qos == NO_QOS else weight_at(context.time)
    curvature, scale = _CURVATURE_SHARE * max(abs(slopes[0, 0]), _RADAR_CURVATURE), np.sqrt(first) / step_rad
    write_slopes(slopes[1, :first], scale / (curvature + weight), table[PRICED_SLOPE, :first])
    fill(table[PRICED_RADIAL, :first], squash(slopes[0, 0] / _RADAR_CURVATURE))
    for i in range(first):
        table[USERS_STEP, i] = squash(np.sqrt(first) / curvature * (slopes[1, i] - table[USERS_STEP, i]))
    set_zero_forcing_beams(signals, min(curvature / weight, 1e12), work.gram, work.beams)
    newton_move(signals, work)
    _write_step(slopes[1, :first], scale / curvature, table[PRICED_STEP])


@inner_kernel
def _movement_rows(table: np.ndarray, first: int, last: int) -> None:
    """Write, for one group of columns, how large the priced step and the last action are, and how well they agree."""
    steps, actions = table[PRICED_STEP, first:last], table[LAST_ACTION, first:last]
    step_size, last_size, product = 1e-12, 1e-12, 0.0
    for i in range(len(steps)):
        step_size += steps[i] ** 2
        last_size += actions[i] ** 2
        product += steps[i] * actions[i]
    fill(table[STEP_SIZE, first:last], min(np.sqrt(step_size / max(len(steps), 1)), 1.0))
    fill(table[LAST_SIZE, first:last], min(np.sqrt(last_size / max(len(steps), 1)), 1.0))
    fill(table[AGREEMENT, first:last], clipped(product / np.sqrt(step_size * last_size)))


@inner_kernel
def _state_rows(
    problem: ProblemArrays, signals: Signals, context: StepContext, price: float, table: np.ndarray
) -> None:
    first, (short, missing) = 2 * signals.waveform.size, shortfall(problem, signals, TARGET_TOLERANCE)
    best_beam = norm(signals.rows[0]) ** 2 * power(problem.weights[0, 0]) + TINY
    fill(table[USERS_SHORT], short / len(signals.user_rms))
    fill(table[RATE_MISSING], squash(4 * missing / context.step_rad))
    fill(table[BEAM_GAIN], min(norm(signals.received[0]) ** 2 / best_beam, 1.0))
    fill(table[PRICE], squash(price / 4))
    fill(table[TIME], context.time)
    fill(table[IS_RIS, first:], 1.0)
    for i in range(len(context.variables)):
        table[VALUE, i] = squash(context.variables[i]) if i < first else context.variables[i] / np.pi
    last_action = table[LAST_ACTION, context.first_controlled :]
    for i in range(len(context.action)):
        last_action[i] = clipped(context.action[i])
    _movement_rows(table, 0, first)
    _movement_rows(table, first, len(context.variables))


@inner_kernel
def write_features(problem: ProblemArrays, signals: Signals, context: StepContext, work: Work, out: np.ndarray) -> None:
    """Write the table's columns of the controlled numbers, row after row."""
    radar_size = _radar_rows(problem, signals, context, work)
    if context.first_controlled:
        set_zero_forcing_beams(signals, _FORCING_RIDGE, work.gram, work.beams)
        price = price_as_forced(problem, signals, work)
    else:
        price = update_prices(problem, signals, context, work.terms)
    _priced_rows(problem, signals, context, radar_size, work)
    _state_rows(problem, signals, context, price, work.table)
    count = len(context.action)
    for row in range(ROWS):
        source, target = work.table[row, context.first_controlled :], out[row * count :]
        for i in range(count):
            target[i] = source[i]


def _memory_size(sized: Any) -> int:
    return 2 * ledger_size(sized.users, signal_model(sized).columns(sized))


LINEAR_FEATURES = Observation(lambda _, actions: ROWS * actions, new_work, write_features, _memory_size, LINEAR_ROWS)
