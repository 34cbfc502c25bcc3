"""The app's sinks and the records, in their own thread, so that neither delays a frame or a heartbeat."""

import asyncio
import contextlib
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.stalls import Calls
from ecomobifog.results.accountant import Accountant, Charge, Counters
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.tally import Tally
from ecomobifog.tasks.errors import describe

MOST_WAITING = 4
# Frames that come faster than this are accounted for in batches. That takes less CPU time, and most frames
# then never wait for this thread to let go of the interpreter.
BATCH_S = 0.05
DROPPED = "the source was faster than the stream"
HELD_UP = "the sinks held up the stream"

Sinks = Callable[[int, Mapping[str, Any]], None]
Judge = Callable[[Mapping[str, Any], Mapping[str, Any]], float]


class Delivery:
    def __init__(
        self, sinks: Sinks, log: EventLog, calls: Calls, tally: Tally, accountant: Accountant, judge: Judge
    ) -> None:
        self.tally, self.accountant, self._judge = tally, accountant, judge
        self.error: BaseException | None = None
        self._sinks, self._log, self._calls, self._records = sinks, log, calls, log.records
        self._loop = asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[Outcome | None] = queue.SimpleQueue()
        self._unrecorded: deque[tuple[Outcome, Counters | Charge]] = deque()
        self._delivered = 0  # how many of those the sinks are done with
        self.recording = threading.Lock()  # held while the tally changes
        self._given_up = False
        self._frames_in = 0
        self._room = asyncio.Event()
        self._blocked = False
        self._next_frame = self._last_put = 0
        self._held_up: deque[range] = deque()  # the frames that came while the stream waited for the sinks
        self._last_reason = ""
        self._thread = threading.Thread(target=self._work, name="sink", daemon=True)
        self._thread.start()

    def begin(self) -> None:
        self.accountant.begin(self.accountant.read())

    def put(self, outcome: Outcome, charge_now: bool = False) -> Charge | None:
        """In frame order. Numbers that are skipped are frames that the source dropped."""
        reading = self.accountant.read()
        charge = self.accountant.charge(outcome, reading) if charge_now else None
        self._unrecorded.append((outcome, charge or reading))
        self._last_put = outcome.frame
        self._queue.put(outcome)
        return charge

    async def has_room(self, produced: Callable[[], int]) -> bool:
        """Waits for a slow sink. False once the records cannot be written."""
        while not self.error:
            self._room.clear()
            self._blocked = True
            if self._queue.qsize() < MOST_WAITING:
                self._blocked = False
                return True
            await self._room.wait()
            self._held_up.append(range(self._last_put, produced()))
        return False

    async def agreement(self, values: Mapping[str, Any], reference: Mapping[str, Any]) -> float:
        """As Runner.agreement, which may raise AppError.

        In a daemon thread, so that a slow quality function holds up neither the sinks nor the run's end.
        """
        answer: Future[float] = Future()

        def judge() -> None:
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(self._judge(values, reference))
                except BaseException as error:
                    answer.set_exception(error)

        threading.Thread(target=judge, name="quality", daemon=True).start()
        return await asyncio.wrap_future(answer)

    def end(self, frames_in: int) -> None:
        self._frames_in = frames_in
        if self._blocked:
            self._held_up.append(range(self._last_put, frames_in))
        self._queue.put(None)

    @property
    def ended(self) -> bool:
        return not self._thread.is_alive()

    def close(self) -> None:
        """Frames that still wait for a slow or hung sink are recorded as failed."""
        with self.recording:
            self._given_up = True
            self._record_delivered()
            while self._unrecorded:
                outcome, reading = self._unrecorded.popleft()
                self._record(outcome if outcome.reason else Outcome.cut_short(outcome.frame), reading)
            self._count_dropped(self._frames_in)

    def _work(self) -> None:
        due_s = 0.0
        try:
            while outcome := self._next():
                self._wake()
                if outcome.status == "done" and not self._given_up:
                    self._deliver(outcome)
                with self.recording:
                    if self._given_up:
                        return
                    self._delivered += 1
                if (now_s := time.monotonic()) >= due_s:
                    self._record_batch()
                    due_s = now_s + BATCH_S
            self._record_batch()
        except BaseException as error:
            self.error = error
            self._wake()

    def _next(self) -> Outcome | None:
        if self._delivered:
            try:
                return self._queue.get(timeout=BATCH_S)
            except queue.Empty:
                self._record_batch()
        return self._queue.get()

    def _record_batch(self) -> None:
        with self.recording:
            self._record_delivered()
        if self._records and self._records.error:
            raise self._records.error

    def _record_delivered(self) -> None:
        while self._delivered:
            self._delivered -= 1
            self._record(*self._unrecorded.popleft())

    def _wake(self) -> None:
        if self._blocked:
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._room.set)

    def _count_dropped(self, up_to: int) -> None:
        for number in range(self._next_frame, up_to):
            held_up = bool(self._held_up) and number in self._held_up[0]
            self._record(Outcome(frame=number, status="dropped", reason=HELD_UP if held_up else DROPPED))

    def _deliver(self, outcome: Outcome) -> None:
        started_s = time.monotonic()
        try:
            with self._calls:
                self._sinks(outcome.frame, outcome.results)
        except BaseException as error:
            outcome.status, outcome.late = "failed", False
            outcome.reason = f"a sink raised: {describe(error)}"
        outcome.sink_s = time.monotonic() - started_s

    def _record(self, outcome: Outcome, reading: Counters | Charge | None = None) -> None:
        self._count_dropped(outcome.frame)
        self._next_frame = outcome.frame + 1
        while self._held_up and self._held_up[0].stop <= self._next_frame:
            self._held_up.popleft()
        if outcome.status == "failed" and not outcome.stopped:
            reason = "as the last that failed" if outcome.reason == self._last_reason else outcome.reason
            self._last_reason = outcome.reason
            text = f"frame {outcome.frame} failed: {reason}"
            self._log.write(Log("frame-failed", text, {"frame": outcome.frame}, warning=True))
        charge = (
            self.accountant.charge(outcome, reading) if isinstance(reading, Counters) else reading or Charge()
        )
        self.tally.add(outcome, charge)
        if self._records:
            self._records.frame(outcome, charge)
