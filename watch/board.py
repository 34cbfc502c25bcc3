"""All that has been heard of a testbed. It is given each notice with its time. No I/O."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from ecomobifog.agent.protocol.wire import Message
from ecomobifog.common.typed import Plain, ShapeError, structure
from ecomobifog.results.schema.news import MAX_PREVIEW_BYTES, News, TrialNews
from ecomobifog.results.schema.status import MobileStatus, ServerStatus
from ecomobifog.testbed.file import MAX_NODES
from ecomobifog.testbed.model import Testbed
from ecomobifog.watch.history import StreamHistory

KEPT_READINGS = 600
STALE_S = 6.0

# A quiet mobile keeps its radios asleep, but a server has its clone.
NodeState = Literal["up", "quiet", "ended", "silent", "unreadable"]


class PowerPoint(NamedTuple):
    at_s: float
    watts: float | None  # None in a meter's gap


def _readings() -> deque[PowerPoint]:
    return deque(maxlen=KEPT_READINGS)


@dataclass
class Heard:
    """One node."""

    tier: str | None
    at_s: float | None = None
    fields: Plain | None = None  # its last notice whole, also one of a later release
    status: MobileStatus | ServerStatus | None = None  # None also if its last notice could not be read
    stream: StreamHistory | None = None
    metered: deque[PowerPoint] = field(default_factory=_readings)
    modelled: dict[str, deque[PowerPoint]] = field(default_factory=dict)  # of its stream, by node
    meter_source: str = "measured"


class Board:
    def __init__(self, testbed: Testbed, in_lab: bool = False) -> None:
        self.testbed, self.in_lab = testbed, in_lab
        self.nodes = {name: Heard(node.tier) for name, node in testbed.nodes.items()}
        self.trial: tuple[float, TrialNews] | None = None  # and when it was so
        self._trial_is_ours = False
        self._trial_sender: Heard | None = None

    def hear(self, sender: str, notice: Message, now_s: float) -> None:
        if sender not in self.nodes and len(self.nodes) >= 2 * MAX_NODES:
            return
        heard, fields = self.nodes.setdefault(sender, Heard(None)), notice.fields
        try:
            news = structure(fields["news"], News) if "news" in fields else None
        except ShapeError:
            news = None  # The rest of the notice may still hold.
        last = heard.stream.news if heard.stream else None
        if news and last and news.run == last.run and news.time_s < last.time_s:
            return  # It came by a slower broker, and would turn the counters back.
        heard.at_s, heard.fields, heard.status = now_s, fields, None
        try:
            if fields.get("tier") == "mobile":
                heard.status = structure(fields, MobileStatus)
            else:
                heard.status = structure(fields, ServerStatus)
        except ShapeError:
            return
        heard.tier, power = heard.status.tier, heard.status.power
        if power.watts is not None and power.source != heard.meter_source:
            heard.metered.clear()
            heard.meter_source = power.source
        if power.watts is not None or heard.metered:
            heard.metered.append(PowerPoint(now_s, power.watts))
        if isinstance(heard.status, MobileStatus):
            self._hear_stream(heard, heard.status, news, notice, now_s)

    def tell_trial(self, trial: TrialNews, now_s: float) -> None:
        """From the trial in this process, which knows better than its runs do."""
        self.trial, self._trial_is_ours = (now_s, trial), True

    @property
    def held(self) -> bool:
        """Whether a trial is measuring this very host, so that the page must wait."""
        return bool(self._trial_is_ours and self.trial and self.trial[1].measuring)

    def state(self, name: str, now_s: float) -> NodeState:
        heard = self.nodes[name]
        if heard.stream and heard.stream.news and heard.stream.news.ended:
            state: NodeState = "ended"
        elif self.is_fresh(name, now_s):
            return "up" if heard.status else "unreadable"
        else:
            state = "silent"
        for other, each in self.nodes.items():
            if self.is_fresh(other, now_s) and isinstance(each.status, ServerStatus):
                # A notice from just before the run's end still lists its clone.
                later = state == "silent" or (each.at_s or 0) > (heard.at_s or 0) + STALE_S
                if later and name in each.status.clones:
                    return "quiet"
        return state

    def is_fresh(self, name: str, now_s: float) -> bool:
        return (at_s := self.nodes[name].at_s) is not None and now_s < at_s + STALE_S

    def _hear_stream(
        self, heard: Heard, status: MobileStatus, news: News | None, notice: Message, now_s: float
    ) -> None:
        blob = bytes(notice.blobs[0]) if notice.blobs else b""
        jpeg = blob if blob.startswith(b"\xff\xd8\xff") and len(blob) <= MAX_PREVIEW_BYTES else None
        heard.stream = stream = heard.stream or StreamHistory()
        frames_before = stream.frames[-1] if stream.frames else None
        stream.add(status, news, jpeg, now_s)
        # The model charges energy as frames end, so with no new frame there is no new figure.
        if stream.frames and stream.frames[-1] is not frames_before:
            for node in stream.modelled_w.keys() & self.nodes.keys():
                point = PowerPoint(stream.frames[-1].at_s, stream.modelled_w[node])
                heard.modelled.setdefault(node, _readings()).append(point)
        if news and news.context and not self._trial_is_ours:
            self._hear_trial(heard, news, news.context.trial, now_s)

    def _hear_trial(self, heard: Heard, news: News, trial: TrialNews | None, now_s: float) -> None:
        """A run knows how its trial stood when it began."""
        if trial:
            trial = replace(trial, doing=f"{trial.doing} (ended)") if news.ended else trial
            self.trial, self._trial_sender = (now_s - news.time_s, trial), heard
        elif heard is self._trial_sender:
            self.trial = None
