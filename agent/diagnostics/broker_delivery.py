"""Check with a server's running agent that the broker delivers what the two write to each other."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import aiomqtt

from ecomobifog.agent.protocol import messages
from ecomobifog.agent.protocol.notices import Presence
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import ACCESS_CHECK, ACCESS_QUESTION, Malformed
from ecomobifog.agent.transport.client import Client
from ecomobifog.agent.transport.cluster.routes import run_kinds, way_back, with_kind
from ecomobifog.testbed.model import Node, Testbed

# For a sign of an agent, which is often not running yet.
FIRST_SIGN_S = 0.15


class Delivered(NamedTuple):
    both_ways: bool | None  # None where there is no agent to ask
    problem: str | None = None


class DeliveryCheck:
    """agent/transport/access_check.py has the agent's part."""

    def __init__(self, testbed: Testbed, node: Node, server: Node, mobile: Node) -> None:
        topics, self._node, self._server = Topics(testbed.name), node, server
        self._members = len(server.broker.members) if server.broker else 1
        outbox = topics.message(mobile.name, server.name, node.name)
        self._outboxes = {
            with_kind(way_back(outbox), kind): with_kind(outbox, kind) for kind in run_kinds(self._members)
        }
        self._hello, self._presence_topic = with_kind(outbox, "hello"), topics.notice("presence", server.name)
        self._heard: Counter[str] = Counter()
        self._presence: Presence | None = None

    async def run(self, client: Client, round_trip_s: float, patience_s: float) -> Delivered:
        try:
            async with client:
                return await self._ask(client, FIRST_SIGN_S + 4 * round_trip_s, patience_s)
        except aiomqtt.MqttError:  # The other checks name what a run would be refused.
            return Delivered(None)

    async def _ask(self, client: Client, glance_s: float, patience_s: float) -> Delivered:
        name, server, heard = self._node.name, self._server.name, self._heard
        is_mobile = self._node.tier == "mobile"
        inboxes, own = list(self._outboxes), [self._hello] * (is_mobile and self._members > 1)

        def is_there() -> bool:
            return bool(self._presence) or any(map(heard.get, inboxes))

        await client.listen([*inboxes, *own, self._presence_topic])
        await self._read_until(client, is_there, glance_s)
        if self._presence and not self._presence.answers_doctor:
            return Delivered(None)
        await client.publish(self._hello, ACCESS_QUESTION + bytes([self._members]))
        await self._read_until(client, is_there, glance_s)
        if not is_there():
            return Delivered(None)
        await self._read_until(client, lambda: all(map(heard.get, [*inboxes, *own])), patience_s)
        if not any(map(heard.get, inboxes)):
            if not is_mobile:  # A list need not let a server ask.
                return Delivered(None)
            return self._withheld(f"{self._hello} from {server}, or {inboxes[0]} from {name}", stuck=True)
        unheard = [topic for topic in (*inboxes, *own) if not heard[topic]]
        for outbox in self._outboxes.values():
            await client.publish(outbox, ACCESS_CHECK)
        await self._read_until(client, lambda: all(heard[inbox] != 1 for inbox in inboxes), patience_s)
        if not self._presence and all(heard[inbox] < 2 for inbox in inboxes):
            return Delivered(None)  # The server's own `doctor` writes there too, but only an agent answers.
        if unheard := unheard + [self._presence_topic] * (is_mobile and not self._presence):
            return self._withheld(f"{' and '.join(unheard)} from {name}")
        if unheard := [outbox for inbox, outbox in self._outboxes.items() if heard[inbox] < 2]:
            return self._withheld(f"{' and '.join(unheard)} from {server}")
        return Delivered(True)

    def _withheld(self, what: str, stuck: bool = False) -> Delivered:
        unless = f", unless {self._server.name}'s agent is stuck" * stuck
        return Delivered(
            False,
            f"it withholds {what}{unless}; let the sender write that and the receiver read it, "
            "as the access list from `ecomobifog deploy` does",
        )

    async def _read_until(self, client: Client, is_enough: Callable[[], bool], patience_s: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not is_enough():
                    message = await anext(client.messages)
                    topic, payload = message.topic.value, message.payload
                    if topic == self._presence_topic:
                        with contextlib.suppress(Malformed):
                            self._presence = messages.from_payload(payload, Presence)
                    elif payload == ACCESS_CHECK or topic == self._hello:
                        self._heard[topic] += 1
