"""Train the PPO of another library, skrl 2, on the compact environment, and compare it with the references.

Usage: pip install skrl; python skrl_ppo.py [STEPS] [INSTANCES]
"""

import sys

import gymnasium as gym
import torch
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

import risdfrc
from risdfrc.envs.wrappers import VectorRiseReward

ENVIRONMENTS = 64


def main(steps: int = 100_000, instances: int = 48) -> None:
    """Train, and print the table."""
    set_seed(0)
    envs = VectorRiseReward(gym.make_vec("RISDFRC-Compact-v0", ENVIRONMENTS, autoreset_mode="SameStep", threads=1))
    env = wrap_env(envs, "gymnasium")
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space, "device": env.device}
    network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64, 64], "activations": "tanh"}]
    actor = gaussian_model(**spaces, network=network, output="ACTIONS", initial_log_std=-1.0)
    critic = deterministic_model(**spaces, network=network, output="ONE")
    memory = RandomMemory(memory_size=32, num_envs=ENVIRONMENTS, device=env.device)
    no_files = {"write_interval": 0, "checkpoint_interval": 0}
    settings = {"rollouts": 32, "mini_batches": 4, "gae_lambda": 0.85, "experiment": no_files}
    agent = PPO(models={"policy": actor, "value": critic}, memory=memory, cfg=settings, **spaces)
    schedule = {"timesteps": steps // ENVIRONMENTS, "headless": True, "close_environment_at_exit": False}
    SequentialTrainer(env=env, agents=agent, cfg=schedule).train()

    def policy(observation):
        with torch.no_grad():
            _, outputs = actor.act({"observations": torch.as_tensor(observation[None], device=env.device)})
        return outputs["mean_actions"][0]

    risdfrc.compare({"mine": policy}, "paper", instances=instances, env=envs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
