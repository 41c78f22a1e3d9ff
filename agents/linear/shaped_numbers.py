"""The learners of the shared policy under linear precoding: one for each number of the action.

Each is paid what undoing its own move would cost, by the priced features after the step. The environment's own reward
only ever scores the policy.
"""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from risdfrc.envs.dynamics import step_rad
from risdfrc.envs.linear import table as rows
from risdfrc.envs.task import Task
from risdfrc.envs.wrappers.per_phase import VectorPerPhase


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
