"""The ``prices`` observation: update directions from an augmented Lagrangian, whose multipliers it remembers."""

from typing import NamedTuple

import numpy as np

from risdfrc.envs.observations.directions import (
    TINY,
    DirectionTable,
    best_turns,
    clipped,
    gradient_size,
    hardware_levels,
    mean_product,
    rough_angle,
    row_numbers,
    squash,
    write_slopes,
)
from risdfrc.envs.observations.features import best_beam_power
from risdfrc.envs.step import Observation, StepContext
from risdfrc.kernels.algebra import solve_shifted
from risdfrc.kernels.arrays import CI, NO_QOS, ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import back_to_design, clear_gradients
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.kernels.surface import phase_gradients
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE, qos_residual, separation

_DIRECTIONS = ("priced_turn", "radar_turn", "priced_slope", "radar_slope", "qos_slope", "common_turn", "last_action")
_STATES = (
    *("beam_gain", "violation", "violated", "price"),
    *("turn_size", "last_size", "agreement", "common_size"),
    *("mean_beam_gain", "mean_violation", "top_price", "surface_share", "users_pull", "clutter_loss"),
    *("crowding", "shadow", "thin_sets", "coarseness", "amplitude_loss", "is_ris", "time"),
)
PRICE_ROWS = DirectionTable(_DIRECTIONS + _STATES, _DIRECTIONS)
STATE = row_numbers(_STATES)
DIRECTIONS = len(PRICE_ROWS.directions)
PRICED_TURN, RADAR_TURN, PRICED_SLOPE, RADAR_SLOPE, QOS_SLOPE, COMMON_TURN, LAST_ACTION = range(DIRECTIONS)
# The states, counted from the first of them: a slot's own, any group's own, and those of the whole design.
BEAM_GAIN, VIOLATION, VIOLATED, PRICE = range(4)
TURN_SIZE, LAST_SIZE, AGREEMENT, COMMON_SIZE = range(4, 8)
MEAN_BEAM_GAIN, MEAN_VIOLATION, TOP_PRICE, SURFACE_SHARE, USERS_PULL, CLUTTER_LOSS = range(8, 14)
CROWDING, SHADOW, THIN_SETS, COARSENESS, AMPLITUDE_LOSS, IS_RIS, TIME = range(14, 21)
STATES = len(PRICE_ROWS.states)


class PriceWork(NamedTuple):
    """Room to build the table of one instance."""

    directions: np.ndarray
    """(directions, ML + N)."""
    states: np.ndarray
    """(states, L + 1): the slots, then the surface."""
    slopes: np.ndarray
    """(2, ML + N): radial and tangential derivatives."""
    levers: np.ndarray
    """(K, M), complex: how a slot's symbols move with its phases, as shares of the users' reach."""
    curvature: np.ndarray
    """(M, M), of one slot."""
    turns: np.ndarray
    """(M,), of one slot."""


@kernel
def new_price_work(signals: Signals) -> PriceWork:
    """Return zeroed room for the signals' sizes."""
    antennas, samples = signals.waveform.shape
    phases = antennas * samples + signals.reflection.shape[1]
    return PriceWork(
        np.zeros((DIRECTIONS, phases)),
        np.zeros((STATES, samples + 1)),
        np.zeros((2, phases)),
        np.zeros((len(signals.user_rms), antennas), np.complex128),
        np.zeros((antennas, antennas)),
        np.zeros(antennas),
    )


# The users' prices, and the turns of a slot's phases that they imply.
#
# A symbol's price is its multiplier in the augmented Lagrangian (ML/2)·log SINR − Σ (ρ/2)·|excess(symbol + price/ρ)|²,
# with distances as shares of the user's reach. Prices come as (2, K, L): real parts, then imaginary ones.

