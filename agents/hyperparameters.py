"""The algorithms' tuned settings."""

import math
from typing import Any

import numpy as np

from risdfrc.agents.dropin.settings import ENVIRONMENTS, PPO_SETTINGS
from risdfrc.agents.settings import Training
from risdfrc.agents.shaping import slot_discount
from risdfrc.envs.features import FEATURE_COUNT
from risdfrc.envs.task import Task

_REPLAY_LIMIT_BYTES = 1 << 30
# Phases that learn side by side; the number of environments follows from it.
_LEARNERS = 3000
_BATCH = 4096


def environment_count(training: Training, task: Task) -> int:
    """Return how many environments run side by side."""
    if training.drop_in:
        return ENVIRONMENTS
    if training.policy == "mlp":
        return 64 if training.algo == "ppo" else 16
    return int(np.clip(_LEARNERS // len(task.controlled), 4, 64))


def reward_limit(training: Training) -> float:
    """Return where a phase's reward is clipped. The rare large ones would swamp a critic that the actor climbs."""
    return np.inf if training.algo == "ppo" else 1.0


def hyperparameters(training: Training, task: Task) -> dict[str, Any]:
    """Return the algorithm's tuned keywords, as plain data that a run can record."""
    shared = training.policy == "shared"
    learners = environment_count(training, task) * (len(task.controlled) if shared else 1)
    tuned: dict[str, Any]
    if training.drop_in:
        tuned = PPO_SETTINGS | {"n_steps": task.interface.episode_steps}
        tuned["batch_size"] = math.gcd(tuned["batch_size"], ENVIRONMENTS * tuned["n_steps"])
    elif training.algo == "ppo":
        rollout = learners * task.interface.episode_steps
        tuned = {"n_steps": task.interface.episode_steps, "gamma": 0.9, "gae_lambda": 0.75}
        if shared:
            batches = max(count for count in range(1, max(rollout // _BATCH, 1) + 1) if rollout % count == 0)
            tuned["gamma"] = slot_discount(0.93, task.interface)
            tuned |= {"learning_rate": 3e-3, "n_epochs": 1, "batch_size": rollout // batches}
            tuned["policy_kwargs"] = {"net_arch": {"pi": [48, 48, 48], "vf": [32, 32]}, "activation_fn": "ReLU"}
        else:
            tuned |= {"learning_rate": 3e-4, "n_epochs": 4, "batch_size": rollout // 8}
            tuned["policy_kwargs"] = {"log_std_init": -1.0}
    else:
        actions = 1 if shared else len(task.controlled)
        transition_bytes = 8 * (FEATURE_COUNT if shared else task.observation_size) + 4 * actions + 12
        tuned = {"gamma": 0.8, "learning_starts": 0, "tau": 0.02, "gradient_steps": 4}
        tuned["buffer_size"] = max(min(_REPLAY_LIMIT_BYTES // transition_bytes, 1_000_000), learners)
        tuned |= {"learning_rate": 2e-3, "batch_size": 1024} if shared else {"learning_rate": 3e-4, "batch_size": 256}
        if shared:
            tuned["policy_kwargs"] = {"net_arch": {"pi": [32, 32], "qf": [64, 64]}}
            tuned["gamma"] = slot_discount(0.85, task.interface)
        if training.algo == "sac":
            tuned |= {"ent_coef": "auto_0.01", "target_entropy": -0.5 * actions}
        if training.algo == "td3":
            tuned |= {"target_policy_noise": 0.05, "target_noise_clip": 0.1}
    if training.learning_rate is not None:
        tuned["learning_rate"] = training.learning_rate
    return tuned
