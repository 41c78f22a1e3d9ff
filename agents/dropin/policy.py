"""``SharedPolicy``: the policy that lets Stable-Baselines3's stock ``PPO`` learn from the environment's own reward."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor

from risdfrc.agents.dropin.agent import MixingAgent
from risdfrc.agents.dropin.distribution import MixedMoves
from risdfrc.agents.dropin.layout import Layout, layout_of
from risdfrc.agents.dropin.moves import Moves, move_counts, offered_moves
from risdfrc.agents.dropin.owner import Owner
from risdfrc.agents.sb3_private import has_forward_hooks, last_observations, model_being_set_up
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError, warn

# Returns reach 25 dB, which a fresh output layer would take long to grow to.
_VALUE_UNIT_DB = 5.0
_ACTIVATIONS: dict[Any, str] = {torch.nn.Tanh: "tanh", torch.nn.ReLU: "relu"}
# Every method between an observation and its deterministic action.
_ACTING_METHODS = ("predict", "obs_to_tensor", "_predict", "get_distribution", "_moves", "_distribution")


def _checked_layout(layout: Layout | None, observation_space: spaces.Space, action_space: spaces.Space) -> Layout:
    if layout is None:
        raise InputError(
            "SharedPolicy must know the sizes behind an observation; make the env with make_sb3_env, "
            "and add no wrapper that changes its observations"
        )
    if layout.interface.action != "relative":
        raise InputError("SharedPolicy turns phases; use action='relative', which a surface with phase_bits rounds")
    if (observation_space.shape, action_space.shape) != ((layout.observation_size,), (layout.actions,)):
        raise InputError("SharedPolicy reads our own observations and sets every phase, but a wrapper changes those")
    return layout


@lru_cache(maxsize=8)  # Making a space takes as long as an action.
def _spaces_of(layout: Layout) -> tuple[spaces.Box, spaces.Box]:
    observation_space = spaces.Box(-1.0, 1.0, (layout.observation_size,), np.float32)
    vars(observation_space)["layout"] = layout
    return observation_space, spaces.Box(-1.0, 1.0, (layout.actions,), np.float32)


def _inherits(instance: Any, kind: type, name: str) -> bool:
    """Return whether an object's method is that of ``kind``, replaced neither by a subclass nor on the object."""
    return getattr(getattr(instance, name), "__func__", None) is getattr(kind, name)


def _is_stock(module: torch.nn.Module, kind: Any) -> bool:
    return type(module) is kind and _inherits(module, kind, "forward") and not has_forward_hooks(module)


