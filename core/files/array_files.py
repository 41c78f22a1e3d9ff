"""Named arrays from .npz, .mat and HDF5 files, read without unpickling and within a size limit."""

import io
import json
import math
import subprocess
import sys
import threading
import zipfile
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from risdfrc.errors import InputError
from risdfrc.files.mat5 import REFUSALS, Mat5File
from risdfrc.files.storage import PathLike, atomic_file, check_readable, user_path

ARRAY_LIMIT_BYTES = 1 << 30
"""The most that the wanted variables of one file may unpack to."""
_FILE_LIMIT_BYTES = 4 << 30
_REFUSED = 3  # The exit status of mat73.py when it has a message for the user.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_HDF5_TIMEOUT_S = 120

Arrays = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...] | None]
"""A file's variables, with their shapes where those are known. A struct's or group's members are ``outer.inner``."""
Chooser = Callable[[Shapes], Collection[str]]


class TooLargeError(InputError):
    """A file unpacks to more than the limit. The cure depends on what it holds, so the message gives none."""


class _Budget:
    def __init__(self) -> None:
        self._left = ARRAY_LIMIT_BYTES

    def spend(self, name: str, size_bytes: int) -> None:
        self._left -= size_bytes
        if self._left < 0:
            raise TooLargeError(
                f"{name} declares {size_bytes >> 20} MiB, which takes the file past the limit of "
                f"{ARRAY_LIMIT_BYTES >> 20} MiB"
            )


def read_arrays(path: PathLike, choose: Chooser = list) -> Arrays:
    """Return the variables that ``choose`` picks from those of the file; the others are never unpacked.

    Text comes as an array of one string. The content decides how the file is read, not its suffix.
    """
    check_readable(path := user_path(path), _FILE_LIMIT_BYTES)
    with open(path, "rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        reader = _read_npz
    elif _HDF5_SIGNATURE in (head[:8], head[512:]):
        reader = _read_hdf5
    elif head[126:128] in (b"IM", b"MI"):
        reader = _read_mat5
    else:
        raise InputError("is truncated, or is no .npz, HDF5 or MATLAB v5 to v7.3 file; in MATLAB or Octave, save -v7")
    try:
        arrays = reader(path, choose)
    except InputError:
        raise
    except Exception as error:  # The readers meet damage with a dozen kinds of exception, none of them documented.
        raise InputError(f"is truncated or damaged ({type(error).__name__}: {str(error)[:100]})") from None
    for name, array in arrays.items():
        if array.dtype.kind not in "biufcUS":
            raise InputError(f"{name} must be a plain numeric array or text")
    return arrays


def is_plain_hdf5(path: PathLike) -> bool:
    """Return whether a file is HDF5 without MATLAB's preamble."""
    with open(user_path(path), "rb") as file:
        return file.read(8) == _HDF5_SIGNATURE


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _read_npz(path: Any, choose: Chooser) -> Arrays:
    arrays: Arrays = {}
    budget = _Budget()
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        shapes: Shapes = dict.fromkeys(members)
        for name, member in members.items():
            with suppress(Exception), archive.open(member) as file:  # Damage matters only in a chosen variable.
                shapes[name] = _npy_header(file)[0]
        for name in choose(shapes):
            with archive.open(members[name]) as file:
                shape, dtype = _npy_header(file)
                if dtype.hasobject:
                    raise InputError(f"{name} holds Python objects, which are never unpickled; save a numeric array")
                # Counted as the complex doubles that it may become.
                budget.spend(name, math.prod(shape) * max(dtype.itemsize, 16))
                file.seek(0)
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _read_mat5(path: Any, choose: Chooser) -> Arrays:
    with open(path, "rb") as file:
        variables = Mat5File(file, _Budget().spend)
        return {name: variables.read(name) for name in choose(variables.shapes)}


def _read_hdf5(path: Any, choose: Chooser) -> Arrays:
    command = [sys.executable, "-P", str(Path(__file__).with_name("mat73.py")), str(path), str(ARRAY_LIMIT_BYTES)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as reader:
        assert reader.stdout is not None
        watchdog = threading.Timer(_HDF5_TIMEOUT_S, reader.kill)
        watchdog.start()
        try:
            listing = reader.stdout.readline()
            shapes = json.loads(listing or "{}")
            names = list(choose({name: shape and tuple(shape) for name, shape in shapes.items()})) if listing else []
            content, complaint = reader.communicate(json.dumps(names).encode() + b"\n")
        finally:
            watchdog.cancel()
            reader.kill()
    last_line = complaint.decode(errors="replace").strip().rpartition("\n")[2]
    if reader.returncode == _REFUSED:
        name, cause = json.loads(last_line)
        if cause.startswith("declares"):
            raise TooLargeError(f"{name} {cause}")
        raise InputError(f"{name} {REFUSALS.get(cause, cause)}")
    if reader.returncode:
        raise InputError(f"is truncated or damaged ({last_line[:100]})")
    return dict(zip(names, _read_npz(io.BytesIO(content), list).values(), strict=True))


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    """Write arrays, numbers and text atomically, as .npz or as .mat (v5) by the path's suffix."""
    check_suffix(path)
    with atomic_file(path) as file:
        if Path(path).suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, {name: _for_matlab(value) for name, value in arrays.items()})
        else:
            np.savez(file, **arrays)


def _for_matlab(value: Any) -> Any:
    """Vectors become rows, as in the manual's formula. Integers become doubles, or MATLAB would round pi/psk_order."""
    if np.asarray(value).dtype.kind == "U":
        return value
    array = np.atleast_2d(value)
    return array.astype(float) if array.dtype.kind in "iu" else array


def check_suffix(path: PathLike) -> None:
    """Raise an error unless ``write_arrays`` knows the path's format."""
    if user_path(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")


def scalar(array: np.ndarray | None) -> Any:
    """Return a stored number or text as a Python value, a vector as a list, and a missing variable as None."""
    if array is None:
        return None
    values = (array.astype(str) if array.dtype.kind == "S" else array).ravel().tolist()
    return values[0] if len(values) == 1 else values
