"""The users' prices, and the turns of a slot's phases that they imply.

A symbol's price is its multiplier in the augmented Lagrangian (ML/2)·log SINR − Σ (ρ/2)·|excess(symbol + price/ρ)|²,
with distances as shares of the user's reach. Prices come as (2, K, L): real parts, then imaginary ones.
"""

import numpy as np

from risdfrc.envs.features import squash
from risdfrc.envs.observations.price_table import COMMON_TURN, PRICE, PRICED_SLOPE, PRICED_TURN, PriceWork
from risdfrc.envs.observations.steering import clipped
from risdfrc.kernels.cholesky import solve_shifted
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import back_to_design
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, power
from risdfrc.kernels.qos import excess, separation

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
def priced_users(problem: Problem, signals: Signals) -> int:
    """Return how many users have a QoS to meet."""
    return 0 if problem.model[0].qos == NO_QOS else len(signals.reach)


@inner_kernel
def _expand(
    problem: Problem, signals: Signals, prices: np.ndarray, slot: int, weight: float, step_rad: float, work: PriceWork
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
            levers[user, m] = sent * complex(0.0, 1 / signals.reach[user])
            radial -= prices[0, user, slot] * levers[user, m].imag - prices[1, user, slot] * levers[user, m].real
        work.turns[m] = work.slopes[1, m * samples + slot]
        for j in range(m):
            curvature[m, j] = 0.0
        curvature[m, m] = abs(radial)
    for user in range(users):
        reach, price = signals.reach[user], complex(prices[0, user, slot], prices[1, user, slot])
        point = signals.received[model.echoes + user, slot] + reach / weight * price
        distance, normal, corner = separation(point, model, problem.radii[user], MARGIN * step_rad * reach)
        near = weight * _NEAR_CURVATURE / (1 + (min(distance, 0.0) / (reach * _NEARNESS * step_rad)) ** 2)
        across = near + (weight if distance > 0 else 0.0)
        along = across if corner else near
        for m in range(antennas):
            lever = normal.conjugate() * levers[user, m]
            work.turns[m] -= weight * max(distance, 0.0) / reach * lever.real
            stiff = normal * complex(across * lever.real, along * lever.imag)
            for j in range(m + 1):
                curvature[m, j] += stiff.real * levers[user, j].real + stiff.imag * levers[user, j].imag


@inner_kernel
def price_slot(
    problem: Problem, signals: Signals, slot: int, time: float, step_rad: float, ledger: np.ndarray, work: PriceWork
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
        reach, price = signals.reach[user], complex(prices[0, user, slot], prices[1, user, slot])
        shift = price * (1 / weight)
        for m in range(len(turns)):
            shift += work.levers[user, m] * turns[m]
        point = signals.received[model.echoes + user, slot] + reach * shift
        implied = weight / reach * excess(point, model, problem.radii[user], MARGIN * step_rad * reach)
        price += _PRICE_RATE * (implied - price)
        price *= _PRICE_LIMIT / max(np.sqrt(power(price)), _PRICE_LIMIT)
        after[0, user, slot], after[1, user, slot] = price.real, price.imag


@inner_kernel
def add_price_gradient(problem: Problem, signals: Signals, prices: np.ndarray) -> None:
    """Add to the design's gradients what the symbols are worth at these prices."""
    for user in range(priced_users(problem, signals)):
        link, scale = problem.model[0].echoes + user, -1 / signals.reach[user]
        for slot in range(prices.shape[2]):
            signals.received_gradient[link, slot] = scale * complex(prices[0, user, slot], prices[1, user, slot])
        back_to_design(problem, signals, link, True)


@inner_kernel
def common_turn(problem: Problem, signals: Signals, step_rad: float, slot: int, work: PriceWork) -> None:
    """Write which of a few common turns of a slot leaves its symbols nearest to their sets."""
    model = problem.model[0]
    antennas, samples = signals.waveform.shape
    spacing = 2 * np.pi / _COMMON_TURNS
    best, least, turn = 0, np.inf, 1 + 0j
    for index in range(_COMMON_TURNS):
        miss = 0.0
        for user in range(priced_users(problem, signals)):
            point = turn * signals.received[model.echoes + user, slot]
            miss += (max(separation(point, model, problem.radii[user], 0.0)[0], 0.0) / signals.reach[user]) ** 2
        if miss < least:
            best, least = index, miss
        if least == 0:
            break
        turn *= complex(np.cos(spacing), np.sin(spacing))
    if best > _COMMON_TURNS // 2:
        best -= _COMMON_TURNS
    for m in range(antennas):
        work.directions[COMMON_TURN, m * samples + slot] = clipped(best * spacing / step_rad)
