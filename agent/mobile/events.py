"""What the mobile's state machines are told: by the shell, and by each other."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.profiling.history import History
from ecomobifog.agent.mobile.profiling.kinds import Sample
from ecomobifog.agent.mobile.profiling.learning import SampleCosts
from ecomobifog.agent.mobile.profiling.profile import Lesson
from ecomobifog.agent.mobile.profiling.workloads import NodeEstimate
from ecomobifog.agent.protocol.notices import Arrival, Birth, FailureCause, Pong
from ecomobifog.agent.protocol.requests import Probed, Solved, SpeedSet
from ecomobifog.agent.protocol.rooms import Room
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import Setting, TaskRun, Transfer
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer

Trouble = FailureCause | Literal["lost"]


class Frame(NamedTuple):
    number: int
    value: bytes


class Event:
    pass


@dataclass
class Tick(Event):
    """Every BEAT_S. All timeouts are counted from these."""

    heard: Mapping[str, int]  # how many chunks have come from each server that has been dialled
    awaited: Collection[str] = ()  # the servers that have owed a reply for a beat


# Membership


@dataclass
class ServerAnnounced(Event):
    server: str
    tier: str
    url: str


@dataclass
class Dialled(Event):
    """An announced server is being dialled, or has a `refusal` by our own security settings."""

    announced: ServerAnnounced
    refusal: str | None


@dataclass
class ConnectionChanged(Event):
    server: str
    problem: str | None  # None once it is up


@dataclass
class PingWanted(Event):
    servers: Collection[str]


@dataclass
class AnswerOverdue(Event):
    """A frame that passes these servers should have been back by now."""

    servers: Collection[str]


@dataclass
class PongReceived(Event):
    server: str
    pong: Pong


@dataclass
class CloneOpened(Event):
    server: str
    offer: Offer
    room: Room | None = None


@dataclass
class CloneRefused(Event):
    server: str
    why: str
    busy: bool


@dataclass
class ServerFailed(Event):
    """Whatever shows that a server can no longer be counted on."""

    server: str
    why: str


@dataclass
class ServerJoined(Event):
    server: str


@dataclass
class ServerLost(Event):
    server: str
    cause: str


@dataclass
class BackhaulLost(Event):
    hop: Hop
    cause: str


# Profiling


@dataclass
class SamplesTaken(Event):
    """The source's first frames, with which the run begins."""

    samples: Sequence[Blob]
    history: History | None = None


@dataclass
class NodeProfiled(Event):
    node: str
    estimate: NodeEstimate
    measured: Sequence[SampleCosts]


@dataclass
class LinkProbed(Event):
    hop: Hop
    probed: Probed


@dataclass
class ProfilingFailed(Event):
    what: str | Hop
    why: str | None  # None where only a message or a server was lost


@dataclass
class Appraised(Event):
    solved: Solved


@dataclass
class FirstProfileDone(Event):
    pass


@dataclass
class FrameLearned(Event):
    done: "FrameDone"
    lesson: Lesson


# Planning


@dataclass
class ReviewWanted(Event):
    cause: str


@dataclass
class PeriodMeasured(Event):
    period_s: float


@dataclass
class SolverAnswered(Event):
    solved: Solved
    solved_on: str


@dataclass
class RoomsHeard(Event):
    """News that came with a frame."""

    rooms: Mapping[str, Room]


@dataclass
class CpuReserved(Event):
    rooms: Mapping[str, Room]  # of the servers that answered


@dataclass
class WorkersPrepared(Event):
    pass


@dataclass
class LinksShaped(Event):
    held: Mapping[Hop, Setting]


@dataclass
class PartsApplied(Event):
    speeds: Mapping[str, SpeedSet]


@dataclass
class ApplyFailed(Event):
    why: str
    refused_by: str | None = None


@dataclass
class PlanWanted(Event):
    """A frame is waiting, so this is a moment between frames."""


@dataclass
class PlanReady(Event):
    plan: AppliedPlan


@dataclass
class BackupWanted(Event):
    """A frame is overdue, so a radio may be woken for it."""


@dataclass
class BackupApplied(Event):
    taken: bool


@dataclass
class BackupReady(Event):
    pass


@dataclass
class NoPlan(Event):
    why: str


# Frames


@dataclass
class FrameArrived(Event):
    frame: Frame


@dataclass
class SourceEnded(Event):
    pass


@dataclass
class Stopped(Event):
    """The run is cut short, with whatever is in flight."""


@dataclass
class TryFinished(Event):
    number: int
    values: Mapping[str, Blob]
    runs: Sequence[TaskRun]
    arrivals: Sequence[Arrival]
    born: Mapping[str, Birth]  # of each state that the frame has passed


@dataclass
class TryFailed(Event):
    number: int
    node: str
    cause: FailureCause
    why: str


@dataclass
class HedgeDue(Event):
    at_s: float


@dataclass
class BeatenTryReturned(Event):
    """The first message back from a try whose frame another try has finished."""

    number: int
    runs: Sequence[TaskRun]
    arrivals: Sequence[Arrival]


@dataclass
class BeatenTryTraced(Event):
    frame: int
    plan: AppliedPlan
    runs: Sequence[TaskRun]
    transfers: Sequence[Transfer]


@dataclass
class MessageLost(Event):
    server: str
    sender: str | None = None  # where it is known whose message the server missed


@dataclass
class NodeBroken(Event):
    """A server cannot load the app, or frame after frame dies on it."""

    node: str
    why: str


@dataclass
class RetriesDue(Event):
    pass


@dataclass
class FrameDone(Event):
    outcome: Outcome
    plan: AppliedPlan
    sample: Sample
    typical_s: float | None  # None where the frame's time says nothing of the plan, as after a resend
    resends: Mapping[Hop, int]
