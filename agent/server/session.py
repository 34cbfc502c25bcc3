"""A server's dealings with one mobile: its lease, its clone, and its requests."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ecomobifog.agent.execution.clone import Clone
from ecomobifog.agent.execution.templates.store import Templates
from ecomobifog.agent.execution.workers.pool import TaskFailed, Watchers
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.process.memory import release_free_pages
from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.features import FEATURES, WINDOW
from ecomobifog.agent.protocol.liveness import BEAT_S, LEASE_BEATS, LOST_BEATS, Silence
from ecomobifog.agent.protocol.notices import (
    Beat,
    Data,
    Failed,
    Failure,
    Gap,
    Listening,
    Loading,
    Notice,
    Ping,
    Pong,
    Ticket,
)
from ecomobifog.agent.protocol.requests import (
    Apply,
    Close,
    Done,
    FetchSamples,
    Measure,
    Open,
    Opened,
    Prepare,
    Probe,
    Request,
    Reserve,
    Script,
    Solved,
    SolveRequest,
    SpeedSet,
)
from ecomobifog.agent.server import backhauls
from ecomobifog.agent.server.shares import LONGEST_TURN_S, CpuShares
from ecomobifog.agent.solving.client import SolverClient
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.agent.transport.probe import probe
from ecomobifog.common.background import Background

FORGET_BEATS = 120
MOST_PEERS = 64
BEAT = Beat(features=[WINDOW])

log = logging.getLogger(__name__)


class ProfilingTurns:
    """Mobiles take turns to profile, so that a crowd's arrival does not hold up the streams that run."""

    def __init__(self, shares: CpuShares) -> None:
        self._shares = shares
        self._waiting: deque[asyncio.Event] = deque()
        self._holding: set[asyncio.Event] = set()

    @contextlib.asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        """In the order of arrival. Work that outlasts its turn goes on, beside the next."""
        self._waiting.append(turn := asyncio.Event())
        try:
            self._go_on()
            await turn.wait()
            asyncio.get_running_loop().call_later(LONGEST_TURN_S, self._end, turn)
            yield
        finally:
            self._end(turn)

    def _end(self, turn: asyncio.Event) -> None:
        if not turn.is_set():
            self._waiting.remove(turn)
        self._holding.discard(turn)
        self._go_on()

    def _go_on(self) -> None:
        while self._waiting and len(self._holding) < self._shares.profiling_turns:
            self._holding.add(turn := self._waiting.popleft())
            turn.set()


class Commons(NamedTuple):
    """What all of a server's sessions share."""

    host: Host
    solver: SolverClient
    shares: CpuShares
    profiling: ProfilingTurns
    templates: Templates | None
    is_full: Callable[[], bool]

    @classmethod
    def of(
        cls, host: Host, solver: SolverClient, shares: CpuShares, is_full: Callable[[], bool]
    ) -> "Commons":
        templates = Templates() if host.node.max_clones > 1 else None
        return cls(host, solver, shares, ProfilingTurns(shares), templates, is_full)


