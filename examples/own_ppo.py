"""Train Stable-Baselines3's own PPO on raw channels and the environment's reward, then compare it at two sizes.

Usage: python own_ppo.py [STEPS] [INSTANCES]. Watch it with: tensorboard --logdir runs
"""

import sys

from stable_baselines3 import PPO

import risdfrc


def main(steps: int = 500_000, instances: int = 48) -> None:
    """Train, and print the tables."""
    env = risdfrc.make_sb3_env("RISDFRC-v0", observation="channels")
    settings = {"n_steps": 32, "batch_size": 256, "n_epochs": 1, "gae_lambda": 0.85, "seed": 0}
    model = PPO(risdfrc.SharedPolicy, env, lambda left: 2e-3 * max(left, 0), **settings, tensorboard_log="runs")
    model.learn(steps, callback=risdfrc.ReferenceCallback(instances=instances))
    risdfrc.compare({"mine": model}, "paper", instances=instances)
    risdfrc.compare({"mine": model}, risdfrc.Scenario(ris_elements=32), instances=instances)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
