"""Converts the wanted variables of a MATLAB v7.3 file to .npz on standard output: ``mat73.py FILE LIMIT NAME ...``.

This runs as a process of its own, because a damaged file can make the HDF5 library abort.
"""

import io
import math
import sys
from typing import Any

import h5py
import numpy as np

REFUSED = 3


def _refuse(message: str) -> None:
    sys.stderr.buffer.write(message.encode())
    sys.exit(REFUSED)


def _members(group: Any, prefix: str, wanted: list[str]) -> dict[str, Any]:
    """Return a group's members that are wanted or hold something wanted. Links to other files are not followed."""
    names = [name for name in group if any(f"{key}.".startswith(f"{prefix}{name}.".lower()) for key in wanted)]
    return {prefix + name: group[name] for name in names if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _as_in_matlab(node: Any) -> np.ndarray:
    """HDF5 has MATLAB's axes reversed, complex numbers as records, and an empty array as its sizes."""
    values = np.asarray(node[()])
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, values.ravel()))])
    return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T


def _convert(path: str, bytes_left: int, wanted: list[str]) -> bytes:
    arrays: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        found = _members(file, "", wanted)
        for top, node in list(found.items()):
            found |= _members(node, f"{top}.", wanted) if isinstance(node, h5py.Group) else {}
        for name, node in found.items():
            if name.lower() not in wanted:
                continue
            if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.dtype.hasobject:
                _refuse(f"{name} must be a plain numeric array or text, not a cell, struct or sparse array")
            size = math.prod(node.shape) * max(node.dtype.itemsize, 16)
            if (bytes_left := bytes_left - size) < 0:
                _refuse(f"{name} declares {size >> 20} MiB, which takes the file past the limit; split it")
            arrays[name] = _as_in_matlab(node)
    np.savez(archive := io.BytesIO(), **arrays)
    return archive.getvalue()


if __name__ == "__main__":
    sys.stdout.buffer.write(_convert(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))
