"""A plan as it took effect, and the links that it was made for."""

from dataclasses import dataclass, field

from ecomobifog.common.typed import renamed
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import BackhaulPower, RadioPower


@dataclass(frozen=True, kw_only=True)
class LinkEnds:
    sender: str = field(metadata=renamed("from"))
    receiver: str = field(metadata=renamed("to"))


@dataclass(frozen=True, kw_only=True)
class LinkRecord(LinkEnds):
    """One direction of a link, as last measured."""

    capacity_bps: float
    rtt_s: float
    resend_rate: float


@dataclass(frozen=True, kw_only=True)
class RadioRecord(RadioPower, LinkEnds):
    pass


@dataclass(frozen=True, kw_only=True)
class BackhaulRecord(BackhaulPower, LinkEnds):
    pass


LinkPowerRecord = RadioRecord | BackhaulRecord


def link_power_record(hop: Hop, power: RadioPower | BackhaulPower) -> LinkPowerRecord:
    kind = RadioRecord if isinstance(power, RadioPower) else BackhaulRecord
    return kind(sender=hop[0], receiver=hop[1], **vars(power))


@dataclass(frozen=True, kw_only=True)
class SpeedRecord:
    """A planned speed of None is the device's default."""

    node: str
    planned_hz: float | None
    applied_hz: float | None
    actuator: str
    note: str


@dataclass(frozen=True, kw_only=True)
class RateRecord(LinkEnds):
    """A planned rate of None is the link's default."""

    planned_bps: float | None
    applied_bps: float | None
    actuator: str
    note: str


@dataclass(frozen=True, kw_only=True)
class ScoreRecord:
    """What the planner's sample of frames predicts of a choice."""

    routes: str  # in words
    energy_modelled_j: float  # for the mean frame, weighted by the objective
    missed_share: float


@dataclass(frozen=True, kw_only=True)
class DecisionRecord:
    """Why the planner chose a route: it had the least energy + price × share missed."""

    sample_frames: int
    price_j: float  # of one missed frame
    used_for: str  # the frames that take this route, in words
    chosen: ScoreRecord
    rivals: list[ScoreRecord]  # the best single route for each other placement or setting


@dataclass(frozen=True, kw_only=True)
class PlanRecord:
    number: int = field(metadata=renamed("plan"))
    cause: str
    placement: dict[str, str]
    feasible: bool | None  # None if the plan was not solved
    optimal: bool
    solved_on: str | None
    note: str
    predicted_time_s: float | None
    objective_modelled_j: float | None
    speeds: list[SpeedRecord]
    rates: list[RateRecord]
    fallback: bool = False  # the strategy had no placement on the reachable nodes
    boost_after_s: dict[str, float] = field(default_factory=dict)  # by node
    decision: DecisionRecord | None = None
    cores: dict[str, int] = field(default_factory=dict)  # by node, as is `workers`
    workers: dict[str, int] = field(default_factory=dict)
    knobs: dict[str, str] = field(default_factory=dict)  # each value as `--knob` takes it
