"""The ``motion`` observation: where the surface should turn for this pulse, and for the next if the target moves on."""

import numpy as np

from risdfrc.envs.observations.directions import (
    TINY,
    DirectionTable,
    best_turns,
    clipped,
    gradient_size,
    hardware_levels,
    mean_product,
    squash,
    write_slopes,
)
from risdfrc.envs.observations.prices import PriceWork, add_price_gradient, new_price_work, price_slot
from risdfrc.envs.step import Observation, StepContext
from risdfrc.kernels.arrays import ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.kernels.surface import phase_gradients

_DIRECTION_NAMES = ("priced_ahead", "turn_ahead", "turn", "slope_ahead", "users_slope", "common_slope", "last_action")
_STATE_NAMES = ("turn_size", "last_size", "agreement", "users_size", "speed", "surface_share")
MOTION_ROWS = DirectionTable(_DIRECTION_NAMES + _STATE_NAMES, _DIRECTION_NAMES)
_DIRECTIONS = len(MOTION_ROWS.directions)
_PRICED_AHEAD, _TURN_AHEAD, _TURN, _SLOPE_AHEAD, _USERS_SLOPE, _COMMON_SLOPE, _LAST_ACTION = range(_DIRECTIONS)
# Each pulse has new symbols, so its prices start from zero, as stiff and as fine as this late in a ``prices`` episode.
_PRICING_TIME, _PRICING_STEP_RAD = 0.8, 0.1


@inner_kernel
def _carried_on(now: complex, before: complex) -> complex:
    """Return a channel's entry after it has turned once more as it did from ``before``; unturned if that is zero."""
    turn = now * before.conjugate()
    size = np.sqrt(power(turn))
    return now * turn * (1 / size) if size > TINY else now


@kernel
def _forecast(problem: ProblemArrays, context: StepContext) -> ProblemArrays:
    """Return the problem with the target one pulse on. The memory holds its last rows, then its current ones."""
    antennas, elements = problem.bs_to_ris.shape[1:]
    rows = context.memory.reshape(2, 2, elements + antennas)
    direct_rows, ris_rows = problem.direct_rows.copy(), problem.ris_rows.copy()
    for i in range(elements + antennas):
        if context.moved:
            rows[0, 0, i], rows[0, 1, i] = rows[1, 0, i], rows[1, 1, i]
        now = complex(ris_rows[0, 0, i], ris_rows[1, 0, i]) if i < elements else direct_rows[0, i - elements]
        rows[1, 0, i], rows[1, 1, i] = now.real, now.imag
        ahead = _carried_on(now, complex(rows[0, 0, i], rows[0, 1, i]))
        if i < elements:
            ris_rows[0, 0, i], ris_rows[1, 0, i] = ahead.real, ahead.imag
        else:
            direct_rows[0, i - elements] = ahead
    return ProblemArrays(
        problem.bs_to_ris,
        ris_rows,
        direct_rows,
        problem.weights,
        problem.delays,
        problem.radii,
        problem.sinr_targets,
        problem.model,
    )


@inner_kernel
def _set_radar_gradient(problem: ProblemArrays, signals: Signals, context: StepContext, slopes: np.ndarray) -> None:
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, signals.waveform.size / 2 / context.sinr, True)
    phase_gradients(problem, signals, context.variables, slopes)


@inner_kernel
def _speed(problem: ProblemArrays, forecast: ProblemArrays) -> float:
    """Return how far the target's RIS row moves in a pulse, relative to its size."""
    moved, size = 0.0, TINY
    for part in range(2):
        for n in range(problem.ris_rows.shape[2]):
            moved += (forecast.ris_rows[part, 0, n] - problem.ris_rows[part, 0, n]) ** 2
            size += problem.ris_rows[part, 0, n] ** 2
    return np.sqrt(moved / size)


@inner_kernel
def _write_states(table: np.ndarray, speed: float, surface_share: float) -> None:
    elements = table.shape[1]
    turn_size = np.sqrt(mean_product(table, _PRICED_AHEAD, _PRICED_AHEAD, 0, elements, 1))
    last_size = np.sqrt(mean_product(table, _LAST_ACTION, _LAST_ACTION, 0, elements, 1))
    agreement = mean_product(table, _PRICED_AHEAD, _LAST_ACTION, 0, elements, 1) / (turn_size * last_size + 1e-6)
    users_size = np.sqrt(mean_product(table, _USERS_SLOPE, _USERS_SLOPE, 0, elements, 1))
    states = (turn_size, last_size, agreement, users_size, squash(2 * speed), squash(surface_share))
    for state in range(len(states)):
        for n in range(elements):
            table[_DIRECTIONS + state, n] = states[state]


@kernel
def write_motion(
    problem: ProblemArrays, signals: Signals, context: StepContext, work: PriceWork, out: np.ndarray
) -> None:
    """Write the table, which has columns for the surface alone.

    The gradient ahead takes the forecast's channels, but this pulse's echoes: the surface is meant to keep those.
    """
    first, elements, samples = signals.waveform.size, signals.reflection.shape[1], signals.waveform.shape[1]
    table, phases, slopes = out.reshape(-1, elements), context.variables[first:], work.slopes
    levels, ledger = hardware_levels(problem.model[0]), np.zeros((2, 2, len(signals.user_rms), samples))
    _set_radar_gradient(problem, signals, context, slopes)
    best_turns(signals, levels, phases, context.step_rad, table[_TURN])
    for slot in range(samples):
        price_slot(problem, signals, slot, _PRICING_TIME, _PRICING_STEP_RAD, ledger, work)

    forecast = _forecast(problem, context)
    _set_radar_gradient(forecast, signals, context, slopes)
    best_turns(signals, levels, phases, context.step_rad, table[_TURN_AHEAD])
    size = gradient_size(slopes, first)
    scale, radar_slopes, total = 1 / (size * context.step_rad), slopes[1, first:].copy(), 0.0
    write_slopes(radar_slopes, scale, table[_SLOPE_AHEAD])

    add_price_gradient(forecast, signals, ledger[1])
    phase_gradients(forecast, signals, context.variables, slopes)
    best_turns(signals, levels, phases, context.step_rad, table[_PRICED_AHEAD])
    for n in range(elements):
        total += slopes[1, first + n]
    for n in range(elements):
        table[_USERS_SLOPE, n] = squash(scale * (slopes[1, first + n] - radar_slopes[n]))
        table[_COMMON_SLOPE, n] = squash(scale * total / elements)
        table[_LAST_ACTION, n] = clipped(context.action[n])
    _write_states(table, _speed(problem, forecast), size * elements / first)


MOTION = Observation(
    lambda _, actions: MOTION_ROWS.rows * actions,
    new_price_work,
    write_motion,
    lambda sized: 4 * (sized.ris_elements + sized.antennas),
    MOTION_ROWS,
)
