"""The mobile's network and its own clone: ask the same of any node, and turn what they say into events."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from ecomobifog.agent.execution.clone import Clone
from ecomobifog.agent.execution.router import MAX_ATTEMPTS
from ecomobifog.agent.execution.workers.pool import TaskFailed, Watchers
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.mobile.shell.base import R
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.protocol import messages
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.features import WINDOW
from ecomobifog.agent.protocol.notices import (
    Beat,
    Data,
    Failed,
    Failure,
    Gap,
    Hello,
    Listening,
    Loading,
    Notice,
    Ping,
    Pong,
    Presence,
    Printed,
    Ticket,
)
from ecomobifog.agent.protocol.requests import (
    Apply,
    Close,
    FetchSamples,
    Measure,
    Open,
    Probe,
    Request,
    Solved,
    SolveRequest,
)
from ecomobifog.agent.solving.service import solve_request
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.agent.transport.probe import probe
from ecomobifog.common.background import Background
from ecomobifog.common.typed import structure
from ecomobifog.results.traffic import TrafficLog
from ecomobifog.tasks.graph import Graph, code_differences
from ecomobifog.testbed.model import Broker

MOST_LINES = 500

log = logging.getLogger(__name__)
MOST_UNSENT_PINGS = 512


class Nodes(Listener):
    def __init__(
        self, setup: RunSetup, host: Host, tell: Callable[[e.Event], None], log: EventLog, traffic: TrafficLog
    ) -> None:
        self.host, self._setup, self._tell, self._log, self._traffic = host, setup, tell, log, traffic
        self._app = Open(
            app=setup.options.stream.app,
            fingerprint=setup.graph.fingerprint,
            modules=setup.graph.modules,
            load_timeout_s=setup.options.stream.load_timeout_s,
            remarks=True,
            dataflow=setup.options.dataflow,
        )
        self._remarks = Remarks(setup.graph, log)
        self._servers: list[str] = []
        self.present: set[str] = set()  # the servers whose own brokers say that their agents are running
        self._pings = Background()
        self.beaten: deque[int] = deque(maxlen=MAX_ATTEMPTS)  # the attempts whose data is not needed
        self.network = Network(setup.testbed, setup.node, setup.node.name, self)
        self.clone = Clone(
            host,
            self.network,
            setup.run,
            self._app,
            watchers=Watchers(lambda loading: self._remarks.loading(setup.node.name, loading)),
            on_finish=lambda attempt: tell(e.AttemptFinished(attempt)),
            on_failure=lambda ticket, failure: self._on_failure(setup.node.name, ticket, failure),
        )

    def dial(self, server: str, tier: str, broker: Broker) -> None:
        """Raises InputError where a credential is missing or the settings forbid this broker."""

        far_end: tuple[str, int] | None = None

        def on_change(up: bool) -> None:
            nonlocal far_end
            addresses = connection.addresses() if up else None
            before, far_end = far_end, addresses[2:] if addresses else None
            if before and far_end and before != far_end:
                self._on_moved(server, *far_end)
            problem = None if up else connection.problem or "its broker is gone"
            self._tell(e.ConnectionChanged(server, problem, up and connection.died_idle))

        tail_s = self._setup.radio_power(server, tier).tail_s
        connection = self.network.dial(server, broker, on_change, Hello(run=self._setup.run), tail_s)
        self._servers.append(server)
        interface = self._setup.testbed.link(self._setup.node.name, server).interface
        link = self._traffic.add_link(server, interface, self._setup.radio_power(server, tier))
        connection.on_bytes = lambda sent, received: link.note(time.monotonic(), sent, received)

    async def ask(self, node: str, request: Request[R], timeout_s: float) -> R:
        """Raises Lost or Refused."""
        if node == self.network.name:
            return cast(R, await self._answer(request))
        return await self.network.request(node, request, timeout_s=timeout_s)

    def heard(self) -> dict[str, int]:
        return {server: self.network.channel(server).heard for server in self._servers}

    def send_pings(self, asked: do.SendPings, floor: int) -> None:
        for server in filter(self._servers.__contains__, asked.servers):
            if self.network.channel(server).connection.up.is_set() and len(self._pings) < MOST_UNSENT_PINGS:
                self._pings.start(self._ping(server, asked.peers, floor))

    async def open_clone(self, server: str) -> e.Event:
        try:
            timeout_s = self._setup.options.stream.longest_load_s
            opened = await self.network.request(server, self._app, timeout_s=timeout_s)
        except Lost as error:
            return e.ServerFailed(server, str(error))
        except Refused as error:
            return e.CloneRefused(server, str(error), error.busy)
        self._remarks.compare(server, opened.libraries)
        return e.CloneOpened(server, opened.offer(), opened.room)

    async def close(self, servers: list[str]) -> None:
        """Have each server undo its settings now, so that they are gone when this run is."""
        await self._pings.close()
        closing = [self.network.request(server, Close(), timeout_s=2) for server in servers]
        await asyncio.gather(*closing, return_exceptions=True)
        await self.clone.close()
        await self.network.close()

    def on_notice(self, sender: str, notice: Notice, size_bytes: int) -> None:
        match notice:
            case Data() if notice.number in self.beaten and notice.run == self._setup.run:
                arrival = self.clone.router.arrival(sender, notice, size_bytes, time.monotonic())
                self._tell(e.BeatenAttemptReturned(notice.number, notice.tasks, [*notice.transfers, arrival]))
            case Data() if self.clone.loaded:
                if notice.rooms:
                    self._tell(e.AllowancesHeard(notice.rooms))
                self.clone.on_data(sender, notice, size_bytes)
            case Pong():
                self._tell(e.PongReceived(sender, notice))
            case Beat():
                self._tell(e.PingWanted([sender]))
            case Gap():
                self._tell(e.MessageLost(sender, notice.sender))
            case Failed() if notice.run == self._setup.run:
                self._on_failure(sender, notice, notice)
            case Loading():
                self._remarks.loading(sender, notice)
            case Printed():
                self._remarks.printed(sender, notice)
            case Listening():
                pass  # That it was heard is all that counts.
            case _:
                self.network.dropped["stale"] += 1

    def on_gap(self, peer: str) -> None:
        self._tell(e.MessageLost(peer))

    def on_presence(self, via: str, server: str, presence: Presence | None) -> None:
        if via == server:
            (self.present.add if presence else self.present.discard)(server)
        if presence:
            self._tell(
                e.ServerAnnounced(server, presence.tier, ", ".join([presence.broker, *presence.others]))
            )
        elif via == server:  # On another's broker it means only that those two lost touch.
            self._tell(e.ServerFailed(server, "its agent ended"))

    async def _answer(self, request: Request[Any]) -> object:
        match request:
            case Apply():
                return await self.clone.apply(request)
            case Measure():
                return await self.clone.measure(request)
            case Probe():
                return await probe(self.network, request.to, request.enough_bps)
            case FetchSamples():
                return await self.host.samples(request.since_s)
            case SolveRequest():
                return structure(await asyncio.to_thread(solve_request, request), Solved)
        raise TypeError(f"the mobile does not ask itself for {request.kind!r}")

    def _on_moved(self, server: str, host: str, port: int) -> None:
        text = f"a member of {server}'s cluster failed; now using the one at {host}, port {port}"
        self._log.write(do.Log("member-changed", text, {"node": server}, warning=True))
        self._tell(e.ConnectionMoved(server))

    def _on_failure(self, node: str, ticket: Ticket, failure: Failure) -> None:
        self._tell(e.AttemptFailed(ticket.number, node, failure.cause, str(TaskFailed.of(node, failure))))

    async def _ping(self, server: str, peers: list[str], floor: int) -> None:
        channel = self.network.channel(server)
        channel.connection.check()
        ping = Ping(
            sent_s=time.monotonic(),
            floor=floor,
            peers=peers,
            cap_bps=channel.cap_bps,
            quiet=True,
            features=[WINDOW],
        )
        await channel.send(messages.encode(ping))


class Remarks:
    """What the nodes say about the app, for the mobile's log: its loading, its prints and its libraries."""

    def __init__(self, graph: Graph, events: EventLog) -> None:
        self._graph, self._events = graph, events
        self._warned: set[str] = set()

    def loading(self, node: str, loading: Loading) -> None:
        text = f"{node} is loading {_inert(loading.what)} ({loading.elapsed_s:.0f} s so far)"
        self._events.write(Log("loading", text, {"node": node, "resource": _inert(loading.resource)}))

    def printed(self, node: str, printed: Printed) -> None:
        for line in printed.lines[:MOST_LINES]:
            log.info("[%s] %s", node, _inert(line))
        if omitted := printed.omitted + len(printed.lines[MOST_LINES:]):
            log.info("%s printed %d more lines, which are in its own log", node, omitted)

    def compare(self, node: str, libraries: dict[str, str] | None) -> None:
        """`libraries` is None from release 3aeca13, which compares only the app's file."""
        if libraries is None:
            if self._graph.modules:
                text = (
                    f"{node} runs an older release, which cannot compare the app's modules; "
                    "make sure that its copies are the same, or upgrade it"
                )
                self._warn_once(Log("modules-unchecked", text, {"node": node}, warning=True))
            return
        differing = code_differences(self._graph, replace(self._graph, libraries=libraries)).libraries
        for library, (ours, raw) in differing.items():
            theirs = _inert(raw)
            text = f"{node} has {library} {theirs} and the mobile has {ours}, so their results may differ"
            facts = {"node": node, "library": library, "version": theirs, "mobile_version": ours}
            self._warn_once(Log("library-differs", text, facts, warning=True))

    def _warn_once(self, line: Log) -> None:
        if line.text not in self._warned:
            self._warned.add(line.text)
            self._events.write(line)


def _inert(text: str) -> str:
    """One bounded line that cannot drive a terminal."""
    kept = text[: Printed.LONGEST_LINE + 1]
    return "".join(letter if letter.isprintable() or letter == "\t" else "?" for letter in kept)
