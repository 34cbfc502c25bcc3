"""The task manager: a clone's worker processes, and the service discipline among them."""

import asyncio
import contextlib
import functools
import os
import time
import zlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ecomobifog.agent.execution.templates.store import Template, Templates
from ecomobifog.agent.execution.workers.boost import Boost
from ecomobifog.agent.execution.workers.messages import LoadApp, RunTasks, TaskRaised, TasksRan
from ecomobifog.agent.execution.workers.prints import PrintRelay
from ecomobifog.agent.execution.workers.process import MODULE, CannotLoad, WorkerProcess, WorkerSetup
from ecomobifog.agent.execution.workers.queueing import without_queueing
from ecomobifog.agent.execution.workers.slots import SEQUENTIAL, WorkerSlot, assign_slots
from ecomobifog.agent.execution.workers.trip import Trip
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.process.arena import Arena
from ecomobifog.agent.process.family import queued_s
from ecomobifog.agent.process.framing import decode, encode, expect
from ecomobifog.agent.protocol.notices import Birth, Failure, FailureCause, Loading, Printed
from ecomobifog.agent.protocol.requests import Open
from ecomobifog.agent.protocol.wire import Blob, Message
from ecomobifog.common.background import Background
from ecomobifog.common.turn import Turn
from ecomobifog.results.trace import TaskRun
from ecomobifog.tasks.graph import Graph, code_differences
from ecomobifog.tasks.steps import allows

LONGEST_BACKOFF_S = 2.0
# How long the pieces that an earlier plan's frame has reloaded are kept, for the frames behind it.
LINGER_S = 5.0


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


OnEnd = Callable[[StepResult | TaskFailed], None]


