"""From the keywords of ``gym.make`` to a task."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError, warn
from risdfrc.files.scenario_files import ScenarioLike, resolve_scenario, scenario_settings
from risdfrc.instance import Instance
from risdfrc.presets import PRESETS
from risdfrc.scenario import SCENARIO_NAMES, Scenario, unknown_parameter

_INTERFACE_NAMES = tuple(entry.name for entry in fields(Interface))
_NAMES = (*_INTERFACE_NAMES, *SCENARIO_NAMES, "scenario", "instances", "names")


class UnknownArgumentError(InputError, TypeError):
    """Also Python's own error, in its own words: libraries such as TorchRL try keywords, and look for those."""


def make_task(
    scenario: ScenarioLike = None,
    instances: Any = None,
    *,
    preset: str | None = None,
    names: Mapping[str, str] | None = None,
    **keywords: Any,
) -> Task:
    """Return the task for an environment's keywords: those of ``Interface``, and changes to the scenario.

    ``preset`` is the scenario that the environment's id stands for. ``names`` maps a file's variables to ours.
    """
    for name, value in keywords.items():
        if name not in _NAMES:
            hint = unknown_parameter("environment argument", name, value, _NAMES)
            raise UnknownArgumentError(f"{hint} (unexpected keyword argument {name!r})")
    interface = Interface(**{name: keywords.pop(name) for name in _INTERFACE_NAMES if name in keywords})
    from_file = isinstance(instances, str | os.PathLike)
    if names and not from_file:
        raise InputError("names maps the variables of a file; give the file as instances, or leave names out")
    if instances is None:
        task = Task(interface, _on_preset(scenario, preset).changed(**keywords))
    elif from_file:
        if interface.tracking:
            raise InputError(f"{instances}: instances from a file cannot move, so tracking needs a scenario instead")
        from risdfrc.files.instance_files import load_instances  # Brings SciPy's and HDF5's readers with it.

        loaded = load_instances(instances, preset if scenario is None else scenario, names=names, **keywords)
        task = Task(interface, Scenario(), tuple(loaded))
    else:
        task = Task(interface, Scenario(), _given(instances, scenario, keywords))
    _name_replaced(task.sized, preset, {*keywords, *scenario_settings(scenario)})
    return task


def check_settable(name: str) -> None:
    """Raise an error if ``name`` is fixed when an environment is made, so that setting it would change nothing."""
    if name in (*_NAMES, "task"):
        raise InputError(
            f"{name} is fixed when the environment is made; make another with the new value, "
            "and move a model there with model.set_env"
        )


def _is_whole(scenario: ScenarioLike) -> bool:
    """Return whether a scenario stands for all its parameters. A file or a dict sets only its keys."""
    return isinstance(scenario, Scenario) or (isinstance(scenario, str) and scenario.strip().lower() in PRESETS)


def _on_preset(scenario: ScenarioLike, preset: str | None) -> Scenario:
    if preset is None or _is_whole(scenario):
        return resolve_scenario(scenario)
    return resolve_scenario(preset).changed(**scenario_settings(scenario))


def _given(instances: Any, scenario: ScenarioLike, keywords: dict[str, Any]) -> tuple[Instance, ...]:
    if keywords:
        raise InputError(f"{', '.join(keywords)} cannot change instances that are already made; set it on them")
    if scenario is not None:
        warn("scenario is not used, because the instances are already made; leave it out")
    if isinstance(instances, Instance):
        return (instances,)
    if not isinstance(instances, Sequence) or not instances:
        raise InputError("instances must be a file, a folder, or a list of at least one Instance")
    return tuple(instances)


def _name_replaced(sized: Scenario | Instance, preset: str | None, chosen: set[str]) -> None:
    """Warn where the id promises a value, and the environment has another that nobody chose."""
    replaced = [
        f"{name}={getattr(sized, name)} in place of {value}"
        for name, value in scenario_settings(preset).items()
        if name not in chosen and getattr(sized, name, value) != value
    ]
    if replaced:
        warn(
            f"this id stands for the scenario {preset!r}, but what it was given has {', '.join(replaced)}; "
            "if you mean that, use RISDFRC-v0"
        )
