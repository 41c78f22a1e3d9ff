"""The variables that are saved for an instance or a stack."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from risdfrc.errors import InputError
from risdfrc.files.variables import STAMP
from risdfrc.instance import Instance, sizes_text
from risdfrc.physics import Physics
from risdfrc.scenario import PER_CLUTTER_SOURCE

INSTANCE_VERSION = 2
"""A file gets version 1 unless it sets a parameter that version 1 lacks."""
_VERSION_1_PARAMETERS = {
    *("power_dbw", "radar_noise_dbm", "user_noise_dbm", "qos", "qos_snr_db", "psk_order", "mmse_tolerance_w"),
    *("qos_margin_db", "target_rcs", "target_doppler", "reciprocal", "phase_bits", "min_amplitude"),
    *("amplitude_offset_rad", "amplitude_exponent", *PER_CLUTTER_SOURCE),
}


def instance_variables(instance: Instance | Sequence[Instance]) -> dict[str, Any]:
    """Return what ``save_instance`` writes."""
    stack = list(instance) if isinstance(instance, Iterable) else [instance]
    if not stack or not all(isinstance(each, Instance) for each in stack):
        raise InputError("expected a risdfrc.Instance, or a list of at least one, and then the path")
    parameters = {name: value for name, value in stack[0].physics().items() if value is not None}
    if parameters["objective"] == Instance.objective:
        del parameters["objective"]
    later = {name for name in parameters.keys() - _VERSION_1_PARAMETERS if parameters[name] != getattr(Physics, name)}
    variables = {name: value for name, value in parameters.items() if name in _VERSION_1_PARAMETERS | later}
    variables |= dict(zip(STAMP, ("risdfrc-instance", INSTANCE_VERSION if later else 1), strict=True))
    if stack[0].symbols is None:
        variables["samples"] = stack[0].samples
    return variables | (instance.arrays() if isinstance(instance, Instance) else _stacked(stack))


def _stacked(stack: list[Instance]) -> dict[str, Any]:
    def shared(instance: Instance) -> dict[str, Any]:
        own = {"sizes": sizes_text(instance), "estimates": list(instance.arrays()), "clutter_range_bins": None}
        return instance.physics() | own

    first = shared(stack[0])
    for index, instance in enumerate(stack):
        if differing := [name for name, value in shared(instance).items() if value != first[name]]:
            raise InputError(
                f"instances 0 and {index} differ in {', '.join(differing)}, which a stack shares; "
                "save each in a file of its own, in one folder"
            )
    variables: dict[str, Any] = {name: np.stack([getattr(each, name) for each in stack]) for name in stack[0].arrays()}
    if len({each.clutter_range_bins for each in stack}) > 1:
        variables["clutter_range_bins"] = np.array([each.clutter_range_bins for each in stack])
    return variables | {"stack_axis": "first"}
