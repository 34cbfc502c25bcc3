"""A value to bytes, and back again, believing no length and no name in them."""

import math
import re
import struct
import sys
from collections.abc import Iterable
from dataclasses import is_dataclass
from enum import Enum
from itertools import chain
from typing import Any

import msgpack

from ecomobifog.common.packing import packer

from ..skip import SKIP
from .format import (
    MAX_DEPTH,
    MAX_OUTLINE_BYTES,
    MAX_VALUE_BYTES,
    OBJECTS_VERSION,
    PLAIN_VERSION,
    STDLIB_VERSION,
    TOO_BIG,
    TOO_DEEP,
    TOO_MANY,
    CodecError,
    Unsendable,
)
from .objects import STANDARD_TYPES, Adapter, TypeTable

HEADER = struct.Struct("<BI")  # the version, and the outline's length
TUPLE, BIG_INT, TEXT, BYTES, BYTEARRAY, ARRAY, SCALAR, OBJECT = range(8)
TUPLE_MARK = msgpack.ExtType(TUPLE, b"")
CONTAINERS = frozenset({list, tuple, dict})
# Long doubles are left out: their layout differs between a phone and a server.
DTYPE = re.compile(r"[<>|](b1|[iu][1248]|f[248]|c8|c16|[SU][1-9]\d{0,7}|[mM]8(\[([1-9]\d{0,5})?\w\w?\])?)")

_SHORT_BYTES = 256
_ATOMS = frozenset({type(None), bool, float})
_pack = packer(unicode_errors="surrogatepass")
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


def encode(value: object, types: TypeTable = STANDARD_TYPES) -> bytes:
    """The same value always gives the same bytes. A dict keeps its order."""
    return b"".join(encode_parts(value, types))


def encode_parts(value: Any, types: TypeTable) -> list[Any]:
    """Buffers of bytes, to be joined. They share memory with `value`."""
    if type(value) in _ATOMS or (type(value) is int and -(1 << 63) <= value < 1 << 64):
        outline = _pack(value)
        return [HEADER.pack(PLAIN_VERSION, len(outline)), outline]
    writer = _Writer(types)
    try:
        outline = _pack(writer.outline(value, 0))
    except Unsendable as refused:
        raise CodecError(f"value{refused.path} is {refused.reason}") from None
    if len(outline) > MAX_OUTLINE_BYTES:
        raise CodecError(TOO_MANY)
    if HEADER.size + len(outline) + writer.bulk_bytes > MAX_VALUE_BYTES:
        raise CodecError(TOO_BIG)
    return [HEADER.pack(writer.version, len(outline)), outline, *writer.bulk]


def is_plain(kind: type) -> bool:
    """Whether the writer takes this type itself, without asking a TypeTable."""
    np = sys.modules.get("numpy")
    if np and (kind is np.ndarray or issubclass(kind, np.generic)):
        return True
    return kind in {*_ATOMS, *CONTAINERS, int, str, bytes, bytearray}


