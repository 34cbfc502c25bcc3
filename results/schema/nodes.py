"""A node: its host, its CPU, its meter, and what it offered a run."""

from dataclasses import dataclass, field
from typing import Literal

from ecomobifog.common.typed import OMIT_DEFAULT
from ecomobifog.testbed.power import NodePower

MeterSource = Literal["measured", "simulated", "modelled"]
BENCH_LOG = "bench log"


@dataclass(frozen=True, kw_only=True)
class HostRecord:
    hostname: str
    system: str
    python: str
    ecomobifog: str
    unix_minus_monotonic_s: float


@dataclass(frozen=True, kw_only=True)
class CpuRecord:
    current_hz: float | None
    highest_hz: float | None
    throttled: bool | None


@dataclass(frozen=True, kw_only=True)
class MeterRecord:
    name: str
    covers: str
    resolution_s: float
    measured: bool

    @property
    def source(self) -> MeterSource:
        return "measured" if self.measured else "modelled" if self.name == BENCH_LOG else "simulated"

    @property
    def scope(self) -> str:
        """Another tool's model is kept apart from our own model of the host."""
        return "log" if self.source == "modelled" else "host"


@dataclass(frozen=True, kw_only=True)
class NodeHardware:
    """What a node reports with its meter samples. All are None until it has reported."""

    host: HostRecord | None = None
    cpu: CpuRecord | None = None
    meter: MeterRecord | None = None


@dataclass(frozen=True, kw_only=True)
class MeteredEnergy:
    """Per finished frame. None if the samples have a gap."""

    energy_j: float | None
    energy_source: MeterSource


@dataclass(frozen=True, kw_only=True)
class OfferRecord:
    """The fields of an `Offer`. A server that never made one has only its tier."""

    tier: str | None
    actuator: str | None = field(default=None, metadata=OMIT_DEFAULT)
    emulated: bool | None = field(default=None, metadata=OMIT_DEFAULT)
    steps_hz: tuple[float, ...] | None = field(default=None, metadata=OMIT_DEFAULT)
    containers: int | None = field(default=None, metadata=OMIT_DEFAULT)
    power: NodePower | None = field(default=None, metadata=OMIT_DEFAULT)


@dataclass(frozen=True, kw_only=True)
class NodeRecord(NodeHardware, OfferRecord):
    flags: list[str]
    metered: MeteredEnergy | None
    clock_error_s: float | None
    trouble: str | None  # why the run could not use it
    cores: int = 1
