"""The ``prices`` observation: directions that weigh the radar against the users, whose prices it remembers."""

import numpy as np

from risdfrc.envs.features import TINY, rough_angle, squash
from risdfrc.envs.observations import price_table as rows
from risdfrc.envs.observations.contract import Moment, Observation
from risdfrc.envs.observations.price_states import fill_states
from risdfrc.envs.observations.price_table import PRICE_ROWS, PriceWork, new_price_work
from risdfrc.envs.observations.slot_prices import MARGIN, add_price_gradient, common_turn, price_slot, priced_users
from risdfrc.envs.observations.steering import best_turns, clipped, gradient_size, hardware_levels, write_slopes
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import back_to_design, clear_gradients
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.qos import excess
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.kernels.surface import phase_gradients


@inner_kernel
def _radar_directions(problem: Problem, signals: Signals, moment: Moment, levels: np.ndarray, work: PriceWork) -> float:
    """Set the gradients to those of (ML/2)·log SINR, write its directions, and return its size on the surface."""
    first, step_rad, slopes, table = signals.waveform.size, moment.step_rad, work.slopes, work.directions
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, first / 2 / moment.sinr, True)
    phase_gradients(problem, signals, moment.phases, slopes)
    for i in range(first):
        table[rows.RADAR_TURN, i] = clipped(np.pi * rough_angle(slopes[0, i] + TINY, slopes[1, i]) / step_rad)
    best_turns(signals, levels, moment.phases[first:], step_rad, table[rows.RADAR_TURN, first:])
    size = gradient_size(slopes, first)
    write_slopes(slopes[1, :first], 1 / step_rad, table[rows.RADAR_SLOPE, :first])
    write_slopes(slopes[1, first:], 1 / (size * step_rad), table[rows.RADAR_SLOPE, first:])
    work.states[rows.SURFACE_SHARE, -1] = squash(size * signals.reflection.shape[1] / first)
    return size


@inner_kernel
def _priced_surface(
    problem: Problem, signals: Signals, moment: Moment, levels: np.ndarray, prices: np.ndarray, work: PriceWork
) -> float:
    """Add the priced symbols to the radar's gradients, write the surface's directions, and return the sum's size."""
    first, step_rad, slopes, table = signals.waveform.size, moment.step_rad, work.slopes, work.directions
    add_price_gradient(problem, signals, prices)
    phase_gradients(problem, signals, moment.phases, slopes)
    best_turns(signals, levels, moment.phases[first:], step_rad, table[rows.PRICED_TURN, first:])
    size, total = gradient_size(slopes, first), 0.0
    write_slopes(slopes[1, first:], 1 / (size * step_rad), table[rows.PRICED_SLOPE, first:])
    for i in range(first, len(moment.phases)):
        total += slopes[1, i]
    for i in range(first, len(moment.phases)):
        table[rows.COMMON_TURN, i] = squash(total / (signals.reflection.shape[1] * size * step_rad))
    return size


@inner_kernel
def _qos_slopes(problem: Problem, signals: Signals, moment: Moment, surface_size: float, work: PriceWork) -> None:
    """Write the descent of the symbols' squared distances to their sets, with no prices."""
    model, first, step_rad = problem.model[0], signals.waveform.size, moment.step_rad
    clear_gradients(signals)
    for user in range(priced_users(problem, signals)):
        link, reach = model.echoes + user, signals.reach[user]
        for slot in range(signals.waveform.shape[1]):
            miss = excess(signals.received[link, slot], model, problem.radii[user], MARGIN * step_rad * reach)
            signals.received_gradient[link, slot] = miss * (-1 / reach**2)
        back_to_design(problem, signals, link, True)
    phase_gradients(problem, signals, moment.phases, work.slopes)
    out = work.directions[rows.QOS_SLOPE]
    write_slopes(work.slopes[1, :first], 2 / step_rad, out[:first])
    write_slopes(work.slopes[1, first:], 2 / (surface_size * step_rad), out[first:])


@inner_kernel
def _write_table(work: PriceWork, first_phase: int, waveform_phases: int, count: int, out: np.ndarray) -> None:
    """Write the controlled phases' columns, giving each phase its group's states."""
    for row in range(rows.DIRECTIONS):
        source, target = work.directions[row, first_phase:], out[row * count :]
        for i in range(count):
            target[i] = source[i]
    samples = work.states.shape[1] - 1
    for state in range(rows.STATES):
        source, at = work.states[state], (rows.DIRECTIONS + state) * count
        for start in range(0, waveform_phases - first_phase, samples):
            target = out[at + start :]
            for slot in range(samples):
                target[slot] = source[slot]
        target, value = out[at + waveform_phases - first_phase : at + count], source[samples]
        for i in range(len(target)):
            target[i] = value


@kernel
def write_prices(problem: Problem, signals: Signals, moment: Moment, work: PriceWork, out: np.ndarray) -> None:
    """Write the table. The memory holds the prices that this step began with, then those that it leaves."""
    samples, half = signals.waveform.shape[1], len(moment.memory) // 2
    if moment.moved:
        for i in range(half):
            moment.memory[i] = moment.memory[half + i]
    ledger = moment.memory.reshape(2, 2, len(signals.reach), samples)
    levels = hardware_levels(problem.model[0])

    radar_size = _radar_directions(problem, signals, moment, levels, work)
    for slot in range(samples):
        price_slot(problem, signals, slot, moment.time, moment.step_rad, ledger, work)
        common_turn(problem, signals, moment.step_rad, slot, work)
    priced_size = _priced_surface(problem, signals, moment, levels, ledger[1], work)
    work.states[rows.USERS_PULL, samples] = squash(2 * np.log(priced_size / radar_size))
    _qos_slopes(problem, signals, moment, priced_size, work)
    for i in range(len(moment.action)):
        work.directions[rows.LAST_ACTION, moment.first_phase + i] = clipped(moment.action[i])
    fill_states(problem, signals, moment, work)
    _write_table(work, moment.first_phase, signals.waveform.size, len(moment.action), out)


PRICES = Observation(
    lambda _, actions: PRICE_ROWS.rows * actions,
    new_price_work,
    write_prices,
    lambda sized: 4 * sized.users * sized.samples,
)
