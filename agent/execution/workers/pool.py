"""The task manager: a clone's worker processes, and the service discipline among them."""

import asyncio
import contextlib
import functools
import os
import time
import zlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ecomobifog.agent.execution.templates.store import Template, Templates
from ecomobifog.agent.execution.workers.messages import LoadApp, RunTasks, TaskRaised, TasksRan, Use
from ecomobifog.agent.execution.workers.prints import PrintRelay
from ecomobifog.agent.execution.workers.process import MODULE, CannotLoad, WorkerProcess, WorkerSetup
from ecomobifog.agent.execution.workers.roster import IN_TURN, Need, Roster, Worker, group_of
from ecomobifog.agent.execution.workers.slots import ASIDE, SEQUENTIAL, WorkerSlot, assign_slots, slot_of
from ecomobifog.agent.execution.workers.trip import Boost, Trip, without_queueing
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.process.arena import Arena
from ecomobifog.agent.process.family import queued_s
from ecomobifog.agent.process.framing import decode, encode, expect
from ecomobifog.agent.protocol.notices import Birth, Failure, FailureCause, Loading, Printed
from ecomobifog.agent.protocol.requests import Open
from ecomobifog.agent.protocol.wire import Blob, Message
from ecomobifog.common.background import Background
from ecomobifog.common.turn import Turn
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.trace import TaskRun, with_boost
from ecomobifog.tasks.graph import Graph, code_differences
from ecomobifog.tasks.steps import allows

LONGEST_BACKOFF_S = 2.0
# How long the pieces that an earlier plan's frame has reloaded are kept, for the frames behind it.
LINGER_S = 5.0
# A comparison gets only the CPU that the stream leaves, so it may take this many times its limit.
ASIDE_PATIENCE = 10


class Part(NamedTuple):
    """What one route needs of the workers."""

    steps: Sequence[Sequence[str]]
    service: str = "seq"
    setting: KnobSetting = ()
    cores: int | None = None
    workers: int | None = None  # under dataflow


class Job(NamedTuple):
    tasks: Sequence[str]
    values: Mapping[str, Blob]
    keeps: Sequence[str]
    limit_s: float
    service: str = "seq"
    frame: int | None = None  # None while profiling
    epochs: Mapping[str, int] = {}  # of the groups of states
    oldest: bool = False  # no earlier frame is still in flight
    patient_limit_s: float = 0.0  # for a worker that is plainly still computing
    wanted: Callable[[], bool] = lambda: True  # asked when its turn comes
    boost_after_s: float | None = None
    # Sets its speed. Any sooner would change that of the job before it.
    at_turn: Callable[[], Awaitable[object]] | None = None
    is_set: Callable[[], bool] = lambda: False  # whether `at_turn` has nothing to do
    need: Need = IN_TURN
    setting: KnobSetting = ()
    cores: int | None = None  # by default, all of the node's
    aside_hz: float | None = None  # of a comparison, where the speed is emulated


class StepResult(NamedTuple):
    outputs: dict[str, Blob]
    runs: list[TaskRun]  # of the tasks that were called
    born: dict[str, Birth]  # for each group of states that was used


class Watchers(NamedTuple):
    loading: Callable[[Loading], None] = lambda loading: None
    printed: Callable[[Printed], None] | None = None  # With None, workers print where the agent does.


class TaskFailed(Exception):
    """`tasks` has several names if a worker was lost between them, and none if the app did not load."""

    def __init__(self, node: str, cause: FailureCause, tasks: Sequence[str], detail: str) -> None:
        self.tasks, self.cause, self.detail = tuple(tasks), cause, detail
        # Protocol 1 carries the names in one string. No name holds a comma.
        self.failure = Failure(cause=cause, task=", ".join(tasks), detail=detail)
        which = f"{'one of the tasks' if len(tasks) > 1 else 'task'} {self.failure.task}"
        super().__init__(f"{which} {cause} on {node}: {detail}" if tasks else f"{node}: {detail}")

    @classmethod
    def of(cls, node: str, failure: Failure) -> "TaskFailed":
        return cls(node, failure.cause, failure.task.split(", ") if failure.task else (), failure.detail)


