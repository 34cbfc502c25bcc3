"""The controller of a fog or a cloud: announce it, and take in each mobile that says hello."""

import asyncio
import contextlib
import logging
from collections import Counter

from ecomobifog.agent import service
from ecomobifog.agent.background import Background
from ecomobifog.agent.broker import running_broker
from ecomobifog.agent.guest import Guest
from ecomobifog.agent.host import Host
from ecomobifog.agent.net import mdns
from ecomobifog.agent.net.connection import Connection
from ecomobifog.agent.net.network import notice, read_notice
from ecomobifog.agent.net.topics import Topics
from ecomobifog.agent.net.wire import Malformed
from ecomobifog.agent.places import inert
from ecomobifog.agent.solver_client import SolverClient
from ecomobifog.agent.testbed import Broker, Node, Testbed

MAX_GUESTS = 128
STATUS_S = 2.0

log = logging.getLogger(__name__)


async def serve(testbed: Testbed, node: Node, start_broker: bool) -> None:
    """Until cancelled."""
    async with contextlib.AsyncExitStack() as stack:
        host = Host(testbed, node)
        stack.callback(host.close)
        if start_broker and node.start_broker:
            await stack.enter_async_context(running_broker(testbed, node))
        server = _Server(host)
        stack.push_async_callback(server.close)
        await stack.enter_async_context(mdns.announced(testbed, node))
        await server.run()


class _Server:
    def __init__(self, host: Host) -> None:
        self._host, self._node = host, host.node
        self._topics = Topics(host.testbed.name)
        self._solver = SolverClient(host.node.name)
        self._guests: dict[str, Guest] = {}
        self._arriving: dict[str, str] = {}
        self._dropped: Counter[str] = Counter()
        self._problems: dict[Broker, str | None] = {}
        self._background = Background()
        self._connections: list[Connection] = []

    async def run(self) -> None:
        node, processor = self._node, self._host.processor
        # Other servers' brokers hear of us too, so that mobiles that know only those can find us.
        brokers = [server.broker for server in [node, *self._host.testbed.dialled_by(node)] if server.broker]
        for broker in dict.fromkeys(brokers):
            self._connections.append(self._connect(broker))
        own = self._connections[0]
        self._background.start(service.keep_watchdog_fed())
        self._background.start(self._report(own))
        await own.up.wait()
        emulated = " (an emulated device)" if node.emulate else ""
        log.info("%s is ready on %s; CPU speed by %s%s", node.name, node.broker, processor.actuator, emulated)
        service.notify("READY=1")
        await asyncio.Future()

    async def close(self) -> None:
        self._arriving.clear()
        await asyncio.gather(*(connection.close() for connection in self._connections))
        await self._background.close()
        await self._solver.close()

    def _connect(self, broker: Broker) -> Connection:
        node, testbed = self._node, self._host.testbed
        presence = notice("presence", {"tier": node.tier, "broker": str(node.broker)})
        return Connection(
            testbed,
            node,
            broker,
            identifier=f"{inert(testbed.name)}/{inert(node.name)}",
            filters=[self._topics.hello(node.name)],
            on_message=self._on_hello,
            greeting=(self._topics.notice("presence", node.name), presence),
        )

    def _on_hello(self, topic: str, payload: bytes) -> None:
        mobile, sender, _ = self._topics.parse(topic)
        try:
            hello = read_notice("hello", payload)
        except Malformed:
            self._dropped["malformed"] += 1
            return
        if mobile != sender or not sender.isprintable() or sender == self._node.name:
            self._dropped["malformed"] += 1
            return
        guest = self._guests.get(sender)
        if guest and hello and guest.run == hello["run"] and not guest.gone.is_set():
            return
        self._arriving.pop(sender, None)
        if guest:  # Its successor starts when it has cleared up, since they would share a cgroup.
            guest.gone.set()
            if hello:
                self._arriving[sender] = hello["run"]
        elif hello and len(self._guests) < MAX_GUESTS:
            self._admit(sender, hello["run"])

    def _admit(self, mobile: str, run: str) -> None:
        self._guests[mobile] = guest = Guest(self._host, self._solver, mobile, run, self._is_full)
        self._background.start(self._host_guest(guest))

    async def _host_guest(self, guest: Guest) -> None:
        try:
            await guest.serve()
        finally:
            self._dropped += guest.network.dropped
            del self._guests[guest.mobile]
        if run := self._arriving.pop(guest.mobile, None):
            self._admit(guest.mobile, run)
        elif not self._guests:
            await self._solver.close()

    def _is_full(self) -> bool:
        return sum(guest.clone is not None for guest in self._guests.values()) >= self._node.max_clones

    async def _report(self, own: Connection) -> None:
        topic = self._topics.notice("status", self._node.name)
        while True:
            await asyncio.sleep(STATUS_S)
            for connection in self._connections:
                if connection.problem != self._problems.get(connection.broker):
                    self._problems[connection.broker] = connection.problem
                    log.warning("%s", connection.problem or f"connected to {connection.broker} again")
            clones = [name for name, guest in self._guests.items() if guest.clone]
            status = {
                "tier": self._node.tier,
                "actuator": self._host.processor.actuator,
                "clones": {name: self._host.speed_hz(name) for name in clones},
                "max_clones": self._node.max_clones,
                "power": self._host.power_w(),
                "dropped": dict(sum((g.network.dropped for g in self._guests.values()), self._dropped)),
            }
            await own.publish(topic, notice("status", status))
