"""The learners of the shared policy: one for each phase, paid by ``shaping``."""

from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from risdfrc.agents.shaping import element_rewards, slot_rewards
from risdfrc.envs.task import Task
from risdfrc.envs.wrappers.per_phase import VectorPerPhase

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
