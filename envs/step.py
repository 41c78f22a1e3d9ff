"""The compiled step that the single and the vector environment share."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.arrays import ProblemArrays, Signals, new_signals, problem_at
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.linear_qos import TARGET_TOLERANCE, read_precoder, set_precoder, shortfall
from risdfrc.kernels.links import propagate, transmit, update_links
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import read_waveform_phases, set_reflection, set_waveform
from risdfrc.kernels.symbol_qos import violations
from risdfrc.optimal.precoders import precode, zero_force
from risdfrc.scenario import Scenario

if TYPE_CHECKING:
    from risdfrc.envs.observations.directions import DirectionTable


class StepContext(NamedTuple):
    """One environment's state, beside its known problem and its propagated signals."""

    variables: np.ndarray
    """(ML + N,)."""
    action: np.ndarray
    """The last one, not yet clipped; zero at an episode's start."""
    memory: np.ndarray
    """The observation's own; zero at an episode's start."""
    first_controlled: int
    """Where the phases under the agent's control begin."""
    sinr: float
    step: int
    """The steps taken."""
    step_rad: float
    """The size of the next one."""
    time: float
    """The share of the episode that has passed; 0 in tracking."""
    moved: bool
    """False at a reset, and when a state is observed a second time, which must leave ``memory`` as it is."""


def _no_memory(_sized: Scenario | Instance) -> int:
    return 0


class Observation(NamedTuple):
    """One value of an environment's argument ``observation``."""

    size: Callable[[Scenario | Instance, int], int]
    """Its length, from the sizes and the length of an action."""
    new_work: Callable[..., object]
    """A kernel ``(signals)`` that returns room to work in, which the environments of a batch use in turn."""
    write: Callable[..., None]
    """A kernel ``(known problem, signals, moment, work, out)``. It may use up the signals' gradients, and no more."""
    memory_size: Callable[[Scenario | Instance], int] = _no_memory
    """The length of ``StepContext.memory``."""
    table: "DirectionTable | None" = None
    """Its rows, if it has a column for each controlled variable."""


_FIRST_STEP_RAD = np.pi / 2
_LAST_STEP_SHARE = 0.03
SINR_DB, PENALTY, VIOLATED_SYMBOLS = range(3)


class Rules(NamedTuple):
    """The environment's arguments, as the kernel takes them."""

    first_controlled: int
    """Where the phases under the agent's control begin among the ML + N."""
    absolute: bool
    tracking: bool
    episode_steps: int
    penalty_weight: float


class State(NamedTuple):
    """What changes during the episodes; the first axis is the environment."""

    variables: np.ndarray
    """(B, ML + N), in [−π, π]: the waveform antenna after antenna, then the surface."""
    steps: np.ndarray
    """(B,): the steps taken."""
    exact: np.ndarray
    """(B,): whether the known problem is the true one."""
    scores: np.ndarray
    """(B, 3): SINR in dB, penalty, violated symbols."""
    memory: np.ndarray
    """(B, any): what the observation keeps from step to step; zero at an episode's start."""


class Dynamics(NamedTuple):
    """The kernels that make a control mode."""

    move: Callable[..., None]
    """``(controlled phases, action, step, rules)`` applies an action."""
    build: Callable[..., None]
    """``(problem, signals, phases)`` sets the design and its links."""
    score: Callable[..., None]
    """``(problem, signals, sinr, penalty weight, scores)`` fills an environment's scores."""


@inner_kernel
def step_rad(step: int, episode_steps: int, tracking: bool) -> float:
    """Return the size of a step, counted from 0: it falls geometrically from π/2 to 3% of it, except in tracking."""
    return _FIRST_STEP_RAD * (1.0 if tracking else _LAST_STEP_SHARE ** (step / max(episode_steps - 1, 1)))


@inner_kernel
def has_nan(actions: np.ndarray) -> bool:
    """Return whether any number is NaN, in a tenth of the time that NumPy takes to say so of one action."""
    found = False
    for value in actions.reshape(actions.size):
        found |= np.isnan(value)
    return found


@inner_kernel
def _move(phases: np.ndarray, action: np.ndarray, step: int, rules: Any) -> None:
    kept, scale = (0.0, np.pi) if rules.absolute else (1.0, step_rad(step, rules.episode_steps, rules.tracking))
    for i in range(len(action)):
        phase = kept * phases[i] + scale * min(max(action[i], -1.0), 1.0)
        phases[i] = phase - 2 * np.pi * np.rint(phase / (2 * np.pi))


