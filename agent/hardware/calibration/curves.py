"""What a calibration finds, and the form that it takes in a profile."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ecomobifog.common.typed import Plain
from ecomobifog.testbed.power import CoresPower, HeldPower, StepPower

Direction = Literal["tx", "rx"]
# A load that got less of its CPU time than this was kept from its cores.
LEAST_SHARE_HELD = 0.9


class CpuPoint(NamedTuple):
    """At speed 0 the node is idle under its governor. With no cores, it is idle at that speed."""

    speed_hz: float
    watts: float
    # The part of a core that the load got, over the part that it should have got.
    share_held: float = 1.0
    # The load's rounds per second of CPU time.
    work_per_s: float = 0.0
    cores: int = 1


class CpuTable(NamedTuple):
    idle_w: float
    steps: list[StepPower]
    # Of a step's mean power, as a fraction. None where the steps were measured only once.
    standard_error: float | None

    def to_plain(self) -> Plain:
        return self._asdict() | {"steps": [step._asdict() for step in self.steps]}


class MeasuredStates(NamedTuple):
    """Under RadioPower's field names. None is what could not be measured."""

    base_w: float
    tail_s: float | None = None
    wake_s: float | None = None
    wake_w: float | None = None

    def to_plain(self) -> Plain:
        return {key: value for key, value in self._asdict().items() if value is not None}


class RadioPoint(NamedTuple):
    way: Direction
    rate_bps: float
    watts: float


@dataclass(frozen=True)
class CpuCurve:
    """power = idle_w + busy_w·(f/top_hz)^exponent. The errors are fractions of the measured power."""

    idle_w: float
    busy_w: float
    exponent: float | None  # None where a straight line was fitted
    top_hz: float
    rms_error: float
    worst_error: float
    points: list[CpuPoint]
    table: CpuTable | None = None  # None under a quota
    cores_w: tuple[CoresPower, ...] = ()
    held_w: tuple[HeldPower, ...] = ()

    @property
    def k(self) -> float:
        return float(self.busy_w / self.top_hz ** (self.exponent or 1.0))

    def to_plain(self) -> Plain:
        exponent = {} if self.exponent is None else {"exponent": self.exponent}
        return {
            "fitted": {"idle_w": self.idle_w, "busy_w": self.busy_w, **exponent},
            "top_hz": self.top_hz,
            "k": self.k,
            "rms_error": self.rms_error,
            "worst_error": self.worst_error,
            "points": [
                {"speed_hz": point.speed_hz, "watts": point.watts, "work_per_s": point.work_per_s}
                for point in self.points
                if point.cores == 1
            ],
            **({"table": self.table.to_plain()} if self.table else {}),
            "cores_w": [row._asdict() for row in self.cores_w],
            "held_w": [row._asdict() for row in self.held_w],
            "other_points": [
                {"speed_hz": point.speed_hz, "watts": point.watts, "cores": point.cores}
                for point in self.points
                if point.cores != 1
            ],
        }


@dataclass(frozen=True)
class RadioCurve:
    """power = host_idle_w + idle_w + busy_w·(rate/at_rate_bps)^exponent, in each direction.

    Here idle_w is the radio's base power, under the name that release 3aeca13 reads.
    """

    idle_w: float
    at_rate_bps: float
    busy_w: dict[Direction, float]
    exponent: dict[Direction, float]
    rms_error: float
    worst_error: float
    host_idle_w: float
    points: list[RadioPoint]

    def chi(self, way: Direction) -> float:
        return float(self.busy_w[way] / self.at_rate_bps ** self.exponent[way])

    def to_plain(self) -> Plain:
        fitted = {"idle_w": self.idle_w, "at_rate_bps": self.at_rate_bps}
        for way, busy_w in self.busy_w.items():
            fitted |= {f"{way}_w": busy_w, f"{way}_exponent": self.exponent[way]}
        return {
            "fitted": fitted,
            **{f"{way}_chi": self.chi(way) for way in self.busy_w},
            "rms_error": self.rms_error,
            "worst_error": self.worst_error,
            "host_idle_w": self.host_idle_w,
            "points": [point._asdict() for point in self.points],
        }
