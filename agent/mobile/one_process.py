"""The app in one process, with no agents, writing the same records, to compare a run against."""

import itertools
import logging
import math
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.feed import open_source, passed_over
from ecomobifog.agent.mobile.shell.stalls import LOOK_S, SourceLimit, StallWatch
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.accountant import Charge
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.summary import LocalSummary
from ecomobifog.results.tally import Tally
from ecomobifog.results.writer import Records
from ecomobifog.tasks.errors import describe
from ecomobifog.tasks.graph import knob_text
from ecomobifog.tasks.latest import SecondSources
from ecomobifog.tasks.runner import LocalStream, Runner, Source
from ecomobifog.tasks.steps import result_names

WAIT_FOR_SOURCE_S = 2.0

Ending = tuple[LocalSummary, BaseException | None]  # with the error that ended the run, if one did

log = logging.getLogger(__name__)


class _GivenUp(BaseException):
    """Raised inside a source that hangs, past its `except Exception`."""


class OneProcess:
    """The app runs in the main thread, as a script would, and another thread watches it."""

    def __init__(
        self, runner: Runner, out: Path | None, limit: SourceLimit, setting: KnobSetting = ()
    ) -> None:
        self._runner, self._out, self._setting, self._tally = runner, out, setting, Tally()
        self._log = EventLog(time.monotonic())
        self._watch = StallWatch(self._log.write, runner.graph.fps, limit)
        self._source: Source | None = None
        self._second = SecondSources(runner)
        self._error: BaseException | None = None
        self._end_s, self._interrupted = math.inf, False
        self._ended = threading.Event()

    def run(
        self,
        source_input: str | None,
        frames: int | None,
        duration_s: float | None,
        leave: Callable[[Ending], None],
    ) -> Ending:
        """If the source hangs where no signal reaches it, the other thread calls `leave`, which must exit."""
        self._end_s = time.monotonic() + (duration_s or math.inf)
        signal.signal(signal.SIGURG, self._give_up)  # Programs seldom use it, and by default it is ignored.
        watcher = threading.Thread(target=self._keep_watching, args=[leave], name="watch", daemon=True)
        watcher.start()
        try:
            with self._watch.source:
                self._source = source = open_source(self._runner, source_input, self._out)
            self._watch.source.reset()
            if self._out:
                graph = self._runner.graph
                self._log.records = Records(self._out, self._log.began_s, "", result_names(graph), graph)
            self._runner.preload(self._runner.graph.tasks, setting=self._setting)
            self._second.open()
            self._second.start()
            self._end_s = time.monotonic() + (duration_s or math.inf)
            self._stream(source, frames)
        except _GivenUp:
            pass
        finally:
            self._ended.set()
            watcher.join()
            self._second.close()
        return self._finish()

    def _stream(self, source: Source, frames: int | None) -> None:
        stream, records = LocalStream(self._runner, self._setting), self._log.records
        try:
            for number in itertools.islice(itertools.count(), frames):
                with self._watch.source:
                    value = next(source, None)
                if value is None or time.monotonic() > self._end_s or (records and records.error):
                    break
                self._tally.add(outcome := self._run_frame(stream, number, value), Charge())
                if records:
                    records.frame(outcome, Charge(), self._setting)
        except KeyboardInterrupt:
            self._interrupted = True
        except _GivenUp:
            raise
        except BaseException as error:
            self._error = error
        finally:
            source.close()

    def _run_frame(self, stream: LocalStream, number: int, value: bytes) -> Outcome:
        values = {self._runner.graph.source: value, **self._second.newest()}
        self._second.report(self._watch.tell)
        outcome = Outcome(frame=number, status="done", tries=1, start_s=time.monotonic(), results=values)
        try:
            stream.run_tasks(values)
            outcome.end_s = time.monotonic()
            outcome.judged_s = outcome.time_s
            with self._watch.sink:
                self._runner.deliver(number, values, self._out)
        except (KeyboardInterrupt, _GivenUp):
            raise
        except BaseException as error:
            outcome.status, outcome.reason = "failed", describe(error)
            log.warning("frame %d failed: %s", number, outcome.reason)
        return outcome

    def _keep_watching(self, leave: Callable[[Ending], None]) -> None:
        while not self._ended.wait(LOOK_S):
            hung = self._watch.look()
            if hung or (self._watch.source_is_stalled and time.monotonic() > self._end_s):
                self._error, self._end_s = hung, 0
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
                if not self._ended.wait(WAIT_FOR_SOURCE_S) and self._watch.source.since_s:
                    leave(self._finish())

    def _give_up(self, *_: object) -> None:
        if not self._end_s and self._watch.source.since_s:
            raise _GivenUp

    def _finish(self) -> Ending:
        graph = self._runner.graph
        summary = LocalSummary(
            app=graph.name,
            app_version=graph.fingerprint,
            **vars(self._tally.totals()),
            interrupted=self._interrupted,
            passed_over=passed_over(self._source) if self._source else [],
            stalls=dict(self._watch.counts),
            knobs={name: knob_text(value) for name, value in graph.values_of(self._setting).items()},
        )
        if records := self._log.records:
            try:
                records.finish(summary, None)
            except OSError as error:
                return summary, error
        return summary, self._error
