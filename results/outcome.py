"""What became of one frame."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.trace import Setting, TaskRun, Transfer
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower

# The encoded values that the sinks are given, by name.
SinkInputs = Mapping[str, bytes | bytearray | memoryview]


@dataclass(frozen=True, kw_only=True)
class FramePlan(ABC):
    """What the records need of the plan that a frame ran under."""

    number: int
    placement: Mapping[str, str]  # of every task
    speeds: Mapping[str, Setting]
    boost_after_s: Mapping[str, float]
    rates: Mapping[Hop, Setting]
    offers: Mapping[str, Offer]
    link_power: Mapping[Hop, RadioPower | BackhaulPower]
    delays_s: Mapping[Hop, float]
    setting: KnobSetting = ()
    cores: Mapping[str, int] = field(default_factory=dict)  # for each node with tasks, as is `workers`
    workers: Mapping[str, int] = field(default_factory=dict)

    @property
    @abstractmethod
    def predicted_s(self) -> float | None: ...

    @property
    @abstractmethod
    def fallback(self) -> bool: ...

    @cached_property
    def boosted_from_hz(self) -> Mapping[str, float]:
        return {
            node: hz
            for node in self.boost_after_s
            if (hz := self.speeds[node].applied or self.speeds[node].planned)
        }


class LostAttempt(NamedTuple):
    """An attempt that ended with no result."""

    plan: FramePlan
    start_s: float
    end_s: float
    hung_on: str | None = None  # the node whose task ran until it was killed
    on_link: bool = False  # no node reported a failure, so a message or a server was lost or slow


@dataclass(slots=True, kw_only=True)
class Outcome:
    """Times are on the mobile's monotonic clock. A frame that is not "done" has a `reason`."""

    frame: int
    status: str  # done, failed or dropped
    reason: str = ""
    stopped: bool = False  # it failed only because the run ended first
    plan: FramePlan | None = None
    tries: int = 0
    start_s: float | None = None
    end_s: float | None = None
    # What the deadline bounds: the frame's time, or under PTS the interval since the result before it.
    judged_s: float | None = None
    late: bool = False
    span_s: float = 0.0  # how long idle power is charged for
    results: SinkInputs = field(default_factory=dict)
    runs: Sequence[TaskRun] = ()
    transfers: Sequence[Transfer] = ()
    sink_s: float | None = None
    lost: Sequence[LostAttempt] = ()
    behind: int = 0  # later frames that had started when this one was handed on
    kind: int | None = None  # of frame, as the profiler sorted it
    hedged: bool = False  # it was overdue, and was also started on the second route
    predicted_s: float | None = None
    size_bytes: int | None = None  # of the source's value
    arrived_s: float | None = None  # when the source gave it; under dataflow the deadline runs from then

    @classmethod
    def cut_short(cls, frame: int) -> "Outcome":
        return cls(frame=frame, status="failed", reason="the run was stopped", stopped=True)

    @property
    def time_s(self) -> float | None:
        return None if self.start_s is None or self.end_s is None else self.end_s - self.start_s

    @property
    def loads_s(self) -> list[float]:
        """How long this frame kept each node and link busy."""
        loads_s: dict[object, float] = defaultdict(float)
        for run in self.runs:
            loads_s[run.node] += run.busy_s
        for transfer in self.transfers:
            loads_s[transfer.sender, transfer.receiver] += transfer.received_s - transfer.sent_s
        return list(loads_s.values())
