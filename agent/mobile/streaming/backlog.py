"""A live source's frames while they wait for the stream. No I/O."""

from collections import deque

from ecomobifog.agent.mobile.events import SourceFrame

LEAST_FRAMES, MOST_BYTES = 2, 2**26


class Backlog:
    """Frames are kept for up to the deadline, in the hope that the stream will work them off.

    If they overflow behind one frame, that frame was long. If they do so again behind another, the source is
    too fast, and waiting only makes results stale. Then the newest are kept, until the stream has caught up.
    """

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._waiting: deque[tuple[float, SourceFrame]] = deque()
        self._bytes = 0
        self._overflowing = self._overflowed = self._too_fast = False

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, frame: SourceFrame, now_s: float) -> None:
        self._bytes += len(frame.value)
        self._waiting.append((now_s, frame))
        while len(self._waiting) > LEAST_FRAMES and (
            self._too_fast
            or now_s - self._waiting[0][0] >= self._deadline_s * (1 - 1e-9)
            or self._bytes > MOST_BYTES
        ):
            self._drop()

    def drop_before(self, earliest_s: float) -> float:
        """The newest is kept in any case. Returns when the oldest of those that are left came."""
        while len(self._waiting) > 1 and self._waiting[0][0] < earliest_s:
            self._drop()
        return self._waiting[0][0]

    def take(self) -> SourceFrame:
        _, frame = self._waiting.popleft()
        self._bytes -= len(frame.value)
        self._too_fast = bool(self._waiting) and (self._too_fast or (self._overflowing and self._overflowed))
        self._overflowed = bool(self._waiting) and (self._overflowed or self._overflowing)
        self._overflowing = False
        return frame

    def clear(self) -> None:
        self._waiting.clear()
        self._bytes = 0

    def _drop(self) -> None:
        self._bytes -= len(self._waiting.popleft()[1].value)
        self._overflowing = True
