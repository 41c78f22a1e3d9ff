"""The keywords with which stock PPO trains the shared policy best."""

from typing import Any

ENVIRONMENTS = 64
PPO_SETTINGS: dict[str, Any] = {
    "n_steps": 32,
    "batch_size": 256,
    "n_epochs": 2,
    "gae_lambda": 0.8,
    "learning_rate": 3e-3,
}
