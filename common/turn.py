"""A lock for one event loop that callbacks can take too."""

import asyncio
from collections import deque


class Turn:
    """First come, first served. Unlike `asyncio.Lock`, it can be taken with no task if it is free."""

    def __init__(self) -> None:
        self.taken = False
        self._waiting: deque[asyncio.Future[None]] = deque()

    def take_if_free(self) -> bool:
        was_free, self.taken = not self.taken, True
        return was_free

    async def take(self) -> None:
        if self.take_if_free():
            return
        self._waiting.append(ours := asyncio.get_running_loop().create_future())
        try:
            await ours
        except asyncio.CancelledError:
            if not ours.cancelled():
                self.pass_on()
            raise

    def pass_on(self) -> None:
        while self._waiting:
            if not (following := self._waiting.popleft()).done():
                following.set_result(None)
                return
        self.taken = False

    async def __aenter__(self) -> None:
        await self.take()

    async def __aexit__(self, *error: object) -> None:
        self.pass_on()
