"""The Stable-Baselines3 models with their tuned settings, and their conversion to and from plain arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger

from risdfrc.agents.actor import Agent
from risdfrc.agents.exploration import ActionNoise, SlotGaussian
from risdfrc.agents.learners import Learners
from risdfrc.agents.settings import Training
from risdfrc.agents.shaping import slot_discount
from risdfrc.envs.features import FEATURE_COUNT
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError

_CLASSES: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3, "ddpg": DDPG}
_REPLAY_LIMIT_BYTES = 1 << 30
_PPO_LOG_STD = (-1.3, -2.5)
# Phases that learn side by side; the number of environments follows from it.
_LEARNERS = 3000
_BATCH = 4096


def environment_count(training: Training, task: Task) -> int:
    """Return how many environments run side by side."""
    if training.policy == "mlp":
        return 64 if training.algo == "ppo" else 16
    return int(np.clip(_LEARNERS // len(task.controlled), 4, 64))


def hyperparameters(training: Training, task: Task) -> dict[str, Any]:
    """Return the algorithm's tuned keywords, as plain data."""
    shared = training.policy == "shared"
    learners = environment_count(training, task) * (len(task.controlled) if shared else 1)
    tuned: dict[str, Any]
    if training.algo == "ppo":
        rollout = learners * task.interface.episode_steps
        tuned = {"n_steps": task.interface.episode_steps, "gamma": 0.9, "gae_lambda": 0.75}
        if shared:
            batches = max(count for count in range(1, max(rollout // _BATCH, 1) + 1) if rollout % count == 0)
            tuned["gamma"] = slot_discount(0.93, task.interface)
            tuned |= {"learning_rate": 3e-3, "n_epochs": 1, "batch_size": rollout // batches}
            tuned["policy_kwargs"] = {"net_arch": [32, 32], "activation_fn": torch.nn.ReLU}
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


def build_model(training: Training, task: Task, share_left: Callable[[], float]) -> tuple[Any, Learners]:
    """Return a new model and its environments. ``share_left`` says how much of the whole run is still to come."""
    training.check_suits(task.interface.observation, task.interface.action)
    learners = Learners(task, environment_count(training, task), training.threads, training.policy == "shared")
    keywords = hyperparameters(training, task)
    first_rate = keywords.pop("learning_rate")
    if training.algo in ("td3", "ddpg"):
        keywords["action_noise"] = ActionNoise(learners)
    model = _CLASSES[training.algo](
        "MlpPolicy",
        learners,
        learning_rate=lambda _: first_rate * max(share_left(), 0.02),
        seed=training.seed % 2**32,
        device="cpu",
        **keywords,
    )
    if training.algo == "ppo" and learners.per_phase:
        model.policy.action_dist = SlotGaussian(learners)
    model.set_logger(Logger(None, []))
    # The stock method searches every learner's info for episode statistics, which we keep ourselves.
    model._update_info_buffer = lambda *_: None
    return model, learners


def set_exploration(model: Any, training: Training, share_done: float) -> None:
    """Narrow shared PPO's noise on a schedule. Left to learn, it collapses early to suit the delicate last steps."""
    if isinstance(model, PPO) and training.policy == "shared":
        model.policy.log_std.requires_grad_(False).fill_(np.interp(share_done, (0, 1), _PPO_LOG_STD))


def extract_agent(model: Any, shared: bool, interface: Interface) -> Agent:
    """Return a copy of the model's deterministic policy."""
    policy = model.policy
    if isinstance(model, PPO):
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    else:
        modules = [*policy.actor.latent_pi, policy.actor.mu] if isinstance(model, SAC) else [*policy.actor.mu]
    layers = tuple(
        (module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    )
    return Agent(layers, policy.activation_fn.__name__.lower(), not isinstance(model, PPO), shared, interface)


def _optimisers(model: Any) -> dict[str, torch.optim.Optimizer]:
    if isinstance(model, PPO):
        return {"policy": model.policy.optimizer}
    entropy = {"entropy": model.ent_coef_optimizer} if isinstance(model, SAC) else {}
    return {"actor": model.actor.optimizer, "critic": model.critic.optimizer, **entropy}


def model_arrays(model: Any) -> dict[str, np.ndarray]:
    """Return what training needs to go on, the replay buffer aside."""
    tensors = {f"network/{name}": value for name, value in model.policy.state_dict().items()}
    for owner, optimiser in _optimisers(model).items():
        for index, moments in optimiser.state_dict()["state"].items():
            tensors |= {f"{owner}/{index}/{name}": value for name, value in moments.items()}
    if isinstance(model, SAC):
        tensors["log_ent_coef"] = model.log_ent_coef
    return {name: value.detach().numpy().copy() for name, value in tensors.items()}


def restore_model(model: Any, arrays: dict[str, np.ndarray]) -> None:
    """Load what ``model_arrays`` returned."""

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {name.removeprefix(prefix): torch.tensor(a) for name, a in arrays.items() if name.startswith(prefix)}

    try:
        model.policy.load_state_dict(under("network/"))
    except RuntimeError as error:
        raise InputError(f"the checkpoint does not fit the run's settings: {' '.join(str(error).split())}") from None
    for owner, optimiser in _optimisers(model).items():
        state = optimiser.state_dict()
        for index in state["param_groups"][0]["params"]:
            if moments := under(f"{owner}/{index}/"):
                state["state"][index] = moments
        optimiser.load_state_dict(state)
    if "log_ent_coef" in arrays:
        model.log_ent_coef.data.copy_(torch.tensor(arrays["log_ent_coef"]))
