"""What the mobile holds of a frame in flight, and of each of its tries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.protocol.notices import Birth, Ticket
from ecomobifog.results.outcome import Outcome
from ecomobifog.testbed.model import Hop

FrameState = Literal["waiting", "running", "done", "failed"]

# A frame waits for a plan, and runs under it. Anything that is not listed is a fault of ours.
LIFE: dict[FrameState, tuple[FrameState, ...]] = {
    "waiting": ("running", "failed"),
    "running": ("done", "waiting", "failed"),
    "done": (),
    "failed": (),
}


@dataclass(eq=False)
class CarriedFrame:
    frame: e.Frame
    outcome: Outcome
    starved_s: float  # how long the stream waited for this frame
    state: FrameState = "waiting"
    tries: list["FrameTry"] = field(default_factory=list)  # those that run, or the one that finished it
    hedge_s: float | None = None  # when it is to start on the backup too
    asked_s: float | None = None  # when its servers were pinged, to see whether they are silent
    born: Mapping[str, Birth] = field(default_factory=dict)
    troubles: dict[e.Trouble, int] = field(default_factory=dict)
    resends: dict[Hop, int] = field(default_factory=dict)

    def become(self, state: FrameState) -> None:
        if state not in LIFE[self.state]:
            raise RuntimeError(f"frame {self.frame.number} cannot go from {self.state} to {state}")
        self.state = state


@dataclass(eq=False)
class FrameTry:
    carried: CarriedFrame
    plan: AppliedPlan
    ticket: Ticket
    on_backup: bool
    released: bool
    start_s: float
    due_s: float  # after which its servers are asked whether they are there
