"""Named arrays from .npz and .mat files, read without unpickling and within a size limit."""

import io
import math
import subprocess
import sys
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.errors import InputError
from risdfrc.files.mat5 import checked_variables
from risdfrc.files.storage import PathLike, atomic_file, check_readable

ARRAY_LIMIT_BYTES = 1 << 30
"""The most that the wanted variables of one file may unpack to."""
_FILE_LIMIT_BYTES = 4 << 30
_REFUSED = 3  # The exit status of mat73.py when it has a message for the user.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

Arrays = dict[str, np.ndarray]


class _Budget:
    def __init__(self) -> None:
        self._left = ARRAY_LIMIT_BYTES

    def spend(self, name: str, size_bytes: int) -> None:
        self._left -= size_bytes
        if self._left < 0:
            raise InputError(
                f"{name} declares {size_bytes >> 20} MiB, which takes the file past the limit of "
                f"{ARRAY_LIMIT_BYTES >> 20} MiB; split it into a folder of files"
            )


def read_arrays(path: PathLike, wanted: Collection[str] | None = None) -> Arrays:
    """Return the wanted variables that the file has, in any letter case; the others are never unpacked.

    A MATLAB struct's fields come as ``Struct.field``, and text as an array of one string. The content decides how the
    file is read, not its suffix. An .npz file needs no ``wanted``.
    """
    check_readable(path, _FILE_LIMIT_BYTES)
    with open(path, "rb") as file:
        head = file.read(520)
    spelling = None if wanted is None else {name.lower(): name for name in wanted}
    try:
        if head.startswith(b"PK"):
            return _read_npz(path, spelling)
        if spelling and _HDF5_SIGNATURE in (head[:8], head[512:]):
            return _read_mat73(path, spelling)
        if spelling and head[126:128] in (b"IM", b"MI"):
            return _read_mat5(path, spelling)
    except InputError:
        raise
    except Exception as error:  # The readers meet damage with a dozen kinds of exception, none of them documented.
        raise InputError(f"is truncated or damaged ({type(error).__name__}: {str(error)[:100]})") from None
    raise InputError("is truncated, or is no .npz file or MATLAB file of v5 to v7.3; in MATLAB or Octave, save -v7")


def _put(arrays: Arrays, name: str, array: np.ndarray) -> None:
    if array.dtype.kind not in "biufcUS":
        raise InputError(f"{name} must be a plain numeric array or text, not a cell, struct or sparse array")
    if name in arrays:
        raise InputError(f"has {name} twice, in different letter case")
    arrays[name] = array


def _read_npz(path: PathLike | io.BytesIO, spelling: dict[str, str] | None) -> Arrays:
    arrays: Arrays = {}
    budget = _Budget()
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            stem = member.removesuffix(".npy")
            name = stem if spelling is None else spelling.get(stem.lower())
            if name is None:
                continue
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(file)
                if dtype.hasobject:
                    raise InputError(f"{name} holds Python objects, which are never unpickled; save a numeric array")
                # Counted as the complex doubles that it may become.
                budget.spend(name, math.prod(shape) * max(dtype.itemsize, 16))
                file.seek(0)
                _put(arrays, name, np.lib.format.read_array(file, allow_pickle=False))
    return arrays


def _read_mat5(path: PathLike, spelling: dict[str, str]) -> Arrays:
    from scipy.io import loadmat

    tops = {name.split(".")[0] for name in spelling}
    arrays: Arrays = {}
    for top, value in loadmat(checked_variables(path, tops, _Budget().spend), appendmat=False).items():
        record = getattr(value, "dtype", None) is not None and value.dtype.names and value.size == 1
        members = {f"{top}.{field}": value[field].item() for field in value.dtype.names} if record else {}
        for name, member in ({top: value} | members).items():
            if name.lower() in spelling:
                _put(arrays, spelling[name.lower()], np.asarray(member))
    return arrays


def _read_mat73(path: PathLike, spelling: dict[str, str]) -> Arrays:
    converter = [sys.executable, "-P", str(Path(__file__).with_name("mat73.py"))]
    done = subprocess.run([*converter, path, str(ARRAY_LIMIT_BYTES), *spelling], capture_output=True, timeout=120)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(cause if done.returncode == _REFUSED else f"is truncated or damaged ({cause[:100]})")
    return _read_npz(io.BytesIO(done.stdout), spelling)


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    """Write arrays, numbers and text atomically, as .npz or as .mat (v5) by the path's suffix."""
    check_suffix(path)
    with atomic_file(path) as file:
        if Path(path).suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def check_suffix(path: PathLike) -> None:
    """Raise an error unless ``write_arrays`` knows the path's format."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")


def scalar(array: np.ndarray | None) -> Any:
    """Return a stored number or text as a Python value, a vector as a list, and a missing variable as None."""
    if array is None:
        return None
    values = (array.astype(str) if array.dtype.kind == "S" else array).ravel().tolist()
    return values[0] if len(values) == 1 else values
