"""Mobiles take turns to profile, so that a crowd's arrival does not hold up the streams that run."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator

from ecomobifog.agent.server.shares import LONGEST_TURN_S, CpuShares


class ProfilingTurns:
    def __init__(self, shares: CpuShares) -> None:
        self._shares = shares
        self._waiting: deque[asyncio.Event] = deque()
        self._holding: set[asyncio.Event] = set()

    @contextlib.asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        """In the order of arrival. Work that outlasts its turn goes on, beside the next."""
        self._waiting.append(turn := asyncio.Event())
        try:
            self._go_on()
            await turn.wait()
            asyncio.get_running_loop().call_later(LONGEST_TURN_S, self._end, turn)
            yield
        finally:
            self._end(turn)

    def _end(self, turn: asyncio.Event) -> None:
        if not turn.is_set():
            self._waiting.remove(turn)
        self._holding.discard(turn)
        self._go_on()

    def _go_on(self) -> None:
        while self._waiting and len(self._holding) < self._shares.profiling_turns:
            self._holding.add(turn := self._waiting.popleft())
            turn.set()
