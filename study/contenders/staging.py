"""The environment that a policy is played in, as ``compare``'s ``env`` gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from risdfrc.design import Answer, Design
from risdfrc.envs.rollout import Policy, Wrapper, play, task_for, track
from risdfrc.envs.task import TRACKING, Interface, Task
from risdfrc.envs.wrappers.per_phase import PhaseBatch
from risdfrc.errors import InputError, unknown_name
from risdfrc.instance import Instance, sizes_text
from risdfrc.study.contenders.own_env import OwnEnv, own_env
from risdfrc.study.contenders.references import is_reference, parse_reference
from risdfrc.study.methods import Method
from risdfrc.study.suites import Suite

EnvLike = Mapping[str, Any] | Any
"""Arguments of the environment, with its "wrappers"; or an environment of Gymnasium or Stable-Baselines3."""


@dataclass(frozen=True)
class Staging:
    """An interface and wrappers."""

    interface: Interface
    wrappers: tuple[Wrapper, ...] = ()
    named: frozenset[str] | None = None
    """What the user said outright; None if there was no ``env``."""
    trained_on: Task | None = None
    """Known if it was read from an environment."""


def staging_of(own: OwnEnv) -> Staging:
    """Return the staging that repeats an environment."""
    return Staging(own.task.interface, own.wrappers, frozenset([*vars(own.task.interface), "wrappers"]), own.task)


def _wrapper(given: object) -> Wrapper:
    if isinstance(given, str) and is_reference(given):
        return parse_reference(given).with_sources()
    if not callable(given):
        raise InputError(f"a wrapper is a function from environment to environment or file.py:name, not {given!r:.60}")
    return given


def wants_tracking(env: EnvLike | None) -> bool:
    """Return whether ``env`` asks for tracking episodes."""
    if isinstance(env, Mapping):
        return any(str(name).lower() == "tracking" and value for name, value in env.items())
    own = None if env is None else own_env(env)
    return own is not None and own.task.interface.tracking


def read_staging(env: EnvLike | None, suite: Suite) -> Staging:
    """Return the staging for policies that carry none of their own."""
    default = TRACKING if suite.tracking else Interface()
    if env is None:
        return Staging(default)
    if not isinstance(env, Mapping):
        if (own := own_env(env)) is None:
            raise InputError('env must be arguments, such as {"control": "ris"}, or an open environment of risdfrc')
        return staging_of(own)
    arguments = {str(name).lower(): value for name, value in env.items()}
    for name in arguments:
        if name not in (*vars(default), "wrappers"):
            raise unknown_name("env argument", name, (*vars(default), "wrappers"))
    named, wrappers = frozenset(arguments), arguments.pop("wrappers", ())
    if isinstance(wrappers, str):
        wrappers = wrappers.split(",")
    listed = wrappers if isinstance(wrappers, Sequence) else [wrappers]
    return Staging(replace(default, **arguments), tuple(map(_wrapper, listed)), named)


def check_suits(staging: Staging, suite: Suite) -> None:
    """Raise an error unless the suite can be played in this way."""
    if staging.interface.tracking and not suite.tracking:
        raise InputError("it follows a moving target and cannot solve one instance; use the tracking suite")
    task, trained_on = task_for(suite.first, staging.interface), staging.trained_on
    if trained_on is None:
        return
    if staging.interface.action == "discrete":
        check_levels(trained_on.levels, suite)
    sized_wrappers = [each for each in staging.wrappers if each is not PhaseBatch]
    if sized_wrappers and trained_on.observation_size != task.observation_size:
        sizes = f"{sizes_text(trained_on.sized)}, but the suite has {sizes_text(suite.first)}"
        raise InputError(f"its wrappers were made for {sizes}; use a suite of its own sizes")


def check_levels(levels: int, suite: Suite) -> None:
    """Raise an error unless a discrete action means the same phase on the whole suite as it did in training."""
    for bits in {case.pulses[0].phase_bits for case in suite.cases}:
        if bits is None or 2**bits != levels:
            raise InputError(
                f"it chooses among {levels} phase levels, but the suite has phase_bits={bits}; "
                f"use a scenario with phase_bits={levels.bit_length() - 1}"
            )


def fitted(policy: Policy, instance: Instance, staging: Staging) -> Policy:
    """Return the policy for this instance. One with ``for_task`` must be told what a flat observation does not show."""
    return policy.for_task(task_for(instance, staging.interface)) if hasattr(policy, "for_task") else policy


def _play(policy: Policy, staging: Staging, instance: Instance, seed: int) -> Answer:
    return play(fitted(policy, instance, staging), instance, staging.interface, seed, staging.wrappers)


def _track(policy: Policy, staging: Staging, pulses: Sequence[Instance], seed: int) -> list[Design]:
    return track(fitted(policy, pulses[0], staging), pulses, staging.interface, seed, staging.wrappers)


def policy_method(policy: Policy, staging: Staging) -> Method:
    """Return the method that plays a policy."""
    if staging.interface.tracking:
        return Method(tracker=partial(_track, policy, staging), delay=1)
    return Method(partial(_play, policy, staging), stop="steps")
