"""Which servers have an unsteady route: one whose rate has lately jumped twice, or that has lost a race."""

from collections import defaultdict, deque
from collections.abc import Iterable

LATELY_FRAMES = 200


class Upsets:
    def __init__(self) -> None:
        self.unsteady: frozenset[str] = frozenset()
        self._frames = 0
        self._at_frame: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=2))

    def note(self, nodes: Iterable[str], certain: bool = False) -> None:
        """One jump may be a step to a new, steady rate."""
        for node in nodes:
            self._at_frame[node].extend([self._frames] * (1 + certain))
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
