"""Reads an HDF5 file, MATLAB's v7.3 or a plain one: ``mat73.py FILE LIMIT``.

It prints the variables' shapes as a line of JSON, reads the wanted names as another, and prints their arrays as .npz.
This runs as a process of its own, because a damaged file can make the HDF5 library abort.
"""

import io
import json
import math
import sys
from typing import Any

import h5py
import numpy as np

REFUSED = 3
_MAX_DEPTH = 4


def _refuse(name: str, cause: str) -> None:
    sys.stderr.write("\n" + json.dumps([name, cause]))
    sys.exit(REFUSED)


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    """Return all that a group holds, under dotted names. Links to other files are not followed."""
    found: dict[str, Any] = {}
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            _refuse("was saved", "with Octave's -hdf5, which has a layout of its own; save it with -v7")
        if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs and prefix.count(".") < _MAX_DEPTH:
            found |= _variables(node, f"{prefix}{name}.")
        else:
            found[prefix + name] = node
    return found


def _from_matlab(node: Any) -> bool:
    """MATLAB's files begin with a block of their own, and have their axes reversed."""
    return bool(node.file.userblock_size) or "MATLAB_class" in node.attrs


def _shape(node: Any) -> tuple[int, ...] | None:
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
        return None
    return node.shape[::-1] if _from_matlab(node) else node.shape


def _values(name: str, node: Any) -> np.ndarray:
    """MATLAB stores complex numbers as records, text as numbers, and an empty array as its sizes."""
    matlab_class = np.array(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if matlab_class in ("string", "cell"):
        _refuse(name, matlab_class)
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or "MATLAB_object_decode" in node.attrs:
        _refuse(name, "object")
    if node.attrs.get("MATLAB_empty") or node.shape is None:
        return np.zeros(0)
    if h5py.check_string_dtype(node.dtype) and node.size == 1:
        return np.array(node.asstr()[()], str)
    if node.dtype.hasobject:
        _refuse(name, "struct")
    values = np.asarray(node[()])
    if matlab_class == "char":
        return np.array(["".join(map(chr, line)) for line in np.atleast_2d(values.T)])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return values.T if _from_matlab(node) else values


def _serve(path: str, bytes_left: int) -> None:
    arrays = []
    with h5py.File(path, "r") as file:
        found = _variables(file)
        print(json.dumps({name: _shape(node) for name, node in found.items()}), flush=True)
        for name in json.loads(sys.stdin.readline()):
            node = found[name]
            size = math.prod(shape) * max(node.dtype.itemsize, 16) if (shape := _shape(node)) else 0
            if (bytes_left := bytes_left - size) < 0:
                _refuse(name, f"declares {size >> 20} MiB, which takes the file past the limit")
            arrays.append(_values(name, node))
    np.savez(archive := io.BytesIO(), *arrays)
    sys.stdout.buffer.write(archive.getvalue())


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
