"""The recipes: problems from the literature, by name. Each is one file that defines ``problem``, to copy and change.

They are named here and not imported, since each needs torch.
"""

from importlib import import_module
from typing import Any

from risdfrc.errors import checked_choice
from risdfrc.provenance import source_digest

RECIPES = {
    "crb": "risdfrc.problems.crb",
    "multi-target": "risdfrc.problems.multi_target",
    "beampattern": "risdfrc.problems.beampattern",
    "active-ris": "risdfrc.problems.active_ris",
    "self-interference": "risdfrc.problems.self_interference",
    "secrecy": "risdfrc.problems.secrecy",
}
"""Each recipe's module."""


def load_recipe(name: str) -> Any:
    """Return a recipe.

    Args:
        name: A key of ``RECIPES``.

    Returns:
        The ``Problem``, whose ``scenario`` is one that suits it.

    Raises:
        InputError: No recipe has this name.
    """
    module = RECIPES[checked_choice("problem", name, RECIPES)]
    # With a source, its jobs are cached and go to workers.
    return import_module(module).problem.changed(source=f"{module} {source_digest(module)}")
