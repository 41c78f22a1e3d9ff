"""The native vector environment as a Stable-Baselines3 ``VecEnv``."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from risdfrc.errors import InputError


class SB3VecEnv(VecEnv):
    """Adapts ``gym.make_vec(id, num_envs=n, autoreset_mode="SameStep")``, leaving rewards and ``info`` alone."""

    def __init__(self, envs: VectorEnv) -> None:
        if envs.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise InputError("Stable-Baselines3 resets in the same step; pass autoreset_mode='SameStep' to make_vec")
        self.envs = envs
        self._actions: Any = None
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        """Start all episodes, with the seeds and options set since the last reset."""
        if any(options != self._options[0] for options in self._options):
            raise InputError("the native vector environment takes the same options for all its environments")
        seeds: Any = self._seeds
        observations, infos = self.envs.reset(seed=seeds, options=self._options[0])
        self.reset_infos = _per_environment(infos)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for ``step_wait``."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step; a finished environment reports its last ``info`` and observation, and starts anew."""
        observations, rewards, terminated, truncated, batch = self.envs.step(self._actions)
        dones, infos = terminated | truncated, _per_environment(batch)
        final_infos = _per_environment(batch.get("final_info", {}))
        for env in np.flatnonzero(dones):
            self.reset_infos[env] = infos[env]
            infos[env] = final_infos[env] | {"terminal_observation": batch["final_obs"][env]}
            infos[env]["TimeLimit.truncated"] = bool(truncated[env])
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the environments."""
        self.envs.close()

    def get_images(self) -> Any:
        """Return a frame for each environment."""
        return self.envs.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute, which all environments share."""
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all environments share."""
        setattr(self.envs, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method that takes the environment's index first, such as ``instance`` or ``design``."""
        return [getattr(self.envs, method_name)(env, *args, **kwargs) for env in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return False for each: there are no single environments to wrap."""
        return [False for _ in self._get_indices(indices)]


def _per_environment(batch: dict[str, Any]) -> list[dict[str, Any]]:
    columns = {name: values.tolist() for name, values in batch.items() if not name.startswith(("_", "final_"))}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
