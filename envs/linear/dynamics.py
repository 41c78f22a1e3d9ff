"""How an action moves a linear precoder and the surface, and what the result scores.

The state holds W's 2MS real numbers at a root mean square of one, where a pulse has its ML phases.
"""

from typing import Any

import numpy as np

from risdfrc.envs.dynamics import PENALTY, SINR_DB, VIOLATED_SYMBOLS, Dynamics, step_rad
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import update_links
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.radar import decibels
from risdfrc.kernels.surface import set_surface
from risdfrc.linear.gradients import read_precoder, set_precoder
from risdfrc.linear.users import NEED_TOLERANCE, shortfall
from risdfrc.optimal.linear.precoder import precode


@inner_kernel
def _move(numbers: np.ndarray, action: np.ndarray, step: int, rules: Any) -> None:
    kept, scale = (0.0, np.pi) if rules.absolute else (1.0, step_rad(step, rules.episode_steps, rules.tracking))
    for i in range(len(action)):
        numbers[i] = kept * numbers[i] + scale * min(max(action[i], -1.0), 1.0)


@inner_kernel
def _build_surface(problem: Problem, signals: Signals, phases: np.ndarray) -> None:
    for n in range(len(phases)):
        phases[n] -= 2 * np.pi * np.rint(phases[n] / (2 * np.pi))
    set_surface(problem, signals, phases)
    update_links(problem, signals)


@inner_kernel
def _take_precoder(signals: Signals, numbers: np.ndarray) -> None:
    count = 2 * signals.waveform.size
    scale = np.sqrt(count) / set_precoder(signals, numbers)
    # Observing a state twice must not change its last bits.
    if abs(scale - 1) > 1e-12:
        for i in range(count):
            numbers[i] *= scale
        set_precoder(signals, numbers)


@inner_kernel
def _build_from_numbers(problem: Problem, signals: Signals, numbers: np.ndarray) -> None:
    _build_surface(problem, signals, numbers[2 * signals.waveform.size :])
    _take_precoder(signals, numbers)


@kernel
def _build_precoded(problem: Problem, signals: Signals, numbers: np.ndarray) -> None:
    _build_surface(problem, signals, numbers[2 * signals.waveform.size :])
    precode(problem, signals)
    read_precoder(signals.waveform, numbers)
    _take_precoder(signals, numbers)


@inner_kernel
def _score(problem: Problem, signals: Signals, sinr: float, penalty_weight: float, scores: np.ndarray) -> None:
    short, missing = shortfall(problem, signals, NEED_TOLERANCE)
    scores[SINR_DB] = decibels(sinr)
    scores[PENALTY] = penalty_weight * (short / len(signals.reach) + missing)
    scores[VIOLATED_SYMBOLS] = short


BY_NUMBERS = Dynamics(_move, _build_from_numbers, _score)
ZERO_FORCED = Dynamics(_move, _build_precoded, _score)
