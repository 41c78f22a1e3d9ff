"""Scenarios from TOML files and from preset names."""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from risdfrc.errors import InputError, unknown_name, warn
from risdfrc.files.storage import PathLike, check_format, naming, read_text
from risdfrc.physics import PHYSICS_NAMES, idle_messages
from risdfrc.presets import PRESETS
from risdfrc.scenario import Scenario
from risdfrc.sites.site import SET_BY_SITE, Site

ScenarioLike = Scenario | PathLike | Mapping[str, Any] | None

SCENARIO_VERSION = 1
STREET_IS_HELD_OUT = "street is a suite of traced test channels; to train, use the instances street-training"
_LIMIT_BYTES = 1 << 20
# What word processors and keyboards put in place of plain characters.
_LOOK_ALIKES = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "\u00a0": " ", "\x1a": None})


def _parse(text: str) -> dict[str, Any]:
    # No key or value depends on letter case, and this lets True and FALSE through as well.
    text = text.translate(_LOOK_ALIKES).lower()
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
        raise InputError(f'is not valid TOML: {error}: {line[:60]!r}; write lines like qos = "zf"') from None


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario from a TOML file.

    The file's keys are the parameters of ``Scenario``, in any letter case; absent ones keep the paper's values. A
    ``[site]`` table describes a site. None is written "none". A key that cannot act gets an ``InputWarning``.

    Args:
        path: The file, of at most 1 MiB. Where there is no such file, it may be the name of a preset.

    Returns:
        The scenario. Its ``draw`` method makes instances.

    Raises:
        InputError: The file is missing, is not TOML or is of a later version, or a key or a value is not valid.
    """
    if isinstance(path, str) and path.lower() in PRESETS and not os.path.isfile(path):
        return resolve_scenario(path)
    return _from_file(_table(path), path)


def _from_file(table: dict[str, Any], path: PathLike) -> Scenario:
    """Return a file's scenario, and warn, by the file's name, of each of its keys that cannot act."""
    # Given every parameter, the constructor leaves those warnings to us.
    defaults = {name: getattr(Scenario, name) for name in PHYSICS_NAMES if name not in SET_BY_SITE}
    with naming(path):
        scenario = Scenario(**(defaults | table))
    for message in idle_messages(scenario, table):
        warn(f"{path}: {message}")
    return scenario


def _table(path: PathLike) -> dict[str, Any]:
    with naming(path):
        table = _parse(read_text(path, _LIMIT_BYTES))
        if not table:
            raise InputError("sets nothing; for the paper's values, leave the scenario out or write version = 1")
        section = table.pop("scenario") if isinstance(table.get("scenario"), dict) else {}
        settings: dict[str, Any] = {}
        for key, value in [*section.items(), *table.items()]:
            name = key.strip().replace("-", "_")
            if name in settings:
                raise InputError(f"sets {name} twice")
            # TOML has no None.
            settings[name] = None if value == "none" and name != "qos" else value
        check_format("scenario", "risdfrc-scenario", settings.pop("version", 1), SCENARIO_VERSION)
        return settings


def _source(scenario: ScenarioLike) -> tuple[dict[str, Any], PathLike | None]:
    """Return what a scenario sets, and the file that sets it."""
    if scenario is None or isinstance(scenario, Mapping):
        return dict(scenario or {}), None
    if isinstance(scenario, Scenario):
        return scenario.settings(), None
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario must be a Scenario, a preset's name or a TOML file, not {type(scenario).__name__}")
    name = os.fspath(scenario)
    if name.strip().lower() in PRESETS:
        return dict(PRESETS[name.strip().lower()]), None
    if os.path.exists(name) or "." in name or os.sep in name:
        return _table(name), name
    if name.lower() == "street":
        raise InputError(STREET_IS_HELD_OUT)
    raise unknown_name("scenario", name, PRESETS)


def scenario_settings(scenario: ScenarioLike) -> dict[str, Any]:
    """Return what was set on purpose: the keys of a file or a preset, or where a ``Scenario`` is not the paper's."""
    return _source(scenario)[0]


def resolve_scenario(scenario: ScenarioLike) -> Scenario:
    """Return the scenario that a preset's name, a TOML file, a dict of parameters or None (the paper's) stands for."""
    if isinstance(scenario, Scenario):
        return scenario
    settings, path = _source(scenario)
    return _from_file(settings, path) if path else Scenario(**settings)


def resolve_site(scenario: ScenarioLike) -> tuple[Scenario, Site]:
    """Return a scenario that must have a site, and that site."""
    resolved = resolve_scenario(scenario)
    if resolved.site is None:
        raise InputError("the scenario has no site; give a file with a [site] table, as docs/sites.md describes")
    return resolved, resolved.site
