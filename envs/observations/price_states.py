"""The states of the ``prices`` observation: how each slot, and the surface, is faring."""

import numpy as np

from risdfrc.envs.features import TINY, squash
from risdfrc.envs.observations import price_table as rows
from risdfrc.envs.observations.contract import Moment
from risdfrc.envs.observations.price_table import PriceWork
from risdfrc.envs.observations.slot_features import best_beam_power
from risdfrc.envs.observations.slot_prices import priced_users
from risdfrc.envs.observations.steering import mean_product
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import CI, Problem, Signals, power
from risdfrc.kernels.qos import QOS_TOLERANCE, separation

VIOLATION_SCALE = 0.04
"""The norm of a slot's distances to its sets, in shares of the users' reach, at which ``violation`` is one half."""


@inner_kernel
def _slot_states(problem: Problem, signals: Signals, states: np.ndarray) -> None:
    """Fill the states that say how each slot serves the target and the users; the surface gets their means."""
    model, samples, best_beam = problem.model[0], signals.waveform.shape[1], best_beam_power(problem, signals)
    for slot in range(samples):
        violated, violation = 0.0, 0.0
        for user in range(priced_users(problem, signals)):
            distance = separation(signals.received[model.echoes + user, slot], model, problem.radii[user], 0.0)[0]
            violated += distance > QOS_TOLERANCE
            violation += (max(distance, 0.0) / signals.reach[user]) ** 2
        states[rows.BEAM_GAIN, slot] = min(power(signals.received[0, slot]) / best_beam, 1.0)
        states[rows.VIOLATION, slot] = squash(np.sqrt(violation) / VIOLATION_SCALE)
        states[rows.VIOLATED, slot] = violated / len(signals.reach)
    for state in range(rows.PRICE + 1):
        total = 0.0
        for slot in range(samples):
            total += states[state, slot]
        states[state, samples] = total / samples


@inner_kernel
def _movement_states(work: PriceWork, group: int, first: int, last: int, stride: int) -> None:
    table, turn, action, common = work.directions, rows.PRICED_TURN, rows.LAST_ACTION, rows.COMMON_TURN
    turn_size = np.sqrt(mean_product(table, turn, turn, first, last, stride))
    last_size = np.sqrt(mean_product(table, action, action, first, last, stride))
    agreement = mean_product(table, turn, action, first, last, stride) / (turn_size * last_size + 1e-6)
    work.states[rows.TURN_SIZE, group], work.states[rows.LAST_SIZE, group] = turn_size, last_size
    work.states[rows.AGREEMENT, group] = agreement
    work.states[rows.COMMON_SIZE, group] = np.sqrt(mean_product(table, common, common, first, last, stride))


@inner_kernel
def _shadow(problem: Problem, signals: Signals) -> float:
    """Return the power of the users' paths through the surface, over that plus their direct paths'."""
    direct, reflected = TINY, 0.0
    for link in range(problem.model[0].echoes, len(signals.rows)):
        for m in range(signals.rows.shape[1]):
            direct += power(problem.direct_rows[link, m])
            reflected += power(signals.rows[link, m] - problem.direct_rows[link, m])
    return reflected / (direct + reflected)


@inner_kernel
def fill_states(problem: Problem, signals: Signals, moment: Moment, work: PriceWork) -> None:
    """Fill the states, given the directions, the slots' prices, and the surface's share and pull in its column."""
    model, states = problem.model[0], work.states
    antennas, samples = signals.waveform.shape
    _slot_states(problem, signals, states)
    top_price = 0.0
    for slot in range(samples):
        _movement_states(work, slot, slot, antennas * samples, samples)
        top_price = max(top_price, states[rows.PRICE, slot])
    _movement_states(work, samples, antennas * samples, len(moment.phases), 1)

    without_clutter = (signals.overlaps[0, 0, 0] * signals.overlaps[1, 0, 0]).real
    shadow, thinness = _shadow(problem, signals), 1 - squash(10 * problem.radii[0] / signals.reach[0])
    if model.qos == CI:
        thinness = model.cos_half_sector**2 / 2
    for group in range(samples + 1):
        states[rows.MEAN_BEAM_GAIN, group] = states[rows.BEAM_GAIN, samples]
        states[rows.MEAN_VIOLATION, group] = states[rows.VIOLATION, samples]
        states[rows.TOP_PRICE, group] = top_price
        states[rows.SURFACE_SHARE, group] = states[rows.SURFACE_SHARE, samples]
        states[rows.USERS_PULL, group] = states[rows.USERS_PULL, samples]
        states[rows.CLUTTER_LOSS, group] = max(1 - moment.sinr / (without_clutter + TINY), 0.0)
        states[rows.CROWDING, group] = min(priced_users(problem, signals) / antennas, 1.0)
        states[rows.SHADOW, group] = shadow
        states[rows.THIN_SETS, group] = thinness
        states[rows.COARSENESS, group] = 2 / model.phase_levels if model.phase_levels else 0.0
        states[rows.AMPLITUDE_LOSS, group] = 1 - model.min_amplitude
        states[rows.IS_RIS, group] = group == samples
        states[rows.TIME, group] = moment.time
