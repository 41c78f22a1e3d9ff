"""A Python object as a method, by the adapter for its kind."""

from dataclasses import dataclass
from typing import Any

from risdfrc.agents.agent import Agent
from risdfrc.design import Design
from risdfrc.envs.rollout import task_for
from risdfrc.errors import InputError
from risdfrc.study.adapters.evaluation import EvaluationSettings, check_suits
from risdfrc.study.adapters.functions import function_method, probe
from risdfrc.study.adapters.models import model_method, model_staging
from risdfrc.study.methods import Method, agent_method
from risdfrc.study.suites import Suite


@dataclass(frozen=True)
class Adapted:
    """A method, and what was learnt in making it."""

    method: Method
    uses_env: bool = False
    """Whether ``compare``'s ``env`` has been heeded."""
    first_design: Design | None = None
    """A solver's answer to the first instance."""


def check_agent(agent: Agent, suite: Suite) -> None:
    """Raise an error unless an agent of ours can play the suite."""
    check_suits(EvaluationSettings(agent.interface), suite)
    agent.check_fits(task_for(suite.first, agent.interface))


def adapt_object(given: Any, name: str, staging: EvaluationSettings, suite: Suite) -> Adapted:
    """Return an agent, a model, a network or a function as a method."""
    if isinstance(given, Agent):
        check_agent(given, suite)
        return Adapted(agent_method(given))
    if isinstance(given, type):
        raise InputError(f"it is a class; pass an object of it, such as {given.__name__}()")
    if hasattr(given, "predict"):
        return Adapted(model_method(given, model_staging(given, name, staging, suite), suite), uses_env=True)
    if not callable(given):
        raise InputError(f"a {type(given).__name__} is no method name, run folder, model, policy or solver")
    form, design = probe(given, staging, suite)
    return Adapted(function_method(given, form, staging), form != "solver", design)
