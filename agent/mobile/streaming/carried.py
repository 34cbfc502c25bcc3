"""What the mobile holds of a frame in flight, and how it times one that has finished."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.notices import Arrival, Birth, Ticket
from ecomobifog.policy.interface import Route
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import TaskRun, Transfer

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
    queue_s: float = 0.0  # how long it should wait behind earlier frames, which is no sign of a fault
    state: FrameState = "waiting"
    attempts: list["FrameAttempt"] = field(default_factory=list)  # those that run, or the one that won
    route: Route | None = None  # as the policy gave it, for the next attempt or the one that runs
    second_s: float = math.inf  # when it is to start on its second route too
    check_s: float = math.inf  # when to see whether its servers are silent
    asked_s: float | None = None  # when they were pinged for that
    born: Mapping[str, Birth] = field(default_factory=dict)
    losses: dict[e.LossCause, int] = field(default_factory=dict)
    suspect: e.SettingFailed | None = None  # which holds if the frame now succeeds at the best setting

    def become(self, state: FrameState) -> None:
        if state not in LIFE[self.state]:
            raise RuntimeError(f"frame {self.frame.number} cannot go from {self.state} to {state}")
        self.state = state


@dataclass(eq=False)
class FrameAttempt:
    carried: CarriedFrame
    plan: AppliedPlan
    ticket: Ticket
    second: bool
    released: bool
    start_s: float
    due_s: float  # after which its servers are asked whether they are there


def on_our_clock(
    view: View, plan: AppliedPlan, runs: Sequence[TaskRun], arrivals: Sequence[Arrival]
) -> tuple[list[TaskRun], list[Transfer]]:
    """Peers measured these, so what does not fit the plan is left out."""
    offset_s = {node: m.clock.offset_s if (m := view.membership.get(node)) else 0.0 for node in plan.nodes}
    placement, transfers = plan.placement, []
    ours = [
        TaskRun(run.node, run.task, run.start_s - offset_s[run.node], *run[3:])
        for run in runs
        if placement.get(run.task) == run.node and run.speed_hz > 0 and run.share > 0
    ]
    for sender, receiver, outputs, size_bytes, sent_s, received_s, previous_s in arrivals:
        if sender in offset_s and receiver in offset_s:
            link = view.profile.links.get((sender, receiver))
            free_s = previous_s - offset_s[receiver] - (link.delay_s if link else 0)
            sent_s = max(sent_s - offset_s[sender], free_s)
            received_s -= offset_s[receiver]
            transfers.append(
                Transfer(sender, receiver, outputs, size_bytes, min(sent_s, received_s), received_s)
            )
    return ours, transfers


class Judge:
    """The deadline bounds a frame's time, or under PTS the interval since the result before it.

    Under dataflow that time runs from the frame's arrival until it is handed on.
    """

    def __init__(self, options: RunOptions, refill_frame: int = 0) -> None:
        self._refill_frame: float = refill_frame
        self._pipelined, self._deadline_s = options.pipelined, options.stream.deadline_s
        self._dataflow = options.dataflow
        self._last_result_s: float | None = None

    def judge(self, outcome: Outcome, starved_s: float, now_s: float) -> None:
        """Fills in the outcome."""
        if self._dataflow:
            outcome.start_s = outcome.arrived_s = outcome.arrived_s or outcome.start_s
            outcome.end_s = now_s
        outcome.judged_s = outcome.span_s = outcome.time_s or 0
        if outcome.frame >= self._refill_frame:  # An empty pipeline's first result has no interval.
            self._refill_frame, self._last_result_s = math.inf, None
        last_s, self._last_result_s = self._last_result_s, now_s
        if last_s and (self._pipelined or self._dataflow):
            outcome.span_s = now_s - last_s
        if self._pipelined:
            # A result is not late for the time that the pipeline waited on its source or its sinks.
            # With no such wait, results could still come no faster than the busiest stage gives them.
            least_s = min(max(outcome.loads_s, default=0), outcome.span_s)
            outcome.judged_s = max(outcome.span_s - starved_s, least_s) if last_s else None
        outcome.late = (outcome.judged_s or 0) > self._deadline_s
