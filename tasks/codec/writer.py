"""A value to bytes."""

import sys
from dataclasses import is_dataclass
from enum import Enum
from typing import Any

import msgpack

from ecomobifog.common.packing import packer

from ..skip import SKIP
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
    PLAIN_VERSION,
    SCALAR,
    TEXT,
    TOO_BIG,
    TOO_DEEP,
    TOO_MANY,
    TUPLE_MARK,
    CodecError,
    Unsendable,
)
from .objects import STANDARD_TYPES, Adapter, TypeTable

_SHORT_BYTES = 256
_ATOMS = frozenset({type(None), bool, float})
_pack = packer(unicode_errors="surrogatepass")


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
