"""The `status` notice that each running node publishes."""

from dataclasses import dataclass, field
from typing import Literal

from ecomobifog.common.typed import OMIT_DEFAULT
from ecomobifog.results.schema.plans import LinkRecord, PlanRecord
from ecomobifog.results.schema.summary import AgreementRecord, FrameCounts, PartRecord

# Names the socket of a live page on this host, to which a node also sends its status.
PAGE_VARIABLE = "ECOMOBIFOG_PAGE"


@dataclass(frozen=True, kw_only=True)
class PowerStatus:
    """The meter's latest reading, and its total since the agent started."""

    watts: float | None
    measured: bool
    energy_j: float | None = None
    metered_s: float | None = None  # the time that the total covers, which leaves out the meter's gaps

    @property
    def source(self) -> str:
        return "measured" if self.measured else "simulated"


@dataclass(frozen=True, kw_only=True)
class ServerStatus:
    """No key is renamed, so `dataclasses.asdict` gives the notice, and an idle agent needs no cattrs."""

    tier: str
    actuator: str
    clones: dict[str, float]  # each mobile's speed in Hz
    max_clones: int
    power: PowerStatus
    dropped: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class MobileStatus(FrameCounts):
    tier: Literal["mobile"] = "mobile"
    app: str
    deadline_s: float
    frames_per_s: float
    time_s: float | None  # of the last finished frame, as is the next
    energy_modelled_j: float | None
    energy_parts: list[PartRecord]
    power: PowerStatus
    plan: PlanRecord | None
    servers: dict[str, str]  # each one's state
    links: list[LinkRecord]
    wifi_dbm: dict[str, float]
    # Both are left out for an app with no knobs, since every byte rides on the mobile's radio.
    quality: float | None = field(default=None, metadata=OMIT_DEFAULT)  # the floor
    agreement: AgreementRecord | None = field(default=None, metadata=OMIT_DEFAULT)
