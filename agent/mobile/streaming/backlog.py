"""A live source's frames while they wait for the stream. No I/O."""

from collections import deque

from ecomobifog.agent.mobile.events import SourceFrame

LEAST_FRAMES, MOST_BYTES = 2, 2**26
# Whether the stream keeps up is judged over about this many frames.
MEAN_FRAMES = 30


class Backlog:
    """One that the stream can work off is kept for up to the deadline. Of any other, the newest frames."""

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._waiting: deque[tuple[float, SourceFrame]] = deque()
        self._bytes = 0
        self._gap_s = self._busy_s = 0.0  # the means between two frames, and for the stream to do one
        self._added_s: float | None = None
        self._taken_s: float | None = None

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, frame: SourceFrame, now_s: float) -> None:
        if self._added_s is not None:
            self._gap_s += (now_s - self._added_s - self._gap_s) / (MEAN_FRAMES if self._gap_s else 1)
        self._added_s, self._bytes = now_s, self._bytes + len(frame.value)
        self._waiting.append((now_s, frame))
        while len(self._waiting) > LEAST_FRAMES and (
            now_s - self._waiting[0][0] >= self._deadline_s * (1 - 1e-9)
            or self._busy_s > self._gap_s
            or self._bytes > MOST_BYTES
        ):
            self._bytes -= len(self._waiting.popleft()[1].value)

    def note_free(self, now_s: float) -> None:
        """The stream asks for its next frame."""
        if self._taken_s is not None:
            self._busy_s += (now_s - self._taken_s - self._busy_s) / MEAN_FRAMES
        self._taken_s = None

    def take(self, now_s: float) -> SourceFrame:
        _, frame = self._waiting.popleft()
        self._taken_s, self._bytes = now_s, self._bytes - len(frame.value)
        return frame

    def clear(self) -> None:
        self._waiting.clear()
        self._bytes = 0
