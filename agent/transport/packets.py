"""MQTT 3.1.1's packets, as far as messages at QoS 0 need them. No I/O.

paho reads a packet with four system calls and copies its payload four times. That is most of what a hop
costs, so these take its place for a run's messages. Every other packet is still paho's.
"""

import functools
from collections.abc import Callable
from typing import Any

PUBLISH, RETAIN = 0x30, 0x01
PINGREQ = b"\xc0\x00"
_LENGTH_SHIFTS = (0, 7, 14, 21)

OnMessage = Callable[[str, Any], None]  # A long payload is a bytearray.
OnPacket = Callable[[bytes | bytearray], None]


class BadPacket(ValueError):
    pass


@functools.lru_cache(1024)
def publish_head(topic: str, payload_bytes: int, retain: bool) -> bytes:
    """All that comes before the payload."""
    named = len(encoded := topic.encode()).to_bytes(2) + encoded
    head, left = [PUBLISH | retain], len(named) + payload_bytes
    while left > 0x7F:
        head.append(left & 0x7F | 0x80)
        left >>= 7
    head.append(left)
    return bytes(head) + named


class PacketReader:
    """Give it what was read with `feed`. While it has `room`, read into that instead and call `filled`."""

    def __init__(self, on_packet: OnPacket) -> None:
        self.room: memoryview | None = None  # the rest of a long payload or packet
        self.on_message: OnMessage | None = None  # If set, messages at QoS 0 go here and not to `on_packet`.
        self._on_packet = on_packet
        self._unread = b""
        self._deliver: Callable[[], None] | None = None

    def feed(self, data: bytes) -> None:
        """Raises BadPacket."""
        data, at = self._unread + data, 0
        while at < len(data) and (end := self._read_packet(data, at)):
            at = end
        self._unread = data[at:]

    def filled(self, size_bytes: int) -> None:
        assert self.room
        self.room = self.room[size_bytes:] or None
        if self.room is None and (deliver := self._deliver):
            self._deliver = None
            deliver()

    def _read_packet(self, data: bytes, at: int) -> int | None:
        """Where the packet ends, or None if too little of it is there."""
        start, length, have = at + 1, 0, len(data)
        for shift in _LENGTH_SHIFTS:
            if start == have:
                return None
            byte, start = data[start], start + 1
            length |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        else:
            raise BadPacket("a packet's length has more than four bytes")
        end = start + length
        if data[at] & ~RETAIN != PUBLISH or not self.on_message:
            if end <= have:
                self._on_packet(data[at:end])
            else:
                self._make_room(data[at:], end - at, self._on_packet)
            return end
        if have < start + 2 <= end:
            return None
        payload_at = start + 2 + int.from_bytes(data[start : start + 2])
        if not start + 2 < payload_at <= end:
            raise BadPacket("a message's topic is empty, or longer than its packet")
        if payload_at > have:
            return None
        topic = data[start + 2 : payload_at].decode(errors="replace")
        if end <= have:
            self.on_message(topic, data[payload_at:end])
        else:
            self._make_room(data[payload_at:], end - payload_at, functools.partial(self.on_message, topic))
        return end

    def _make_room(self, first: bytes, size_bytes: int, on_whole: OnPacket) -> None:
        whole = bytearray(size_bytes)
        whole[: len(first)] = first
        self.room, self._deliver = memoryview(whole)[len(first) :], functools.partial(on_whole, whole)
