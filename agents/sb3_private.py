"""Every reach into Stable-Baselines3's private parts. ``test_sb3_private.py`` notices when one of them changes."""

import inspect
from typing import Any


def restart_episodes(model: Any) -> None:
    """Make the next ``learn`` reset the environments, even where it keeps counting steps."""
    model._last_obs = None


def skip_episode_statistics(model: Any) -> None:
    """Stop the model from searching every environment's ``info``, at each step, for a monitor's statistics."""
    model._update_info_buffer = lambda *_: None


def last_observations(model: Any) -> tuple[Any, Any]:
    """Return the last batch of observations that a model saw, and the last before a ``VecNormalize``, or None."""
    return getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)


def model_being_set_up() -> Any:
    """Return the model whose set-up is making the calling policy, or None. It passes no reference to itself."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_setup_model":
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get("self")


def has_forward_hooks(module: Any) -> bool:
    """Return whether a hook may change what a torch module computes."""
    return bool(module._forward_hooks or module._forward_pre_hooks)
