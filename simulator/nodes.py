"""A node: a real router, a model of its workers, and for a server a model of its session."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ecomobifog.agent.execution.route import NumberedStep, Send
from ecomobifog.agent.execution.router import Attempt, FrameRouter
from ecomobifog.agent.execution.workers.roster import PROFILING, need_of
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.protocol.allowances import Allowance, Claim
from ecomobifog.agent.protocol.features import FEATURES
from ecomobifog.agent.protocol.liveness import BEAT_S, LOST_BEATS
from ecomobifog.agent.protocol.notices import Data, DataFlow, Failure, FailureCause, Pong, Ticket
from ecomobifog.agent.protocol.requests import Apply, Measure, Measured, SpeedSet
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.agent.server.backhauls import PeerReport
from ecomobifog.results.trace import data_head_bits
from ecomobifog.simulator.cores import Cores, Phase
from ecomobifog.simulator.scene import NodeTruth
from ecomobifog.simulator.workers import Pool, SimulatedJob, SimulatedWorker, Work
from ecomobifog.tasks.graph import last_result_name

if TYPE_CHECKING:
    from ecomobifog.simulator.world import World

RESTART_S = 0.2


class SimNode:
    def __init__(self, world: "World", name: str, truth: NodeTruth, clock_offset_s: float) -> None:
        self.world, self.name, self.truth, self.offer = world, name, truth, truth.offer
        self.features = list(FEATURES)
        self.router: FrameRouter | None = None  # while it has a clone
        self.allowance: Allowance | None = None  # as of its last opening
        self.speed_hz = self.offer.steps_hz[-1]
        self.restarts = 0
        # Its faults.
        self.contention = 1.0  # stretches its tasks' time, but not their CPU time
        self.deaths = 0  # While there are any, the agent is not running.
        self.frozen_until_s = 0.0
        self.next_failure: FailureCause | None = None  # how its next step ends
        self._clock, self._offset_s, self._graph = world.clock, clock_offset_s, world.scene.workload.graph
        self._cores = Cores(world.clock, self.offer.cores)
        new_worker = partial(SimulatedWorker, name, truth, world.scene.workload)
        self._pool, self._aside = Pool(world.clock, new_worker), Pool(world.clock, new_worker)
        self._compared: dict[str, Blob] = {}  # the last inputs of comparisons
        self._peers: list[str] = []
        self._report = PeerReport()
        if name == world.mobile:
            self.open()

    @property
    def now_s(self) -> float:
        return self._clock.now_s + self._offset_s

    def receive(self, sender: str, call: Callable[..., object], arguments: Sequence[Any], gap: bool) -> None:
        if (frozen_s := self.frozen_until_s - self._clock.now_s) > 0 and not self.deaths:
            self._clock.after(frozen_s, self.receive, sender, call, arguments, gap)
        elif not self.deaths:
            if gap:
                self.world.shell.on_gap(self.name, sender)
            call(*arguments)

    def open(self) -> None:
        if not self.router:
            self.router = FrameRouter(self.name, self._graph)
            for worker in (*self._pool.workers.values(), *self._aside.workers.values()):
                worker.restart()

    def reserve(self, claim: Claim) -> Allowance:
        return Allowance(1.0, 1.0, crowded=False)

    def apply(self, part: Apply) -> SpeedSet:
        assert self.router
        self.router.add_plan(part)
        if part.steps or not part.held:
            self.speed_hz = self._step_for(part.speed_hz)
        return SpeedSet(applied_hz=self.speed_hz, actuator=self.offer.actuator, note="")

    def pong(self, sent_s: float, floor: int, peers: Sequence[str]) -> Pong:
        if self.router:
            self.router.raise_floor(floor)
        self._peers = [peer for peer in peers if peer != self.name]
        self._report.sent = self._hears()
        return Pong(
            sent_s=sent_s,
            now_s=self.now_s,
            open=bool(self.router),
            hears=self._report.sent,
            dropped={},
            features=self.features,
        )

    def wants_ping(self) -> bool:
        return bool(self.router) and self._report.is_due(self._hears(), self._clock.now_s)

    def on_data(self, sender: str, data: Data, size_bytes: int) -> None:
        shell, router, on_mobile = self.world.shell, self.router, self.name == self.world.mobile
        if router and on_mobile and data.number in shell.beaten:
            arrivals = [*data.transfers, router.arrival(sender, data, size_bytes, self.now_s)]
            shell.tell(e.BeatenAttemptReturned(data.number, data.tasks, arrivals))
            return
        if on_mobile and data.rooms:
            shell.tell(e.AllowancesHeard(data.rooms))
        if router and (attempt := router.take(sender, data, size_bytes, self.now_s)):
            if on_mobile and data.relay:
                self._send(attempt, router.relayed(attempt, data), traced=False)
            self.wake(attempt)

    def release(self, ticket: Ticket, flow: DataFlow, moved: Mapping[str, Blob], late: bool) -> None:
        assert self.router
        if attempt := self.router.receive(
            ticket, {last_result_name(t): blob for t, blob in moved.items()}, flow
        ):
            self._send(attempt, self.router.release_sends(attempt, list(moved), late), traced=False)
            self.wake(attempt)

    def wake(self, attempt: Attempt | None) -> None:
        router = self.router
        for each in router.to_wake(attempt) if router and attempt else ():
            while router and (step := router.next_step(each)):
                if step.tasks:
                    need = need_of(self._graph, each.route.plan, step.tasks, each.ticket.frame)
                    self._pool.take(need, partial(self._work, router, each, step))
                else:
                    self._send_on(router, each, step, {}, Work())

    def measure(self, asked: Measure, then: Callable[[Measured], None]) -> None:
        """Unless it is `aside`, frames wait for it."""
        scene, pool = self.world.scene, self._aside if asked.aside else self._pool
        if unfit := [task for task in asked.tasks if not scene.may_run(task, self.name)]:
            then(_raised(unfit[0], "it cannot run there"))
            return
        values = {name: self._compared[name] for name in asked.reused}
        values.update(zip(asked.names, asked.blobs, strict=True))
        self._compared |= values if asked.aside else {}
        # A frame that is run again is known only by its values, of which last results are older.
        number = max((scene.workload.number_of(value) for value in values.values() if value), default=0)

        def start(worker: SimulatedWorker) -> None:
            speed_hz = self._step_for(asked.speed_hz or self.speed_hz)
            job = SimulatedJob(
                asked.tasks, values, speed_hz, asked.cores or self.offer.cores, asked.setting, number
            )
            work = self._start(worker, job, self.world.shell.frames_given)
            self.compute(work, speed_hz / self.offer.steps_hz[-1], asked.aside, partial(done, worker, work))

        def done(worker: SimulatedWorker, work: Work) -> None:
            pool.free(worker)
            if work.raised:
                then(_raised(work.runs[-1].task, "as the scene says"))
            else:
                then(Measured(tasks=work.runs, failure=None, blobs=[values[name] for name in asked.keeps]))

        pool.take(PROFILING, start)

    def compute(self, work: Work, share: float, aside: bool, then: Callable[[], object]) -> None:
        """A clone that is alone has its `share` of each core. Its workers wait only for each other."""

        def done(delays_s: Sequence[float]) -> None:
            work.delay(delays_s)
            then()

        self._cores.run(work.phases or [Phase(0, 0)], aside, done)

    def _hears(self) -> list[str]:
        return [peer for peer in self._peers if self.world.silent_s(peer, self.name) < LOST_BEATS * BEAT_S]

    def _step_for(self, speed_hz: float | None) -> float:
        steps_hz = self.offer.steps_hz
        return next((hz for hz in steps_hz if speed_hz and hz >= speed_hz * (1 - 1e-6)), steps_hz[-1])

    def _start(self, worker: SimulatedWorker, job: SimulatedJob, streams_frame: int) -> Work:
        rest_s, stretch = self._clock.now_s - worker.rested_s, self.truth.stretch(streams_frame)
        return worker.work(job, self.now_s, rest_s, stretch, self.contention)

    def _work(
        self, router: FrameRouter, attempt: Attempt, step: NumberedStep, worker: SimulatedWorker
    ) -> None:
        if router is not self.router or not router.wants(attempt):
            self._pool.free(worker)
            return
        plan, values = attempt.route.plan, dict(attempt.values)
        speed_hz = self._step_for(plan.speed_hz) if "routes" in self.features else self.speed_hz
        threads = plan.cores or self.offer.cores
        job = SimulatedJob(step.tasks, values, speed_hz, threads, plan.setting, attempt.ticket.frame, attempt)
        work, self.speed_hz = self._start(worker, job, job.frame), speed_hz
        cause, self.next_failure = self.next_failure or ("raised" if work.raised else None), None
        took_s = sum(run.wall_s for run in work.runs)
        # A worker that is plainly computing gets the longer limit.
        computing = cause != "hung" and sum(run.cores * run.busy_s for run in work.runs) > 0.3 * took_s
        limit_s = plan.patient_limit_s if computing else router.limit_s(attempt)
        if cause == "hung" or took_s > limit_s:
            cause, work = "hung", Work(phases=[Phase(limit_s, computing)])
        outputs = {} if cause else {name: values[name] for name in step.keeps}
        then = partial(self._worked, router, attempt, step, worker, outputs, work, cause)
        self.compute(work, speed_hz / self.offer.steps_hz[-1], False, then)

    def _worked(
        self,
        router: FrameRouter,
        attempt: Attempt,
        step: NumberedStep,
        worker: SimulatedWorker,
        outputs: Mapping[str, Blob],
        work: Work,
        cause: FailureCause | None,
    ) -> None:
        if (frozen_s := self.frozen_until_s - self._clock.now_s) > 0:
            self._clock.after(frozen_s, self._worked, router, attempt, step, worker, outputs, work, cause)
            return
        if router is self.router and cause:
            router.end(attempt.ticket.number)
            self.world.shell.on_failure(self.name, attempt.ticket, cause)
        elif router is self.router and router.wants(attempt):
            self._send_on(router, attempt, step, outputs, work)
        if cause in ("crashed", "hung"):
            self.restarts += 1
            if router is self.router:
                worker.restart()
            self._clock.after(RESTART_S, self._pool.free, worker)
        else:
            self._pool.free(worker)

    def _send_on(
        self,
        router: FrameRouter,
        attempt: Attempt,
        step: NumberedStep,
        outputs: Mapping[str, Blob],
        work: Work,
    ) -> None:
        self._send(attempt, router.ran(attempt, step, outputs, work.runs, work.born), traced=True)
        if router.finish(attempt, step) and self.name == self.world.mobile:
            self.world.shell.on_result(attempt)
        self.wake(attempt)

    def _send(self, attempt: Attempt, sends: Sequence[Send], traced: bool) -> None:
        for send in sends:
            data = attempt.message(send, self.now_s, traced and send is sends[-1])
            size_bytes = data_head_bits(len(data.tasks), len(data.transfers)) // 8 + sum(map(len, data.blobs))
            on_data = self.world.nodes[send.peer].on_data
            self.world.send(self.name, send.peer, size_bytes, on_data, self.name, data, size_bytes)


def _raised(task: str, detail: str) -> Measured:
    return Measured(tasks=[], failure=Failure(cause="raised", task=task, detail=detail))
