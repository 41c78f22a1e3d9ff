"""Trains the shipped search agent with stock PPO: ``python tools/train_search.py STEPS FOLDER``."""

import sys
import time
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from risdfrc.agents.agent import layers_of
from risdfrc.agents.runs import write_settings, write_weights
from risdfrc.agents.sb3_env import make_sb3_env
from risdfrc.agents.search_agent import SearchAgent
from risdfrc.agents.settings import Training
from risdfrc.files.storage import claim_folder
from risdfrc.study.training.sources import Source

_LEARNING_RATE = 2e-3
_SETTINGS: dict[str, Any] = {
    "n_steps": 34,  # Two episodes of each of the 128 environments.
    "batch_size": 544,
    "n_epochs": 4,
    "gamma": 1.0,  # Only the end pays.
    "gae_lambda": 0.5,  # The belief tells the critic at once what a sounding was worth; later echoes add only luck.
    "policy_kwargs": {"log_std_init": -1.0},
}


def train(steps: int, out: str) -> None:
    """Train on the default search, and write the last policy as a run folder."""
    folder = claim_folder(out)
    torch.set_num_threads(1)
    training = Training(policy="search", steps=steps, learning_rate=_LEARNING_RATE, checkpoints=1)
    env = VecNormalize(make_sb3_env("RISDFRC-Search-v0", 128), norm_obs=False, gamma=1.0)
    task = env.get_attr("task", 0)[0]
    model = PPO("MlpPolicy", env, lambda left: left * _LEARNING_RATE, seed=training.seed, verbose=1, **_SETTINGS)
    started = time.process_time()
    model.learn(steps, log_interval=10)
    layers = layers_of([*model.policy.mlp_extractor.policy_net, model.policy.action_net])
    write_weights(folder, SearchAgent(layers, "tanh", squashed=False, shared=False, interface=task.interface))
    record = {
        "command": f"python tools/train_search.py {steps} runs/ppo-search",
        "source": Source(task.scenario).record(),
        "ppo": _SETTINGS,
        "cpu_seconds": round(time.process_time() - started),
    }
    write_settings(folder, training, task.interface, **record)


if __name__ == "__main__":
    train(int(sys.argv[1]), sys.argv[2])
