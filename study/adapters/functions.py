"""Anything callable: a solver from instance to design, or a policy or torch module from observation to action."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from risdfrc.design import Design, SolverOutput
from risdfrc.envs.rollout import Policy, new_env, reset_policy
from risdfrc.errors import InputError, warn
from risdfrc.instance import Instance
from risdfrc.study.adapters.evaluation import EvaluationSettings, check_suits, policy_method
from risdfrc.study.methods import Method
from risdfrc.study.solving import Result, error_text, score_output
from risdfrc.study.suites import Suite


def is_network(given: object) -> bool:
    """Return whether this is a torch module, without loading torch to find out."""
    return "torch" in sys.modules and isinstance(given, sys.modules["torch"].nn.Module)


@dataclass(frozen=True)
class NetworkPolicy:
    """Calls a module on a tensor, without gradients, dropout or updates of its batch statistics."""

    network: Any
    batched: bool
    """Whether it needs a batch, and so gets one of a single observation."""

    def reset(self) -> None:
        """Pass the start of an episode on."""
        reset_policy(self.network)

    def __call__(self, observation: np.ndarray) -> Any:
        import torch

        like = next((each for each in self.network.parameters() if each.is_floating_point()), torch.zeros(0))
        tensor = torch.as_tensor(observation, dtype=like.dtype, device=like.device)
        training = [part for part in self.network.modules() if part.training]
        self.network.eval()
        try:
            with torch.no_grad():
                action = self.network(tensor[None] if self.batched else tensor)
        finally:
            for part in training:
                part.training = True
        return action.squeeze(0) if self.batched and torch.is_tensor(action) else action


Form = Literal["solver", "policy", "network", "batched network"]

# Mistakes in the program, which no other instance would cure. A solver may fail in any other way on a hard instance.
_MISTAKES = (AttributeError, FileNotFoundError, ImportError, NameError, SyntaxError, TypeError, InputError)


def _solve_with(function: Callable[[Instance], Any], instance: Instance, _seed: int) -> SolverOutput:
    design = function(instance)
    if isinstance(design, Result):
        design = design.design
    if design is None:
        raise ValueError("the solver returned None, not a risdfrc.Design")
    if not isinstance(design, Design):
        raise InputError(f"a solver must return a risdfrc.Design, not {type(design).__name__}")
    if max(np.abs(design.waveform).max(initial=0), np.abs(design.reflection).max(initial=0)) > 1e20:
        raise OverflowError("the solver has diverged: its design has an entry above 1e20")
    return SolverOutput(design, 1, "returned")


@dataclass(frozen=True)
class _FunctionPolicy:
    """Takes a tensor for an action as well as an array."""

    function: Any

    def reset(self) -> None:
        reset_policy(self.function)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        action = self.function(observation)
        if isinstance(action, tuple) and any(np.ndim(part) for part in action[:1]):
            raise InputError("a policy must return the action alone; for model.predict, pass the model itself")
        return action.detach().cpu().numpy() if hasattr(action, "detach") else action


def _policy(function: Any, form: Form) -> Policy:
    return _FunctionPolicy(function if form == "policy" else NetworkPolicy(function, form == "batched network"))


def function_method(function: Any, form: Form, staging: EvaluationSettings) -> Method:
    """Return the method that calls a function in the given form."""
    if form == "solver":
        return Method(partial(_solve_with, function))
    return policy_method(_policy(function, form), staging)


def _possible_forms(function: Any) -> list[Form]:
    name, network = "", is_network(function)
    with suppress(ValueError, StopIteration):
        name = next(iter(inspect.signature(function.forward if network else function).parameters)).lower()
    policies: list[Form] = ["network", "batched network", "policy"] if network else ["policy"]
    if name.startswith("inst"):
        return ["solver"]
    return policies if name.startswith("obs") else ["solver", *policies]


def try_policy(policy: Policy, staging: EvaluationSettings, suite: Suite) -> None:
    """Ask a policy for its first action, and raise an error unless that has the right shape."""
    check_suits(staging, suite)
    known, interface = [pulse.as_known() for pulse in suite.cases[0].pulses], staging.interface
    if interface.tracking:
        interface = replace(interface, episode_steps=len(known) - 1)
    env = new_env(known[0], interface, staging.wrappers)
    observation, _ = env.reset(seed=0, options={"instance": known if interface.tracking else known[0]})
    reset_policy(policy)
    shape, needed = np.shape(policy(observation)), env.action_space.shape
    if needed is not None and shape != needed:
        raise InputError(f"its action has shape {shape}, but control={interface.control!r} takes {needed}")


def _try_solver(function: Any, instance: Instance) -> Design:
    answer = _solve_with(function, instance.as_known(), 0)
    score_output(instance, answer, 0.0)
    return answer.design


def _is_mistake(error: BaseException) -> bool:
    return isinstance(error, _MISTAKES) and "NaN or an infinity" not in str(error)


def probe(function: Any, staging: EvaluationSettings, suite: Suite) -> tuple[Form, Design | None]:
    """Try a function on the first case; return the form in which it works and, for a solver, its design."""
    forms = _possible_forms(function)
    errors: dict[str, Exception] = {}
    for form in forms:
        try:
            if form == "solver":
                return form, _try_solver(function, suite.first)
            try_policy(_policy(function, form), staging, suite)
        except Exception as error:  # The user's code may fail in any way.
            if forms == ["solver"] and not _is_mistake(error):
                return form, None
            errors.setdefault("solver" if form == "solver" else "policy", error)
            continue
        if inspect.ismethod(function) and hasattr(function.__self__, "reset"):
            owner = type(function.__self__).__name__
            warn(f"{owner}.reset() is not called for its method {function.__name__}; pass a callable that has reset()")
        return form, None
    causes = "; ".join(f"as a {kind}, with {error_text(error)}" for kind, error in errors.items())
    cure = "; env= sets a policy's environment" if "policy" in errors else ""
    raise InputError(f"it fails on the first instance {causes}{cure}") from list(errors.values())[-1]
