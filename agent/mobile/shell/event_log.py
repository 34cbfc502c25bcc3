"""A run's decisions and failures, each with its cause: to the log, and to events.jsonl."""

import logging
import time
from collections.abc import Callable

from ecomobifog.agent.mobile.instructions import Log, StoreProblem
from ecomobifog.common.typed import unstructure
from ecomobifog.results.schema.events import EventRecord
from ecomobifog.results.writer import Records

log = logging.getLogger(__name__)


class EventLog:
    def __init__(self, began_s: float) -> None:
        self.began_s, self.began_unix_s = began_s, time.time() - (time.monotonic() - began_s)
        self.records: Records | None = None  # while they are open
        self.on_write: Callable[[Log], None] = lambda line: None

    def write(self, line: Log) -> None:
        log.log(logging.WARNING if line.warning else logging.INFO, "%s", line.text)
        self.on_write(line)
        if records := self.records:
            event = EventRecord(
                time_s=round(time.monotonic() - self.began_s, 6), kind=line.event, text=line.text
            )
            records.event(event, {key: unstructure(fact) for key, fact in line.facts.items()})

    def store(self, asked: StoreProblem) -> None:
        if self.records:
            self.records.problem(asked.plan, asked.problem, asked.decision)
