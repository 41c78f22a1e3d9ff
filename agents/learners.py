"""The training environments as the algorithms see them: a team of learners for each task, all side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers.vector import TransformReward

from risdfrc.agents.gains.groups import GainGroups
from risdfrc.agents.hyperparameters import environment_counts, reward_limit
from risdfrc.agents.linear.shaped_numbers import ShapedNumbers
from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.agents.settings import Training
from risdfrc.agents.shaped_phases import ShapedPhases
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
