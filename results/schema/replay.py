"""What `simulate` needs of a run, beside its frames' rows and its nodes' offers."""

from dataclasses import dataclass, field

from ecomobifog.results.schema.plans import LinkPowerRecord
from ecomobifog.results.trace import TaskRun


@dataclass(frozen=True, kw_only=True)
class TaskRecord:
    on: str | None
    optional: list[str]
    remembers: bool
    states: list[str]
    recalls: list[str]
    knobs: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class CostsRecord:
    """A node, as it was profiled."""

    core_hz: float  # the cycles in one second of CPU time
    per_work: dict[str, tuple[float, float]]  # the cycles and fixed seconds of one unit of each task's work
    # One frame's runs there, each with the number of threads that it might use. Empty if none used several.
    scaling: list[tuple[int, TaskRun]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ProbeRecord:
    """One direction of a link, as it was first probed. Its `power` names its ends."""

    rate_bps: float
    rtt_s: float
    restarts: bool
    power: LinkPowerRecord
    cap_bps: float | None
    interface: str | None


@dataclass(frozen=True, kw_only=True)
class ReplayRecord:
    period_s: float | None
    shaping: str
    hedge: bool
    tasks: dict[str, TaskRecord]
    costs: dict[str, CostsRecord]
    links: list[ProbeRecord]
    conditions: list[tuple[float, str, str, float | None, str | None]]  # time, server, state, rate and peer
    features: list[str] = field(default_factory=list)  # that the app uses


@dataclass(frozen=True, kw_only=True)
class YardstickRecord:
    """Simulated, per finished frame, and weighted by the objective."""

    energy_j: float
    above_idle_j: float | None  # unknown for a bound
    on_time_share: float
    route: str | None = None  # in words


@dataclass(frozen=True, kw_only=True)
class HindsightRecord:
    run: YardstickRecord  # the run itself, in the same terms
    fixed: YardstickRecord
    per_frame: YardstickRecord | None  # None under dataflow or a quality floor, for which no bound is known
    every_placement: bool  # False where there were too many to try
