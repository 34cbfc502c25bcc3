"""The ordered stream of messages between this node and one peer."""

import asyncio
import contextlib
import functools
import os
import time
from collections import Counter
from collections.abc import Callable

from ecomobifog.agent.protocol import window, wire
from ecomobifog.agent.transport.connect import AnyConnection
from ecomobifog.agent.transport.pacer import SHORTEST_WAIT_S, Pacer

SMALLEST_CHUNK_BYTES = 2048
UNPROBED_CHUNK_BYTES = 16384
# A chunk lasts about this long, so heartbeats are never far behind, and each chunk proves that we live.
CHUNK_S = 0.01
# Mosquitto drops what exceeds 1000 queued messages for one client, and not every peer acknowledges.
MOST_CHUNKS = 400
# A socket's buffer holds a message of this size, so it does not wait in the broker's queue.
UNACKNOWLEDGED_BYTES = 2**16
ASK_AGAIN_S = 0.2
GIVE_UP_S = 10.0


def _random_id() -> int:
    return int.from_bytes(os.urandom(8))


class Channel:
    def __init__(
        self, connection: AnyConnection, topic: str, dropped: Counter[str], lend: wire.Lend = wire.no_room
    ) -> None:
        self.connection = connection
        self.assembler = wire.Assembler(dropped, lend)
        self.heard = 0  # chunks, counted so that silence can be seen
        self.expected_bps: float | None = None
        self.paced = False
        self.acknowledges = False  # whether the peer has said that it does
        # A trial's scripted conditions. They lie below the planner, which has to notice them.
        self.cap_bps: float | None = None
        self.cut = False
        self._topic = topic
        self._boot, self._sequence = _random_id(), 0
        self._bulk = asyncio.Lock()
        self._window, self._reassembly = window.Window(), window.Reassembly(lend)
        self._answered = asyncio.Event()

    @property
    def receiving(self) -> bool:
        """Whether a long message is part of the way in."""
        return self.assembler.busy or self._reassembly.busy

    def send_at_once(self, message: wire.Message) -> bool:
        """Send a message that is one chunk and has nothing to wait for. Returns whether this one was."""
        if self._bulk.locked() or self.connection.backed_up:
            return False
        parts = wire.pack(message)
        total, pace_bps = sum(map(len, parts)), self._pace_bps(self.expected_bps if self.paced else None)
        if pace_bps and 8 * total > pace_bps * SHORTEST_WAIT_S:
            return False
        surely_one_chunk = total <= SMALLEST_CHUNK_BYTES and not self.connection.size_limit
        if not surely_one_chunk and total > min(
            self._chunk_bytes(total, pace_bps, False), UNACKNOWLEDGED_BYTES
        ):
            return False
        self._write(0, total, parts)
        return True

    async def send(self, message: wire.Message, *, probing: bool = False) -> int:
        """Returns the size in bytes, once the kernel has all of it, or the peer if it goes by the window."""
        parts = wire.pack(message)
        total = sum(map(len, parts))
        if total > wire.MAX_MESSAGE_BYTES:
            raise wire.Malformed(
                f"{total} bytes are over the limit of {wire.MAX_MESSAGE_BYTES} for a message; "
                "make the values smaller, or pin the tasks that pass them to one node"
            )
        if not message.blobs and total <= UNPROBED_CHUNK_BYTES and total <= self._room_bytes():
            await self._publish(0, total, parts)
            return total
        planned_bps = self.expected_bps if self.paced and not probing else None
        # Asked for each chunk, as a script may change the link's rate in the middle of a message.
        pace_bps = functools.partial(self._pace_bps, planned_bps)
        async with self._bulk:
            chunk_bytes = self._chunk_bytes(total, pace_bps(), probing)
            if self.acknowledges and self.connection.size_limit and total > UNACKNOWLEDGED_BYTES:
                await self._send_by_window(parts, total, chunk_bytes, pace_bps)
                return total
            pacer = Pacer()
            for offset in range(0, total, chunk_bytes):
                pieces = wire.cut(parts, offset, chunk_bytes)
                if rate_bps := pace_bps():
                    await pacer.wait(sum(map(len, pieces)), rate_bps)
                if offset:
                    await asyncio.sleep(0)  # Heartbeats get their turn between chunks.
                await self._publish(offset, total, pieces)
        return total

    def on_segment(self, header: window.Header, payload: bytes) -> tuple[wire.Blob | None, bytes | None]:
        """A whole message, and an acknowledgement to publish, if this brings either."""
        if header.kind != window.ACK:
            return self._reassembly.feed(header, payload)
        self._window.on_ack(header, time.monotonic())
        self._answered.set()
        return None, None

    def stop_waiting(self) -> None:
        """The peer is gone. Nothing waits for it until it introduces itself again."""
        self.acknowledges = False
        self._answered.set()

    async def publish(self, payload: bytes) -> None:
        if not self.cut:
            await self.connection.publish(self._topic, payload)

    async def _send_by_window(
        self, parts: list[wire.Blob], total: int, chunk_bytes: int, pace_bps: Callable[[], float | None]
    ) -> None:
        sender, pacer = self._window, Pacer()
        sender.begin(_random_id(), total)
        best_bytes, progress_s = 0, time.monotonic()
        while sender.acked_bytes < total:
            if sender.acked_bytes > best_bytes:
                best_bytes, progress_s = sender.acked_bytes, time.monotonic()
            stuck_s = time.monotonic() - progress_s
            if not self.acknowledges or (stuck_s > GIVE_UP_S and not sender.has_room):
                self.stop_waiting()
                self._sequence += 1  # so that the peer sees a gap
                return
            if sender.has_room:
                if rate_bps := pace_bps():
                    await pacer.wait(min(chunk_bytes, total - sender.sent_bytes), rate_bps)
                    progress_s += 8 * chunk_bytes / rate_bps  # Our own pace is no fault of the peer's.
                pieces = wire.cut(parts, sender.sent_bytes, chunk_bytes)
                await self.publish(sender.segment(pieces, time.monotonic()))
                await asyncio.sleep(0)  # Heartbeats and acknowledgements get their turn.
                continue
            self._answered.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(ASK_AGAIN_S, stuck_s / 2)):
                    await self._answered.wait()
            if not self._answered.is_set():  # The broker may have dropped the question or its answer.
                await self.publish(sender.segment([], time.monotonic()))
            pacer = Pacer()  # or it would make up for the wait with a burst

    def _pace_bps(self, planned_bps: float | None) -> float | None:
        return min(planned_bps, self.cap_bps) if planned_bps and self.cap_bps else planned_bps or self.cap_bps

    def _room_bytes(self) -> int:
        if limit := self.connection.size_limit:
            return max(limit.usable_bytes - len(self._topic) - window.HEADER_BYTES, 1)
        return wire.MAX_CHUNK_BYTES // 4

    def _chunk_bytes(self, total: int, pace_bps: float | None, probing: bool) -> int:
        if rate_bps := pace_bps or (None if probing else self.expected_bps):
            size = int(rate_bps * CHUNK_S / 8)
        else:
            size = max(UNPROBED_CHUNK_BYTES, total // 16 if probing else 0)
        return min(max(size, SMALLEST_CHUNK_BYTES, total // MOST_CHUNKS), self._room_bytes())

    async def _publish(self, offset: int, total: int, pieces: list[wire.Blob]) -> None:
        if written := self._write(offset, total, pieces):
            await written.wait()

    def _write(self, offset: int, total: int, pieces: list[wire.Blob]) -> asyncio.Event | None:
        self._sequence += 1
        if self.cut:
            return None
        return self.connection.write(
            self._topic, [wire.CHUNK_HEAD.pack(self._boot, self._sequence, offset, total), *pieces]
        )
