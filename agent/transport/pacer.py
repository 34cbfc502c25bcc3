"""Hold a sender to a rate without privileges."""

import asyncio
import time

# Timers are good to about a millisecond. A shorter wait is carried over to the next chunk.
SHORTEST_WAIT_S = 0.0005


class Pacer:
    """Paces one message. Each chunk leaves when its last bit would have, so a small one is slowed too."""

    def __init__(self) -> None:
        self._due_s = time.monotonic()

    async def wait(self, size_bytes: int, rate_bps: float) -> None:
        self._due_s += 8 * size_bytes / rate_bps
        if (wait_s := self._due_s - time.monotonic()) > SHORTEST_WAIT_S:
            await asyncio.sleep(wait_s)
