"""Learn from the environment's reward with no RL library: a policy gradient in plain torch, through two wrappers.

Usage: python plain_torch.py [EPISODES] [INSTANCES]
"""

import sys

import gymnasium as gym
import torch

import risdfrc
from risdfrc.envs.wrappers import PhaseBatch, VectorPerPhase, VectorRiseReward

ENVS = 128
STD = 0.3


def train(episodes: int) -> torch.nn.Module:
    """Return one small network that all phases share. After each step it follows the policy gradient."""
    torch.manual_seed(0)
    envs = gym.make_vec("RISDFRC-Small-v0", ENVS, autoreset_mode="SameStep", threads=1)
    learners = VectorPerPhase(VectorRiseReward(envs))
    network = torch.nn.Sequential(torch.nn.Linear(learners.rows, 32), torch.nn.ReLU(), torch.nn.Linear(32, 1))
    optimiser = torch.optim.Adam(network.parameters(), lr=5e-3)
    observations, _ = learners.reset(seed=0)
    for episode in range(episodes):
        optimiser.param_groups[0]["lr"] = 5e-3 * (1 - episode / episodes)
        for _ in range(32):
            policy = torch.distributions.Normal(network(torch.from_numpy(observations)), STD)
            actions = policy.sample()
            observations, increments, _, _, infos = learners.step(actions.numpy())
            advantages = torch.from_numpy((increments - increments.mean()) / increments.std()).float()
            optimiser.zero_grad()
            (-policy.log_prob(actions)[:, 0] * advantages).mean().backward()
            optimiser.step()
        last = infos["final_info"]
        print(f"episode {episode}: {last['sinr_db'].mean():.2f} dB, penalty {last['penalty'].mean():.2f}")
    return network


def main(episodes: int = 100, instances: int = 48) -> None:
    """Train, and print the table."""
    risdfrc.compare({"mine": train(episodes)}, "small", instances=instances, env={"wrappers": [PhaseBatch]})


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
