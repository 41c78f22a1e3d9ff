"""The noise that the agents explore with."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.noise import VectorizedActionNoise

from risdfrc.agents.learners import Learners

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
