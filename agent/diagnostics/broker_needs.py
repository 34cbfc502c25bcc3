"""Try what a run needs of a broker beyond an echo, without disturbing a run that is going on."""

import contextlib
import itertools
import os
from collections.abc import Callable

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import ACCESS_CHECK
from ecomobifog.agent.transport.client import Client, SubscriptionRefused
from ecomobifog.agent.transport.cluster.routes import MESSAGE, lane_filters, run_kinds, with_kind
from ecomobifog.agent.transport.connection import KEEPALIVE_S
from ecomobifog.agent.transport.size_limit import SIZES_BYTES, SizeLimit
from ecomobifog.testbed.model import Node, Testbed

_ALLOW = "allow that in its access list, as the list from `ecomobifog deploy` does"
_FAILED = (aiomqtt.MqttError, TimeoutError)


class Needs:
    """Each trial has a connection of its own, since a broker may answer by hanging up."""

    def __init__(
        self, testbed: Testbed, node: Node, server: Node, dial: Callable[..., Client], patience_s: float
    ) -> None:
        self._testbed, self._node, self._server = testbed, node, server
        self._dial, self._patience_s = dial, patience_s
        self._topics, self._is_mobile = Topics(testbed.name), node.tier == "mobile"
        self._echo = self._topics.echo(node.name, self._is_mobile)
        self._echo_filter = "/".join([*self._echo.split("/")[:-2], "+", MESSAGE])
        self.size_limit = SizeLimit(self._echo)

    async def missing(self) -> list[str]:
        """What would stop a run, each with its fix."""
        trials = (self._reads, self._writes, self._sizes, self._keep_alive, self._retained, self._will)
        return [problem for trial in trials if (problem := await trial())]

    def _peers(self) -> list[tuple[str, str]]:
        """Each mobile, with each node that this one meets on this broker on that mobile's behalf."""
        testbed, node, server = self._testbed, self._node, self._server
        if self._is_mobile:
            return [(node.name, server.name)]
        mobiles = [other for other in testbed.nodes.values() if other.tier == "mobile"]
        if node.name != server.name:
            return [(mobile.name, server.name) for mobile in mobiles]
        callers = [
            other
            for other in testbed.nodes.values()
            if node.name in (s.name for s in testbed.dialled_by(other))
        ]
        return [(m.name, peer.name) for m in mobiles for peer in callers if peer == m or peer not in mobiles]

    def _members(self) -> range:
        """The numbers in a cluster's own topics. A single broker has none."""
        broker = self._server.broker
        return range(len(broker.members) if broker and broker.others else 0)

    def _greeting(self) -> str:
        topics, name = self._topics, self._node.name
        return topics.hello(self._server.name, name) if self._is_mobile else topics.notice("presence", name)

    async def _reads(self) -> str | None:
        topics, name, server = self._topics, self._node.name, self._server.name
        sender = None if server == name else server
        filters = [topics.inbox(mobile, name, sender) for mobile in dict(self._peers())]
        if members := self._members():
            lanes = (lane_filters(filters, number, self._greeting()) for number in members)
            filters = list(dict.fromkeys(itertools.chain(filters, *lanes)))
        filters.append(topics.notice("presence") if self._is_mobile else topics.hello(name))
        try:
            async with self._dial() as client:
                await client.listen(filters)
        except SubscriptionRefused as refusal:
            return str(refusal)
        except aiomqtt.MqttError:
            return f"it hangs up on a subscription to {' or '.join(filters)}; {_ALLOW}"
        return None

    async def _writes(self) -> str | None:
        """Only MQTT 5 tells a sender of a refusal. Without it, a node can check only what it may read."""
        topics, name = self._topics, self._node.name
        presence = [] if self._is_mobile else [topics.notice("presence", name)]
        wanted = [topics.message(mobile, peer, name) for mobile, peer in self._peers()]
        wanted = [with_kind(topic, kind) for topic in wanted for kind in run_kinds(len(self._members()))]
        wanted.append(self._greeting())
        try:
            async with self._dial(protocol=aiomqtt.ProtocolVersion.V5) as client:
                codes: list[ReasonCode] = []
                client.report_acknowledgements(codes.append)
                for topic in wanted:
                    await client.publish(topic, ACCESS_CHECK, qos=1)
            refused = [topic for topic, code in zip(wanted, codes, strict=True) if code.is_failure]
        except aiomqtt.MqttError:
            refused = [topic for topic in wanted if not await self._survives(topic, topic in presence)]
        return f"it does not let {name} write {' or '.join(refused)}; {_ALLOW}" if refused else None

    async def _survives(self, topic: str, readable: bool) -> bool:
        with contextlib.suppress(*_FAILED):
            async with self._dial() as client:
                if readable:
                    await client.listen([topic])
                await client.publish(topic, ACCESS_CHECK, qos=1)
                if readable:
                    await client.hear(ACCESS_CHECK, within_s=self._patience_s)
                return True
        return False

    async def _sizes(self) -> str | None:
        limit = self.size_limit
        while not limit.known:
            client = await self._dial().__aenter__()
            try:
                await limit.find(client)
            finally:
                client.abort()
        if limit.passed_bytes and limit.refused_bytes and self._server.start_broker:
            return (
                f"it refuses a message of {limit.refused_bytes} bytes, so it is not the one that "
                f"{self._server.name} starts; set start_broker = false, and a run will keep within its limits"
            )
        if limit.passed_bytes:
            return None
        return (
            f"it does not carry a message of {SIZES_BYTES[0]} bytes; raise its limit to 64 KiB "
            "(`max_packet_size` and `message_size_limit` in Mosquitto)"
        )

    async def _keep_alive(self) -> str | None:
        link = self._testbed.link(self._node.name, self._server.name)
        keepalive_s = round(link.keepalive_s) if self._is_mobile else KEEPALIVE_S
        try:
            async with self._dial(keepalive=keepalive_s):
                return None
        except aiomqtt.MqttError:
            return (
                f"it refuses a keep-alive of {keepalive_s} s; lower the link's `keepalive` in the testbed "
                "file, or raise the broker's limit (`max_keepalive` in Mosquitto)"
            )

    async def _retained(self) -> str | None:
        token = os.urandom(16)
        try:
            async with self._dial() as client:
                await client.publish(self._echo, token, qos=1, retain=True)
                try:
                    # With a wildcard, as a run subscribes: RabbitMQ sends nothing retained to those.
                    await client.listen([self._echo_filter])
                    await client.hear(token, within_s=self._patience_s)
                finally:
                    await client.publish(self._echo, b"", retain=True)
        except _FAILED:
            return (
                "it gives a wildcard subscription no retained messages, by which nodes find each other; "
                "AWS IoT Core and RabbitMQ never do, so use another broker, such as the one that `ecomobifog "
                "deploy` installs. Mosquitto does with `retain_available true`"
            )
        return None

    async def _will(self) -> str | None:
        """A run's will is retained and empty, so it leaves nothing behind."""
        try:
            async with self._dial() as watcher:
                await watcher.listen([self._echo])
                (await self._dial(will=aiomqtt.Will(self._echo, b"", retain=True)).__aenter__()).abort()
                await watcher.hear(b"", within_s=self._patience_s)
        except _FAILED:
            return (
                "it refuses or drops a retained will, by which nodes learn that another has gone; "
                "allow wills and retained messages, or use another broker"
            )
        return None
