"""A line of events.jsonl. The kinds that are read back have a class with the fields that readers use."""

from dataclasses import dataclass, field

from ecomobifog.common.typed import renamed
from ecomobifog.results.schema.plans import LinkRecord, PlanRecord

# The events that flag a run as a whole, each with its flag.
STALLS = {
    "source-stalled": "the source stalled",
    "second-source-stalled": "a second source stalled",
    "second-source-ended": "a second source ended or failed",
    "sink-stalled": "a sink stalled",
    "frozen": "the mobile's process stood still",
    "clock-stepped": "the wall clock was stepped",
}


@dataclass(frozen=True, kw_only=True)
class EventRecord:
    time_s: float
    kind: str = field(metadata=renamed("event"))
    text: str


@dataclass(frozen=True, kw_only=True)
class PlanEvent(PlanRecord, EventRecord):
    links: list[LinkRecord]

    @property
    def is_backup(self) -> bool:
        """A second route for overdue frames. The plan before it stays in force."""
        return self.kind == "backup"


@dataclass(frozen=True, kw_only=True)
class NodeEvent(EventRecord):
    node: str


@dataclass(frozen=True, kw_only=True)
class ConditionEvent(NodeEvent):
    """A scripted change to the link to a server."""

    state: str
    rate_bps: float | None


EVENT_CLASSES: dict[str, type[EventRecord]] = {
    **dict.fromkeys(("plan", "replan", "retune", "backup"), PlanEvent),
    **dict.fromkeys(("server-lost", "server-unusable", "throttled", "beyond-calibration"), NodeEvent),
    "condition": ConditionEvent,
}
