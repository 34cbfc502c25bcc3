"""The messages that need no reply. A field that a later release added has a default."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from ecomobifog.agent.protocol.allowances import Allowance
from ecomobifog.common.typed import renamed
from ecomobifog.results.trace import TaskRun

# "unable" is an app that does not load.
FailureCause = Literal["raised", "crashed", "hung", "unable"]


class Notice:
    kind: ClassVar[str]


@dataclass(kw_only=True)
class Presence(Notice):
    kind = "presence"
    tier: str
    broker: str
    others: list[str] = field(default_factory=list)  # the other members, if that broker is a cluster
    answers_doctor: bool = False


@dataclass(kw_only=True)
class Hello(Notice):
    kind = "hello"
    run: str


@dataclass(kw_only=True)
class Ping(Notice):
    kind = "ping"
    sent_s: float
    floor: int  # the mobile has finished or given up every try below this number
    peers: list[str]  # the other servers that it uses
    cap_bps: float | None  # a scripted limit on the link
    quiet: bool = False  # the mobile sends no heartbeats to a server that can do without
    features: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class Pong(Notice):
    kind = "pong"
    sent_s: float  # the ping's
    now_s: float
    open: bool  # whether the mobile has a clone here
    hears: list[str]
    dropped: dict[str, int]
    features: list[str] = field(default_factory=list)  # release 3aeca13 has none
    room: Allowance | None = None


@dataclass
class Beat(Notice):
    """Between servers, a sign of life. To the mobile, a request for a ping."""

    kind = "beat"
    features: list[str] = field(default_factory=list)


@dataclass
class Listening(Notice):
    """A server's sign of life while the mobile's pings wait behind a long upload."""

    kind = "listening"


@dataclass
class Gap(Notice):
    """A server missed a message."""

    kind = "gap"
    sender: str | None = None  # whose it was; release 3aeca13 does not say


@dataclass(kw_only=True)
class Loading(Notice):
    """A worker is still loading. Only for a mobile whose `Open` asked for remarks."""

    kind = "loading"
    resource: str  # empty while it imports the app
    elapsed_s: float

    @property
    def what(self) -> str:
        return f"resource '{self.resource}'" if self.resource else "the app"


@dataclass(kw_only=True)
class Printed(Notice):
    """What a clone's workers printed. Only for a mobile whose `Open` asked for remarks."""

    kind = "printed"
    LONGEST_LINE: ClassVar[int] = 1000
    lines: list[str]
    omitted: int  # the lines beyond the rate limit


@dataclass(kw_only=True)
class Ticket:
    """Names one try at one frame."""

    run: str
    plan: int
    frame: int
    number: int = field(metadata=renamed("ticket"))
    patient: bool  # the frame seemed to hang before, so it gets the longer limit


class Arrival(NamedTuple):
    """One data message, as its receiver saw it. Each end stamps it with its own clock."""

    sender: str
    receiver: str
    outputs: int
    size_bytes: int
    sent_s: float
    received_s: float
    previous_s: float  # when the message before it arrived, since in a pipeline it may have waited for that


Version = tuple[int, int]  # of a last result: the frame and the try that made it
Birth = tuple[int, int]  # of a state: the first frame that it saw, and a mark that tells it from any other


@dataclass(frozen=True, kw_only=True)
class DataFlow:
    """What is known so far of a try whose app skips, remembers or has states."""

    skipped: tuple[str, ...] = ()
    after: int | None = None  # the frame before it, if that was still in flight
    committed: dict[str, Version] | None = None  # once every earlier frame is over
    born: dict[str, Birth] = field(default_factory=dict)  # of each state that the frame has passed


@dataclass(kw_only=True)
class Data(Ticket, Notice):
    """Values for a try, with the measurements that are on their way to the mobile."""

    kind = "data"
    names: list[str]
    sent_s: float
    tasks: list[TaskRun]
    transfers: list[Arrival]
    blobs: Sequence[Any] = ()
    flow: DataFlow | None = None
    relay: list[str] | None = None  # the servers to which the mobile must pass this on
    rooms: dict[str, Allowance] | None = None  # servers' news for the mobile, which travels with the trace

    def __post_init__(self) -> None:
        if len(self.names) != len(self.blobs):
            raise ValueError("each value needs a name")

    @property
    def ticket(self) -> Ticket:
        return Ticket(
            run=self.run, plan=self.plan, frame=self.frame, number=self.number, patient=self.patient
        )


@dataclass(kw_only=True)
class Failure:
    cause: FailureCause
    task: str
    detail: str


@dataclass(kw_only=True)
class Failed(Ticket, Failure, Notice):
    kind = "failed"
