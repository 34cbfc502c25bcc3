"""What the mobile's state machines ask the shell to do. Each docstring names the events that answer it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import field
from typing import Any

from ecomobifog.agent.mobile.events import Event, Record, ServerAnnounced, Values
from ecomobifog.agent.protocol.allowances import Claim
from ecomobifog.agent.protocol.notices import DataFlow, Ticket
from ecomobifog.agent.protocol.requests import Apply, SolveRequest
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.interface import Route
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.plans import DecisionRecord
from ecomobifog.results.trace import Setting, TaskRun
from ecomobifog.testbed.model import Broker, Hop
from ecomobifog.testbed.offer import Offer


class Instruction(Record):
    pass


# What a state machine gives for an event: instructions for the shell, and events for the other machines.
Outputs = Iterator[Instruction | Event]
Handler = Callable[[Any, float], Outputs | None]
Handlers = Mapping[type[Event], Handler]


class Log(Instruction):
    """A line for the log and for events.jsonl."""

    event: str
    text: str
    facts: Mapping[str, Any] = field(default_factory=dict)
    warning: bool = False


class StoreProblem(Instruction):
    """For `explain`: what a plan was chosen from."""

    plan: int
    problem: Mapping[str, Any]
    decision: DecisionRecord | None


class Later(Instruction):
    """Hand this event back after a while."""

    delay_s: float
    event: Event


# Membership


class Dial(Instruction):
    """Dialled, then ConnectionChanged whenever it does."""

    announced: ServerAnnounced
    broker: Broker


class Redial(Instruction):
    server: str


class Greet(Instruction):
    server: str


class SendPings(Instruction):
    """PongReceived from each server that is there."""

    servers: Sequence[str]
    peers: list[str]


class OpenClone(Instruction):
    """CloneOpened, CloneRefused or ServerFailed."""

    server: str


class AbandonRequests(Instruction):
    """Have each request that waits for this server fail now."""

    server: str
    why: str


# Profiling


class ProfileNode(Instruction):
    """NodeProfiled or ProfilingFailed."""

    node: str
    offers: Mapping[str, Offer]
    samples: Sequence[Values]
    settings: Sequence[KnobSetting]  # of the knobs, for each sample
    on_fewer_cores: bool  # too, if its tasks use several


class CompareSettings(Instruction):
    """Compared. The frame runs aside on this route's nodes, as the reference and at each setting."""

    frame: int
    values: Values  # of its sources, the last results that it took, and the results that no knob changes
    route: Route  # with every task placed
    settings: Sequence[KnobSetting]
    runs: Sequence[TaskRun]  # in the stream, of the tasks that no knob changes


class ProbeLink(Instruction):
    """LinkProbed or ProfilingFailed."""

    hop: Hop
    enough_bps: float | None


# Routes


class AskSolver(Instruction):
    """SolverAnswered, by the first of these servers that can, or else by the mobile."""

    number: int
    request: SolveRequest
    servers: Sequence[str]


class InstallRoute(Instruction):
    """RouteInstalled or InstallFailed. Reserve the CPU, shape the links, and hand out the parts."""

    number: int
    claims: Mapping[str, Claim]
    servers: Sequence[str]  # The mobile's links to these are left alone in any direction with no rate.
    rates_bps: Mapping[Hop, float]
    parts: Callable[[Mapping[Hop, Setting]], dict[str, Apply]]  # from the rates that took effect
    standby: bool  # the mobile's own speed and workers stay as they are


class Release(Instruction):
    """Give a server that no route uses its empty part, and perhaps lift the shaping of its link."""

    server: str
    part: Apply | None
    lift: bool


# Frames


class StartSource(Instruction):
    pass


class TakeFrame(Instruction):
    """FrameArrived or SourceEnded, once the sinks have room."""


class StartAttempt(Instruction):
    """AttemptFinished or AttemptFailed, unless something is lost."""

    ticket: Ticket
    values: Mapping[str, Blob]
    flow: DataFlow | None


class ReleaseAttempt(Instruction):
    """Every frame before this attempt's is over. If that came `late`, it has set out without knowing."""

    ticket: Ticket
    flow: DataFlow
    moved: Mapping[str, Blob]  # the last results that their tasks' nodes lack
    late: bool


class EndAttempt(Instruction):
    """If another attempt has `beaten` it, BeatenAttemptReturned may follow."""

    number: int
    beaten: bool = False


class Deliver(Instruction):
    """To the sinks and the records. These come in frame order."""

    outcome: Outcome


class EndStream(Instruction):
    pass
