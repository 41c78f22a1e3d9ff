"""The keywords with which ``risdfrc train`` has stock PPO train the shared policy."""

from typing import Any

ENVIRONMENTS = 64
PPO_SETTINGS: dict[str, Any] = {
    "n_steps": 32,
    "batch_size": 256,
    "n_epochs": 1,
    "gae_lambda": 0.85,
    "learning_rate": 2e-3,
}
