"""MQTT 3.1.1's packets, as far as messages at QoS 0 need them. No I/O.

paho reads a packet with four system calls and copies its payload four times. That is most of what a hop
costs, so these take its place once a connection is up. Every other packet is still paho's.
"""

import functools
from collections.abc import Callable

PUBLISH, RETAIN = 0x30, 0x01
_MOST_LENGTH_BYTES = 4

OnMessage = Callable[[str, bytes | bytearray], None]


class BadPacket(ValueError):
    pass


def publish_head(topic: str, payload_bytes: int, retain: bool) -> bytes:
    """All that comes before the payload."""
    named = _topic_field(topic)
    head, left = [PUBLISH | retain], len(named) + payload_bytes
    while left > 0x7F:
        head.append(left & 0x7F | 0x80)
        left >>= 7
    head.append(left)
    return bytes(head) + named


@functools.lru_cache(1024)
def _topic_field(topic: str) -> bytes:
    return len(encoded := topic.encode()).to_bytes(2) + encoded


class PacketReader:
    """Give it what was read with `feed`. While it has `room`, read into that instead and call `filled`."""

    def __init__(self, on_message: OnMessage, on_other: Callable[[int, bytes], None]) -> None:
        """`on_other` gets any other packet's first byte and body."""
        self.room: memoryview | None = None  # the rest of a payload
        self._on_message, self._on_other = on_message, on_other
        self._unread = b""
        self._topic, self._payload = "", bytearray()

    def feed(self, data: bytes) -> None:
        """Raises BadPacket."""
        data, at = self._unread + data, 0
        while at < len(data) and (end := self._read_packet(data, at)):
            at = end
        self._unread = data[at:]

    def filled(self, size_bytes: int) -> None:
        assert self.room
        self.room = self.room[size_bytes:] or None
        if self.room is None:
            payload, self._payload = self._payload, bytearray()
            self._on_message(self._topic, payload)

    def _read_packet(self, data: bytes, at: int) -> int | None:
        """Where the packet ends, or None if too little of it is there."""
        first, length, have = data[at], 0, len(data)
        for shift in range(0, 7 * _MOST_LENGTH_BYTES, 7):
            if (at := at + 1) == have:
                return None
            length |= (data[at] & 0x7F) << shift
            if data[at] < 0x80:
                break
        else:
            raise BadPacket("a packet's length has more than four bytes")
        start, end = at + 1, at + 1 + length
        if first & ~RETAIN != PUBLISH:
            if end > have:
                return None
            self._on_other(first, data[start:end])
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
            self._on_message(topic, data[payload_at:end])
        else:
            self._topic, self._payload = topic, bytearray(end - payload_at)
            room = memoryview(self._payload)
            room[: have - payload_at] = memoryview(data)[payload_at:]
            self.room = room[have - payload_at :]
        return end
