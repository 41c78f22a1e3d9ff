"""The training environments as the algorithms see them: with shaped rewards, and one learner for each phase."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.agents.shaping import element_rewards, slot_rewards
from risdfrc.envs.features import FEATURE_COUNT
from risdfrc.envs.task import Task
from risdfrc.envs.vector import RisDfrcVectorEnv


class Learners(VecEnvWrapper):
    """Environments that run in step, rewarded by the rise of their score.

    With ``per_phase``, each phase appears as an environment of its own, with its features as the observation, one
    action and a reward from ``shaping``, clipped to ±``reward_limit``. A stock policy is then one network shared by
    all phases.
    """

    def __init__(self, task: Task, count: int, threads: int, per_phase: bool, reward_limit: float) -> None:
        envs = SB3VecEnv(RisDfrcVectorEnv(count, "SameStep", threads, **task.arguments()))
        boxes = [spaces.Box(-1.0, 1.0, (size,), np.float32) if per_phase else None for size in (FEATURE_COUNT, 1)]
        super().__init__(envs, *boxes)
        self.task, self.per_phase = task, per_phase
        self.learners_per_env = len(task.controlled) if per_phase else 1
        self.num_envs = count * self.learners_per_env
        self.final_infos: list[dict[str, Any]] = []
        """The last ``info`` of each episode that ended since this list was emptied."""
        self.waveform_phases = task.sized.antennas * task.sized.samples - task.controlled.start
        """How many of the controlled phases, the first ones, are the waveform's."""
        self._step, self._reward_limit = 0, reward_limit
        self._observations, self._scores = np.empty(0), np.empty(0)

    def reset(self) -> np.ndarray:
        """Start all episodes."""
        return self._arrive(self.venv.reset(), self.venv.reset_infos, 0)

    def step_async(self, actions: np.ndarray) -> None:
        """Gather the learners' actions by environment."""
        self.venv.step_async(actions.reshape(self.venv.num_envs, -1))

    def step_wait(self) -> VecEnvStepReturn:
        """Step. An episode's end is never bootstrapped: the discount's horizon is a few steps."""
        observations: Any
        observations, _, dones, infos = self.venv.step_wait()
        over = bool(dones[0])
        reached = np.stack([info.pop("terminal_observation") for info in infos]) if over else observations
        if self.per_phase:
            rewards, dones = self._phase_rewards(_table(self._observations), _table(reached), over)
        else:
            rewards = (_scores(infos) - self._scores) / 3
        if over:
            self.final_infos += infos
        seen = self._arrive(observations, self.venv.reset_infos if over else infos, 0 if over else self._step + 1)
        return seen, rewards.astype(np.float32).ravel(), dones.ravel(), [{}] * self.num_envs

    def _phase_rewards(self, before: np.ndarray, after: np.ndarray, over: bool) -> tuple[np.ndarray, np.ndarray]:
        first, timing = self.waveform_phases, (self._step, self.task.interface)
        slots = slot_rewards(before[..., :first], after[..., :first], *timing)
        rewards = np.hstack([slots, element_rewards(before[..., first:], after[..., first:], *timing)])
        dones = np.full(rewards.shape, over)
        # An element's reward is already the whole worth of its turn, so nothing later is added to it.
        dones[:, first:] = True
        return np.clip(rewards, -self._reward_limit, self._reward_limit), dones

    def _arrive(self, observations: Any, infos: list[dict[str, Any]], step: int) -> np.ndarray:
        self._observations, self._scores, self._step = observations, _scores(infos), step
        return _table(observations).swapaxes(1, 2).reshape(-1, FEATURE_COUNT) if self.per_phase else observations


def _table(observations: np.ndarray) -> np.ndarray:
    return observations.reshape(len(observations), FEATURE_COUNT, -1)


def _scores(infos: list[dict[str, Any]]) -> np.ndarray:
    return np.array([info["sinr_db"] - info["penalty"] for info in infos])
