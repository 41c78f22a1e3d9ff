"""The users' prices, and the move of the precoder that they imply.

The prices are the multipliers of the direct solver's Lagrangian. They take one dual step for each step of an episode.
The memory holds two ledgers, from before and after that step: K·S complex prices, then the logs of K shares of a rate.
"""

import numpy as np

from risdfrc.envs.linear.table import Work
from risdfrc.envs.observations.contract import Moment
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, power
from risdfrc.linear.users import NEED_TOLERANCE, RATE, TINY, bits, own_turn, shortfall, sinr_for
from risdfrc.optimal.linear.lagrangian import Lagrangian, objective, price_per_bit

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
def _set_targets(problem: Problem, log_shares: np.ndarray, margin: float, targets: np.ndarray) -> None:
    """Set the SINRs to aim for, ``margin`` bit/s/Hz for each user above the need."""
    if problem.model[0].qos != RATE:
        for user in range(len(targets)):
            targets[user] = sinr_for(bits(problem.radii[user]) + margin)
        return
    total = 0.0
    for user in range(len(targets)):
        targets[user] = np.exp(log_shares[user])
        total += targets[user]
    for user in range(len(targets)):
        targets[user] = sinr_for((problem.radii[0] + margin * len(targets)) * targets[user] / total)


@inner_kernel
def _shift_shares(terms: Lagrangian, before: np.ndarray, after: np.ndarray, rate: float) -> None:
    """Move the sum rate toward the users for whom a bit costs less than the mean."""
    total = TINY
    for user in range(len(before)):
        total += price_per_bit(terms, user)
    for user in range(len(before)):
        excess = min(price_per_bit(terms, user) * len(before) / total - 1, 2.0)
        after[user] = min(max(before[user] - rate * excess, -20.0), 20.0)


@inner_kernel
def update_prices(problem: Problem, signals: Signals, moment: Moment, terms: Lagrangian) -> float:
    """Take the dual step and set the users' ``received_gradient`` to the ascent after it; return the prices' norm."""
    (users, streams), half = terms.multipliers.shape, len(moment.memory) // 2
    before, after, weight = moment.memory[:half], moment.memory[half:], weight_at(moment.time)
    if moment.moved:
        for i in range(half):
            before[i] = after[i]
    prices, excesses = terms.multipliers.reshape(users * streams), terms.excesses
    for i in range(len(prices)):
        prices[i] = complex(before[2 * i], before[2 * i + 1])
    _set_targets(problem, before[-users:], _MARGIN * moment.step_rad, terms.targets)
    objective(problem, signals, terms, weight)
    total = 0.0
    for user in range(users):
        reach, turn = signals.reach[user], own_turn(signals, user)
        for stream in range(streams):
            old, at = terms.multipliers[user, stream], 2 * (user * streams + stream)
            implied = 0j if problem.model[0].qos == NO_QOS else weight / reach * excesses[user, stream]
            new = old + _PRICE_RATE * (implied - old)
            if power(new) > _PRICE_LIMIT**2:
                new *= _PRICE_LIMIT / np.sqrt(power(new))
            after[at], after[at + 1] = new.real, new.imag
            force = (implied + new - old) * (-1 / reach)
            signals.received_gradient[len(signals.mix) + user, stream] = force * (turn if stream == user else 1.0)
            total += power(new)
    if problem.model[0].qos == RATE:
        _shift_shares(terms, before[-users:], after[-users:], _SHARE_RATE * np.sqrt(moment.step_rad))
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
def price_as_forced(problem: Problem, signals: Signals, work: Work) -> float:
    """Price what the users receive at what it costs the radar to hold it by zero forcing; return the prices' norm.

    ``work`` holds the slopes of log SINR. The users' ``received_gradient`` is set to the ascent.
    """
    echoes, (antennas, streams), slopes, total = len(signals.mix), signals.waveform.shape, work.terms.slopes[1], 0.0
    power_price = min(max(_power_price(signals, work), 0.0), _POWER_PRICE_LIMIT)
    if shortfall(problem, signals, NEED_TOLERANCE)[0]:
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
            total += power(price) * signals.reach[user] ** 2
    return np.sqrt(total)
