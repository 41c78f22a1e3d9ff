"""A model of Stable-Baselines3, or anything else with its ``predict`` and its spaces, played as it was trained."""

import itertools
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from risdfrc.agents.dropin.layout import layout_of
from risdfrc.agents.sb3_private import last_observations
from risdfrc.envs.rollout import Policy, new_env, reset_policy, task_for
from risdfrc.envs.task import Interface, Task
from risdfrc.envs.wrappers.per_phase import PhaseBatch
from risdfrc.errors import InputError, warn
from risdfrc.instance import sizes_text
from risdfrc.signal_model import SYMBOL_LEVEL
from risdfrc.study.adapters.evaluation import (
    EvaluationSettings,
    check_levels,
    check_suits,
    evaluation_settings_of,
    fitted,
    normalising,
    own_env,
    policy_method,
)
from risdfrc.study.adapters.functions import try_policy
from risdfrc.study.methods import Method
from risdfrc.study.solving import error_text
from risdfrc.study.suites import Suite

_LOAD_WITH_ENV = "load it with the environment that it was trained in, as in PPO.load(path, env=env)"


class _ModelPolicy:
    """Acts deterministically, and carries a recurrent model's state through the episode."""

    def __init__(self, model: Any) -> None:
        self._model, self._state = model, None

    def reset(self) -> None:
        self._state = None
        reset_policy(self._model)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        memory: dict[str, Any] = {} if self._state is None else {"state": self._state}
        action, self._state = self._model.predict(observation, deterministic=True, **memory)
        return action


class _SharedModelPolicy(_ModelPolicy):
    """Plays a model with a ``SharedPolicy`` by its own ``predict``, on a task of any size."""

    def __init__(self, model: Any, task: Task) -> None:
        super().__init__(model)
        self._task = task

    def for_task(self, task: Task) -> Policy:
        return _SharedModelPolicy(self._model, task)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        with _shared_policy(self._model).acting_in(self._task):
            return super().__call__(observation)


def _shared_policy(model: Any) -> Any:
    """Return the ``SharedPolicy`` that a model has or is, or None, without loading torch to find out."""
    policy = getattr(model, "policy", model)
    return policy if hasattr(policy, "acting_in") else None


def _same_space(first: spaces.Space, second: spaces.Space) -> bool:
    if isinstance(first, spaces.Box) and isinstance(second, spaces.Box):
        return first.shape == second.shape and np.allclose([first.low, first.high], [second.low, second.high])
    return first == second


def _fitting(model: Any, given: EvaluationSettings, suite: Suite) -> Interface:
    """Return the one interface that agrees with the model's shapes and with what the user named."""
    named, interface = given.named or frozenset(), given.interface
    if isinstance(model.action_space, spaces.MultiDiscrete) and not given.wrappers:
        check_levels(int(model.action_space.nvec.max()), suite)
        interface = replace(interface, control="ris", action="discrete")
    has = (model.observation_space.shape, model.action_space.shape)
    fits: dict[Interface, bool] = {}
    for control, observation in itertools.product(("joint", "ris", "waveform"), SYMBOL_LEVEL.observations):
        with suppress(ValueError):  # Not every mode exists on every instance, or suits the wrappers.
            candidate = replace(interface, control=control, observation=observation)
            env = new_env(suite.first, candidate, given.wrappers)
            if has == (env.observation_space.shape, env.action_space.shape):
                pairs = ((model.observation_space, env.observation_space), (model.action_space, env.action_space))
                fits[candidate] = all(itertools.starmap(_same_space, pairs))
            elif isinstance(env, PhaseBatch) and has == ((env.observation_space.shape or ())[1:], (1,)):
                fits[candidate] = True
    if not fits:
        sizes = sizes_text(suite.first)
        raise InputError(f"its observations {has[0]} and actions {has[1]} fit no mode at {sizes}; {_LOAD_WITH_ENV}")
    agreed = [each for each in fits if all(vars(each).get(name) == vars(interface).get(name) for name in named)]
    choices = agreed or list(fits)
    # Without a surface, two names stand for the same control.
    if len({(task_for(suite.first, each).controlled, each.observation) for each in choices}) > 1:
        modes = " or ".join(str({"control": each.control, "observation": each.observation}) for each in choices)
        raise InputError(f"its shapes fit several tasks; pass env={modes}")
    if not fits[choices[0]]:
        raise InputError(f"the bounds of its spaces show wrappers, such as NormalizeObservation; {_LOAD_WITH_ENV}")
    return choices[0]


