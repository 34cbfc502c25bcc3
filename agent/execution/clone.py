"""A clone: one mobile's app on one node. The mobile has one too. It carries out the router's steps."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from ecomobifog.agent.execution.route import NumberedStep, Send
from ecomobifog.agent.execution.router import MAX_ATTEMPTS, Attempt, FrameRouter
from ecomobifog.agent.execution.templates.store import Templates
from ecomobifog.agent.execution.workers.pool import (
    End,
    Job,
    Part,
    StepResult,
    TaskFailed,
    Watchers,
    WorkerPool,
)
from ecomobifog.agent.execution.workers.roster import PROFILING, need_of
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.protocol import messages
from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.notices import Data, DataFlow, Failure, Ticket
from ecomobifog.agent.protocol.requests import (
    Apply,
    Done,
    Measure,
    Measured,
    Open,
    Prepare,
    SpeedSet,
)
from ecomobifog.agent.protocol.wire import Blob, Malformed
from ecomobifog.agent.transport.network import Network
from ecomobifog.common.background import Background
from ecomobifog.tasks.graph import last_result_name
from ecomobifog.tasks.steps import TURN, allows
from ecomobifog.testbed.offer import MOST_WORKERS

BACKLOG_S = 0.1


class Clone:
    router: FrameRouter  # once the app has loaded

    def __init__(
        self,
        host: Host,
        network: Network,
        run: str,
        app: Open,
        *,
        watchers: Watchers,
        on_failure: Callable[[Ticket, Failure], None],
        on_finish: Callable[[Attempt], None] = lambda attempt: None,
        templates: Templates | None = None,
    ) -> None:
        """`on_finish` gets each attempt whose last step here is over. On the mobile, it has its result."""
        self.run = run
        self.loaded = self._resting = False
        self._speed_hz: float | None = None
        self._cores: int | None = None  # for which that speed was set
        self._parts: dict[int, Part] = {}  # of the routes that are held
        self._compared: dict[str, Blob] = {}  # the last inputs of comparisons
        self._used_s = 0.0
        self._dataflow = app.dataflow
        self._setting = asyncio.Lock()
        self._measuring = 0
        self._in_worker = 0  # the steps that are in a worker, or waiting for one
        self._closed = False
        self.workers = WorkerPool(host, network.mobile, app, watchers, templates)
        self.workers.on_boost = lambda speed_hz: self._background.start(
            self._set_speed(speed_hz, self._cores)
        )
        self._host, self._network = host, network
        self._on_finish, self._on_failure = on_finish, on_failure
        self._background = Background()

    async def load(self) -> None:
        """Raises TaskFailed."""
        await self.workers.prepare()
        self.router = FrameRouter(self._network.name, self.workers.graph)
        self.loaded = True

    async def apply(self, plan: Apply) -> SpeedSet:
        """Take this node's part of a plan, and report the speed that took effect."""
        known: set[str] = set()
        for step in plan.steps:
            known.update(step.needs)
            self._check(step.tasks, known, step.keeps)
            known.update(step.keeps)
            if not all(name in known or name.startswith(TURN) for _, names in step.sends for name in names):
                raise Refused("a step sends what it does not have")
        if (
            plan.service not in ("seq", "wps")
            or (plan.dataflow and plan.service == "wps")
            or any(rate_bps <= 0 for rate_bps, _ in plan.rates.values())
            or (plan.boost_after_s or 0) < 0
        ):
            raise Refused("the plan's service or rates make no sense")
        own = [step.tasks for step in plan.route if step.node == self._network.name]
        if plan.route and (
            own != [step.tasks for step in plan.steps]
            or not all(task in self.workers.graph.tasks for step in plan.route for task in step.tasks)
        ):
            raise Refused("the plan's route does not fit its steps")
        if not 1 <= plan.workers <= MOST_WORKERS:
            raise Refused(f"a route may have from 1 to {MOST_WORKERS} workers on a node")
        self._check_choice(plan.setting, plan.cores)
        await self._hold(plan)
        self.add_route(plan)
        if (plan.beside is not None and self._under_way()) or (plan.held and not plan.steps):
            # The frame that is under way keeps its speed.
            processor = self._host.processor
            actuator = processor.actuator_for(plan.speed_hz, plan.cores or self._host.node.cores)
            return SpeedSet(applied_hz=processor.step_for(plan.speed_hz), actuator=actuator, note="")
        self._used_s = time.monotonic()
        return await self._set_speed(plan.speed_hz, plan.cores)

    async def _hold(self, plan: Apply) -> None:
        workers = plan.workers if plan.dataflow else None
        part = Part([step.tasks for step in plan.steps], plan.service, plan.setting, plan.cores, workers)
        # A newer route may have overtaken this one on its way here.
        kept = (n for n in self._parts if plan.held is not None and (n in plan.held or n > plan.plan > 0))
        self._parts = {plan.plan: part} | {number: self._parts[number] for number in kept}
        # An older mobile names only the tasks of its other routes.
        beside = Part((plan.beside or ()) if plan.held is None else (), plan.service)
        if not all(task in self.workers.graph.tasks for tasks in beside.steps for task in tasks):
            raise Refused("a step has an unknown task")
        try:
            await self.workers.hold(*self._parts.values(), beside)
        except TaskFailed as error:
            # Or a setting whose resource kills its worker would kill those of the other routes too.
            self._parts.pop(plan.plan, None)
            with contextlib.suppress(TaskFailed):
                await self.workers.hold(*self._parts.values(), beside)
            raise Refused(error.detail) from None

    def add_route(self, plan: Apply) -> None:
        """Let frames take this plan's steps and rates, with the speed and the workers as they are."""
        for peer, (rate_bps, paced) in plan.rates.items():
            channel = self._network.channel(peer)
            channel.expected_bps, channel.paced = rate_bps, paced
            if self._network.name == self._network.mobile:  # A server's connection is to its own broker.
                channel.connection.limit_backlog(int(min(max(rate_bps * BACKLOG_S / 8, 2**14), 2**24)))
        if plan.steps:  # Until then only probes are long, and the arena would keep their pages for a while.
            self._network.lend = self.workers.arena.lend
        self.router.add_plan(plan)

    async def rest(self, idle_s: float = 0.0) -> bool:
        """Restore the stock speed until the next step, if none has run for so long. Says whether it did."""
        if not self._may_rest() or time.monotonic() < self._used_s + idle_s:
            return False
        async with self._setting:
            self._resting = True
            await self._host.set_speed(self._network.mobile, None)
        return True

    async def prepare(self, asked: Prepare) -> Done:
        if not all(task in self.workers.graph.tasks for tasks in asked.steps for task in tasks):
            raise Refused("a step has an unknown task")
        try:
            await self.workers.prepare(Part(asked.steps, asked.service))
        except TaskFailed as error:
            raise Refused(error.detail) from None
        return Done()

    async def measure(self, asked: Measure) -> Measured:
        if len(asked.names) != len(asked.blobs) or not asked.tasks:
            raise Refused("the tasks or their inputs are missing")
        values = {name: self._compared[name] for name in asked.reused if name in self._compared}
        values.update(zip(asked.names, asked.blobs, strict=True))
        self._check(asked.tasks, values, asked.keeps)
        self._check_choice(asked.setting, asked.cores)
        if asked.aside:
            self._compared |= {n: values[n] for n in self.workers.graph.taken_by(asked.tasks) if n in values}
        job = Job(asked.tasks, values, asked.keeps, asked.limit_s, setting=asked.setting, cores=asked.cores)
        try:
            if asked.aside:
                outputs, runs, _ = await self.workers.run_aside(job._replace(aside_hz=asked.speed_hz))
            else:
                outputs, runs, _ = await self._profile(job, asked.speed_hz or self._speed_hz)
        except TaskFailed as error:
            return Measured(tasks=[], failure=error.failure)
        return Measured(tasks=runs, failure=None, blobs=[outputs[name] for name in asked.keeps])

    async def _profile(self, job: Job, speed_hz: float | None) -> StepResult:
        before = self._speed_hz, self._cores
        self._measuring += 1
        try:
            at_turn = partial(self._set_speed, speed_hz, job.cores)
            return await self.workers.run(job._replace(at_turn=at_turn, need=PROFILING))
        finally:
            self._measuring, self._used_s = self._measuring - 1, time.monotonic()
            if self._speed_hz == speed_hz != before[0] and not (self._closed or self._under_way()):
                await self._set_speed(*before)

    def start(self, ticket: Ticket, values: Mapping[str, Blob], flow: DataFlow | None) -> None:
        if attempt := self.router.receive(ticket, values, flow):
            self._wake(attempt)
            if not attempt.route.has_tasks and self._may_rest():  # Another route may have raised the clock.
                self._background.start(self.rest())

    def release(self, ticket: Ticket, flow: DataFlow, moved: Mapping[str, Blob], late: bool) -> None:
        """On the mobile: every frame before this attempt's is over."""
        values = {last_result_name(task): blob for task, blob in moved.items()}
        if attempt := self.router.receive(ticket, values, flow):
            self._send_aside(attempt, self.router.release_sends(attempt, list(moved), late))
            self._wake(attempt)

    def on_data(self, sender: str, data: Data, size_bytes: int) -> None:
        if self._under_way() > MAX_ATTEMPTS * (len(self.workers.graph.tasks) if self._dataflow else 1):
            self._network.dropped["flood"] += 1
        elif data.run == self.run and (
            attempt := self.router.take(sender, data, size_bytes, time.monotonic())
        ):
            if data.relay and self._network.name == self._network.mobile:
                self._send_aside(attempt, self.router.relayed(attempt, data))
            self._wake(attempt)
        elif data.names:  # Word of a skip or a release may well come after the attempt is over here.
            self._network.dropped["stale"] += 1

    async def close(self) -> None:
        self._closed = True
        await self._background.close()
        await self.workers.close()
        await asyncio.to_thread(self._host.processor.release, self._network.mobile)

    async def _set_speed(self, speed_hz: float | None, cores: int | None) -> SpeedSet:
        async with self._setting:
            self._speed_hz, self._cores, self._resting = speed_hz, cores, False
            applied = await self._host.set_speed(
                self._network.mobile, speed_hz, cores or self._host.node.cores
            )
            self.workers.speed_set_s = time.monotonic()
            return applied

    def _speed_of(self, plan: Apply) -> tuple[float | None, int | None]:
        """When a step's turn has come. An older mobile sets one speed for all its plans."""
        if plan.dataflow:
            return self.workers.roster.most_asked()
        return self._speed_hz if plan.beside is None else plan.speed_hz, plan.cores

    def _is_set_for(self, plan: Apply) -> bool:
        is_changing = self._resting or self._setting.locked()
        return self._speed_of(plan) == (self._speed_hz, self._cores) and not is_changing

    async def _set_for(self, plan: Apply) -> None:
        if not self._is_set_for(plan):
            await self._set_speed(*self._speed_of(plan))

    def _may_rest(self) -> bool:
        return not (self._speed_hz is None or self._resting or self._in_worker or self._measuring)

    def _check_choice(self, setting: Sequence[int], cores: int | None) -> None:
        counts, node = [len(values) for values in self.workers.graph.knobs.values()], self._host.node
        if any(setting) and (
            len(setting) != len(counts) or not all(0 <= at < n for at, n in zip(setting, counts, strict=True))
        ):
            raise Refused("the setting does not fit the app's knobs")
        if cores is not None and not 1 <= cores <= node.cores:
            raise Refused(f"{node.name} gives a task from 1 to {node.cores} cores; raise its `cores`")

    def _check(self, tasks: Sequence[str], given: Iterable[str], keeps: Sequence[str]) -> None:
        node, known = self._host.node, set(given)
        for name in tasks:
            task = self.workers.graph.tasks.get(name)
            if task is None or not allows(task.on, node.name, node.tier) or not known.issuperset(task.inputs):
                raise Refused(f"task {name[:100]!r} is unknown, pinned elsewhere or short of an input")
            known.add(name)
        if not set(keeps) <= set(tasks):
            raise Refused("a step keeps what it does not make")

    def _under_way(self) -> int:
        return len(self._background) + self._in_worker

    def _wake(self, attempt: Attempt) -> None:
        for each in self.router.to_wake(attempt):
            while step := self.router.next_step(each):
                if step.tasks:
                    self._begin(each, step)
                else:
                    self._go_on(each, step, StepResult({}, [], {}))

    def _begin(self, attempt: Attempt, step: NumberedStep) -> None:
        """What need not wait is done by callbacks: a task for each step would cost more than the rest."""
        plan = attempt.route.plan
        job = Job(
            step.tasks,
            attempt.values,
            step.keeps,
            self.router.limit_s(attempt),
            plan.service,
            attempt.ticket.frame,
            plan.epochs,
            oldest=attempt.flow.committed is not None,
            patient_limit_s=plan.patient_limit_s,
            wanted=lambda: self.router.wants(attempt),
            boost_after_s=plan.boost_after_s,
            at_turn=partial(self._set_for, plan),
            is_set=lambda: self._is_set_for(plan) and not self._background,  # such as a boost's end
            need=need_of(self.workers.graph, plan, step.tasks, attempt.ticket.frame),
            setting=plan.setting,
            cores=plan.cores,
        )

        def on_end(end: End) -> None:
            self._in_worker, self._used_s = self._in_worker - 1, time.monotonic()
            self._go_on(attempt, step, end)

        self._in_worker += 1
        self.workers.start(job, on_end)

    def _go_on(self, attempt: Attempt, step: NumberedStep, end: End) -> None:
        if self._closed:
            return
        if isinstance(end, TaskFailed):
            self._fail(attempt, end.failure)
        elif self.router.wants(attempt):
            sends = self.router.ran(attempt, step, *end)
            if not (step.tasks or step.sends):
                self._send_aside(attempt, sends)
            elif sends and (len(sends) > 1 or self._background or not self._send_at_once(attempt, sends[0])):
                self._background.start(self._send_and_finish(attempt, step, sends))
                self._wake(attempt)  # Under dataflow, the steps here need not wait for the link.
                return
            self._finish(attempt, step)

    def _finish(self, attempt: Attempt, step: NumberedStep) -> None:
        if self.router.finish(attempt, step):
            self._on_finish(attempt)
        self._wake(attempt)

    def _send_at_once(self, attempt: Attempt, send: Send) -> bool:
        data = attempt.message(send, time.monotonic(), traced=True)
        try:
            if self._network.channel(send.peer).send_at_once(messages.encode(data)):
                return True
        except Malformed:
            pass  # It is reported when it is sent in the usual way.
        attempt.tasks, attempt.transfers = data.tasks, data.transfers
        return False

    async def _send_and_finish(self, attempt: Attempt, step: NumberedStep, sends: Sequence[Send]) -> None:
        try:
            await self._send_all(attempt, sends)
        except Malformed as error:
            detail = f"its result cannot be sent: {error}"
            self._fail(attempt, Failure(cause="raised", task=", ".join(step.tasks), detail=detail))
        else:
            self._finish(attempt, step)

    def _fail(self, attempt: Attempt, failure: Failure) -> None:
        self.router.end(attempt.ticket.number)
        self._on_failure(attempt.ticket, failure)

    def _send_aside(self, attempt: Attempt, sends: Sequence[Send]) -> None:
        for send in sends:
            self._background.start(self._send(attempt, send, traced=False))

    async def _send_all(self, attempt: Attempt, sends: Sequence[Send]) -> None:
        """The trace goes with the last message, which under STS has the turn, so that no skip strands it."""
        if not attempt.route.plan.sequential and len(sends) > 1:
            await asyncio.gather(*(self._send(attempt, send, send is sends[-1]) for send in sends))
            return
        for send in sends:
            started_s, last = time.monotonic(), send is sends[-1]
            size_bytes = await self._send(attempt, send, last)
            # One transfer at a time, as the model sums them. Under tc the kernel still holds this one.
            if not last and (rate_bps := self._network.channel(send.peer).expected_bps):
                left_s = started_s + 8 * size_bytes / rate_bps - time.monotonic()
                if left_s > 0.001:
                    await asyncio.sleep(left_s)

    async def _send(self, attempt: Attempt, send: Send, traced: bool) -> int:
        data = attempt.message(send, time.monotonic(), traced)
        return await self._network.channel(send.peer).send(messages.encode(data))