# ρ at an episode's start and end, and its growth with a slot's prices, which makes a stubborn slot stiffer.
_FIRST_WEIGHT, _LAST_WEIGHT, _WEIGHT_PER_PRICE = 0.6, 25.0, 0.4
# With a limit of 12, the surface leaves some slot without a solution on one crowded instance in sixteen.
_PRICE_RATE, _PRICE_LIMIT = 0.6, 40.0
MARGIN = 0.2
"""The sets are drawn in by this share of a user's reach for each radian of the step."""
# A symbol within about _NEARNESS steps of its set's edge adds curvature all round, since it may cross or change sides.
_NEAR_CURVATURE, _NEARNESS = 0.3, 0.4
_DAMPING, _DAMPING_PER_WEIGHT = 0.3, 0.015
_COMMON_TURNS = 12


@inner_kernel
def priced_users(problem: ProblemArrays, signals: Signals) -> int:
    """Return how many users have a QoS to meet."""
    return 0 if problem.model[0].qos == NO_QOS else len(signals.user_rms)


@inner_kernel
def _expand(
    problem: ProblemArrays,
    signals: Signals,
    prices: np.ndarray,
    slot: int,
    weight: float,
    step_rad: float,
    work: PriceWork,
) -> None:
    """Set ``work``'s levers, curvature and, in ``turns``, the slopes of the Lagrangian in one slot's phases."""
    model, curvature, levers = problem.model[0], work.curvature, work.levers
    antennas, samples = signals.waveform.shape
    users = priced_users(problem, signals)
    for m in range(antennas):
        radial = work.slopes[0, m * samples + slot]
        for user in range(users):
            link = model.echoes + user
            sent = problem.weights[link, slot] * signals.rows[link, m] * signals.waveform[m, slot]
            levers[user, m] = sent * complex(0.0, 1 / signals.user_rms[user])
            radial -= prices[0, user, slot] * levers[user, m].imag - prices[1, user, slot] * levers[user, m].real
        work.turns[m] = work.slopes[1, m * samples + slot]
        for j in range(m):
            curvature[m, j] = 0.0
        curvature[m, m] = abs(radial)
    for user in range(users):
        user_rms, price = signals.user_rms[user], complex(prices[0, user, slot], prices[1, user, slot])
        point = signals.received[model.echoes + user, slot] + user_rms / weight * price
        distance, normal, corner = separation(point, model, problem.radii[user], MARGIN * step_rad * user_rms)
        near = weight * _NEAR_CURVATURE / (1 + (min(distance, 0.0) / (user_rms * _NEARNESS * step_rad)) ** 2)
        across = near + (weight if distance > 0 else 0.0)
        along = across if corner else near
        for m in range(antennas):
            lever = normal.conjugate() * levers[user, m]
            work.turns[m] -= weight * max(distance, 0.0) / user_rms * lever.real
            stiff = normal * complex(across * lever.real, along * lever.imag)
            for j in range(m + 1):
                curvature[m, j] += stiff.real * levers[user, j].real + stiff.imag * levers[user, j].imag


@inner_kernel
def price_slot(
    problem: ProblemArrays,
    signals: Signals,
    slot: int,
    time: float,
    step_rad: float,
    ledger: np.ndarray,
    work: PriceWork,
) -> None:
    """Write a slot's priced slopes and turns under the prices ``ledger[0]``, and those that it leaves to ``ledger[1]``.

    ``work.slopes`` holds the gradient of (ML/2)·log SINR.
    """
    model, turns, prices, after = problem.model[0], work.turns, ledger[0], ledger[1]
    samples, users = signals.waveform.shape[1], priced_users(problem, signals)
    total = 0.0
    for user in range(users):
        total += prices[0, user, slot] ** 2 + prices[1, user, slot] ** 2
    work.states[PRICE, slot] = squash(np.sqrt(total) / 2)
    weight = _FIRST_WEIGHT * (_LAST_WEIGHT / _FIRST_WEIGHT) ** time * (1 + _WEIGHT_PER_PRICE * np.sqrt(total))

    _expand(problem, signals, prices, slot, weight, step_rad, work)
    for m in range(len(turns)):
        work.directions[PRICED_SLOPE, m * samples + slot] = squash(turns[m] / ((1 + weight) * step_rad))
    solve_shifted(work.curvature, _DAMPING + _DAMPING_PER_WEIGHT * weight, turns, 0)
    longest = step_rad
    for m in range(len(turns)):
        longest = max(longest, abs(turns[m]))
    for m in range(len(turns)):
        work.directions[PRICED_TURN, m * samples + slot] = turns[m] / longest

    for user in range(users):
        user_rms, price = signals.user_rms[user], complex(prices[0, user, slot], prices[1, user, slot])
        shift = price * (1 / weight)
        for m in range(len(turns)):
            shift += work.levers[user, m] * turns[m]
        point = signals.received[model.echoes + user, slot] + user_rms * shift
        implied = weight / user_rms * qos_residual(point, model, problem.radii[user], MARGIN * step_rad * user_rms)
        price += _PRICE_RATE * (implied - price)
        price *= _PRICE_LIMIT / max(np.sqrt(power(price)), _PRICE_LIMIT)
        after[0, user, slot], after[1, user, slot] = price.real, price.imag


