"""A check of a MATLAB v5 to v7 file's structure, ahead of SciPy's reader, which trusts every size that it is told."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Collection, Iterator
from typing import BinaryIO

from risdfrc.errors import InputError
from risdfrc.files.storage import PathLike

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_HEADER_BYTES = 1024
_MAX_DEPTH = 8

Spend = Callable[[str, int], None]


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


def _check_matrix(name: str, data: memoryview, order: str, spend: Spend, depth: int) -> None:
    """Check that a matrix holds what its dimensions declare, and pay for them."""
    if not data:
        return
    parts = list(_elements(data, order))
    _require(len(parts) >= 3 and depth < _MAX_DEPTH, f"{name} has a broken header")
    _require([(kind, len(part) % 4) for kind, part in parts[:2]] == [(6, 0), (5, 0)], f"{name} has a broken header")
    _require(len(parts[0][1]) == 8 and 8 <= len(parts[1][1]) <= 128, f"{name} has a broken header")
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    sizes = struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1])
    spend(name, 16 * math.prod(size or 1 for size in sizes))
    kind, count, body = flags & 0xFF, math.prod(sizes), parts[3:]
    if kind in (_CELL, _STRUCT):
        if kind == _STRUCT:
            _require(len(body) >= 2 and len(body[0][1]) == 4, f"{name} has no field names")
            count *= len(body[1][1]) // max(struct.unpack(f"{order}I", body[0][1])[0], 1)
            body = body[2:]
        _require(len(body) == count and all(part[0] == _MATRIX for part in body), f"{name} lacks members")
        for _, member in body:
            _check_matrix(name, member, order, spend, depth + 1)
    elif kind == _CHAR or kind in _NUMERIC_CLASSES:
        _require(len(body) == (2 if flags & _COMPLEX_FLAG else 1), f"{name} lacks its values")
        for item_type, values in body:
            _require(item_type in _ITEM_BYTES, f"{name} has an unknown number type")
            _require(kind == _CHAR or len(values) == count * _ITEM_BYTES[item_type], f"{name} lacks values")
    else:
        raise InputError(f"{name} is or holds a sparse array or an object; save full arrays, and text as 'chars'")


def _name(head: bytes, order: str) -> str:
    """Return a variable's name from its first bytes: it follows the flags and the dimensions, which objects lack."""
    parts = _elements(memoryview(head)[8:], order)
    next(parts)
    kind, content = next(parts)
    return bytes(content if kind == 1 else next(parts)[1]).decode("latin-1")


def _variables(file: BinaryIO, order: str, wanted: Collection[str], spend: Spend) -> Iterator[bytes]:
    end = file.seek(0, io.SEEK_END)
    at = 128
    while at < end:
        file.seek(at)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        _require(kind in (_MATRIX, _COMPRESSED) and at + 8 + size <= end, "a variable runs past the end of the file")
        start, at = at + 8 * (kind == _COMPRESSED), at + 8 + size

        def unpacked(limit: int, start: int = start, stop: int = at, packed: bool = kind == _COMPRESSED) -> bytes:
            file.seek(start)
            data = file.read(min(stop - start, limit + limit // 100 + 4096))
            return zlib.decompressobj().decompress(data, limit) if packed else data[:limit]

        head = unpacked(_HEADER_BYTES)
        name = _name(head, order)
        if name.lower() in wanted:
            inner_kind, declared = struct.unpack_from(f"{order}II", head)
            spend(name, declared)
            # One byte more than declared makes zlib reach, and verify, its checksum.
            data = unpacked(declared + 9)[: declared + 8]
            _require(inner_kind == _MATRIX and len(data) == declared + 8, f"{name} is cut short")
            spend(name, -declared)
            _check_matrix(name, memoryview(data)[8:], order, spend, 0)
            yield data


def checked_variables(path: PathLike, wanted: Collection[str], spend: Spend) -> io.BytesIO:
    """Return an uncompressed copy of the file with only the wanted variables, given in lower case, each checked."""
    with open(path, "rb") as file:
        header = file.read(128)
        order = "<" if header[126:] == b"IM" else ">"
        return io.BytesIO(b"".join([header, *_variables(file, order, wanted, spend)]))
