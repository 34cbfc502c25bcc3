"""What a mobile asks of a server, and the replies. A field that a later release added has a default."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Literal, TypeVar

from ecomobifog.agent.protocol.allowances import Allowance, Claim
from ecomobifog.agent.protocol.notices import Failure
from ecomobifog.common.typed import Plain, renamed
from ecomobifog.results.samples import Sample
from ecomobifog.results.schema.nodes import NodeHardware
from ecomobifog.results.trace import TaskRun
from ecomobifog.tasks.steps import Step
from ecomobifog.testbed.offer import Offer

R = TypeVar("R")


class Request(Generic[R]):
    kind: ClassVar[str]
    reply: ClassVar[type]


@dataclass(kw_only=True)
class ReplyHead:
    """The part of every reply. With no `error`, the fields of its request's reply stand beside these."""

    kind: ClassVar[Literal["reply"]] = "reply"
    id: int
    error: str | None
    busy: bool = False


@dataclass
class Done:
    pass


@dataclass(kw_only=True)
class Fill(Request[Done]):
    """Bytes for a probe to time. Any peer may send them."""

    kind, reply = "fill", Done
    blobs: Sequence[Any] = ()


@dataclass(kw_only=True)
class Probed:
    rate_bps: float
    rtt_s: float
    restarts: bool = False  # whether TCP starts slowly again after a pause


@dataclass(kw_only=True)
class Probe(Request[Probed]):
    kind, reply = "probe", Probed
    to: str
    enough_bps: float | None


@dataclass(kw_only=True)
class Script(Request[Done]):
    """For each other server, the link's rate from given times on the receiver's clock.

    A rate of 0 is off, and None is the link as it is.
    """

    kind, reply = "script", Done
    backhauls: dict[str, list[tuple[float, float | None]]]


@dataclass(frozen=True, kw_only=True)
class Opened(Offer):
    libraries: dict[str, str] | None = None  # the versions that the app imports there
    room: Allowance | None = None

    def offer(self) -> Offer:
        return Offer(**{each.name: getattr(self, each.name) for each in fields(Offer)})


@dataclass(kw_only=True)
class Open(Request[Opened]):
    kind, reply = "open", Opened
    app: str
    fingerprint: str
    modules: dict[str, str] | None = None  # the app's other files, to hashes of their text
    load_timeout_s: float | None = None  # by default, the one in the server's testbed file
    remarks: bool = False  # whether the mobile takes Loading and Printed
    dataflow: bool = False  # its plans may ask for several workers, which should share what they load


@dataclass
class Close(Request[Done]):
    kind, reply = "close", Done


@dataclass(kw_only=True)
class Measured:
    tasks: list[TaskRun]
    failure: Failure | None
    blobs: Sequence[Any] = ()  # the outputs to keep


@dataclass(kw_only=True)
class Measure(Request[Measured]):
    """Run tasks once on given inputs, outside any plan."""

    kind, reply = "measure", Measured
    tasks: list[str]
    names: list[str]
    keeps: list[str]
    speed_hz: float | None
    limit_s: float
    blobs: Sequence[Any] = ()
    cores: int | None = None  # by default, all of the clone's
    setting: tuple[int, ...] = ()  # of the knobs; by default, the reference
    aside: bool = False  # a comparison, which must neither delay the stream nor touch its workers
    reused: tuple[str, ...] = ()  # further inputs of a comparison, with the values that they last had here


@dataclass(kw_only=True)
class SolvedRate:
    sender: str = field(metadata=renamed("from"))
    receiver: str = field(metadata=renamed("to"))
    rate_bps: float


@dataclass(kw_only=True)
class Solution:
    """What a live run needs of `solver.Plan.to_dict`."""

    placement: dict[str, str] | None
    speeds: dict[str, float]
    rates: list[SolvedRate]
    time_s: float | None
    energy_j: float | None


@dataclass(kw_only=True)
class Verdict(Solution):
    feasible: bool
    optimal: bool
    fastest: Solution | None


@dataclass(kw_only=True)
class Solved:
    best: Verdict | None
    kept: Verdict | None


@dataclass(kw_only=True)
class SolveRequest(Request[Solved]):
    """The best plan if `search` is set, and the best speeds and rates for the placement to `keep`."""

    kind, reply = "solve", Solved
    problem: Plain  # with the keys of a problem file, which the solver's reader checks
    strategy: str
    seed: int
    keep: dict[str, str] | None
    search: bool


@dataclass(kw_only=True)
class Reserve(Request[Allowance]):
    """Keep CPU for a plan that is about to be applied. It is kept if the reply admits the claim."""

    kind, reply = "reserve", Allowance
    claim: Claim


@dataclass(kw_only=True)
class Prepare(Request[Done]):
    """Start the workers that these steps need."""

    kind, reply = "prepare", Done
    steps: list[list[str]]
    service: str


@dataclass(frozen=True)
class Quota:
    cpu_s: float  # in each period
    share: float  # of a core


@dataclass(kw_only=True)
class SpeedSet:
    applied_hz: float | None
    actuator: str
    note: str
    quota: Quota | None = None  # where one sets the speed; a mobile before 0.2.0 predicts with it
    room: Allowance | None = None


@dataclass(kw_only=True)
class Apply(Request[SpeedSet]):
    """One node's part of a plan."""

    kind, reply = "apply", SpeedSet
    plan: int
    steps: list[Step]
    service: str
    sequential: bool
    speed_hz: float | None
    limit_s: float  # a step that takes longer is hung
    patient_limit_s: float  # the same, for a frame that seemed to hang before
    rates: dict[str, tuple[float, bool]]  # to each peer in bit/s, and whether the sender must pace
    route: list[Step] = field(default_factory=list)  # every node's steps, to find a way round a skip
    epochs: dict[str, int] = field(default_factory=dict)  # each group of states gets a new one when it moves
    claim: Claim | None = None
    # This node's steps in the other routes that the mobile holds. With these, each frame brings its own
    # route's speed and rates. Without, as from a mobile before 0.2.0, the newest plan's apply to all.
    beside: list[list[str]] | None = None
    boost_after_s: float | None = None  # a step that has run this long gets the top speed
    cores: int | None = None  # the threads that each task may use; by default, all of the clone's
    workers: int = 1  # the most steps that run at once
    dataflow: bool = False  # any step of a frame may run once its inputs are there
    setting: tuple[int, ...] = ()  # of the knobs; by default, the reference
    # After a skip, servers return the records that no result will carry, and the mobile waits for them.
    # It is always so under dataflow.
    returns_records: bool = False
    # The numbers of the routes in `beside`. With these and no steps, it says only that the rest are let go.
    held: list[int] | None = None


@dataclass(frozen=True, kw_only=True)
class MeterReport(NodeHardware):
    samples: list[Sample]


@dataclass(kw_only=True)
class FetchSamples(Request[MeterReport]):
    kind, reply = "samples", MeterReport
    since_s: float