@inner_kernel
def add_price_gradient(problem: ProblemArrays, signals: Signals, prices: np.ndarray) -> None:
    """Add to the design's gradients what the symbols are worth at these prices."""
    for user in range(priced_users(problem, signals)):
        link, scale = problem.model[0].echoes + user, -1 / signals.user_rms[user]
        for slot in range(prices.shape[2]):
            signals.received_gradient[link, slot] = scale * complex(prices[0, user, slot], prices[1, user, slot])
        back_to_design(problem, signals, link, True)


@inner_kernel
def common_turn(problem: ProblemArrays, signals: Signals, step_rad: float, slot: int, work: PriceWork) -> None:
    """Write which of a few common turns of a slot leaves its symbols nearest to their sets."""
    model = problem.model[0]
    antennas, samples = signals.waveform.shape
    spacing = 2 * np.pi / _COMMON_TURNS
    best, least, turn = 0, np.inf, 1 + 0j
    for index in range(_COMMON_TURNS):
        miss = 0.0
        for user in range(priced_users(problem, signals)):
            point = turn * signals.received[model.echoes + user, slot]
            miss += (max(separation(point, model, problem.radii[user], 0.0)[0], 0.0) / signals.user_rms[user]) ** 2
        if miss < least:
            best, least = index, miss
        if least == 0:
            break
        turn *= complex(np.cos(spacing), np.sin(spacing))
    if best > _COMMON_TURNS // 2:
        best -= _COMMON_TURNS
    for m in range(antennas):
        work.directions[COMMON_TURN, m * samples + slot] = clipped(best * spacing / step_rad)


VIOLATION_SCALE = 0.04
"""The norm of a slot's distances to its sets, in shares of the users' reach, at which ``violation`` is one half."""


@inner_kernel
def _slot_states(problem: ProblemArrays, signals: Signals, states: np.ndarray) -> None:
    """Fill the states that say how each slot serves the target and the users; the surface gets their means."""
    model, samples, best_beam = problem.model[0], signals.waveform.shape[1], best_beam_power(problem, signals)
    for slot in range(samples):
        violated, violation = 0.0, 0.0
        for user in range(priced_users(problem, signals)):
            distance = separation(signals.received[model.echoes + user, slot], model, problem.radii[user], 0.0)[0]
            violated += distance > QOS_TOLERANCE
            violation += (max(distance, 0.0) / signals.user_rms[user]) ** 2
        states[BEAM_GAIN, slot] = min(power(signals.received[0, slot]) / best_beam, 1.0)
        states[VIOLATION, slot] = squash(np.sqrt(violation) / VIOLATION_SCALE)
        states[VIOLATED, slot] = violated / len(signals.user_rms)
    for state in range(PRICE + 1):
        total = 0.0
        for slot in range(samples):
            total += states[state, slot]
        states[state, samples] = total / samples


@inner_kernel
def _movement_states(work: PriceWork, group: int, first: int, last: int, stride: int) -> None:
    table, turn, action, common = work.directions, PRICED_TURN, LAST_ACTION, COMMON_TURN
    turn_size = np.sqrt(mean_product(table, turn, turn, first, last, stride))
    last_size = np.sqrt(mean_product(table, action, action, first, last, stride))
    agreement = mean_product(table, turn, action, first, last, stride) / (turn_size * last_size + 1e-6)
    work.states[TURN_SIZE, group], work.states[LAST_SIZE, group] = turn_size, last_size
    work.states[AGREEMENT, group] = agreement
    work.states[COMMON_SIZE, group] = np.sqrt(mean_product(table, common, common, first, last, stride))


