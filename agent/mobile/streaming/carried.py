"""What the mobile holds of a frame in flight, and of each of its tries."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.protocol.notices import Birth, Ticket
from ecomobifog.policy.interface import Route
from ecomobifog.results.outcome import Outcome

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
    frame: e.SourceFrame
    outcome: Outcome
    waiting_since_s: float
    starved_s: float  # how long the stream waited for this frame
    queue_s: float = 0.0  # how long it should wait behind earlier frames, which is no sign of trouble
    state: FrameState = "waiting"
    tries: list["FrameTry"] = field(default_factory=list)  # those that run, or the one that finished it
    route: Route | None = None  # as the policy gave it, for the next try or the one that runs
    second_s: float = math.inf  # when it is to start on its second route too
    check_s: float = math.inf  # when to see whether its servers are silent
    asked_s: float | None = None  # when they were pinged for that
    born: Mapping[str, Birth] = field(default_factory=dict)
    troubles: dict[e.Trouble, int] = field(default_factory=dict)
    suspect: e.SettingFailed | None = None  # which holds if the frame now succeeds at the best setting

    def become(self, state: FrameState) -> None:
        if state not in LIFE[self.state]:
            raise RuntimeError(f"frame {self.frame.number} cannot go from {self.state} to {state}")
        self.state = state


@dataclass(eq=False)
class FrameTry:
    carried: CarriedFrame
    plan: AppliedPlan
    ticket: Ticket
    second: bool
    released: bool
    start_s: float
    due_s: float  # after which its servers are asked whether they are there
