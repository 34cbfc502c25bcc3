"""One run, from start to summary: join the parts, and end whatever was started."""

import asyncio
import contextlib
import functools
import itertools
import math
import os
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ecomobifog.agent.execution.workers.pool import TaskFailed
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.hardware.power import backhaul_power, radio_power
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.membership import Member
from ecomobifog.agent.mobile.options import RunOptions, RunSetup
from ecomobifog.agent.mobile.shell.backhaul_script import keep_told
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.dispatcher import Dispatcher
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.feed import SAMPLES, Feed, open_source
from ecomobifog.agent.mobile.shell.history_file import HistoryFile
from ecomobifog.agent.mobile.shell.metering import WAIT_FOR_SERVER_S, Metering
from ecomobifog.agent.mobile.shell.stalls import LOOK_S, SourceLimit, StallWatch
from ecomobifog.agent.mobile.shell.summary import STATUS_S, Summariser
from ecomobifog.agent.process import service
from ecomobifog.agent.solving.service import warm_up
from ecomobifog.agent.transport import mdns
from ecomobifog.agent.transport.refusals import NOBODY_LISTENS
from ecomobifog.common.background import Background
from ecomobifog.policy.history import history_of
from ecomobifog.policy.loading import make_policy
from ecomobifog.results.accountant import Accountant
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.status import MobileStatus
from ecomobifog.results.schema.summary import RunSummary
from ecomobifog.results.tally import Tally
from ecomobifog.results.traffic import TrafficLog
from ecomobifog.results.writer import Records
from ecomobifog.tasks.errors import AppError
from ecomobifog.tasks.latest import SecondSources
from ecomobifog.tasks.runner import Runner
from ecomobifog.tasks.steps import allows, result_names
from ecomobifog.testbed.model import Node, Testbed

if TYPE_CHECKING:
    from ecomobifog.agent.mobile.shell.watching.status import StatusSender

WAIT_FOR_SERVERS_S, WAIT_FOR_BACKHAULS_S = 20.0, 1.0
CHECKPOINT_S = 30.0
WAIT_FOR_SINK_S = WAIT_FOR_SAMPLES_S = 3.0