@inner_kernel
def _shadow(problem: ProblemArrays, signals: Signals) -> float:
    """Return the power of the users' paths through the surface, over that plus their direct paths'."""
    direct, reflected = TINY, 0.0
    for link in range(problem.model[0].echoes, len(signals.rows)):
        for m in range(signals.rows.shape[1]):
            direct += power(problem.direct_rows[link, m])
            reflected += power(signals.rows[link, m] - problem.direct_rows[link, m])
    return reflected / (direct + reflected)


@inner_kernel
def fill_states(problem: ProblemArrays, signals: Signals, context: StepContext, work: PriceWork) -> None:
    """Fill the states, given the directions, the slots' prices, and the surface's share and pull in its column."""
    model, states = problem.model[0], work.states
    antennas, samples = signals.waveform.shape
    _slot_states(problem, signals, states)
    top_price = 0.0
    for slot in range(samples):
        _movement_states(work, slot, slot, antennas * samples, samples)
        top_price = max(top_price, states[PRICE, slot])
    _movement_states(work, samples, antennas * samples, len(context.variables), 1)

    without_clutter = (signals.overlaps[0, 0, 0] * signals.overlaps[1, 0, 0]).real
    shadow, thinness = _shadow(problem, signals), 1 - squash(10 * problem.radii[0] / signals.user_rms[0])
    if model.qos == CI:
        thinness = model.cos_half_sector**2 / 2
    for group in range(samples + 1):
        states[MEAN_BEAM_GAIN, group] = states[BEAM_GAIN, samples]
        states[MEAN_VIOLATION, group] = states[VIOLATION, samples]
        states[TOP_PRICE, group] = top_price
        states[SURFACE_SHARE, group] = states[SURFACE_SHARE, samples]
        states[USERS_PULL, group] = states[USERS_PULL, samples]
        states[CLUTTER_LOSS, group] = max(1 - context.sinr / (without_clutter + TINY), 0.0)
        states[CROWDING, group] = min(priced_users(problem, signals) / antennas, 1.0)
        states[SHADOW, group] = shadow
        states[THIN_SETS, group] = thinness
        states[COARSENESS, group] = 2 / model.phase_levels if model.phase_levels else 0.0
        states[AMPLITUDE_LOSS, group] = 1 - model.min_amplitude
        states[IS_RIS, group] = group == samples
        states[TIME, group] = context.time


@inner_kernel
def _radar_directions(
    problem: ProblemArrays, signals: Signals, context: StepContext, levels: np.ndarray, work: PriceWork
) -> float:
    """Set the gradients to those of (ML/2)·log SINR, write its directions, and return its size on the surface."""
    first, step_rad, slopes, table = signals.waveform.size, context.step_rad, work.slopes, work.directions
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, first / 2 / context.sinr, True)
    phase_gradients(problem, signals, context.variables, slopes)
    for i in range(first):
        table[RADAR_TURN, i] = clipped(np.pi * rough_angle(slopes[0, i] + TINY, slopes[1, i]) / step_rad)
    best_turns(signals, levels, context.variables[first:], step_rad, table[RADAR_TURN, first:])
    size = gradient_size(slopes, first)
    write_slopes(slopes[1, :first], 1 / step_rad, table[RADAR_SLOPE, :first])
    write_slopes(slopes[1, first:], 1 / (size * step_rad), table[RADAR_SLOPE, first:])
    work.states[SURFACE_SHARE, -1] = squash(size * signals.reflection.shape[1] / first)
    return size