def _check_unnormalised(model: Any, name: str) -> None:
    """Raise an error if the model's last observations show a lost ``VecNormalize``, and warn if they may."""
    seen, original = last_observations(model)
    space = model.observation_space
    if original is None or not isinstance(space, spaces.Box):
        return

    def inside(observations: np.ndarray) -> bool:
        return bool(np.all((space.low <= observations) & (observations <= space.high)))

    cure = "load it as in PPO.load(path, env=VecNormalize.load(statistics, env))"
    if seen is not None and inside(original) and not inside(seen):
        raise InputError(f"it was trained behind a VecNormalize, which it no longer has; {cure}")
    # An off-policy model keeps an original whether it had one or not.
    if not hasattr(model, "replay_buffer") and (seen is None or not space.is_bounded()):
        warn(f"{name} was trained behind a VecNormalize and is played without; if that changed observations, {cure}")


def _guessed(model: Any, name: str, given: EvaluationSettings, suite: Suite) -> EvaluationSettings:
    """Return the staging for a model without its environment, and say what had to be assumed."""
    if not (hasattr(model, "observation_space") and hasattr(model, "action_space")):
        raise InputError("it has predict but no observation_space and action_space; pass a function that calls it")
    if (shared := _shared_policy(model)) is not None:
        return replace(given, interface=shared.interface)
    interface = _fitting(model, given, suite)
    lengths = {episode["l"] for episode in getattr(model, "ep_info_buffer", None) or ()}
    if len(lengths) == 1 and "episode_steps" not in (given.named or ()) and not given.wrappers:
        interface = replace(interface, episode_steps=int(lengths.pop()))
    if given.named is None:
        assumed = {"action": interface.action, "episode_steps": interface.episode_steps}
        warn(f"{name} has no environment to read its task from, so env={assumed} is assumed; pass env= to settle it")
    return replace(given, interface=interface)


def _contradictions(own: EvaluationSettings, given: EvaluationSettings) -> list[str]:
    ours, theirs = vars(own.interface), vars(given.interface)
    named = [name for name in ours if name in (given.named or ())]
    differing = [f"{name}={theirs[name]!r}" for name in named if ours[name] != theirs[name]]
    return [*differing, "wrappers"] if given.wrappers and given.trained_on is None else differing


def model_staging(model: Any, name: str, given: EvaluationSettings, suite: Suite) -> EvaluationSettings:
    """Return how a model is to be played: as its own environment says, or else as ``given`` and its shapes do."""
    if _shared_policy(model) is model and model.owning_model is not None:
        model = model.owning_model  # A policy passed alone still needs its model's wrappers.
    env = model.get_env() if hasattr(model, "get_env") else None
    own = None if env is None else own_env(env)
    staging = _guessed(model, name, given, suite) if own is None else evaluation_settings_of(own)
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normaliser is None and not (own is None and given.wrappers):
        _check_unnormalised(model, name)
    if normaliser is not None and own is None and not given.wrappers:
        staging = replace(staging, wrappers=(normalising(normaliser),))
    if unused := _contradictions(staging, given if own else replace(given, wrappers=())):
        warn(f"{name} is played as it was trained, not with env's {', '.join(unused)}")
    return staging


def _policy(model: Any, staging: EvaluationSettings, suite: Suite) -> Policy:
    check_suits(staging, suite)
    task, trained_on = task_for(suite.first, staging.interface), staging.trained_on
    if (shared := _shared_policy(model)) is not None:
        shared.layout.check_same_weights(layout_of(task))
        # Torch's overhead on one observation is several times the arithmetic, and validation plays thousands.
        return shared.exact_copy(model) or _SharedModelPolicy(model, task)
    if not staging.wrappers and trained_on and trained_on.observation_size != task.observation_size:
        sizes = f"{sizes_text(trained_on.sized)}, but the suite has {sizes_text(task.sized)}"
        raise InputError(f"it was trained at {sizes}; use a suite of its own sizes")
    return _ModelPolicy(model)


def model_method(model: Any, staging: EvaluationSettings, suite: Suite) -> Method:
    """Return the method that plays a model, once it has given a first action."""
    policy = _policy(model, staging, suite)
    try:
        try_policy(fitted(policy, suite.first, staging), staging, suite)
    except Exception as error:  # The user's code may fail in any way.
        raise InputError(f"it fails on the first instance with {error_text(error)}") from error
    return policy_method(policy, staging)
