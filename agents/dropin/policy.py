"""``SharedPolicy``: the policy that lets Stable-Baselines3's stock ``PPO`` learn from the environment's own reward."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy

from risdfrc.agents.dropin.agent import MixingAgent
from risdfrc.agents.dropin.distribution import MixedMoves
from risdfrc.agents.dropin.layout import Layout
from risdfrc.agents.dropin.moves import Moves, move_counts, offered_moves
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError

# Returns reach 25 dB, which a fresh output layer would take long to grow to.
_VALUE_UNIT_DB = 5.0
_ACTIVATIONS: dict[Any, str] = {torch.nn.Tanh: "tanh", torch.nn.ReLU: "relu"}


def _checked_layout(observation_space: spaces.Space, action_space: spaces.Space) -> Layout:
    layout: Layout | None = getattr(observation_space, "layout", None)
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


class SharedPolicy(ActorCriticPolicy):
    """A policy for ``PPO`` or ``A2C`` that treats all phases alike, so that its weights fit every size.

    Each observation offers a few dozen moves: the rows of ``features``, or on ``channels`` each phase's share of every
    link's signal. The stock actor and critic see a short summary, the actor sets a gain for each move, and the action
    is the moves' weighted sum. ``policy_kwargs`` such as ``net_arch`` shape those two networks as usual.
    """

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, lr_schedule: Any, **keywords: Any
    ) -> None:
        layout = _checked_layout(observation_space, action_space)
        if keywords.get("use_sde"):
            raise InputError("SharedPolicy has state-dependent exploration of its own; leave use_sde out")
        figures, *counts = move_counts(layout)
        summaries, gains = (spaces.Box(-np.inf, np.inf, (size,), np.float32) for size in (figures, sum(counts)))
        keywords.setdefault("log_std_init", -1.2)
        super().__init__(summaries, gains, lr_schedule, **keywords)
        self.observation_space, self.action_space, self.layout = observation_space, action_space, layout

    @property
    def interface(self) -> Interface:
        """The environment arguments that it was made for."""
        return self.layout.interface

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
        """Return a copy of the deterministic policy as plain arrays."""
        if self.activation_fn not in _ACTIVATIONS or list(self.pi_features_extractor.parameters()):
            raise InputError("only a SharedPolicy with Tanh or ReLU, and no feature extractor, becomes plain arrays")
        layers = tuple(
            (module.weight.numpy(force=True).copy(), module.bias.numpy(force=True).copy())
            for module in (*self.mlp_extractor.policy_net, self.action_net)
            if isinstance(module, torch.nn.Linear)
        )
        return MixingAgent(layers, _ACTIVATIONS[self.activation_fn], False, True, self.interface, self.layout)

    def for_task(self, task: Task) -> MixingAgent:
        """Return the deterministic policy for an environment of other sizes, given its ``unwrapped.task``."""
        return self.agent().for_task(task)

    def _moves(self, obs: torch.Tensor) -> Moves:
        return offered_moves(obs.numpy(force=True), self.layout)

    def _distribution(self, moves: Moves) -> MixedMoves:
        features = self.pi_features_extractor(torch.as_tensor(moves.summary, device=self.log_std.device))
        return MixedMoves(moves, self.action_net(self.mlp_extractor.forward_actor(features)), self.log_std)

    def _values(self, moves: Moves) -> torch.Tensor:
        features = self.vf_features_extractor(torch.as_tensor(moves.summary, device=self.log_std.device))
        return _VALUE_UNIT_DB * self.value_net(self.mlp_extractor.forward_critic(features))
