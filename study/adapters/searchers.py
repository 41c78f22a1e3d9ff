"""A user's policy as a method of a search, which plays it behind the information barrier."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from risdfrc.envs.rollout import Policy, reset_policy
from risdfrc.envs.search.rollout import play_search, sealed_env
from risdfrc.envs.search.task import PRESET, SearchInterface
from risdfrc.errors import InputError
from risdfrc.study.adapters.evaluation import EnvLike, EvaluationSettings, own_env
from risdfrc.study.methods import Method
from risdfrc.study.suites import Suite


def wanted_pulses(env: EnvLike | None, scenario: object = None) -> int | None:
    """Return the number of soundings if ``env``, or the name of the ``scenario``, asks for a search, and else None."""
    if isinstance(env, Mapping):
        for name, value in env.items():
            if str(name).lower() == "pulses":
                return SearchInterface(pulses=value).pulses
    elif isinstance(interface := getattr(own_env(env), "interface", None), SearchInterface):
        return interface.pulses
    return SearchInterface.pulses if isinstance(scenario, str) and scenario.strip().lower() == PRESET else None


def search_method(policy: Policy, settings: Any, suite: Suite) -> Method:
    """Return the method that plays a policy in a search, once that has given a first action of the right shape."""
    env = sealed_env(suite.first_search, settings.interface, settings.wrappers)
    observation, _ = env.reset(seed=0)
    reset_policy(policy)
    shape = np.shape(policy(observation))
    needed = env.action_space.shape
    if needed is not None and shape != needed:
        raise InputError(f"its action has shape {shape}, but action={settings.interface.action!r} takes {needed}")
    return Method(searcher=partial(play_search, policy, settings.interface, settings.wrappers))


def fitting_search(model: Any, given: Any, suite: Suite) -> EvaluationSettings:
    """Return the settings for a model without its environment, from its spaces. No two modes have equal ones."""
    for observation, action in itertools.product(("belief", "echoes"), ("beam", "phases")):
        interface = replace(given.interface, observation=observation, action=action)
        env = sealed_env(suite.first_search, interface, given.wrappers)
        if _fits(model.observation_space, env.observation_space) and _fits(model.action_space, env.action_space):
            return replace(given, interface=interface)
    raise InputError(
        f"its observations {model.observation_space} and actions {model.action_space} fit no mode of this search; "
        "load it with the environment that it was trained in, as in PPO.load(path, env=env)"
    )


def _fits(first: spaces.Space, second: spaces.Space) -> bool:
    return first.shape == second.shape and first == second