class Session(Listener):
    def __init__(self, commons: Commons, mobile: str, run: str) -> None:
        host = commons.host
        self.mobile, self.run = mobile, run
        self.clone: Clone | None = None
        self.gone = asyncio.Event()
        self._commons, self._host, self._solver, self._shares = commons, host, commons.solver, commons.shares
        self._ready = self._solving = self._pinged = self._quiet = False
        self._report = backhauls.PeerReport()
        self._lifecycle = asyncio.Lock()
        self._silence = Silence()
        self._peers: dict[str, Silence] = {}
        self._background = Background()
        self._script: asyncio.Task[None] | None = None
        node = host.node
        assert node.broker
        self.network = network = Network(host.testbed, node, mobile, self)
        network.dial(node.name, node.broker, self._on_connected)
        for server in host.testbed.dialled_by(node):
            if server.broker and server.broker != node.broker:
                network.dial(server.name, server.broker)

    async def serve(self) -> None:
        """Until the mobile leaves, or has long been silent. Whatever it changed here is then undone."""
        async with contextlib.AsyncExitStack() as stack:  # Each part closes, even if another is cut short.
            stack.push_async_callback(self._close_clone, "it left")
            stack.push_async_callback(self.network.close)
            stack.push_async_callback(self._background.close)
            self._background.start(self._watch())
            await self.gone.wait()

    def on_notice(self, sender: str, notice: Notice, size_bytes: int) -> None:
        match notice:
            case Data() if self.clone and self._ready:
                if allowance := self._shares.news(self.mobile):
                    notice.rooms = (notice.rooms or {}) | {self.network.name: allowance}
                self.clone.on_data(sender, notice, size_bytes)
            case Ping() if sender == self.mobile:
                self._on_ping(notice)
            case Beat():
                pass  # That it was heard is all that counts.
            case _:
                self.network.dropped["stale"] += 1

    async def on_request(self, request: Request[Any]) -> object:
        match request:
            case Open():
                return await self._open(request)
            case Close():
                await self._close_clone("its run ended")
                return Done()
            case Apply():
                return await self._apply(request)
            case Reserve():
                self._open_clone()
                return self._shares.reserve(self.mobile, request.claim, time.monotonic())
            case Prepare():
                return await self._open_clone().prepare(request)
            case Measure(aside=True):  # It takes only the CPU that others leave, so it needs no turn.
                return await self._open_clone().measure(request)
            case Measure():
                async with self._commons.profiling.take():
                    return await self._open_clone().measure(request)
            case FetchSamples():
                return await self._host.samples(request.since_s)
            case Probe():
                probed = await probe(self.network, request.to, request.enough_bps)
                release_free_pages()  # Probes take megabytes, in both directions.
                return probed
            case Script():
                changes = backhauls.changes_in(request, self.network)
                if self._script:
                    self._script.cancel()
                self._script = self._background.start(backhauls.follow(changes))
                return Done()
            case SolveRequest():
                return await self._solve(request)
        return await super().on_request(request)

    def on_gap(self, peer: str) -> None:
        self.network.post(self.mobile, Gap(peer))

    async def _watch(self) -> None:
        network = self.network
        silence = self._silence
        uploading = False
        while silence.tick(network.channel(self.mobile).heard) < FORGET_BEATS or self._quiet:
            was_uploading, uploading = uploading, network.channel(self.mobile).receiving
            # Its pings may be queued behind a long upload.
            if silence.beats == 0 and not self._pinged and (not self._quiet or (was_uploading and uploading)):
                network.post(self.mobile, Listening())
            self._pinged = False
            # A long load survives a short outage. Of a quiet mobile, the broker tells us when it is gone.
            if silence.beats >= LEASE_BEATS and self._ready and not self._quiet:
                await self._close_clone("it went silent")
            # Its frames may be taking a route that gives us no tasks.
            if self.clone and self._ready and await self.clone.rest(idle_s=LEASE_BEATS * BEAT_S):
                log.debug("restored the CPU's settings until %s sends its next frame", self.mobile)
            for peer, watched in self._peers.items():
                channel = network.channel(peer)
                if (
                    watched.tick(channel.heard) == LOST_BEATS
                    and channel.connection.broker != self._host.node.broker
                ):
                    channel.connection.redial()
                network.post(peer, BEAT)
            if self._quiet and self._report.is_due(self._hears(), time.monotonic()):
                network.post(self.mobile, BEAT)
            await asyncio.sleep(BEAT_S)
        self.gone.set()

    def _hears(self) -> list[str]:
        return [
            peer for peer, watched in self._peers.items() if watched.alive(self.network.channel(peer).heard)
        ]

    def _on_connected(self, up: bool) -> None:
        if up and self._quiet:  # A cluster lost a member, and the mobile needs time to answer.
            self._silence.beats = 0
        self._quiet = False  # A broker that has restarted may never tell us that the mobile is gone.
        if up:  # The mobile's first pings came before we listened, so ask for another.
            self.network.post(self.mobile, BEAT)

    def _on_ping(self, ping: Ping) -> None:
        network, self._pinged, self._quiet = self.network, True, ping.quiet
        network.channel(self.mobile).cap_bps = ping.cap_bps if ping.cap_bps and ping.cap_bps > 0 else None
        testbed, name = self._host.testbed, network.name
        peers = [p for p in ping.peers[:MOST_PEERS] if p != name and testbed.link(name, p).enabled]
        for peer in set(peers) - self._peers.keys():
            network.post(peer, BEAT)
        self._peers = {peer: self._peers.get(peer) or Silence(network.channel(peer).heard) for peer in peers}
        if self.clone and self._ready:
            self.clone.router.raise_floor(ping.floor)
        self._report.sent = self._hears()
        pong = Pong(
            sent_s=ping.sent_s,
            now_s=time.monotonic(),
            open=self._ready,
            hears=self._report.sent,
            dropped=dict(network.dropped),
            features=list(FEATURES),
            room=self._shares.allowance(self.mobile) if self._ready else None,
        )
        network.post(self.mobile, pong)

    def _on_failure(self, ticket: Ticket, failure: Failure) -> None:
        self.network.post(self.mobile, Failed(**vars(ticket), **vars(failure)))

    def _open_clone(self) -> Clone:
        if not (self.clone and self._ready):
            raise Refused(f"{self.network.name} has no clone for {self.mobile}")
        return self.clone

    async def _open(self, asked: Open) -> Opened:
        node = self._host.node
        if asked.app not in self._host.testbed.apps:
            raise Refused(
                f"the testbed file on {node.name} does not list {asked.app[:200]!r}; add it to `apps`"
            )
        async with self._lifecycle:
            if self.clone is None:
                if self._commons.is_full():
                    raise Refused(
                        f"it is full, with {node.max_clones} clones; raise its max_clones", busy=True
                    )
                self.clone = Clone(
                    self._host,
                    self.network,
                    self.run,
                    asked,
                    watchers=self._watchers(asked),
                    on_failure=self._on_failure,
                    templates=self._commons.templates,
                )
                solver_up = self._background.start(self._solver.warm_up())
                try:
                    await self.clone.load()
                except TaskFailed as error:
                    clone, self.clone = self.clone, None
                    await clone.close()
                    raise Refused(error.detail) from None
                # A run that plans nothing streams as soon as it has our offer, and meters that.
                await asyncio.wait([solver_up])
                self._ready = True
                self._shares.join(self.mobile)
                log.info("opened a clone of %s for %s", asked.app, self.mobile)
            libraries = self.clone.workers.graph.libraries
            return Opened(
                **vars(self._host.offer), libraries=libraries, room=self._shares.allowance(self.mobile)
            )

    async def _apply(self, part: Apply) -> SpeedSet:
        clone = self._open_clone()
        self._shares.hold(self.mobile, part, self._host.processor.steps_hz[-1])
        self._follow_demand()
        return replace(await clone.apply(part), room=self._shares.allowance(self.mobile))

    def _follow_demand(self) -> None:
        processor, shares = self._host.processor, self._shares
        processor.least_hz = shares.used / shares.capacity * processor.steps_hz[-1]

    def _watchers(self, asked: Open) -> Watchers:
        def on_loading(loading: Loading) -> None:
            log.info("loading %s for %s (%.0f s so far)", loading.what, self.mobile, loading.elapsed_s)
            if asked.remarks:
                self.network.post(self.mobile, loading)

        return Watchers(on_loading, partial(self.network.post, self.mobile) if asked.remarks else None)

    async def _close_clone(self, why: str) -> None:
        async with self._lifecycle:
            if self.clone:
                self._ready, self._peers = False, {}
                self._shares.leave(self.mobile)
                self._follow_demand()
                await self.clone.close()
                self.clone = None
                self.network.channel(self.mobile).paced = False
                log.info("closed the clone for %s and restored its settings: %s", self.mobile, why)

    async def _solve(self, request: SolveRequest) -> Solved:
        self._open_clone()
        if self._solving:  # One at a time, so that other mobiles get their turn.
            raise Refused("an earlier problem is still being solved")
        self._solving = True
        try:
            return await self._solver.solve(request)
        finally:
            self._solving = False
