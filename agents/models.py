"""The Stable-Baselines3 models, and their conversion to and from plain arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger

from risdfrc.agents.agent import Agent
from risdfrc.agents.dropin.policy import SharedPolicy
from risdfrc.agents.hyperparameters import environment_counts, hyperparameters
from risdfrc.agents.learners import ActionNoise, Learners, TeamGaussian, WholeEpisodes
from risdfrc.agents.policies.mixing_agent import GainAgent
from risdfrc.agents.sb3_env import make_sb3_env
from risdfrc.agents.sb3_private import skip_episode_statistics
from risdfrc.agents.settings import Training
from risdfrc.envs.task import Task
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.errors import InputError

_CLASSES: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3, "ddpg": DDPG}
_ACTIVATIONS = {"ReLU": torch.nn.ReLU, "Tanh": torch.nn.Tanh}
_PPO_LOG_STD = {"shared": (-1.3, -2.5), "gains": (-1.5, -1.8)}


def build_model(
    training: Training, tasks: Sequence[Task], share_left: Callable[[], float], recorded: dict[str, Any] | None = None
) -> tuple[Any, Learners | WholeEpisodes]:
    """Return a new model and its environments. ``share_left`` says how much of the whole run is still to come.

    A run's ``recorded`` hyperparameters replace the tuned ones, so that its checkpoint still fits after those change.
    """
    training.check_suits(tasks[0].interface.observation, tasks[0].interface.action)
    learners: Learners | WholeEpisodes
    if training.drop_in:
        [task], [count] = tasks, environment_counts(training, tasks)
        envs = RisDfrcVectorEnv(count, "SameStep", training.threads, **task.arguments())
        learners = WholeEpisodes(make_sb3_env(envs))
    else:
        learners = Learners(training, tasks)
    keywords = {name: (recorded or {}).get(name, tuned) for name, tuned in hyperparameters(training, *tasks).items()}
    if activation := keywords.get("policy_kwargs", {}).get("activation_fn"):
        keywords["policy_kwargs"] = keywords["policy_kwargs"] | {"activation_fn": _ACTIVATIONS[activation]}
    first_rate = keywords.pop("learning_rate")
    if training.algo in ("td3", "ddpg") and isinstance(learners, Learners):
        keywords["action_noise"] = ActionNoise(learners)
    model = _CLASSES[training.algo](
        SharedPolicy if training.drop_in else "MlpPolicy",
        learners,
        learning_rate=lambda _: first_rate * max(share_left(), 0.02),
        seed=training.seed % 2**32,
        device="cpu",
        **keywords,
    )
    if training.algo == "ppo" and training.reward == "shaped" and isinstance(learners, Learners):
        model.policy.action_dist = TeamGaussian(learners)
    if training.policy == "gains":
        _start_gains(model.policy)
    model.set_logger(Logger(None, []))
    skip_episode_statistics(model)
    return model, learners


def _start_gains(policy: Any) -> None:
    """Start from following the first direction alone, and with a critic that stays at zero."""
    policy.action_net.bias.data[0] = 1.0
    policy.value_net.weight.data.zero_()


def set_exploration(model: Any, training: Training, share_done: float) -> None:
    """Narrow PPO's noise under shaped rewards. Left to learn, it collapses early to suit the delicate last steps."""
    if isinstance(model, PPO) and training.reward == "shaped":
        model.policy.log_std.requires_grad_(False).fill_(np.interp(share_done, (0, 1), _PPO_LOG_STD[training.policy]))


def extract_agent(model: Any, training: Training, task: Task) -> Agent:
    """Return a copy of the model's deterministic policy."""
    policy = model.policy
    if isinstance(policy, SharedPolicy):
        return policy.agent()
    if isinstance(model, PPO):
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    else:
        modules = [*policy.actor.latent_pi, policy.actor.mu] if isinstance(model, SAC) else [*policy.actor.mu]
    layers = tuple(
        (module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    )
    kind, activation = GainAgent if training.policy == "gains" else Agent, policy.activation_fn.__name__.lower()
    squashed, shared = not isinstance(model, PPO), training.policy != "mlp"
    return kind(layers, activation, squashed, shared, task.interface, precoding=task.sized.precoding)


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
