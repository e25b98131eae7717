"""MAT-files of versions 5 to 7, with every size checked against the bytes that are there.

SciPy's reader trusts the types and sizes in a file, so a damaged one can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from . import limits

#: Bytes in the header of a file: part of MATLAB's format.
HEADER_BYTES = 128
# The element that holds an array (miMATRIX): part of the format.
_MATRIX = 14
# The element that holds another, packed (miCOMPRESSED): part of the format.
_COMPRESSED = 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_CHARACTERS = {16: "u1", 17: "u2", 18: "u4"}
_CLASSES = {1: "cell", 2: "struct", 4: "char"} | dict.fromkeys(range(6, 16), "numeric")
# The flag of an array with an imaginary part: part of the format.
_COMPLEX = 0x800

#: Each array by its dotted name; None for an object, or a sparse or complex array.
Variables = Iterator[tuple[str, np.ndarray | None]]


@dataclass
class Parser:
    """Reads one file.

    Attributes:
        order: Of its bytes, as ``struct`` writes that.
        size: The bytes that were unpacked so far.
        count: The arrays that were met so far.
    """

    origin: str
    order: str
    size: int = 0
    count: int = 0

    def variables(self, content: bytes) -> Variables:
        for kind, data in self._elements(memoryview(content)[HEADER_BYTES:]):
            if kind == _COMPRESSED:
                kind, data = next(self._elements(self._unpacked(data)))
            yield from self._array(kind, data, None)

    def _unpacked(self, data: memoryview) -> memoryview:
        """Unpacks no more than the element inside announces, once that is within the limit."""
        _, length = struct.unpack(f"{self.order}II", zlib.decompressobj().decompress(data, 8))
        self.size += length
        limits.require_bytes(self.size, limits.MAX_UNPACKED, self.origin)
        # Room for padding lets zlib reach its checksum.
        return memoryview(zlib.decompressobj().decompress(data, length + 16))

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, length = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # A small element shares eight bytes with its tag.
                kind, length, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start = at + 8
                end = start + length + (0 if kind == _COMPRESSED else -length % 8)
            if start + length > min(end, len(data)):
                raise ValueError("an element is longer than what holds it")
            yield kind, data[start : start + length]
            at = end

    def _numbers(self, kind: int, data: memoryview) -> np.ndarray:
        return np.frombuffer(data, self.order + (_NUMBERS | _CHARACTERS)[kind])

    def _array(self, kind: int, data: memoryview, name: str | None) -> Variables:
        self.count += 1
        limits.require_count(self.count, limits.MAX_ITEMS, "arrays or more", self.origin)
        if kind != _MATRIX:
            raise ValueError("an element is no array")
        if not len(data):
            return
        parts = self._elements(data)

        def part() -> tuple[int, memoryview]:
            if (found := next(parts, None)) is None:
                raise ValueError("an array lacks a part")
            return found

        flags, second = int(self._numbers(*part())[0]), part()
        is_opaque = flags & 0xFF == 17  # It has a name where others have a shape.
        own = bytes((second if is_opaque else part())[1]).decode("utf-8", "replace")
        name, sort = own if name is None else name, _CLASSES.get(flags & 0xFF)
        if sort is None or flags & _COMPLEX:
            yield name, None
            return
        shape = self._numbers(*second).tolist()
        if min(shape) < 0:
            raise ValueError("a size is negative")
        if sort == "numeric":
            values = self._numbers(*part()).reshape(shape, order="F")
            if name:  # One without a name is the workspace of the objects.
                yield name, values
        elif sort == "char":
            codes = self._numbers(*part())
            rows = (
                codes.reshape(shape[0], -1, order="F") if codes.size == math.prod(shape) > 0 else ()
            )
            yield name, np.array(["".join(map(chr, row)) for row in rows])
        else:
            fields = [""]
            if sort == "struct":
                width, names = int(self._numbers(*part())[0]), bytes(part()[1])
                starts = range(0, len(names), width or 1)
                fields = [f".{names[i : i + width].split(bytes(1))[0].decode()}" for i in starts]
            count = math.prod(shape) if fields else 0
            for i in range(1, count + 1):
                for field in fields:
                    yield from self._array(*part(), (f"{name}_{i}" if count > 1 else name) + field)
