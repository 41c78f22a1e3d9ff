"""How a ``SharedPolicy`` learns which environment its model is in.

Stable-Baselines3 tells a policy only its spaces, once. ``load(env=...)`` hands it the saved ones, and ``set_env``
nothing. Equal spaces can hide another layout, such as a reciprocal return path, so the policy asks its model.
"""

import weakref
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from risdfrc.agents.dropin.layout import Layout, layout_of
from risdfrc.envs.task import Task


class Owner:
    """A weak reference to a policy's model. A policy that is copied or pickled alone leaves the model behind."""

    def __init__(self, model: Any = None) -> None:
        self._model = None if model is None else weakref.ref(model)
        self._env: VecEnv | None = None
        self._layout: Layout | None = None

    @property
    def model(self) -> Any:
        """The model, or None if there is none any more."""
        return None if self._model is None else self._model()

    def env_layout(self) -> Layout | None:
        """Return the layout of the model's present environment, or None unless that is one of ours."""
        env = getattr(self.model, "env", None)
        if env is not self._env:
            self._layout = None if env is None else _layout_beneath(env)
            self._env = env
        return self._layout

    def __deepcopy__(self, memo: dict[int, Any]) -> "Owner":
        return Owner(memo.get(id(self.model)))

    def __reduce__(self) -> tuple[type, tuple]:
        return Owner, ()


def _layout_beneath(env: VecEnv) -> Layout | None:
    # The outermost space will not do: a loaded VecNormalize keeps the one that it was saved with.
    base = env.unwrapped
    if getattr(base, "closed", False):
        return None
    task = base.get_attr("task", 0)[0] if base.has_attr("task") else None
    return layout_of(task) if isinstance(task, Task) else None
