"""Instances in .npz and .mat files; docs/files.md gives the names and shapes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.channels import psk_symbols
from risdfrc.errors import InputError, checked_choice, unknown_name
from risdfrc.files.array_files import Arrays, read_arrays, scalar, write_arrays
from risdfrc.files.shapes import instance_arrays
from risdfrc.files.storage import PathLike, check_format, naming
from risdfrc.files.workspace import CHANNEL_NAMES, WORKSPACE_NAMES, workspace_parameters
from risdfrc.instance import ARRAY_AXES, Instance
from risdfrc.physics import PHYSICS_NAMES
from risdfrc.scenario import Scenario

INSTANCE_VERSION = 1
# A default for these would be a silent guess at the scale of every result.
_REQUIRED = ("power_dbw", "radar_noise_dbm", "user_noise_dbm", "clutter_range_bins")
_STAMP = ("risdfrc_format", "risdfrc_version")
_WANTED = (*ARRAY_AXES, *PHYSICS_NAMES, *WORKSPACE_NAMES, *_STAMP, "stack_axis")


def save_instance(instance: Instance, path: PathLike) -> None:
    """Write an instance with all its parameters, as .npz or .mat."""
    parameters = {name: value for name, value in instance.physics().items() if value is not None}
    stamp = dict(zip(_STAMP, ("risdfrc-instance", INSTANCE_VERSION), strict=True))
    write_arrays(path, stamp | parameters | instance.arrays())


def load_instances(path: PathLike, scenario: Scenario | None = None, **parameters: Any) -> list[Instance]:
    """Read every instance of a file, or of a folder's .npz and .mat files in the order of their names.

    ``parameters``, such as ``qos="zf"``, replace the file's. ``scenario`` supplies what the file lacks: parameters,
    and seeded random symbols.
    """
    for name in parameters:
        if name not in PHYSICS_NAMES:
            raise unknown_name("instance parameter", name, PHYSICS_NAMES)
    paths = [Path(path)]
    if os.path.isdir(path):
        paths = sorted(each for each in paths[0].iterdir() if each.suffix.lower() in (".npz", ".mat"))
        paths = [each for each in paths if not each.name.startswith(".")]
        if not paths:
            raise InputError(f"{path}: has no .npz or .mat files")
    instances: list[Instance] = []
    for each in paths:
        with naming(each):
            instances += _read(each, scenario, parameters, len(instances))
    return instances


def load_instance(path: PathLike, scenario: Scenario | None = None, **parameters: Any) -> Instance:
    """Read a file that holds one instance; the arguments are those of ``load_instances``."""
    instances = load_instances(path, scenario, **parameters)
    if len(instances) != 1:
        raise InputError(f"{path}: holds {len(instances)} instances; read it with load_instances, or as a suite")
    return instances[0]


def _read(path: Path, scenario: Scenario | None, overrides: dict[str, Any], first_seed: int) -> list[Instance]:
    found = read_arrays(path, _WANTED)
    if _STAMP[0] in found:
        check_format("instance", scalar(found[_STAMP[0]]), scalar(found.get(_STAMP[1])), INSTANCE_VERSION)
    labels = CHANNEL_NAMES if any(name.startswith("Channel.") for name in found) else {}
    found |= {ours: found[theirs] for ours, theirs in labels.items() if theirs in found}
    axis = scalar(found.get("stack_axis"))
    stack = instance_arrays(found, labels, axis and checked_choice("stack_axis", axis, ("first", "last")))
    if "symbols" not in stack[0] and (scenario is None or labels):
        raise InputError(f"{labels.get('symbols', 'symbols')} is missing; add it, or give a scenario to draw it from")
    if labels:
        found = workspace_parameters(found, stack[0]["symbols"].shape[1]) | found
    parameters = _parameters(found, stack[0], scenario) | overrides
    for name in _REQUIRED:
        if name not in parameters:
            raise InputError(f"{name} is missing; add it, or give a scenario to take it from")
    instances = []
    for seed, arrays in enumerate(stack, start=first_seed):
        if scenario is not None and "symbols" not in arrays:
            draws = np.random.default_rng(seed).random((len(arrays["user_direct"]), scenario.samples))
            arrays["symbols"] = psk_symbols(draws, scenario.changed(psk_order=parameters["psk_order"]).psk_order)
        keywords: dict[str, Any] = parameters | arrays
        instances.append(Instance(**keywords))
        _check_constellation(instances[-1])
    return instances


def _parameters(found: Arrays, arrays: Arrays, scenario: Scenario | None) -> dict[str, Any]:
    # A file that we wrote is complete: there, no phase_bits means an ideal surface.
    fallback = scenario.physics() if scenario is not None and _STAMP[0] not in found else {}
    if not len(arrays["clutter_direct"]):
        fallback |= {"clutter_range_bins": (), "clutter_rcs": 1.0, "clutter_doppler": 0.0}
    return fallback | {name: scalar(found[name]) for name in PHYSICS_NAMES if name in found}


def _check_constellation(instance: Instance) -> None:
    """The CI wedge depends on Ω, so symbols of a larger constellation would be judged by too wide a one."""
    turns = np.angle(instance.symbols / instance.symbols[:, :1]) * instance.psk_order / (2 * np.pi)
    if np.abs(turns - turns.round()).max() > 0.02:
        raise InputError(f"symbols are not {instance.psk_order}-PSK; set psk_order to the size of their constellation")
