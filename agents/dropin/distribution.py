"""The shared policy's exploration: noise on the gains of its moves, and hardly any on single phases.

Independent noise on P phases changes the score by the root of P steps, most of them to no purpose. Noise on a gain
turns all phases together, so one score says far more about it.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import Distribution

from risdfrc.agents.dropin.density import PHASE_STD, explain
from risdfrc.agents.dropin.moves import Moves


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
