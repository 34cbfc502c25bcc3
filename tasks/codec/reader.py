"""Bytes to a value, believing no length and no name in them."""

import math
from collections.abc import Iterable
from itertools import chain
from typing import Any

import msgpack

from .format import (
    ARRAY,
    BIG_INT,
    BYTEARRAY,
    BYTES,
    CONTAINERS,
    DTYPE,
    HEADER,
    MAX_DEPTH,
    MAX_OUTLINE_BYTES,
    MAX_VALUE_BYTES,
    OBJECT,
    OBJECTS_VERSION,
    PLAIN_VERSION,
    SCALAR,
    STDLIB_VERSION,
    TEXT,
    TOO_BIG,
    TOO_DEEP,
    TOO_MANY,
    TUPLE,
    TUPLE_MARK,
    CodecError,
)
from .objects import STANDARD_TYPES, Adapter, TypeTable

# How a value starts that is one number, a bool or None: the header, and msgpack's first byte.
_ATOM_BYTES = {
    HEADER.pack(PLAIN_VERSION, size_bytes) + bytes([first]): HEADER.size + size_bytes
    for size_bytes, firsts in {
        1: [*range(0x80), 0xC0, 0xC2, 0xC3, *range(0xE0, 0x100)],
        2: [0xCC, 0xD0],
        3: [0xCD, 0xD1],
        5: [0xCE, 0xD2],
        9: [0xCB, 0xCF, 0xD3],
    }.items()
    for first in firsts
}


def decode(data: bytes | bytearray | memoryview, types: TypeTable = STANDARD_TYPES) -> Any:
    """A fresh value that shares no memory with `data`. Raises nothing but CodecError."""
    try:
        if _ATOM_BYTES.get(bytes(data[: HEADER.size + 1])) == len(data):
            return msgpack.unpackb(data[HEADER.size :])
        return _Reader().read(memoryview(data).cast("B"), types)
    except CodecError:
        raise
    except Exception as error:  # msgpack and NumPy each have many ways to object
        raise CodecError(f"malformed value: {str(error) or type(error).__name__}") from error


class _Reader:
    __slots__ = ("bulk", "open_marks", "types")
    bulk: memoryview
    open_marks: int  # of tuples and objects, which must each start a list
    types: TypeTable | None  # None in a plain value

    def read(self, data: memoryview, types: TypeTable) -> Any:
        version, outline_bytes = HEADER.unpack_from(data)
        if version == PLAIN_VERSION:
            self.types = None
        elif version in (OBJECTS_VERSION, STDLIB_VERSION):
            self.types = types
        else:
            raise CodecError(
                f"the value has format {version}, which is unknown here; run one release on all nodes"
            )
        if len(data) > MAX_VALUE_BYTES:
            raise CodecError(TOO_BIG)
        if outline_bytes > MAX_OUTLINE_BYTES:
            raise CodecError(TOO_MANY)
        self.bulk = data[HEADER.size :]
        self.open_marks = 0
        outline = self._take(outline_bytes)
        # Each level takes a byte, so a tiny outline can be neither deep nor costly.
        tiny = outline_bytes <= MAX_DEPTH
        if not tiny:
            _check_lengths(outline)
            if self.types:
                _check_outline_depth(outline)
        value = msgpack.unpackb(
            outline,
            ext_hook=self._extension,
            list_hook=self._list,
            strict_map_key=False,
            unicode_errors="surrogatepass",
            timestamp=2,  # msgpack's own extension, never sent by us, bypasses the hook: make it an int
        )
        if self.open_marks or self.bulk:
            raise CodecError("malformed value: parts are left over")
        if not tiny and not self.types:
            _check_depth(value)
        return value

    def _take(self, size_bytes: int) -> memoryview:
        if size_bytes > len(self.bulk):
            raise CodecError("malformed value: it is cut short")
        taken, self.bulk = self.bulk[:size_bytes], self.bulk[size_bytes:]
        return taken

    def _list(self, items: list[Any]) -> Any:
        if items and items[0] is TUPLE_MARK:
            self.open_marks -= 1
            return tuple(items[1:])
        if self.types and items and type(items[0]) is Adapter:
            self.open_marks -= 1
            return items[0].build(items[1:])
        return items

    def _extension(self, code: int, note: bytes) -> Any:
        if code == TUPLE:
            self.open_marks += 1
            return TUPLE_MARK
        if code == ARRAY:
            return self._array(note)
        if code == SCALAR:
            return self._array(note).reshape(())[()]
        if code == OBJECT and self.types:
            self.open_marks += 1
            return self.types.adapter_named(note.decode())
        raw = self._take(int.from_bytes(note, "little"))
        if code == BYTES:
            return bytes(raw)
        if code == BYTEARRAY:
            return bytearray(raw)
        if code == TEXT:
            return str(raw, "utf-8", "surrogatepass")
        if code == BIG_INT:
            return int.from_bytes(raw, "little", signed=True)
        raise CodecError(f"malformed value: unknown extension {code}")

    def _array(self, note: bytes) -> Any:
        import numpy as np

        name, *sides = note.decode("ascii").split(" ", 64)  # NumPy's most dimensions
        if not DTYPE.fullmatch(name) or not all(side.isdigit() and len(side) < 20 for side in sides):
            raise CodecError("malformed value: an array's type or shape is not one that we send")
        dtype, shape = np.dtype(name), [int(side) for side in sides]
        return np.frombuffer(self._take(math.prod(shape) * dtype.itemsize), dtype).reshape(shape).copy()


def _check_lengths(outline: memoryview) -> None:
    """msgpack allocates a list as soon as it reads its length; a dry run shows that the items exist."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(outline))
    unpacker.feed(outline)
    unpacker.skip()


class _Depth(int):
    """Stands for a list or a dict in a dry run."""


def _check_outline_depth(outline: memoryview) -> None:
    """An object hides what it holds once it is built, so a value with objects is checked beforehand."""

    def depth(items: Iterable[Any]) -> _Depth:
        below = max([item for item in items if type(item) is _Depth], default=0)
        if below >= MAX_DEPTH:
            raise CodecError(TOO_DEEP)
        return _Depth(below + 1)

    msgpack.unpackb(
        outline,
        raw=True,
        strict_map_key=False,
        ext_hook=lambda code, note: None,
        list_hook=depth,
        object_pairs_hook=lambda pairs: depth(chain.from_iterable(pairs)),
    )


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        containers = [item for item in level if type(item) in CONTAINERS]
        if not containers:
            return
        level = []
        for container in containers:
            level += container
            if type(container) is dict:
                level += container.values()
    raise CodecError(TOO_DEEP)
