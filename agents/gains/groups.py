"""The learners of the gains policy: each slot, and the surface, chooses how far to follow each of its directions."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from risdfrc.agents.gains.actor import MAX_GAIN, centred
from risdfrc.agents.gains.worth import design_worth
from risdfrc.envs.observations.by_name import STEERING
from risdfrc.envs.task import Task

# A gain's effect shows only if it lasts, so noise is held for this share of an episode.
_HELD_SHARE, _HELD_PULSES = 1 / 3, 4
# The surface is one learner among L + 1, but decides as much as all the slots.
_SURFACE_WEIGHT = 5.0
_COMPRESSION = 0.6


class GainGroups(VectorWrapper):
    """Each group of phases as an environment of its own, which sees its states and sets its directions' gains.

    Environments come as twins, which play the same instance from the same start under opposite noise. A design's
    learners are all paid for how much better it ends than its twin, which takes the luck of the draw out of the reward.
    """

    def __init__(self, env: VectorEnv, task: Task) -> None:
        super().__init__(env)
        self._task, self._rows = task, STEERING[task.interface.observation]
        phases, samples = np.array(task.controlled), task.sized.samples
        groups = np.where(phases < task.sized.antennas * samples, phases % samples, samples)
        kinds, self._columns, self._group_of = np.unique(groups, return_index=True, return_inverse=True)
        self._is_surface = kinds == samples
        self.single_observation_space = spaces.Box(-3.0, 1.0, (len(self._rows.states),), np.float32)
        self.single_action_space = spaces.Box(-MAX_GAIN, MAX_GAIN, (len(self._rows.directions),), np.float32)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.shares = np.where(self._is_surface, 1.0, 1 / samples)
        """Each group's share of the waveform or of the surface."""
        self.states = np.empty(0)
        """(environments, groups, states), as last seen."""
        self._step, self._directions, self._noise = 0, np.empty(0), torch.empty(0)

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        """The number of learners."""
        return self.env.num_envs * len(self._columns)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Start all episodes, given a list with each learner's seed."""
        self._step = 0
        seeds: Any = [each for each in seed[:: 2 * len(self._columns)] for _twin in range(2)]
        return self._arrive(self.env.reset(seed=seeds)[0]), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Turn each phase by its directions times its group's gains."""
        gains = actions.reshape(self.env.num_envs, len(self._columns), -1).swapaxes(1, 2)
        turns = np.einsum("edp,edp->ep", gains.take(self._group_of, axis=2), self._directions)
        observations, scores, terminated, truncated, infos = self.env.step(turns)
        self._step = (self._step + 1) % self._task.interface.episode_steps
        if self._task.interface.tracking:
            rewards = _over_twins(scores)
        elif self._step == 0:
            rewards = self._final_rewards(np.stack(infos["final_obs"]), infos["final_info"]["sinr_db"])
        else:
            rewards = np.zeros(self.num_envs)
        ends = (np.repeat(each, len(self._columns)) for each in (terminated, truncated))
        return self._arrive(observations), rewards.ravel(), next(ends), next(ends), {}

    def unit_noise(self) -> torch.Tensor:
        """Return standard normal noise for every learner: held for a while, and common to a design's slots."""
        interface = self._task.interface
        held = _HELD_PULSES if interface.tracking else max(round(_HELD_SHARE * interface.episode_steps), 1)
        if self._step % held == 0:
            pairs, directions = self.env.num_envs // 2, len(self._rows.directions)
            noise = torch.randn(pairs, 2, directions)[:, self._is_surface.astype(int)]
            self._noise = torch.stack([noise, -noise], dim=1).view(-1, directions)
        return self._noise

    def _states(self, observations: np.ndarray) -> np.ndarray:
        """Return (environments, states, groups)."""
        table = observations.reshape(len(observations), self._rows.rows, -1)
        return table[:, len(self._rows.directions) :, self._columns]

    def _arrive(self, observations: np.ndarray) -> np.ndarray:
        self._directions = observations.reshape(len(observations), self._rows.rows, -1)[:, : len(self._rows.directions)]
        self.states = self._states(observations).swapaxes(1, 2)
        return centred(self.states).reshape(self.num_envs, -1)

    def _final_rewards(self, observations: np.ndarray, sinr_db: np.ndarray) -> np.ndarray:
        """Return (environments, groups): each design's lead over its twin, at one scale for easy and hard tasks."""
        leads = _over_twins(design_worth(self._states(observations), sinr_db))
        leads = np.sign(leads) * np.abs(leads) ** _COMPRESSION
        return np.outer(leads / (leads.std() + 1e-9), np.where(self._is_surface, _SURFACE_WEIGHT, 1.0))


def _over_twins(values: np.ndarray) -> np.ndarray:
    """Return each environment's value less its twin's."""
    return values - values[np.arange(len(values)) ^ 1]
