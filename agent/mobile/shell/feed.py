"""The app's source, opened and read in a thread of its own, since a camera or a disk blocks."""

import asyncio
import contextlib
import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from ecomobifog.agent.mobile.events import SourceFrame
from ecomobifog.agent.mobile.shell.stalls import StallWatch
from ecomobifog.agent.mobile.streaming.backlog import LEAST_FRAMES, Backlog
from ecomobifog.common.median import median
from ecomobifog.results.schema.summary import OmissionRecord
from ecomobifog.tasks.errors import AppError, describe
from ecomobifog.tasks.latest import SecondSources
from ecomobifog.tasks.runner import Runner, Source

SAMPLES = 3
PERIOD_FRAMES = 32
CATCH_UP_S = 0.25  # A live source that was held for profiling first gives what it has buffered.


def open_source(runner: Runner, source_input: str | None, out: Path | None) -> Source:
    try:
        return runner.open_source(source_input, out)
    except (AppError, KeyboardInterrupt, SystemExit):
        raise
    except (Exception, asyncio.CancelledError) as error:
        raise AppError(f"source '{runner.graph.source}' failed to open: {describe(error)}") from None


def passed_over(source: Source) -> list[OmissionRecord]:
    return [OmissionRecord(**vars(omission)) for omission in source.passed_over]


def period_of(arrivals_s: Sequence[float]) -> float | None:
    """A median, for stalls, of means over several frames, for a source that gives them in bursts."""
    if (span := len(arrivals_s) // 4) < 2:
        return None
    return median([(last - first) / span for first, last in zip(arrivals_s, arrivals_s[span:], strict=False)])


class Feed:
    """A live source drops what its backlog cannot keep, which leaves a gap in the numbers; any other waits.

    The first frames are samples for the profiler. They are never dropped, and the source is held after
    them until `start`, so that profiling costs no frame.
    """

    def __init__(
        self,
        opener: Callable[[], Source],
        fps: float | None,
        most: int | None,
        deadline_s: float,
        stalls: StallWatch,
        second: SecondSources,
    ) -> None:
        self.produced = 0
        self.ended = False
        self.error: BaseException | None = None
        self._opener, self._fps, self._most, self._calls = opener, fps, most, stalls.source
        self._second, self._tell = second, stalls.tell
        self._source: Source | None = None
        self._loop = asyncio.get_running_loop()
        self._samples: deque[SourceFrame] = deque()
        self._waiting = Backlog(deadline_s)
        self._arrivals_s: deque[float] = deque(maxlen=PERIOD_FRAMES)
        self._changed = threading.Condition()
        self._arrived = asyncio.Event()
        self._starved = self._awaited = False
        self._due_s = 0.0
        self.started_s = 0.0  # until `start`
        # A daemon, because a source may block for ever.
        self._thread = threading.Thread(target=self._read, name="source", daemon=True)
        self._thread.start()

    @property
    def live(self) -> bool:
        return bool(self._source and self._source.live)

    @property
    def passed_over(self) -> list[OmissionRecord]:
        return passed_over(self._source) if self._source else []

    async def opened(self) -> None:
        """Raises what the source raised while it opened."""
        while True:
            with self._changed:
                if self._source:
                    return
                if self.error:
                    raise self.error
                self._starved = True
                self._arrived.clear()
            await self._arrived.wait()

    def samples(self) -> list[SourceFrame]:
        with self._changed:
            return list(self._samples)

    def start(self) -> None:
        with self._changed:
            self._second.start()
            self.started_s = time.monotonic()
            self._changed.notify()

    def period_s(self) -> float | None:
        """Between a live source's frames. None for a source that waits, or until enough frames have come."""
        if self._fps:
            return 1 / self._fps
        with self._changed:
            return period_of(list(self._arrivals_s))

    async def next(self) -> SourceFrame | None:
        if self._samples and self._fps and self.started_s:
            due_s = self.started_s + self._samples[0].number / self._fps
            self._samples[0] = self._samples[0]._replace(arrived_s=due_s)
            await asyncio.sleep(due_s - time.monotonic())
        frame = await self._take()
        if frame and not self.live:  # It was read ahead, and its time is now.
            frame = frame._replace(latest=self._second.newest())
        self._second.report(self._tell)
        return frame

    async def _take(self) -> SourceFrame | None:
        while True:
            with self._changed:
                self._awaited = not (self._samples or self._waiting)
                if not self._awaited:
                    if len(self._waiting) <= 1:  # The source has the next in hand, and then reads two.
                        self._changed.notify()
                    return self._samples.popleft() if self._samples else self._waiting.take()
                if self.ended:
                    return None
                self._starved = True
                self._arrived.clear()
            await self._arrived.wait()

    def stop(self) -> None:
        """Take no more. What a live source left waiting for a busy stream was dropped.

        Another source's was only read ahead, and a frame that came to an idle stream just now came too late.
        """
        with self._changed:
            if self._awaited or not (self.live and self.started_s):
                self.produced -= len(self._samples) + len(self._waiting)
            self._samples.clear()
            self._waiting.clear()
            self._end()

    def give_up(self, error: BaseException) -> None:
        """On a source that hangs. The frames that it gave are still taken."""
        with self._changed:
            self.error = error
            self._end()

    def join(self, timeout_s: float) -> None:
        self._second.close()
        self._thread.join(timeout_s)

    def _read(self) -> None:
        try:
            with self._calls:
                source = self._opener()
            self._calls.reset()
            self._second.open()
            with self._changed:
                self._source = source
                self._wake()
            for _ in itertools.islice(itertools.count(), self._most):
                if source.real_time:  # Its picture would age while it waited for its turn.
                    self._pace()
                with self._calls:
                    value = None if self.ended else next(source, None)
                if value is None:
                    break
                if not source.real_time:
                    self._pace()
                with self._changed:
                    self._changed.wait_for(self._has_room)
                    if self.ended:
                        break
                    self._offer(value, max(source.arrived_s, self._due_s))
                    self._changed.wait_for(lambda: self.started_s or self.ended or self.produced < SAMPLES)
        except BaseException as error:
            self.error = error
        finally:
            with self._changed:
                self._end()
            with contextlib.suppress(Exception):
                if self._source:
                    self._source.close()

    def _pace(self) -> None:
        with self._changed:
            if self._fps and self.started_s:
                due_s = max(self._due_s + 1 / self._fps, self.started_s + self.produced / self._fps)
                self._due_s = max(due_s, time.monotonic())
                self._changed.wait_for(lambda: self.ended, self._due_s - time.monotonic())

    def _has_room(self) -> bool:
        return self.live or len(self._waiting) < LEAST_FRAMES or self.ended

    def _offer(self, value: bytes, arrived_s: float) -> None:
        """A sample's arrival is left out, since its wait for the profiler is not the stream's."""
        frame = SourceFrame(self.produced, value)
        self.produced += 1
        if not self.started_s:
            self._samples.append(frame._replace(latest=self._second.newest()))
        elif self.live:
            self._waiting.add(frame._replace(latest=self._second.newest(), arrived_s=arrived_s), arrived_s)
            if arrived_s > self.started_s + CATCH_UP_S:
                self._arrivals_s.append(arrived_s)
        else:
            self._waiting.add(frame, arrived_s)
        self._wake()

    def _end(self) -> None:
        self.ended = True
        self._changed.notify()
        self._wake()

    def _wake(self) -> None:
        if self._starved:
            self._starved = False
            with contextlib.suppress(RuntimeError):  # The run ended while the source blocked.
                self._loop.call_soon_threadsafe(self._arrived.set)
