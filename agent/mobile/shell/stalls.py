"""Notice a source or a sink that does not return, a process that stood still, and a clock that was set."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.results.schema.events import STALLS
from ecomobifog.tasks.errors import AppError
from ecomobifog.tasks.latest import SourceNotice

LOOK_S = 0.5
# A call has stalled when it has lasted this long, and this many times as long as the call before it.
STALL_S, STALL_FACTOR = 3.0, 3
FIRST_CALL_S = 10.0  # It may open a camera, or load a model.
FROZEN_S, STEP_S = 2.0, 1.0
# A service gives its source this many times its longest pause, and longer until it has shown its pace.
HUNG_FACTOR, PACE_CALLS = 10, 3


class Calls:
    """The calls into a source or the sinks, as a context. Another thread reads the fields."""

    def __init__(self) -> None:
        self.since_s: float | None = None  # of the call under way
        self.reset()

    def reset(self) -> None:
        """The next call counts as the first."""
        self.count, self.last_s, self.longest_s = 0, FIRST_CALL_S / STALL_FACTOR, 0.0

    def __enter__(self) -> None:
        self.since_s = time.monotonic()

    def __exit__(self, *_: object) -> None:
        self.last_s, self.since_s = time.monotonic() - (self.since_s or 0), None
        if self.last_s > self.longest_s and self.count:
            self.longest_s = self.last_s
        self.count += 1


class SourceLimit(NamedTuple):
    """How long a source may give no frame before the run is ended."""

    least_s: float = math.inf
    follows_pace: bool = False

    def for_calls_s(self, calls: Calls, period_s: float) -> float:
        if not self.follows_pace:
            return self.least_s
        if not period_s and calls.count < PACE_CALLS:
            return HUNG_FACTOR * self.least_s
        return max(self.least_s, HUNG_FACTOR * max(calls.longest_s, period_s))


class Clocks(NamedTuple):
    awake_s: float
    since_boot_s: float  # which also runs while the host is suspended
    unix_s: float
    cpu_s: float


def read_clocks() -> Clocks:
    since_boot_s = time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
    return Clocks(time.monotonic(), since_boot_s, time.time(), time.process_time())


class StallWatch:
    """Call `look` every LOOK_S. `counts` has how often each kind of stall began."""

    def __init__(
        self,
        write: Callable[[Log], None],
        fps: float | None,
        limit: SourceLimit,
        clocks: Callable[[], Clocks] = read_clocks,
    ) -> None:
        self.source, self.sink = Calls(), Calls()
        self.counts: Counter[str] = Counter()
        self._write, self._period_s, self._limit, self._clocks = write, 1 / fps if fps else 0.0, limit, clocks
        self._seen, self._thawed_s = clocks(), -math.inf
        self._stalled: dict[str, float] = {}  # when each stalled call began

    def look(self) -> AppError | None:
        """The error with which to end the run, once the source has hung for longer than its limit."""
        now_s = self._compare_clocks()
        self._look_at("sink", self.sink, now_s, "a sink has not returned for {}, which holds up the stream")
        waited_s = self._look_at("source", self.source, now_s, "the source has given no frame for {}")
        if waited_s < self._limit.for_calls_s(self.source, self._period_s):
            return None
        return AppError(
            f"the source gave no frame for {waited_s:.0f} s, so the run was ended; "
            "if such pauses are normal, give a longer --source-timeout"
        )

    def tell(self, notice: SourceNotice) -> None:
        if notice.event in STALLS:
            self.counts[notice.event] += 1
        self._write(Log(notice.event, notice.text, {"source": notice.source}, warning=notice.warning))

    @property
    def source_is_stalled(self) -> bool:
        return "source" in self._stalled

    def _look_at(self, part: str, calls: Calls, now_s: float, text: str) -> float:
        """How long the call under way has lasted. It is not blamed for the time that we stood still."""
        since_s = calls.since_s
        if self._stalled.get(part, since_s) != since_s:
            took_s = now_s - self._stalled.pop(part)
            facts = {"duration_s": round(took_s, 3)}
            self._write(Log(f"{part}-resumed", f"the {part} went on after {took_s:.0f} s", facts))
        if since_s is None:
            return 0
        waited_s = now_s - max(since_s, self._thawed_s)
        limit_s = max(STALL_S, STALL_FACTOR * max(calls.last_s, self._period_s))
        if waited_s >= limit_s and part not in self._stalled:
            self._stalled[part] = since_s
            self._note(f"{part}-stalled", text.format(f"{waited_s:.0f} s"), duration_s=waited_s)
        return waited_s

    def _compare_clocks(self) -> float:
        before, self._seen = self._seen, self._clocks()
        passed = Clocks(*(now - then for now, then in zip(self._seen, before, strict=True)))
        if (still_s := passed.since_boot_s - LOOK_S) >= FROZEN_S:
            if passed.awake_s < still_s / 2:
                cause = "its host was suspended"
            elif passed.cpu_s > still_s / 2:
                cause = "a call held Python's interpreter lock"
            else:
                cause = "it was frozen, or was waiting for the CPU or a disk"
            self._thawed_s = self._seen.awake_s
            self._note("frozen", f"this process stood still for {still_s:.0f} s: {cause}", duration_s=still_s)
        if abs(step_s := passed.unix_s - passed.since_boot_s) >= STEP_S:
            text = f"the wall clock was set {'forward' if step_s > 0 else 'back'} by {abs(step_s):.1f} s"
            self._note("clock-stepped", f"{text}; the records' times do not follow it", step_s=step_s)
        return self._seen.awake_s

    def _note(self, kind: str, text: str, **facts_s: float) -> None:
        self.counts[kind] += 1
        self._write(Log(kind, text, {key: round(its, 3) for key, its in facts_s.items()}, warning=True))
