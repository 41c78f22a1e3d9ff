"""The gains policy's start: a copy of a hand-written rule, so that its few noisy rewards go into improving on that."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from risdfrc.agents.gains.groups import GainGroups
from risdfrc.instance import Instance

Teacher = Callable[[Instance, np.ndarray], np.ndarray]
"""From an instance and its groups' (groups, states) to their (groups, directions) gains."""

_UPDATES, _BATCH, _LEARNING_RATE = 3000, 512, 1e-2


def _lessons(team: GainGroups, teacher: Teacher, seed: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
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


def imitate(policy: Any, teams: Sequence[GainGroups], teacher: Teacher, steps: int) -> None:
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
