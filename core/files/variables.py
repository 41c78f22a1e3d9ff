"""Finding our variables in a file: in any letter case, in a struct, under a user's names or under the authors'."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from risdfrc.errors import InputError, checked_choice
from risdfrc.files.array_files import Arrays, Shapes, read_arrays, scalar
from risdfrc.files.storage import PathLike, check_format
from risdfrc.instance import shape_text

STAMP = ("risdfrc_format", "risdfrc_version")
Names = Mapping[str, str]
"""The file's name for each of ours."""
_LISTED = 20  # The most variables that a message names.
# Where a workspace of the authors' MATLAB code has each of ours.
_WORKSPACE = {
    "bs_to_ris": "Channel.G",
    "target_direct": "Channel.ht",
    "target_ris": "Channel.hrt",
    "clutter_direct": "Channel.Hc",
    "clutter_ris": "Channel.Hrc",
    "user_direct": "Channel.Hu",
    "user_ris": "Channel.Hru",
    "symbols": "S",
}
_PRMS = {
    "power_dbw": "Prms.P",
    "radar_noise_dbm": "Prms.sigmar2",
    "user_noise_dbm": "Prms.sigmac2",
    "qos_snr_db": "Prms.gamma",
    "psk_order": "Prms.Phi",
    "target_rcs": "Prms.sigma2",
    "clutter_rcs": "Prms.sigma2",
    "clutter_range_bins": "Prms.clutter",
}


@dataclass(frozen=True)
class Variables:
    """What was read from a file, and what was not."""

    arrays: Arrays
    """By our names."""
    labels: dict[str, str]
    """The file's name for each of ours."""
    unread: Shapes

    def label(self, name: str) -> str:
        """Return the file's name for one of ours, for messages."""
        return self.labels.get(name, name)

    def in_their_names(self, message: str) -> str:
        """Return a message that also gives the file's name for each of ours in it."""
        words = re.findall(r"\w+(?:\.\w+)*", message)
        renamed = [ours for ours, theirs in self.labels.items() if ours in words and theirs not in words]
        sources = [f"{ours} is read from {self.labels[ours]}" for ours in renamed]
        return f"{message} ({', '.join(sources)})" if sources else message

    def mapping_hint(self, missing: str) -> str:
        """Return the end of a message that lists the unread variables and says how to map one, if there are any."""
        if not self.unread:
            return ""
        return (
            f". The file also holds {listed(self.unread)}; if it is among them, "
            f"map it with names={{'{missing}': 'THEIRS'}} or --names {missing}=THEIRS"
        )

    def near_misses(self, ours: Collection[str]) -> dict[str, str]:
        """Return the unread variables whose names are nearly one of ``ours``, with that one."""
        plain = {name.replace("_", ""): name for name in ours}
        misses = {}
        for theirs in self.unread:
            for nearest in difflib.get_close_matches(leaf(theirs).replace("_", ""), plain, n=1, cutoff=0.8):
                misses[theirs] = plain[nearest]
        return misses


def leaf(name: str) -> str:
    """Return a variable's own name in lower case, without the structs around it."""
    return name.rpartition(".")[2].lower()


def listed(shapes: Shapes) -> str:
    """Return variables with their shapes, for messages."""
    entries = [f"{name} ({shape_text(shape)})" if shape else name for name, shape in shapes.items()]
    more = f" and {len(entries) - _LISTED} more" if len(entries) > _LISTED else ""
    return ", ".join(entries[:_LISTED]) + more


def checked_names(names: Names | None, ours: Collection[str]) -> dict[str, str]:
    """Return a user's mapping with our side in lower case."""
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(isinstance(theirs, str) for theirs in names.values()):
        raise InputError("names must map our names to the file's, as in names={'bs_to_ris': 'G'}")
    for name, theirs in names.items():
        if str(name).lower() not in ours and theirs in ours:
            raise InputError(f"names maps {name} to {theirs}, but our name comes first; write {theirs}={name}")
    return {checked_choice("variable in names", name, ours): theirs for name, theirs in names.items()}


def find(shapes: Shapes, name: str) -> str | None:
    """Return the variable of exactly this name, or else the only one that differs from it in letter case."""
    matches = [name] if name in shapes else [theirs for theirs in shapes if theirs.lower() == name.lower()]
    return matches[0] if len(matches) == 1 else None


