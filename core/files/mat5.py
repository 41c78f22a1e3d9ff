"""A MATLAB v5 to v7 file's variables, each checked ahead of SciPy's reader, which trusts every size that it is told."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import BinaryIO

import numpy as np

from risdfrc.errors import InputError

NOT_AN_ARRAY = {
    "cell": "is a cell array; join its cells into one array, with vertcat(c{:}) for rows or cat(3, c{:}) for a stack",
    "struct": "is a struct, or an array of them; save plain arrays, with a stack's instances along the last axis",
    "string": "is a MATLAB string, which only MATLAB can read; write it in single quotes, as 'zf', or use char()",
    "object": "is a sparse array or an object; save a full array, and text in single quotes",
}
"""The error for a MATLAB variable that is no plain array, whichever version of the format holds it."""
# The codes of MathWorks' "MAT-File Format": two types of data element, and the classes of a matrix.
_MATRIX = 14
_COMPRESSED = 15
_CLASSES = {1: "cell", 2: "struct", 4: "char", 17: "opaque"} | dict.fromkeys(range(6, 16), "numeric")
_COMPLEX_FLAG = 0x800
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_HEADER_BYTES = 1 << 16  # Room for the names of a struct's fields.
Spend = Callable[[str, int], None]
"""Counts a variable's bytes against the limit of its file, and raises an error beyond it."""


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise InputError(f"is truncated or damaged ({fault})")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each data element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # A small element packs its size beside its type.
            _require(kind >> 16 <= 4, "a small element is too long")
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            _require(at + 8 + size <= len(data), "an element runs past its variable")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + -size % 8


def _header(name: str, matrix: memoryview, order: str) -> tuple[str, bool, tuple[int, ...]]:
    """Return a matrix's class, whether it is complex, and its dimensions. An opaque object has no dimensions."""
    parts = list(islice(_elements(matrix, order), 2))
    _require(len(parts) == 2 and parts[0][0] == 6 and len(parts[0][1]) == 8, f"{name} has a broken header")
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    matlab_class = _CLASSES.get(flags & 0xFF, "object")
    if matlab_class == "opaque":
        return matlab_class, False, ()
    kind, sizes = parts[1]
    _require(kind == 5 and len(sizes) % 4 == 0 and 8 <= len(sizes) <= 128, f"{name} has a broken header")
    return matlab_class, bool(flags & _COMPLEX_FLAG), struct.unpack(f"{order}{len(sizes) // 4}I", sizes)


def _field_names(matrix: memoryview, order: str) -> list[str]:
    (_, width), (_, letters) = islice(_elements(matrix, order), 3, 5)
    step = max(struct.unpack(f"{order}I", width)[0], 1)
    return [bytes(letters[at : at + step]).split(b"\0")[0].decode("latin-1") for at in range(0, len(letters), step)]


def _check_matrix(name: str, matrix: memoryview, order: str, spend: Spend) -> None:
    """Check that a matrix holds the numbers or letters that its dimensions declare, and that they fit the limit."""
    matlab_class, is_complex, sizes = _header(name, matrix, order)
    body = list(_elements(matrix, order))[3:]
    if matlab_class == "opaque":
        matlab_class = "string" if body and bytes(body[0][1]) == b"string" else "object"
    if matlab_class in NOT_AN_ARRAY:
        raise InputError(f"{name} {NOT_AN_ARRAY[matlab_class]}")
    spend(name, 16 * math.prod(size or 1 for size in sizes))
    _require(len(body) == (2 if is_complex else 1), f"{name} lacks its values")
    for kind, values in body:
        _require(kind in _ITEM_BYTES, f"{name} has an unknown number type")
        _require(matlab_class == "char" or len(values) == math.prod(sizes) * _ITEM_BYTES[kind], f"{name} lacks values")


class Mat5File:
    """The variables of an open file. A struct's fields are variables named ``struct.field``."""

    def __init__(self, file: BinaryIO, spend: Spend) -> None:
        self._file = file
        self._spend = spend
        self._preamble = file.read(128)
        self._order = "<" if self._preamble[126:] == b"IM" else ">"
        self._places: dict[str, tuple[int, int, bool]] = {}
        self._members: dict[str, dict[str, memoryview]] = {}
        self.shapes: dict[str, tuple[int, ...] | None] = {}
        """Every variable, with its shape where that is known without unpacking."""
        at = len(self._preamble)
        end = file.seek(0, io.SEEK_END)
        while at < end:
            file.seek(at)
            kind, size = struct.unpack(f"{self._order}II", file.read(8))
            _require(kind in (_MATRIX, _COMPRESSED) and at + 8 + size <= end, "a variable runs past the end")
            self._list((at + 8 * (kind == _COMPRESSED), at + 8 + size, kind == _COMPRESSED))
            at += 8 + size

    def read(self, name: str) -> np.ndarray:
        """Return a variable's array."""
        from scipy.io import loadmat

        top, _, field = name.partition(".")
        matrix = self._struct(top)[field] if field else self._matrix(top)
        if not matrix:
            return np.zeros(0)
        _check_matrix(name, matrix, self._order, self._spend)
        # SciPy gets a file of this matrix alone, under a name of ours, since a field has none.
        parts = list(_elements(matrix, self._order))
        parts[2] = (1, memoryview(b"value"))
        content = b"".join(self._element(kind, part) for kind, part in parts)
        return loadmat(io.BytesIO(self._preamble + self._element(_MATRIX, content)))["value"]

    def _element(self, kind: int, content: bytes | memoryview) -> bytes:
        return struct.pack(f"{self._order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    def _list(self, place: tuple[int, int, bool]) -> None:
        head = memoryview(self._unpacked(place, _HEADER_BYTES))[8:]
        matlab_class, _, sizes = _header("a variable", head, self._order)
        _, letters = next(islice(_elements(head, self._order), 2 if sizes else 1, None))
        name = bytes(letters).decode("latin-1")
        self._places[name] = place
        if matlab_class == "struct" and math.prod(sizes) == 1:
            with suppress(InputError):  # A struct with thousands of fields is not an instance.
                self.shapes |= {f"{name}.{field}": None for field in _field_names(head, self._order)}
        elif name:  # MATLAB keeps the content of its objects in a variable without a name.
            self.shapes[name] = sizes or None

    def _unpacked(self, place: tuple[int, int, bool], limit: int) -> bytes:
        start, stop, packed = place
        self._file.seek(start)
        data = self._file.read(min(stop - start, limit + limit // 100 + 4096))
        return zlib.decompressobj().decompress(data, limit) if packed else data[:limit]

    def _matrix(self, name: str) -> memoryview:
        kind, declared = struct.unpack(f"{self._order}II", self._unpacked(self._places[name], 8))
        self._spend(name, declared)
        # One byte more than declared makes zlib reach, and verify, its checksum.
        data = self._unpacked(self._places[name], declared + 9)[: declared + 8]
        _require(kind == _MATRIX and len(data) == declared + 8, f"{name} is cut short")
        self._spend(name, -declared)
        return memoryview(data)[8:]

    def _struct(self, name: str) -> dict[str, memoryview]:
        if name not in self._members:
            matrix = self._matrix(name)
            fields = _field_names(matrix, self._order)
            members = list(_elements(matrix, self._order))[5:]
            _require([kind for kind, _ in members] == [_MATRIX] * len(fields), f"{name} lacks members")
            self._members[name] = {field: member for field, (_, member) in zip(fields, members, strict=True)}
        return self._members[name]