End = StepResult | TaskFailed
OnEnd = Callable[[End], None]


async def _result_of(start: Callable[[OnEnd], None]) -> StepResult:
    ended: asyncio.Future[End] = asyncio.get_running_loop().create_future()
    start(lambda end: None if ended.done() else ended.set_result(end))
    if isinstance(result := await ended, TaskFailed):
        raise result
    return result


class WorkerPool:
    graph: Graph

    def __init__(
        self, host: Host, clone: str, app: Open, watchers: Watchers, templates: Templates | None = None
    ) -> None:
        self._host, self._clone, self._app, self._on_loading = host, clone, app, watchers.loading
        self._prints = PrintRelay(watchers.printed) if watchers.printed else None
        if templates is None and app.dataflow and host.node.cores > 1:
            templates = Templates()
        self._templates, self._template = templates, templates and templates.take(app)
        self._workers: dict[WorkerSlot, WorkerProcess] = {}
        self._planned: dict[WorkerSlot, list[Use]] | None = None  # None until the first plan
        self._compared: set[Use] = set()  # the reference, and the settings of the newest comparison
        self._lingering: asyncio.TimerHandle | None = None
        self._turns: dict[WorkerSlot, Turn] = defaultdict(Turn)
        self.roster = Roster()
        self.speed_set_s = 0.0  # when the clone's speed last changed
        self._deaths = 0
        self._closed = False
        self._background = Background()
        self.arena = Arena(asyncio.get_running_loop().call_later)
        # Sets the speed, without waiting.
        self.on_boost: Callable[[float | None], object] = lambda speed_hz: None
        self._large_bytes: dict[str, int] = {}  # see Trip
        self._inputs_of = functools.lru_cache(256)(lambda tasks: self.graph.taken_by(tasks))
        self._uses = functools.lru_cache(256)(
            lambda tasks, setting, cores: [
                Use(task, setting if any(setting) else (), cores or host.node.cores) for task in tasks
            ]
        )

    async def prepare(self, part: Part = Part(())) -> None:  # noqa: B008
        """Start the workers that these steps need and load their resources, so that no frame waits."""
        await asyncio.gather(
            *(
                self._ready(slot, uses)
                for slot, uses in self._uses_by_slot([part]).items()
                if slot not in self._workers or not self._workers[slot].loaded.issuperset(uses)
            )
        )

    async def hold(self, *parts: Part) -> None:
        """Prepare the first of these, and let go of the workers and resources that none of them needs."""
        self._planned = self._uses_by_slot(parts)
        await self.prepare(parts[0])
        await self._unload(self._workers.keys() - {ASIDE})

    def start(self, job: Job, on_end: OnEnd) -> None:
        """It takes no asyncio task if its worker is ready when its turn comes."""
        need = job.need
        while need.workers > 1 and slot_of(need.workers - 1) not in (self._planned or ()) and not need.group:
            need = need._replace(workers=need.workers - 1)  # Its route was let go, and its workers with it.
        self.roster.ask(need, functools.partial(self._begin, job, on_end))

    async def run(self, job: Job) -> StepResult:
        """Raises TaskFailed."""
        return await _result_of(functools.partial(self.start, job))

    async def run_aside(self, job: Job) -> StepResult:
        """In the worker for comparisons, each of which begins with the reference. Raises TaskFailed."""
        if not any(job.setting) and any(use.setting for use in self._compared):
            await self._unload([ASIDE])
            self._compared = {use for use in self._compared if not use.setting}
        self._compared.update(self._uses_of(job))
        try:
            return await self._run_in(ASIDE, job._replace(patient_limit_s=ASIDE_PATIENCE * job.limit_s))
        except TaskFailed:  # A new worker must not load what may have killed this one.
            self._compared.difference_update(self._uses_of(job))
            raise

    async def close(self) -> None:
        self._closed = True
        if self._lingering:
            self._lingering.cancel()
        await self._background.close()
        workers, self._workers = self._workers.values(), {}
        await asyncio.gather(*(worker.stop() for worker in workers))
        self.arena.close()
        if self._templates and (template := self._template):
            self._template = None
            await self._templates.give_back(template)
        if prints := self._prints:
            self._prints = None
            await prints.close()

    def _begin(self, job: Job, on_end: OnEnd, number: Worker) -> None:
        slot = slot_of(number)
        worker = self._workers.get(slot) if job.service == "seq" else None

        def end(result: End) -> None:
            try:
                on_end(result)  # first, so that the frame's next step goes before those of later frames
            finally:
                if (
                    isinstance(result, TaskFailed)
                    and result.cause in ("crashed", "hung")
                    and not self._closed
                ):
                    # Until it is replaced, the next frame should take another if it can.
                    waiting = self._background.start(self._replace(slot))
                    waiting.add_done_callback(lambda _: self.roster.give_back(number))
                else:
                    self.roster.give_back(number)

        if self._closed:
            end(self._has_closed())
        elif not job.wanted():
            end(StepResult({}, [], {}))
        elif (
            worker
            and (job.at_turn is None or job.is_set())
            and worker.is_ready_for(self._uses_of(job))
            and self._turns[slot].take_if_free()
        ):
            self._send(slot, worker, job, end)
        else:
            self._background.start(self._wait_and_run(slot, job)).add_done_callback(
                lambda task: end(
                    self._has_closed() if task.cancelled() or task.exception() else task.result()
                )
            )

    async def _wait_and_run(self, slot: WorkerSlot, job: Job) -> End:
        try:
            return await (self._run_in(slot, job) if job.service == "seq" else self._run_shared(job))
        except TaskFailed as error:
            return error

    def _has_closed(self) -> TaskFailed:
        return TaskFailed(self._host.node.name, "unable", (), "its clone has closed")

    def _uses_of(self, job: Job) -> list[Use]:
        return self._uses(tuple(job.tasks), job.setting, job.cores)

    async def _run_shared(self, job: Job) -> StepResult:
        if job.at_turn:
            await job.at_turn()
        job = job._replace(at_turn=None)
        known, runs, born, started_s = dict(job.values), [], {}, time.monotonic()
        started: dict[str, asyncio.Task[None]] = {}

        async def run_when_ready(task: str, slot: WorkerSlot) -> None:
            # Tasks that share a state take it in their order.
            earlier = [name for name in job.tasks[: job.tasks.index(task)] if self.graph.tasks[name].states]
            for name in (*self.graph.tasks[task].inputs, *(earlier if self.graph.tasks[task].states else ())):
                if name in started:
                    await started[name]
            result = await self._run_in(slot, job._replace(tasks=[task], values=known, keeps=[task]))
            known.update(result.outputs)
            runs.extend(result.runs)
            born.update(result.born)

        for task, slot in assign_slots(self.graph, job.tasks).items():
            started[task] = asyncio.create_task(run_when_ready(task, slot))
        for result in await asyncio.gather(*started.values(), return_exceptions=True):
            if result:
                raise result
        # The tasks' own times overlap, so the step's time is shared out by the CPU that each used.
        per_cpu_s = (time.monotonic() - started_s) / (sum(run.cpu_s for run in runs) or 1)
        outputs = {name: known[name] for name in job.keeps if name in known}
        return StepResult(outputs, [run._replace(busy_s=run.cpu_s * per_cpu_s) for run in runs], born)

    async def _run_in(self, slot: WorkerSlot, job: Job) -> StepResult:
        await self._turns[slot].take()
        worker = None
        try:
            if not job.wanted():
                return StepResult({}, [], {})
            if job.at_turn:
                await job.at_turn()
            worker = await self._worker(slot, self._uses_of(job))
        finally:
            if worker is None:
                self._turns[slot].pass_on()
        return await _result_of(functools.partial(self._send, slot, worker, job))

    def _send(self, slot: WorkerSlot, worker: WorkerProcess, job: Job, on_end: OnEnd) -> None:
        """The caller has the slot's turn, which passes on when the job ends."""
        tasks, keeps, node = job.tasks, job.keeps, self._host.node.name
        processor, aside, cores = self._host.processor, slot == ASIDE, job.cores or self._host.node.cores
        if self._is_spare(slot) or (
            worker.may_unload(tasks)
            and (aside or (job.frame is not None and self._planned is not None))
            and (surplus := worker.surplus(self._needed(slot)))
            and (aside or surplus.intersection(self._uses_of(job)))
        ):
            self._unload_later()
        applied = processor.aside(self._clone, job.aside_hz) if aside else processor.applied(self._clone)
        share = applied.share
        waited = share if applied.actuator == "wait" else 1.0
        boost = (
            None
            if job.boost_after_s is None
            else Boost(job.boost_after_s, applied, processor.steps_hz[-1], self.on_boost)
        )
        trip = Trip(self.arena, self._inputs_of(tuple(tasks)), job.values, keeps, self._large_bytes)
        asked = RunTasks(
            tasks,
            trip.names,
            keeps,
            waited,
            slot.shared,
            job.frame,
            dict(job.epochs),
            job.oldest,
            trip.shared,
            trip.rooms,
            boost.for_worker if boost else None,
            job.setting if any(job.setting) else (),
            cores,
            aside,
        )

        def on_reply(reply: Message | None) -> None:
            if boost:
                boost.end()
            if reply is None:
                self._report_loss(slot, worker, job, trip, on_end)
                return
            self._deaths = 0
            self._turns[slot].pass_on()
            if raised := decode(reply, TaskRaised):
                worker.load_again(raised.task)
                on_end(TaskFailed(node, "raised", [raised.task], raised.detail))
                return
            ran = expect(reply, TasksRan)
            worker.tether(ran.groups)
            overhead_s = time.monotonic() - trip.started_s
            for timing in ran.timings:
                overhead_s -= timing[2]
            overhead_s = max(overhead_s, 0) / (len(ran.timings) or 1)
            runs = [
                TaskRun(node, task, start_s, wall_s, cpu_s, wall_s + overhead_s, size_bytes, speed_hz, share)
                for task, start_s, wall_s, cpu_s, size_bytes in ran.timings
            ]
            if boost:
                runs = boost.mean_speeds(runs)
            elif self.speed_set_s > trip.started_s and applied.actuator != "wait":  # for a step beside it
                now = processor.applied(self._clone)
                runs = [with_boost(run, self.speed_set_s, now.applied_hz, now.share) for run in runs]
            if queued_before_s is not None:
                waited_s = queued_s(worker.pid) - queued_before_s
                runs = without_queueing(runs, waited_s, applied.actuator == "cgroup", cores)
            # They arrive as lists.
            born = ran.born and {group: (frame, mark) for group, (frame, mark) in ran.born.items()}
            on_end(StepResult(trip.outputs(reply.blobs, ran.shared), runs, born))

        contended = processor.is_shared or aside or job.need.workers > 1
        queued_before_s = queued_s(worker.pid) if contended else None
        speed_hz = applied.applied_hz or processor.top_hz
        worker.send(
            encode(asked, trip.blobs), job.limit_s, job.patient_limit_s, share, on_reply, queued_before_s
        )

    def _report_loss(
        self, slot: WorkerSlot, worker: WorkerProcess, job: Job, trip: Trip, on_end: OnEnd
    ) -> None:
        """The `trip` keeps its part of the arena until the worker can write no more."""
        node = self._host.node.name
        failure = self._has_closed()

        async def find_cause() -> None:
            nonlocal failure
            lost = await worker.loss()
            self._deaths += 1
            if slot.shared:  # `_begin` replaces those on the roster.
                self._background.start(self._replace(slot))
            blamed = [lost.function] if lost.function in job.tasks else job.tasks
            if lost.ending:
                failure = TaskFailed(node, "crashed", blamed, f"its worker {lost.ending}{lost.stack}")
            else:
                took_s = time.monotonic() - trip.started_s
                failure = TaskFailed(node, "hung", blamed, f"no result in {took_s:.1f} s{lost.stack}")

        def report(finding: object) -> None:
            self._turns[slot].pass_on()
            on_end(failure)

        # A task that is cancelled before it starts would run no `finally`.
        self._background.start(find_cause()).add_done_callback(report)

    def _uses_by_slot(self, parts: Iterable[Part]) -> dict[WorkerSlot, list[Use]]:
        by_slot: dict[WorkerSlot, list[Use]] = {SEQUENTIAL: []}
        for part in parts:
            for tasks in filter(None, part.steps):
                uses = self._uses(tuple(tasks), part.setting, part.cores)
                if part.service == "wps":
                    pairs = list(zip(assign_slots(self.graph, tasks).values(), uses, strict=True))
                else:
                    group = part.workers and group_of(self.graph, list(tasks))
                    workers: Iterable[Worker] = [group] if group else range(part.workers or 1)
                    pairs = [(slot_of(worker), use) for worker in workers for use in uses]
                for slot, use in pairs:
                    by_slot.setdefault(slot, []).append(use)
        return by_slot

    def _needed(self, slot: WorkerSlot) -> list[Use]:
        """Before the first plan, the worker that is profiled needs every task that may run here."""
        if slot == ASIDE:
            return list(self._compared)
        if self._planned is None and slot == SEQUENTIAL:
            return self._uses(tuple(self._allowed()), (), None)
        return (self._planned or {}).get(slot, [])

    def _allowed(self) -> list[str]:
        node = self._host.node
        return [name for name, task in self.graph.tasks.items() if allows(task.on, node.name, node.tier)]

    async def _unload(self, slots: Iterable[WorkerSlot]) -> None:
        for slot in list(slots):
            worker = self._workers.get(slot)
            if self._is_spare(slot) or (worker and worker.surplus(self._needed(slot))):
                async with self._turns[slot]:
                    if self._is_spare(slot):
                        await self._workers[slot].stop()
                        self._workers.pop(slot, None)
                    elif worker := self._workers.get(slot):
                        with contextlib.suppress(CannotLoad):  # Its replacement loads only what it needs.
                            await worker.unload_except(self._needed(slot))

    def _is_spare(self, slot: WorkerSlot) -> bool:
        """A worker for dataflow that no route needs. One that may hold a state stays."""
        return slot.copy > 0 and not slot.shared and slot in self._workers and not self._needed(slot)

    def _unload_later(self) -> None:
        if self._lingering:
            self._lingering.cancel()
        loop = asyncio.get_running_loop()
        self._lingering = loop.call_later(
            LINGER_S, lambda: self._background.start(self._unload(self._workers))
        )

    async def _ready(self, slot: WorkerSlot, uses: Sequence[Use] = ()) -> None:
        async with self._turns[slot]:
            await self._worker(slot, uses)

    async def _replace(self, slot: WorkerSlot) -> None:
        """Start the new worker before a frame needs it. If it fails, that frame will say why."""
        await asyncio.gather(self._ready(slot), return_exceptions=True)

    async def _worker(self, slot: WorkerSlot, uses: Sequence[Use]) -> WorkerProcess:
        """A live worker with these tasks' resources loaded."""
        try:
            worker = self._workers.get(slot)
            if worker is None or not worker.alive:
                return await self._start(slot, uses)
            await worker.load(uses)
        except CannotLoad as error:
            if failed := self._workers.pop(slot, None):
                await failed.stop()
            detail = f"cannot run {self._app.app}: {error}"
            raise TaskFailed(self._host.node.name, "unable", (), detail) from None
        return worker

    async def _start(self, slot: WorkerSlot, uses: Sequence[Use]) -> WorkerProcess:
        if dead := self._workers.get(slot):
            await dead.stop()
        if self._deaths > 1:
            await asyncio.sleep(min(0.025 * 2 ** min(self._deaths, 10), LONGEST_BACKOFF_S))
        if self._closed:  # A request may still be in hand, and nothing would end its worker.
            raise CannotLoad("its clone has closed")
        if (template := self._template) and template.possible:
            worker = await self._start_sharing(slot, template)
        else:
            worker = await self._load_app(slot, WorkerProcess.start(self._setup(), self._host.node.cores))
        await worker.load(dict.fromkeys([*self._needed(slot), *uses]))
        # Only now, so that a quota does not slow the imports.
        self._host.processor.adopt(self._clone, worker.pid, aside=slot == ASIDE)
        return worker

    async def _start_sharing(self, slot: WorkerSlot, template: Template) -> WorkerProcess:
        node, setup = self._host.node, self._setup()

        def on_loading(loading: Loading) -> None:
            self._on_loading(loading)
            template.tell_waiting(loading)

        async with template.turn(self._on_loading):
            worker = await template.copy(setup)
            # A copy would inherit the priority and the CPUs of any other slot.
            if worker is None and template.possible and slot == SEQUENTIAL:
                worker = WorkerProcess.start(setup._replace(on_loading=on_loading, copyable=True), node.cores)
                await template.take_from(await self._load_app(slot, worker), self._allowed(), node.name)
                return worker
        return await self._load_app(slot, worker or WorkerProcess.start(setup, node.cores))

    def _setup(self) -> WorkerSetup:
        return WorkerSetup(
            [MODULE, f"node={self._host.node.name}", f"mobile={self._clone}"],
            self._app.load_timeout_s or self._host.testbed.stream.load_timeout_s,
            self._on_loading,
            self._prints,
            self.arena.descriptor,
        )

    async def _load_app(self, slot: WorkerSlot, worker: WorkerProcess) -> WorkerProcess:
        self._workers[slot] = worker
        if self._closed:  # while it waited for the template
            raise CannotLoad("its clone has closed")
        cpus, folder = self._shared_cpus() if slot.shared else None, str(self._host.testbed.app_folder)
        self._accept(
            await worker.load_app(LoadApp(self._app.app, folder, slot.nice, cpus, self._host.node.cores))
        )
        return worker

    def _accept(self, graph: Graph) -> None:
        asked, first = self._app, not hasattr(self, "graph")
        if graph.fingerprint != asked.fingerprint and not first:
            raise CannotLoad("its file was changed during the run; undo that, or start the run again")
        if graph.fingerprint != asked.fingerprint:
            raise CannotLoad(
                f"the copy here is version {graph.fingerprint} and the mobile's is {asked.fingerprint}; "
                "put the same app file on every host"
            )
        if asked.modules is not None and (
            files := code_differences(graph, replace(graph, modules=asked.modules)).modules
        ):
            named = ", ".join(files)[:1000]
            raise CannotLoad(
                f"the copy here differs from the mobile's in {named}; put the same files on every host"
                if first
                else f"{named} changed during the run; undo that, or start the run again"
            )
        self.graph = graph

    def _shared_cpus(self) -> list[int] | None:
        """Priorities weigh only among processes on one CPU, so a clone's workers keep to the same ones."""
        if not hasattr(os, "sched_getaffinity"):
            return None
        cpus = sorted(os.sched_getaffinity(0))
        first = zlib.crc32(f"{self._host.node.name}/{self._clone}".encode())
        return [cpus[(first + i) % len(cpus)] for i in range(self._host.node.cores)]