def locate(shapes: Shapes, ours: Collection[str], anchors: Collection[str], names: Names) -> dict[str, str]:
    """Return the file's name for each of ``ours`` that it has: at the top, or in the struct with the ``anchors``."""
    labels = {}
    for name, theirs in names.items():
        inner = [each for each in shapes if leaf(each) == theirs.lower()]
        found = find(shapes, theirs.replace("/", ".").lstrip("."))
        if found is None and len(inner) != 1:
            raise InputError(f"has no variable {theirs}, which names gives for {name}; it holds {listed(shapes)}")
        labels[name] = found or inner[0]
    mapped = [labels[name] for name in anchors if name in labels]
    anchored = mapped or [each for each in shapes if leaf(each) in anchors]
    structs = {theirs.rpartition(".")[0] for theirs in anchored}
    if len(structs) > 1 and "" not in structs and not mapped:
        example = anchored[0]
        raise InputError(
            f"has our variables in several structs: {', '.join(sorted(structs))}; "
            f"choose one with names={{'{leaf(example)}': '{example}'}} or --names {leaf(example)}={example}"
        )
    prefixes = [f"{structs.pop()}.", ""] if len(structs) == 1 and "" not in structs else [""]
    for prefix in prefixes:
        for name in [name for name in ours if name not in labels]:
            matches = [each for each in shapes if each.lower() == (prefix + name).lower()]
            matches = [each for each in matches if each not in labels.values()]
            if len(matches) > 1:
                raise InputError(f"has {name} twice, in different letter case")
            if matches:
                labels[name] = matches[0]
    return labels


def read_variables(
    path: PathLike, labels_for: Callable[[Shapes], dict[str, str]], if_too_large: str = "save less in it"
) -> Variables:
    """Read the variables to which ``labels_for`` gives our names. ``if_too_large`` is an oversized file's cure."""
    labels: dict[str, str] = {}
    unread: Shapes = {}

    def choose(shapes: Shapes) -> list[str]:
        labels.update(labels_for(shapes))
        unread.update({name: shape for name, shape in shapes.items() if name not in labels.values()})
        return list(dict.fromkeys(labels.values()))

    found = read_arrays(path, choose, if_too_large)
    return Variables({name: found[theirs] for name, theirs in labels.items()}, labels, unread)


def check_stamp(variables: Variables, kind: str, version: int) -> bool:
    """Return whether we wrote the file. If so, raise an error unless this release can read it as ``kind``."""
    found_kind, found_version = (scalar(variables.arrays.get(name)) for name in STAMP)
    if found_kind is not None:
        check_format(kind, found_kind, found_version, version)
    return found_kind is not None


def workspace_channels(shapes: Shapes) -> set[str]:
    """Return our names of the channels that a file holds under the authors' names."""
    return {ours for ours, theirs in _WORKSPACE.items() if ours != "symbols" and find(shapes, theirs)}


def is_workspace(found: Variables) -> bool:
    """Return whether variables were read under the authors' names."""
    return any(found.label(ours).lower() == theirs.lower() for ours, theirs in _WORKSPACE.items() if "." in theirs)


def with_authors_names(found: Variables, overridden: Collection[str]) -> Variables:
    """Return a workspace's variables with the authors' names also for what it lacks and for what follows from Prms."""
    if not is_workspace(found):
        return found
    sources = {ours: theirs for ours, theirs in _PRMS.items() if theirs in found.arrays and ours not in overridden}
    return replace(found, labels=_WORKSPACE | sources | found.labels)


def workspace_labels(shapes: Shapes) -> dict[str, str]:
    """Return the variables to read if the file is a workspace, and otherwise none."""
    if not workspace_channels(shapes):
        return {}
    parameters = {name: name for name in _PRMS.values()}
    labels = {ours: found for ours, theirs in (_WORKSPACE | parameters).items() if (found := find(shapes, theirs))}
    missing = [name for name in parameters if name not in labels]
    if 0 < len(missing) < len(parameters):
        raise InputError(f"{missing[0]} is missing")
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
    clutter = found["Prms.clutter"]
    user_noise_w = _positive(found, "Prms.sigmac2")
    if clutter.size and clutter.shape[-1:] != (2,) and clutter.size != 2:
        raise InputError("Prms.clutter must be Q×2: a range bin and an angle for each source")
    return {
        # The authors' P is the energy of the whole pulse.
        "power_dbw": 10 * np.log10(_positive(found, "Prms.P") / samples),
        "radar_noise_dbm": 10 * np.log10(_positive(found, "Prms.sigmar2")) + 30,
        "user_noise_dbm": 10 * np.log10(user_noise_w) + 30,
        "qos_snr_db": 10 * np.log10(_positive(found, "Prms.gamma", single=False) ** 2 / user_noise_w),
        "psk_order": (np.pi / _positive(found, "Prms.Phi")).round(2),
        "target_rcs": _positive(found, "Prms.sigma2"),
        "clutter_rcs": _positive(found, "Prms.sigma2"),
        "clutter_range_bins": clutter.reshape(-1, 2)[:, 0],
    }
