"""The controller of a fog or a cloud: announce it, and take in each mobile that says hello."""

import asyncio
import contextlib
import logging
import os
import resource
import time
from collections import Counter
from typing import TYPE_CHECKING

from ecomobifog.agent.broker.supervisor import running_broker
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.process import service
from ecomobifog.agent.protocol import messages
from ecomobifog.agent.protocol.notices import Hello, Presence
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import ACCESS_QUESTION, Malformed
from ecomobifog.agent.server.shares import OBSERVE_S, CpuShares
from ecomobifog.agent.solving.client import SolverClient
from ecomobifog.agent.transport import mdns
from ecomobifog.agent.transport.connect import AnyConnection, connect
from ecomobifog.common.background import Background
from ecomobifog.common.paths import escape_name
from ecomobifog.results.schema.status import PAGE_VARIABLE, ServerStatus
from ecomobifog.testbed.model import Broker, Node, Testbed

if TYPE_CHECKING:
    from ecomobifog.agent.server.session import Commons, Session

# Sessions beyond max_clones, for mobiles that wait for a clone or only read the meter.
SPARE_SESSIONS = 120
MAX_ANSWERS = 32  # at once, to `doctor`
STATUS_S = 2.0
# A clone has pipes, sockets and shared memory, so the usual limit of 1,024 would do for only about 60.
FILES_PER_CLONE = 64

log = logging.getLogger(__name__)


async def serve(testbed: Testbed, node: Node, start_broker: bool) -> None:
    """Until cancelled."""
    _allow_files(FILES_PER_CLONE * node.max_clones)
    async with contextlib.AsyncExitStack() as stack:
        host = Host(testbed, node)
        stack.callback(host.close)
        if start_broker and node.start_broker:
            await stack.enter_async_context(running_broker(testbed, node))
        server = _Server(host)
        stack.push_async_callback(server.close)
        await stack.enter_async_context(mdns.announced(testbed, node))
        await server.run()


def _allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard > 0 else count, hard))


class _Server:
    def __init__(self, host: Host) -> None:
        self._host, self._node = host, host.node
        self._topics = Topics(host.testbed.name)
        self._solver = SolverClient(host.node.name)
        self._shares = CpuShares(host.processor.capacity)
        self._commons: Commons | None = None
        self._sessions: dict[str, Session] = {}
        self._arriving: dict[str, str] = {}
        self._dropped: Counter[str] = Counter()
        self._problems: dict[Broker, str | None] = {}
        self._background, self._answers = Background(), Background()
        self._connections: list[AnyConnection] = []

    async def run(self) -> None:
        node, processor = self._node, self._host.processor
        # Other servers' brokers hear of us too, so that mobiles that know only those can find us.
        brokers = [server.broker for server in [node, *self._host.testbed.dialled_by(node)] if server.broker]
        for broker in dict.fromkeys(brokers):
            self._connections.append(self._connect(broker))
        own = self._connections[0]
        self._background.start(service.keep_watchdog_fed())
        self._background.start(self._report(own))
        self._background.start(self._observe_clones())
        await own.up.wait()
        emulated = " (an emulated device)" if node.emulate else ""
        log.info("%s is ready on %s; CPU speed by %s%s", node.name, node.broker, processor.actuator, emulated)
        service.notify("READY=1")
        await asyncio.Future()

    async def close(self) -> None:
        self._arriving.clear()
        await asyncio.gather(*(connection.close() for connection in self._connections))
        await self._answers.close()
        await self._background.close()
        await self._solver.close()

    def _connect(self, broker: Broker) -> AnyConnection:
        node, testbed = self._node, self._host.testbed
        assert node.broker
        first, *others = map(str, node.broker.members)
        presence = messages.to_payload(
            Presence.kind, Presence(tier=node.tier, broker=first, others=others, answers_doctor=True)
        )
        return connect(
            testbed,
            node,
            broker,
            identifier=f"{escape_name(testbed.name)}/{escape_name(node.name)}",
            filters=[self._topics.hello(node.name)],
            on_message=self._on_hello,
            greeting=(self._topics.notice("presence", node.name), presence),
        )

    def _on_hello(self, topic: str, payload: bytes) -> None:
        if payload[:-1] == ACCESS_QUESTION:
            self._answer_doctor(topic, members=payload[-1])
            return
        mobile, sender, _ = self._topics.parse(topic)
        try:
            hello = messages.from_payload(payload, Hello)
        except Malformed:
            self._dropped["malformed"] += 1
            return
        if mobile != sender or not sender.isprintable() or sender == self._node.name:
            self._dropped["malformed"] += 1
            return
        session = self._sessions.get(sender)
        if session and hello and session.run == hello.run and not session.gone.is_set():
            return
        self._arriving.pop(sender, None)
        if session:  # Its successor starts when it has cleared up, since they would share a cgroup.
            session.gone.set()
            if hello:
                self._arriving[sender] = hello.run
        elif hello and len(self._sessions) < self._node.max_clones + SPARE_SESSIONS:
            self._admit(sender, hello.run)

    def _answer_doctor(self, topic: str, members: int) -> None:
        from ecomobifog.agent.transport.access_check import answer

        if len(self._answers) < MAX_ANSWERS:
            self._answers.start(
                answer(self._host.testbed, self._node, self._connections[0].member, topic, members)
            )

    def _admit(self, mobile: str, run: str) -> None:
        # Imported now, so that an agent with no mobile does not carry what runs an app.
        from ecomobifog.agent.server.session import Commons, Session

        self._commons = self._commons or Commons.of(self._host, self._solver, self._shares, self._is_full)
        self._sessions[mobile] = session = Session(self._commons, mobile, run)
        self._background.start(self._serve_session(session))

    async def _serve_session(self, session: "Session") -> None:
        try:
            await session.serve()
        finally:
            self._dropped += session.network.dropped
            del self._sessions[session.mobile]
        if run := self._arriving.pop(session.mobile, None):
            self._admit(session.mobile, run)
        elif not self._sessions:
            await self._solver.close()

    def _is_full(self) -> bool:
        return sum(session.clone is not None for session in self._sessions.values()) >= self._node.max_clones

    async def _observe_clones(self) -> None:
        while True:
            since_s = time.monotonic()
            await asyncio.sleep(OBSERVE_S)
            work_s = {name: self._host.processor.work_s(name) for name in self._sessions}
            self._shares.observe(work_s, (now_s := time.monotonic()) - since_s, now_s)

    async def _report(self, own: AnyConnection) -> None:
        topic, page = self._topics.notice("status", self._node.name), None
        if address := os.environ.pop(PAGE_VARIABLE, None):  # only in a lab with --web
            from ecomobifog.agent.process.page_link import PageLink

            page = PageLink(address, self._node.name)
        while True:
            await asyncio.sleep(STATUS_S)
            for connection in self._connections:
                if connection.problem != self._problems.get(connection.broker):
                    self._problems[connection.broker] = connection.problem
                    log.warning("%s", connection.problem or f"connected to {connection.broker} again")
            clones = [name for name, session in self._sessions.items() if session.clone]
            status = ServerStatus(
                tier=self._node.tier,
                actuator=self._host.processor.actuator,
                clones={name: self._host.speed_hz(name) for name in clones},
                max_clones=self._node.max_clones,
                power=self._host.power_status(),
                dropped=dict(sum((s.network.dropped for s in self._sessions.values()), self._dropped)),
            )
            await own.publish(topic, payload := messages.to_payload("status", status))
            if page:
                page.send(payload)
