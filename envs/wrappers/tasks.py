"""Finding the task beneath a vector environment's wrappers."""

from typing import Any

from gymnasium.vector import VectorEnv

from risdfrc.envs.task import Task
from risdfrc.errors import InputError


def vector_task(envs: VectorEnv) -> Task:
    """Return the task of our native vector environment, or of Gymnasium's own over our single ones."""
    base: Any = envs.unwrapped
    try:
        return base.task if hasattr(base, "task") else base.get_attr("task")[0]
    except AttributeError:
        raise InputError(f"{envs} is not one of risdfrc's environments, such as RISDFRC-v0") from None
