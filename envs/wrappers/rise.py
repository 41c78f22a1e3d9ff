"""The rise of the score as the reward.

The environment pays a design's whole score at every step, which is mostly the luck of the draw and of earlier steps.
Its rise is what the last action did, and an episode's rises add up to the final score less the first.
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from risdfrc.errors import InputError


def _score(info: dict[str, Any]) -> Any:
    return info["sinr_db"] - info["penalty"]


def _check_reward_is_score(reward: Any, score: Any) -> None:
    if np.any(np.abs(reward - score) > 1e-3):
        raise InputError(
            "the rise of the score would discard the reward of a wrapper beneath it; put that wrapper outside, "
            "or leave the rise out (rise=False in make_sb3_env)"
        )


class RiseReward(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Pays the step's change of ``sinr_db − penalty``, in dB."""

    changes_only_rewards = True
    """Tells ``compare`` that a policy plays the same without it."""

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._last_score = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._last_score = _score(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step, and pay the rise."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        score = _score(info)
        _check_reward_is_score(reward, score)
        rise, self._last_score = score - self._last_score, score
        return observation, rise, terminated, truncated, info


class VectorRiseReward(VectorWrapper):
    """``RiseReward`` for a vector environment, in any autoreset mode. A step that only resets pays zero."""

    changes_only_rewards = True

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._last_scores = np.zeros(self.num_envs)
        self._resetting = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start episodes everywhere, or where ``options["reset_mask"]`` is true."""
        observations, infos = self.env.reset(seed=seed, options=options)
        started = infos["_sinr_db"]
        self._last_scores[started] = _score(infos)[started]
        self._resetting[started] = False
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, np.ndarray, Any, Any, dict[str, Any]]:
        """Step, and pay the rises."""
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        reached = _score(infos)
        if "final_info" in infos:
            reached = np.where(infos["_final_info"], _score(infos["final_info"]), reached)
        moved = ~self._resetting
        _check_reward_is_score(rewards[moved], reached[moved])
        rises = np.where(moved, reached - self._last_scores, 0.0)
        self._last_scores = _score(infos)
        if self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            self._resetting = terminated | truncated
        return observations, rises, terminated, truncated, infos