class WorkerPool:
    graph: Graph

    def __init__(
        self, host: Host, clone: str, app: Open, watchers: Watchers, templates: Templates | None = None
    ) -> None:
        self._host, self._clone, self._app, self._on_loading = host, clone, app, watchers.loading
        self._prints = PrintRelay(watchers.printed) if watchers.printed else None
        self._templates, self._template = templates, templates and templates.take(app)
        self._workers: dict[WorkerSlot, WorkerProcess] = {}
        self._planned: dict[WorkerSlot, list[str]] | None = None  # None until the first plan
        self._lingering: asyncio.TimerHandle | None = None
        self._turns: dict[WorkerSlot, Turn] = defaultdict(Turn)
        self._sharing = asyncio.Lock()
        self._deaths = 0
        self._closed = False
        self._background = Background()
        self.arena = Arena(asyncio.get_running_loop().call_later)
        # Sets the speed, without waiting.
        self.on_boost: Callable[[float | None], object] = lambda speed_hz: None
        self._large_bytes: dict[str, int] = {}  # see Trip
        self._inputs_of = functools.lru_cache(256)(lambda tasks: self.graph.taken_by(tasks))

    async def prepare(self, steps: Sequence[Sequence[str]] = (), service: str = "seq") -> None:
        """Start the workers that these steps need and load their resources, so that no frame waits."""
        await asyncio.gather(
            *(
                self._ready(slot, tasks)
                for slot, tasks in self._tasks_by_slot(steps, service).items()
                if slot not in self._workers or not self._workers[slot].loaded.issuperset(tasks)
            )
        )

    async def keep_only(self, steps: Sequence[Sequence[str]], service: str) -> None:
        """Unload the pieces of networks that a plan with these steps does not need here."""
        self._planned = self._tasks_by_slot(steps, service)
        await self._unload()

    async def run(self, job: Job) -> StepResult:
        """Raises TaskFailed."""
        if job.service == "seq":
            return await self._run_in(SEQUENTIAL, job)
        async with self._sharing:
            if job.at_turn:
                await job.at_turn()
            return await self._run_shared(job._replace(at_turn=None))

    def start_at_once(self, job: Job, on_end: OnEnd) -> bool:
        """As `run` but with no asyncio task, if the job's worker is free and ready. Says whether it was."""
        worker = self._workers.get(SEQUENTIAL) if job.service == "seq" else None
        if not (worker and worker.is_ready_for(job.tasks) and self._turns[SEQUENTIAL].take_if_free()):
            return False
        self._send(SEQUENTIAL, worker, job, on_end)
        return True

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

    async def _run_shared(self, job: Job) -> StepResult:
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
            worker = await self._worker(slot, job.tasks)
        finally:
            if worker is None:
                self._turns[slot].pass_on()
        ended: asyncio.Future[StepResult | TaskFailed] = asyncio.get_running_loop().create_future()
        self._send(slot, worker, job, lambda end: None if ended.done() else ended.set_result(end))
        if isinstance(result := await ended, TaskFailed):
            raise result
        return result

    def _send(self, slot: WorkerSlot, worker: WorkerProcess, job: Job, on_end: OnEnd) -> None:
        """The caller has the slot's turn, which passes on when the job ends."""
        tasks, keeps, node = job.tasks, job.keeps, self._host.node.name
        if (
            worker.may_unload(tasks)
            and job.frame is not None
            and self._planned is not None
            and worker.surplus(self._needed(slot)).intersection(tasks)
        ):
            self._unload_later()
        applied = self._host.processor.applied(self._clone)
        share = applied.share
        waited = share if applied.actuator == "wait" else 1.0
        boost = (
            None
            if job.boost_after_s is None
            else Boost(job.boost_after_s, applied, self._host.processor.steps_hz[-1], self.on_boost)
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
            if queued_before_s is not None:
                runs = without_queueing(
                    runs, queued_s(worker.pid) - queued_before_s, applied.actuator == "cgroup"
                )
            # They arrive as lists.
            born = ran.born and {group: (frame, mark) for group, (frame, mark) in ran.born.items()}
            on_end(StepResult(trip.outputs(reply.blobs, ran.shared), runs, born))

        queued_before_s = queued_s(worker.pid) if self._host.processor.is_shared else None
        worker.send(encode(asked, trip.blobs), job.limit_s, job.patient_limit_s, share, on_reply)
        speed_hz = self._host.speed_hz(self._clone)  # now, while the worker wakes

    def _report_loss(
        self, slot: WorkerSlot, worker: WorkerProcess, job: Job, trip: Trip, on_end: OnEnd
    ) -> None:
        """The `trip` keeps its part of the arena until the worker can write no more."""
        node = self._host.node.name
        failure = TaskFailed(node, "unable", (), "its clone has closed")

        async def find_cause() -> None:
            nonlocal failure
            lost = await worker.loss()
            self._deaths += 1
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

    def _tasks_by_slot(self, steps: Sequence[Sequence[str]], service: str) -> dict[WorkerSlot, list[str]]:
        if service != "wps":
            return {SEQUENTIAL: [task for tasks in steps for task in tasks]}
        by_slot: dict[WorkerSlot, list[str]] = {}
        for tasks in steps:
            for task, slot in assign_slots(self.graph, tasks).items():
                by_slot.setdefault(slot, []).append(task)
        return by_slot

    def _needed(self, slot: WorkerSlot) -> list[str]:
        """Before the first plan, the worker that is profiled needs every task that may run here."""
        if self._planned is None and slot == SEQUENTIAL:
            return self._allowed()
        return (self._planned or {}).get(slot, [])

    def _allowed(self) -> list[str]:
        node = self._host.node
        return [name for name, task in self.graph.tasks.items() if allows(task.on, node.name, node.tier)]

    async def _unload(self) -> None:
        for slot, worker in list(self._workers.items()):
            if worker.surplus(self._needed(slot)):
                async with self._turns[slot]:
                    with contextlib.suppress(CannotLoad):  # Its replacement loads only what it needs.
                        await worker.unload_except(self._needed(slot))

    def _unload_later(self) -> None:
        if self._lingering:
            self._lingering.cancel()
        loop = asyncio.get_running_loop()
        self._lingering = loop.call_later(LINGER_S, lambda: self._background.start(self._unload()))

    async def _ready(self, slot: WorkerSlot, tasks: Sequence[str] = ()) -> None:
        async with self._turns[slot]:
            await self._worker(slot, tasks)

    async def _replace(self, slot: WorkerSlot) -> None:
        """Start the new worker before a frame needs it. If it fails, that frame will say why."""
        await asyncio.gather(self._ready(slot), return_exceptions=True)

    async def _worker(self, slot: WorkerSlot, tasks: Sequence[str]) -> WorkerProcess:
        """A live worker with these tasks' resources loaded."""
        try:
            worker = self._workers.get(slot)
            if worker is None or not worker.alive:
                return await self._start(slot, tasks)
            await worker.load(tasks)
        except CannotLoad as error:
            if failed := self._workers.pop(slot, None):
                await failed.stop()
            detail = f"cannot run {self._app.app}: {error}"
            raise TaskFailed(self._host.node.name, "unable", (), detail) from None
        return worker

    async def _start(self, slot: WorkerSlot, tasks: Sequence[str]) -> WorkerProcess:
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
        await worker.load(dict.fromkeys([*self._needed(slot), *tasks]))
        # Only now, so that a quota does not slow the imports.
        self._host.processor.adopt(self._clone, worker.pid)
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
