"""run.json, which `run --json` also prints. Times count from the run's start."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

from ecomobifog import __version__
from ecomobifog.common.typed import OMIT_DEFAULT
from ecomobifog.common.units import counted, format_quantity
from ecomobifog.results.schema.nodes import MeterRecord, NodeRecord
from ecomobifog.results.schema.plans import LinkPowerRecord, LinkRecord, PlanRecord
from ecomobifog.results.schema.replay import HindsightRecord, ReplayRecord

VERSION = 1  # of a run's whole folder
ACCOUNTING = 3
MODEL_COVERS = "idle power, CPU and radios; not a screen, a camera, other programs or the supply's losses"


@dataclass(frozen=True, kw_only=True)
class FrameCounts:
    frames_in: int
    frames_done: int
    frames_dropped: int
    frames_failed: int
    frames_late: int
    frames_retried: int

    @staticmethod
    def of(counts: Counter[str]) -> "FrameCounts":
        """From the number of frames with each status, and of those that were late or retried."""
        return FrameCounts(
            frames_in=counts["done"] + counts["dropped"] + counts["failed"],
            **{f"frames_{kind}": counts[kind] for kind in ("done", "dropped", "failed", "late", "retried")},
        )


@dataclass(frozen=True, kw_only=True)
class PartRecord:
    """The mean energy of one clone or link end, per finished frame."""

    node: str
    part: str
    energy_modelled_j: float


@dataclass(frozen=True, kw_only=True)
class StartRecord:
    """Dialling, profiling and probes before the first frame, above idle. Totals, not means per frame."""

    energy_modelled_j: float
    energy_parts: list[PartRecord]


@dataclass(frozen=True, kw_only=True)
class RadioUseRecord:
    """One of the mobile's radios over the energy window, and the figures that it was charged by."""

    part: str
    servers: list[str]
    awake_s: float
    wake_ups: int
    sent_bytes: int
    received_bytes: int
    base_w: float
    tail_s: float
    wake_j: float


@dataclass(frozen=True, kw_only=True)
class Totals(FrameCounts):
    predicted_time_s: float | None
    median_time_s: float | None
    p95_time_s: float | None
    median_latency_s: float | None
    energy_j: float | None
    energy_source: Literal["modelled", "simulated"] = "modelled"
    energy_parts: list[PartRecord]


@dataclass(frozen=True, kw_only=True)
class GraphRecord:
    """Tasks and sinks, each with its inputs."""

    source: str
    tasks: dict[str, list[str]]
    sinks: dict[str, list[str]]
    knobs: dict[str, list[Any]] = field(default_factory=dict)  # each one's values, best first
    judged: str | None = None  # the task whose result @app.quality takes
    latest_s: dict[str, float] = field(
        default_factory=dict
    )  # the second sources among `tasks`, to their limits

    def knob_values(self) -> dict[str, tuple[Any, ...]]:
        """As `Graph.knobs`. JSON has made a list of each tuple."""
        return {
            name: tuple(tuple(value) if isinstance(value, list) else value for value in values)
            for name, values in self.knobs.items()
        }


@dataclass(frozen=True, kw_only=True)
class AgreementRecord:
    """The finished frames' mean agreement with the best setting, estimated, and its 95 % interval.

    All three are None if frames ran at a setting that was never compared.
    """

    mean: float | None
    low: float | None
    high: float | None
    frames: int  # after the warm-up
    frames_at_best: int
    comparisons: int
    checks: int  # the agreements that were found at a setting after frames had run at it

    def describe(self) -> str:
        if self.frames and self.frames == self.frames_at_best:
            return "1, since every frame ran at it"
        if self.mean is None:
            why = "frames ran at a setting that was never compared" if self.frames else "no frame finished"
            return f"unknown, since {why}"
        return (
            f"about {self.mean:.3f} (95 % interval {self.low:.3f} to {self.high:.3f}); "
            f"{self.frames_at_best} of {counted(self.frames, 'frame')} ran at it, "
            f"and the rest had {counted(self.checks, 'check')}"
        )


@dataclass(frozen=True, kw_only=True)
class BatteryRecord:
    """The mobile's mean power over the energy window, and how long its battery's whole capacity lasts."""

    capacity_j: float
    power_w: float | None
    energy_source: str  # measured, modelled or simulated
    covers: str
    life_s: float | None

    def describe(self) -> str:
        if self.life_s is None:
            return "its life is unknown, since the mean power is"
        unit_s, unit = (86400, "days") if self.life_s > 3.6e5 else (3600, "h")
        return (
            f"{format_quantity(self.capacity_j / 3600, 'Wh')} lasts {self.life_s / unit_s:.3g} {unit} "
            f"at a mean of {format_quantity(self.power_w, 'W')} "
            f"({self.energy_source}, covering {self.covers})"
        )


def battery_life(capacity_j: float, power_w: float | None, source: str | MeterRecord) -> BatteryRecord:
    """`source` is the meter that gave the power, or else the label of the power models."""
    return BatteryRecord(
        capacity_j=capacity_j,
        power_w=power_w,
        energy_source=source if isinstance(source, str) else source.source,
        covers=MODEL_COVERS if isinstance(source, str) else source.covers,
        life_s=capacity_j / power_w if power_w else None,
    )


