"""Filling the ``features`` table under linear precoding, from the gradients of the radar and of the priced users."""

from typing import Any

import numpy as np

from risdfrc.envs.features import rough_angle, squash
from risdfrc.envs.linear import table as rows
from risdfrc.envs.linear.prices import ledger_size, newton_move, price_as_forced, update_prices, weight_at
from risdfrc.envs.linear.table import Work, new_work
from risdfrc.envs.observations.contract import Moment, Observation
from risdfrc.envs.observations.steering import clipped, gradient_size, write_slopes
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, fill, power
from risdfrc.kernels.qos import add_user_gradients
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.linear.forcing import set_forcing_beams
from risdfrc.linear.gradients import number_gradients
from risdfrc.linear.nearest import norm
from risdfrc.linear.users import NEED_TOLERANCE, TINY, shortfall
from risdfrc.physics import waveform_columns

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
def _radar_rows(problem: Problem, signals: Signals, moment: Moment, work: Work) -> float:
    """Write the rows of log SINR's gradient; return its size on the surface."""
    first, slopes, table = 2 * signals.waveform.size, work.terms.slopes, work.table
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, 1 / moment.sinr, True)
    number_gradients(problem, signals, moment.phases, slopes)
    scale, size = np.sqrt(first) / (_RADAR_CURVATURE * moment.step_rad), gradient_size(slopes, first)
    _write_step(slopes[1, :first], scale, table[rows.RADAR_STEP])
    write_slopes(slopes[1, :first], scale * moment.step_rad, table[rows.RADAR_SLOPE, :first])
    fill(table[rows.RADAR_RADIAL, :first], squash(slopes[0, 0] / _RADAR_CURVATURE))
    _write_surface(slopes, first, size, moment.step_rad, table[rows.RADAR_STEP :])
    # Kept until the priced slopes are known, whose difference from these is the users' pull.
    for i in range(slopes.shape[1]):
        table[rows.USERS_STEP, i] = slopes[1, i]
    return size


@inner_kernel
def _priced_rows(problem: Problem, signals: Signals, moment: Moment, radar_size: float, work: Work) -> None:
    """Add the priced users to the radar's gradient, and write the rows of the sum."""
    first, slopes, table, step_rad = 2 * signals.waveform.size, work.terms.slopes, work.table, moment.step_rad
    add_user_gradients(problem, signals, True)
    number_gradients(problem, signals, moment.phases, slopes)
    size, total = max(gradient_size(slopes, first), radar_size), 0.0
    _write_surface(slopes, first, size, step_rad, table[rows.PRICED_STEP :])
    for i in range(first, slopes.shape[1]):
        table[rows.USERS_STEP, i] = squash((slopes[1, i] - table[rows.USERS_STEP, i]) / size)
        total += slopes[1, i]
    fill(table[rows.COMMON_SLOPE, first:], squash(total / (max(slopes.shape[1] - first, 1) * size * step_rad)))
    if moment.first_phase:
        return
    weight = TINY if problem.model[0].qos == NO_QOS else weight_at(moment.time)
    curvature, scale = _CURVATURE_SHARE * max(abs(slopes[0, 0]), _RADAR_CURVATURE), np.sqrt(first) / step_rad
    write_slopes(slopes[1, :first], scale / (curvature + weight), table[rows.PRICED_SLOPE, :first])
    fill(table[rows.PRICED_RADIAL, :first], squash(slopes[0, 0] / _RADAR_CURVATURE))
    for i in range(first):
        table[rows.USERS_STEP, i] = squash(np.sqrt(first) / curvature * (slopes[1, i] - table[rows.USERS_STEP, i]))
    set_forcing_beams(signals, min(curvature / weight, 1e12), work.gram, work.beams)
    newton_move(signals, work)
    _write_step(slopes[1, :first], scale / curvature, table[rows.PRICED_STEP])


@inner_kernel
def _movement_rows(table: np.ndarray, first: int, last: int) -> None:
    """Write, for one group of columns, how large the priced step and the last action are, and how well they agree."""
    steps, actions = table[rows.PRICED_STEP, first:last], table[rows.LAST_ACTION, first:last]
    step_size, last_size, product = 1e-12, 1e-12, 0.0
    for i in range(len(steps)):
        step_size += steps[i] ** 2
        last_size += actions[i] ** 2
        product += steps[i] * actions[i]
    fill(table[rows.STEP_SIZE, first:last], min(np.sqrt(step_size / max(len(steps), 1)), 1.0))
    fill(table[rows.LAST_SIZE, first:last], min(np.sqrt(last_size / max(len(steps), 1)), 1.0))
    fill(table[rows.AGREEMENT, first:last], clipped(product / np.sqrt(step_size * last_size)))


@inner_kernel
def _state_rows(problem: Problem, signals: Signals, moment: Moment, price: float, table: np.ndarray) -> None:
    first, (short, missing) = 2 * signals.waveform.size, shortfall(problem, signals, NEED_TOLERANCE)
    best_beam = norm(signals.rows[0]) ** 2 * power(problem.weights[0, 0]) + TINY
    fill(table[rows.USERS_SHORT], short / len(signals.reach))
    fill(table[rows.RATE_MISSING], squash(4 * missing / moment.step_rad))
    fill(table[rows.BEAM_GAIN], min(norm(signals.received[0]) ** 2 / best_beam, 1.0))
    fill(table[rows.PRICE], squash(price / 4))
    fill(table[rows.TIME], moment.time)
    fill(table[rows.IS_RIS, first:], 1.0)
    for i in range(len(moment.phases)):
        table[rows.VALUE, i] = squash(moment.phases[i]) if i < first else moment.phases[i] / np.pi
    last_action = table[rows.LAST_ACTION, moment.first_phase :]
    for i in range(len(moment.action)):
        last_action[i] = clipped(moment.action[i])
    _movement_rows(table, 0, first)
    _movement_rows(table, first, len(moment.phases))


@inner_kernel
def write_features(problem: Problem, signals: Signals, moment: Moment, work: Work, out: np.ndarray) -> None:
    """Write the table's columns of the controlled numbers, row after row."""
    radar_size = _radar_rows(problem, signals, moment, work)
    if moment.first_phase:
        set_forcing_beams(signals, _FORCING_RIDGE, work.gram, work.beams)
        price = price_as_forced(problem, signals, work)
    else:
        price = update_prices(problem, signals, moment, work.terms)
    _priced_rows(problem, signals, moment, radar_size, work)
    _state_rows(problem, signals, moment, price, work.table)
    count = len(moment.action)
    for row in range(rows.ROWS):
        source, target = work.table[row, moment.first_phase :], out[row * count :]
        for i in range(count):
            target[i] = source[i]


def _memory_size(sized: Any) -> int:
    return 2 * ledger_size(sized.users, waveform_columns(sized))


FEATURES = Observation(lambda _, actions: rows.ROWS * actions, new_work, write_features, _memory_size)