@inner_kernel
def _score(problem: ProblemArrays, signals: Signals, sinr: float, penalty_weight: float, scores: np.ndarray) -> None:
    violated, violation = violations(problem, signals)
    scores[SINR_DB] = decibels(sinr)
    scores[PENALTY] = penalty_weight * (violated / (len(signals.user_rms) * signals.waveform.shape[1]) + violation)
    scores[VIOLATED_SYMBOLS] = violated


@inner_kernel
def _build_from_phases(problem: ProblemArrays, signals: Signals, phases: np.ndarray) -> None:
    set_reflection(problem, signals, phases[signals.waveform.size :])
    update_links(problem, signals)
    set_waveform(signals, phases)


@kernel
def _build_precoded(problem: ProblemArrays, signals: Signals, phases: np.ndarray) -> None:
    set_reflection(problem, signals, phases[signals.waveform.size :])
    update_links(problem, signals)
    precode(problem, signals)
    read_waveform_phases(signals, phases)


BY_PHASES = Dynamics(_move, _build_from_phases, _score)
PRECODED = Dynamics(_move, _build_precoded, _score)


@cache
def step_kernel(dynamics: Dynamics, observation: Observation) -> Callable[..., None]:
    """Return the step of one control mode and one observation, which compiles nothing of the others."""
    move, build, score = dynamics
    new_work, write = observation.new_work, observation.write

    @kernel
    def advance(
        known: ProblemArrays,
        truth: ProblemArrays,
        state: State,
        rules: Rules,
        envs: np.ndarray,
        actions: np.ndarray,
        moving: bool,
        observations: np.ndarray,
    ) -> None:
        """Apply the actions of the environments ``envs`` if ``moving``, then observe and score them.

        Everything up to the observation reads ``known`` alone; only the scores read ``truth``. A tracking environment
        has one row of each for every pulse.
        """
        signals = new_signals(problem_at(known, 0))
        work = new_work(signals)
        for env in envs:
            phases = state.variables[env]
            if moving:
                move(phases[rules.first_controlled :], actions[env], state.steps[env], rules)
                state.steps[env] += 1
            step = state.steps[env]
            row = env * (rules.episode_steps + 1) + step if rules.tracking else env
            problem = problem_at(known, row)

            build(problem, signals, phases)
            transmit(problem, signals)
            sinr = radar_sinr(signals)

            time = 0.0 if rules.tracking else step / rules.episode_steps
            size = step_rad(step, rules.episode_steps, rules.tracking)
            context = StepContext(
                phases, actions[env], state.memory[env], rules.first_controlled, sinr, step, size, time, moving
            )
            write(problem, signals, context, work, observations[env])

            if not state.exact[env]:
                problem = problem_at(truth, row)
                propagate(problem, signals)
                sinr = radar_sinr(signals)
            score(problem, signals, sinr, rules.penalty_weight, state.scores[env])

    return advance


# How an action moves a linear precoder and the surface, and what the result scores.
#
# The state holds W's 2MS real numbers at a root mean square of one, where a pulse has its ML phases.


@inner_kernel
def _move_precoder(numbers: np.ndarray, action: np.ndarray, step: int, rules: Any) -> None:
    kept, scale = (0.0, np.pi) if rules.absolute else (1.0, step_rad(step, rules.episode_steps, rules.tracking))
    for i in range(len(action)):
        numbers[i] = kept * numbers[i] + scale * min(max(action[i], -1.0), 1.0)


@inner_kernel
def _build_surface(problem: ProblemArrays, signals: Signals, phases: np.ndarray) -> None:
    for n in range(len(phases)):
        phases[n] -= 2 * np.pi * np.rint(phases[n] / (2 * np.pi))
    set_reflection(problem, signals, phases)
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
def _build_from_numbers(problem: ProblemArrays, signals: Signals, numbers: np.ndarray) -> None:
    _build_surface(problem, signals, numbers[2 * signals.waveform.size :])
    _take_precoder(signals, numbers)


@kernel
def _build_zero_forced(problem: ProblemArrays, signals: Signals, numbers: np.ndarray) -> None:
    _build_surface(problem, signals, numbers[2 * signals.waveform.size :])
    zero_force(problem, signals)
    read_precoder(signals.waveform, numbers)
    _take_precoder(signals, numbers)


@inner_kernel
def _score_precoder(
    problem: ProblemArrays, signals: Signals, sinr: float, penalty_weight: float, scores: np.ndarray
) -> None:
    short, missing = shortfall(problem, signals, TARGET_TOLERANCE)
    scores[SINR_DB] = decibels(sinr)
    scores[PENALTY] = penalty_weight * (short / len(signals.user_rms) + missing)
    scores[VIOLATED_SYMBOLS] = short


BY_NUMBERS = Dynamics(_move_precoder, _build_from_numbers, _score_precoder)
ZERO_FORCED = Dynamics(_move_precoder, _build_zero_forced, _score_precoder)
