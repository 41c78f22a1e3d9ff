"""The training environments as the algorithms see them: with shaped rewards, and one learner for each phase."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.agents.shaping import phase_potentials, reward_scale
from risdfrc.envs.features import FEATURE_COUNT
from risdfrc.envs.task import Task
from risdfrc.envs.vector import RisDfrcVectorEnv


class Learners(VecEnvWrapper):
    """Environments that run in step, rewarded by the rise of their potential.

    With ``per_phase``, each phase appears as an environment of its own, with its features as the observation and one
    action. A stock policy is then one network shared by all phases, and a stock critic judges one phase.
    """

    def __init__(self, task: Task, count: int, threads: int, per_phase: bool) -> None:
        envs = SB3VecEnv(RisDfrcVectorEnv(count, "SameStep", threads, **task.arguments()))
        boxes = [spaces.Box(-1.0, 1.0, (size,), np.float32) if per_phase else None for size in (FEATURE_COUNT, 1)]
        super().__init__(envs, *boxes)
        self.interface, self.per_phase = task.interface, per_phase
        self.learners_per_env = len(task.controlled) if per_phase else 1
        self.num_envs = count * self.learners_per_env
        self.final_infos: list[dict[str, Any]] = []
        """The last ``info`` of each episode that ended since this list was emptied."""
        self._step = 0
        self._potentials = np.zeros(self.num_envs)

    def reset(self) -> np.ndarray:
        """Start all episodes."""
        observations: Any = self.venv.reset()
        self._step, self._potentials = 0, self._potential(observations, self.venv.reset_infos)
        return self._split(observations)

    def step_async(self, actions: np.ndarray) -> None:
        """Gather the learners' actions by environment."""
        self.venv.step_async(actions.reshape(self.venv.num_envs, -1))

    def step_wait(self) -> VecEnvStepReturn:
        """Step. An episode's end is never bootstrapped: the discount's horizon is a few steps."""
        observations: Any
        observations, _, dones, infos = self.venv.step_wait()
        over = bool(dones[0])
        reached = np.stack([info.pop("terminal_observation") for info in infos]) if over else observations
        potentials = self._potential(reached, infos)
        rewards = (potentials - self._potentials) * reward_scale(self._step, self.interface)
        self._step, self._potentials = self._step + 1, potentials
        if over:
            self.final_infos += infos
            self._step, self._potentials = 0, self._potential(observations, self.venv.reset_infos)
        return self._split(observations), rewards.astype(np.float32), np.full(self.num_envs, over), [{}] * self.num_envs

    def _potential(self, observations: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        sinr_db = np.array([info["sinr_db"] for info in infos])
        if self.per_phase:
            return phase_potentials(observations, sinr_db, self.interface).ravel()
        return sinr_db - [info["penalty"] for info in infos]

    def _split(self, observations: np.ndarray) -> np.ndarray:
        if not self.per_phase:
            return observations
        return observations.reshape(len(observations), FEATURE_COUNT, -1).swapaxes(1, 2).reshape(-1, FEATURE_COUNT)
