"""A connection to a cluster, which outlives any one member.

Dialling another member after the loss would be too slow. A cluster that has lost its leader goes on carrying
messages, but until it has elected another it takes no connection, subscription or retained message; in NATS
that is 4 to 9 s. So there is a *lane* to each member, subscribed beforehand, and one is in use. The greeting,
its will and the peers that know only one address have one more connection, to the member in use, since a
retained message can block a connection for that long.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.agent.transport.cluster.health import HealthCheck
from ecomobifog.agent.transport.cluster.routes import (
    MESSAGE,
    ROUTE,
    Routes,
    kind_of,
    lane_filters,
    way_back,
    with_kind,
)
from ecomobifog.agent.transport.connection import Connection
from ecomobifog.agent.transport.size_limit import SizeLimit
from ecomobifog.common.background import Background
from ecomobifog.testbed.model import Broker, Node, Testbed

# How long a member that is listed earlier may take to connect, and still be preferred.
PREFER_S = 0.25
# A member is given up after twice this without an answer, plus two round trips, if another member answers.
SUSPECT_S = 0.25
DEAD_LINK_S = 1.0
POLL_S = 0.02
# A member that thaws sends the wills of clients that have long since moved to another. So a will is held for
# this long: for it to reach its owner, whose radio may be asleep, and for the greeting to come back.
GRACE_S = 0.75

log = logging.getLogger(__name__)


class ClusterConnection:
    """Used as a `Connection` is. `on_change(True)` also comes whenever messages may have been lost."""

    def __init__(
        self,
        testbed: Testbed,
        node: Node,
        broker: Broker,
        *,
        identifier: str,
        filters: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_change: Callable[[bool], None] = lambda up: None,
        greeting: tuple[str, bytes] | None = None,
        size_limit: SizeLimit | None = None,
        **options: Any,
    ) -> None:
        self.broker, self.size_limit = broker, size_limit
        self.up = asyncio.Event()
        self.on_bytes: Callable[[int, int], None] | None = None
        self._on_message, self._on_change, self._greeting = on_message, on_change, greeting
        self._routes, self._background = Routes(), Background()
        self._held_wills: dict[str, asyncio.TimerHandle] = {}
        self._doubt = asyncio.Event()
        self._in_use: int | None = None
        self._were_up: set[int] = set()
        self._greeter: Connection | None = None
        self._greeted = self._closed = False
        self._choosing: asyncio.Task[None] | None = None
        dial: Callable[..., Connection] = partial(Connection, testbed, node, **options)
        self._dial_greeter = partial(
            dial,
            identifier=identifier,
            filters=filters,
            on_message=self._on_greeter_message,
            on_change=self._on_greeter_change,
            greeting=greeting,
            size_limit=size_limit,
        )
        self._lanes = [
            dial(
                member,
                identifier=f"{identifier}/{number}",
                filters=lane_filters(filters, number, greeting and greeting[0]),
                on_message=partial(self._on_lane_message, number),
                on_change=partial(self._on_lane_change, number),
            )
            for number, member in enumerate(broker.members)
        ]
        for lane in self._lanes:
            lane.on_bytes = self._note_bytes
        # A mobile's radio must be left to sleep, so it asks only when it has a reason.
        self._background.start(self._watch(always=not (node.tier == "mobile" and greeting)))

    @property
    def problem(self) -> str | None:
        """Of each member that is out of reach, so there may be one while this is up."""
        problems = (connection.problem for connection in self._connections())
        return ". ".join(dict.fromkeys(filter(None, problems))) or None

    @property
    def died_idle(self) -> bool:
        return self._lanes[self._in_use or 0].died_idle

    @property
    def member(self) -> Broker:
        return self._lanes[self._in_use or 0].broker

    def addresses(self) -> tuple[str, int, str, int] | None:
        carrier = self._carrier(self._routes.any_known)
        return carrier.addresses() if carrier else None

    def limit_backlog(self, size_bytes: int) -> None:
        for connection in self._connections():
            connection.limit_backlog(size_bytes)

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.size_limit and self.size_limit.refuses(len(topic) + len(payload)):
            return
        carrier, topic = (self._greeter, topic) if retain else self._way_for(topic)
        if carrier:
            await carrier.publish(topic, payload, retain)

    def write(self, topic: str, pieces: Sequence[Blob]) -> asyncio.Event | None:
        carrier, topic = self._way_for(topic)
        return carrier.write(topic, pieces) if carrier else None

    @property
    def backed_up(self) -> bool:
        return any(carrier and carrier.backed_up for carrier in map(self._carrier, (True, False)))

    async def greet(self) -> None:
        if self._greeter:
            await self._greeter.greet()

    def check(self) -> None:
        """An answer is due, so see that the member in use is not frozen."""
        self._doubt.set()

    def redial(self) -> None:
        """Only the connections that are silent, since the cluster may not take new ones now."""
        self._routes.forget()
        for connection in self._connections():
            self._background.start(_redial_if_silent(connection))

    async def close(self) -> None:
        self._closed = True
        for timer in self._held_wills.values():
            timer.cancel()
        await self._background.close()
        if self._greeting and (carrier := self._carrier(False)) and carrier is not self._greeter:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await carrier.publish(self._greeting[0], b"", retain=True)
        await asyncio.gather(*(connection.close() for connection in self._connections()))

    def _connections(self) -> list[Connection]:
        return [*self._lanes, *filter(None, [self._greeter])]

    def _way_for(self, topic: str) -> tuple[Connection | None, str]:
        if kind_of(topic) == MESSAGE and self._routes.meet(topic):
            self._background.start(self._tell_route([topic], wants_answer=True))
        member = self._routes.member_of(topic)
        return self._carrier(member is not None), topic if member is None else f"{topic}{member}"

    def _carrier(self, by_lane: bool) -> Connection | None:
        """A peer's messages and ours share a connection where they can, so that tc shapes both."""
        if not by_lane and self._greeter and self._greeter.up.is_set():
            return self._greeter
        return None if self._in_use is None else self._lanes[self._in_use]

    def _note_bytes(self, sent_bytes: int, received_bytes: int) -> None:
        if self.on_bytes:
            self.on_bytes(sent_bytes, received_bytes)

    def _on_lane_change(self, number: int, up: bool) -> None:
        if self._closed:
            return
        was_up = number in self._were_up
        (self._were_up.add if up else self._were_up.discard)(number)
        if self._in_use is None:
            if self._were_up and not self._choosing:
                self._choosing = self._background.start(self._choose())
            elif all(lane.problem for lane in self._lanes):
                self._on_change(False)
        elif number == self._in_use:
            self._use(min(self._were_up, default=None))
            self.check()
        elif was_up:  # A peer may have been using that member, and its will is lost with it.
            self._background.start(self._resume())

    async def _choose(self) -> None:
        for _ in range(round(PREFER_S / POLL_S)):
            if all(lane.problem for lane in self._lanes[: min(self._were_up, default=0)]):
                break
            await asyncio.sleep(POLL_S)
        self._choosing = None
        self._use(min(self._were_up, default=None))

    def _use(self, number: int | None) -> None:
        self._in_use = number
        if number is None:
            self.up.clear()
            self._on_change(False)
            return
        member, old = self._lanes[number].broker, self._greeter
        if not old or old.broker != member:
            if old:
                log.debug("moved from %s to %s", old.broker, member)
                old.abandon()
            self._greeter = self._dial_greeter(member)
            self._greeter.on_bytes = self._note_bytes
        self._background.start(self._resume())

    def _on_greeter_change(self, up: bool) -> None:
        if self._closed:
            return
        if up:
            self._greeted = True
            self._background.start(self._resume())
        elif not self._greeted:
            self._on_change(False)

    async def _resume(self) -> None:
        await self._tell_route(self._routes.peers, wants_answer=True)
        if self._greeted and self._in_use is not None:
            self.up.set()
            self._on_change(True)

    async def _tell_route(self, peers: list[str], wants_answer: bool) -> None:
        for peer in peers:
            if (number := self._in_use) is not None:
                await self._lanes[number].publish(
                    with_kind(peer, ROUTE), self._routes.ours(number, wants_answer)
                )

    def _on_lane_message(self, number: int, topic: str, payload: bytes) -> None:
        if self._closed:
            return
        if self._greeting and topic == self._greeting[0]:
            if not payload and self._greeted:
                self._background.start(self._contradict(self._lanes[number], self._greeting))
        elif kind_of(topic) == ROUTE:
            self._on_route(way_back(topic), payload)
        elif kind_of(topic).startswith(MESSAGE):
            self._on_message(with_kind(topic, MESSAGE), payload)

    def _on_route(self, peer: str, payload: bytes) -> None:
        before = self._routes.member_of(peer)
        if route := self._routes.learn(peer, payload):
            if route.wants_answer and before is not None:  # It has seen a member fail.
                self.check()
            self._background.start(self._answer(peer, route.wants_answer, route.member != before))

    async def _answer(self, peer: str, asked: bool, moved: bool) -> None:
        await self._tell_route([peer] * asked, wants_answer=False)
        if moved and self.up.is_set():
            self._on_change(True)

    async def _contradict(self, lane: Connection, greeting: tuple[str, bytes]) -> None:
        """Not retained at first, since that cannot be held up."""
        await lane.publish(*greeting)
        await self.greet()

    def _on_greeter_message(self, topic: str, payload: bytes) -> None:
        if kind_of(topic) != MESSAGE:
            if not payload:
                if topic not in self._held_wills:
                    self._held_wills[topic] = asyncio.get_running_loop().call_later(
                        GRACE_S, self._on_gone, topic
                    )
                return
            if timer := self._held_wills.pop(topic, None):
                timer.cancel()
        self._on_message(topic, payload)

    def _on_gone(self, topic: str) -> None:
        del self._held_wills[topic]
        self._routes.forget(topic.split("/")[-2])
        self._on_message(topic, b"")

    async def _watch(self, always: bool) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SUSPECT_S if always else None):
                    await self._doubt.wait()
            self._doubt.clear()
            if (number := self._in_use) is not None:
                await self._leave_if_frozen(number)

    async def _leave_if_frozen(self, number: int) -> None:
        """If no member answers, the fault is our own link's."""
        now_s, in_use = asyncio.get_running_loop().time, HealthCheck(self._lanes[number].stream)
        if await in_use.comes_within(SUSPECT_S):
            return
        others = {other: HealthCheck(self._lanes[other].stream) for other in sorted(self._were_up - {number})}
        asked_s = now_s()
        while not any(other.answered for other in others.values()):
            if in_use.answered or now_s() > asked_s + DEAD_LINK_S:
                return
            await asyncio.sleep(POLL_S)
        if await in_use.comes_within(SUSPECT_S + 2 * (now_s() - asked_s)) or self._in_use != number:
            return
        if alive := [other for other in others if other in self._were_up and others[other].answered]:
            self._were_up.discard(number)
            self._use(alive[0])
            self._lanes[number].redial()


async def _redial_if_silent(connection: Connection) -> None:
    if not await HealthCheck(connection.stream).comes_within(DEAD_LINK_S):
        connection.redial()
