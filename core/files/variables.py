"""Finding our variables among a file's: in any letter case, inside a struct, or under the names that a user maps."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from risdfrc.errors import InputError, checked_choice
from risdfrc.files.array_files import Arrays, Shapes, read_arrays, scalar
from risdfrc.files.storage import PathLike, check_format
from risdfrc.instance import shape_text

STAMP = ("risdfrc_format", "risdfrc_version")
Names = Mapping[str, str]
"""The file's name for each of ours."""
_LISTED = 20  # The most variables that a message names.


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
