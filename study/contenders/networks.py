"""A plain ``torch.nn.Module`` as a policy."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from risdfrc.envs.rollout import reset_policy


def is_network(given: object) -> bool:
    """Return whether this is a torch module, without loading torch to find out."""
    return "torch" in sys.modules and isinstance(given, sys.modules["torch"].nn.Module)


@dataclass(frozen=True)
class NetworkPolicy:
    """Calls a module on a tensor, without gradients, dropout or updates of its batch statistics."""

    network: Any
    batched: bool
    """Whether it needs a batch, and so gets one of a single observation."""

    def reset(self) -> None:
        """Pass the start of an episode on."""
        reset_policy(self.network)

    def __call__(self, observation: np.ndarray) -> Any:
        import torch

        like = next((each for each in self.network.parameters() if each.is_floating_point()), torch.zeros(0))
        tensor = torch.as_tensor(observation, dtype=like.dtype, device=like.device)
        training = [part for part in self.network.modules() if part.training]
        self.network.eval()
        try:
            with torch.no_grad():
                action = self.network(tensor[None] if self.batched else tensor)
        finally:
            for part in training:
                part.training = True
        return action.squeeze(0) if self.batched and torch.is_tensor(action) else action
