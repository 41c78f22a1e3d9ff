"""Bringing arrays as people save them, squeezed, as rows or columns, single or stacked, to an instance's shapes."""

import itertools
from dataclasses import dataclass

import numpy as np

from risdfrc.errors import InputError
from risdfrc.files.array_files import ARRAY_LIMIT_BYTES, Arrays
from risdfrc.files.variables import Variables
from risdfrc.instance import ARRAY_AXES, ESTIMATES, check_shape, complex_array, shape_text

DIRECT_PATHS = ("target_direct", "clutter_direct", "user_direct")
_AXES = {"first": 0, "last": -1}
_STACK_LIMIT_BYTES = 4 * ARRAY_LIMIT_BYTES  # A shared array is stored once, but copied into every instance.


@dataclass(frozen=True)
class Stack:
    """One way to read a file's arrays: those that are ``stacked`` hold ``count`` instances along ``axis``."""

    arrays: Arrays
    count: int = 1
    axis: int = 0
    stacked: tuple[str, ...] = ()

    def saved(self, row: int) -> Arrays:
        """Return one instance's arrays, in the shapes that the file has."""
        return self.arrays | {name: np.moveaxis(self.arrays[name], self.axis, 0)[row] for name in self.stacked}


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without its axes of length one."""
    return tuple(size for size in shape if size != 1)


def missing_pair(found: Variables, receiver: str) -> str:
    """Return the message for a file with neither channel to the "target" or to the "user"."""
    direct = f"{receiver}_direct"
    return f"{found.label(direct)} is missing, as is {found.label(f'{receiver}_ris')}{found.mapping_hint(direct)}"


def _sizes_without_target(single: Arrays, found: Variables) -> tuple[int, int]:
    """Return N and M: the shape of G, or without a surface the length of the users' rows."""
    name = "bs_to_ris" if "bs_to_ris" in single else "user_direct"
    shape = single[name].shape
    if len(shape) > 2:
        shape = long_axes(shape)
    if name == "user_direct":
        return 0, shape[-1] if shape else 1
    if len(shape) != 2:
        raise InputError(f"{found.label(name)} is {shape_text(shape)}, but without a target it must be a matrix, N×M")
    return shape[0], shape[1]


