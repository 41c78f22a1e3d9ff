"""Turning whatever a user hands to ``compare`` into methods."""

import os
from collections.abc import Mapping
from typing import Any

from risdfrc.agents.agent import Agent
from risdfrc.agents.runs import seed_folders
from risdfrc.errors import InputError, warn
from risdfrc.files.storage import user_path
from risdfrc.study.adapters.design_stacks import is_design_stack, read_design_stack
from risdfrc.study.adapters.evaluation import EnvLike, EvaluationSettings, read_evaluation_settings
from risdfrc.study.adapters.imported import adapt_imported
from risdfrc.study.adapters.objects import Adapted, adapt_object, check_agent
from risdfrc.study.adapters.user_code import is_reference
from risdfrc.study.methods import Method, is_our_name, suite_method
from risdfrc.study.scoring import MethodsByName
from risdfrc.study.suites import Suite


def _adapt(given: Any, name: str, staging: EvaluationSettings, suite: Suite) -> Adapted:
    if isinstance(given, str) and is_reference(given):
        return adapt_imported(given, name, staging, suite)
    if not isinstance(given, str | os.PathLike):
        return adapt_object(given, name, staging, suite)
    if is_design_stack(given):
        return Adapted(Method(stored=read_design_stack(given, suite)))
    method = suite_method(given, suite)
    if isinstance(agent := getattr(method.solver or method.tracker, "__self__", None), Agent):
        check_agent(agent, suite)
    return Adapted(method)


def _seeds(given: Any) -> list[Any]:
    """Return a method's seeds: the members of a list, the runs in a folder of them, or the method alone."""
    if isinstance(given, list | tuple) and given:
        return list(given)
    if isinstance(given, str | os.PathLike) and not is_our_name(given):
        return seed_folders(user_path(given)) or [given]
    return [given]


def _name(given: Any, suite: Suite) -> str:
    if not isinstance(given, str | os.PathLike):
        return getattr(given, "__name__", type(given).__name__)
    text = os.fspath(given)
    return text.lower() if text.lower() in suite.methods.always else text


def _by_name(methods: Any, suite: Suite) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        pairs = [(str(name), each) for name, each in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        pairs = [(_name(each, suite), each) for each in listed]
    named = dict(pairs)
    for name, each in pairs:
        if named[name] is not each and named[name] != each and name not in suite.methods.always:
            raise InputError("two methods have the same name; give them names in a dict")
    return named


def find_methods(methods: Any, suite: Suite, env: EnvLike | None) -> MethodsByName:
    """Return each name's method, one for every seed. ``env`` is for policies that carry no environment."""
    staging, adapted = read_evaluation_settings(env, suite), {}
    for name, given in _by_name(methods, suite).items():
        try:
            adapted[name] = [_adapt(each, name, staging, suite) for each in _seeds(given)]
        except InputError as error:
            place = "" if isinstance(given, str | os.PathLike) and os.fspath(given) in str(error) else f"{name}: "
            raise InputError(f"{place}{error}") from error.__cause__
    unused = sorted((staging.named or frozenset()) - {"tracking"})
    if unused and not any(each.uses_env for seeds in adapted.values() for each in seeds):
        warn(f"env's {', '.join(unused)} is not used: it is for your own policies, and none is among the methods")
    return {name: [each.method for each in seeds] for name, seeds in adapted.items()}
