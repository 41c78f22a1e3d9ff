"""What may have been misread in an instance file, and what was given with it but not used."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from risdfrc.files.shapes import Stack, long_axes
from risdfrc.files.variables import Variables, leaf
from risdfrc.files.workspace import is_workspace
from risdfrc.instance import ARRAY_AXES, Instance
from risdfrc.physics import PHYSICS_NAMES, idle_messages
from risdfrc.scenario import SCENARIO_NAMES, Scenario

JOIN_PARTS = "if an axis of 2 holds the real and imaginary parts, join them into complex numbers"
_SIZES = ("antennas", "ris_elements", "users", "samples")
_CHANNELS = [name for name in ARRAY_AXES if name != "symbols"]
_OTHER_NAMES = {
    "noise_dbm": "user_noise_dbm",
    "noise_power_dbm": "user_noise_dbm",
    "snr_db": "qos_snr_db",
    "gamma_db": "qos_snr_db",
    "power": "power_dbw",
    "rcs": "target_rcs",
    "range_bins": "clutter_range_bins",
    "gamma": "qos_snr_db",
    "bits": "phase_bits",
    **dict.fromkeys(("pt", "pmax", "p_max", "tx_power"), "power_dbw"),
    **dict.fromkeys(("noise", "noise_power"), "user_noise_dbm"),
    **dict.fromkeys(("l", "pulse_length", "block_length", "frame_length", "snapshots"), "samples"),
}
_DECIBEL_LIKE = 5.0  # No passive link has such an amplitude, and nearly every link in dB is beyond it.


def may_hold_parts(found: Variables) -> bool:
    """Return whether every channel is real and has an axis of two, as when complex numbers are saved in parts."""
    channels = [found.arrays[name] for name in _CHANNELS if name in found.arrays and found.arrays[name].size]
    return bool(channels) and all(array.dtype.kind in "iuf" and 2 in array.shape for array in channels)


def misreadings(found: Variables, stack: Stack, instance: Instance) -> Iterator[str]:
    """Yield the signs that channels are not the linear, complex rows that they are read as."""
    saved = {name: array for name, array in stack.saved(0).items() if name in _CHANNELS}
    columns = [
        found.label(name)
        for name, array in saved.items()
        if name != "bs_to_ris"
        and array.shape[1:] == (1,)
        and getattr(instance, name).shape[-1] > 1
        and array.imag.any()
    ]
    if columns:
        yield (
            f"columns are read as rows, without conjugation: {', '.join(columns)}. If they are the h of y = hᴴx, "
            "save h' (the conjugate transpose); if not, save them as rows"
        )
    real = [name for name in saved if not stack.arrays[name].imag.any()]
    if large := [found.label(name) for name in real if np.abs(saved[name]).mean() > _DECIBEL_LIKE]:
        yield f"real values far above one look like gains in dB: {', '.join(large)}; give linear, complex amplitudes"
    elif stack.count == 2 and may_hold_parts(found):
        yield f"is read as a stack of 2 instances with real channels; {JOIN_PARTS}"
    elif len(real) == len(saved) and any(long_axes(array.shape) for array in saved.values()):
        yield "every channel is real, so their phases may be lost; give complex amplitudes"


def unread_variables(found: Variables, instance: Instance, overridden: Collection[str]) -> Iterator[str]:
    """Yield what the file holds that was probably meant for us."""
    misses = found.near_misses([*ARRAY_AXES, *PHYSICS_NAMES, "samples", "stack_axis"])
    misses |= {theirs: _OTHER_NAMES[leaf(theirs)] for theirs in found.unread if leaf(theirs) in _OTHER_NAMES}
    settled = {*found.labels, *overridden} - (ARRAY_AXES.keys() - found.arrays.keys())
    if "symbols" in found.arrays:
        settled.add("samples")
    misses = {
        theirs: ours
        for theirs, ours in misses.items()
        if ours not in settled and (leaf(theirs) == ours or leaf(theirs) not in SCENARIO_NAMES)
    }
    for theirs, ours in misses.items():
        cure = f"rename it, or map it with names={{'{ours}': '{theirs}'}} or --names {ours}={theirs}"
        if leaf(theirs) == "power_dbm":
            cure = "save it under that name, less 30"
        yield f"{theirs} is not read; if it means {ours}, {cure}"
    if "csi_error_db" in map(leaf, found.unread) and instance.user_direct_estimate is None:
        yield "csi_error_db cannot apply to given channels; save user_direct_estimate and user_ris_estimate"
    # A path may be left out on purpose, but an unread array with an axis of antennas may well be it.
    for name in ("bs_to_ris", "target_direct", "user_direct"):
        if name in found.arrays or name in misses.values():
            continue
        if is_workspace(found) or _may_be_unread(found, name, instance):
            taken = "there is no surface" if name == "bs_to_ris" else "that path is blocked"
            yield f"has no {found.label(name)}, so {taken}{found.mapping_hint(name)}"


def _may_be_unread(found: Variables, name: str, instance: Instance) -> bool:
    shapes = [shape for theirs, shape in found.unread.items() if leaf(theirs) not in SCENARIO_NAMES]
    axes = 2 if name == "bs_to_ris" else 1
    return any(shape is None or (instance.antennas in shape and len(long_axes(shape)) >= axes) for shape in shapes)


def unused_settings(scenario: Scenario, given: Collection[str], instance: Instance) -> Iterator[str]:
    """Yield the ``given`` keys of a scenario that the instance does not follow."""
    replaced, inapplicable = [], []
    for name in [*given, *_SIZES[:3]] if scenario.site is not None else given:
        if name == "site":
            continue
        if name in PHYSICS_NAMES or name in _SIZES:
            if getattr(scenario, name) != getattr(instance, name):
                replaced.append(
                    f"{name}={_text(getattr(scenario, name))} (the file has {_text(getattr(instance, name))})"
                )
        elif name != "clutter_angles_deg" or scenario.clutter_sources != instance.clutter_sources:
            inapplicable.append(name)
    if scenario.qos != instance.qos:  # Otherwise the scenario has warned of them itself.
        yield from idle_messages(instance, {name: getattr(scenario, name) for name in given})
    if replaced:
        yield (
            f"the file overrides the scenario's {', '.join(replaced)}; a scenario supplies only what a file lacks, "
            "and keywords of load_instances replace its parameters"
        )
    if inapplicable:
        yield f"the scenario's {', '.join(inapplicable)} cannot apply to channels from a file; leave that out"


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)
