"""Find how large a message a broker carries, by sending ever larger echoes."""

import asyncio
import contextlib
import os
import time

import aiomqtt

from ecomobifog.agent.transport.client import Client, SubscriptionRefused

# Of a topic and its payload. Each is a little under a usual limit, and together they are 77 kB.
SIZES_BYTES = (900, 3600, 14400, 57600)
UNTRIED_BYTES = 14400
# A link that needs this much longer for an echo than for the first has no use for larger chunks.
SLOW_S = 0.5
TIMEOUT_S = 4.0
# One lost connection may be the link's doing.
MOST_HANG_UPS = 2
_TOKEN_BYTES = 16
_WATCH_S = 0.02


class SizeLimit:
    """It outlasts a connection, since some brokers hang up on a message that is too large."""

    def __init__(self, echo_topic: str) -> None:
        self.passed_bytes = 0
        self.refused_bytes: int | None = None
        self.known = False
        self._topic = echo_topic
        self._hang_ups = 0

    @property
    def usable_bytes(self) -> int:
        return self.passed_bytes or UNTRIED_BYTES

    def refuses(self, size_bytes: int) -> bool:
        return bool(self.refused_bytes) and size_bytes > self.usable_bytes

    async def find(self, client: Client) -> bool:
        """False if the connection ended. Call it again with a new one, until the limit is `known`."""
        size_bytes, first_s = None, None
        try:
            await client.listen([self._topic])
            with contextlib.suppress(TimeoutError):
                for size_bytes in (size for size in SIZES_BYTES if size > self.passed_bytes):
                    started_s = time.monotonic()
                    if not await self._echoes(client, size_bytes):
                        self.refused_bytes = size_bytes
                        break
                    self.passed_bytes, took_s = size_bytes, time.monotonic() - started_s
                    if took_s > (first_s := first_s or took_s) + SLOW_S:
                        break
            size_bytes = None
            await client.unsubscribe(self._topic)
        except SubscriptionRefused:
            pass  # A run can do without its echo.
        except aiomqtt.MqttError:
            self._hang_ups += 1
            if self._hang_ups >= MOST_HANG_UPS:
                self.known, self.refused_bytes = True, self.refused_bytes or size_bytes
            return False
        self.known = True
        return True

    async def _echoes(self, client: Client, size_bytes: int) -> bool:
        """A short message follows the long one. If it comes back first, the long one was dropped."""
        long = os.urandom(max(size_bytes - len(self._topic), _TOKEN_BYTES))
        short = os.urandom(_TOKEN_BYTES)

        async def send() -> None:
            await client.stream.send(self._topic, long)
            await client.stream.send(self._topic, short)
            while True:
                await asyncio.sleep(_WATCH_S)
                client.stream.notice_reset()

        sending = asyncio.create_task(send())  # Only reading shows that the broker has hung up.
        try:
            return await client.hear(long, short, within_s=TIMEOUT_S) == long
        finally:
            sending.cancel()
