"""Which nodes are on an unsteady route: one that has lately been upset twice.

An upset is a jump in a link's rate, a frame that the backup finished first, or the loss of the server.
"""

from collections import defaultdict, deque
from collections.abc import Iterable

LATELY_FRAMES = 200


class Upsets:
    def __init__(self) -> None:
        self.unsteady: frozenset[str] = frozenset()
        self._frames = 0
        self._at_frame: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=2))

    def note(self, nodes: Iterable[str]) -> None:
        """One upset alone may be a stall, or a step to a new and steady rate."""
        for node in nodes:
            self._at_frame[node].append(self._frames)
        self._update()

    def count_frame(self) -> None:
        self._frames += 1
        if self.unsteady:
            self._update()

    def _update(self) -> None:
        self.unsteady = frozenset(
            server
            for server, frames in self._at_frame.items()
            if len(frames) > 1 and self._frames - frames[0] < LATELY_FRAMES
        )
