"""What a parent and its helper say to each other. No I/O.

Each request gets one reply. Both are a `wire.Message` on a socket pair: two sizes, a msgpack head, and
then the blobs that are too long for the head. A message is written as a flat dataclass, whose name is its
kind. Both ends are the same installed code, so nothing is validated, and a worker is spared the memory of
a library that would do it.
"""

import struct
from collections.abc import Sequence
from typing import TypeVar

import msgpack

from ecomobifog.agent.protocol import wire
from ecomobifog.common.packing import packer
from ecomobifog.common.typed import as_fields

SIZES = struct.Struct("!QQ")  # of the whole with these sizes, and of the head
_VALUES = ""  # the one key of a dataclass's message; its fields go by position
_INLINE_BYTES = 2**13
_pack = packer(default=as_fields)

T = TypeVar("T")


def frame(message: wire.Message) -> list[wire.Blob]:
    """The parts to send. A message with small blobs is one part, and large ones are not copied."""
    kind, fields, blobs, _ = message
    if (blobs_bytes := sum(map(len, blobs))) <= _INLINE_BYTES:
        head = _pack((kind, fields, blobs))
        return [SIZES.pack(SIZES.size + len(head), len(head)) + head]
    head = _pack((kind, fields, [*map(len, blobs)]))
    return [SIZES.pack(SIZES.size + len(head) + blobs_bytes, len(head)) + head, *filter(len, blobs)]


def unframe(whole: wire.Blob) -> wire.Message:
    """Large blobs are views of `whole`."""
    at = SIZES.size + SIZES.unpack_from(whole)[1]
    kind, fields, blobs = msgpack.unpackb(whole[SIZES.size : at])
    if at < len(whole):
        for index, size_bytes in enumerate(blobs):
            blobs[index] = memoryview(whole)[at : at + size_bytes]
            at += size_bytes
    return wire.Message(kind, fields, blobs)


def encode(body: object, blobs: Sequence[wire.Blob] = ()) -> wire.Message:
    return wire.Message(type(body).__name__, {_VALUES: [*vars(body).values()]}, blobs)


def decode(message: wire.Message, kind: type[T]) -> T | None:
    """None where the message is of another kind."""
    return kind(*message.fields[_VALUES]) if message.kind == kind.__name__ else None


def expect(message: wire.Message, kind: type[T]) -> T:
    if message.kind != kind.__name__:
        raise TypeError(f"expected {kind.__name__}, not {message.kind}")
    return kind(*message.fields[_VALUES])
