"""Turning whatever a user hands to ``compare`` into methods."""

import hashlib
import inspect
import itertools
import os
import sys
import sysconfig
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.agents.actor import Agent
from risdfrc.agents.runs import seed_folders
from risdfrc.design import Answer, Design
from risdfrc.envs.rollout import play, task_for, track
from risdfrc.envs.single import RisDfrcEnv
from risdfrc.envs.task import TRACKING, Interface
from risdfrc.errors import InputError, unknown_name
from risdfrc.instance import Instance, sizes_text
from risdfrc.provenance import source_digest
from risdfrc.study.methods import AGENTS, SOLVERS, Method, agent_method, find_method
from risdfrc.study.solving import Result
from risdfrc.study.suites import Suite


def _solve_with(function: Callable[[Instance], Any], instance: Instance, _seed: int) -> Answer:
    design = function(instance)
    design = design.design if isinstance(design, Result) else design
    if not isinstance(design, Design):
        raise InputError(f"a solver must return a risdfrc.Design, not {type(design).__name__}")
    if max(np.abs(design.waveform).max(initial=0), np.abs(design.reflection).max(initial=0)) > 1e20:
        raise InputError("the solver has diverged: its design has an entry above 1e20")
    return Answer(design, 1, "returned")


def _act(function: Any, interface: Interface, run: Any, problem: Any, seed: int) -> Any:
    return run(function, problem, interface, seed)


def _policy_method(function: Any, interface: Interface) -> Method:
    if interface.tracking:
        return Method(tracker=partial(_act, function, interface, track))
    return Method(partial(_act, function, interface, play))


def _predict(model: Any, observation: np.ndarray) -> np.ndarray:
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    return model.predict(normaliser.normalize_obs(observation) if normaliser else observation, deterministic=True)[0]


def _model_interface(model: Any, suite: Suite, interface: Interface) -> Interface:
    """Return the given interface or, if the model's spaces say otherwise, the control and observation that fit."""
    has = (model.observation_space.shape, model.action_space.shape)
    controls, observations = (interface.control, "joint", "ris", "waveform"), (interface.observation, "channels")
    action = "discrete" if hasattr(model.action_space, "nvec") else interface.action
    for control, observation in itertools.product(controls, observations):
        with suppress(InputError):
            task = task_for(suite.first, replace(interface, control=control, observation=observation, action=action))
            if has == ((task.observation_size,), (len(task.controlled),)):
                return task.interface
    raise InputError(f"the model's observations {has[0]} and actions {has[1]} fit no mode at {sizes_text(suite.first)}")


def _probe(function: Any, suite: Suite, interface: Interface) -> tuple[bool, bytes]:
    """Try a function on the first case; return whether it is a solver, and the bytes of what it answered."""
    name = ""
    with suppress(ValueError, StopIteration):
        name = next(iter(inspect.signature(function).parameters)).lower()
    if not name.startswith("obs"):
        with suppress(Exception):
            design = _solve_with(function, suite.first.as_known(), 0).design
            return True, design.waveform.tobytes() + design.reflection.tobytes()
    if not name.startswith("inst"):
        with suppress(Exception):
            observation, _ = RisDfrcEnv(**task_for(suite.first, interface).arguments()).reset(seed=0)
            return False, np.asarray(function(observation), float).tobytes()
    return name.startswith("inst"), os.urandom(16)


def _function_method(function: Any, is_solver: bool, interface: Interface) -> Method:
    return Method(partial(_solve_with, function)) if is_solver else _policy_method(function, interface)


def _import(reference: str, folder: str) -> Any:
    module, _, name = reference.rpartition(":")
    path = Path(folder, module)
    home, module = (str(path.parent), path.stem) if path.suffix == ".py" else (folder, module)
    if home not in sys.path:
        sys.path.append(home)
    return getattr(import_module(module), name)


def _call_imported(reference: str, folder: str, argument: Any) -> Any:
    return _import(reference, folder)(argument)


