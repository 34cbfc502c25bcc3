"""The real shell: it carries out the core's instructions with asyncio, the network and the host."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence

from ecomobifog.agent.hardware.actuators.shaper import Flow, Shaper
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.shell.base import Applied, R, Shell, Work
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.feed import Feed
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.protocol.errors import Lost
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.requests import Apply, Request, SpeedSet
from ecomobifog.agent.transport.dial import make_client
from ecomobifog.common.background import Background
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import KnobComparison, Setting
from ecomobifog.tasks.errors import AppError
from ecomobifog.testbed.model import Hop


class Dispatcher(Shell):
    def __init__(
        self,
        core: Core,
        host: Host,
        feed: Feed,
        delivery: Delivery,
        log: EventLog,
        on_delivered: Callable[[Outcome], None],
    ) -> None:
        super().__init__(core, delivery.accountant, time.monotonic, log.write)
        self._feed, self._delivery, self._event_log, self._on_delivered = feed, delivery, log, on_delivered
        self.nodes = Nodes(self.setup, host, self.tell, log, delivery.accountant.traffic)
        self._shaper = Shaper(host.node, host.journal)
        self.source_started = asyncio.Event()
        # Set when the last frame is handed on. A fault of ours ends up here, so that no run waits for ever.
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._frame_wanted = asyncio.Event()
        self._background = Background()
        self._closed = False

    def start(self) -> None:
        """Raises InputError now if a credential is missing, since the servers may be dialled much later."""
        for member in self.core.membership:
            make_client(self.setup.testbed, self.setup.node, member.broker)
        self._spawn(self._keep_ticking())
        self._spawn(self._keep_taking_frames())

    def tell(self, event: e.Event) -> None:
        try:
            if not self._closed:
                super().tell(event)
        except Exception as error:
            self._events.clear()
            self._end(error)

    async def agreement(self, setting: KnobSetting, values: e.Values, reference: e.Values) -> float:
        try:
            return await self._delivery.agreement(values, reference)
        except AppError as error:  # The quality function is at fault, so no floor can be kept.
            self._delivery.error = error  # which ends the stream
            raise Lost(str(error)) from None

    def record(self, comparison: KnobComparison) -> None:
        self._delivery.tally.compared(comparison)
        if self._event_log.records:
            self._event_log.records.compared(comparison)

    async def close(self) -> None:
        self._closed = True
        await self._background.close()
        await self._shaper.close()
        await self.nodes.close(list(self.core.membership.offers()))

    def _carry_out(self, instruction: do.Instruction) -> None:
        nodes = self.nodes
        match instruction:
            case do.StartAttempt(ticket, values, flow):
                nodes.clone.start(ticket, values, flow)
            case do.ReleaseAttempt(ticket, flow, moved, late):
                nodes.clone.release(ticket, flow, moved, late)
            case do.Deliver(outcome):
                if charge := self._delivery.put(outcome, charge_now=self.core.routing.observes):
                    self.tell(e.FrameCharged(outcome, charge))
                self._on_delivered(outcome)
            case do.TakeFrame():
                self._frame_wanted.set()
            case do.EndAttempt(number, beaten):
                nodes.clone.router.end(number)
                if beaten:
                    self.nodes.beaten.append(number)
            case do.StartSource():
                self._delivery.begin()
                self._feed.start()
                self.source_started.set()
            case do.EndStream():
                self._end(None)
            case do.Later(delay_s, event):
                self._spawn(asyncio.sleep(delay_s, event))
            case do.SendPings():
                self.nodes.send_pings(instruction, self.core.frames.floor)
            case do.Dial():
                self._dial(instruction)
            case do.Redial(server):
                nodes.network.channel(server).connection.redial()
            case do.Greet(server):
                self._spawn(nodes.network.channel(server).connection.greet())
            case do.OpenClone(server):
                self._spawn(self.nodes.open_clone(server))
            case do.AbandonRequests(server, why):
                nodes.network.give_up_on(server, why)
            case do.StoreProblem():
                self._event_log.store(instruction)
            case _:
                super()._carry_out(instruction)

    async def _ask(self, node: str, request: Request[R], timeout_s: float) -> R:
        return await self.nodes.ask(node, request, timeout_s)

    async def _shape(self, servers: Sequence[str], rates_bps: Mapping[Hop, float]) -> Mapping[Hop, Setting]:
        mobile, held = self.mobile, {}
        for server in servers:
            if addresses := self.nodes.network.channel(server).connection.addresses():
                hops = (mobile, server), (server, mobile)
                flow = Flow(*addresses, self.setup.testbed.link(mobile, server).interface)
                rates = await self._shaper.set_rate(server, flow, *map(rates_bps.get, hops))
                for hop, rate in zip(hops, rates, strict=True):
                    held[hop] = Setting(rate.asked_bps, rate.applied_bps, rate.actuator, rate.note)
        return held

    async def _hand_out(self, parts: dict[str, Apply], standby: bool) -> Mapping[str, Applied]:
        replies: dict[str, Applied] = {}
        if standby:
            self.nodes.clone.add_route(parts.pop(self.mobile))
            replies[self.mobile] = SpeedSet(applied_hz=None, actuator="none", note="")
        replies.update(
            zip(parts, await asyncio.gather(*map(self._apply, parts, parts.values())), strict=True)
        )
        return replies

    def _spawn(self, work: Work) -> None:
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
            self.nodes.dial(asked.announced.server, asked.announced.tier, asked.broker)
        except InputError as error:
            self.tell(e.Dialled(asked.announced, str(error)))
        else:
            self.tell(e.Dialled(asked.announced, None))

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(BEAT_S)
            self.tell(e.Tick(self.nodes.heard(), self.nodes.network.awaited(BEAT_S)))

    async def _keep_taking_frames(self) -> e.SourceEnded:
        while True:
            await self._frame_wanted.wait()
            self._frame_wanted.clear()
            has_room = await self._delivery.has_room(lambda: self._feed.produced)
            if not (has_room and (frame := await self._feed.next())):
                return e.SourceEnded()
            self.tell(e.FrameArrived(frame))