@inner_kernel
def _priced_surface(
    problem: ProblemArrays,
    signals: Signals,
    context: StepContext,
    levels: np.ndarray,
    prices: np.ndarray,
    work: PriceWork,
) -> float:
    """Add the priced symbols to the radar's gradients, write the surface's directions, and return the sum's size."""
    first, step_rad, slopes, table = signals.waveform.size, context.step_rad, work.slopes, work.directions
    add_price_gradient(problem, signals, prices)
    phase_gradients(problem, signals, context.variables, slopes)
    best_turns(signals, levels, context.variables[first:], step_rad, table[PRICED_TURN, first:])
    size, total = gradient_size(slopes, first), 0.0
    write_slopes(slopes[1, first:], 1 / (size * step_rad), table[PRICED_SLOPE, first:])
    for i in range(first, len(context.variables)):
        total += slopes[1, i]
    for i in range(first, len(context.variables)):
        table[COMMON_TURN, i] = squash(total / (signals.reflection.shape[1] * size * step_rad))
    return size


@inner_kernel
def _qos_slopes(
    problem: ProblemArrays, signals: Signals, context: StepContext, surface_size: float, work: PriceWork
) -> None:
    """Write the descent of the symbols' squared distances to their sets, with no prices."""
    model, first, step_rad = problem.model[0], signals.waveform.size, context.step_rad
    clear_gradients(signals)
    for user in range(priced_users(problem, signals)):
        link, user_rms = model.echoes + user, signals.user_rms[user]
        for slot in range(signals.waveform.shape[1]):
            miss = qos_residual(signals.received[link, slot], model, problem.radii[user], MARGIN * step_rad * user_rms)
            signals.received_gradient[link, slot] = miss * (-1 / user_rms**2)
        back_to_design(problem, signals, link, True)
    phase_gradients(problem, signals, context.variables, work.slopes)
    out = work.directions[QOS_SLOPE]
    write_slopes(work.slopes[1, :first], 2 / step_rad, out[:first])
    write_slopes(work.slopes[1, first:], 2 / (surface_size * step_rad), out[first:])


@inner_kernel
def _write_table(work: PriceWork, first_controlled: int, waveform_phases: int, count: int, out: np.ndarray) -> None:
    """Write the controlled phases' columns, giving each phase its group's states."""
    for row in range(DIRECTIONS):
        source, target = work.directions[row, first_controlled:], out[row * count :]
        for i in range(count):
            target[i] = source[i]
    samples = work.states.shape[1] - 1
    for state in range(STATES):
        source, at = work.states[state], (DIRECTIONS + state) * count
        for start in range(0, waveform_phases - first_controlled, samples):
            target = out[at + start :]
            for slot in range(samples):
                target[slot] = source[slot]
        target, value = out[at + waveform_phases - first_controlled : at + count], source[samples]
        for i in range(len(target)):
            target[i] = value


@kernel
def write_prices(
    problem: ProblemArrays, signals: Signals, context: StepContext, work: PriceWork, out: np.ndarray
) -> None:
    """Write the table. The memory holds the prices that this step began with, then those that it leaves."""
    samples, half = signals.waveform.shape[1], len(context.memory) // 2
    if context.moved:
        for i in range(half):
            context.memory[i] = context.memory[half + i]
    ledger = context.memory.reshape(2, 2, len(signals.user_rms), samples)
    levels = hardware_levels(problem.model[0])

    radar_size = _radar_directions(problem, signals, context, levels, work)
    for slot in range(samples):
        price_slot(problem, signals, slot, context.time, context.step_rad, ledger, work)
        common_turn(problem, signals, context.step_rad, slot, work)
    priced_size = _priced_surface(problem, signals, context, levels, ledger[1], work)
    work.states[USERS_PULL, samples] = squash(2 * np.log(priced_size / radar_size))
    _qos_slopes(problem, signals, context, priced_size, work)
    for i in range(len(context.action)):
        work.directions[LAST_ACTION, context.first_controlled + i] = clipped(context.action[i])
    fill_states(problem, signals, context, work)
    _write_table(work, context.first_controlled, signals.waveform.size, len(context.action), out)


PRICES = Observation(
    lambda _, actions: PRICE_ROWS.rows * actions,
    new_price_work,
    write_prices,
    lambda sized: 4 * sized.users * sized.samples,
    PRICE_ROWS,
)
