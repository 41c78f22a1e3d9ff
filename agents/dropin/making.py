"""``make_sb3_env``: the vector environment as Stable-Baselines3 learns best from it."""

from copy import copy
from typing import Any

import gymnasium
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from risdfrc.agents.dropin.layout import layout_of
from risdfrc.agents.dropin.settings import ENVIRONMENTS
from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.envs.wrappers.rise import VectorRiseReward
from risdfrc.envs.wrappers.tasks import vector_task
from risdfrc.errors import InputError, checked_flag, checked_seed

# Keywords of Stable-Baselines3's own make_vec_env, and what takes their place.
_CURES = {
    "env_id": "give the id as the first argument",
    "env_kwargs": "give the environment's arguments as keywords",
    "start_index": "add it to seed",
    "monitor_dir": "put VecMonitor(env.venv, filename) in the place of the result",
    **dict.fromkeys(("wrapper_class", "wrapper_kwargs"), "wrap the result of gym.make_vec, and pass that"),
    **dict.fromkeys(("vec_env_cls", "vec_env_kwargs"), "all environments step in one call, which threads= shares out"),
}


def make_sb3_env(
    env: str | VectorEnv = "RISDFRC-v0",
    num_envs: int | None = None,
    *,
    rise: bool = True,
    n_envs: int | None = None,
    seed: int | None = None,
    **arguments: Any,
) -> VecEnv:
    """Return a monitored ``VecEnv`` that pays the rise of the score, and that ``SharedPolicy`` can read.

    Args:
        env: An environment's id, or a vector environment of your own making, with ``autoreset_mode="SameStep"``.
        num_envs: How many run side by side; 64 by default.
        rise: False leaves the rewards as they are.
        n_envs: Stable-Baselines3's name for ``num_envs``.
        seed: Environment i gets ``seed + i`` at the first reset. A model's own ``seed`` replaces it.
        arguments: Those of ``gym.make_vec`` for this id, such as ``observation="channels"`` or ``ris_elements=32``.
    """
    for name in arguments:
        if name in _CURES:
            raise InputError(f"make_sb3_env takes no {name}; {_CURES[name]}")
    if n_envs is not None:
        if num_envs not in (None, n_envs):
            raise InputError(f"num_envs={num_envs} and n_envs={n_envs} name the same thing; give one of them")
        num_envs = n_envs
    if isinstance(env, str):
        # A step of a few dozen environments is too short to share among threads while torch holds the cores.
        keywords: dict[str, Any] = {"autoreset_mode": "SameStep", "threads": 1} | arguments
        env = gymnasium.make_vec(env, ENVIRONMENTS if num_envs is None else num_envs, **keywords)
    elif not isinstance(env, VectorEnv):
        raise InputError(f"make_sb3_env takes an id or the result of gym.make_vec, not a {type(env).__name__}")
    elif num_envs is not None or arguments:
        raise InputError("this vector environment is already made; give num_envs and its arguments to gym.make_vec")
    layout = layout_of(vector_task(env))
    adapted = SB3VecEnv(VectorRiseReward(env) if checked_flag("rise", rise) else env)
    # A policy is told nothing but the spaces, and they are saved with the model.
    space: Any = copy(adapted.observation_space)
    space.layout = layout
    adapted.observation_space = space
    if seed is not None:
        adapted.seed(checked_seed(seed))
    return VecMonitor(adapted)