def _sizes(single: Arrays, found: Variables) -> dict[str, int]:
    """Return M, N, Q, K and L. Where there is a target they follow from its vectors, which no transpose changes."""
    size = {name: single[name].size if name in single else 0 for name in ARRAY_AXES}
    if not size["user_direct"] and not size["user_ris"]:
        raise InputError(missing_pair(found, "user"))
    has_target = size["target_direct"] or size["target_ris"]
    if not has_target and (size["clutter_direct"] or size["clutter_ris"]):
        raise InputError(missing_pair(found, "target"))
    needed = ("target_ris", "bs_to_ris") if has_target else ("bs_to_ris",)
    lacking = next((name for name in needed if not size[name]), None)
    for name, axes in ARRAY_AXES.items():
        if "N" in axes and size[name] and lacking:
            though = f"though the file has {found.label(name)}{found.mapping_hint(lacking)}"
            raise InputError(f"{found.label(lacking)} is missing, {though}")
    if has_target:
        elements = size["target_ris"]
        antennas = size["target_direct"] or max(size["bs_to_ris"] // elements, 1)
    else:
        elements, antennas = _sizes_without_target(single, found)

    def rows(name: str, columns: int) -> int:
        return max(size[name] // columns, 1) if size[name] else 0

    sources = rows("clutter_direct", antennas) or rows("clutter_ris", elements)
    users = rows("user_direct", antennas) or rows("user_ris", elements)
    return {"M": antennas, "N": elements, "Q": sources, "K": users, "L": rows("symbols", users)}


def fitted(single: Arrays, found: Variables) -> Arrays:
    """Return one instance's arrays in their shapes. A direct path or a target that is left out is zero."""
    sizes = _sizes(single, found)
    arrays = {}
    for name, axes in ARRAY_AXES.items():
        needed = tuple(sizes[axis] for axis in axes)
        if name in single:
            try:
                if long_axes(single[name].shape) != long_axes(needed):
                    check_shape(found.label(name), single[name].shape, axes, needed)
            except InputError as error:
                columns = single[name].shape[::-1] == needed and axes not in ("NM", "KL")
                raise InputError(f"{error}, and conjugate it if its columns are h" if columns else str(error)) from None
            arrays[name] = single[name].reshape(needed)
        elif name not in (*ESTIMATES, "symbols"):
            # ``_sizes`` has made sure that a target which is there has its path over the surface.
            if 0 not in needed and name not in (*DIRECT_PATHS, "target_ris"):
                raise InputError(f"{found.label(name)} is missing{found.mapping_hint(name)}")
            arrays[name] = np.zeros(needed, complex)
    return arrays


def _stack(arrays: Arrays, sure: list[str], found: Variables, place: str) -> Stack:
    """Return the reading with instances on one end. Any array but the ``sure`` ones may be shared by all of them."""
    axis = _AXES[place]
    deepest = max(arrays.values(), key=lambda array: array.ndim)
    count = np.atleast_1d(arrays[sure[0]] if sure else deepest).shape[axis]
    for name in sure:
        if arrays[name].shape[axis] != count:
            shape = shape_text(arrays[name].shape)
            raise InputError(f"{found.label(name)} is {shape}, which does not stack {count} on its {place} axis")
    # A shared array can have an axis that happens to be as long as the stack. The likelier reading is tried first.
    unsure = [name for name, array in arrays.items() if name not in sure and array.ndim and array.shape[axis] == count]
    bins = found.arrays.get("clutter_range_bins", np.zeros(0))
    likely_shared = ["symbols", "clutter_direct", "clutter_ris"] if long_axes(bins.shape) == (count,) else ["symbols"]
    shared_first = [name for name in unsure if name in likely_shared and arrays[name].ndim < 3]
    faults = []
    for choice in itertools.product(*([name not in shared_first, name in shared_first] for name in unsure)):
        stack = Stack(arrays, count, axis, (*sure, *itertools.compress(unsure, choice)))
        try:
            size_bytes = count * sum(array.nbytes for array in fitted(stack.saved(0), found).values())
        except InputError as fault:
            faults.append(fault)
            continue
        if size_bytes > _STACK_LIMIT_BYTES:
            raise InputError(f"its {count} instances take more than {_STACK_LIMIT_BYTES >> 30} GiB; split the file")
        return stack
    raise faults[0]


def find_stack(found: Variables, stack_axis: str | None) -> Stack:
    """Return the one reading of a file's arrays in which their shapes agree."""
    arrays = {name: complex_array(found.label(name), found.arrays[name]) for name in ARRAY_AXES if name in found.arrays}
    arrays = {name: array for name, array in arrays.items() if array.size}  # [] means unset.
    for name in DIRECT_PATHS:
        if "bs_to_ris" in arrays and name in arrays and arrays[name].size == 1 and not arrays[name].any():
            del arrays[name]  # A lone 0 stands for no direct path.
    # These have an axis more than an instance's, so they are surely stacked.
    sure = [name for name, array in arrays.items() if len(long_axes(array.shape)) > len(ARRAY_AXES[name])]
    if not arrays or not (sure or stack_axis):
        fitted(arrays, found)
        return Stack(arrays)
    readings = []
    faults = {}
    for place in [stack_axis] if stack_axis else _AXES:
        try:
            readings.append(_stack(arrays, sure, found, place))
        except InputError as fault:
            faults[place] = str(fault)
    if len(readings) == 1:
        return readings[0]
    if not readings and len(set(faults.values())) == 1:
        raise InputError(faults.popitem()[1])
    witness = "target_direct" if "target_direct" in sure else sure[0]
    shape = f"{found.label(witness)} is {shape_text(arrays[witness].shape)}"
    if readings:
        raise InputError(f"{shape}, which is ambiguous: add a variable stack_axis, 'first' or 'last'")
    causes = "; ".join(f"with instances on the {place} axis, {fault}" for place, fault in faults.items())
    raise InputError(f"{shape}, so the file is a stack, but {causes}")
