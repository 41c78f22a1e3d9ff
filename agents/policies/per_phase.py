"""The per-phase policy: one small network that every decision variable shares, trained on shaped rewards."""

from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from risdfrc.envs.observations import features as f
from risdfrc.envs.observations import linear_features as rows
from risdfrc.envs.step import step_rad
from risdfrc.envs.task import Interface, Task
from risdfrc.envs.wrappers.per_phase import VectorPerPhase

# The rewards that the shared policy trains on. The environment's own reward only ever scores it.
#
# One score for all phases drowns each phase's effect in the exploration of the others, so each phase is paid for what
# it can answer for: a waveform phase for its slot, and a surface element for its own turn. Features come as
# (environments, features, phases).

# dB per unit of a slot's beam gain, near the gains that good designs have.
DB_PER_BEAM_GAIN = 5.0
_DISTANCE_WEIGHT = 0.5
_COUNT_WEIGHT = 6.0
_COUNT_POWER = 16.0
# How much of the QoS slope ahead stands for the users' multipliers in an element's worth.
_QOS_PRICE = 1.7
_ELEMENT_WEIGHT = 0.5


def unsquashed(values: np.ndarray) -> np.ndarray:
    """Return what ``squash`` was given, up to about 100."""
    return values / np.maximum(1 - np.abs(values), 0.01)


def _step_rad(step: int, interface: Interface) -> float:
    return step_rad(step, interface.episode_steps, interface.tracking)


def _slot_potentials(features: np.ndarray, size_rad: float) -> np.ndarray:
    """Return the beam gain less a penalty that hardens over the episode.

    Early on a slot may cross violated ground on its way to a better optimum; at the end only feasibility pays.
    """
    distance = size_rad * unsquashed(features[:, f.SLOT_VIOLATION])
    penalty = _DISTANCE_WEIGHT * distance**2 / size_rad**1.5
    penalty += _COUNT_WEIGHT * features[:, f.TIME] ** _COUNT_POWER * features[:, f.SLOT_VIOLATED]
    return DB_PER_BEAM_GAIN * features[:, f.SLOT_BEAM_GAIN] - penalty


def slot_rewards(before: np.ndarray, after: np.ndarray, step: int, interface: Interface) -> np.ndarray:
    """Return the rise in each waveform phase's slot's potential, scaled up so that the small late steps count."""
    size, next_size = _step_rad(step, interface), _step_rad(step + 1, interface)
    return (_slot_potentials(after, next_size) - _slot_potentials(before, size)) / size**0.5


def slot_discount(plain: float, interface: Interface) -> float:
    """Return the discount that undoes the growing scale of ``slot_rewards``; without it, dawdling would pay."""
    return plain * (_step_rad(1, interface) / _step_rad(0, interface)) ** 0.5


def element_rewards(before: np.ndarray, after: np.ndarray, step: int, interface: Interface) -> np.ndarray:
    """Return what undoing each surface element's own turn would cost, in SINR and in the users' QoS."""
    slope = unsquashed(after[:, f.SINR_SLOPE]) / f.SINR_SLOPE_SCALE
    slope += _QOS_PRICE * unsquashed(after[:, f.QOS_SLOPE_AHEAD]) / f.QOS_SLOPE_SCALE
    turn = np.pi * (after[:, f.PHASE] - before[:, f.PHASE])
    worth = slope * np.sin(turn) + unsquashed(after[:, f.SINR_RADIAL]) * (1 - np.cos(turn))
    return _ELEMENT_WEIGHT * worth / _step_rad(step, interface) ** 1.5


_SLOT_CORRELATION = 0.45


class ShapedPhases(VectorPerPhase):
    """Each phase of environments that run in step, with a reward of its own that is clipped to ±``reward_limit``."""

    def __init__(self, env: VectorEnv, task: Task, reward_limit: float) -> None:
        super().__init__(env)
        self._task, self._reward_limit, self._step = task, reward_limit, 0
        # How many of the controlled phases, the first ones, are the waveform's.
        self._waveform = task.sized.antennas * task.sized.samples - task.controlled.start

    def learner_rewards(self, before: np.ndarray, after: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """Return the slots' rewards, then the surface elements'."""
        first, timing = self._waveform, (self._step, self._task.interface)
        slots = slot_rewards(before[..., :first], after[..., :first], *timing)
        elements = element_rewards(before[..., first:], after[..., first:], *timing)
        return np.clip(np.hstack([slots, elements]), -self._reward_limit, self._reward_limit)

    def learner_infos(self, infos: dict[str, Any]) -> dict[str, Any]:
        """Return none: repeating them for every phase would cost more than the step."""
        return {}

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Start all episodes."""
        self._step = 0
        return super().reset(seed=seed, options=options)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step. An element's reward is already the whole worth of its turn, so its episode ends at once."""
        observations, rewards, terminated, truncated, infos = super().step(actions)
        terminated.reshape(-1, self.phases)[:, self._waveform :] = True
        self._step = (self._step + 1) % self._task.interface.episode_steps
        return observations, rewards, terminated, truncated, infos

    def unit_noise(self) -> torch.Tensor:
        """Return standard normal noise for every learner, partly common to the phases of a slot.

        Turning a whole slot is free for the radar and decides the QoS, but independent noise hardly ever tries it.
        """
        noise, sized = torch.randn(self.env.num_envs, self.phases), self._task.sized
        if self._waveform:
            common = torch.randn(len(noise), sized.samples).repeat(1, sized.antennas)
            noise[:, : self._waveform].mul_((1 - _SLOT_CORRELATION) ** 0.5).add_(_SLOT_CORRELATION**0.5 * common)
        return noise.view(-1, 1)


# The learners of the shared policy under linear precoding: one for each number of the action.
#
# Each is paid what undoing its own move would cost, by the priced features after the step. The environment's own reward
# only ever scores the policy.


def _unsquashed(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(1 - np.abs(values), 0.01)


class ShapedNumbers(VectorPerPhase):
    """Each number of environments that run in step, with a reward of its own that is clipped to ±``reward_limit``."""

    def __init__(self, env: VectorEnv, task: Task, reward_limit: float) -> None:
        super().__init__(env)
        self._interface, self._reward_limit = task.interface, reward_limit

    def learner_rewards(self, before: np.ndarray, after: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """Return each move's worth in the Lagrangian, over the square of the step's size."""
        steps, tracking = self._interface.episode_steps, self._interface.tracking
        step = round(float(before[0, rows.TIME, 0]) * steps)
        size, next_size = step_rad(step, steps, tracking), step_rad(step + 1, steps, tracking)
        move = after[:, rows.LAST_ACTION]
        precoder = move * after[:, rows.PRICED_STEP] * (next_size / size) + move**2 / 2
        slope, radial = next_size * _unsquashed(after[:, rows.PRICED_SLOPE]), _unsquashed(after[:, rows.PRICED_RADIAL])
        surface = (slope * np.sin(size * move) + radial * (1 - np.cos(size * move))) / size**2
        return np.clip(np.where(after[:, rows.IS_RIS] > 0, surface, precoder), -self._reward_limit, self._reward_limit)

    def learner_infos(self, infos: dict[str, Any]) -> dict[str, Any]:
        """Return none: repeating them for every number would cost more than the step."""
        return {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step. A reward is already the whole worth of its move, so each learner's episode ends at once."""
        observations, rewards, terminated, truncated, infos = super().step(actions)
        return observations, rewards, np.ones_like(terminated), truncated, infos
