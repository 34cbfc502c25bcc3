"""Bytes on the wire. No I/O.

A message is a 4-byte length, a msgpack head `[kind, fields, blob sizes]`, then the blobs, untouched.
It travels as chunks, each with the sender's boot id, a sequence number, its offset and the total size.
"""

import struct
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgpack

from ecomobifog.common.packing import packer
from ecomobifog.common.typed import as_fields

MAX_HEAD_BYTES = 2**20
MAX_MESSAGE_BYTES = 128 * 2**20
MAX_CHUNK_BYTES = 2**20
# `doctor` writes this to a run's topics, to see whether it may. Agents ignore it.
ACCESS_CHECK = b"doctor"
# And this to a `hello` topic, with its number of members in one more byte, for the agent's help.
ACCESS_QUESTION = b"doctor?"

Blob = bytes | bytearray | memoryview
Fields = dict[str, Any]
# Gives room for a message of this many bytes, where its values are wanted. With None it gets its own.
Lend = Callable[[int], memoryview | None]

_LENGTH = struct.Struct("!I")
CHUNK_HEAD = struct.Struct("!QQII")  # boot id, sequence number, offset and total size
_pack = packer(default=as_fields)


class Malformed(ValueError):
    pass


class Message(NamedTuple):
    kind: str
    fields: Fields
    blobs: Sequence[Blob] = ()
    received_bytes: int = 0  # all of it, with its head


def pack(message: Message) -> list[Blob]:
    """The message's parts, left apart so that a large blob is not copied."""
    kind, fields, blobs, _ = message
    head = _pack((kind, fields, [*map(len, blobs)]))
    return [_LENGTH.pack(len(head)) + head, *blobs]


def unpack(data: Blob) -> Message:
    view = memoryview(data)
    try:
        (head_bytes,) = _LENGTH.unpack_from(view)
        if head_bytes > MAX_HEAD_BYTES:
            raise ValueError("the head is too large")
        at = _LENGTH.size + head_bytes
        kind, fields, sizes = msgpack.unpackb(view[_LENGTH.size : at])
    except (struct.error, ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(str(error)) from error
    if type(kind) is not str or type(fields) is not dict or type(sizes) is not list:
        raise Malformed("the head is not [kind, fields, sizes]")
    blobs = []
    for size in sizes:
        if type(size) is not int or size < 0:
            raise Malformed("a blob's size is no count of bytes")
        blobs.append(view[at : (at := at + size)])
    if at != len(view):
        raise Malformed("the blobs do not fill the message")
    return Message(kind, fields, blobs, at)


def cut(parts: Sequence[Blob], offset: int, size_bytes: int) -> list[Blob]:
    """The pieces of this many bytes from an offset, or of as many as there are."""
    pieces: list[Blob] = []
    for part in parts:
        if offset < len(part) and size_bytes:
            pieces.append(piece := memoryview(part)[offset : offset + size_bytes])
            size_bytes -= len(piece)
        offset = max(offset - len(part), 0)
    return pieces


def no_room(size_bytes: int) -> None:
    return None


class Partial:
    """A long message that is part of the way in. Its memory grows only with what arrives."""

    def __init__(self, total: int, lend: Lend) -> None:
        self.total, self.have_bytes = total, 0
        self.whole = lend(total) or bytearray()

    def add(self, body: memoryview) -> bool:
        """Whether it is now whole. Each piece is copied at once, while the next one travels."""
        if isinstance(self.whole, bytearray):
            self.whole += body
        else:
            self.whole[self.have_bytes : self.have_bytes + len(body)] = body
        self.have_bytes += len(body)
        return self.have_bytes == self.total


class Assembler:
    """Joins one sender's chunks, and counts what it drops. A one-chunk message may overtake a longer one."""

    def __init__(self, dropped: Counter[str], lend: Lend = no_room) -> None:
        self.gaps = 0
        self._dropped, self._lend = dropped, lend
        self._boot: int | None = None
        self._old_boots: deque[int] = deque(maxlen=16)
        self._sequence = 0
        self._partial: Partial | None = None

    @property
    def busy(self) -> bool:
        """Whether a long message is part of the way in."""
        return self._partial is not None

    def feed(self, payload: bytes) -> Blob | None:
        """A whole message's bytes, once its last chunk is in."""
        if len(payload) <= CHUNK_HEAD.size:
            return self._drop("malformed")
        boot, sequence, offset, total = CHUNK_HEAD.unpack_from(payload)
        body = memoryview(payload)[CHUNK_HEAD.size :]
        if total > MAX_MESSAGE_BYTES or len(body) > MAX_CHUNK_BYTES:
            return self._drop("oversized")
        if offset + len(body) > total:
            return self._drop("malformed")
        if boot != self._boot:
            if boot in self._old_boots:
                return self._drop("stale")
            if self._boot is not None:
                self._old_boots.append(self._boot)
                self._lose()
            self._boot = boot
        elif sequence <= self._sequence:
            return self._drop("repeated")
        elif sequence != self._sequence + 1:
            self._lose()
        self._sequence = sequence
        if len(body) == total:
            return body
        if offset == 0:
            self._partial = Partial(total, self._lend)
        if (partial := self._partial) is None or (offset, total) != (partial.have_bytes, partial.total):
            return self._drop("incomplete")
        if not partial.add(body):
            return None
        self._partial = None
        return partial.whole

    def _lose(self) -> None:
        self.gaps += 1
        self._partial = None

    def _drop(self, reason: str) -> Blob | None:
        self._dropped[reason] += 1
        return None