class Controller:
    """After `run`, also a cancelled one, `summary` holds the result and `error` what cut it short."""

    def __init__(
        self,
        testbed: Testbed,
        node: Node,
        runner: Runner,
        options: RunOptions,
        progress: Callable[[MobileStatus], None],
        source_limit: SourceLimit,
    ) -> None:
        self.summary: RunSummary | None = None
        self.error: BaseException | None = None
        self._testbed, self._node, self._runner, self._options = testbed, node, runner, options
        self._progress, self._source_limit = progress, source_limit
        self._policy = make_policy(options.stream.strategy, options.placement, options.hedge)
        self._idle_start_s: float | None = None
        self._idle_end_s: float | None = None
        self._interrupted = self._dialled = False
        self._for_meters: list[Member] = []  # servers that are dialled only at the run's end
        self._status: StatusSender | None = None  # from the stream's start
        self._background = Background()

    async def run(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            await self._assemble(stack)
            stack.push_async_callback(self._background.close)
            self._background.start(service.keep_watchdog_fed())
            service.notify("READY=1")
            try:
                await _first_of(self._background.start(self._work(), awaited=True), self._dispatcher.ended)
            except BaseException:
                self._interrupt()
                raise
            finally:
                await _despite_cancelling(self._finish(), self._interrupt)

    def _interrupt(self) -> None:
        self._interrupted = True

    async def _assemble(self, stack: contextlib.AsyncExitStack) -> None:
        testbed, node, options, runner = self._testbed, self._node, self._options, self._runner
        graph, began_s = runner.graph, time.monotonic()
        self._log = log = EventLog(began_s)
        self._stalls = stalls = StallWatch(log.write, graph.fps, self._source_limit)
        self._feed = feed = Feed(
            lambda: open_source(runner, options.stream.input, options.out),
            graph.fps,
            options.frames,
            options.stream.deadline_s,
            stalls,
            SecondSources(runner),
        )
        stack.callback(feed.join, 1)
        stack.callback(feed.stop)
        stack.callback(asyncio.create_task(self._keep_watching()).cancel)
        await feed.opened()
        if options.out:
            log.records = Records(options.out, began_s, node.name, result_names(graph), graph)
        host = Host(testbed, node)
        stack.callback(host.close)
        self._core = core = Core(self._setup(host))
        self._history = (
            HistoryFile(testbed, node, graph, core.view.best_setting)
            if options.history and self._policy.profiles
            else None
        )
        self._delivery = Delivery(
            lambda n, inputs: runner.deliver(n, inputs, options.out),
            log,
            stalls.sink,
            Tally(feed.live, options.warm_up_frames),
            Accountant(testbed, node.name, host.offer, TrafficLog(), host.agent_cpu_s, options.dataflow),
            runner.agreement,
        )
        self._dispatcher = dispatcher = Dispatcher(core, host, feed, self._delivery, log, self._on_delivered)
        stack.push_async_callback(dispatcher.close)
        dispatcher.start()
        self._for_meters = [m for m in core.membership if not core.view.setup.may_use(m.name, m.tier)]
        self._stack = stack
        self._metering = Metering(dispatcher.nodes, core.view, log, self._delivery.tally.window)
        self._summariser = Summariser(core, dispatcher, self._delivery, self._metering, log)

    async def _keep_watching(self) -> None:
        while True:
            await asyncio.sleep(LOOK_S)
            if hung := self._stalls.look():
                self._feed.give_up(hung)

    def _status_sender(self) -> "StatusSender":
        # Imported now, so that a mobile that waits for its source does without them.
        from ecomobifog.agent.mobile.shell.watching.news import NewsBuilder
        from ecomobifog.agent.mobile.shell.watching.status import StatusSender

        view, previewer = self._core.view, None
        if self._options.preview and self._runner.previewed:
            from ecomobifog.agent.mobile.shell.watching.preview import Previewer

            previewer = Previewer(self._runner, self._runner.previewed)
            self._runner.on_deliver = previewer.keep
        builder = NewsBuilder(view, self._delivery, self._metering, self._log.began_s)
        self._log.on_write = builder.note
        network, status = self._dispatcher.nodes.network, self._summariser.status
        sender = StatusSender(network, view, status, builder, previewer, self._impose)
        self._stack.push_async_callback(sender.close)
        return sender

    def _setup(self, host: Host) -> RunSetup:
        testbed, mobile = self._testbed, self._node.name
        return RunSetup(
            run=os.urandom(6).hex(),
            options=self._options,
            policy=self._policy,
            graph=self._runner.graph,
            testbed=testbed,
            node=self._node,
            offer=host.offer,
            live=self._feed.live,
            radio_power=functools.cache(
                lambda server, tier: radio_power(
                    testbed.name, mobile, server, tier, testbed.link(mobile, server)
                )
            ),
            backhaul_power=lambda one, other: backhaul_power(testbed.link(one, other)),
        )

    async def _work(self) -> None:
        if not self._options.idle_s:
            await self._dial_for_clones()
        try:
            await self._dispatcher.nodes.clone.load()
        except TaskFailed as error:
            raise AppError(error.detail) from None
        if samples := await self._samples():
            await self._stay_idle()
            if self._dialled:
                await self._wait_for_servers(WAIT_FOR_SERVERS_S)
                await _until(lambda: not self._needs_loading_server(), self._options.stream.longest_load_s)
            self._status = status = self._status_sender()
            parts = (self._stream(samples), self._metering.keep_collecting(), self._keep_reporting(status))
            await _first_of(*map(self._background.start, (*parts, self._keep_checkpoints())))

    async def _stay_idle(self) -> None:
        """Before any server is dialled, so that no radio is awake and no server has work for us."""
        if self._options.idle_s:
            setup = self._core.view.setup
            if self._dispatcher.nodes.host.power_status().measured:  # An earlier run's tail must pass.
                await asyncio.sleep(
                    max((setup.radio_power(m.name, m.tier).tail_s for m in self._core.membership), default=0)
                )
            self._idle_start_s = self._elapsed_s()
            await asyncio.sleep(self._options.idle_s)
            self._idle_end_s = self._elapsed_s()
            await self._dial_for_clones()

    async def _dial_for_clones(self) -> None:
        """A run that needs no clone dials only at its end, for the servers' meters."""
        if self._core.view.setup.needs_clones:
            tell = self._dispatcher.tell
            self._dial(self._servers())
            await self._stack.enter_async_context(
                mdns.browsing(self._testbed, lambda *found: tell(e.ServerAnnounced(*found)))
            )

    def _dial(self, members: list[Member]) -> None:
        self._dialled = True
        for member in members:
            self._dispatcher.nodes.dial(member.name, member.tier, member.broker)

    def _servers(self) -> list[Member]:
        return [member for member in self._core.membership if member not in self._for_meters]

    async def _wait_for_servers(self, longest_s: float) -> None:
        def is_slow(member: Member) -> bool:
            """Its broker says that it is there, or the placement names it and nothing says that it is not."""
            named = member.name in (self._options.placement or {}).values() and not member.connection_problem
            return member.state == "away" and (named or member.name in self._dispatcher.nodes.present)

        await _until(lambda: all(m.settled and not is_slow(m) for m in self._servers()), longest_s)

    def _on_delivered(self, outcome: Outcome) -> None:
        """What can wait is sent just after a frame has crossed a link, while its radio is awake anyway."""
        for transfer in outcome.transfers:
            if transfer.receiver == self._node.name and self._status:
                self._status.offer(transfer.sender)
                self._metering.offer(transfer.sender)

    def _needs_loading_server(self) -> bool:
        """Whether a pin or a fixed placement can be met only by a server that is still opening its clone."""
        members = self._core.membership
        ready = [(self._node.name, "mobile"), *((name, o.tier) for name, o in members.offers().items())]
        opening = [(member.name, member.tier) for member in members if member.state == "opening"]
        pins = [task.on for task in self._runner.graph.tasks.values()]
        return any(
            any(allows(pin, *node) for node in opening) and not any(allows(pin, *node) for node in ready)
            for pin in (*pins, *(self._options.placement or {}).values())
        )

    async def _samples(self) -> list[e.Values]:
        feed = self._feed
        await _until(lambda: feed.ended or feed.produced >= SAMPLES, WAIT_FOR_SAMPLES_S)
        if not (feed.ended or feed.produced):
            self._log.write(Log("waiting", "waiting for the source's first frame"))
            await _until(lambda: feed.ended or feed.produced > 0, self._options.duration_s or math.inf)
        return [frame.first_values(self._runner.graph.source) for frame in feed.samples()]

    async def _stream(self, samples: list[e.Values]) -> None:
        options, dispatcher = self._options, self._dispatcher
        if self._policy.profiles:
            await asyncio.to_thread(warm_up)
        await _until(self._backhauls_are_up, WAIT_FOR_BACKHAULS_S)
        self._tell_period()
        dispatcher.tell(e.SamplesTaken(samples, self._history.load() if self._history else None))
        await dispatcher.source_started.wait()
        if options.duration_s:
            asyncio.get_running_loop().call_later(options.duration_s, self._feed.stop)
        await self._follow_script()
        await asyncio.Future()

    def _elapsed_s(self) -> float:
        return time.monotonic() - self._log.began_s

    def _tell_period(self) -> None:
        if period_s := self._feed.period_s():
            self._dispatcher.tell(e.PeriodMeasured(period_s))

    def _backhauls_are_up(self) -> bool:
        membership = self._core.membership
        pairs = itertools.combinations(membership.offers(), 2)
        if not (up := all(membership.linked(*pair) for pair in pairs if self._testbed.link(*pair).enabled)):
            self._dispatcher.tell(e.PingWanted(membership.offers()))
        return up

    async def _follow_script(self) -> None:
        for server in {end for c in self._options.conditions if c.peer for end in (c.server, c.peer)}:
            self._background.start(keep_told(self._dispatcher, server, self._feed.started_s))
        for condition in self._options.conditions:
            await asyncio.sleep(self._feed.started_s + condition.at_s - time.monotonic())
            self._impose(condition, "the script")

    def _impose(self, condition: Condition, by: str) -> None:
        if not condition.peer:  # A backhaul's two ends impose it themselves.
            if condition.server not in (member.name for member in self._servers()):
                return
            channel = self._dispatcher.nodes.network.channel(condition.server)
            channel.cut, channel.cap_bps = condition.state != "on", condition.rate_bps
        self._dispatcher.report(condition, by)

    async def _keep_reporting(self, sender: "StatusSender") -> None:
        while True:
            await asyncio.sleep(STATUS_S)
            self._progress(status := self._summariser.status())
            await sender.tick(status)
            if self._core.installer.plan and self._policy.profiles:
                self._tell_period()
            self._save_history(only_if_grown=True)  # A stream that runs as a service may never end cleanly.

    def _save_history(self, only_if_grown: bool = False) -> None:
        """The next run starts at the best setting, and would take frames at another for light ones."""
        if self._history and not self._core.installer.turned_knobs:
            least_kinds = max(self._history.saved_kinds + 1, 2) if only_if_grown else 0
            self._history.save(history_of(self._core.view.profile, least_kinds))

    async def _keep_checkpoints(self) -> None:
        """The rows give a cut run's figures. A checkpoint must be prompt only with what explains the rows."""
        written, due_s, started = None, 0.0, self._dispatcher.source_started
        while records := self._log.records:
            names = [self._node.name, *(member.name for member in self._core.membership)]
            known = (
                started.is_set(),
                self._core.installer.plan is None,
                [self._metering.hardware(name).meter for name in names],
                list(self._core.membership.offers()),
                list(self._core.view.profile.nodes),
                len(self._core.profiler.first_probes),
            )
            if known != written or time.monotonic() >= due_s:
                written, due_s = known, time.monotonic() + CHECKPOINT_S
                await asyncio.to_thread(records.checkpoint, self._summary())
            await (asyncio.sleep(STATUS_S) if known[0] else started.wait())
        await asyncio.Future()

    def _summary(self) -> RunSummary:
        return replace(
            self._summariser.summary(),
            idle_start_s=self._idle_start_s,
            idle_end_s=self._idle_end_s,
            stream_start_s=self._feed.started_s - self._log.began_s if self._feed.started_s else None,
            interrupted=self._interrupted,
            passed_over=self._feed.passed_over,
            stalls=dict(self._stalls.counts),
        )

    def _may_answer(self, server: str) -> bool:
        """Silence is no sign that a server is gone, if it was there or is known to have a meter."""
        member, node = self._core.membership.get(server), self._testbed.nodes.get(server)
        metered = node is not None and node.meter["kind"] not in ("auto", "off")
        if not (self._dialled and member) or NOBODY_LISTENS in (member.connection_problem or ""):
            return False
        there = metered or server in self._dispatcher.nodes.present
        return there and not self._dispatcher.nodes.network.channel(server).cut

    async def _finish(self) -> None:
        """A slow sink is waited for until the user interrupts. The meters are, however the run ended."""
        await self._background.close()
        self._dispatcher.tell(e.Stopped())
        self._feed.stop()
        self._save_history()
        self._delivery.end(self._feed.produced)
        await _until(lambda: self._delivery.ended or self._interrupted, math.inf)
        await _until(lambda: self._delivery.ended, WAIT_FOR_SINK_S)
        self._delivery.close()
        self.error = self._delivery.error or self._feed.error
        if self._for_meters:
            self._dial(self._for_meters)
            self._for_meters = []
            await self._wait_for_servers(WAIT_FOR_SERVER_S)
        await self._metering.finish(lambda: self._interrupted, self._may_answer)
        if self._status:
            await self._status.say_last_word()
        self._stalls.look()
        self.summary, records, self._log.records = self._summary(), self._log.records, None
        if records:
            try:
                route = self._core.installer.route
                self.summary = records.finish(self.summary, route.forecast.problem if route else None)
            except OSError as error:
                self.error = error


async def _first_of(*parts: "asyncio.Future[None]") -> None:
    """Until one ends. A part that dies of a fault of ours must end the run, not leave it waiting for ever."""
    done, _ = await asyncio.wait(parts, return_when="FIRST_COMPLETED")
    for part in done:
        part.result()


async def _despite_cancelling(work: Coroutine[Any, Any, None], cancelled: Callable[[], None]) -> None:
    task = asyncio.ensure_future(work)
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            cancelled()
    task.result()


async def _until(condition: Callable[[], bool], longest_s: float) -> None:
    give_up_s = time.monotonic() + longest_s
    while not condition() and time.monotonic() < give_up_s:  # noqa: ASYNC110 (many things can change it)
        await asyncio.sleep(0.02)