@dataclass(frozen=True, kw_only=True)
class AllOnMobile:
    energy_j: float | None
    energy_source: Literal["modelled", "simulated"] = "modelled"
    predicted_time_s: float | None
    meets_deadline: bool | None


@dataclass(frozen=True, kw_only=True)
class StateLoss:
    """An `@app.state` started afresh on this node, at this frame."""

    state: str
    frame: int
    node: str


@dataclass(frozen=True, kw_only=True)
class KindRecord:
    """The finished frames that called the same tasks."""

    kind: int
    skipped: list[str]  # the tasks that were not called
    heaviest_task: str | None
    work_s: float | None  # modelled: all of its tasks on the mobile, at its top speed
    frames_done: int
    frames_late: int
    on_time_share: float
    median_time_s: float | None

    def describe(self) -> str:
        work = f"{format_quantity(self.work_s, 's')} of work for the mobile" if self.work_s else ""
        heaviest = f"most in {self.heaviest_task}" if self.heaviest_task else ""
        skipped = f"skips {', '.join(self.skipped)}" if self.skipped else ""
        return ", ".join(filter(None, (work, heaviest, skipped)))


@dataclass(frozen=True, kw_only=True)
class OmissionRecord:
    """One kind of thing that the source skipped or could not read."""

    kind: str
    count: int
    example: str


@dataclass(frozen=True, kw_only=True)
class _Format:
    version: int = VERSION
    ecomobifog: str = __version__


@dataclass(frozen=True, kw_only=True)
class _LocalSetup(_Format):
    app: str
    app_version: str


@dataclass(frozen=True, kw_only=True)
class LocalSummary(Totals, _LocalSetup):
    """Of a run in one process, which has no plan and no energy."""

    knobs: dict[str, str] = field(default_factory=dict)  # each one's value throughout

    interrupted: bool
    passed_over: list[OmissionRecord] = field(default_factory=list)
    stalls: dict[str, int] = field(default_factory=dict)
    file_bytes: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class _RunSetup(_Format):
    testbed: str
    mobile: str
    app: str
    input: str | None
    deadline_s: float
    objective: str | dict[str, float]
    service: str
    scheduling: str
    strategy: str
    task_timeout_s: float
    app_version: str
    graph: GraphRecord
    seed: int
    live: bool
    placement_fixed: bool
    started_unix_s: float
    first_start_s: float | None
    last_end_s: float | None


@dataclass(frozen=True, kw_only=True)
class RunSummary(Totals, _RunSetup):
    placement: dict[str, str] | None
    plan: PlanRecord | None
    replans: int
    retunes: int
    margin: float
    all_on_mobile: AllOnMobile | None
    nodes: dict[str, NodeRecord]
    links: list[LinkRecord]
    link_power: list[LinkPowerRecord]
    wifi_dbm: dict[str, float]
    messages_dropped: dict[str, int]
    idle_start_s: float | None = field(default=None, metadata=OMIT_DEFAULT)
    idle_end_s: float | None = field(default=None, metadata=OMIT_DEFAULT)
    stream_start_s: float | None = field(default=None, metadata=OMIT_DEFAULT)
    interrupted: bool = False
    kinds: list[KindRecord] = field(default_factory=list)
    states_lost: list[StateLoss] = field(default_factory=list)
    load_timeout_s: float | None = None
    passed_over: list[OmissionRecord] = field(default_factory=list)
    # 1 charged finished tries alone. 2 charges all that happens in the energy window. 3 also
    # follows the cores in use and the held clock.
    accounting: int = 1
    warm_up_frames: int = 0
    frames_fallback: int | None = None
    start: StartRecord | None = None
    radios: list[RadioUseRecord] = field(default_factory=list)
    frames_hedged: int | None = None
    wifi_power_save: dict[str, bool] = field(default_factory=dict)
    on_time: float | None = None  # the promise
    policy_errors: dict[str, int] = field(default_factory=dict)  # each with how often it came
    replay: ReplayRecord | None = None
    hindsight: HindsightRecord | None = field(default=None, metadata=OMIT_DEFAULT)
    stalls: dict[str, int] = field(default_factory=dict)  # how often each of the STALLS began
    file_bytes: dict[str, int] = field(
        default_factory=dict
    )  # by which a reader knows that the files are whole
    cut_off: bool = field(default=False, metadata=OMIT_DEFAULT)  # true in a checkpoint
    quality: float | None = None  # the floor
    knobs: dict[str, str] = field(default_factory=dict)  # those that the user fixed
    agreement: AgreementRecord | None = None  # of an app with knobs
    ruled_out: dict[str, str] = field(default_factory=dict)  # the settings at which a task failed, and how
    # The nodes whose "waiting" or further "cores" had no figure of their own.
    power_gaps: dict[str, list[str]] = field(default_factory=dict)
    battery: BatteryRecord | None = None  # if the mobile declares one

    @property
    def time_name(self) -> str:
        """Of what the deadline bounds."""
        return {"pts": "Interval", "dataflow": "Latency"}.get(self.scheduling, "Frame time")

    @property
    def simulated(self) -> bool:
        return self.energy_source == "simulated"
