"""Tell a member that has stopped from a connection that is only busy.

A frozen process closes no socket, and its kernel goes on acknowledging. The counts are our own kernel's, so
that a stall of this process is not taken for the member's.
"""

import asyncio
import socket
import struct
from typing import NamedTuple

from ecomobifog.agent.transport.stream import BrokerSocket

# Linux's struct tcp_info: tcpi_unacked, tcpi_bytes_acked, tcpi_bytes_received and tcpi_notsent_bytes.
_TCP_INFO = struct.Struct("=24xI92xQQ8xI")


class _Counts(NamedTuple):
    unacknowledged_segments: int
    acknowledged_bytes: int
    received_bytes: int
    unsent_bytes: int


class HealthCheck:
    """One MQTT ping. Where there are no counts it passes, and only the keep-alive finds a frozen member."""

    def __init__(self, stream: BrokerSocket | None) -> None:
        self._socket = stream.sock if stream else None
        if stream:  # Later, or the first counts might hold its answer, or take the ping for an upload.
            asyncio.get_running_loop().call_soon(stream.ping)
        self._first = self._counts()

    @property
    def answered(self) -> bool:
        now = self._counts()
        return not self._first or bool(now and now.received_bytes > self._first.received_bytes)

    async def comes_within(self, patience_s: float) -> bool:
        """The time does not count while an upload, which the ping may be behind, is moving."""
        before = self._counts()
        while True:
            await asyncio.sleep(patience_s)
            if self.answered:
                return True
            now = self._counts()
            if not (before and now and (before.unacknowledged_segments or before.unsent_bytes)):
                return False
            if now.acknowledged_bytes == before.acknowledged_bytes:
                return False
            before = now

    def _counts(self) -> _Counts | None:
        try:
            info = self._socket and self._socket.getsockopt(
                socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size
            )
            return _Counts(*_TCP_INFO.unpack(info)) if info else None
        except (OSError, AttributeError, struct.error):
            return None
