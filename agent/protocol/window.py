"""Carry a long message through a broker whose queue may be short. No I/O.

The message travels as segments, and only a window of them is unacknowledged at a time. A broker keeps
their order, so an acknowledgement shows exactly whether one was dropped. The sender then goes back to it.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from ecomobifog.agent.protocol.wire import MAX_MESSAGE_BYTES, Blob, Lend, Malformed, Partial, no_room

FIRST_SEGMENTS = 8
# Of the largest size that is tried, these are under HiveMQ's 5 MB for a client.
MOST_SEGMENTS = 64
ASK_EVERY = 4  # segments, so that even a slow link shows progress
# Round trips vary by this much with no queue on the way.
JITTER_S = 0.002

# A chunk has its sequence number where this has a mark and a kind. No sequence number gets that high.
_HEADER = struct.Struct("!QBBQII")
_MARK_AT, _MARK = 8, 0xFF
HEADER_BYTES = _HEADER.size
SEGMENT, QUESTION, ACK = range(3)  # A question is a segment, perhaps empty, that wants an acknowledgement.


class Header(NamedTuple):
    message: int  # a random id
    kind: int
    serial: int  # of a segment, or of the one that is acknowledged
    offset: int  # in an acknowledgement, how much has arrived with no gap
    total: int

    def pack(self, pieces: Sequence[Blob] = ()) -> bytes:
        return b"".join([_HEADER.pack(self.message, _MARK, *self[1:]), *pieces])


def read_header(payload: bytes) -> Header | None:
    """None for an ordinary chunk."""
    if len(payload) < HEADER_BYTES or payload[_MARK_AT] != _MARK:
        return None
    message, _, *rest = _HEADER.unpack_from(payload)
    return Header(message, *rest)


class Window:
    """The sender's side. It grows only while round trips show no queue, and halves at a loss."""

    def __init__(self) -> None:
        self.size = FIRST_SEGMENTS
        self.sent_bytes = self.acked_bytes = 0
        self._message = self._total = self._serial = self._acked_serial = self._asked_serial = 0
        self._questions: dict[int, tuple[int, float]] = {}  # by serial: the bytes sent by then, and when
        self._shortest_s = math.inf
        self._has_lost = False

    @property
    def has_room(self) -> bool:
        return self.sent_bytes < self._total and self._serial - self._acked_serial < self.size

    def begin(self, message: int, total: int) -> None:
        self._message, self._total, self.acked_bytes = message, total, 0
        self._go_back()

    def segment(self, pieces: Sequence[Blob], now_s: float) -> bytes:
        """The payload for the bytes from `sent_bytes` on. With none, it only asks what has arrived."""
        offset = self.sent_bytes
        self.sent_bytes += sum(map(len, pieces))
        self._serial += 1
        asks = not self.has_room or self._serial - self._asked_serial >= min(self.size // 2, ASK_EVERY)
        if asks:
            self._asked_serial, self._questions[self._serial] = self._serial, (self.sent_bytes, now_s)
        kind = QUESTION if asks else SEGMENT
        return Header(self._message, kind, self._serial, offset, self._total).pack(pieces)

    def on_ack(self, ack: Header, now_s: float) -> None:
        if ack.message != self._message or ack.serial not in self._questions:
            return
        due_bytes, asked_s = self._questions.pop(ack.serial)
        self.acked_bytes = min(ack.offset, due_bytes)
        if ack.offset < due_bytes:
            self.size, self._has_lost = max(self.size // 2, 1), True
            self._go_back()
            return
        self._shortest_s = min(self._shortest_s, now_s - asked_s)
        if now_s - asked_s < 1.5 * self._shortest_s + JITTER_S:
            step = 1 if self._has_lost else ack.serial - self._acked_serial
            self.size = min(self.size + step, MOST_SEGMENTS)
        self._acked_serial = ack.serial

    def _go_back(self) -> None:
        self.sent_bytes, self._acked_serial, self._asked_serial = self.acked_bytes, self._serial, self._serial
        self._questions.clear()


class Reassembly:
    """The receiver's side. It keeps only what comes in order."""

    def __init__(self, lend: Lend = no_room) -> None:
        self._lend = lend
        self._message: tuple[int, int] | None = None
        self._partial: Partial | None = None
        self._have_bytes = 0

    @property
    def busy(self) -> bool:
        return self._partial is not None

    def feed(self, header: Header, payload: bytes) -> tuple[Blob | None, bytes | None]:
        """The whole message once it is in, and the acknowledgement if one is wanted."""
        body, whole = memoryview(payload)[HEADER_BYTES:], None
        if not header.offset + len(body) <= header.total <= MAX_MESSAGE_BYTES:
            raise Malformed("a segment lies outside its message")
        if (header.message, header.total) != self._message:
            self._message, self._partial, self._have_bytes = (header.message, header.total), None, 0
        if body and header.offset == self._have_bytes:
            self._partial = self._partial or Partial(header.total, self._lend)
            self._have_bytes += len(body)
            if self._partial.add(body):
                whole, self._partial = self._partial.whole, None
        wanted = header.kind == QUESTION
        return whole, header._replace(kind=ACK, offset=self._have_bytes).pack() if wanted else None
