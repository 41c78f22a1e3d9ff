"""A file of designs that were made elsewhere, as a method."""

import os

import numpy as np

from risdfrc.design import Design
from risdfrc.errors import InputError, warn
from risdfrc.files.array_files import Arrays, scalar
from risdfrc.files.shapes import long_axes
from risdfrc.files.storage import PathLike, naming
from risdfrc.files.variables import STAMP, Variables, check_stamp, locate, read_variables
from risdfrc.instance import Instance, shape_text, sizes_text
from risdfrc.signal_model import signal_model
from risdfrc.study.reporting.exchange import DESIGNS_VERSION, check_stackable
from risdfrc.study.solving import StoredDesign
from risdfrc.study.suites import Suite

_PARTS = ("waveform", "reflection")
_WANTED = (*STAMP, *_PARTS, "seconds", "fingerprints", "instance", "stack_axis")
_IF_TOO_LARGE = "save each reflection as a vector, or split the suite and compare each part with its own designs"


def is_design_stack(path: PathLike) -> bool:
    """Return whether a method's name is that of a file of arrays."""
    return os.fspath(path).lower().endswith((".npz", ".mat", ".h5", ".hdf5"))


def _numeric(arrays: Arrays, name: str) -> np.ndarray:
    if arrays[name].dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers")
    return arrays[name]


def _fits(shape: tuple[int, ...], first: Instance) -> bool:
    least = first.samples if signal_model(first).has_symbols else first.users
    return shape[0] == first.antennas and least <= shape[1] <= first.samples


def _waveform_readings(given: np.ndarray, first: Instance) -> list[tuple[str, np.ndarray]]:
    """Return each way to read an array as B×M×L, with the axis on which it stacks the designs."""
    readings = []
    if given.ndim == 3:
        readings = [("first", given), ("last", np.moveaxis(given, -1, 0))]
    elif given.ndim == 2:  # An axis of length one was dropped: that of the one stream, or of the one design.
        readings = [("first", given[:, :, None]), ("last", given[None])]
        if given.shape[1] > 1:
            readings.append(("last", given.T[:, :, None]))
    elif given.ndim == 1:
        readings = [("first", given[None, :, None])]
    return [(axis, waveforms) for axis, waveforms in readings if _fits(waveforms.shape[1:], first)]


def _reflections(coefficients: np.ndarray, count: int, elements: int, axis: str) -> np.ndarray | None:
    """Return B×N coefficients from stacked vectors φ or matrices diag(φ), or None if the array is neither."""
    if not coefficients.size:
        return np.zeros((count, 0))
    # Where both ways fit, the reflections are stacked as the waveforms are.
    for each in (coefficients, coefficients.T) if axis == "first" else (coefficients.T, coefficients):
        if long_axes(each.shape) == long_axes((count, elements)):
            return each.reshape(count, elements)
        if long_axes(each.shape) == long_axes((count, elements, elements)):
            matrices = each.reshape(count, elements, elements)
            filled = np.isfinite(matrices).all(axis=(1, 2))
            if not matrices[filled][:, ~np.eye(elements, dtype=bool)].any():
                return np.where(filled[:, None], matrices.diagonal(axis1=1, axis2=2), np.nan)
    return None


def _stacked(arrays: Arrays, suite: Suite) -> tuple[np.ndarray, np.ndarray]:
    """Return the waveforms and the reflections with the design on the first axis."""
    first = suite.first
    given = _numeric(arrays, "waveform")
    shapes = _waveform_readings(given, first)
    if not shapes:
        one = f"{first.antennas}×{first.samples if signal_model(first).has_symbols else 'S'}"
        raise InputError(f"waveform is {shape_text(given.shape)}, but {sizes_text(first)} needs B×{one} or {one}×B")
    coefficients = _numeric(arrays, "reflection") if "reflection" in arrays else np.zeros(0)
    readings = [
        (axis, waveforms, reflections)
        for axis, waveforms in shapes
        if (reflections := _reflections(coefficients, len(waveforms), first.ris_elements, axis)) is not None
    ]
    if not readings:
        needed = " or ".join(dict.fromkeys(f"{len(waveforms)}×{first.ris_elements}" for _, waveforms in shapes))
        raise InputError(
            f"reflection is {shape_text(coefficients.shape)}, but these waveforms need {needed}, "
            "or a matrix for each that is zero off its diagonal"
        )

    # What is left is narrowed by stack_axis, and for a matrix by the number of instances and the reflections' axis.
    stated = str(scalar(arrays.get("stack_axis"))).lower()
    readings = [each for each in readings if each[0] == stated] or readings
    if given.ndim == 2:
        readings = [each for each in readings if len(each[1]) == len(suite.cases)] or readings
        if coefficients.ndim > 1:
            ends = {"first": coefficients.shape[0], "last": coefficients.shape[-1]}
            readings = [each for each in readings if len(each[1]) == ends[each[0]]] or readings
    if len(readings) > 1:
        cure = "save it with all three axes" if stated in ("first", "last") else "add stack_axis, 'first' or 'last'"
        raise InputError(f"waveform is {shape_text(given.shape)}, which is ambiguous: {cure}")
    return readings[0][1:]


def _seconds(arrays: Arrays, count: int) -> list[float | None]:
    if "seconds" not in arrays or not arrays["seconds"].size:
        return [None] * count
    seconds = _numeric(arrays, "seconds").ravel()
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
    """Return None for a NaN, or for a waveform that was never filled in. Zeros for a reflection are no RIS."""
    if not (np.isfinite(waveform).all() and np.isfinite(reflection).all() and waveform.any()):
        return None
    return Design(waveform, reflection if reflection.any() else None)


def read_design_stack(path: PathLike, suite: Suite) -> tuple[StoredDesign, ...]:
    """Return a design for each case, from a file's stacked ``waveform`` and ``reflection``."""
    with naming(path):
        check_stackable(suite)
        found = read_variables(path, lambda shapes: locate(shapes, _WANTED, _PARTS, {}), _IF_TOO_LARGE)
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
        waveforms, reflections = _stacked(found.arrays, suite)
        seconds = _seconds(found.arrays, len(waveforms))
        places = _places(found, len(waveforms), suite, path)
    return tuple(
        StoredDesign(None) if at is None else StoredDesign(_design(waveforms[at], reflections[at]), seconds[at])
        for at in places
    )
