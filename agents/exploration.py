"""The noise that the agents explore with."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.noise import VectorizedActionNoise

from risdfrc.agents.learners import Learners

_SLOT_CORRELATION = 0.45
_ACTION_NOISE_STD = 0.15


def _unit_noise(learners: Learners) -> torch.Tensor:
    """Return standard normal noise for every learner, partly common to the phases of a slot.

    Turning a whole slot is free for the radar and decides the QoS, but independent noise hardly ever tries it.
    """
    noise = torch.randn(learners.venv.num_envs, len(learners.task.controlled))
    if learners.per_phase and learners.waveform_phases:
        sized = learners.task.sized
        common = torch.randn(len(noise), sized.samples).repeat(1, sized.antennas)
        noise[:, : learners.waveform_phases].mul_((1 - _SLOT_CORRELATION) ** 0.5).add_(_SLOT_CORRELATION**0.5 * common)
    return noise.view(learners.num_envs, -1)


class SlotGaussian(DiagGaussianDistribution):
    """PPO's action distribution for one phase, drawn with ``_unit_noise``."""

    def __init__(self, learners: Learners) -> None:
        super().__init__(1)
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
