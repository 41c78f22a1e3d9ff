"""The shared policy's exploration: noise on the gains of its moves, and hardly any on single phases.

Independent noise on P phases changes the score by the root of P steps, most of them to no purpose. Noise on a gain
turns all phases together, so one score says far more about it.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import Distribution

from risdfrc.agents.dropin.moves import Moves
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
def _explain(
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
            densities += _explain(*arrays, own_stds, shifts[-1], variances[-1])
        # By Fisher's identity, the gradient is that of the noisy gains' own log density, averaged given the action.
        shift = self._tensor(np.hstack(shifts)) + (self._gains.detach() - self._gains)
        spread = shift.square() + self._tensor(np.hstack(variances))
        stand_in = -(spread * torch.exp(-2 * self._log_std) / 2 + self._log_std).sum(dim=1)
        return self._tensor(densities) + (stand_in - stand_in.detach())

    def entropy(self) -> torch.Tensor:
        """Return the entropy of the noisy gains, which is what an entropy bonus should widen."""
        return (self._log_std + np.log(2 * np.pi * np.e) / 2).sum().expand(len(self._gains))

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
