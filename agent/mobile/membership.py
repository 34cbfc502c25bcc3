"""Which servers are there: find them, open a clone on each, and notice when one is lost.

Any packet keeps a radio awake for its tail, so a server is pinged only for a reason: an answer is overdue,
it is away and may be back, or its clock is to be read while the radio is awake anyway. A server of the first
release needs a ping at every beat.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.protocol.clock import PeerClock
from ecomobifog.agent.protocol.features import DATAFLOW, QUIET, shortfall
from ecomobifog.agent.protocol.liveness import BEAT_S, LOST_BEATS, Silence, back_off_s, longest_wait_s
from ecomobifog.common.errors import MAX_NAME_LENGTH
from ecomobifog.testbed.model import Broker
from ecomobifog.testbed.offer import Offer

MOST_SERVERS = 32
# Each attempt at an app that does not load costs the server a process, so those come rarely.
ASK_BUSY_AGAIN_S, ASK_AGAIN_S = 3.0, 30.0
GREET_EVERY_S = 2.0
READ_CLOCK_S = 60.0

ServerState = Literal["away", "reached", "opening", "refusing", "open"]

# A server's life, as the mobile sees it. News can cross on the network, so what is not listed is ignored.
LIFE: dict[ServerState, dict[str, ServerState]] = {
    "away": {"heard": "reached"},
    "reached": {"asked": "opening", "lost": "away"},
    "opening": {"opened": "open", "refused": "refusing", "lost": "away"},
    "refusing": {"asked": "opening", "lost": "away"},
    "open": {"lost": "away"},
}


@dataclass
class Member:
    name: str
    tier: str
    broker: Broker
    state: ServerState = "away"
    offer: Offer | None = None
    silence: Silence = field(default_factory=Silence)
    clock: PeerClock = field(default_factory=PeerClock)
    hears: frozenset[str] = frozenset()
    dropped: dict[str, int] = field(default_factory=dict)
    connection_problem: str | None = None
    problem: str | None = None
    ask_again_s: float = 0.0
    opened_s: float = 0.0
    questioned: bool = False  # it has been pinged, and no pong has come since
    failing_since_s: float | None = None
    ping_again_s: float = 0.0
    greet_again_s: float = 0.0
    features: frozenset[str] = frozenset()

    @property
    def quiet(self) -> bool:
        return QUIET in self.features

    def take(self, news: str) -> bool:
        before, self.state = self.state, LIFE[self.state].get(news, self.state)
        return self.state != before

    @property
    def settled(self) -> bool:
        """Whether a first plan has no reason to wait for it."""
        absent = bool(self.connection_problem) or self.silence.beats >= LOST_BEATS
        return absent if self.state == "away" else self.state != "opening"


class Membership:
    def __init__(self, setup: RunSetup) -> None:
        self._setup = setup
        self._ignored: set[str] = set()
        self._members = {
            node.name: Member(node.name, node.tier, node.broker)
            for node in setup.testbed.dialled_by(setup.node)
            if node.broker
        }

    def handlers(self) -> Handlers:
        return {
            e.Tick: self._on_tick,
            e.ServerAnnounced: self._on_announced,
            e.Dialled: self._on_dialled,
            e.ConnectionChanged: self._on_connection,
            e.PingWanted: lambda event, now_s: self._ping(event.servers),
            e.MessageLost: lambda lost, now_s: self._ping([lost.server]),  # It may have started afresh.
            e.AnswerOverdue: self._on_overdue,
            e.RouteInstalled: lambda event, now_s: self._read_clocks(event.speeds, now_s),
            e.FrameDone: lambda done, now_s: self._read_clocks(
                (t.sender for t in done.outcome.transfers), now_s
            ),
            e.PongReceived: self._on_pong,
            e.CloneOpened: self._on_opened,
            e.CloneRefused: self._on_refused,
            e.ServerFailed: lambda event, now_s: self._lose(event.server, event.why),
        }

    def __iter__(self) -> Iterator[Member]:
        return iter(list(self._members.values()))

    def get(self, name: str) -> Member | None:
        return self._members.get(name)

    def offers(self) -> dict[str, Offer]:
        return {name: m.offer for name, m in self._members.items() if m.state == "open" and m.offer}

    def linked(self, one: str, other: str) -> bool:
        return other in self._members[one].hears and one in self._members[other].hears

    def _on_tick(self, tick: e.Tick, now_s: float) -> Outputs:
        to_ping = []
        for member in (self._members[name] for name in tick.heard if name in self._members):
            beats = member.silence.tick(tick.heard[member.name])
            if member.state == "away":
                yield from self._look_for(member, now_s)
            elif member.quiet and not (member.questioned or member.name in tick.awaited):
                member.silence.beats = 0  # Silence means nothing where no answer is due.
                if member.state == "refusing" and now_s >= member.ask_again_s:
                    to_ping.append(member.name)
            elif beats >= LOST_BEATS:
                yield from self._lose(member.name, f"it has been silent for {beats * BEAT_S:.1f} s")
                yield do.Redial(member.name)
            elif beats or not member.quiet:
                to_ping.append(member.name)
        yield from self._ping(to_ping)

    def _look_for(self, member: Member, now_s: float) -> Outputs:
        if member.settled:
            unanswered = f"no agent for it answers on {member.broker}"
            yield from self._complain(member, member.connection_problem or unanswered)
        if now_s >= member.ping_again_s:
            member.ping_again_s = now_s + self._back_off_s(member, now_s, 0)
            if member.settled and now_s >= member.greet_again_s:
                member.greet_again_s = now_s + GREET_EVERY_S
                yield do.Greet(member.name)
            yield from self._ping([member.name])

    def _back_off_s(self, member: Member, now_s: float, least_s: float) -> float:
        member.failing_since_s = member.failing_since_s or now_s
        tail_s = self._setup.radio_power(member.name, member.tier).tail_s
        keepalive_s = self._setup.testbed.link(self._setup.node.name, member.name).keepalive_s
        return back_off_s(now_s - member.failing_since_s, least_s, longest_wait_s(tail_s, keepalive_s))

    def _on_overdue(self, overdue: e.AnswerOverdue, now_s: float) -> Outputs:
        members = (self._members[name] for name in overdue.servers if name in self._members)
        yield from self._ping(member.name for member in members if member.quiet and not member.questioned)

    def _read_clocks(self, in_use: Iterable[str], now_s: float) -> Outputs | None:
        members = (self._members[name] for name in set(in_use) if name in self._members)
        due = [m.name for m in members if now_s > m.clock.observed_s + READ_CLOCK_S and not m.questioned]
        return self._ping(sorted(due)) if due else None

    def _on_announced(self, announced: e.ServerAnnounced, now_s: float) -> Outputs:
        """A server that the testbed file does not list. The file's security settings bind it too."""
        name, testbed = announced.server, self._setup.testbed
        if (member := self._members.get(name)) and member.state == "away":
            yield from self._ping([name])
        known = name in self._members or name in testbed.nodes or name in self._ignored
        if known or testbed.discovery == "off" or len(self._members) + len(self._ignored) >= MOST_SERVERS:
            return
        try:
            if announced.tier not in ("fog", "cloud") or not (
                0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()
            ):
                raise ValueError("its name or tier is not valid")
            broker = Broker.parse(announced.url)
        except ValueError as error:
            yield e.Dialled(announced, str(error))
        else:
            yield do.Dial(announced, broker)

    def _on_dialled(self, dialled: e.Dialled, now_s: float) -> Outputs:
        name, url = dialled.announced.server, dialled.announced.url
        if dialled.refusal:
            self._ignored.add(name)
            text = f"ignored the announced server {name[:100]!r}: {dialled.refusal}"
            yield do.Log("server-ignored", text, warning=True)
        else:
            self._members[name] = Member(name, dialled.announced.tier, Broker.parse(url))
            yield do.Log("server-found", f"found {name} at {url}", {"node": name})

    def _on_connection(self, changed: e.ConnectionChanged, now_s: float) -> Outputs:
        self._members[changed.server].connection_problem = changed.problem
        yield from (
            self._lose(changed.server, changed.problem) if changed.problem else self._ping([changed.server])
        )

    def _on_pong(self, received: e.PongReceived, now_s: float) -> Outputs:
        name, pong = received.server, received.pong
        if (member := self._members.get(name)) is None or pong.sent_s > now_s:
            return
        member.clock.observe(pong.sent_s, pong.now_s, now_s)
        member.questioned = False
        member.dropped, member.features = pong.dropped, frozenset(pong.features)
        if member.state == "open" and pong.sent_s > member.opened_s and not pong.open:
            yield from self._lose(name, "it no longer has our clone")
        unheard, member.hears = member.hears.difference(pong.hears), frozenset(pong.hears)
        for peer in sorted(unheard):
            if peer in self.offers():
                yield e.BackhaulLost((name, peer), f"{name} no longer hears {peer}")
        member.take("heard")
        if (
            now_s >= member.ask_again_s
            and member.state != "open"
            and self._setup.may_use(name, member.tier)
            and member.take("asked")
        ):
            lacks = shortfall(name, member.features, self._setup.graph.features)
            if self._setup.options.dataflow and DATAFLOW not in member.features:
                fix = "upgrade it, or use --scheduling pts"
                lacks = lacks or f"{name} runs an older release, which has no dataflow; {fix}"
            yield e.CloneRefused(name, lacks, busy=False) if lacks else do.OpenClone(name)

    def _on_opened(self, opened: e.CloneOpened, now_s: float) -> Outputs:
        name, offer, member = opened.server, opened.offer, self._members[opened.server]
        if not offer.steps_hz or min(*offer.steps_hz, offer.power.top_hz, offer.containers) <= 0:
            yield e.CloneRefused(name, "it offers no usable speed", busy=False)
        elif offer.tier != member.tier:
            why = f"it is no {member.tier} in its own testbed file; put the same file on every host"
            yield e.CloneRefused(name, why, busy=False)
        elif member.take("opened"):
            member.offer = replace(offer, steps_hz=tuple(sorted(offer.steps_hz)))
            member.problem, member.opened_s = None, now_s
            yield do.Log("server-open", f"{name} has opened a clone", {"node": name})
            member.failing_since_s, member.ping_again_s = None, 0.0
            yield from self._ping(self.offers())  # Each must know its peers.
            yield e.ServerJoined(name)

    def _on_refused(self, refused: e.CloneRefused, now_s: float) -> Outputs:
        member = self._members[refused.server]
        member.ask_again_s = now_s + self._back_off_s(
            member, now_s, ASK_BUSY_AGAIN_S if refused.busy else ASK_AGAIN_S
        )
        member.take("refused")
        yield from self._complain(member, f"it refused: {refused.why}")

    def _ping(self, servers: Iterable[str]) -> Outputs:
        if names := [name for name in servers if name in self._members]:
            for name in names:
                self._members[name].questioned = True
            yield do.SendPings(names, list(self.offers()))

    def _lose(self, name: str, why: str) -> Outputs:
        member = self._members[name]
        was_open, cause = member.state == "open", f"{name} was lost: {why}"
        if member.take("lost"):
            member.hears, member.problem = frozenset(), why
            yield do.AbandonRequests(name, cause)
            yield do.Log("server-lost", f"lost {name}: {why}", {"node": name}, warning=True)
            if was_open:
                yield e.ServerLost(name, cause)

    def _complain(self, member: Member, problem: str) -> Outputs:
        if problem != member.problem:
            member.problem = problem
            text = f"planning without {member.name}: {problem}"
            yield do.Log("server-unusable", text, {"node": member.name}, warning=True)
