"""What the mobile's state machines are told: by the shell, and by each other."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, dataclass_transform

from ecomobifog.agent.execution.router import Attempt
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.protocol.allowances import Allowance
from ecomobifog.agent.protocol.notices import Arrival, FailureCause, Pong
from ecomobifog.agent.protocol.requests import Probed, Solved, SpeedSet
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.history import History
from ecomobifog.policy.interface import Route
from ecomobifog.results.accountant import Charge
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import KnobComparison, TaskRun, Transfer
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer

LossCause = FailureCause | Literal["lost"]
Values = Mapping[str, Blob]  # the source's value, and whatever else the mobile saw of that frame


class SourceFrame(NamedTuple):
    number: int
    value: bytes
    # Each second source's newest value, empty if it is too old, under the name by which its task takes it.
    latest: Mapping[str, Blob] = {}
    arrived_s: float | None = None  # when a live source gave it

    def first_values(self, source: str) -> Values:
        return {source: self.value, **self.latest}


@dataclass_transform(field_specifiers=(field,))
class Record:
    """Each subclass is a dataclass."""

    def __init_subclass__(cls) -> None:
        dataclass(cls)


class Event(Record):
    pass


class Tick(Event):
    """Every BEAT_S. All timeouts are counted from these."""

    heard: Mapping[str, int]  # how many chunks have come from each server that has been dialled
    awaited: Collection[str] = ()  # the servers that have owed a reply for a beat


# Membership


class ServerAnnounced(Event):
    server: str
    tier: str
    url: str


class Dialled(Event):
    """An announced server is being dialled, or has a `refusal` by our own security settings."""

    announced: ServerAnnounced
    refusal: str | None


class ConnectionChanged(Event):
    server: str
    problem: str | None  # None once it is up
    died_idle: bool = False  # the one before it did, as behind a NAT, which says nothing of the link


class ConnectionMoved(Event):
    """To another member of the server's cluster."""

    server: str


class PingWanted(Event):
    servers: Collection[str]


class AnswerOverdue(Event):
    """A frame that passes these servers should have been back by now."""

    servers: Collection[str]


class PongReceived(Event):
    server: str
    pong: Pong


class CloneOpened(Event):
    server: str
    offer: Offer
    allowance: Allowance | None = None


class CloneRefused(Event):
    server: str
    why: str
    busy: bool


class ServerFailed(Event):
    """Whatever shows that a server can no longer be counted on."""

    server: str
    why: str
    broken: bool = False  # it cannot load the app, or frame after frame dies on it


class ServerJoined(Event):
    server: str


class ServerLost(Event):
    server: str
    cause: str


class BackhaulLost(Event):
    hop: Hop
    cause: str


# Profiling


class SamplesTaken(Event):
    """The source's first frames, with which the run begins."""

    samples: Sequence[Values]
    history: History | None = None


class MeasureWanted(Event):
    what: str | Hop


class NodeProfiled(Event):
    node: str
    offer: Offer
    tasks: frozenset[str]  # those that may run there
    # By sample, but for those that a task rejects: its runs, and under cpufreq those at a lower speed.
    passes: Mapping[int, tuple[Sequence[TaskRun], Sequence[TaskRun]]]
    # The same two, by sample and then by each smaller number of cores, if a task used more than one.
    narrower: Mapping[int, Mapping[int, tuple[Sequence[TaskRun], Sequence[TaskRun]]]] = field(
        default_factory=dict
    )


class CompareWanted(Event):
    route: Route | None  # None if the policy's is not allowed
    settings: Sequence[KnobSetting]


class SettingFailed(Event):
    """Where the best setting works."""

    setting: KnobSetting
    why: str
    refused_by: str | None = None  # the node that would not take a plan with it


class Compared(Event):
    comparison: KnobComparison | None  # None if a node was lost, or the reference itself failed


class LinkProbed(Event):
    hop: Hop
    probed: Probed


class ProfilingFailed(Event):
    what: str | Hop
    why: str | None  # None where only a message or a server was lost


class FirstProfileDone(Event):
    pass


# Routes


class ReviewWanted(Event):
    cause: str


class PeriodMeasured(Event):
    period_s: float


class SolverAnswered(Event):
    number: int
    solved: Solved
    solved_on: str


class AllowancesHeard(Event):
    """News that came with a frame."""

    allowances: Mapping[str, Allowance]


class RouteInstalled(Event):
    number: int
    speeds: Mapping[str, SpeedSet]


class InstallFailed(Event):
    number: int
    why: str
    refused_by: str | None = None
    allowances: Mapping[str, Allowance] | None = None  # if one of these had too little left


class RoutesChanged(Event):
    """A frame that waits may now be able to start."""

    ask_again: bool = False  # the route that it was given may no longer hold


class NoPlan(Event):
    why: str


# Frames


class FrameArrived(Event):
    frame: SourceFrame


class SourceEnded(Event):
    pass


class Stopped(Event):
    """The run is cut short, with whatever is in flight."""


class AttemptFinished(Event):
    attempt: Attempt


class AttemptFailed(Event):
    number: int
    node: str
    cause: FailureCause
    why: str


class HedgeDue(Event):
    at_s: float


class BeatenAttemptReturned(Event):
    """The first message back from an attempt whose frame another attempt has finished."""

    number: int
    runs: Sequence[TaskRun]
    arrivals: Sequence[Arrival]


class BeatenAttemptTraced(Event):
    frame: int
    plan: AppliedPlan
    runs: Sequence[TaskRun]
    transfers: Sequence[Transfer]


class MessageLost(Event):
    server: str
    sender: str | None = None  # where it is known whose message the server missed


class FrameDone(Event):
    """Or failed."""

    outcome: Outcome
    values: Values
    dropped: int  # just before it


class FrameCharged(Event):
    """Only for a policy that observes."""

    outcome: Outcome
    charge: Charge
