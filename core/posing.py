"""The argument ``problem``: a ``Problem``, a recipe's name or "file.py:name", and how it is put on an instance.

Only this argument ever runs a user's file: no scenario, instance or run folder can name one. What needs torch is named
here and not imported.
"""

from dataclasses import replace
from importlib import import_module
from typing import Any, TypeVar

from risdfrc.errors import InputError
from risdfrc.objective import Objective
from risdfrc.physics import Physics

ProblemLike = Objective | str | None
"""A ``Problem``, a recipe's name, "file.py:name" or "module:name"; or None for the objective that is set already."""
_Posed = TypeVar("_Posed", bound=Physics)


def is_problem(objective: Objective) -> bool:
    """Return whether an objective is a ``Problem``, without importing torch to find out."""
    return hasattr(objective, "subject_to")


def find_problem(problem: ProblemLike) -> Objective | None:
    """Return the problem that a value of the argument stands for. A file is run anew, so that an edit is seen."""
    if problem is None or isinstance(problem, Objective):
        return problem
    if not isinstance(problem, str):
        raise InputError(
            f'problem must be a risdfrc.Problem, a recipe\'s name or "file.py:name", not {type(problem).__name__}'
        )
    if ":" in problem or problem.endswith(".py"):
        return import_module("risdfrc.study.adapters.problem_files").load_problem(problem)
    return import_module("risdfrc.problems").load_recipe(problem)


def with_problem(physics: _Posed, problem: ProblemLike) -> _Posed:
    """Return an instance or a scenario whose objective is the problem, if one is given."""
    if problem is None:
        return physics
    if not isinstance(physics, Physics):
        raise InputError(f"a problem is posed on a risdfrc.Instance or a Scenario, not on a {type(physics).__name__}")
    found: Any = find_problem(problem)
    return physics if physics.objective is found else replace(physics, objective=found)


def scenario_for(problem: Objective | None, scenario: Any = None) -> Any:
    """Return the given scenario, or else the problem's own, or else None."""
    return getattr(problem, "scenario", None) if scenario is None else scenario
