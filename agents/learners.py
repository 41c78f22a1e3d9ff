"""The training environments as the algorithms see them: a team of learners for each task, all side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.noise import VectorizedActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from risdfrc.agents.hyperparameters import environment_counts, reward_limit
from risdfrc.agents.policies.direction_mixing import GainGroups
from risdfrc.agents.policies.per_phase import ShapedNumbers, ShapedPhases
from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.agents.settings import Training
from risdfrc.envs.task import Task
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.envs.wrappers.rise import VectorRiseReward

_DB_PER_REWARD = 3.0


class _KeepEndings(VectorWrapper):
    """Adds the last ``info`` of each episode to a list."""

    def __init__(self, env: VectorEnv, endings: list[dict[str, Any]]) -> None:
        super().__init__(env)
        self._endings = endings

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step."""
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        for env in np.flatnonzero(terminated | truncated):
            self._endings.append({name: row[env] for name, row in infos["final_info"].items() if name[0] != "_"})
        return observations, rewards, terminated, truncated, infos


class _SideBySide(VectorEnv):
    """Vector environments with equal spaces, as one.

    It passes no ``info`` on, so an episode's end is never bootstrapped: the discount's horizon is a few steps.
    """

    def __init__(self, teams: Sequence[VectorEnv]) -> None:
        self._teams, self._ends = teams, np.cumsum([team.num_envs for team in teams])
        self.num_envs, self.metadata = int(self._ends[-1]), teams[0].metadata
        self.single_observation_space = teams[0].single_observation_space
        self.single_action_space = teams[0].single_action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Start all episodes, given a list with each learner's seed."""
        teams = zip(self._teams, self._ends, strict=True)
        return np.concatenate([team.reset(seed=seed[end - team.num_envs : end])[0] for team, end in teams]), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step each team with its share of the actions."""
        shares = zip(self._teams, np.split(actions, self._ends[:-1]), strict=True)
        steps = [team.step(share)[:4] for team, share in shares]
        observations, rewards, terminated, truncated = (np.concatenate(part) for part in zip(*steps, strict=True))
        return observations, rewards, terminated, truncated, {}


class Learners(SB3VecEnv):
    """The learners of a run's tasks, each as an environment of its own. A stock policy is then shared by them all."""

    def __init__(self, training: Training, tasks: Sequence[Task]) -> None:
        self.final_infos: list[dict[str, Any]] = []
        """The last ``info`` of each episode that ended since this list was cleared."""
        self.teams: list[Any] = []
        for task, count in zip(tasks, environment_counts(training, tasks), strict=True):
            native = RisDfrcVectorEnv(count, "SameStep", training.threads, **task.arguments())
            envs = _KeepEndings(native, self.final_infos)
            if training.policy == "shared":
                shaped = ShapedNumbers if task.sized.precoding == "linear" else ShapedPhases
                self.teams.append(shaped(envs, task, reward_limit(training)))
            elif training.policy == "gains":
                self.teams.append(GainGroups(envs, task))
            else:
                self.teams.append(TransformReward(VectorRiseReward(envs), lambda rise: rise / _DB_PER_REWARD))
        super().__init__(_SideBySide(self.teams))


_ACTION_NOISE_STD = 0.15


def _unit_noise(learners: Learners) -> torch.Tensor:
    """Return standard normal noise for every learner, as its team draws it, or else independent."""
    noises = [
        team.unit_noise() if hasattr(team, "unit_noise") else torch.randn(team.action_space.shape)
        for team in learners.teams
    ]
    return torch.cat(noises)


class TeamGaussian(DiagGaussianDistribution):
    """PPO's action distribution for one learner, drawn with its team's noise."""

    def __init__(self, learners: Learners) -> None:
        super().__init__(learners.envs.single_action_space.shape[0])  # type: ignore[index]
        self._learners = learners

    def sample(self) -> torch.Tensor:
        """Return an action for every learner."""
        return self.distribution.loc + self.distribution.scale * _unit_noise(self._learners)


class ActionNoise(VectorizedActionNoise):
    """TD3's and DDPG's noise for all learners in one draw; the stock class loops over them in Python."""

    def __init__(self, learners: Learners) -> None:
        self._learners = learners

    def __call__(self) -> np.ndarray:
        return _ACTION_NOISE_STD * _unit_noise(self._learners).numpy()

    def __repr__(self) -> str:
        return f"ActionNoise({_ACTION_NOISE_STD})"

    def reset(self, indices: Any = None) -> None:
        """Do nothing: the noise has no memory."""


_FIGURES = ("sinr_db", "penalty", "feasible", "violated_symbols")


class WholeEpisodes(VecEnvWrapper):
    """One learner for each environment. It changes nothing, and keeps how each episode ended."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.final_infos: list[dict[str, Any]] = []
        """The last ``info`` of each episode that ended since this list was emptied."""

    def reset(self) -> VecEnvObs:
        """Start all episodes."""
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        """Step."""
        observations, rewards, dones, infos = self.venv.step_wait()
        self.final_infos += [{name: infos[env][name] for name in _FIGURES} for env in dones.nonzero()[0]]
        return observations, rewards, dones, infos
