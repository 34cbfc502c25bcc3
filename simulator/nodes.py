"""A node: a real router, a model of its one worker, and for a server a model of its session."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from ecomobifog.agent.execution.route import Send
from ecomobifog.agent.execution.router import FrameRouter, Try
from ecomobifog.agent.execution.workers.states import States
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.protocol.features import FEATURES
from ecomobifog.agent.protocol.liveness import BEAT_S, LOST_BEATS
from ecomobifog.agent.protocol.notices import Birth, Data, DataFlow, FailureCause, Pong, Ticket
from ecomobifog.agent.protocol.requests import Apply, SpeedSet
from ecomobifog.agent.protocol.rooms import Claim, Room
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.results.trace import TaskRun, data_head_bits, with_boost
from ecomobifog.simulator.scene import NodeTruth
from ecomobifog.tasks.graph import last_result_name
from ecomobifog.tasks.steps import Step

if TYPE_CHECKING:
    from ecomobifog.simulator.world import World

RESTART_S = 0.2

Worked = tuple[Mapping[str, Blob], Sequence[TaskRun], Mapping[str, Birth]]


class SimNode:
    def __init__(self, world: "World", name: str, truth: NodeTruth, clock_offset_s: float) -> None:
        self.world, self.name, self.truth, self.offer = world, name, truth, truth.offer
        self.features = list(FEATURES)
        self.router: FrameRouter | None = None  # while it has a clone
        self.room: Room | None = None  # as of its last opening
        self.speed_hz = self.offer.steps_hz[-1]
        self.messages_heard = self.restarts = 0
        # Its faults.
        self.contention = 1.0  # stretches its tasks' time, but not their CPU time
        self.deaths = 0  # While there are any, the agent is not running.
        self.frozen_until_s = 0.0
        self.next_trouble: FailureCause | None = None  # how its next step ends
        self._clock, self._offset_s, self._graph = world.clock, clock_offset_s, world.scene.workload.graph
        self._queue: deque[Callable[[], None]] = deque()  # for the worker
        self._busy, self._rested_s = False, 0.0
        self._states, self._called = States(), set[str]()
        self._group_of = {
            task: group for group, tasks in self._graph.state_groups().items() for task in tasks
        }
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
            self.router, self._states, self._called = FrameRouter(self.name, self._graph), States(), set()

    def reserve(self, claim: Claim) -> Room:
        return Room(1.0, 1.0, crowded=False)

    def apply(self, part: Apply) -> SpeedSet:
        assert self.router
        self.router.add_plan(part)
        self.speed_hz = self._step_for(part.speed_hz)
        return SpeedSet(applied_hz=self.speed_hz, actuator=self.offer.actuator, note="")

    def pong(self, sent_s: float, floor: int, peers: Sequence[str]) -> Pong:
        if self.router:
            self.router.raise_floor(floor)
        hears = [
            p for p in peers if p != self.name and self.world.silent_s(p, self.name) < LOST_BEATS * BEAT_S
        ]
        return Pong(
            sent_s=sent_s,
            now_s=self.now_s,
            open=bool(self.router),
            hears=hears,
            dropped={},
            features=self.features,
        )

    def on_data(self, sender: str, data: Data, size_bytes: int) -> None:
        self.messages_heard += 1
        shell, router, on_mobile = self.world.shell, self.router, self.name == self.world.mobile
        if router and on_mobile and data.number in shell.beaten:
            arrivals = [*data.transfers, router.arrival(sender, data, size_bytes, self.now_s)]
            shell.tell(e.BeatenTryReturned(data.number, data.tasks, arrivals))
            return
        if on_mobile and data.rooms:
            shell.tell(e.RoomsHeard(data.rooms))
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

    def wake(self, attempt: Try | None) -> None:
        router = self.router
        for each in router.to_wake(attempt) if router and attempt else ():
            if router and (step := router.next_step(each)):
                if step.tasks:
                    self._take_turn(partial(self._work, router, each, step))
                else:
                    self._send_on(router, each, ({}, [], {}))

    def profile(
        self, tasks: Sequence[str], values: dict[str, Blob], then: Callable[[list[TaskRun]], None]
    ) -> None:
        """In the one worker, so that frames wait for it."""

        def work() -> None:
            runs, _ = self.run_tasks(tasks, values, self.offer.steps_hz[-1], self.world.shell.frames_given)
            self.compute(sum(run.wall_s for run in runs), 1.0, partial(done, runs))

        def done(runs: list[TaskRun]) -> None:
            self._rest()
            then(runs)

        self._take_turn(work)

    def compute(self, took_s: float, share: float, then: Callable[[], object]) -> None:
        """Alone on its host, a clone never waits for a core."""
        self._clock.after(took_s, then)

    def run_tasks(
        self,
        tasks: Sequence[str],
        values: dict[str, Blob],
        speed_hz: float,
        frame: int,
        attempt: Try | None = None,
    ) -> tuple[list[TaskRun], dict[str, Birth]]:
        """Adds the outputs to `values`. Returns the runs, and when each state was born."""
        workload, truth, top_hz = self.world.scene.workload, self.truth, self.offer.steps_hz[-1]
        runs, born, start_s = [], {}, self.now_s
        after_s = attempt.route.plan.boost_after_s if attempt and speed_hz < top_hz else None
        boost_s, share, stretch = (
            start_s + (math.inf if after_s is None else after_s),
            truth.share(speed_hz),
            truth.stretch(frame),
        )
        head_start_s = min(truth.head_start_s(speed_hz), self._clock.now_s - self._rested_s)
        for task in tasks:
            spec = self._graph.tasks[task]
            if not all(values.get(name) or name in spec.optional for name in spec.inputs):
                values[task] = b""
                continue
            # A frame that is run again for a profile is known only by its values.
            number = frame if attempt else workload.number_of(values[self._graph.source])
            call = partial(workload.call, task, number, values)
            if attempt and (group := self._group_of.get(task)):
                state = self._states.of(group, attempt.route.plan.epochs[group], task, frame)
                born[group], oldest = state.born, attempt.flow.committed is not None
                values[task] = state.call(task, frame, oldest, cast(Callable[[dict[str, Any]], bytes], call))
            else:
                values[task] = call({})
            work, wait_s, _ = workload.cost(task, number)
            if task not in self._called:
                self._called.add(task)
                work += workload.first_call.get(task, 0)
            took_s = work * stretch * truth.pace(task, speed_hz)
            cpu_s = took_s * min(share, 1)
            gained_s = min(head_start_s, took_s - cpu_s)
            took_s, head_start_s = (took_s - gained_s) * self.contention + wait_s, head_start_s - gained_s
            if (left := (start_s + took_s - max(boost_s, start_s)) / (took_s or 1)) > 0:
                fast_s = work * stretch * truth.pace(task, top_hz) * self.contention + wait_s
                took_s = (1 - left) * took_s + left * min(fast_s, took_s)
                cpu_s = (1 - left) * cpu_s + left * work * stretch * truth.pace(task, top_hz) * min(
                    truth.share(top_hz), 1
                )
            run = TaskRun(self.name, task, start_s, took_s, cpu_s, took_s, len(values[task]), speed_hz, share)
            runs.append(with_boost(run, boost_s, top_hz, truth.share(top_hz)) if left > 0 else run)
            start_s += took_s
        return runs, born

    def _step_for(self, speed_hz: float | None) -> float:
        steps_hz = self.offer.steps_hz
        return next((hz for hz in steps_hz if speed_hz and hz >= speed_hz * (1 - 1e-6)), steps_hz[-1])

    def _take_turn(self, work: Callable[[], None]) -> None:
        self._queue.append(work)
        if not self._busy:
            self._rest()

    def _rest(self) -> None:
        self._rested_s = self._clock.now_s if self._busy else self._rested_s
        self._busy = bool(self._queue)
        if self._queue:
            self._queue.popleft()()

    def _work(self, router: FrameRouter, attempt: Try, step: Step) -> None:
        if router is not self.router or not router.wants(attempt):
            self._rest()
            return
        plan, values, trouble, self.next_trouble = (
            attempt.route.plan,
            dict(attempt.values),
            self.next_trouble,
            None,
        )
        speed_hz = self._step_for(plan.speed_hz) if "routes" in self.features else self.speed_hz
        runs, born = self.run_tasks(step.tasks, values, speed_hz, attempt.ticket.frame, attempt)
        took_s = sum(run.wall_s for run in runs)
        # A worker that is plainly computing gets the longer limit.
        computing = trouble != "hung" and sum(run.cpu_s / min(run.share, 1) for run in runs) > 0.3 * took_s
        limit_s = plan.patient_limit_s if computing else router.limit_s(attempt)
        if trouble == "hung" or took_s > limit_s:
            trouble, took_s = "hung", limit_s
        result = ({name: values[name] for name in step.keeps}, runs, born)
        self.compute(
            took_s,
            speed_hz / self.offer.steps_hz[-1],
            partial(self._worked, router, attempt, result, trouble),
        )

    def _worked(
        self, router: FrameRouter, attempt: Try, result: Worked, trouble: FailureCause | None
    ) -> None:
        if (frozen_s := self.frozen_until_s - self._clock.now_s) > 0:
            self._clock.after(frozen_s, self._worked, router, attempt, result, trouble)
            return
        if router is self.router and trouble:
            router.end(attempt.ticket.number)
            self.world.shell.on_failure(self.name, attempt.ticket, trouble)
        elif router is self.router and router.wants(attempt):
            self._send_on(router, attempt, result)
        if trouble in ("crashed", "hung"):
            self.restarts += 1
            if router is self.router:
                self._states, self._called = States(), set()
            self._clock.after(RESTART_S, self._rest)
        else:
            self._rest()

    def _send_on(self, router: FrameRouter, attempt: Try, result: Worked) -> None:
        self._send(attempt, router.ran(attempt, *result), traced=True)
        if router.finish(attempt) and self.name == self.world.mobile:
            self.world.shell.on_result(attempt)
        self.wake(attempt)

    def _send(self, attempt: Try, sends: Sequence[Send], traced: bool) -> None:
        for send in sends:
            data = attempt.message(send, self.now_s, traced and send is sends[-1])
            size_bytes = data_head_bits(len(data.tasks), len(data.transfers)) // 8 + sum(map(len, data.blobs))
            on_data = self.world.nodes[send.peer].on_data
            self.world.send(self.name, send.peer, size_bytes, on_data, self.name, data, size_bytes)
