"""Gather a status notice's news from what the run keeps anyway, so that no frame pays for it."""

import json
import math
import os
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass

from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.metering import Metering
from ecomobifog.agent.mobile.summary import graph_record
from ecomobifog.agent.mobile.view import View
from ecomobifog.common.typed import structure
from ecomobifog.policy.loading import strategy_label
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.events import STALLS
from ecomobifog.results.schema.news import (
    TRIAL_VARIABLE,
    FrameTime,
    LinkUse,
    News,
    NewsEvent,
    NodeUse,
    PreviewNews,
    RunContext,
    TrialNews,
)

# A mobile cannot know that somebody has begun to watch, so it repeats its context this often.
REPEAT_S = 10.0
KEPT_EVENTS, REPEATED_EVENTS = 20, 4
LONGEST_TEXT = 300
PLANS = ("plan", "replan", "retune", "backup")
# Not a task's failures, whose text may quote a private value.
EVENTS = (
    "condition",
    "backhaul-condition",
    "server-lost",
    "server-open",
    "server-unusable",
    "state-lost",
    "throttled",
    *STALLS,
    "source-resumed",
    "second-source-resumed",
    "sink-resumed",
)


@dataclass
class Cursor:
    """What one audience has been sent so far."""

    frame: int = -1
    event: int = 0
    context_s: float = -math.inf


class NewsBuilder:
    def __init__(self, view: View, delivery: Delivery, metering: Metering, began_s: float) -> None:
        self._view, self._delivery, self._metering, self._began_s = view, delivery, metering, began_s
        self._events: deque[NewsEvent] = deque(maxlen=KEPT_EVENTS)
        self._count = self.last_stall = 0  # numbers of events
        self._limits_bps: dict[str, float] = {}
        text = os.environ.pop(TRIAL_VARIABLE, None)
        self.trial = structure(json.loads(text), TrialNews) if text else None

    def note(self, line: Log) -> None:
        facts, is_plan = line.facts, line.event in PLANS
        if not (is_plan or line.event in EVENTS):
            return
        if line.event == "condition":
            self._limits_bps.pop(facts["node"], None)
            if (rate_bps := facts["rate_bps"] if facts["state"] == "on" else 0) is not None:
                self._limits_bps[facts["node"]] = rate_bps
        text = "; ".join(filter(None, (facts["cause"], facts["note"]))) if is_plan else line.text
        self._count += 1
        if line.event in STALLS:
            self.last_stall = self._count
        self._events.append(
            NewsEvent(
                number=self._count,
                time_s=time.monotonic() - self._began_s,
                kind=line.event,
                text=text[:LONGEST_TEXT],
                plan=facts["plan"] if is_plan else None,
                tasks=Counter(facts["placement"].values()) if is_plan else {},
            )
        )

    def build(self, cursor: Cursor, preview: PreviewNews | None, ended: bool) -> News:
        """Moves `cursor` on."""
        tally, last, began_s = self._delivery.tally, self._delivery.accountant.last_done, self._began_s
        frames = [
            FrameTime(frame, end_s - began_s, time_s)
            for frame, end_s, time_s in tally.recent.copy()  # The sink's thread adds to it.
            if frame > cursor.frame and end_s is not None and time_s is not None
        ]
        cursor.frame = frames[-1].frame if frames else cursor.frame
        start_s, end_s = tally.window.bounds_s()
        return News(
            run=self._view.setup.run,
            time_s=time.monotonic() - began_s,
            frames=frames,
            frames_hedged=tally.counts["hedged"],
            nodes=list(self._nodes(last)) if last else [],
            links=_links(last) if last else [],
            energy_modelled_j=tally.energy_by_node_j(),
            window_s=end_s - start_s,
            context=self._context(cursor, ended),
            preview=preview,
            ended=ended,
        )

    def _context(self, cursor: Cursor, ended: bool) -> RunContext | None:
        since, now_s = cursor.event, time.monotonic()
        if ended or now_s >= cursor.context_s + REPEAT_S:
            since, cursor.context_s = min(since, self._count - REPEATED_EVENTS), now_s
        elif since == self._count:
            return None
        cursor.event = self._count
        return RunContext(
            graph=graph_record(self._view.graph),
            strategy=strategy_label(self._view.options.stream.strategy),
            events=[each for each in self._events if each.number > since],
            limits_bps=self._limits_bps,
            trial=self.trial,
        )

    def _nodes(self, last: Outcome) -> Iterator[NodeUse]:
        busy_s: dict[str, float] = defaultdict(float)
        cycles: dict[str, float] = defaultdict(float)
        for run in last.runs:
            busy_s[run.node] += run.busy_s
            cycles[run.node] += min(run.cpu_s / min(run.share or 1, 1), run.busy_s) * run.speed_hz
        for node, took_s in busy_s.items():
            speed_hz = cycles[node] / took_s if took_s > 0 else None
            setting = last.plan.speeds.get(node) if last.plan else None
            offer = last.plan.offers.get(node) if last.plan else None
            if not ((setting and setting.applied) or (offer and offer.emulated)):
                # Under the stock governor a run's speed is only assumed.
                cpu = self._metering.hardware(node).cpu
                speed_hz = cpu.current_hz if cpu else None
            yield NodeUse(node, took_s, speed_hz)


def _links(last: Outcome) -> list[LinkUse]:
    uses: dict[tuple[str, str], LinkUse] = {}
    for transfer in last.transfers:
        hop = transfer.sender, transfer.receiver
        _, _, size_bytes, took_s = uses.get(hop, LinkUse(*hop, 0, 0.0))
        took_s += transfer.received_s - transfer.sent_s
        uses[hop] = LinkUse(*hop, size_bytes + transfer.size_bytes, took_s)
    return list(uses.values())
