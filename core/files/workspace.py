"""The variables of the authors' MATLAB code, translated to ours."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from risdfrc.errors import InputError
from risdfrc.files.array_files import Arrays, Shapes
from risdfrc.files.variables import Variables, find

_CHANNEL_NAMES = {
    "bs_to_ris": "Channel.G",
    "target_direct": "Channel.ht",
    "target_ris": "Channel.hrt",
    "clutter_direct": "Channel.Hc",
    "clutter_ris": "Channel.Hrc",
    "user_direct": "Channel.Hu",
    "user_ris": "Channel.Hru",
    "symbols": "S",
}
_PARAMETERS = tuple(f"Prms.{name}" for name in ("P", "gamma", "Phi", "clutter", "sigma2", "sigmar2", "sigmac2"))
_SOURCES = {
    "power_dbw": "Prms.P",
    "radar_noise_dbm": "Prms.sigmar2",
    "user_noise_dbm": "Prms.sigmac2",
    "qos_snr_db": "Prms.gamma",
    "psk_order": "Prms.Phi",
    "target_rcs": "Prms.sigma2",
    "clutter_rcs": "Prms.sigma2",
    "clutter_range_bins": "Prms.clutter",
}


def workspace_channels(shapes: Shapes) -> set[str]:
    """Return our names of the channels that a file holds under the authors' names."""
    return {ours for ours, theirs in _CHANNEL_NAMES.items() if ours != "symbols" and find(shapes, theirs)}


def is_workspace(found: Variables) -> bool:
    """Return whether variables were read under the authors' names."""
    return any(found.label(ours).lower() == theirs.lower() for ours, theirs in _CHANNEL_NAMES.items() if "." in theirs)


def with_authors_names(found: Variables, overridden: Collection[str]) -> Variables:
    """Return a workspace's variables with the authors' names also for what it lacks and for what follows from Prms."""
    if not is_workspace(found):
        return found
    sources = {ours: theirs for ours, theirs in _SOURCES.items() if theirs in found.arrays and ours not in overridden}
    return replace(found, labels=_CHANNEL_NAMES | sources | found.labels)


def workspace_labels(shapes: Shapes) -> dict[str, str]:
    """Return the variables to read if the file is a workspace, and otherwise none."""
    wanted = _CHANNEL_NAMES | {name: name for name in _PARAMETERS}
    labels = {ours: found for ours, theirs in wanted.items() if (found := find(shapes, theirs))}
    if not workspace_channels(shapes):
        return {}
    if labels.keys() & _PARAMETERS:
        for name in _PARAMETERS:
            if name not in labels:
                raise InputError(f"{name} is missing")
    return labels


def _positive(found: Arrays, name: str, single: bool = True) -> np.ndarray:
    values = found[name].ravel()
    if values.dtype.kind not in "iuf" or not (values > 0).all() or not np.isfinite(values).all() or not values.size:
        raise InputError(f"{name} must be positive and finite")
    if single and values.size != 1:
        raise InputError(f"{name} must be one number, not {values.size}")
    return values.astype(float)


def workspace_parameters(found: Arrays, samples: int) -> Arrays:
    """Return the parameters of ``Physics`` that a workspace's ``Prms`` holds."""
    clutter, user_noise_w = found["Prms.clutter"], _positive(found, "Prms.sigmac2")
    if clutter.size and clutter.shape[-1:] != (2,) and clutter.size != 2:
        raise InputError("Prms.clutter must be Q×2: a range bin and an angle for each source")
    order = np.pi / _positive(found, "Prms.Phi")
    return {
        # The authors' P is the energy of the whole pulse.
        "power_dbw": 10 * np.log10(_positive(found, "Prms.P") / samples),
        "radar_noise_dbm": 10 * np.log10(_positive(found, "Prms.sigmar2")) + 30,
        "user_noise_dbm": 10 * np.log10(user_noise_w) + 30,
        "qos_snr_db": 10 * np.log10(_positive(found, "Prms.gamma", single=False) ** 2 / user_noise_w),
        "psk_order": order.round(2),
        "target_rcs": _positive(found, "Prms.sigma2"),
        "clutter_rcs": _positive(found, "Prms.sigma2"),
        "clutter_range_bins": clutter.reshape(-1, 2)[:, 0],
    }
