"""Our methods by name, and ``solve``."""

import inspect
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

from risdfrc.agents.actor import Agent
from risdfrc.agents.runs import agent_digest, load_agent, run_folder, shipped_names
from risdfrc.design import Answer, Design
from risdfrc.errors import InputError, checked_seed, unknown_name
from risdfrc.files.storage import PathLike
from risdfrc.instance import Instance
from risdfrc.provenance import source_digest
from risdfrc.study.solving import Result, Solver, run_solver

Tracker = Callable[[Sequence[Instance], int], list[Design]]
"""From what is known of an episode's pulses, and a seed, to a design for each pulse after the first."""

# Modules are named and not imported, so that a method loads only its own libraries.
SOLVERS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "direct": ("risdfrc.optimal.direct.solver", "solve_direct", {}),
    "admm-mm": ("risdfrc.optimal.admm.algorithm", "solve_admm", {}),
    "admm-mm-paper": ("risdfrc.optimal.admm.algorithm", "solve_admm", {"start": "paper"}),
    "gradient": ("risdfrc.baselines.gradient", "solve_gradient", {}),
    "greedy-phase": ("risdfrc.baselines.surfaces", "solve_greedy_phase", {}),
    "random-phase": ("risdfrc.baselines.surfaces", "solve_random_phase", {}),
    "no-ris": ("risdfrc.baselines.surfaces", "solve_no_ris", {}),
    "random-action": ("risdfrc.baselines.random_action", "solve_random_action", {}),
}
AGENTS = ("ppo", "sac", "td3")
_STALE = re.compile(r"stale-(\d{1,6})")


@dataclass(frozen=True)
class Method:
    """Something that makes designs: instance by instance, or, for a tracking episode, all in one."""

    solver: Solver | None = None
    tracker: Tracker | None = None
    identity: str | None = None
    """Changes whenever its designs might. Without one, it is run in this process and never cached."""
    folder: Path | None = None
    """Its run folder, if it was trained."""


def call_by_name(module: str, function: str, *arguments: Any, **keywords: Any) -> Any:
    """Call a function that is imported only now."""
    return getattr(import_module(module), function)(*arguments, **keywords)


def _check_options(name: str, options: dict[str, Any], accepted: Sequence[str] = ()) -> None:
    for option in options:
        if not accepted:
            raise InputError(f"{name} takes no options, but got {option!r}")
        if option not in accepted:
            raise unknown_name(f"{name} option", option, accepted)


def _solver_method(name: str, options: dict[str, Any]) -> Method:
    module, function, fixed = SOLVERS[name]
    if options:
        parameters = inspect.signature(getattr(import_module(module), function)).parameters.values()
        _check_options(name, options, [each.name for each in parameters if each.kind is each.KEYWORD_ONLY])
    identity = None if options else f"{function}{fixed}{source_digest(module)}"
    return Method(partial(call_by_name, module, function, **(fixed | options)), identity=identity)


def agent_method(agent: Agent, folder: Path | None = None) -> Method:
    """Return the method that plays an agent."""
    identity = agent_digest(agent) + source_digest(Agent.__module__)
    if agent.interface.tracking:
        return Method(tracker=agent.track, identity=identity, folder=folder)
    return Method(agent.solve, identity=identity, folder=folder)


def _with_note(solver: Any, note: str, instance: Instance, seed: int) -> Answer:
    return replace(solver(instance, seed), note=note)


@cache
def _shipped_method(algorithm: str, qos: str, tracking: bool) -> Method:
    """Return the shipped agent trained for this task, or else the one for CI, which then says so."""
    wanted = [f"{algorithm}-tracking"] * tracking + [f"{algorithm}-{qos}", f"{algorithm}-ci"]
    name = next((each for each in wanted if each in shipped_names()), wanted[-1])
    method = agent_method(load_agent(name), run_folder(name))
    if name.endswith("-ci") and qos != "ci":
        return replace(method, solver=partial(_with_note, method.solver, f"trained for ci, not {qos}"))
    return method


def find_method(name: PathLike, qos: str, tracking: bool = False, **options: Any) -> Method:
    """Return the method with this name or run folder, for instances of the given metric."""
    text = os.fspath(name)
    key = text.lower() if isinstance(name, str) else ""
    if key in SOLVERS:
        return _solver_method(key, options)
    if key in AGENTS:
        method = _shipped_method(key, qos, tracking)
    elif stale := _STALE.fullmatch(key):
        module, delay = "risdfrc.baselines.stale", int(stale[1])
        tracker = partial(call_by_name, module, "track_stale", delay=delay)
        method = Method(tracker=tracker, identity=f"stale-{delay}{source_digest(module)}")
    elif run_folder(text).exists():
        method = agent_method(load_agent(text), run_folder(text))
    elif os.sep in text:
        raise InputError(f"{text}: no such run folder")
    else:
        raise unknown_name("method", text, [*SOLVERS, *AGENTS])
    _check_options(text, options)
    if method.solver is None and not tracking:
        raise InputError(f"{text} follows a moving target and cannot solve one instance; use the tracking suite")
    return method


def solve(instance: Instance, method: PathLike = "direct", seed: int = 0, **options: Any) -> Result:
    """Design for an instance with a named method or a run folder's agent; repair the design, and score it.

    ``options`` go to the method, except ``qos_margin_db``, which every method takes.
    """
    if not isinstance(method, str | os.PathLike):
        raise InputError(f"method must be a name or a run folder, not {type(method).__name__}; compare() takes more")
    if "qos_margin_db" in options:
        instance = replace(instance, qos_margin_db=options.pop("qos_margin_db"))
    solver: Any = find_method(method, getattr(instance, "qos", "ci"), **options).solver
    return run_solver(solver, instance, checked_seed(seed))