def _users_source(reference: str, folder: str) -> bytes:
    """Return the source of the function's package, and of every loaded module that is no installed library."""
    libraries = (*(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")), "<")
    package = getattr(_import(reference, folder), "__module__", "").split(".")[0]
    paths = set()
    for name, module in list(sys.modules.items()):
        path, top = vars(module).get("__file__") if inspect.ismodule(module) else None, name.split(".")[0]
        ours = top in ("risdfrc", "__main__", "__mp_main__")
        if path and not ours and (top == package or not path.startswith(libraries)):
            paths.add(Path(path))
    # A helper that the function imports only now and then lies beside it, but need not be loaded yet.
    paths |= {sibling for path in paths for sibling in path.parent.glob("*.py")}
    return b"\0".join(path.read_bytes() for path in sorted(paths) if path.is_file())


def _imported_method(reference: str, suite: Suite, interface: Interface) -> Method:
    """Return ``module:function`` as a method that workers import for themselves, and whose scores can be cached."""
    try:
        function = _import(reference, os.getcwd())
    except Exception as error:  # Importing runs the user's code, which may fail in any way.
        raise InputError(f"cannot import {reference}: {type(error).__name__}: {error}") from None
    if hasattr(function, "predict") or not callable(function):
        return _one_method(function, suite, interface)
    portable = partial(_call_imported, reference, os.getcwd())
    # Its first answer reflects the weights and data that it loads, which its source does not.
    is_solver, answer = _probe(function, suite, interface)
    method = _function_method(portable, is_solver, interface)
    ours = f"{reference}{interface}{source_digest(play.__module__)}".encode()
    return replace(method, identity=hashlib.sha256(ours + answer + _users_source(reference, os.getcwd())).hexdigest())


def _one_method(given: Any, suite: Suite, interface: Interface) -> Method:
    if isinstance(given, str) and ":" in given and not os.path.exists(given):
        return _imported_method(given, suite, interface)
    if isinstance(given, str | os.PathLike):
        method = find_method(given, suite.first.qos, suite.tracking)
    elif isinstance(given, Agent):
        method = agent_method(given)
    elif hasattr(given, "predict"):
        return _policy_method(partial(_predict, given), _model_interface(given, suite, interface))
    elif callable(given):
        return _function_method(given, _probe(given, suite, interface)[0], interface)
    else:
        raise InputError(f"a {type(given).__name__} is no method name, run folder, model, policy or solver")
    agent = getattr(method.solver or method.tracker, "__self__", None)
    if isinstance(agent, Agent):
        agent.check_fits(task_for(suite.first, agent.interface))
    return method


def _seeds(given: Any) -> list[Any]:
    """Return a method's seeds: the members of a list, the runs in a folder of them, or the method alone."""
    if isinstance(given, list | tuple) and given:
        return list(given)
    named = given in (*SOLVERS, *AGENTS)
    return (seed_folders(given) if isinstance(given, str | os.PathLike) and not named else []) or [given]


def find_contenders(methods: Any, suite: Suite, env: Mapping[str, Any] | None) -> dict[str, list[Method]]:
    """Return each name's method, one for every seed. ``env`` is the interface of policies that do not carry one."""
    default = TRACKING if suite.tracking else Interface()
    for name in env or ():
        if name not in vars(default):
            raise unknown_name("env argument", name, vars(default))
    interface = replace(default, **(env or {}))
    if not isinstance(methods, Mapping):
        listed = methods if isinstance(methods, list | tuple) else [methods]
        named = [(_name(each), each) for each in listed]
        methods = dict(named)
        if any(methods[name] is not each and methods[name] != each for name, each in named):
            raise InputError("two methods have the same name; give them names in a dict")
    return {
        str(name): [_one_method(each, suite, interface) for each in _seeds(given)] for name, given in methods.items()
    }


def _name(given: Any) -> str:
    return (
        os.fspath(given) if isinstance(given, str | os.PathLike) else getattr(given, "__name__", type(given).__name__)
    )
