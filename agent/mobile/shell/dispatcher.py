"""Feed events to the core with their time, and carry out the instructions that come back."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.membership import Member
from ecomobifog.agent.mobile.passes import Comparing, Profiling
from ecomobifog.agent.mobile.shell.applier import Applier
from ecomobifog.agent.mobile.shell.connections import Connections
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.feed import Feed
from ecomobifog.agent.mobile.shell.measuring import Replayer, probe_link
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.transport.dial import make_client
from ecomobifog.common.background import Background
from ecomobifog.common.errors import InputError
from ecomobifog.results.outcome import Outcome


class Dispatcher:
    def __init__(
        self,
        core: Core,
        host: Host,
        feed: Feed,
        delivery: Delivery,
        log: EventLog,
        on_delivered: Callable[[Outcome], None],
    ) -> None:
        self._on_delivered = on_delivered
        self._core, self._feed, self._delivery, self._log = core, feed, delivery, log
        self._connections = Connections(core.view.setup, host, self.tell, log, delivery.accountant.traffic)
        self.nodes = Nodes(host, self._connections.network, self._connections.clone)
        self._replayer = Replayer(self.nodes, core.view, delivery, log)
        self.present = self._connections.present
        self.applier = Applier(self.nodes, core.membership, log)
        self.source_started = asyncio.Event()
        # Set when the last frame is handed on. A fault of ours ends up here, so that no run waits for ever.
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._events: deque[e.Event] = deque()
        self._frame_wanted = asyncio.Event()
        self._background = Background()
        self._closed = False

    def check_credentials(self) -> None:
        """Raises InputError now, since the servers may be dialled much later."""
        setup = self._core.view.setup
        for member in self._core.membership:
            make_client(setup.testbed, setup.node, member.broker)

    def dial_servers(self, members: Iterable[Member]) -> None:
        for member in members:
            self._connections.dial(member.name, member.tier, member.broker)

    def start(self) -> None:
        self._spawn(self._keep_ticking())
        self._spawn(self._keep_taking_frames())

    def tell(self, event: e.Event) -> None:
        """An event that an instruction causes at once waits until the rest of those are carried out."""
        if self._closed:
            return
        self._events.append(event)
        if len(self._events) > 1:
            return
        try:
            while self._events:
                for instruction in self._core.handle(self._events[0], time.monotonic()):
                    self._carry_out(instruction)
                self._events.popleft()
        except Exception as error:
            self._events.clear()
            self._end(error)

    async def close(self) -> None:
        self._closed = True
        await self._background.close()
        await self.applier.close()
        await self._connections.close_clones(list(self._core.membership.offers()))
        await self.nodes.clone.close()
        await self.nodes.network.close()

    def _carry_out(self, instruction: do.Instruction) -> None:
        nodes, applier, setup = self.nodes, self.applier, self._core.view.setup
        match instruction:
            case do.StartTry(ticket, values, flow):
                nodes.clone.start(ticket, values, flow)
            case do.ReleaseTry(ticket, flow, moved, late):
                nodes.clone.release(ticket, flow, moved, late)
            case do.Deliver(outcome):
                if charge := self._delivery.put(outcome, charge_now=self._core.routing.observes):
                    self.tell(e.FrameCharged(outcome, charge))
                self._on_delivered(outcome)
            case do.TakeFrame():
                self._frame_wanted.set()
            case do.EndTry(number, beaten):
                nodes.clone.router.end(number)
                if beaten:
                    self._connections.beaten.append(number)
            case do.StartSource():
                self._delivery.begin()
                self._feed.start()
                self.source_started.set()
            case do.EndStream():
                self._end(None)
            case do.Log():
                self._log.write(instruction)
            case do.Later(delay_s, event):
                self._spawn(asyncio.sleep(delay_s, event))
            case do.SendPings():
                self._connections.send_pings(instruction, self._core.frames.floor)
            case do.Dial():
                self._dial(instruction)
            case do.Redial(server):
                nodes.network.channel(server).connection.redial()
            case do.Greet(server):
                self._spawn(nodes.network.channel(server).connection.greet())
            case do.OpenClone(server):
                self._spawn(self._connections.open_clone(server))
            case do.AbandonRequests(server, why):
                nodes.network.give_up_on(server, why)
            case do.ProfileNode():
                self._spawn(self._replayer.run(Profiling(setup, instruction, time.monotonic).run()))
            case do.CompareSettings():
                self._spawn(self._replayer.run(Comparing(setup, instruction).run()))
            case do.ProbeLink():
                self._spawn(probe_link(nodes, instruction))
            case do.AskSolver():
                self._spawn(applier.solve(instruction))
            case do.InstallRoute():
                self._spawn(applier.install(instruction))
            case do.Release():
                self._spawn(applier.release(instruction))
            case do.StoreProblem():
                self._log.store(instruction)
            case _:
                raise TypeError(f"the shell cannot carry out {instruction}")

    def _spawn(self, work: Coroutine[Any, Any, e.Event | None]) -> None:
        """The event that the work returns goes to the core."""

        def finished(task: "asyncio.Task[e.Event | None]") -> None:
            if task.cancelled():
                return
            if error := task.exception():
                self._end(error)
            elif event := task.result():
                self.tell(event)

        self._background.start(work).add_done_callback(finished)

    def _end(self, error: BaseException | None) -> None:
        if self.ended.done():
            return
        if error:
            self.ended.set_exception(error)
        else:
            self.ended.set_result(None)

    def _dial(self, asked: do.Dial) -> None:
        try:
            self._connections.dial(asked.announced.server, asked.announced.tier, asked.broker)
        except InputError as error:
            self.tell(e.Dialled(asked.announced, str(error)))
        else:
            self.tell(e.Dialled(asked.announced, None))

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(BEAT_S)
            self.tell(e.Tick(self._connections.heard(), self.nodes.network.awaited(BEAT_S)))

    async def _keep_taking_frames(self) -> e.SourceEnded:
        while True:
            await self._frame_wanted.wait()
            self._frame_wanted.clear()
            has_room = await self._delivery.has_room(lambda: self._feed.produced)
            if not (has_room and (frame := await self._feed.next())):
                return e.SourceEnded()
            self.tell(e.FrameArrived(frame))
