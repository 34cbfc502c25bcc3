"""A finished frame's times: its trace on the mobile's clock, and whether it was late."""

import math
from collections.abc import Sequence

from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.notices import Arrival
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import TaskRun, Transfer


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
