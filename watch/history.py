"""One mobile's stream over time, put together from its notices. Times are on the watcher's clock. No I/O."""

from collections import deque
from typing import NamedTuple

from ecomobifog.results.schema.news import News, NewsEvent, PreviewNews, RunContext
from ecomobifog.results.schema.status import MobileStatus

KEPT_FRAMES, KEPT_EVENTS = 2400, 60
# Modelled power and the frame rate are means over at least this long, since frames come in steps.
MEAN_S = 3.0
# The totals move only as frames end, so their means say nothing of a stream that has stalled.
STALLED_PERIODS = 3


class FramePoint(NamedTuple):
    at_s: float
    time_s: float
    deadline_s: float


class _Totals(NamedTuple):
    window_s: float
    energy_j: dict[str, float]
    frames_done: int


class StreamHistory:
    """Frames and events outlive a run, so that a trial's runs follow each other on one axis."""

    def __init__(self) -> None:
        self.frames: deque[FramePoint] = deque(maxlen=KEPT_FRAMES)
        self.events: deque[tuple[float, NewsEvent]] = deque(maxlen=KEPT_EVENTS)
        self._begin(None)

    def _begin(self, run: str | None) -> None:
        self.news: News | None = None  # None for a mobile of an earlier release
        self.context: RunContext | None = None
        self.preview: tuple[PreviewNews, bytes | None] | None = None
        self.modelled_w: dict[str, float] = {}  # the stream's share of each node's power
        self.frames_per_s: float | None = None
        self._run, self._last_frame, self._last_plan, self._frames_done = run, -1, 0, 0
        self._seen: deque[int] = deque(maxlen=KEPT_EVENTS)  # the numbers of this run's events
        self._totals: deque[_Totals] = deque(maxlen=16)

    def add(self, status: MobileStatus, news: News | None, jpeg: bytes | None, now_s: float) -> None:
        run = news.run if news else None
        if run != self._run or (news is None and status.frames_done < self._frames_done):
            self._begin(run)
        if news is None:
            self._add_without_news(status, now_s)
        else:
            self._add_news(status, news, jpeg, now_s)
        self._frames_done = status.frames_done

    def _add_news(self, status: MobileStatus, news: News, jpeg: bytes | None, now_s: float) -> None:
        self.news, began_s = news, now_s - news.time_s
        for frame, end_s, time_s in news.frames:
            if frame > self._last_frame:
                self._last_frame = frame
                self.frames.append(FramePoint(began_s + end_s, time_s, status.deadline_s))
        if news.context:
            self.context = news.context
            for event in news.context.events:
                if event.number not in self._seen:
                    self._seen.append(event.number)
                    self.events.append((began_s + event.time_s, event))
        if news.preview:
            self.preview = news.preview, jpeg
        self._follow_totals(_Totals(news.window_s, news.energy_modelled_j, status.frames_done))
        if self.frames_per_s and self.frames:
            silent_s = now_s - self.frames[-1].at_s
            if silent_s > max(MEAN_S, STALLED_PERIODS / self.frames_per_s):
                self.frames_per_s, self.modelled_w = 0.0, {}

    def _follow_totals(self, now: _Totals) -> None:
        totals = self._totals
        if totals and now.window_s < totals[-1].window_s:  # The warm-up has ended, and the window moved.
            totals.clear()
        if not totals or now.window_s > totals[-1].window_s:
            totals.append(now)
        then = next((old for old in reversed(totals) if now.window_s - old.window_s >= MEAN_S), totals[0])
        if (span_s := now.window_s - then.window_s) > 1e-3:
            self.frames_per_s = max(now.frames_done - then.frames_done, 0) / span_s
            self.modelled_w = {
                node: max(joules - then.energy_j.get(node, 0), 0) / span_s
                for node, joules in now.energy_j.items()
            }

    def _add_without_news(self, status: MobileStatus, now_s: float) -> None:
        """An earlier release tells only its last frame, its plan, and its mean energy per frame."""
        if status.frames_done > self._frames_done and status.time_s is not None:
            self.frames.append(FramePoint(now_s, status.time_s, status.deadline_s))
        if (plan := status.plan) and plan.number != self._last_plan:
            self._last_plan, nodes = plan.number, list(plan.placement.values())
            tasks = {node: nodes.count(node) for node in dict.fromkeys(nodes)}
            event = NewsEvent(
                number=plan.number, time_s=0, kind="plan", text=plan.cause, plan=plan.number, tasks=tasks
            )
            self.events.append((now_s, event))
        self.frames_per_s, self.modelled_w = status.frames_per_s, {}
        for part in status.energy_parts if status.frames_per_s else ():
            watts = part.energy_modelled_j * status.frames_per_s
            self.modelled_w[part.node] = self.modelled_w.get(part.node, 0) + watts
