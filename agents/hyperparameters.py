"""The algorithms' tuned settings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from risdfrc.agents.policies.per_phase import slot_discount
from risdfrc.agents.settings import Training
from risdfrc.envs.observations.features import FEATURE_COUNT
from risdfrc.envs.task import Interface, Task

_REPLAY_LIMIT_BYTES = 1 << 30
# Phases that learn side by side. Small problems get no more environments for it, which would starve them of updates.
_PHASES, _MOST_ENVIRONMENTS = 3000, 16
_BATCHES, _LEAST_BATCH = 24, 256
_GAIN_PAIRS, _GAIN_BATCHES = 36, 4


def environment_counts(training: Training, tasks: Sequence[Task]) -> list[int]:
    """Return how many environments of each task run side by side."""
    if training.drop_in:
        return [ENVIRONMENTS]
    if training.policy == "gains":
        return [2 * max(_GAIN_PAIRS // len(tasks), 6)] * len(tasks)
    if training.policy == "mlp":
        return [max((64 if training.algo == "ppo" else 16) // len(tasks), 1)] * len(tasks)
    phases = sum(len(task.controlled) for task in tasks)
    in_all = int(np.clip(_PHASES * len(tasks) // phases, 4, _MOST_ENVIRONMENTS))
    return [max(in_all // len(tasks), 1)] * len(tasks)


def _learner_count(training: Training, task: Task) -> int:
    """Return how many learners one environment has."""
    if training.policy == "gains":
        control = task.interface.control
        slots = 0 if control == "ris" else task.sized.samples
        return slots + (control != "waveform" and task.sized.ris_elements > 0)
    return len(task.controlled) if training.reward == "shaped" else 1


def reward_limit(training: Training) -> float:
    """Return where a phase's reward is clipped. The rare large ones would swamp a critic that the actor climbs."""
    return np.inf if training.algo == "ppo" else 1.0


def _even_batch(rollout: int, batches: int) -> int:
    """Return the size of equal batches, of which a rollout has at most so many."""
    return rollout // max(count for count in range(1, max(batches, 1) + 1) if rollout % count == 0)


def _ppo(training: Training, interface: Interface, learners: int) -> dict[str, Any]:
    rollout = learners * interface.episode_steps
    batch = _even_batch(rollout, min(rollout // _LEAST_BATCH, _BATCHES))
    tuned: dict[str, Any]
    if training.drop_in:
        tuned = PPO_SETTINGS | {"batch_size": math.gcd(PPO_SETTINGS["batch_size"], rollout)}
    elif training.policy == "gains":
        # The twin is the baseline, so the critic has nothing to learn.
        tuned = {"gamma": 0.7 if interface.tracking else 1.0, "gae_lambda": 1.0, "vf_coef": 0.0}
        tuned |= {"learning_rate": 3e-4, "n_epochs": 1, "batch_size": _even_batch(rollout, _GAIN_BATCHES)}
        tuned["policy_kwargs"] = {"net_arch": {"pi": [32, 32], "vf": []}, "activation_fn": "ReLU"}
    elif training.policy == "shared":
        tuned = {"gamma": slot_discount(0.93, interface), "gae_lambda": 0.75}
        tuned |= {"learning_rate": 3e-3, "n_epochs": 1, "batch_size": batch}
        tuned["policy_kwargs"] = {"net_arch": {"pi": [48, 48, 48], "vf": [32, 32]}, "activation_fn": "ReLU"}
    else:
        tuned = {"gamma": 0.9, "gae_lambda": 0.75, "learning_rate": 3e-4, "n_epochs": 4}
        tuned |= {"batch_size": _even_batch(rollout, 8), "policy_kwargs": {"log_std_init": -1.0}}
    return tuned | {"n_steps": interface.episode_steps}


def _off_policy(training: Training, task: Task, learners: int) -> dict[str, Any]:
    shared = training.policy == "shared"
    actions = 1 if shared else len(task.controlled)
    transition_bytes = 8 * (FEATURE_COUNT if shared else task.observation_size) + 4 * actions + 12
    tuned: dict[str, Any] = {"gamma": 0.8, "learning_starts": 0, "tau": 0.02, "gradient_steps": 4}
    tuned["buffer_size"] = max(min(_REPLAY_LIMIT_BYTES // transition_bytes, 1_000_000), learners)
    tuned |= {"learning_rate": 2e-3, "batch_size": 1024} if shared else {"learning_rate": 3e-4, "batch_size": 256}
    if shared:
        tuned["policy_kwargs"] = {"net_arch": {"pi": [32, 32], "qf": [64, 64]}}
        tuned["gamma"] = slot_discount(0.85, task.interface)
    if training.algo == "sac":
        tuned |= {"ent_coef": "auto_0.01", "target_entropy": -0.5 * actions}
    if training.algo == "td3":
        tuned |= {"target_policy_noise": 0.05, "target_noise_clip": 0.1}
    return tuned


def hyperparameters(training: Training, *tasks: Task) -> dict[str, Any]:
    """Return the algorithm's tuned keywords, as plain data that a run can record."""
    counts = zip(tasks, environment_counts(training, tasks), strict=True)
    learners = sum(count * _learner_count(training, task) for task, count in counts)
    if training.algo == "ppo":
        tuned = _ppo(training, tasks[0].interface, learners)
    else:
        tuned = _off_policy(training, tasks[0], learners)
    if training.learning_rate is not None:
        tuned["learning_rate"] = training.learning_rate
    return tuned


ENVIRONMENTS = 64
PPO_SETTINGS: dict[str, Any] = {
    "n_steps": 32,
    "batch_size": 256,
    "n_epochs": 1,
    "gae_lambda": 0.85,
    "learning_rate": 2e-3,
}
