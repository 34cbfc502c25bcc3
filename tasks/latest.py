"""Second sources. Each is read in a thread of its own, and a frame takes its newest value."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .errors import AppError, describe
from .graph import latest_name
from .runner import Runner, Source
from .skip import SKIPPED

FIRST_VALUE_S, CLOSE_S = 5.0, 0.5
# A source that never waits would spin a core, so there is a least time from one read to the next.
LEAST_PERIOD_S, MOST_CORES = 0.001, 0.25
HELD_BACK_S = 1.0  # Longer than this is no burst.
STALL_FACTOR = 3  # A source that is always slower than its `latest` is not warned of each time.


class SourceNotice(NamedTuple):
    event: str
    source: str
    text: str
    warning: bool = True


class _Newest(NamedTuple):
    encoded: bytes
    came_s: float
    gaps_s: tuple[float, ...] = ()  # between the last three, so that one stall does not pass for its pace


class SecondSources:
    """Nothing that they do raises here, or holds up a frame. `report` says what went wrong."""

    def __init__(self, runner: Runner) -> None:
        self._notices: deque[SourceNotice] = deque()
        self._readers = [_SourceReader(runner, name, self._notices) for name in runner.graph.second_sources]

    def open(self) -> None:
        """After the app's source has opened. Waits for their first values, which profiling needs."""
        for reader in self._readers:
            reader.thread.start()
        give_up_s = time.monotonic() + FIRST_VALUE_S
        for reader in self._readers:
            reader.answered.wait(give_up_s - time.monotonic())

    def start(self) -> None:
        """Until now, a file that `fps` paces has stood at its first value."""
        for reader in self._readers:
            reader.start()

    def newest(self) -> dict[str, bytes]:
        return {latest_name(reader.name): reader.newest() for reader in self._readers}

    def report(self, tell: Callable[[SourceNotice], None]) -> None:
        """What has happened since the last call."""
        while self._notices:
            tell(self._notices.popleft())

    def close(self) -> None:
        """One that hangs is left behind."""
        for reader in self._readers:
            reader.stop()
        give_up_s = time.monotonic() + CLOSE_S
        for reader in self._readers:
            if reader.thread.is_alive():
                reader.thread.join(give_up_s - time.monotonic())


class _SourceReader:
    def __init__(self, runner: Runner, name: str, notices: deque[SourceNotice]) -> None:
        self.name, self._runner, self._notices = name, runner, notices
        self._latest_s = runner.graph.tasks[name].latest_s or 0
        self._newest = _Newest(SKIPPED, time.monotonic())
        self._held = self._ended = False
        self._missed: _Newest | None = None  # the newest, when it was reported as too old
        self.answered, self._started, self._stopped = threading.Event(), threading.Event(), threading.Event()
        self.thread = threading.Thread(target=self._work, name=f"source {name}", daemon=True)

    def start(self) -> None:
        if self._held:
            self._newest, self._held = _Newest(self._newest.encoded, time.monotonic()), False
        self._started.set()

    def stop(self) -> None:
        self._stopped.set()
        self._started.set()

    def newest(self) -> bytes:
        value, came_s, gaps_s = newest = self._newest
        age_s = time.monotonic() - came_s
        if self._missed and self._missed is not newest:
            self._note("resumed", f"went on after {came_s - self._missed.came_s:.1f} s", warning=False)
            self._missed = None
        if self._held or (age_s <= self._latest_s and self.answered.is_set()):
            return value
        if not (self._missed or self._ended) and age_s > STALL_FACTOR * min(gaps_s, default=0):
            self._missed = newest
            self._note("stalled", f"has given nothing for {age_s:.1f} s, so frames get SKIP from it")
        return SKIPPED

    def _work(self) -> None:
        then = f"frames get SKIP from it once its last value is {self._latest_s:g} s old"
        try:
            with contextlib.closing(self._runner.open_another(self.name)) as source:
                self._read(source)
            text = f"has ended, so {then}" + "; if it is a file, give it `fps`" * (not source.live)
        except BaseException as error:
            # Apart from its end, which the live page shows: the error may quote a private value.
            self._note("failed", f"failed: {error if isinstance(error, AppError) else describe(error)}")
            text = f"has ended with an error, so {then}"
        self._ended = True
        if not self._stopped.is_set():
            self._note("ended", text)
        self.answered.set()

    def _read(self, source: Source) -> None:
        due_s, held_back_s, warned = time.monotonic(), 0.0, False
        while not self._stopped.wait(due_s - time.monotonic()):
            began_s, began_cpu_s = time.monotonic(), time.thread_time()
            if (value := next(source, None)) is None:
                return
            _, last_s, gaps_s = self._newest
            self._newest = _Newest(value, source.arrived_s, (*gaps_s[-1:], source.arrived_s - last_s))
            self._held = bool(source.fps) and not (source.real_time or self._started.is_set())
            self.answered.set()
            if self._held:
                self._started.wait()
                due_s, self._held = time.monotonic(), False
            if source.fps:
                due_s = max(due_s + 1 / source.fps, time.monotonic())
                continue
            cpu_s = 0 if source.real_time else time.thread_time() - began_cpu_s
            due_s = began_s + max(LEAST_PERIOD_S, cpu_s / MOST_CORES)
            held_back_s = max(held_back_s + due_s - time.monotonic(), 0)
            if held_back_s > HELD_BACK_S and not warned:
                warned = True
                self._note(
                    "unpaced",
                    "never waits, so it is read slowly and may lag; give a file or a polled sensor `fps`, "
                    "give a costly camera live=True, and yield fast samples in blocks",
                )

    def _note(self, what: str, text: str, warning: bool = True) -> None:
        self._notices.append(
            SourceNotice(f"second-source-{what}", self.name, f"source '{self.name}' {text}", warning)
        )