class _Writer:
    __slots__ = ("bulk", "bulk_bytes", "items", "types", "version")

    def __init__(self, types: TypeTable) -> None:
        self.types = types
        self.version = PLAIN_VERSION
        self.bulk: list[Any] = []
        self.bulk_bytes = 0
        self.items = 0

    def outline(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if kind is int:
            if -(1 << 63) <= value < 1 << 64:
                return value
            return self._raw(BIG_INT, value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True))
        if kind is str:
            short = len(value) < _SHORT_BYTES
            return value if short else self._raw(TEXT, value.encode(errors="surrogatepass"))
        if kind is bytes:
            return value if len(value) < _SHORT_BYTES else self._raw(BYTES, value)
        if kind in CONTAINERS:
            return self._container(value, depth + 1)
        if kind is bytearray:
            return self._raw(BYTEARRAY, value)
        np = sys.modules.get("numpy")  # if nobody has imported it, this is no array
        if np and (kind is np.ndarray or isinstance(value, np.generic)):
            return self._array(ARRAY if kind is np.ndarray else SCALAR, np.asarray(value))
        if value is SKIP:
            raise Unsendable(
                "SKIP, which stands only for a whole result; return SKIP alone, or use None there"
            )
        if adapter := self.types.adapter_for(kind):
            return self._object(adapter, value, depth + 1)
        raise Unsendable(f"of type {kind.__name__}; {_fix(value)}")

    def _object(self, adapter: Adapter, value: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise CodecError(TOO_DEEP)
        self.version = max(self.version, adapter.version)
        parts = adapter.split(value)
        self.items += len(parts) + len(adapter.name)
        if self.items > MAX_OUTLINE_BYTES:
            raise CodecError(TOO_MANY)
        items = []
        try:
            if adapter.unordered:
                items = self._sorted(parts, depth)
            else:
                for part in parts:
                    items.append(self.outline(part, depth))
        except Unsendable as refused:
            if len(items) < len(adapter.fields):
                refused.path = f".{adapter.fields[len(items)]}{refused.path}"
            else:
                refused.path = f"<in a {type(value).__name__}>{refused.path}"
            raise
        return [msgpack.ExtType(OBJECT, adapter.name.encode()), *items]

    def _sorted(self, parts: Any, depth: int) -> list[Any]:
        """Outlines in the order of their bytes, since a set's own order follows the process's hash seed."""
        start, written = len(self.bulk), []
        for part in parts:
            outline = self.outline(part, depth)
            bulk = b"".join(self.bulk[start:])
            del self.bulk[start:]
            written.append((_pack(outline), bulk, outline))
        written.sort(key=lambda each: each[:2])
        self.bulk += [bulk for _, bulk, _ in written if bulk]
        return [outline for _, _, outline in written]

    def _container(self, value: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise CodecError(TOO_DEEP)
        # Counted as we go, since a few lists that share their items can unfold to billions.
        self.items += len(value)
        if self.items > MAX_OUTLINE_BYTES:
            raise CodecError(TOO_MANY)
        if type(value) is dict:
            return self._dict(value, depth)
        items = [TUPLE_MARK] if type(value) is tuple else []
        try:
            for item in value:
                items.append(item if type(item) in _ATOMS else self.outline(item, depth))
        except Unsendable as refused:
            refused.path = f"[{len(items) - (type(value) is tuple)}]{refused.path}"
            raise
        return items

    def _dict(self, value: dict[Any, Any], depth: int) -> Any:
        pairs = []
        for key, item in value.items():
            try:
                pairs.append((self.outline(key, depth), self.outline(item, depth)))
            except Unsendable as refused:
                refused.path = f"[{key!r:.40}]{refused.path}"
                raise
        return _Pairs(pairs)

    def _raw(self, code: int, data: bytes | bytearray) -> Any:
        self._reserve(len(data))
        self.bulk.append(data)
        return msgpack.ExtType(code, len(data).to_bytes(4, "little"))

    def _array(self, code: int, array: Any) -> Any:
        if not DTYPE.fullmatch(array.dtype.str):
            fix = "send a dict of its fields" if array.dtype.names else "use .astype(float) or .tolist()"
            raise Unsendable(f"an array of dtype {array.dtype}; {fix}")
        self._reserve(array.nbytes)
        self.bulk.append(array.ravel().view("u1"))  # ravel copies only what is not contiguous
        return msgpack.ExtType(code, " ".join([array.dtype.str, *map(str, array.shape)]).encode())

    def _reserve(self, size_bytes: int) -> None:
        self.bulk_bytes += size_bytes
        if self.bulk_bytes > MAX_VALUE_BYTES:
            raise CodecError(TOO_BIG)


class _Pairs(dict[Any, Any]):
    """Packs as a map, although the outlines of its keys may be unhashable, or equal to each other."""

    __slots__ = ("pairs",)

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        self.pairs = pairs

    def __len__(self) -> int:
        return len(self.pairs)

    def items(self) -> Any:
        return self.pairs


def _fix(value: object) -> str:
    register = f"register it with app.codec({type(value).__name__}, encode, decode)"
    if is_dataclass(type(value)) or isinstance(value, Enum) or hasattr(type(value), "_fields"):
        place = "at the top level of the app's file, or of a module of yours that it imports at its top"
        return f"define it {place}, or {register}"
    for plain in (dict, list, tuple, set, frozenset, str, int, float):
        if isinstance(value, plain):
            return f"use {plain.__name__}(...) to make a plain one, or {register}"
    if hasattr(value, "__array__") or hasattr(value, "__array_interface__"):
        return f"use numpy.asarray(...), or {register}"
    return f"turn it into arrays, bytes, text, numbers, containers or a dataclass, or {register}"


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
