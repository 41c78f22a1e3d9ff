"""A file of designs that were made elsewhere, as a method."""

import os

import numpy as np

from risdfrc.design import Design
from risdfrc.errors import InputError, warn
from risdfrc.files.array_files import Arrays, scalar
from risdfrc.files.storage import PathLike, naming
from risdfrc.files.variables import STAMP, Variables, check_stamp, locate, read_variables
from risdfrc.instance import Instance, shape_text, sizes_text
from risdfrc.study.outcomes import StoredDesign
from risdfrc.study.reporting.exchange import DESIGNS_VERSION, check_stackable
from risdfrc.study.suites import Suite

_PARTS = ("waveform", "reflection")
_WANTED = (*STAMP, *_PARTS, "seconds", "fingerprints", "instance", "stack_axis")


def is_design_stack(path: PathLike) -> bool:
    """Return whether a method's name is that of a file of arrays."""
    return os.fspath(path).lower().endswith((".npz", ".mat", ".h5", ".hdf5"))


def _numbers(arrays: Arrays, name: str) -> np.ndarray:
    if arrays[name].dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers")
    return arrays[name]


def _fits(shape: tuple[int, ...], first: Instance) -> bool:
    least = first.users if first.precoding == "linear" else first.samples
    return shape[0] == first.antennas and least <= shape[1] <= first.samples


def _stacked(arrays: Arrays, first: Instance) -> tuple[np.ndarray, np.ndarray]:
    """Return the waveforms and the reflections with the design on the first axis."""
    given = _numbers(arrays, "waveform")
    readings = {}
    # MATLAB drops a last axis of length one.
    if given.ndim in (2, 3):
        padded = given if given.ndim == 3 else given[..., None]
        both = {"first": padded, "last": np.moveaxis(padded, -1, 0)}
        readings = {axis: each for axis, each in both.items() if _fits(each.shape[1:], first)}
    if not readings:
        one = f"{first.antennas}×{'S' if first.precoding == 'linear' else first.samples}"
        raise InputError(f"waveform is {shape_text(given.shape)}, but {sizes_text(first)} needs B×{one} or {one}×B")
    surfaces = _numbers(arrays, "reflection") if "reflection" in arrays else np.zeros(0)
    if len(readings) == 2 and surfaces.size:
        readings = {k: v for k, v in readings.items() if len(v) * first.ris_elements == surfaces.size} or readings
    axis = next(iter(readings)) if len(readings) == 1 else str(scalar(arrays.get("stack_axis"))).lower()
    if axis not in readings:
        raise InputError(
            f"waveform is {shape_text(given.shape)}, which is ambiguous: add stack_axis, 'first' or 'last'"
        )
    waveforms = readings[axis]
    if not surfaces.size:
        return waveforms, np.zeros((len(waveforms), 0))
    needed = (len(waveforms), first.ris_elements)
    lengths = tuple(size for size in needed if size != 1)
    # Where both ways fit, the reflections are stacked as the waveforms are.
    for each in (surfaces, surfaces.T) if axis == "first" else (surfaces.T, surfaces):
        if each.squeeze().shape == lengths:
            return waveforms, each.reshape(needed)
    raise InputError(f"reflection is {shape_text(surfaces.shape)}, but these waveforms need {shape_text(needed)}")


def _seconds(arrays: Arrays, count: int) -> list[float | None]:
    if "seconds" not in arrays or not arrays["seconds"].size:
        return [None] * count
    seconds = _numbers(arrays, "seconds").ravel()
    if seconds.size not in (1, count) or seconds.dtype.kind == "c" or (seconds < 0).any():
        raise InputError(f"seconds must be one time, or one for each of the {count} designs, and none below zero")
    return [float(each) if np.isfinite(each) else None for each in np.broadcast_to(seconds, count)]


def _fingerprints(found: Variables, count: int) -> list[str] | None:
    single = scalar(found.arrays.get(STAMP[0])) == "risdfrc-design"
    stored = found.arrays.get("instance" if single else "fingerprints")
    if stored is None:
        return None
    prints = " ".join(stored.astype(str).ravel()).split()
    if stored.dtype.kind not in "US" or len(prints) < count:
        raise InputError(f"fingerprints must be the exported text, with one for each of the {count} designs")
    return prints


def _places_by_fingerprint(prints: list[str], count: int, suite: Suite) -> list[int | None]:
    """Return where each case's design is. A file may skip instances, and go on beyond those that are scored."""
    wanted = [case.fingerprint for case in suite.cases]
    # More fingerprints than designs: they were copied whole, and the run stopped early.
    if prints[: len(wanted)] == wanted[: len(prints)]:
        return [index if index < count else None for index in range(len(wanted))]
    shared = [each for each in prints if each in set(wanted)]
    if not shared:
        raise InputError(f"its designs are for other instances than those of {suite.name}; give the exported suite")
    in_order = shared == prints[: len(shared)] == [each for each in wanted if each in shared]
    if len(prints) > count or not in_order:
        raise InputError(f"its designs are in another order than {suite.name}, or partly for other instances")
    return [prints.index(each) if each in shared else None for each in wanted]


def _places(found: Variables, count: int, suite: Suite, path: PathLike) -> list[int | None]:
    if (prints := _fingerprints(found, count)) is not None:
        return _places_by_fingerprint(prints, count, suite)
    given = len(suite.cases) + len(suite.left_out)
    if count not in (given, len(suite.cases)):
        warn(f"{path}: has {count} designs for {len(suite.cases)} instances and no fingerprints; they go in order")
    places = suite.numbers if count >= given else range(len(suite.cases))
    return [place if place < count else None for place in places]


def _design(waveform: np.ndarray, reflection: np.ndarray) -> Design | None:
    """Return None for a NaN, or for a waveform that was never filled in. Zeros for a reflection are no surface."""
    if not (np.isfinite(waveform).all() and np.isfinite(reflection).all() and waveform.any()):
        return None
    return Design(waveform, reflection if reflection.any() else None)


def read_design_stack(path: PathLike, suite: Suite) -> tuple[StoredDesign, ...]:
    """Return a design for each case, from a file's stacked ``waveform`` and ``reflection``."""
    with naming(path):
        check_stackable(suite)
        found = read_variables(path, lambda shapes: locate(shapes, _WANTED, _PARTS, {}))
        # An exported suite may come back with the designs added, and so with its own stamp.
        ours = scalar(found.arrays.get(STAMP[0])) == "risdfrc-designs" and check_stamp(
            found, "designs", DESIGNS_VERSION
        )
        if "waveform" not in found.arrays:
            raise InputError("waveform is missing; a file of designs holds waveform and reflection, stacked")
        if "reflection" not in found.arrays and suite.first.ris_elements and not ours:
            warn(f"{path}: has no reflection, so its designs do without the surface; if that is meant, save it empty")
        for theirs, name in found.near_misses({"seconds", "fingerprints"} - found.arrays.keys()).items():
            warn(f"{path}: {theirs} is not read; did you mean {name}?")
        waveforms, reflections = _stacked(found.arrays, suite.first)
        seconds = _seconds(found.arrays, len(waveforms))
        places = _places(found, len(waveforms), suite, path)
    return tuple(
        StoredDesign(None) if at is None else StoredDesign(_design(waveforms[at], reflections[at]), seconds[at])
        for at in places
    )
