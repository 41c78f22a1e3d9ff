"""Bringing arrays as people save them, squeezed, as rows or columns, single or stacked, to an instance's shapes."""

import numpy as np

from risdfrc.errors import InputError
from risdfrc.files.array_files import Arrays
from risdfrc.instance import ARRAY_AXES, check_shape, complex_array, shape_text


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _sizes(single: Arrays) -> dict[str, int]:
    """Return M, N, Q, K and L. They follow from the target's vectors, so a transposed matrix cannot mislead them."""
    antennas = max(single["target_direct"].size, 1)
    users = max(single["user_direct"].size // antennas, 1)
    return {
        "M": antennas,
        "N": single["target_ris"].size if "target_ris" in single else 0,
        "Q": single["clutter_direct"].size // antennas if "clutter_direct" in single else 0,
        "K": users,
        "L": max(single["symbols"].size // users, 1) if "symbols" in single else 0,
    }


def _fitted(single: Arrays, labels: dict[str, str]) -> Arrays:
    sizes, fitted = _sizes(single), {}
    for name, axes in ARRAY_AXES.items():
        needed, label = tuple(sizes[axis] for axis in axes), labels.get(name, name)
        array = single.get(name)
        if array is None and (name.endswith("_estimate") or name == "symbols"):
            continue
        if 0 in needed and (array is None or array.size == 0):
            fitted[name] = np.zeros(needed, complex)
        elif array is None:
            raise InputError(f"{label} is missing")
        elif 0 in needed:
            other = "target_ris" if "N" in axes and not sizes["N"] else "clutter_direct"
            raise InputError(f"{labels.get(other, other)} is missing, though the file has {label}")
        else:
            if _long_axes(array.shape) != _long_axes(needed):
                check_shape(label, array.shape, axes, needed)
            fitted[name] = array.reshape(needed)
    return fitted


def _unstacked(arrays: Arrays, labels: dict[str, str], axis: int) -> list[Arrays]:
    count = arrays["target_direct"].shape[axis]
    users = max(arrays["user_direct"].size // max(arrays["target_direct"].size, 1), 1)
    # Symbols may be one K×L matrix for the whole stack.
    shared = {name for name, array in arrays.items() if array.size == 0}
    if "symbols" in arrays and len(_long_axes(arrays["symbols"].shape)) <= 1 + (users > 1):
        shared.add("symbols")
    for name, array in arrays.items():
        if name not in shared and (array.ndim == 0 or array.shape[axis] != count):
            label, place = labels.get(name, name), "first" if axis == 0 else "last"
            raise InputError(f"{label} is {shape_text(array.shape)}, which does not stack {count} on its {place} axis")
    moved = {name: array if name in shared else np.moveaxis(array, axis, 0) for name, array in arrays.items()}
    return [
        _fitted({name: array if name in shared else array[row] for name, array in moved.items()}, labels)
        for row in range(count)
    ]


def instance_arrays(found: Arrays, labels: dict[str, str], stack_axis: str | None) -> list[Arrays]:
    """Return the arrays of each instance in a file. ``labels`` gives the file's own names, for messages."""
    arrays = {name: complex_array(labels.get(name, name), found[name]) for name in ARRAY_AXES if name in found}
    for name in ("target_direct", "user_direct"):
        if name not in arrays or arrays[name].size == 0:
            raise InputError(f"{labels.get(name, name)} is missing")
    if stack_axis is None and len(_long_axes(arrays["target_direct"].shape)) <= 1:
        return [_fitted(arrays, labels)]
    readings, faults = [], []
    for place in [stack_axis] if stack_axis else ["first", "last"]:
        try:
            readings.append(_unstacked(arrays, labels, 0 if place == "first" else -1))
        except InputError as fault:
            faults.append(f"with instances on the {place} axis, {fault}")
    shape = f"{labels.get('target_direct', 'target_direct')} is {shape_text(arrays['target_direct'].shape)}"
    if len(readings) == 2:
        raise InputError(f"{shape}, which is ambiguous: add a variable stack_axis, 'first' or 'last'")
    if not readings:
        raise InputError(f"{shape}, so the file is a stack, but {'; '.join(faults)}")
    return readings[0]
