"""Validates the data elements of a version 5 MATLAB file, since bad ones can crash SciPy."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from l0torch.size_limits import limits

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_OF_VALUES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
"""The types of element that hold numbers or text."""
_CELL, _STRUCT, _OBJECT, _CHARACTERS, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX = 0x800
_DEEPEST, _WIDEST_NUMBER = 100, 16


def check_elements(file: BinaryIO) -> None:
    """Refuse a file whose arrays do not have the elements that their class and shape call for."""
    file.seek(0)
    header = file.read(_HEADER)
    if 0 in header[:4]:  # Version 4 has no elements.
        return
    order = "<" if header[-2:] == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        limits.check_pixels(size // _WIDEST_NUMBER)
        body = file.read(size)
        if kind == _COMPRESSED:
            unpacking = zlib.decompressobj()
            kind, size = struct.unpack(f"{order}II", unpacking.decompress(body, 8))
            limits.check_pixels(size // _WIDEST_NUMBER)
            body = unpacking.decompress(unpacking.unconsumed_tail, size + 1)[:size]
        _check_array(kind, memoryview(body), order, 0)


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start + 8 <= len(body):
        kind, size = struct.unpack_from(f"{order}II", body, start)
        if kind >> 16:  # Up to four bytes are stored inside the tag.
            yield kind & 0xFFFF, body[start + 4 : start + 4 + min(kind >> 16, 4)]
            start += 8
        else:
            # Some writers overstate an array's length, and SciPy does not rely on it.
            if start + 8 + size > len(body) and kind != _MATRIX:
                raise OSError("an array is cut short")
            yield kind, body[start + 8 : start + 8 + size]
            start += 8 + size + -size % 8


def _check_array(kind: int, body: memoryview, order: str, depth: int) -> None:
    if kind != _MATRIX or depth > _DEEPEST:
        raise OSError("an array is not where it should be")
    if not body:
        return
    (_, first), *rest = _elements(body, order)
    flags, _ = struct.unpack(f"{order}II", first)
    values, arrays = _counts(flags, [part for _, part in rest[:5]], order)
    if len(rest) < values + arrays or any(each not in _OF_VALUES for each, _ in rest[:values]):
        raise OSError("an array lacks some of its parts")
    if depth and len(rest) > values + arrays:
        raise OSError("an array has parts left over")
    for each, part in rest[values : values + arrays]:
        _check_array(each, part, order, depth + 1)


def _counts(flags: int, parts: list[memoryview], order: str) -> tuple[int, int]:
    """Return how many elements of values follow the flags, and how many arrays follow those."""
    kind = flags & 0xFF
    if kind == _OPAQUE:
        return 3, 1
    shape = struct.unpack(f"{order}{len(parts[0]) // 4}i", parts[0])
    if min(shape) < 0:
        raise OSError(f"it states the shape {shape}")
    count = math.prod(shape)
    limits.check_pixels(0 if kind == _SPARSE else count)
    if kind in (_CELL, _FUNCTION):
        return 2, count if kind == _CELL else 1
    if kind in (_STRUCT, _OBJECT):
        values = 4 + (kind == _OBJECT)
        (length,) = struct.unpack(f"{order}i", parts[values - 2])
        return values, count * (len(parts[values - 1]) // max(length, 1))
    is_complex = bool(flags & _IS_COMPLEX) and kind != _CHARACTERS
    return 3 + 2 * (kind == _SPARSE) + is_complex, 0
