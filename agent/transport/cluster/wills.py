"""Hold back a last will until its owner has had time to contradict it."""

import asyncio
from collections.abc import Callable

# For the will to reach its owner, whose radio may be asleep, and for the greeting to come back.
GRACE_S = 0.75


class LateWills:
    """A member that thaws sends the wills of clients that have long since moved to another."""

    def __init__(self, on_gone: Callable[[str], None]) -> None:
        self._on_gone = on_gone
        self._held: dict[str, asyncio.TimerHandle] = {}

    def hold(self, topic: str) -> None:
        if topic not in self._held:
            self._held[topic] = asyncio.get_running_loop().call_later(GRACE_S, self._release, topic)

    def contradict(self, topic: str) -> None:
        if timer := self._held.pop(topic, None):
            timer.cancel()

    def close(self) -> None:
        for topic in list(self._held):
            self.contradict(topic)

    def _release(self, topic: str) -> None:
        del self._held[topic]
        self._on_gone(topic)
