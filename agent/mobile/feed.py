"""The app's source, read in a thread of its own, since a camera or a disk blocks."""

import asyncio
import contextlib
import itertools
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ecomobifog.tasks.runner import Source

WAITING_FRAMES = 2
PERIOD_FRAMES = 30


class Frame(NamedTuple):
    number: int
    value: bytes


class Feed:
    """A live source drops its oldest waiting frame, which leaves a gap in the numbers; any other waits."""

    def __init__(self, source: Source, fps: float | None, most: int | None, samples: int) -> None:
        self.produced = 0
        self.error: BaseException | None = None
        self._source, self._fps, self._most = source, fps, most
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[Frame] = deque(maxlen=WAITING_FRAMES)
        self._offered_s: deque[float] = deque(maxlen=PERIOD_FRAMES)
        self._room = threading.Condition()
        self._arrived = asyncio.Event()
        self._starved = self._ended = False
        self._started, self._stopped = threading.Event(), threading.Event()
        self.samples: asyncio.Future[list[bytes]] = self._loop.create_future()
        # A daemon, because a source may block for ever.
        self._thread = threading.Thread(target=self._read, args=(samples,), name="source", daemon=True)
        self._thread.start()

    def start(self) -> None:
        """Until now the source was held after the samples, so that profiling drops nothing."""
        self._started.set()

    def period_s(self) -> float | None:
        """Between a live source's frames. None for a source that waits, or until enough frames have come."""
        if self._fps:
            return 1 / self._fps
        with self._room:
            gaps_s = [after - before for before, after in itertools.pairwise(self._offered_s)]
        return statistics.median(gaps_s) if self._source.live and len(gaps_s) >= PERIOD_FRAMES // 4 else None

    async def next(self) -> Frame | None:
        while True:
            with self._room:
                if self._waiting:
                    self._room.notify()
                    return self._waiting.popleft()
                if self._ended:
                    return None
                self._starved = True
                self._arrived.clear()
            await self._arrived.wait()

    def stop(self) -> None:
        """Take no more. What a live source left waiting was dropped; another's was only read ahead."""
        self._stopped.set()
        self._started.set()
        with self._room:
            if not self._source.live:
                self.produced -= len(self._waiting)
            self._waiting.clear()
            self._end()
            self._room.notify()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def _read(self, samples: int) -> None:
        frames = itertools.islice(self._source, self._most)
        first: list[bytes] = []
        try:
            try:
                first.extend(itertools.islice(frames, samples))
            except BaseException as error:
                self.error, frames = error, itertools.islice((), 0)
            self._call(lambda: None if self.samples.done() else self.samples.set_result(first))
            self._started.wait()
            due_s = time.monotonic()
            for value in itertools.chain(first, frames):
                if self._fps:
                    self._stopped.wait(due_s - time.monotonic())
                    due_s = max(due_s + 1 / self._fps, time.monotonic())
                if not self._offer(value):
                    break
        except BaseException as error:
            self.error = error
        finally:
            with self._room:
                self._end()
            with contextlib.suppress(Exception):
                self._source.close()

    def _offer(self, value: bytes) -> bool:
        with self._room:
            while not (self._source.live or len(self._waiting) < WAITING_FRAMES or self._ended):
                self._room.wait()
            if self._ended:
                return False
            self._waiting.append(Frame(self.produced, value))
            self._offered_s.append(time.monotonic())
            self.produced += 1
            self._wake()
        return True

    def _end(self) -> None:
        self._ended = True
        self._wake()

    def _wake(self) -> None:
        if self._starved:
            self._starved = False
            self._call(self._arrived.set)

    def _call(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # The loop is closed: the run ended while the source blocked.
            self._loop.call_soon_threadsafe(callback)
