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
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor

from risdfrc.agents.dropin.agent import MixingAgent, Moves, move_counts, offered_moves
from risdfrc.agents.dropin.layout import Layout, layout_of
from risdfrc.agents.dropin.owner import Owner
from risdfrc.agents.sb3_private import has_forward_hooks, last_observations, model_being_set_up
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError, warn
from risdfrc.kernels.compiled import inner_kernel, kernel

PHASE_STD = 0.02
"""The noise on each number of an action, which gives every action a density."""


@inner_kernel
def _invert(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place by Gauss-Jordan elimination, and return its log determinant."""
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        pivot_row, scale = matrix[i], 1 / matrix[i, i]
        log_determinant -= np.log(scale)
        pivot_row[i] = 1.0
        for k in range(size):
            pivot_row[k] *= scale
        for j in range(size):
            row, factor = matrix[j], matrix[j, i]
            if j != i and factor != 0:
                row[i] = 0.0
                for k in range(size):
                    row[k] -= factor * pivot_row[k]
    return log_determinant


@inner_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def explain(
    moves: np.ndarray, deviations: np.ndarray, stds: np.ndarray, shifts: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the log densities of actions' deviations from their means.

    Also set the mean and the variance of the gains' noise, given those deviations. Woodbury's identity keeps every
    matrix as small as the number of moves.
    """
    batch, count, length = moves.shape
    densities, rows = np.zeros(batch), np.zeros((count, length))
    precision, overlaps, deviation = np.zeros((count, count)), np.zeros(count), np.zeros(length)
    for b in range(batch):
        for n in range(length):
            deviation[n] = deviations[b, n] / PHASE_STD
        for i in range(count):
            scale = stds[i] / PHASE_STD
            for n in range(length):
                rows[i, n] = scale * moves[b, i, n]
            overlaps[i] = _dot(rows[i], deviation)
            for j in range(i + 1):
                precision[i, j] = precision[j, i] = _dot(rows[i], rows[j])
            precision[i, i] += 1
        total = _invert(precision) + _dot(deviation, deviation) + length * np.log(2 * np.pi * PHASE_STD**2)
        for i in range(count):
            shift = _dot(precision[i], overlaps)
            total -= shift * overlaps[i]
            shifts[b, i], variances[b, i] = stds[i] * shift, stds[i] ** 2 * precision[i, i]
        densities[b] = -total / 2
    return densities


# The shared policy's exploration: noise on the gains of its moves, and hardly any on single phases.
#
# Independent noise on P phases changes the score by the root of P steps, most of them to no purpose. Noise on a gain
# turns all phases together, so one score says far more about it.


class MixedMoves(Distribution):
    """The Gaussian of an action whose gains, (B, moves), have independent noise of the given sizes."""

    def __init__(self, moves: Moves, gains: torch.Tensor, log_std: torch.Tensor) -> None:
        super().__init__()
        self._moves, self._gains, self._log_std = moves, gains, log_std

    def mode(self) -> torch.Tensor:
        """Return the action without noise."""
        return self._mixed(self._gains)

    def sample(self) -> torch.Tensor:
        """Return an action."""
        action = self._mixed(self._gains + self._log_std.exp() * torch.randn_like(self._gains))
        return action + PHASE_STD * torch.randn_like(action)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        """Return the exact log density of each action, differentiable once in the gains and their noise."""
        deviations = (actions - self.mode()).numpy(force=True)
        stds = self._log_std.exp().numpy(force=True).astype(float)
        densities, shifts, variances = np.zeros(len(actions)), [], []
        count, length = self._moves.waveform.shape[1:]
        groups = zip(self._moves[1:], np.split(deviations, [length], axis=1), np.split(stds, [count]), strict=True)
        for moves, own_deviations, own_stds in groups:
            shifts.append(np.zeros(moves.shape[:2]))
            variances.append(np.zeros(moves.shape[:2]))
            arrays = (np.ascontiguousarray(moves), np.ascontiguousarray(own_deviations))
            densities += explain(*arrays, own_stds, shifts[-1], variances[-1])
        # By Fisher's identity, the gradient is that of the noisy gains' own log density, averaged given the action.
        shift = self._tensor(np.hstack(shifts)) + (self._gains.detach() - self._gains)
        spread = shift.square() + self._tensor(np.hstack(variances))
        stand_in = -(spread * torch.exp(-2 * self._log_std) / 2 + self._log_std).sum(dim=1)
        return self._tensor(densities) + (stand_in - stand_in.detach())

    def entropy(self) -> torch.Tensor:
        """Return the entropy of the noisy gains, which is what an entropy bonus should widen."""
        return (self._log_std + (1 + np.log(2 * np.pi)) / 2).sum().expand(len(self._gains))

    def proba_distribution(self, gains: torch.Tensor, log_std: torch.Tensor) -> "MixedMoves":
        """Take other gains for the same moves."""
        self._gains, self._log_std = gains, log_std
        return self

    def actions_from_params(self, gains: torch.Tensor, log_std: torch.Tensor, deterministic: bool = False) -> Any:
        """Return an action for other gains."""
        return self.proba_distribution(gains, log_std).get_actions(deterministic)

    def log_prob_from_params(self, gains: torch.Tensor, log_std: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return an action for other gains, and its log density."""
        actions = self.actions_from_params(gains, log_std)
        return actions, self.log_prob(actions)

    def proba_distribution_net(self, latent_dim: int) -> torch.nn.Module:
        """Return a layer that sets the gains."""
        return torch.nn.Linear(latent_dim, len(self._log_std))

    def _mixed(self, gains: torch.Tensor) -> torch.Tensor:
        return self._tensor(self._moves.mixed(gains.numpy(force=True)))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=self._gains.dtype, device=self._gains.device)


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
