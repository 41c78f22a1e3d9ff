"""Training the direction-mixing policy, whose network weights each slot's and the RIS's update directions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from risdfrc.agents.policies.mixing_agent import MAX_GAIN, centred
from risdfrc.agents.policies.per_phase import unsquashed
from risdfrc.envs.observations import DIRECTION_TABLES
from risdfrc.envs.observations import prices as price_table
from risdfrc.envs.task import Task
from risdfrc.instance import Instance

# Fitted to the SINR that mending costs on training draws: a slot's distance to its sets counts as its prices are high.
# Any more, and the policy gives up SINR to remove misses that cost nothing.
_PRICED_DISTANCE_DB = 0.11
# A slot that stays far off at high prices may have no solution on this surface, if there are nearly as many users as
# antennas. The last term keeps any slot from giving up.
_STUCK_SLOT_DB, _CROWDING_POWER, _WORST_SLOT_DB = 0.8, 10, 0.005


def design_worth(states: np.ndarray, sinr_db: np.ndarray) -> np.ndarray:
    """Return each environment's SINR, less what its misses of the QoS are likely to cost.

    The states are those of ``prices``, as (environments, states, groups).
    """
    distances, prices = unsquashed(states[:, price_table.VIOLATION]), states[:, price_table.PRICE]
    crowding = states[:, price_table.CROWDING, 0] ** _CROWDING_POWER
    mending = _PRICED_DISTANCE_DB * (distances * prices**2).mean(axis=1)
    stuck = _STUCK_SLOT_DB * crowding * (distances * unsquashed(prices)).max(axis=1)
    return sinr_db - mending - stuck - _WORST_SLOT_DB * distances.max(axis=1)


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
        self._task, self._rows = task, DIRECTION_TABLES[task.interface.observation]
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


ExpertRule = Callable[[Instance, np.ndarray], np.ndarray]
"""From an instance and its groups' (groups, states) to their (groups, directions) gains."""

_UPDATES, _BATCH, _LEARNING_RATE = 3000, 512, 1e-2


def _lessons(team: GainGroups, teacher: ExpertRule, seed: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what a team sees in an episode that the teacher plays, and the teacher's gains."""
    native: Any = team.unwrapped
    observations, _ = team.reset(seed=list(range(seed, seed + team.num_envs)))
    instances = [native.instance(env) for env in range(native.num_envs)]
    seen, taught = [], []
    for _ in range(steps):
        gains = np.concatenate(
            [teacher(each, team.states[env]) for env, each in enumerate(instances)], dtype=np.float32
        )
        seen.append(observations)
        taught.append(gains)
        observations = team.step(gains)[0]
    return np.concatenate(seen), np.concatenate(taught)


def imitate(policy: Any, teams: Sequence[GainGroups], teacher: ExpertRule, steps: int) -> None:
    """Fit PPO's policy network to the teacher's gains, over one episode of ``steps`` for each team."""
    lessons = [_lessons(team, teacher, int(torch.randint(2**31, ())), steps) for team in teams]
    seen, taught = (torch.tensor(np.concatenate(part)) for part in zip(*lessons, strict=True))
    # Each team's surfaces and its slots count alike, however many slots there are.
    shares = torch.tensor(np.concatenate([np.tile(team.shares, steps * team.env.num_envs) for team in teams]))
    network = torch.nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
    optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.01, _UPDATES)
    for batch in torch.multinomial(shares, _UPDATES * _BATCH, replacement=True).view(_UPDATES, -1):
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(network(seen[batch]), taught[batch]).backward()
        optimiser.step()
        schedule.step()