class SharedPolicy(ActorCriticPolicy):
    """A policy for ``PPO`` or ``A2C`` that treats all phases alike, so that its weights fit every size.

    Each observation offers a few dozen moves: the rows of ``features``, or on ``channels`` each phase's share of every
    link's signal. The stock actor and critic see a short summary, the actor sets a gain for each move, and the action
    is the moves' weighted sum. ``policy_kwargs`` such as ``net_arch`` shape those two networks as usual.

    It reads observations as those of its model's environment, also after ``load(path, env=...)`` and ``set_env``.
    """

    _owner = Owner()  # For a policy that an earlier release pickled whole.

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, lr_schedule: Any, **keywords: Any
    ) -> None:
        model = model_being_set_up()
        if isinstance(model, OffPolicyAlgorithm):
            raise InputError(
                f"SharedPolicy is for PPO and A2C; to share a network among the phases in {type(model).__name__}, "
                "use 'MlpPolicy' on risdfrc.envs.wrappers.VectorPerPhase"
            )
        layout = _checked_layout(getattr(observation_space, "layout", None), observation_space, action_space)
        if keywords.get("use_sde"):
            raise InputError("SharedPolicy has state-dependent exploration of its own; leave use_sde out")
        figures, *counts = move_counts(layout)
        summaries, gains = (spaces.Box(-np.inf, np.inf, (size,), np.float32) for size in (figures, sum(counts)))
        keywords.setdefault("log_std_init", -1.2)
        super().__init__(summaries, gains, lr_schedule, **keywords)
        # The layout is saved with the model's space. It gets a copy, so that moving it changes no environment's.
        self.observation_space = copy(observation_space)
        self.action_space = action_space
        if model is not None and model.observation_space is observation_space:
            model.observation_space = self.observation_space
            self._owner = Owner(model)
            self._follow_env()

    @property
    def layout(self) -> Layout:
        """The sizes behind the observations of the model's environment; without one, those of its last."""
        self._follow_env()
        return vars(self.observation_space)["layout"]

    @layout.setter
    def layout(self, layout: Layout) -> None:
        vars(self.observation_space)["layout"] = layout

    @property
    def interface(self) -> Interface:
        """The arguments of that environment."""
        return self.layout.interface

    @property
    def owning_model(self) -> Any:
        """The model that it belongs to, or None."""
        return self._owner.model

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        """Return the weights. ``save`` asks for them, so the layout that it stores is brought up to date too."""
        self._follow_env()
        return super().state_dict(*arguments, **keywords)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return actions, the observations' values, and the actions' log densities."""
        moves = self._moves(obs)
        distribution = self._distribution(moves)
        actions = distribution.get_actions(deterministic)
        return actions, self._values(moves), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return the observations' values, the actions' log densities, and the entropies."""
        moves = self._moves(obs)
        distribution = self._distribution(moves)
        return self._values(moves), distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> MixedMoves:
        """Return the distribution of the actions."""
        return self._distribution(self._moves(obs))

    def predict_values(self, obs: Any) -> torch.Tensor:
        """Return the observations' values."""
        return self._values(self._moves(obs))

    def agent(self) -> MixingAgent:
        """Return a copy of the deterministic policy as plain arrays, which acts without torch.

        It warns if the model normalises its observations, since the copy does not.

        Raises:
            InputError: Unless the actor is the stock one, with Tanh or ReLU.
        """
        agent = self.exact_copy()
        if agent is None:
            raise InputError(
                "only the stock SharedPolicy network, with Tanh or ReLU and no feature extractor, becomes plain "
                "arrays; use the model itself, which compare takes too"
            )
        if self._may_be_normalised():
            warn("the model was trained behind a VecNormalize, which its agent leaves out; compare the model itself")
        return agent

    def exact_copy(self, model: Any = None) -> MixingAgent | None:
        """Return plain arrays that compute what ``predict`` does, and ``model.predict`` if given; None if none do."""
        if model is not None and model is not self and not _inherits(model, BaseAlgorithm, "predict"):
            return None
        if not self._has_stock_actor():
            return None
        layers = tuple(
            (module.weight.numpy(force=True).copy(), module.bias.numpy(force=True).copy())
            for module in (*self.mlp_extractor.policy_net, self.action_net)
            if isinstance(module, torch.nn.Linear)
        )
        return MixingAgent(layers, _ACTIVATIONS[self.activation_fn], False, True, self.interface, self.layout)

    @contextmanager
    def acting_in(self, task: Task) -> Iterator[None]:
        """Within the block, ``predict`` reads the observations of this task, whatever the model's environment."""
        layout = layout_of(task)
        self.layout.check_same_weights(layout)
        before = (self.observation_space, self.action_space, self._owner)
        self.observation_space, self.action_space = _spaces_of(layout)
        self._owner = Owner()
        try:
            yield
        finally:
            self.observation_space, self.action_space, self._owner = before

    def for_task(self, task: Task) -> MixingAgent:
        """Return the deterministic policy for an environment of other sizes, given its ``unwrapped.task``."""
        return self.agent().for_task(task)

    def _follow_env(self) -> None:
        stored = vars(self.observation_space)
        layout = self._owner.env_layout()
        if layout is not None and layout is not stored["layout"]:
            stored["layout"].check_same_weights(layout)
            stored["layout"] = _checked_layout(layout, self.observation_space, self.action_space)

    def _may_be_normalised(self) -> bool:
        if self.owning_model is None:
            return False
        if (normaliser := self.owning_model.get_vec_normalize_env()) is not None:
            return normaliser.norm_obs
        seen, original = last_observations(self.owning_model)
        return original is not None and not np.array_equal(seen, original)

    def _has_stock_actor(self) -> bool:
        if self.activation_fn not in _ACTIVATIONS or not all(
            _inherits(self, SharedPolicy, name) for name in _ACTING_METHODS
        ):
            return False
        body = self.mlp_extractor
        if not (
            _is_stock(self.pi_features_extractor, FlattenExtractor)
            and _is_stock(body, MlpExtractor)
            and _inherits(body, MlpExtractor, "forward_actor")
            and _is_stock(body.policy_net, torch.nn.Sequential)
        ):
            return False
        modules = [*body.policy_net, self.action_net]
        return (
            len(modules) % 2 == 1
            and all(_is_stock(layer, torch.nn.Linear) and layer.bias is not None for layer in modules[::2])
            and all(_is_stock(activation, self.activation_fn) for activation in modules[1::2])
        )

    def _moves(self, obs: torch.Tensor) -> Moves:
        return offered_moves(obs.numpy(force=True), self.layout)

    def _distribution(self, moves: Moves) -> MixedMoves:
        features = self.pi_features_extractor(torch.as_tensor(moves.summary, device=self.log_std.device))
        return MixedMoves(moves, self.action_net(self.mlp_extractor.forward_actor(features)), self.log_std)

    def _values(self, moves: Moves) -> torch.Tensor:
        features = self.vf_features_extractor(torch.as_tensor(moves.summary, device=self.log_std.device))
        return _VALUE_UNIT_DB * self.value_net(self.mlp_extractor.forward_critic(features))
